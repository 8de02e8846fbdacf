"""Drives one end of a connection of datagrams on the event loop, and makes a Channel of it."""

import asyncio
import math
import time
from collections.abc import Callable, Iterable
from typing import NoReturn

from sidelight.errors import LinkError, ProtocolError, SidelightError
from sidelight.limits import MAX_MESSAGE
from sidelight.transport.datagram.endpoint import DatagramEndpoint
from sidelight.transport.datagram.establishment import DatagramInitiator
from sidelight.transport.link import Link
from sidelight.transport.waiting import first_of, until_silent

TUNNEL_OPENING = (
    b"\x80"  # each end's first message on a WebSocket or a broker that is to carry datagrams
)
_MOST_UNSENT = 256 << 10  # bytes, past which `send` waits
_MOST_UNREAD = 4096  # payloads


class DatagramChannel:
    """`transmit` sends a datagram on a path. Call `turn` after giving the machine anything."""

    def __init__(
        self,
        machine: DatagramInitiator | DatagramEndpoint,
        transmit: Callable[[int, bytes], None],
        silence_s: float,
    ) -> None:
        self._machine, self._transmit, self._silence_s = machine, transmit, silence_s
        self._loop, self._began = asyncio.get_running_loop(), time.monotonic()
        self._inbox: asyncio.Queue[bytes | SidelightError] = asyncio.Queue()
        self._turned, self._unread, self._has_failed = asyncio.Event(), 0, False
        self._timer: asyncio.Handle | None = None
        self._is_turning = False

    @property
    def endpoint(self) -> DatagramEndpoint | None:
        return (
            self._machine.endpoint
            if isinstance(self._machine, DatagramInitiator)
            else self._machine
        )

    async def send(self, payload: bytes) -> None:
        endpoint = self.endpoint
        assert endpoint
        while endpoint.messages.size > _MOST_UNSENT and not self._has_failed:
            self._turned.clear()
            await self._turned.wait()
        if self._has_failed:
            raise LinkError("the connection was closed")
        endpoint.send(payload)
        self.poll_soon()

    async def receive(self) -> bytes:
        if isinstance(payload := await self._inbox.get(), SidelightError):
            self._inbox.put_nowait(payload)
            raise payload
        self._unread -= len(payload)
        return payload

    async def keep_alive(self, beat: Callable[[], None]) -> NoReturn:
        """The ends talk by themselves, so this only watches for silence."""
        endpoint = self.endpoint
        assert endpoint
        if endpoint.is_one_way and isinstance(self._machine, DatagramInitiator):
            await asyncio.Event().wait()
        await until_silent(lambda: max(endpoint.received_at, self._began), self._silence_s)

    def poll_soon(self) -> None:
        """Send what is due, once the datagrams that have come together are all in."""
        if not self._has_failed and not self._is_turning:
            self._set(self._loop.call_soon(self._turn))
            self._is_turning = True

    def fail(self, error: SidelightError) -> None:
        if not self._has_failed:
            self._has_failed = True
            self._inbox.put_nowait(error)
            self._turned.set()
            self._set(None)

    async def close(self, timeout_s: float) -> None:
        """Wait a while for the last messages to be acknowledged, and say farewell."""
        endpoint, until = self.endpoint, time.monotonic() + timeout_s
        try:
            while endpoint and not (endpoint.messages.is_idle or self._has_failed):
                if time.monotonic() > min(until, endpoint.received_at + 2):
                    break
                await asyncio.sleep(0.02)
        finally:
            if endpoint and not endpoint.is_closed_by_peer:
                self._send_all(endpoint.closing_datagrams(time.monotonic()))
            self.fail(LinkError("the connection was closed"))

    def _turn(self) -> None:
        now, endpoint, self._is_turning = time.monotonic(), self.endpoint, False
        self._send_all(self._machine.outgoing(now))
        for payload in endpoint.payloads(now) if endpoint else ():
            self._unread += len(payload)
            self._inbox.put_nowait(payload)
        self._turned.set()
        if self._unread > 4 * MAX_MESSAGE or self._inbox.qsize() > _MOST_UNREAD:
            self.fail(ProtocolError("messages come faster than the protocol allows"))
        elif endpoint and endpoint.is_closed_by_peer:
            self.fail(LinkError("the other end has left"))
        elif (due_at := self._machine.deadline(now)) < math.inf:
            self._set(self._loop.call_later(max(due_at - now, 0.001), self._turn))

    def _send_all(self, datagrams: Iterable[tuple[int, bytes]]) -> None:
        for path, data in datagrams:
            self._transmit(path, data)

    def _set(self, timer: asyncio.Handle | None) -> None:
        if self._timer:
            self._timer.cancel()
        self._timer = timer


# MERGED: Carries datagrams over a WebSocket or through a broker, one to a message.

_MAX_UNSENT_DATAGRAMS = (
    128  # a link that is further behind than this loses datagrams, as any path may
)


class DatagramTunnel:
    def __init__(self, link: Link) -> None:
        self._link, self._outbox = link, asyncio.Queue[bytes](_MAX_UNSENT_DATAGRAMS)

    def send(self, data: bytes) -> None:
        if not self._outbox.full():
            self._outbox.put_nowait(data)

    async def run(self, hear: Callable[[bytes], None]) -> None:
        """Until the link fails."""
        await first_of(self._listen(hear), self._speak())

    async def flush(self) -> None:
        while not self._outbox.empty():
            await self._link.send(self._outbox.get_nowait())

    async def _listen(self, hear: Callable[[bytes], None]) -> None:
        while True:
            hear(await self._link.receive())

    async def _speak(self) -> None:
        while True:
            await self._link.send(await self._outbox.get())
