"""Frame rates: reading one, measuring one, and lowering one. Nothing here reads a clock."""

import argparse
import math
from collections import deque
from fractions import Fraction

from sidelight.errors import SidelightError

SLOWEST = Fraction(1, 86400)
FASTEST = Fraction(1000)
_RANGE = "from 1/86400 (one a day) to 1000 frames a second"

# The rate is measured over the last few seconds, and over at least a few frames.
_WINDOW_S = 10.0
_FEWEST_STEPS = 5
_MOST_STEPS = 64
# A step that is this many times the usual one is a gap, and says nothing about the rate.
_GAP = 3.0

# A new nominal rate costs an IDR frame, so a small error has to last much longer than a large one.
# Each pair is a relative error, and the seconds for which it is tolerated.
_TOLERATED = ((0.2, 2.0), (0.03, 300.0))


def checked_rate(rate: float | Fraction) -> Fraction:
    """Return the rate as a fraction with small terms, as the protocol carries it."""
    if not (math.isfinite(rate) and float(SLOWEST) <= float(rate) <= FASTEST):
        raise SidelightError(f"the rate must be {_RANGE}: {rate}")
    if rate >= 1:
        return Fraction(rate).limit_denominator(1001)
    return 1 / (1 / Fraction(rate)).limit_denominator(1001)


def parse_rate(text: str) -> Fraction:
    """Read a rate such as 15, 0.5, 30000/1001 or 1/3600."""
    try:
        numerator, slash, denominator = text.partition("/")
        return checked_rate(float(numerator) / (float(denominator) if slash else 1))
    except (ValueError, ZeroDivisionError, SidelightError):
        raise argparse.ArgumentTypeError(
            f'"{text}" is not a rate such as 10, 0.5 or 1/60, {_RANGE}'
        ) from None


class IntervalMeter:
    """Measures the time between frames. Jitter averages out, and gaps are left out."""

    def __init__(self) -> None:
        self._steps: deque[float] = deque(maxlen=_MOST_STEPS)
        self.interval_s: float | None = None

    def add(self, step_s: float) -> None:
        steps = self._steps
        steps.append(step_s)
        while len(steps) > _FEWEST_STEPS and sum(steps) > _WINDOW_S:
            steps.popleft()
        # The upper quartile, since the median is near zero where frames arrive in pairs.
        usual = sorted(steps)[3 * (len(steps) - 1) // 4]
        regular = [step for step in steps if step <= _GAP * usual]
        self.interval_s = max(sum(regular) / len(regular), 1 / float(FASTEST))


class NominalRate:
    """The rate that the encoder is told: a round figure that follows the measured one."""

    def __init__(self, stated: Fraction | None) -> None:
        self.rate = stated
        self._meter = IntervalMeter()
        self._last_time_s: float | None = None
        self._steps = 0
        self._right_at = [-math.inf] * len(_TOLERATED)

    def add(self, time_s: float) -> None:
        """Take note of a frame's time."""
        if self._last_time_s is None:
            self._right_at = [time_s] * len(_TOLERATED)
        else:
            self._meter.add(time_s - self._last_time_s)
            self._steps += 1
        self._last_time_s = time_s
        if self._meter.interval_s is None:
            return
        measured = 1 / self._meter.interval_s
        if self.rate is None or self._has_been_wrong(measured / self.rate, time_s):
            self.rate = rounded(measured)
            self._right_at = [time_s] * len(_TOLERATED)

    def _has_been_wrong(self, ratio: float, time_s: float) -> bool:
        for index, (error, tolerated_s) in enumerate(_TOLERATED):
            if abs(math.log(ratio)) <= error:
                self._right_at[index] = time_s
            elif time_s > self._right_at[index] + tolerated_s and self._steps > 1:
                return True
        return False


def rounded(rate: float) -> Fraction:
    """Return a whole number of frames a second, or of seconds a frame, if one is near."""
    larger = max(rate, 1 / rate)
    is_near_whole = abs(larger / round(larger) - 1) < 0.03
    nearest = Fraction(round(larger)) if is_near_whole else Fraction(round(20 * larger), 20)
    return min(nearest, FASTEST) if rate >= 1 else max(1 / nearest, SLOWEST)


class RateLimiter:
    """Chooses which frames to keep so that they average `rate`. Kept frames keep their times."""

    def __init__(self, rate: Fraction | None) -> None:
        self._interval_s = float(1 / rate) if rate else 0.0
        self._due_s: float | None = None
        self._last_time_s = 0.0

    def admits(self, time_s: float) -> bool:
        if not self._interval_s:
            return True
        # The frame nearest to the due time is wanted, and it may be a little early.
        early_s = min(time_s - self._last_time_s, self._interval_s) / 2
        self._last_time_s = time_s
        if self._due_s is not None and time_s < self._due_s - early_s:
            return False
        is_on_schedule = self._due_s is not None and time_s < self._due_s + self._interval_s / 2
        self._due_s = ((self._due_s or 0.0) if is_on_schedule else time_s) + self._interval_s
        return True
