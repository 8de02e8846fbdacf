"""The routes that a camera has to its server, and the kind of connection that they call for."""

from collections.abc import Sequence
from contextlib import AbstractAsyncContextManager
from dataclasses import dataclass
from typing import Self

from sidelight.coding import Coding
from sidelight.errors import SidelightError
from sidelight.transport import udp
from sidelight.transport.address import ServerAddress
from sidelight.transport.datagram.packets import MAX_PATHS
from sidelight.transport.link import Link
from sidelight_client.encoder.profiles import is_feedback_free

SCHEMES = ("ws", "wss", "mqtt", "mqtts", "udp")
NO_SERVER = "no server answered; none is there, or all are full"


@dataclass(frozen=True, slots=True)
class ServerRoutes:
    """The addresses of one server, which are all used at once."""

    servers: tuple[ServerAddress, ...]
    uses_datagrams: bool  # if not, there is one address, and a plain connection to it
    is_one_way: bool

    @classmethod
    def parse(
        cls,
        urls: str | Sequence[str],
        ca_file: str | None,
        coding: Coding,
        live: bool,
        one_way: bool,
    ) -> Self:
        """Check the URLs and the kind of camera against each other, or raise SidelightError."""
        if isinstance(urls, str):
            urls = [urls]
        if not 1 <= len(urls) <= MAX_PATHS:
            raise SidelightError(f"give from 1 to {MAX_PATHS} servers: there are {len(urls)}")
        servers = tuple(ServerAddress.parse(url, SCHEMES, ca_file) for url in urls)
        for server in servers:
            if server.scheme == "udp":
                udp.UdpOptions.of(server)  # raises now if they are wrong, and not on connecting
        if one_way and not is_feedback_free(coding):
            raise SidelightError("only the robust profile works one way: add --profile robust")
        if one_way and not live:
            raise SidelightError(
                "a one-way camera cannot wait for the server: leave out --pace fast"
            )
        # A broker may drop messages, which live video without feedback survives as datagrams.
        is_lossy_broker = _is_broker(servers[0]) and live and is_feedback_free(coding)
        may_lose = servers[0].scheme == "udp" or is_lossy_broker
        return cls(
            servers, uses_datagrams=may_lose or one_way or len(servers) > 1, is_one_way=one_way
        )

    def __str__(self) -> str:
        return " and ".join(map(str, self.servers))


def open_link(server: ServerAddress, first_message: bytes) -> AbstractAsyncContextManager[Link]:
    """Connect by WebSocket or through a broker, and send the first message.

    Only the library that is needed gets imported.
    """
    if _is_broker(server):
        from sidelight_client.links.mqtt import open_mqtt_link

        return open_mqtt_link(server, first_message)
    from sidelight_client.links.websocket import open_websocket

    return open_websocket(server, first_message)


def _is_broker(server: ServerAddress) -> bool:
    return server.scheme.startswith("mqtt")
