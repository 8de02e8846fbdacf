"""Works out when a live source's pictures were captured, on this machine's monotonic clock.

A source's stamps space its pictures well, but they may be missing, restart, or count frames rather
than time. Arrival times always follow the clock, but they jitter and come in bursts. So:

- Each picture gets a *position*: the last one's, plus the step between their stamps. Where the
  stamps give no sound step, the time between their arrivals is the step.
- A picture's *lag* is its arrival less its position. Its capture time is its position plus an
  *offset*, which follows the least lag, since no picture arrives before it is captured.
- After a stall, pictures are held until they stop arriving faster than real time. If the lag has
  come back down, the network had only delayed them. If not, the source had paused.

It does no I/O and reads no clock.
"""

import math
from dataclasses import dataclass

from sidelight_client.capture.timing import IntervalMeter

# A picture may arrive this late without moving the offset. One that is later ends a stall.
JITTER_S = 0.5
# Held pictures are released once the lag has not fallen for this long, or after the longest hold.
SETTLE_S = 0.3
LONGEST_HOLD_S = 5.0
_FALL_S = 0.02  # a smaller fall of the lag is jitter
# The offset may rise by this share of the time that passes, to follow a clock that runs slow.
_DRIFT = 0.001
# After this many steps in a row that took much longer than their stamps say, the stamps only count
# frames, and the arrivals are followed exactly.
_SLOW_STEPS = 5
_SLOW_RATIO = 1.2
_REORDER_S = 1.0  # a stamp at most this far behind the newest may belong to a B-frame
_JUMP_S = 10.0  # a stamp this far ahead of the arrivals means that the source's clock was set
_BURST_S = 0.005  # until the rate is known, pictures this close together are a burst
_UNKNOWN_INTERVAL_S = 0.04
_MIN_STEP_S = 0.001


@dataclass(frozen=True, slots=True)
class Timed[T]:
    """A picture and its capture time."""

    item: T
    time_s: float


class CaptureClock[T]:
    """Gives pictures their capture times. One clock lasts through all of a source's connections."""

    def __init__(self) -> None:
        self._meter = IntervalMeter()
        self._position = 0.0
        self._offset = -math.inf
        self._stamp: float | None = None  # the newest of this connection
        self._arrival: float | None = None
        self._connected_at = -math.inf
        self._is_first = True
        self._may_hold = False
        self._slow_steps = 0
        self._latest_time = -math.inf
        self._held: list[tuple[T, float]] = []  # each with its position
        self._min_lag = math.inf
        self._held_since = 0.0
        self._settled_at = 0.0

    @property
    def interval_s(self) -> float | None:
        """The usual time between pictures, once it is known."""
        return self._meter.interval_s

    @property
    def deadline(self) -> float | None:
        """When `release` is due, if any pictures are held."""
        return min(self._settled_at, self._held_since + LONGEST_HOLD_S) if self._held else None

    def connect(self, asked_at: float, is_buffered: bool) -> None:
        """Begin a connection, whose stamps have nothing to do with the last one's."""
        self._stamp = None
        self._connected_at = asked_at
        self._is_first = True
        self._may_hold = is_buffered

    def add(self, item: T, stamp: float | None, arrival: float, now: float) -> list[Timed[T]]:
        """Take a picture in decoding order, and return those whose times are now known."""
        if stamp is not None and self._stamp is not None and 0 < self._stamp - stamp <= _REORDER_S:
            return self._place(item, self._position - (self._stamp - stamp), now)

        is_late = self._advance(stamp, arrival)
        lag = arrival - self._position
        if is_late and self._may_hold and not self._held:
            self._min_lag = math.inf
            self._held_since = now
        elif not self._held:
            slack = 0.0 if is_late or self._slow_steps >= _SLOW_STEPS else JITTER_S
            self._offset = min(max(self._offset, lag - slack), lag)
            return self._place(item, self._position, now)
        if lag < self._min_lag - _FALL_S:
            self._settled_at = now + SETTLE_S
        self._min_lag = min(self._min_lag, lag)
        self._held.append((item, self._position))
        return self.release_if_due(now)

    def release_if_due(self, now: float) -> list[Timed[T]]:
        return self.release() if self.deadline is not None and now >= self.deadline else []

    def release(self) -> list[Timed[T]]:
        """Time the held pictures by what is known so far."""
        if not self._held:
            return []
        held = self._held
        self._held = []
        if not self._offset <= self._min_lag <= self._offset + JITTER_S:
            self._offset = self._min_lag
        times = [position + self._offset for _, position in held]
        first = min(times)
        last = max(times)
        earliest = self._latest_time + _MIN_STEP_S
        if first < earliest < last:  # they would overlap what came before, so squeeze them
            times = [last - (last - time) * (last - earliest) / (last - first) for time in times]
        self._latest_time = max(self._latest_time, last)
        return [Timed(item, time) for (item, _), time in zip(held, times, strict=True)]

    def _place(self, item: T, position: float, now: float) -> list[Timed[T]]:
        if self._held:
            self._held.append((item, position))
            return self.release_if_due(now)
        self._latest_time = max(self._latest_time, position + self._offset)
        return [Timed(item, position + self._offset)]

    def _advance(self, stamp: float | None, arrival: float) -> bool:
        """Move to the next picture's position, and return whether it follows a stall."""
        waited = 0.0 if self._arrival is None else max(arrival - self._arrival, 0.0)
        interval = self._meter.interval_s or _UNKNOWN_INTERVAL_S
        step = 0.0 if stamp is None or self._stamp is None else stamp - self._stamp
        is_stamped = 0 < step <= waited + max(_JUMP_S, 3 * interval)
        is_burst = False
        if is_stamped:
            expected = step
            self._slow_steps = self._slow_steps + 1 if waited > _SLOW_RATIO * step else 0
        else:
            is_burst = waited < (interval / 4 if self._meter.interval_s else _BURST_S)
            expected = interval
            step = interval if is_burst else waited
            self._slow_steps = 0

        is_first = self._is_first
        # A picture that comes as soon as it is asked for says nothing about the source's own beat.
        is_on_request = is_first and arrival < self._connected_at + 1
        if self._arrival is not None and not is_on_request and not (is_burst and self._held):
            self._meter.add(max(step, waited) if is_stamped else waited)
        self._position += step
        self._offset += _DRIFT * waited
        self._stamp = stamp
        self._arrival = arrival
        self._is_first = False
        return is_first or waited > expected + JITTER_S
