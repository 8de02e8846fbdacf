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

_HEADERS = {socket.AF_INET: 28, socket.AF_INET6: 48}
_PATH_MTU = {socket.AF_INET: (socket.IPPROTO_IP, 14), socket.AF_INET6: (socket.IPPROTO_IPV6, 24)}
_LEAST_MTU = 400
_BUFFER = 4 << 20  # bytes, as far as the system allows
_MOST_UNSENT = 256 << 10


@dataclass(frozen=True, slots=True)
class UdpOptions:
    """From a URL's query."""

    mtu: int | None = None
    source: str | None = None  # the address to send from
    device: str | None = None

    @classmethod
    def of(cls, address: ServerAddress) -> Self:
        given = dict(parse_qsl(address.query, keep_blank_values=True))
        if unknown := set(given) - {"mtu", "from", "device"}:
            raise SidelightError(f'{address}: "{unknown.pop()}" is not one of mtu, from, device')
        mtu = given.get("mtu")
        if mtu is not None and not (
            mtu.isdecimal() and _LEAST_MTU <= int(mtu) <= MAX_DATAGRAM_BYTES
        ):
            raise SidelightError(
                f'{address}: mtu must be from {_LEAST_MTU} to {MAX_DATAGRAM_BYTES}: "{mtu}"'
            )
        return cls(int(mtu) if mtu else None, given.get("from"), given.get("device"))


class UdpSocket(asyncio.DatagramProtocol):
    """What cannot be sent at once is dropped, as the network would."""

    def __init__(self, hear: Callable[[bytes, Any], None], mtu: int | None = None) -> None:
        self._hear, self._mtu = hear, mtu
        self.error: OSError | None = None  # the last that the network reported

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport: Any = transport
        self._socket = transport.get_extra_info("socket")
        with contextlib.suppress(OSError):
            self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _BUFFER)

    def datagram_received(self, data: bytes, address: Any) -> None:
        self._hear(data, address)

    def error_received(self, error: Exception) -> None:
        self.error = error if isinstance(error, OSError) else None

    @property
    def port(self) -> int:
        return int(self._socket.getsockname()[1])

    @property
    def max_datagram_bytes(self) -> int:
        """The bytes that fit a datagram: as asked for, or fewer if Linux has learned so."""
        headers = _HEADERS[self._socket.family]
        largest = self._mtu - headers if self._mtu else DEFAULT_DATAGRAM_BYTES
        with contextlib.suppress(OSError):
            known = self._socket.getsockopt(*_PATH_MTU[self._socket.family])
            largest = min(largest, max(known, _LEAST_MTU) - headers)
        return largest

    def send(self, data: bytes, address: Any = None) -> None:
        if (
            not self._transport.is_closing()
            and self._transport.get_write_buffer_size() < _MOST_UNSENT
        ):
            self._transport.sendto(data, address)

    def close(self) -> None:
        self._transport.close()


async def connect(address: ServerAddress, hear: Callable[[bytes, Any], None]) -> UdpSocket:
    """It hears from that address alone."""
    loop, options, own = asyncio.get_running_loop(), UdpOptions.of(address), None
    try:
        family = socket.AF_INET6 if ":" in (options.source or "") else socket.AF_INET
        family = family if options.source else socket.AF_UNSPEC
        found = await loop.getaddrinfo(
            address.host, address.port, family=family, type=socket.SOCK_DGRAM
        )
        # Nothing tells which of a name's addresses has a server, and IPv4 is the likelier.
        family, _, _, _, remote = min(found, key=lambda one: one[0] != socket.AF_INET)
        own = socket.socket(family, socket.SOCK_DGRAM)
        own.setblocking(False)
        if options.device:
            own.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, options.device.encode())
        if options.source:
            own.bind((options.source, 0))
        own.connect(remote)
        return (
            await loop.create_datagram_endpoint(lambda: UdpSocket(hear, options.mtu), sock=own)
        )[1]
    except (OSError, UnicodeError) as error:
        if own:
            own.close()
        raise LinkError(f"it cannot be reached: {getattr(error, 'strerror', error)}") from None


async def listen(host: str, port: int, hear: Callable[[bytes, Any], None]) -> UdpSocket:
    loop = asyncio.get_running_loop()
    try:
        return (await loop.create_datagram_endpoint(lambda: UdpSocket(hear), (host, port)))[1]
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror
        raise SidelightError(f"cannot listen on UDP port {port} of {host}: {cause}") from error


def host_and_port(text: str) -> tuple[str, int]:
    """A port alone means loopback."""
    match = re.fullmatch(r"(?:(?:\[(.+)\]|([^:/\s]*)):)?([0-9]{1,5})", text.strip())
    if not match or int(match[3]) > 65535:
        raise SidelightError(f'"{text}" is not HOST:PORT, such as 0.0.0.0:8750')
    return match[1] or match[2] or "127.0.0.1", int(match[3])
