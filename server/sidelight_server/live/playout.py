"""Frames leave the decoder a group at a time. This spreads them out again as they were captured."""

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass

from sidelight_server.decoder.output import DecodedFrame

MAX_PLAYOUT_DELAY_S = 2.5
MAX_BUFFERED_PIXELS = 80_000_000  # in the frames that wait
# The wait grows at once to what the latest group needed, and shrinks by this share of the time.
_CATCH_UP = 0.03


@dataclass(slots=True)
class PlayoutClock:
    """Cameras that share one are shown in step."""

    offset_s: float = -math.inf  # from a frame's time to when it is shown
    set_at: float = 0.0


class PlayoutBuffer:
    def __init__(self, shared: PlayoutClock | None = None) -> None:
        self.skipped = 0
        self._waiting: deque[DecodedFrame] = deque()
        self._own, self._shared = PlayoutClock(), shared

    def add(self, frames: Sequence[DecodedFrame], now: float) -> None:
        (pace, first_s), (_, last_s) = self._place(frames[0]), self._place(frames[-1])
        needed = max(pace.offset_s - _CATCH_UP * (now - pace.set_at), now - first_s)
        pace.offset_s, pace.set_at = min(needed, now + MAX_PLAYOUT_DELAY_S - last_s), now
        self._waiting.extend(frames)
        while len(self._waiting) > max(
            min(MAX_BUFFERED_PIXELS // frames[-1].frame.y.size, 1024), 1
        ):
            self._waiting.popleft()
            self.skipped += 1

    def deadline(self) -> float | None:
        if not self._waiting:
            return None
        pace, time_s = self._place(self._waiting[0])
        return time_s + pace.offset_s

    def take(self, now: float) -> DecodedFrame | None:
        """The newest frame that is due."""
        frame = None
        while (due := self.deadline()) is not None and due <= now:
            self.skipped += frame is not None
            frame = self._waiting.popleft()
        return frame

    def _place(self, decoded: DecodedFrame) -> tuple[PlayoutClock, float]:
        if self._shared and decoded.is_live:
            return self._shared, decoded.scene_us / 1e6
        return self._own, decoded.frame.time_us / 1e6
