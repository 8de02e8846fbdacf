"""What a WebSocket adds to a message."""


def websocket_framing(size: int, up: bool) -> int:
    """The header, which on the way up also holds a mask."""
    return (2 if size < 126 else 4 if size < 65536 else 10) + 4 * up
