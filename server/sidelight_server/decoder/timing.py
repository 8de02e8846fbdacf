"""What the server can tell about a camera's link and clock from when its messages arrive.

The two clocks are not synchronised. So each estimate here starts from the smallest offset seen
between them, and takes it for that of an empty link. Any offset above that is delay.
"""

import math
from collections import deque
from typing import NamedTuple

from sidelight.protocol.video import CLOCK_TICK_S, CLOCK_TICKS
from sidelight_server.decoder.output import FrameTiming

# The smallest offset may rise by this share of the time that passes. That covers the drift of two
# clocks and, slowly, a change of route.
_MAX_DRIFT = 0.002
_CONGESTED_S = 0.3  # A link is congested if two batches in a row have queued for this long,
_DRAINING_RATIO = 0.9  # unless the second queued for less than this share of the first's time.
_REPORT_INTERVAL_S = 1.0  # between congestion reports
_MAX_ARRIVALS = 4096  # batches that are remembered
_MAX_ROUND_TRIPS = 16  # of which the median is taken


class _Arrival(NamedTuple):
    at: float
    size: int  # in bytes


class _MinClockOffset:
    """Tracks the least that the server's clock has been ahead of one of the camera's clocks."""

    def __init__(self) -> None:
        self.seconds: float | None = None
        self._updated_at = 0.0

    def update(self, offset_s: float, now: float) -> float:
        """Take a new measurement, and return how far it is above the minimum."""
        if self.seconds is None:
            self.seconds = offset_s
        else:
            self.seconds = min(offset_s, self.seconds + _MAX_DRIFT * (now - self._updated_at))
        self._updated_at = now
        return offset_s - self.seconds


class LinkTiming:
    """Estimates one stream's round trip, its frames' delay, and its link's congestion."""

    def __init__(self) -> None:
        self.round_trip_s = 0.0
        self._round_trips: deque[float] = deque(maxlen=_MAX_ROUND_TRIPS)
        self._arrivals: deque[_Arrival] = deque(maxlen=_MAX_ARRIVALS)
        self._capture_offset = _MinClockOffset()  # from the times of frames
        self._send_offset = _MinClockOffset()  # from the times at which batches were sent
        self._queueing_s = -math.inf
        self._reported_at = -math.inf

    @property
    def queueing_s(self) -> float:
        """How much longer the last batch took on the link than the quickest did."""
        return max(self._queueing_s, 0.0)

    @property
    def scene_offset_us(self) -> int:
        """What to add to a live frame's time, to get its capture time on the server's clock."""
        return round(1e6 * ((self._capture_offset.seconds or 0) - self.round_trip_s / 2))

    def record_arrival(self, size: int, now: float) -> None:
        self._arrivals.append(_Arrival(now, size))

    def record_round_trip(self, seconds: float) -> None:
        self._round_trips.append(seconds)
        self.round_trip_s = sorted(self._round_trips)[len(self._round_trips) // 2]

    def record_capture(self, time_us: int, now: float) -> None:
        """Record that the frame with this time has been captured by now."""
        self._capture_offset.update(now - time_us / 1e6, now)

    def of_frame(self, time_us: int, now: float, *, is_live: bool) -> FrameTiming:
        """Return the timing of a frame that is output now.

        The delay leaves out the shortest time that encoding has taken, which cannot be observed.
        """
        if not is_live:
            return FrameTiming(scene_us=time_us)
        above_minimum_s = now - time_us / 1e6 - (self._capture_offset.seconds or 0)
        return FrameTiming(
            is_live=True,
            delay_s=max(above_minimum_s + self.round_trip_s / 2, 0),
            scene_us=time_us + self.scene_offset_us,
        )

    def capacity_if_congested(self, send_ticks: int, now: float) -> int | None:
        """Measure how long a batch queued, given the camera's clock when it was sent.

        If a congestion report is due, return the link's capacity in bytes a second.
        """
        offset_s = now - send_ticks * CLOCK_TICK_S
        if self._send_offset.seconds is not None:  # The camera's ticks wrap around.
            period_s = CLOCK_TICKS * CLOCK_TICK_S
            offset_s -= period_s * round((offset_s - self._send_offset.seconds) / period_s)
        previous_s = self._queueing_s
        self._queueing_s = self._send_offset.update(offset_s, now)

        is_draining = self._queueing_s < _DRAINING_RATIO * previous_s
        if min(previous_s, self._queueing_s) < _CONGESTED_S or is_draining:
            return None
        if now < self._reported_at + _REPORT_INTERVAL_S:
            return None
        self._reported_at = now
        return self._delivery_rate(now)

    def _delivery_rate(self, now: float) -> int:
        """Return the rate of arrivals while the last batch queued, when the link was never idle."""
        start = now - self._queueing_s
        sizes = [arrival.size for arrival in self._arrivals if arrival.at > start]
        # The first of those batches was already on its way, unless it is the only one.
        if len(sizes) > 1:
            earlier = (arrival.at for arrival in self._arrivals if arrival.at <= start)
            start = max(earlier, default=start)
        return round(sum(sizes) / (now - start))
