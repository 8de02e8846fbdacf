"""How a camera reaches the server."""

from collections.abc import Callable
from dataclasses import dataclass

from sidelight.transport.datagram.endpoint import DatagramEndpoint
from sidelight_server.live.feed import InboundPaths


class DatagramPaths(InboundPaths):  # TEMP
    """Of a connection of datagrams."""

    def __init__(self, endpoint: DatagramEndpoint) -> None:
        super().__init__(endpoint)
        self.is_admitted = False
        self.bytes = {True: 0, False: 0}

    def count(self, path: int, route: "CameraRoute", size: int, up: bool) -> None:
        self.kinds[path] = route.kind
        self.bytes[up] += size + route.framing(size, up)


@dataclass(frozen=True, slots=True)
class CameraRoute:
    kind: str
    origin: str
    framing: Callable[[int, bool], int]  # bytes added to a message of this size, up or down
    paths: DatagramPaths | None = None
