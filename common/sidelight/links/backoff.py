"""How long to wait before trying again."""

import random
import time

_FIRST_S = 0.25
_LONGEST_S = 10.0
_STEADY_S = 15.0  # an attempt that lasted this long was a success


class Backoff:
    def __init__(self, steady_s: float = _STEADY_S) -> None:
        self._steady_s = steady_s
        self._ceiling, self._attempt_at = _FIRST_S, time.monotonic()

    def next_wait(self) -> float:
        """Doubles with each failure. It is random, so that many cameras do not return at once."""
        now = time.monotonic()
        if now - self._attempt_at > self._steady_s:
            self._ceiling = _FIRST_S
        wait = random.uniform(self._ceiling / 2, self._ceiling)
        self._ceiling, self._attempt_at = min(2 * self._ceiling, _LONGEST_S), now + wait
        return wait
