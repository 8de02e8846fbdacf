"""What one end knows about a path: its loss, its round trip, and how much it may send on it.

On a radio link, loss says little about congestion, and backing off would only starve the repair
symbols. So a path counts as congested for one of two other reasons. Either a queue has built up,
which shows as a round trip longer than the shortest, or the loss is so heavy that no coding will
pay. The rate limit then drops below what the path delivered, and rises again slowly.
"""

import math
from collections import deque
from collections.abc import Hashable
from typing import NamedTuple

from sidelight.transport.datagram.fec_sender import SymbolScheduler
from sidelight.transport.datagram.packets import ChunkAck, ControlPacket, PathAck
from sidelight.transport.erasure import DEFAULT_LOSS

# Whatever identifies the place that a datagram came from, such as a socket address.

_DEAD_AFTER_S = 2.5  # of silence, plus a round trip
_REPLAY_WINDOW = 1024  # control packets

_LOSS_MEMORY_S = 5.0  # the time constant of the loss estimate
_MIN_LOSS_SAMPLE = 200  # datagrams, after which the estimate is trusted
_MIN_ROUND_TRIP_DRIFT = 0.002  # The shortest round trip may rise by this share of the time passed.

_CONGESTED_QUEUE_S = 0.15
_SEVERE_LOSS = 0.55
_MAX_LOSS_PAST_BOTTLENECK = 0.2
_RATE_INTERVAL_S = 0.8  # Rates are measured over at least this long.
_RATE_HEADROOM = 0.85  # the limit, as a share of what the path delivered while it was congested
_RATE_GROWTH = 0.08  # the share by which the limit rises each second
_MIN_RATE = 1500.0  # bytes a second
_BURST_S = 0.005  # how far a sender may run ahead of the limit

_MAX_PEERS = 4096
_MAX_ALLOWANCE_BYTES = 1 << 20  # that one peer can save up


class _RateSample(NamedTuple):
    """A path's byte counts at the start of a measuring interval."""

    time: float
    sent_bytes: int
    delivered_bytes: int


class _ReplayWindow:
    """Remembers which of the other end's recent control packets have arrived."""

    def __init__(self) -> None:
        self.latest = -1  # the highest serial number so far
        self._bitmap = 0  # Bit n stands for the serial number `latest - n`.

    def is_replay(self, serial: int) -> bool:
        """Return whether it has arrived before, or is too old to say."""
        behind = self.latest - serial
        if behind < 0:
            return False
        return behind >= _REPLAY_WINDOW or bool(self._bitmap >> behind & 1)

    def add(self, serial: int) -> bool:
        """Mark it as arrived, and return whether it is the latest."""
        ahead = serial - self.latest
        if ahead < 0:
            self._bitmap |= 1 << -ahead
            return False
        shifted = self._bitmap << min(ahead, _REPLAY_WINDOW)
        self._bitmap = (shifted | 1) & ((1 << _REPLAY_WINDOW) - 1)
        self.latest = serial
        return True


