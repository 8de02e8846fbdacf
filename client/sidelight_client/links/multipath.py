"""The number by which a server tells a one-way camera's new run from a replay of an old one."""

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
from sidelight_client.links import greet

log = logging.getLogger(__name__)

FILE = "stamp"


def next_stamp(folder: Path) -> int:
    """The time, or one more than the last if the clock has gone back."""
    stamp, path = time.time_ns() // 1000, folder / FILE
    with contextlib.suppress(OSError, ValueError):
        stamp = max(stamp, (int(path.read_text()) + 1) % (1 << 63))
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        with atomic_write(path) as file:
            file.write(str(stamp).encode())
    except OSError as error:
        log.warning("%s cannot be written, so the clock must not go back: %s", path, error.strerror)
    return stamp


# MERGED: A connection of datagrams, over every path at once. Each path is mended by itself.

_OPEN_WITHIN_S = 3.0
_CHECK_EVERY_S = 2.0
_REOPEN_AFTER_S = 10.0  # of silence: the name may lead elsewhere by now, or the camera have moved


@contextlib.asynccontextmanager
async def open_datagram_channel(
    servers: Sequence[ServerAddress], caller: DatagramInitiator
) -> AsyncIterator[DatagramChannel]:
    paths = _DatagramPaths(caller)
    tasks = [asyncio.create_task(paths.keep(*numbered)) for numbered in enumerate(servers)]
    try:
        yield paths.channel
    finally:
        try:
            await paths.channel.close(timeout_s=0)
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)


class _DatagramPaths:
    def __init__(self, caller: DatagramInitiator) -> None:
        self._caller, self._senders = caller, dict[int, Callable[[bytes], None]]()
        self.channel = DatagramChannel(caller, self._transmit, SILENCE_S)
        self._heard_at: dict[int, float] = {}

    async def keep(self, number: int, server: ServerAddress) -> None:
        backoff = Backoff()
        while True:
            try:
                await (self._by_udp if server.scheme == "udp" else self._by_stream)(number, server)
            except RefusedError as error:
                return self.channel.fail(error)
            except (LinkError, ProtocolError) as error:
                log.warning(
                    "%s: %s; trying again in %.1f s", server, error, wait := backoff.next_wait()
                )
                self._senders.pop(number, None)
                await asyncio.sleep(wait)

    async def _by_udp(self, number: int, server: ServerAddress) -> None:
        socket = await udp.connect(server, lambda data, _: self._hear(number, data))
        with contextlib.closing(socket):
            self._open(number, socket.send)
            while time.monotonic() < self._heard_at[number] + _REOPEN_AFTER_S:
                self._caller.set_max_datagram_bytes(number, socket.max_datagram_bytes)
                await asyncio.sleep(_CHECK_EVERY_S)
                if self._caller.endpoint and self._caller.endpoint.is_one_way and not socket.error:
                    self._heard_at[number] = time.monotonic()
        log.warning(
            "%s: %s", server, socket.error.strerror if socket.error else "nothing comes back"
        )

    async def _by_stream(self, number: int, server: ServerAddress) -> None:
        async with greet(server, TUNNEL_OPENING) as link:
            try:
                await within(_OPEN_WITHIN_S, link.receive())
            except TimeoutError:
                raise LinkError("no server answered; none is there, or all are full") from None
            self._open(number, (carrier := DatagramTunnel(link)).send)
            try:
                await carrier.run(lambda data: self._hear(number, data))
            except asyncio.CancelledError:
                with contextlib.suppress(LinkError, TimeoutError):
                    await within(0.5, carrier.flush())
                raise

    def _open(self, number: int, send: Callable[[bytes], None]) -> None:
        self._senders[number], self._heard_at[number] = send, time.monotonic()
        self._caller.initiate_now()
        self.channel.poll_soon()

    def _transmit(self, number: int, data: bytes) -> None:
        if send := self._senders.get(number):
            send(data)

    def _hear(self, number: int, data: bytes) -> None:
        self._heard_at[number] = time.monotonic()
        try:
            self._caller.receive(data, time.monotonic())
        except SidelightError as error:
            self.channel.fail(error)
        self.channel.poll_soon()
