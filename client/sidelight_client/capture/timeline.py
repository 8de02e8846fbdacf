"""From a source's timestamps, which may jump, repeat or be missing, to a steady timeline."""

import math
from fractions import Fraction

from sidelight.media.frame import interval_us

# A step forward is a jump of the clock if it is longer than this, and than this many frames.
_JUMP_S = 2.0
_JUMP_FRAMES = 10
# Jitter up to this is ironed out, because a frame that is on time costs no bits to time.
_JITTER_S = 0.008


class Timeline:
    def __init__(self, rate: Fraction) -> None:
        self._interval_us = interval_us(rate)
        self._stamp: float | None = None
        self._true_s, self._step_s = 0.0, self._interval_us / 1e6
        self._placed_us: int | None = None

    def set_rate(self, rate: Fraction) -> None:
        self._interval_us = interval_us(rate)

    def place(self, stamp: float | None, waited: float = 0.0) -> int:
        """The next frame's time in microseconds, given its stamp in seconds.

        `waited` is how long the frame took to come, which tells a real gap from a jump.
        """
        last, interval = self._stamp, self._interval_us / 1e6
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
