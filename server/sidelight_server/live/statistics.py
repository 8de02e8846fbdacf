"""A camera's running totals, and its rates over the last few seconds."""

import enum
import logging
import math
from collections import Counter, deque
from collections.abc import Sequence
from typing import NamedTuple

from sidelight.protocol.recording import SpoolReport
from sidelight_server.decoder.output import DecodedFrame, DecoderStats

log = logging.getLogger(__name__)

_RATE_WINDOW_S = 5.0
_MAX_CHECKPOINTS = 1024  # bounds the window of a camera that sends as fast as it can
_DROP_WARNING_INTERVAL_S = 60.0


class TrafficKind(enum.Enum):
    """What bytes on a camera's link were spent on. VIDEO covers all that is not one of the rest."""

    VIDEO = enum.auto()
    STILLS = enum.auto()
    BACKLOG = enum.auto()


class VideoRates(NamedTuple):
    """Averages of the live video over the last few seconds. The field names are public."""

    bits_per_second: float = 0.0
    frames_per_second: float = 0.0
    delay_s: float = 0.0  # from capture to leaving the decoder
    blocks_sent: float = 0.0  # the share of blocks that are coded, in WZ frames


class _RateCheckpoint(NamedTuple):
    """The running totals at one moment. A rate is the difference between two checkpoints."""

    at: float
    video_bytes: int = 0
    frames: int = 0
    delay_sum_s: float = 0.0
    wz_frames: int = 0
    coded_share_sum: float = 0.0


class RateMeter:
    """Counts one connection's bytes and frames.

    Video comes in bursts, one for each GOP. So that the rates do not swing with the bursts, they
    are measured from the end of one GOP to the end of another.
    """

    def __init__(self, now: float) -> None:
        self.frames = 0
        self.bytes_up = 0
        self.bytes_down = 0
        self.bytes_by_kind: Counter[TrafficKind] = Counter()  # in both directions together
        self._checkpoints = deque([_RateCheckpoint(at=now)], maxlen=_MAX_CHECKPOINTS)

    def count_bytes(self, size: int, kind: TrafficKind, *, is_uplink: bool) -> None:
        self.bytes_by_kind[kind] += size
        if is_uplink:
            self.bytes_up += size
        else:
            self.bytes_down += size

    def count_frames(self, frames: Sequence[DecodedFrame], now: float) -> None:
        self.frames += len(frames)
        skip_maps = [decoded.activity.coded_blocks for decoded in frames]
        coded_shares = [blocks.mean() for blocks in skip_maps if blocks is not None]
        checkpoints = self._checkpoints
        previous = checkpoints[-1]
        checkpoints.append(
            _RateCheckpoint(
                at=now,
                video_bytes=self.bytes_by_kind[TrafficKind.VIDEO],
                frames=self.frames,
                delay_sum_s=previous.delay_sum_s
                + sum(decoded.timing.delay_s for decoded in frames),
                wz_frames=previous.wz_frames + len(coded_shares),
                coded_share_sum=previous.coded_share_sum + float(sum(coded_shares)),
            )
        )
        while len(checkpoints) > 2 and checkpoints[1].at <= now - _RATE_WINDOW_S:
            checkpoints.popleft()

    def rates(self, now: float) -> VideoRates:
        """Return the rates, which are all zero if frames have stopped coming."""
        first = self._checkpoints[0]
        last = self._checkpoints[-1]
        elapsed_s = last.at - first.at
        if elapsed_s <= 0 or now - last.at > max(_RATE_WINDOW_S, elapsed_s):
            return VideoRates()
        frames = last.frames - first.frames
        wz_frames = last.wz_frames - first.wz_frames
        return VideoRates(
            bits_per_second=8 * (last.video_bytes - first.video_bytes) / elapsed_s,
            frames_per_second=frames / elapsed_s,
            delay_s=(last.delay_sum_s - first.delay_sum_s) / frames,
            blocks_sent=(last.coded_share_sum - first.coded_share_sum) / max(wz_frames, 1),
        )


class CameraStatistics:
    """A camera's counters. They are for its present or last connection, unless stated."""

    def __init__(self, camera: str, now: float) -> None:
        self._camera = camera
        self.meter = RateMeter(now)
        self.decoder = DecoderStats()
        self.spool = SpoolReport()
        self.unrecorded_frames = 0  # frames that the recorder was too far behind to take
        self.backlog_faults = 0  # times that the backlog failed to decode, since the server started
        self._earlier_video_bytes = 0
        self._warned_of_drops_at = -math.inf

    @property
    def total_video_bytes(self) -> int:
        """The live video's bytes in both directions, on all connections so far."""
        return self._earlier_video_bytes + self.meter.bytes_by_kind[TrafficKind.VIDEO]

    def on_connected(self, now: float) -> None:
        self._earlier_video_bytes = self.total_video_bytes
        self.meter = RateMeter(now)
        self.decoder = DecoderStats()
        self.spool = SpoolReport()
        self.unrecorded_frames = 0

    def on_spool_report(self, report: SpoolReport, now: float) -> None:
        """Keep the report, and log a warning if the camera has dropped more frames."""
        has_new_drops = (
            report.dropped_wz_frames != self.spool.dropped_wz_frames
            or report.dropped_key_frames != self.spool.dropped_key_frames
        )
        if has_new_drops and now > self._warned_of_drops_at + _DROP_WARNING_INTERVAL_S:
            self._warned_of_drops_at = now
            log.warning(
                "%s has dropped %d Wyner-Ziv and %d key frames from its spool",
                self._camera,
                report.dropped_wz_frames,
                report.dropped_key_frames,
            )
        self.spool = report
