"""Runs a datagram connection on the event loop, over UDP or through a tunnel.

`DatagramChannel` gives the state machine in `datagram` a clock and a timer, and presents it as a
`Channel`. `DatagramTunnel` lets a WebSocket or a broker serve as one of its paths.
"""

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

TUNNEL_OPENING = b"\x80"  # each end's first message on a link that is to carry datagrams
_MAX_UNACKED_BYTES = 256 << 10  # Past this, `send` waits.
_MAX_UNREAD_PAYLOADS = 4096
_MAX_UNREAD_BYTES = 4 * MAX_MESSAGE
_MIN_TIMER_S = 0.001
_CLOSE_POLL_S = 0.02
_CLOSE_SILENCE_S = 2  # `close` waits for no acks from an end that has been silent for this long.
# A tunnel that is further behind than this loses datagrams, as any path may.
_MAX_UNSENT_DATAGRAMS = 128


class DatagramChannel:
    """Drives one end of a datagram connection.

    `transmit(path, data)` sends a datagram. The owner gives incoming datagrams to the state machine
    directly, and calls `poll_soon` after giving it anything.
    """

    def __init__(
        self,
        machine: DatagramInitiator | DatagramEndpoint,
        transmit: Callable[[int, bytes], None],
        silence_s: float,
    ) -> None:
        self._machine = machine
        self._transmit = transmit
        self._silence_s = silence_s
        self._loop = asyncio.get_running_loop()
        self._created_at = time.monotonic()
        self._unread: asyncio.Queue[bytes | SidelightError] = asyncio.Queue()
        self._unread_bytes = 0
        self._polled = asyncio.Event()
        self._timer: asyncio.Handle | None = None
        self._is_poll_pending = False
        self._has_failed = False

    @property
    def endpoint(self) -> DatagramEndpoint | None:
        """The connection's state. A camera has none until its handshake is complete."""
        if isinstance(self._machine, DatagramInitiator):
            return self._machine.endpoint
        return self._machine

    async def send(self, payload: bytes) -> None:
        endpoint = self.endpoint
        assert endpoint
        while endpoint.messages.unacked_bytes > _MAX_UNACKED_BYTES and not self._has_failed:
            self._polled.clear()
            await self._polled.wait()
        if self._has_failed:
            raise LinkError("the connection was closed")
        endpoint.send(payload)
        self.poll_soon()

    async def receive(self) -> bytes:
        payload = await self._unread.get()
        if isinstance(payload, SidelightError):
            self._unread.put_nowait(payload)  # Every later call fails in the same way.
            raise payload
        self._unread_bytes -= len(payload)
        return payload

    async def keep_alive(self, send_heartbeat: Callable[[], None]) -> NoReturn:
        """Only watch for silence. Control packets already serve as heartbeats."""
        endpoint = self.endpoint
        assert endpoint
        if endpoint.is_one_way and isinstance(self._machine, DatagramInitiator):
            await asyncio.Event().wait()  # A one-way camera never receives anything.
        await until_silent(lambda: max(endpoint.received_at, self._created_at), self._silence_s)

    def poll_soon(self) -> None:
        """Send and deliver what is due, after any other datagrams that have arrived together."""
        if not self._has_failed and not self._is_poll_pending:
            self._replace_timer(self._loop.call_soon(self._poll))
            self._is_poll_pending = True

    def fail(self, error: SidelightError) -> None:
        """Stop, and make `receive` raise this error after the payloads that came before."""
        if not self._has_failed:
            self._has_failed = True
            self._unread.put_nowait(error)
            self._polled.set()
            self._replace_timer(None)

    async def close(self, timeout_s: float) -> None:
        """Wait a while for the last messages to be acknowledged, and then send a close."""
        endpoint = self.endpoint
        deadline = time.monotonic() + timeout_s
        try:
            while endpoint and not (endpoint.messages.is_idle or self._has_failed):
                if time.monotonic() > min(deadline, endpoint.received_at + _CLOSE_SILENCE_S):
                    break
                await asyncio.sleep(_CLOSE_POLL_S)
        finally:
            if endpoint and not endpoint.is_closed_by_peer:
                self._transmit_all(endpoint.closing_datagrams(time.monotonic()))
            self.fail(LinkError("the connection was closed"))

    def _poll(self) -> None:
        self._is_poll_pending = False
        now = time.monotonic()
        endpoint = self.endpoint
        self._transmit_all(self._machine.outgoing(now))
        if endpoint:
            for payload in endpoint.payloads(now):
                self._unread_bytes += len(payload)
                self._unread.put_nowait(payload)
        self._polled.set()
        if self._unread_bytes > _MAX_UNREAD_BYTES or self._unread.qsize() > _MAX_UNREAD_PAYLOADS:
            self.fail(ProtocolError("messages come faster than the protocol allows"))
        elif endpoint and endpoint.is_closed_by_peer:
            self.fail(LinkError("the other end has left"))
        elif (due_at := self._machine.deadline(now)) < math.inf:
            self._replace_timer(self._loop.call_later(max(due_at - now, _MIN_TIMER_S), self._poll))

    def _transmit_all(self, datagrams: Iterable[tuple[int, bytes]]) -> None:
        for path, data in datagrams:
            self._transmit(path, data)

    def _replace_timer(self, timer: asyncio.Handle | None) -> None:
        if self._timer:
            self._timer.cancel()
        self._timer = timer


class DatagramTunnel:
    """Carries datagrams over a WebSocket or through a broker, one to a message."""

    def __init__(self, link: Link) -> None:
        self._link = link
        self._unsent = asyncio.Queue[bytes](_MAX_UNSENT_DATAGRAMS)

    def send(self, data: bytes) -> None:
        if not self._unsent.full():
            self._unsent.put_nowait(data)

    async def run(self, on_datagram: Callable[[bytes], None]) -> None:
        """Send and receive until the link fails."""
        await first_of(self._receive_loop(on_datagram), self._send_loop())

    async def flush(self) -> None:
        """Send what is still queued after `run` has been cancelled."""
        while not self._unsent.empty():
            await self._link.send(self._unsent.get_nowait())

    async def _receive_loop(self, on_datagram: Callable[[bytes], None]) -> None:
        while True:
            on_datagram(await self._link.receive())

    async def _send_loop(self) -> None:
        while True:
            await self._link.send(await self._unsent.get())
