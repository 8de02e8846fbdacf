"""Alembic's scripts for the catalogue. `Database.prepare` runs them when the server starts."""