class PathState:
    """One end's measurements of one path, its rate limit, and the symbols that wait for it."""

    def __init__(self, number: int, max_datagram_bytes: int) -> None:
        self.number = number
        self.max_datagram_bytes = max_datagram_bytes
        self.scheduler = SymbolScheduler()

        self.bytes_in = 0
        self.bytes_out = 0
        self.received_at = -math.inf
        self.control_sent_at = -math.inf
        self._datagrams_in = 0
        self._datagrams_out = 0

        self._next_serial = 0
        self._send_times: dict[int, float] = {}  # of this end's control packets, by serial number
        self._replay_window = _ReplayWindow()
        self._latest_control: ControlPacket | None = None
        self._latest_control_at = 0.0
        self._datagrams_in_at_latest_control = 0

        self.loss_out: float | None = None  # as the other end reports it
        self._expected_datagrams = 0.0  # This sum and the next decay with time.
        self._missing_datagrams = 0.0

        self.round_trip_s = 0.0  # smoothed
        self.round_trip_deviation_s = 0.0
        self.queue_s = 0.0
        self._recent_round_trips: deque[float] = deque(maxlen=3)
        self._min_round_trip_s = math.inf
        self._min_round_trip_at = 0.0

        self.rate_limit = math.inf  # bytes a second
        self.congestion_events = 0  # how often the limit was lowered
        self._paced_until = 0.0
        self._rate_sample: _RateSample | None = None
        self._had_severe_loss = False

    @property
    def loss_in(self) -> float:
        """The share of the other end's recent datagrams that did not arrive."""
        return min(max(self._missing_datagrams / max(self._expected_datagrams, 1), 0), 1)

    @property
    def is_degraded(self) -> bool:
        """Whether its delay or its loss calls for more frequent measurements."""
        trips = self._recent_round_trips
        if trips and trips[-1] > self._min_round_trip_s + _CONGESTED_QUEUE_S:
            return True
        return (self.loss_out or 0) > DEFAULT_LOSS + 0.1

    @property
    def has_received_control(self) -> bool:
        return self._latest_control is not None

    @property
    def free_at(self) -> float:
        """When the rate limit allows the next datagram."""
        return self._paced_until - _BURST_S

    def is_alive(self, now: float) -> bool:
        return now < self.received_at + _DEAD_AFTER_S + self.round_trip_s

    def count_received(self, size: int, now: float) -> None:
        self.received_at = now
        self.bytes_in += size
        self._datagrams_in += 1

    def count_sent(self, size: int, now: float) -> None:
        self.bytes_out += size
        self._datagrams_out += 1
        self._paced_until = max(self._paced_until, now) + size / self.rate_limit

    def next_control_packet(self, chunks: ChunkAck, now: float) -> ControlPacket:
        """Return a control packet that must be sent now. It will acknowledge these chunks."""
        serial = self._next_serial
        self._next_serial += 1
        self.control_sent_at = now
        self._send_times[serial] = now
        self._send_times.pop(serial - _REPLAY_WINDOW, None)
        ack = None
        if self._latest_control:
            ack = PathAck(
                serial=self._latest_control.serial,
                delay_ms=round(1000 * (now - self._latest_control_at)),
                received_bytes=self.bytes_in,
                loss=self._loss_to_report(),
                chunks=chunks,
            )
        return ControlPacket(serial, self._datagrams_out + 1, ack)

    def is_replay(self, packet: ControlPacket) -> bool:
        return self._replay_window.is_replay(packet.serial)

    def receive_control(self, packet: ControlPacket, now: float) -> bool:
        """Update the measurements, after `count_received`. Return whether it is the latest."""
        if not self._replay_window.add(packet.serial):
            return False
        self._measure_loss(packet, now)
        ack = packet.ack
        if ack and ack.serial in self._send_times:
            sent_at = self._send_times.pop(ack.serial)
            self.loss_out = ack.loss
            self._measure_round_trip(max(now - sent_at - ack.delay_ms / 1000, 0), now)
            self._update_rate_limit(ack, now)
        return True

    def _loss_to_report(self) -> float:
        """Return `loss_in`, raised towards the default loss until enough has arrived to judge."""
        uncertainty = max(_MIN_LOSS_SAMPLE - self._datagrams_in, 0) / _MIN_LOSS_SAMPLE
        return self.loss_in + uncertainty * max(DEFAULT_LOSS - self.loss_in, 0)

    def _measure_loss(self, packet: ControlPacket, now: float) -> None:
        """Compare what the other end has sent since its last control packet with what arrived."""
        if self._latest_control:
            sent = packet.sent_datagrams - self._latest_control.sent_datagrams
            received = self._datagrams_in - self._datagrams_in_at_latest_control
            decay = math.exp((self._latest_control_at - now) / _LOSS_MEMORY_S)
            self._expected_datagrams = decay * self._expected_datagrams + sent
            self._missing_datagrams = decay * self._missing_datagrams + sent - received
        self._latest_control = packet
        self._latest_control_at = now
        self._datagrams_in_at_latest_control = self._datagrams_in

    def _measure_round_trip(self, sample_s: float, now: float) -> None:
        """Smooth the round trip as TCP does, and estimate the queue from the shortest one."""
        if not self._recent_round_trips:
            self.round_trip_s = sample_s
            self.round_trip_deviation_s = sample_s / 2
        deviation_s = abs(sample_s - self.round_trip_s)
        self.round_trip_deviation_s += (deviation_s - self.round_trip_deviation_s) / 4
        self.round_trip_s += (sample_s - self.round_trip_s) / 8
        self._recent_round_trips.append(sample_s)

        drift_s = _MIN_ROUND_TRIP_DRIFT * (now - self._min_round_trip_at)
        self._min_round_trip_s = min(sample_s, self._min_round_trip_s + drift_s)
        self._min_round_trip_at = now
        self.queue_s = min(self._recent_round_trips) - self._min_round_trip_s

    def _update_rate_limit(self, ack: PathAck, now: float) -> None:
        sample = _RateSample(now, self.bytes_out, ack.received_bytes)
        if self._rate_sample is None:
            self._rate_sample = sample
        start = self._rate_sample
        seconds = now - start.time
        if seconds < _RATE_INTERVAL_S:
            return
        self._rate_sample = sample
        if seconds > _DEAD_AFTER_S + 2 * self.round_trip_s:
            return  # The path was down, which says nothing about its capacity.
        send_rate = (sample.sent_bytes - start.sent_bytes) / seconds
        delivery_rate = (sample.delivered_bytes - start.delivered_bytes) / seconds

        # One bad interval is an outage, which may be over. It takes two in a row.
        has_severe_loss = ack.loss > _SEVERE_LOSS and delivery_rate < (1 - _SEVERE_LOSS) * send_rate
        is_overloaded = has_severe_loss and self._had_severe_loss
        self._had_severe_loss = has_severe_loss

        if is_overloaded:
            self._lower_rate_limit(delivery_rate)
        elif self.queue_s > _CONGESTED_QUEUE_S:
            is_draining = self._recent_round_trips[-1] < 0.9 * self._recent_round_trips[0]
            if not is_draining:
                # What is lost past the bottleneck has still been through it.
                survival = 1 - min(ack.loss, _MAX_LOSS_PAST_BOTTLENECK)
                self._lower_rate_limit(min(delivery_rate / survival, send_rate))
        elif self.rate_limit > 4 * max(send_rate, _MIN_RATE):
            self.rate_limit = math.inf
        else:
            self.rate_limit *= 1 + _RATE_GROWTH * seconds

    def _lower_rate_limit(self, capacity: float) -> None:
        self.rate_limit = max(min(_RATE_HEADROOM * capacity, self.rate_limit), _MIN_RATE)
        self.congestion_events += 1


class AmplificationLimit[Peer: Hashable]:
    """Lets no peer be sent more bytes than came from it, so a forged address gains nothing."""

    def __init__(self) -> None:
        self._allowances: dict[Peer, int] = {}  # in bytes; the longest silent peer is first

    def count_received(self, peer: Peer, size: int) -> None:
        self._allowances[peer] = min(self._allowances.pop(peer, 0) + size, _MAX_ALLOWANCE_BYTES)
        if len(self._allowances) > _MAX_PEERS:
            del self._allowances[next(iter(self._allowances))]

    def try_spend(self, peer: Peer, size: int) -> bool:
        """Return whether this many bytes may be sent to the peer, and if so count them as sent."""
        if self._allowances.get(peer, 0) < size:
            return False
        self._allowances[peer] -= size
        return True
