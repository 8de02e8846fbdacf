"""A connection of datagrams, over every path to the server at once.

A path is a UDP socket, or a tunnel through a WebSocket or a broker. Each path is reopened by itself
when it fails, and the connection lasts as long as any of them works.
"""

import asyncio
import contextlib
import logging
import time
from collections.abc import AsyncIterator, Callable, Sequence
from pathlib import Path

from sidelight.errors import LinkError, ProtocolError, RefusedError, SidelightError
from sidelight.files import atomic_write
from sidelight.transport import udp
from sidelight.transport.address import ServerAddress
from sidelight.transport.datagram.establishment import DatagramInitiator
from sidelight.transport.datagram_channel import TUNNEL_OPENING, DatagramChannel, DatagramTunnel
from sidelight.transport.link import SILENCE_S
from sidelight.transport.waiting import Backoff, within
from sidelight_client.links.routes import NO_SERVER, open_link

log = logging.getLogger(__name__)

STAMP_FILE = "stamp"

_TUNNEL_TIMEOUT_S = 3.0  # for the server to accept a tunnel
_TUNNEL_FLUSH_S = 0.5  # for a tunnel's last datagrams, which tell the server that the camera left
_CHECK_EVERY_S = 2.0  # how often a UDP socket's errors and datagram size are checked
# A socket is reopened after this much silence: the name may lead elsewhere by now, or the camera
# may have moved.
_REOPEN_AFTER_S = 10.0


@contextlib.asynccontextmanager
async def open_datagram_channel(
    servers: Sequence[ServerAddress], initiator: DatagramInitiator
) -> AsyncIterator[DatagramChannel]:
    """Keep a path open to each address, and yield the channel that runs over them all."""
    paths = _CameraPaths(initiator)
    tasks = [
        asyncio.create_task(paths.keep_open(path, server)) for path, server in enumerate(servers)
    ]
    try:
        yield paths.channel
    finally:
        try:
            await paths.channel.close(timeout_s=0)
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)


def next_stamp(folder: Path) -> int:
    """Return the number by which a server tells a one-way camera's new session from a replay.

    It is the time in microseconds, or one more than the last stamp if the clock has gone back.
    """
    stamp = time.time_ns() // 1000
    path = folder / STAMP_FILE
    with contextlib.suppress(OSError, ValueError):
        stamp = max(stamp, (int(path.read_text()) + 1) % (1 << 63))
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        with atomic_write(path) as file:
            file.write(str(stamp).encode())
    except OSError as error:
        log.warning("%s cannot be written, so the clock must not go back: %s", path, error.strerror)
    return stamp


class _CameraPaths:
    """The sockets and tunnels under one channel. A path is known by its number."""

    def __init__(self, initiator: DatagramInitiator) -> None:
        self._initiator = initiator
        self._send_functions: dict[int, Callable[[bytes], None]] = {}  # of the open paths
        self._received_at: dict[int, float] = {}
        self.channel = DatagramChannel(initiator, self._transmit, SILENCE_S)

    async def keep_open(self, path: int, server: ServerAddress) -> None:
        """Open a path again whenever it fails, until it is cancelled or the camera is refused."""
        run_path = self._run_udp if server.scheme == "udp" else self._run_tunnel
        backoff = Backoff()
        while True:
            try:
                await run_path(path, server)
            except RefusedError as error:
                self.channel.fail(error)
                return
            except (LinkError, ProtocolError) as error:
                delay_s = backoff.next_wait()
                log.warning("%s: %s; trying again in %.1f s", server, error, delay_s)
                self._send_functions.pop(path, None)
                await asyncio.sleep(delay_s)

    async def _run_udp(self, path: int, server: ServerAddress) -> None:
        """Use one UDP socket until it has been silent for too long."""
        socket = await udp.connect(server, lambda data, _: self._receive(path, data))
        with contextlib.closing(socket):
            self._start_using(path, socket.send)
            while time.monotonic() < self._received_at[path] + _REOPEN_AFTER_S:
                self._initiator.set_max_datagram_bytes(path, socket.max_datagram_bytes)
                await asyncio.sleep(_CHECK_EVERY_S)
                endpoint = self._initiator.endpoint
                if endpoint and endpoint.is_one_way and not socket.error:  # silence is normal
                    self._received_at[path] = time.monotonic()
        cause = socket.error.strerror if socket.error else "nothing comes back"
        log.warning("%s: %s", server, cause)

    async def _run_tunnel(self, path: int, server: ServerAddress) -> None:
        """Carry datagrams over one WebSocket, or through a broker, until that fails."""
        async with open_link(server, TUNNEL_OPENING) as link:
            try:
                await within(_TUNNEL_TIMEOUT_S, link.receive())
            except TimeoutError:
                raise LinkError(NO_SERVER) from None
            tunnel = DatagramTunnel(link)
            self._start_using(path, tunnel.send)
            try:
                await tunnel.run(lambda data: self._receive(path, data))
            except asyncio.CancelledError:
                with contextlib.suppress(LinkError, TimeoutError):
                    await within(_TUNNEL_FLUSH_S, tunnel.flush())
                raise

    def _start_using(self, path: int, send: Callable[[bytes], None]) -> None:
        self._send_functions[path] = send
        self._received_at[path] = time.monotonic()
        self._initiator.initiate_now()
        self.channel.poll_soon()

    def _transmit(self, path: int, data: bytes) -> None:
        if send := self._send_functions.get(path):
            send(data)

    def _receive(self, path: int, data: bytes) -> None:
        self._received_at[path] = time.monotonic()
        try:
            self._initiator.receive(data, time.monotonic())
        except SidelightError as error:
            self.channel.fail(error)
        self.channel.poll_soon()
