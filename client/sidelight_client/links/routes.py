"""Which ways a camera has to its server, and what kind of connection they call for."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

from sidelight.coding import Coding, Profile
from sidelight.errors import SidelightError
from sidelight.transport import udp
from sidelight.transport.address import ServerAddress
from sidelight.transport.datagram.packets import MAX_PATHS
from sidelight_client.links import SCHEMES


@dataclass(frozen=True, slots=True)
class ServerRoutes:
    servers: tuple[ServerAddress, ...]
    is_datagrams: bool  # if not, there is one server, and a plain connection to it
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
        urls = [urls] if isinstance(urls, str) else urls
        if not 1 <= len(urls) <= MAX_PATHS:
            raise SidelightError(f"give from 1 to {MAX_PATHS} servers: there are {len(urls)}")
        servers = tuple(ServerAddress.parse(url, SCHEMES, ca_file) for url in urls)
        for server in servers:
            if server.scheme == "udp":
                udp.UdpOptions.of(server)
        is_robust = coding.profile is Profile.ROBUST
        if one_way and not is_robust:
            raise SidelightError("only the robust profile works one way: add --profile robust")
        if one_way and not live:
            raise SidelightError(
                "a one-way camera cannot wait for the server: leave out --pace fast"
            )
        may_lose = servers[0].scheme == "udp" or (
            is_robust and live and "mqtt" in servers[0].scheme
        )
        return cls(servers, may_lose or one_way or len(servers) > 1, one_way)

    def __str__(self) -> str:
        return " and ".join(map(str, self.servers))
