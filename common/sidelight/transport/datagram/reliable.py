"""Messages that must arrive: cut into chunks, each sent again until it is acknowledged."""

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass

from sidelight.errors import ProtocolError
from sidelight.limits import MAX_MESSAGE
from sidelight.transport.datagram.packets import CHUNK_WINDOW, MessageChunk, PathAck
from sidelight.transport.datagram.path import PathState

ACKNOWLEDGE_WITHIN_S = 0.01
_FEWEST_IN_FLIGHT = 8
_EMPTY_QUEUE_S, _FULL_QUEUE_S = 0.04, 0.1
_HEAVY_LOSS = 0.3
_FIRST_TIMEOUT_S, _LONGEST_TIMEOUT_S = 0.3, 2.0
_PATIENT_TRIES = 4  # after these, a chunk waits twice as long each time


@dataclass(slots=True)
class _ChunkInFlight:
    chunk: MessageChunk
    tries: int = 0
    sent_at: float = 0.0
    again_at: float = -math.inf


class ReliableSender:
    def __init__(self) -> None:
        self.size = 0  # bytes that are not yet acknowledged
        self._waiting: deque[MessageChunk] = deque()
        self._flights: dict[int, _ChunkInFlight] = {}
        self._count, self._allowed = 0, float(_FEWEST_IN_FLIGHT)
        self._free_at = self._cut_at = -math.inf

    @property
    def is_idle(self) -> bool:
        return not self._waiting and not self._flights

    @property
    def due_at(self) -> float:
        again_at = min((flight.again_at for flight in self._flights.values()), default=math.inf)
        return max(self._free_at, -math.inf if self._may_begin else again_at)

    @property
    def _may_begin(self) -> bool:
        if not self._waiting or len(self._flights) >= self._allowed:
            return False
        return self._waiting[0].number < next(iter(self._flights), math.inf) + CHUNK_WINDOW

    def add(self, message: bytes, room: int) -> None:
        self.size += len(message)
        for at in range(0, max(len(message), 1), room):
            self._waiting.append(
                MessageChunk(self._count, at + room >= len(message), message[at : at + room])
            )
            self._count += 1

    def next(self, now: float) -> _ChunkInFlight | None:
        """The one that should go now. It counts as gone once `sent` is called."""
        if now < self._free_at:
            return None
        flight = next((own for own in self._flights.values() if own.again_at <= now), None)
        if flight is None and self._may_begin:
            chunk = self._waiting.popleft()
            flight = self._flights[chunk.number] = _ChunkInFlight(chunk)
        return flight

    def sent(self, flight: _ChunkInFlight, path: PathState, now: float) -> None:
        if flight.tries and (path.loss_out or 0) > _HEAVY_LOSS:
            self._back_off(path, now)
        timeout = path.round_trip_s + 4 * path.spread + 3 * ACKNOWLEDGE_WITHIN_S
        timeout = _FIRST_TIMEOUT_S if path.loss_out is None else timeout
        patience = 2 ** min(max(flight.tries - _PATIENT_TRIES, 0), 8)
        flight.tries, flight.sent_at = flight.tries + 1, now
        flight.again_at = now + max(min(timeout * patience, _LONGEST_TIMEOUT_S), timeout)
        # A window goes out over half a round trip, not all at once.
        share = len(flight.chunk.data) / path.max_datagram_bytes / self._allowed
        self._free_at = max(self._free_at, now - 0.002) + share * path.round_trip_s / 2

    def hear(self, echo: PathAck, path: PathState, now: float) -> None:
        if echo.next_chunk > self._count - len(self._waiting):
            raise ProtocolError("the other end acknowledged chunks that were not sent")
        was_full, latest = len(self._flights) >= self._allowed / 2, -math.inf
        for number in list(self._flights):
            past = number - echo.next_chunk
            if past < 0 or (past and echo.later_chunks >> past - 1 & 1):
                flight = self._flights.pop(number)
                self.size, latest = self.size - len(flight.chunk.data), max(latest, flight.sent_at)
                if was_full and path.queue_s < _EMPTY_QUEUE_S:
                    self._allowed = min(self._allowed + 0.5, CHUNK_WINDOW)
        for flight in self._flights.values():  # what was overtaken, and not by a hair, is lost
            if flight.sent_at < latest - path.spread - path.round_trip_s / 8:
                flight.again_at = min(flight.again_at, now)
        if path.queue_s > _FULL_QUEUE_S:
            self._back_off(path, now)

    def _back_off(self, path: PathState, now: float) -> None:
        if now > self._cut_at + path.round_trip_s:
            self._allowed, self._cut_at = max(0.7 * self._allowed, _FEWEST_IN_FLIGHT), now


class ReliableReceiver:
    def __init__(self) -> None:
        self._next, self._early, self._message = 0, dict[int, MessageChunk](), bytearray()

    @property
    def state(self) -> tuple[int, int]:
        """As an Echo gives it."""
        return self._next, sum(1 << number - self._next - 1 for number in self._early)

    def add(self, chunk: MessageChunk) -> Iterator[bytes]:
        """The messages that it completes."""
        if chunk.number >= self._next + CHUNK_WINDOW:
            raise ProtocolError("a chunk came from beyond the window")
        if chunk.number >= self._next:
            self._early[chunk.number] = chunk
        while own := self._early.pop(self._next, None):
            self._next += 1
            self._message += own.data
            if len(self._message) > MAX_MESSAGE:
                raise ProtocolError(f"a message is over the limit of {MAX_MESSAGE >> 20} MiB")
            if own.is_last:
                message, self._message = bytes(self._message), bytearray()
                yield message
