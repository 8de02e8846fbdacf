"""The server: ingest, decode, and show."""
