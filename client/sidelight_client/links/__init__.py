"""The camera's ways to a server."""

from contextlib import AbstractAsyncContextManager

from sidelight.transport.address import ServerAddress
from sidelight.transport.link import Link

SCHEMES = ("ws", "wss", "mqtt", "mqtts", "udp")


def greet(server: ServerAddress, greeting: bytes) -> AbstractAsyncContextManager[Link]:
    """Connect and send the greeting. Only the library that is needed gets imported."""
    if server.scheme.startswith("mqtt"):
        from sidelight_client.links import mqtt

        return mqtt.greet(server, greeting)
    from sidelight_client.links import websocket

    return websocket.greet(server, greeting)
