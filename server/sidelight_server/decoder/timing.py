"""What the server can tell about a camera's link from when its batches arrive."""

from collections import deque

from sidelight.protocol.video import CLOCK_TICK_S, CLOCK_TICKS

# The quickest trip seen stands for an empty link. It is let rise by this share of the time that
# passes, which covers the drift of two clocks and, slowly, a change of route.
_DRIFT = 0.002
_CONGESTED_S = 0.3  # of queueing, on two batches running
_WARN_EVERY_S = 1.0
_HISTORY = 4096  # batches


class _ClockOffsetFloor:
    """Tracks the least that the server's clock has been ahead of one of the camera's."""

    def __init__(self) -> None:
        self.least: float | None = None
        self._at = 0.0

    def excess(self, ahead: float, now: float) -> float:
        risen = ahead if self.least is None else self.least + _DRIFT * (now - self._at)
        self.least, self._at = min(ahead, risen), now
        return ahead - self.least


class LinkTiming:
    def __init__(self) -> None:
        self.round_trip = 0.0
        self._trips: deque[float] = deque(maxlen=16)
        self._arrivals: deque[tuple[float, int]] = deque(maxlen=_HISTORY)
        self._capture, self._sending = _ClockOffsetFloor(), _ClockOffsetFloor()
        self._queueing = self._warned_at = float("-inf")

    @property
    def queueing_s(self) -> float:
        """How much longer than the quickest the last batch took on the link."""
        return max(self._queueing, 0.0)

    def arrived(self, size: int, now: float) -> None:
        self._arrivals.append((now, size))

    def answered(self, seconds: float) -> None:
        self._trips.append(seconds)
        self.round_trip = sorted(self._trips)[len(self._trips) // 2]

    def captured(self, time_us: int, now: float) -> None:
        """A group has come whose last frame bears this time."""
        self._capture.excess(now - time_us / 1e6, now)

    def delay(self, time_us: int, now: float) -> float:
        """Since a frame's capture. The least time that encoding has taken cannot be seen."""
        return max(now - time_us / 1e6 - (self._capture.least or 0) + self.round_trip / 2, 0)

    @property
    def offset_us(self) -> int:
        """From the camera's frame times to the server's clock."""
        return round(1e6 * ((self._capture.least or 0) - self.round_trip / 2))

    def capacity_if_congested(self, ticks: int, now: float) -> int | None:
        """Given the camera's clock when it sent this batch: the link's bytes a second."""
        period, ahead = CLOCK_TICKS * CLOCK_TICK_S, now - ticks * CLOCK_TICK_S
        if self._sending.least is not None:
            ahead -= period * round((ahead - self._sending.least) / period)
        last, self._queueing = self._queueing, self._sending.excess(ahead, now)
        draining = self._queueing < 0.9 * last
        if min(last, self._queueing) < _CONGESTED_S or draining:
            return None
        if now < self._warned_at + _WARN_EVERY_S:
            return None
        # The link was busy for as long as this batch waited, so what came meanwhile is its rate.
        self._warned_at = now
        begun = max((at for at, _ in self._arrivals if at <= now - self._queueing), default=None)
        busy = [(at, size) for at, size in self._arrivals if at > now - self._queueing]
        # The first of those was already on its way, unless it is the only one.
        since = begun if begun is not None and len(busy) > 1 else now - self._queueing
        return round(sum(size for _, size in busy) / (now - since))
