"""Alembic's scripts for the catalogue. `store.database` runs them when the server starts."""
