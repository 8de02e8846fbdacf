"""Delivers messages whole, in order and once, over paths that lose datagrams.

A message is cut into numbered chunks, which travel in control packets. A chunk is sent again, on
any path, until it is acknowledged: after a timeout, or as soon as a later chunk has overtaken it.
A congestion window bounds the chunks in flight. It grows while the path has no queue, and shrinks
when a queue builds or the loss is heavy.
"""

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass

from sidelight.errors import ProtocolError
from sidelight.limits import MAX_MESSAGE
from sidelight.transport.datagram.packets import CHUNK_WINDOW, ChunkAck, MessageChunk
from sidelight.transport.datagram.path import PathState

MAX_ACK_DELAY_S = 0.01

_MIN_WINDOW = 8  # chunks
_WINDOW_GROWTH = 0.5  # chunks, for each that is acknowledged
_WINDOW_BACKOFF = 0.7  # the share of the window that is kept at congestion
_GROW_BELOW_QUEUE_S = 0.04
_SHRINK_ABOVE_QUEUE_S = 0.1
_SHRINK_ABOVE_LOSS = 0.3
_BURST_S = 0.002  # how far pacing may catch up after a pause

_FIRST_TIMEOUT_S = 0.3  # until a round trip has been measured
_MAX_TIMEOUT_S = 2.0  # unless the round trip itself calls for more
_TRIES_BEFORE_BACKOFF = 4  # After these, a chunk's timeout doubles each time.
_MAX_DOUBLINGS = 8


@dataclass(slots=True)
class ChunkInFlight:
    """A chunk that has left the queue, and is not yet acknowledged."""

    chunk: MessageChunk
    tries: int = 0
    sent_at: float = 0.0
    resend_at: float = -math.inf


class ReliableSender:
    """Decides which chunk to send, and when."""

    def __init__(self) -> None:
        self.unacked_bytes = 0
        self._queue: deque[MessageChunk] = deque()
        self._in_flight: dict[int, ChunkInFlight] = {}  # by number, lowest first
        self._next_number = 0
        self._congestion_window = float(_MIN_WINDOW)
        self._window_shrunk_at = -math.inf
        self._paced_until = -math.inf

    @property
    def is_idle(self) -> bool:
        return not self._queue and not self._in_flight

    @property
    def due_at(self) -> float:
        if self._may_send_new_chunk():
            return self._paced_until
        resend_at = min((entry.resend_at for entry in self._in_flight.values()), default=math.inf)
        return max(self._paced_until, resend_at)

    def add(self, message: bytes, chunk_bytes: int) -> None:
        """Queue a message. An empty one still takes a chunk."""
        self.unacked_bytes += len(message)
        for start in range(0, max(len(message), 1), chunk_bytes):
            end = start + chunk_bytes
            is_last = end >= len(message)
            self._queue.append(MessageChunk(self._next_number, is_last, message[start:end]))
            self._next_number += 1

    def next_due(self, now: float) -> ChunkInFlight | None:
        """Return the chunk to send now, if any. The caller must then call `mark_sent`."""
        if now < self._paced_until:
            return None
        for entry in self._in_flight.values():
            if entry.resend_at <= now:
                return entry
        if not self._may_send_new_chunk():
            return None
        entry = ChunkInFlight(self._queue.popleft())
        self._in_flight[entry.chunk.number] = entry
        return entry

    def mark_sent(self, entry: ChunkInFlight, path: PathState, now: float) -> None:
        if entry.tries and (path.loss_out or 0) > _SHRINK_ABOVE_LOSS:
            self._shrink_window(path, now)
        entry.resend_at = now + _timeout_s(path, entry.tries)
        entry.sent_at = now
        entry.tries += 1
        # A full window goes out over half a round trip, and not all at once.
        window_share = len(entry.chunk.data) / path.max_datagram_bytes / self._congestion_window
        start = max(self._paced_until, now - _BURST_S)
        self._paced_until = start + window_share * path.round_trip_s / 2

    def receive_ack(self, ack: ChunkAck, path: PathState, now: float) -> None:
        if ack.next_chunk > self._next_number - len(self._queue):
            raise ProtocolError("the other end acknowledged chunks that were not sent")
        was_window_in_use = len(self._in_flight) >= self._congestion_window / 2
        newest_sent_at = -math.inf
        for number in [number for number in self._in_flight if _is_acked(number, ack)]:
            entry = self._in_flight.pop(number)
            self.unacked_bytes -= len(entry.chunk.data)
            newest_sent_at = max(newest_sent_at, entry.sent_at)
            if was_window_in_use and path.queue_s < _GROW_BELOW_QUEUE_S:
                grown = self._congestion_window + _WINDOW_GROWTH
                self._congestion_window = min(grown, CHUNK_WINDOW)

        # A chunk is lost if it was overtaken by more than reordering would explain.
        lost_before = newest_sent_at - path.round_trip_deviation_s - path.round_trip_s / 8
        for entry in self._in_flight.values():
            if entry.sent_at < lost_before:
                entry.resend_at = min(entry.resend_at, now)
        if path.queue_s > _SHRINK_ABOVE_QUEUE_S:
            self._shrink_window(path, now)

    def _may_send_new_chunk(self) -> bool:
        if not self._queue or len(self._in_flight) >= self._congestion_window:
            return False
        oldest_unacked = next(iter(self._in_flight), math.inf)
        return self._queue[0].number < oldest_unacked + CHUNK_WINDOW

    def _shrink_window(self, path: PathState, now: float) -> None:
        """Shrink the congestion window, at most once in a round trip."""
        if now > self._window_shrunk_at + path.round_trip_s:
            self._congestion_window = max(_WINDOW_BACKOFF * self._congestion_window, _MIN_WINDOW)
            self._window_shrunk_at = now


