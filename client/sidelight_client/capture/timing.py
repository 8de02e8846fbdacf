"""Frame times and frame rates: steadying the times, and parsing, measuring and lowering a rate.

Nothing here reads a clock.
"""

import argparse
import math
from collections import deque
from fractions import Fraction

from sidelight.errors import SidelightError
from sidelight.media.frame import interval_us

# A step forward is a jump of the clock if it is longer than this, and than this many frames.
_JUMP_S = 2.0
_JUMP_FRAMES = 10
# Jitter up to this is smoothed away, because a frame that is on time costs no bits to time.
_JITTER_S = 0.008


SLOWEST = Fraction(1, 86400)
FASTEST = Fraction(1000)
UNTIL_KNOWN = Fraction(1)  # the nominal rate of a source that has yet to show its own
_RANGE = "from 1/86400 (one a day) to 1000 frames a second"

# The rate is measured over the last few seconds, and over at least a few frames.
_WINDOW_S = 10.0
_MIN_STEPS = 5
_MAX_STEPS = 64
# A step that is this many times the usual one is a gap, and says nothing about the rate.
_GAP = 3.0

# A new nominal rate costs an IDR frame. So a large error is put right once it has lasted a moment,
# and a small one only now and then.
_LARGE_ERROR = 0.2
_LARGE_ERROR_S = 2.0
_SMALL_ERROR = 0.03
_REVIEW_EVERY_S = 300.0


class CaptureTimeline:
    """Turns a source's timestamps, which may jump, repeat or be missing, into steady times."""

    def __init__(self, rate: Fraction) -> None:
        self._interval_us = interval_us(rate)
        self._stamp: float | None = None
        self._true_s = 0.0
        self._step_s = self._interval_us / 1e6
        self._placed_us: int | None = None

    def set_rate(self, rate: Fraction) -> None:
        self._interval_us = interval_us(rate)

    def place(self, stamp: float | None, waited: float = 0.0) -> int:
        """Return the next frame's time in microseconds, given its stamp in seconds.

        `waited` is how long the frame took to come, which tells a real gap from a jump.
        """
        last = self._stamp
        interval = self._interval_us / 1e6
        self._stamp = stamp if stamp is not None and math.isfinite(stamp) else None
        if self._placed_us is None:
            self._placed_us = 0
            return 0
        step = 0.0 if last is None or self._stamp is None else self._stamp - last
        if 0 < step <= max(_JUMP_S, _JUMP_FRAMES * interval) + waited:
            self._step_s += (min(step, 4 * self._step_s) - self._step_s) / 2
        else:
            step = waited if waited > _JUMP_S else self._step_s
        self._true_s += step
        on_time = self._placed_us + self._interval_us
        if abs(self._true_s - on_time / 1e6) <= min(_JITTER_S, interval / 4):
            self._placed_us = on_time
        else:
            self._placed_us = max(round(1e6 * self._true_s), self._placed_us + 1)
        return self._placed_us


def checked_rate(rate: float | Fraction) -> Fraction:
    """Return the rate as a fraction with small terms, as the protocol carries it."""
    if not (math.isfinite(rate) and float(SLOWEST) <= float(rate) <= FASTEST):
        raise SidelightError(f"the rate must be {_RANGE}: {rate}")
    if rate >= 1:
        return Fraction(rate).limit_denominator(1001)
    return 1 / (1 / Fraction(rate)).limit_denominator(1001)


def limited_rate(rate: Fraction, limit: Fraction | None) -> Fraction:
    return rate if limit is None else min(rate, limit)


def parse_rate(text: str) -> Fraction:
    """Read a rate such as 15, 0.5, 30000/1001 or 1/3600."""
    try:
        numerator, slash, denominator = text.partition("/")
        return checked_rate(float(numerator) / (float(denominator) if slash else 1))
    except ValueError, ZeroDivisionError, SidelightError:
        raise argparse.ArgumentTypeError(
            f'"{text}" is not a rate such as 10, 0.5 or 1/60, {_RANGE}'
        ) from None


class IntervalMeter:
    """Measures the time between frames. Jitter averages out, and gaps are left out."""

    def __init__(self) -> None:
        self._steps: deque[float] = deque(maxlen=_MAX_STEPS)
        self.interval_s: float | None = None

    def add(self, step_s: float) -> float:
        """Take the time since the last frame, and return the interval as it now stands."""
        steps = self._steps
        steps.append(max(step_s, 0.0))
        while len(steps) > _MIN_STEPS and sum(steps) > _WINDOW_S:
            steps.popleft()
        # The upper quartile, since the median is near zero where frames arrive in pairs.
        usual = sorted(steps)[3 * (len(steps) - 1) // 4]
        regular = [step for step in steps if step <= _GAP * usual]
        self.interval_s = max(sum(regular) / len(regular), 1 / float(FASTEST))
        return self.interval_s


class NominalRate:
    """The rate that the encoder is told: a round figure that follows the measured one."""

    def __init__(self, stated: Fraction | None) -> None:
        self.rate = stated
        self._meter = IntervalMeter()
        self._last_time_s: float | None = None
        self._steps = 0
        self._roughly_right_at = 0.0
        self._review_at = 0.0

    def add(self, time_s: float) -> None:
        """Add a frame's time, and revise the rate if it has been wrong for long enough."""
        last_time_s = self._last_time_s
        self._last_time_s = time_s
        if last_time_s is None:
            self._roughly_right_at = time_s
            self._review_at = time_s + _WINDOW_S
            return
        if self.rate is None and time_s - last_time_s < 2 / FASTEST:
            return  # the first two came together, which says nothing
        self._steps += 1
        measured = 1 / self._meter.add(time_s - last_time_s)
        error = abs(math.log(measured / self.rate)) if self.rate else math.inf
        if error <= _LARGE_ERROR:
            self._roughly_right_at = time_s
        has_lasted = self._steps > 1 and time_s > self._roughly_right_at + _LARGE_ERROR_S
        if self.rate is None or has_lasted:
            # This figure rests on few frames, so it is reviewed once a whole window has passed.
            self.rate = rounded_rate(measured)
            self._roughly_right_at = time_s
            self._review_at = time_s + _WINDOW_S
        elif time_s >= self._review_at and error <= _LARGE_ERROR:
            self.rate = rounded_rate(measured) if error > _SMALL_ERROR else self.rate
            self._review_at = time_s + _REVIEW_EVERY_S


def rounded_rate(rate: float) -> Fraction:
    """Return a whole number of frames a second, or of seconds a frame, if one is near."""
    larger = max(rate, 1 / rate)
    is_near_whole = abs(larger / round(larger) - 1) < _SMALL_ERROR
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
