"""How a node reaches the decoder that has a camera. The catalogue says which one that is."""

import asyncio
import hashlib
import re
import socket
import ssl
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass
from pathlib import Path

import aiohttp

from sidelight.errors import SidelightError
from sidelight_server.config import Config
from sidelight_server.recording.catalogue import Catalogue

RELAYED_HEADER = (
    "Sidelight-Relayed"  # on a request from another node, which is never passed on again
)


@dataclass(slots=True)
class Cluster:
    catalogue: Catalogue
    client: aiohttp.ClientSession
    url: str = ""  # this node's own, once it is listening

    async def decoders(self, camera: str | None = None) -> dict[str, str]:
        """The URL for each camera, or for this one, that last connected to another node."""
        nodes = await asyncio.to_thread(self.catalogue.nodes, camera)
        return {name: node for name, node in nodes.items() if node != self.url}

    async def claim(self, camera: str) -> None:
        await asyncio.to_thread(self.catalogue.set_node, camera, self.url)


@asynccontextmanager
async def join_cluster(config: Config, catalogue: Catalogue) -> AsyncIterator[Cluster]:
    """With TLS, nodes know one another by having the same certificate, whatever their addresses."""
    trust: aiohttp.Fingerprint | bool = True
    if config.tls.certificate:
        text = await asyncio.to_thread(Path(config.tls.certificate).read_text)
        if first := re.search(f"{ssl.PEM_HEADER}.*?{ssl.PEM_FOOTER}", text, re.DOTALL):
            trust = aiohttp.Fingerprint(hashlib.sha256(ssl.PEM_cert_to_DER_cert(first[0])).digest())
    async with aiohttp.ClientSession(
        connector=aiohttp.TCPConnector(limit=0, ssl=trust),
        timeout=aiohttp.ClientTimeout(sock_connect=2),
        cookie_jar=aiohttp.DummyCookieJar(),
        headers={RELAYED_HEADER: "1"},
        auto_decompress=False,
    ) as client:
        yield Cluster(catalogue, client)


def advertised_url(config: Config, host: str, port: int) -> str:
    """A node that listens on all addresses gives the one that its host's name leads to."""
    if config.advertise:
        if not re.fullmatch(r"https?://[^/\s]+/?", config.advertise):
            raise SidelightError(
                f'advertise "{config.advertise}" is not a URL such as http://HOST:8750'
            )
        return config.advertise.rstrip("/")
    if host in ("0.0.0.0", "::"):
        try:
            host = socket.gethostbyname(socket.gethostname())
        except OSError:
            raise SidelightError(
                "this host's address is unknown: give it with --advertise"
            ) from None
    scheme, host = (
        "https" if config.tls.certificate else "http",
        f"[{host}]" if ":" in host else host,
    )
    return f"{scheme}://{host}:{port}"