class ReliableReceiver:
    """Puts chunks back in order, and joins them into messages."""

    def __init__(self) -> None:
        self._next_number = 0
        self._out_of_order: dict[int, MessageChunk] = {}
        self._message = bytearray()

    @property
    def ack(self) -> ChunkAck:
        later_chunks = sum(1 << (number - self._next_number - 1) for number in self._out_of_order)
        return ChunkAck(self._next_number, later_chunks)

    def add(self, chunk: MessageChunk) -> Iterator[bytes]:
        """Add a chunk, and yield the messages that it completes."""
        if chunk.number >= self._next_number + CHUNK_WINDOW:
            raise ProtocolError("a chunk came from beyond the window")
        if chunk.number >= self._next_number:
            self._out_of_order[chunk.number] = chunk
        while self._next_number in self._out_of_order:
            next_chunk = self._out_of_order.pop(self._next_number)
            self._next_number += 1
            self._message += next_chunk.data
            if len(self._message) > MAX_MESSAGE:
                raise ProtocolError(f"a message is over the limit of {MAX_MESSAGE >> 20} MiB")
            if next_chunk.is_last:
                message = bytes(self._message)
                self._message = bytearray()
                yield message


def _timeout_s(path: PathState, earlier_tries: int) -> float:
    """Return how long to wait for a chunk's ack before sending it again."""
    if path.loss_out is None:
        base_s = _FIRST_TIMEOUT_S
    else:
        base_s = path.round_trip_s + 4 * path.round_trip_deviation_s + 3 * MAX_ACK_DELAY_S
    doublings = min(max(earlier_tries - _TRIES_BEFORE_BACKOFF, 0), _MAX_DOUBLINGS)
    return max(min(base_s * (1 << doublings), _MAX_TIMEOUT_S), base_s)


def _is_acked(number: int, ack: ChunkAck) -> bool:
    if number <= ack.next_chunk:
        return number < ack.next_chunk
    return bool(ack.later_chunks >> (number - ack.next_chunk - 1) & 1)
