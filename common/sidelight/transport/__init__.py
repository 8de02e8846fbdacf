"""Carries payloads between a camera and a server, encrypted and authenticated.

There are two kinds of connection. A plain one runs over a WebSocket or an MQTT broker: `handshake`
agrees on its keys, and `link` seals each payload. The other, in `datagram`, runs over paths that
may lose data, and protects FEC blocks with the code in `erasure`.

`handshake`, `erasure` and `datagram` do no I/O. The other modules run on asyncio.
"""
