"""UDP sockets on the event loop."""

import asyncio
import contextlib
import os
import re
import socket
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self
from urllib.parse import parse_qsl

from sidelight.errors import LinkError, SidelightError
from sidelight.transport.address import ServerAddress
from sidelight.transport.datagram.endpoint import DEFAULT_DATAGRAM_BYTES
from sidelight.transport.datagram.packets import MAX_DATAGRAM_BYTES

# It is given each datagram, and the socket address that it came from.
type DatagramHandler = Callable[[bytes, Any], None]

_HEADER_BYTES = {socket.AF_INET: 28, socket.AF_INET6: 48}  # of IP and UDP together
# Linux's IP_MTU and IPV6_MTU, for which Python has no names.
_PATH_MTU_OPTIONS = {
    socket.AF_INET: (socket.IPPROTO_IP, 14),
    socket.AF_INET6: (socket.IPPROTO_IPV6, 24),
}
_MIN_MTU = 400  # bytes
_RECEIVE_BUFFER_BYTES = 4 << 20  # as far as the system allows
_MAX_UNSENT_BYTES = 256 << 10


@dataclass(frozen=True, slots=True)
class UdpOptions:
    """The options in the query of a udp:// URL."""

    mtu: int | None = None
    source: str | None = None  # the address to send from
    device: str | None = None  # the network interface to send through

    @classmethod
    def of(cls, address: ServerAddress) -> Self:
        """Parse the address's query. Raise SidelightError for an unknown key or a bad value."""
        query = dict(parse_qsl(address.query, keep_blank_values=True))
        unknown = set(query) - {"mtu", "from", "device"}
        if unknown:
            raise SidelightError(f'{address}: "{unknown.pop()}" is not one of mtu, from, device')
        mtu = query.get("mtu")
        if mtu is not None and not (mtu.isdecimal() and _MIN_MTU <= int(mtu) <= MAX_DATAGRAM_BYTES):
            raise SidelightError(
                f'{address}: mtu must be from {_MIN_MTU} to {MAX_DATAGRAM_BYTES}: "{mtu}"'
            )
        return cls(int(mtu) if mtu else None, query.get("from"), query.get("device"))


class UdpSocket(asyncio.DatagramProtocol):
    """A socket that never blocks. It drops what it cannot send at once, as the network would."""

    def __init__(self, on_datagram: DatagramHandler, mtu: int | None = None) -> None:
        self.error: OSError | None = None  # the last that the network reported
        self._on_datagram = on_datagram
        self._mtu = mtu

    @property
    def port(self) -> int:
        return int(self._socket.getsockname()[1])

    @property
    def max_datagram_bytes(self) -> int:
        """What fits in one datagram: as configured, or less if Linux has learned a smaller MTU."""
        header_bytes = _HEADER_BYTES[self._socket.family]
        max_bytes = self._mtu - header_bytes if self._mtu else DEFAULT_DATAGRAM_BYTES
        with contextlib.suppress(OSError):
            path_mtu = self._socket.getsockopt(*_PATH_MTU_OPTIONS[self._socket.family])
            max_bytes = min(max_bytes, max(path_mtu, _MIN_MTU) - header_bytes)
        return max_bytes

    def send(self, data: bytes, address: Any = None) -> None:
        if self._transport.is_closing():
            return
        if self._transport.get_write_buffer_size() < _MAX_UNSENT_BYTES:
            self._transport.sendto(data, address)

    def close(self) -> None:
        self._transport.close()

    # asyncio calls these three.

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport: Any = transport
        self._socket = transport.get_extra_info("socket")
        with contextlib.suppress(OSError):
            self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _RECEIVE_BUFFER_BYTES)

    def datagram_received(self, data: bytes, address: Any) -> None:
        self._on_datagram(data, address)

    def error_received(self, error: Exception) -> None:
        self.error = error if isinstance(error, OSError) else None


async def connect(address: ServerAddress, on_datagram: DatagramHandler) -> UdpSocket:
    """Open a socket that sends to this address, and receives from no other."""
    loop = asyncio.get_running_loop()
    options = UdpOptions.of(address)
    raw_socket = None
    try:
        family, remote = await _resolve(address, options.source)
        raw_socket = socket.socket(family, socket.SOCK_DGRAM)
        raw_socket.setblocking(False)
        if options.device:
            raw_socket.setsockopt(
                socket.SOL_SOCKET, socket.SO_BINDTODEVICE, options.device.encode()
            )
        if options.source:
            raw_socket.bind((options.source, 0))
        raw_socket.connect(remote)
        _, udp_socket = await loop.create_datagram_endpoint(
            lambda: UdpSocket(on_datagram, options.mtu), sock=raw_socket
        )
    except (OSError, UnicodeError) as error:
        if raw_socket:
            raw_socket.close()
        raise LinkError(f"it cannot be reached: {getattr(error, 'strerror', error)}") from None
    return udp_socket


async def listen(host: str, port: int, on_datagram: DatagramHandler) -> UdpSocket:
    loop = asyncio.get_running_loop()
    try:
        _, udp_socket = await loop.create_datagram_endpoint(
            lambda: UdpSocket(on_datagram), (host, port)
        )
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror
        raise SidelightError(f"cannot listen on UDP port {port} of {host}: {cause}") from error
    return udp_socket


def host_and_port(text: str) -> tuple[str, int]:
    """Parse HOST:PORT, with an IPv6 host in brackets. A port alone means loopback."""
    match = re.fullmatch(
        r"(?:(?:\[(?P<ipv6>.+)\]|(?P<host>[^:/\s]*)):)?(?P<port>[0-9]{1,5})", text.strip()
    )
    if not match or int(match["port"]) > 65535:
        raise SidelightError(f'"{text}" is not HOST:PORT, such as 0.0.0.0:8750')
    return match["ipv6"] or match["host"] or "127.0.0.1", int(match["port"])


async def _resolve(address: ServerAddress, source: str | None) -> tuple[socket.AddressFamily, Any]:
    """Return the family and the socket address to send to. The family is the source's, if any."""
    if not source:
        wanted_family = socket.AF_UNSPEC
    elif ":" in source:
        wanted_family = socket.AF_INET6
    else:
        wanted_family = socket.AF_INET
    candidates = await asyncio.get_running_loop().getaddrinfo(
        address.host, address.port, family=wanted_family, type=socket.SOCK_DGRAM
    )
    # Nothing shows which of a name's addresses has a server, and IPv4 is the likelier.
    ipv4 = [candidate for candidate in candidates if candidate[0] == socket.AF_INET]
    family, _, _, _, remote = (ipv4 or candidates)[0]
    return family, remote
