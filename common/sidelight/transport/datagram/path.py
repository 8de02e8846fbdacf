"""One end's knowledge of one path: its loss, its round trip, and how fast it may be fed.

On a radio link loss says little about congestion, and backing off would only starve the repairs.
So the signal is a queue, seen as a round trip longer than the shortest, or else a loss so heavy
that no coding will pay.
"""

import math
from collections import deque
from collections.abc import Hashable
from typing import Generic, TypeVar

from sidelight.transport.datagram.fec_sender import SymbolScheduler
from sidelight.transport.datagram.packets import ControlPacket, PathAck
from sidelight.transport.erasure import DEFAULT_LOSS

DEAD_AFTER_S = 2.5
_QUEUE_S = 0.15
_CRUSHING_LOSS = 0.55
_HEADROOM = 0.85  # of what the path delivered while it was congested
_RECOVERY = 0.08  # of the limit, each second
_SLOWEST = 1500.0  # bytes a second
_DRIFT = 0.002  # the shortest round trip is let rise by this share of the time that passes
_MEASURED_OVER_S = 0.8
_LOSS_MEMORY_S = 5.0
_REPLAY_WINDOW = 1024  # talks
_ENOUGH = 200  # datagrams
_BURST_S = 0.005


class PathState:
    def __init__(self, number: int, largest: int) -> None:
        self.number, self.max_datagram_bytes, self.scheduler = number, largest, SymbolScheduler()
        self.received_at = self.spoke_at = -math.inf
        self.round_trip_s = self.spread = self.queue_s = 0.0
        self.loss_out: float | None = None  # as the other end reports it
        self.rate_limit = math.inf  # bytes a second
        self.congestion_events = 0  # how often the limit was lowered
        self.bytes_in = self.bytes_out = 0
        self._sent = self._serial = self._received = 0
        self._free_at = 0.0
        self._sent_at: dict[int, float] = {}
        self._latest, self._latest_at, self._seen = -1, 0.0, 0  # the other end's talks
        self._counted: tuple[int, int] | None = None  # sent and received, at the last talk
        self._offered = self._missed = 0.0
        self._was_crushed = False
        self._trips: deque[float] = deque(maxlen=3)
        self._shortest, self._shortest_at = math.inf, 0.0
        self._mark: tuple[float, int, int] | None = None  # a time, and the bytes sent and received

    @property
    def loss_in(self) -> float:
        return min(max(self._missed / max(self._offered, 1), 0), 1)

    @property
    def loss_to_report(self) -> float:
        """Until enough has come to tell, it leans to the loss that is allowed for anyway."""
        doubt = max(_ENOUGH - self._received, 0) / _ENOUGH
        return self.loss_in + doubt * max(DEFAULT_LOSS - self.loss_in, 0)

    @property
    def is_troubled(self) -> bool:
        """Whether it is worth a closer watch."""
        is_slow = bool(self._trips) and self._trips[-1] > self._shortest + _QUEUE_S
        return is_slow or (self.loss_out or 0) > DEFAULT_LOSS + 0.1

    @property
    def has_talked(self) -> bool:
        return self._latest >= 0

    @property
    def free_at(self) -> float:
        return self._free_at - _BURST_S

    def is_alive(self, now: float) -> bool:
        return now < self.received_at + DEAD_AFTER_S + self.round_trip_s

    def count_in(self, size: int, now: float) -> None:
        self.received_at, self.bytes_in, self._received = (
            now,
            self.bytes_in + size,
            self._received + 1,
        )

    def count_out(self, size: int, now: float) -> None:
        self.bytes_out, self._sent = self.bytes_out + size, self._sent + 1
        self._free_at = max(self._free_at, now) + size / self.rate_limit

    def next_talk(self, chunks: tuple[int, int], now: float) -> ControlPacket:
        """`chunks` says which have come."""
        serial, self._serial, self.spoke_at = self._serial, self._serial + 1, now
        self._sent_at[serial] = now
        self._sent_at.pop(serial - _REPLAY_WINDOW, None)
        heard = (
            self._latest,
            round(1000 * (now - self._latest_at)),
            self.bytes_in,
            self.loss_to_report,
        )
        return ControlPacket(
            serial, self._sent + 1, PathAck(*heard, *chunks) if self.has_talked else None
        )

    def is_replay(self, talk: ControlPacket) -> bool:
        behind = self._latest - talk.serial
        return behind >= _REPLAY_WINDOW or (behind >= 0 and bool(self._seen >> behind & 1))

    def hear(self, talk: ControlPacket, now: float) -> bool:
        """After `count_in`. Returns whether it is the latest."""
        if (ahead := talk.serial - self._latest) < 0:
            self._seen |= 1 << -ahead
            return False
        self._seen = (self._seen << min(ahead, _REPLAY_WINDOW) | 1) & (1 << _REPLAY_WINDOW) - 1
        if self._counted:
            sent, received = talk.sent - self._counted[0], self._received - self._counted[1]
            kept = math.exp((self._latest_at - now) / _LOSS_MEMORY_S)
            self._offered = kept * self._offered + sent
            self._missed = kept * self._missed + sent - received
        self._latest, self._latest_at, self._counted = talk.serial, now, (talk.sent, self._received)
        if talk.ack and (sent_at := self._sent_at.pop(talk.ack.serial, None)) is not None:
            self.loss_out = talk.ack.loss
            self._time(max(now - sent_at - talk.ack.held_ms / 1000, 0), now)
            self._steer(talk.ack, now)
        return True

    def _time(self, trip: float, now: float) -> None:
        if not self._trips:
            self.round_trip_s, self.spread = trip, trip / 2
        self.spread += (abs(trip - self.round_trip_s) - self.spread) / 4
        self.round_trip_s += (trip - self.round_trip_s) / 8
        self._trips.append(trip)
        self._shortest = min(trip, self._shortest + _DRIFT * (now - self._shortest_at))
        self._shortest_at, self.queue_s = now, min(self._trips) - self._shortest

    def _steer(self, echo: PathAck, now: float) -> None:
        since, sent, received = self._mark = self._mark or (now, self.bytes_out, echo.received)
        if (seconds := now - since) < _MEASURED_OVER_S:
            return
        self._mark = now, self.bytes_out, echo.received
        fed, delivered = (self.bytes_out - sent) / seconds, (echo.received - received) / seconds
        if seconds > DEAD_AFTER_S + 2 * self.round_trip_s:
            return  # it was away, which says nothing of its capacity
        is_crushed = echo.loss > _CRUSHING_LOSS and delivered < (1 - _CRUSHING_LOSS) * fed
        # One bad spell is an outage, and may be over.
        is_crushed, self._was_crushed = is_crushed and self._was_crushed, is_crushed
        if self.queue_s > _QUEUE_S or is_crushed:
            # What is lost past the bottleneck has still been through it.
            carried = delivered if is_crushed else min(delivered / (1 - min(echo.loss, 0.2)), fed)
            is_draining = not is_crushed and self._trips[-1] < 0.9 * self._trips[0]
            if not is_draining:
                self.rate_limit = max(min(_HEADROOM * carried, self.rate_limit), _SLOWEST)
                self.congestion_events += 1
        elif self.rate_limit > 4 * max(fed, _SLOWEST):
            self.rate_limit = math.inf
        else:
            self.rate_limit *= 1 + _RECOVERY * seconds


# MERGED: No address is ever sent more than came from it, so a forged sender gains nothing.

Peer = TypeVar("Peer", bound=Hashable)

_MOST_ADDRESSES = 4096
_MOST_SAVED = 1 << 20  # bytes


class AmplificationLimit(Generic[Peer]):
    def __init__(self) -> None:
        self._bytes: dict[Peer, int] = {}  # the longest unheard first

    def count_received(self, where: Peer, size: int) -> None:
        self._bytes[where] = min(self._bytes.pop(where, 0) + size, _MOST_SAVED)
        if len(self._bytes) > _MOST_ADDRESSES:
            del self._bytes[next(iter(self._bytes))]

    def try_spend(self, where: Peer, size: int) -> bool:
        if is_covered := self._bytes.get(where, 0) >= size:
            self._bytes[where] -= size
        return is_covered
