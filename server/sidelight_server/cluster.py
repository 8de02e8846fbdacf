"""Lets the nodes of a cluster find and reach each other.

The node that a camera connects to records its URL in the shared catalogue. Any other node looks it
up there, and relays requests for that camera's live video to it.
"""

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

# Marks a request from another node, which is never relayed again.
RELAYED_HEADER = "Sidelight-Relayed"
WILDCARD_HOSTS = ("0.0.0.0", "::")  # a node that listens on one of these listens on all addresses
_CONNECT_TIMEOUT_S = 2.0


@dataclass(slots=True)
class Cluster:
    """This node's view of the cluster, and its HTTP client for the other nodes."""

    catalogue: Catalogue
    client: aiohttp.ClientSession
    url: str = ""  # of this node, once it is listening

    async def decoders(self, camera: str | None = None) -> dict[str, str]:
        """Return the node's URL for each camera that last connected to another node.

        If a camera is named, look up only that one.
        """
        urls = await asyncio.to_thread(self.catalogue.nodes, camera)
        return {name: url for name, url in urls.items() if url != self.url}

    async def claim(self, camera: str) -> None:
        """Record that the camera is connected to this node."""
        await asyncio.to_thread(self.catalogue.set_node, camera, self.url)


@asynccontextmanager
async def join_cluster(config: Config, catalogue: Catalogue) -> AsyncIterator[Cluster]:
    """Open a client for the other nodes.

    With TLS, nodes trust each other if they have the same certificate, whatever their addresses.
    """
    fingerprint = None
    if config.tls.certificate:
        fingerprint = await asyncio.to_thread(_fingerprint_of, Path(config.tls.certificate))
    async with aiohttp.ClientSession(
        connector=aiohttp.TCPConnector(limit=0, ssl=fingerprint or True),
        timeout=aiohttp.ClientTimeout(sock_connect=_CONNECT_TIMEOUT_S),
        cookie_jar=aiohttp.DummyCookieJar(),
        headers={RELAYED_HEADER: "1"},
        auto_decompress=False,
    ) as client:
        yield Cluster(catalogue, client)


def _fingerprint_of(pem_file: Path) -> aiohttp.Fingerprint | None:
    """Return the fingerprint of the first certificate in a file, if it has one."""
    certificate = re.search(f"{ssl.PEM_HEADER}.*?{ssl.PEM_FOOTER}", pem_file.read_text(), re.DOTALL)
    if certificate is None:
        return None
    return aiohttp.Fingerprint(hashlib.sha256(ssl.PEM_cert_to_DER_cert(certificate[0])).digest())


def advertised_url(config: Config, host: str, port: int) -> str:
    """Return the URL at which the other nodes can reach this one, which listens on host and port.

    Unless it is configured, a node that listens on all addresses gives that of its host's name.
    """
    if config.advertise:
        if not re.fullmatch(r"https?://[^/\s]+/?", config.advertise):
            raise SidelightError(
                f'advertise "{config.advertise}" is not a URL such as http://HOST:8750'
            )
        return config.advertise.rstrip("/")
    if host in WILDCARD_HOSTS:
        try:
            host = socket.gethostbyname(socket.gethostname())
        except OSError:
            raise SidelightError(
                "this host's address is unknown: give it with --advertise"
            ) from None
    return node_url(config, host, port)


def node_url(config: Config, host: str, port: int) -> str:
    """Return the URL of a node with this configuration, at this host and port."""
    scheme = "https" if config.tls.certificate else "http"
    if ":" in host:  # an IPv6 address
        host = f"[{host}]"
    return f"{scheme}://{host}:{port}"
