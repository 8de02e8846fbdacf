"""A camera's totals, and its rates over the last few seconds."""

import enum
import time
from collections import Counter, deque
from collections.abc import Sequence
from typing import NamedTuple

from sidelight_server.decoder.output import DecodedFrame

_WINDOW_S = 5.0


class TrafficKind(enum.Enum):
    VIDEO = enum.auto()
    STILLS = enum.auto()
    BACKLOG = enum.auto()


class VideoRates(NamedTuple):
    bits_per_second: float = 0.0
    frames_per_second: float = 0.0
    delay_s: float = 0.0  # the mean, from capture to leaving the decoder
    blocks_sent: float = 0.0  # the share, in Wyner-Ziv frames


class _MeterTotals(NamedTuple):
    at: float
    size: int
    frames: int
    delay: float
    wz_frames: int
    sent: float


class RateMeter:
    """Rates run from one group's end to another's, so that they do not swing with the bursts."""

    def __init__(self) -> None:
        self.bytes_up = self.bytes_down = self.frames = 0
        self.by_kind: Counter[TrafficKind] = (
            Counter()
        )  # bytes, both ways; the rates are the video's
        self._marks = deque([_MeterTotals(time.monotonic(), 0, 0, 0.0, 0, 0.0)], maxlen=1024)

    def count_bytes(self, size: int, up: bool, kind: TrafficKind) -> None:
        self.by_kind[kind] += size
        self.bytes_up += size * up
        self.bytes_down += size * (not up)

    def count_frames(self, frames: Sequence[DecodedFrame], now: float) -> None:
        self.frames += len(frames)
        last, shares = self._marks[-1], [f.sent.mean() for f in frames if f.sent is not None]
        delay = last.delay + sum(frame.delay_s for frame in frames)
        sent = last.wz_frames + len(shares), last.sent + float(sum(shares))
        size = self.by_kind[TrafficKind.VIDEO]
        self._marks.append(_MeterTotals(now, size, self.frames, delay, *sent))
        while len(self._marks) > 2 and self._marks[1].at <= now - _WINDOW_S:
            self._marks.popleft()

    def rates(self, now: float) -> VideoRates:
        first, last = self._marks[0], self._marks[-1]
        span = _MeterTotals._make(b - a for a, b in zip(first, last, strict=True))
        if span.at <= 0 or now - last.at > max(_WINDOW_S, span.at):
            return VideoRates()
        sent = span.sent / max(span.wz_frames, 1)
        return VideoRates(
            8 * span.size / span.at, span.frames / span.at, span.delay / span.frames, sent
        )
