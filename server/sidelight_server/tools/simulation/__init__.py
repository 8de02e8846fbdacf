"""A camera and a server in virtual time, with a simulated link between them.

`simulator` runs the two `ends` over a `websocket_link` or a `datagram_link`. `command`,
`link_flags` and `report` make `sidelight simulate` of that.
"""
