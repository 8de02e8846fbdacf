"""Keeps footage safe until the server has acknowledged that it is stored.

- `unacknowledged` holds each GOP in memory until its storage ack, and spools the others.
- `backlog` sends spooled segments again, behind the live video.
- `interface` is what those two need of a spool. `disk` implements it, with a thread over `store`.
- `segment` is the file format, which `parity` protects and `recovery` reads after damage.
"""
