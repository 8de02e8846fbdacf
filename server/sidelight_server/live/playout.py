"""Frames leave the decoder a group at a time. This spreads them out again as they were captured."""

from collections import deque
from collections.abc import Sequence

from sidelight_server.decode.output import DecodedFrame

MOST_WAIT_S = 2.5
MOST_PIXELS = 80_000_000  # in the frames that wait
# The wait grows at once to what the latest group needed, and shrinks by this share of the time.
_CATCH_UP = 0.03


class Playout:
    def __init__(self) -> None:
        self.skipped = 0
        self._waiting: deque[DecodedFrame] = deque()
        self._offset = -float("inf")  # from a frame's time to when it is shown
        self._added_at = 0.0

    def add(self, frames: Sequence[DecodedFrame], now: float) -> None:
        first, last = frames[0].frame, frames[-1].frame
        eased = self._offset - _CATCH_UP * (now - self._added_at)
        needed = max(eased, now - first.time_us / 1e6)
        self._offset, self._added_at = min(needed, now + MOST_WAIT_S - last.time_us / 1e6), now
        self._waiting.extend(frames)
        while len(self._waiting) > max(min(MOST_PIXELS // last.y.size, 1024), 1):
            self._waiting.popleft()
            self.skipped += 1

    def deadline(self) -> float | None:
        return self._waiting[0].frame.time_us / 1e6 + self._offset if self._waiting else None

    def take(self, now: float) -> DecodedFrame | None:
        """The newest frame that is due."""
        frame = None
        while (due := self.deadline()) is not None and due <= now:
            self.skipped += frame is not None
            frame = self._waiting.popleft()
        return frame
