"""One camera's health: whether its video is arriving, and what is going wrong on the way.

`CameraHealth` does no I/O and reads no clock. The camera's session reports events to it, and once
a second has it review the counters. Each review compares the ends of a sliding window of samples.
A trouble that is found stays active for a while, so that it does not flap.
"""

import enum
import logging
import statistics
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, replace

from sidelight.protocol.recording import CameraStatus, SpoolReport
from sidelight_server.health import Trouble, TroubleReport

log = logging.getLogger(__name__)

# A camera that sends no frame for this long, and for this many of its intervals, has no video.
SILENCE_S = 15.0
_SILENT_INTERVALS = 3
# Counters are judged over this long. A camera sends its counters every 10 s.
WINDOW_S = 20.0
# A trouble stays active this long after it was last found. A permanent loss stays longer, so that
# someone who only looks now and then still learns of it.
_TROUBLE_HOLD_S = 15.0
_LOSS_HOLD_S = 900.0

# These shares of the window's frames make a trouble. Fewer are counted, but are no trouble.
_LOST_SHARE = 0.05
_DEGRADED_SHARE = 0.25
_SPOOL_GROWTH_SHARE = 0.02
_MIN_AFFECTED_FRAMES = 3

_SLOW_ROUND_TRIP_S = 0.15  # above this, it is the link that leaves no time to decode all the bands
_LATE_S = 4.0  # from capture to leaving the decoder; about 1 s is usual
_LONG_QUEUEING_S = 2.0
# So many samples in the window may be late, so that one large key frame or one fade is no trouble.
_MAX_LATE_SAMPLES = 8


class State(enum.StrEnum):
    """Whether a camera is connected, and sending video."""

    LIVE = "live"
    IDLE = "idle"  # it is healthy, but sends no video
    NO_VIDEO = "no-video"  # it is connected, but its source is not
    OFFLINE = "offline"


@dataclass(frozen=True, slots=True)
class FrameCounts:
    """The frames since the camera connected, by what became of them at the server."""

    decoded: int = 0
    degraded: int = 0
    shed: int = 0
    unrecorded: int = 0  # the recorder was too far behind to take them
    interpolated: int = 0


@dataclass(frozen=True, slots=True)
class VideoDelays:
    """How late a camera's video is at present."""

    total_s: float = 0.0  # from capture to leaving the decoder
    queueing_s: float = 0.0  # the part of that which is spent waiting on the link
    round_trip_s: float = 0.0


@dataclass(frozen=True, slots=True)
class _HealthSample:
    """The counters of the server and of the camera, as they were at one review."""

    at: float
    counts: FrameCounts
    status: CameraStatus
    spool_frames: int
    delays: VideoDelays


class _PermanentLoss:
    """Follows one of a camera's totals of frames that are lost for good, across connections."""

    def __init__(self) -> None:
        self._total = 0

    def update(self, total: int) -> bool:
        """Return whether more frames have been lost.

        A total that has fallen is new too, because it is that of a camera that has restarted.
        """
        is_new = total > 0 and total != self._total
        self._total = total
        return is_new


class CameraHealth:
    """Works out one camera's state and troubles, and logs when they begin."""

    def __init__(self, name: str) -> None:
        self.status = CameraStatus()  # as the camera last reported it, without the error
        self.source_error: str | None = None  # the last that it reported, which may be over
        self._name = name
        self._spool = SpoolReport()
        self._is_connected = False
        self._has_stream_ended = False
        self._is_paced = True  # false if the camera sends as fast, or as slowly, as it likes
        self._has_sent_video = False
        self._video_at = 0.0  # when a frame last came, or else when the camera connected
        self._interval_s = 0.0
        self._reviewed_state = State.OFFLINE
        self._samples: deque[_HealthSample] = deque()
        self._reports: dict[Trouble, TroubleReport] = {}
        self._dropped_frames = _PermanentLoss()
        self._damaged_frames = _PermanentLoss()

    def state(self, now: float) -> State:
        if not self._is_connected:
            return State.OFFLINE
        if not self.status.has_video:
            return State.NO_VIDEO
        if self._has_stream_ended:
            return State.IDLE
        # Cameras of release 0.1.0, one-way cameras and programs that hang do not report that they
        # have no video, so silence counts too.
        interval_s = max(self._interval_s, self.status.interval_s)
        if now > self._video_at + max(SILENCE_S, _SILENT_INTERVALS * interval_s):
            return State.NO_VIDEO if self._is_paced else State.IDLE
        return State.LIVE if self._has_sent_video else State.IDLE

    def troubles(self, now: float) -> dict[Trouble, str]:
        """Return what is wrong at present, each as a clause that names the camera."""
        troubles = {
            trouble: report.message
            for trouble, report in self._reports.items()
            if now < report.expires_at
        }
        if self.state(now) is State.NO_VIDEO:
            cause = "no frames are coming" if self.status.has_video else self.source_error
            troubles[Trouble.NO_VIDEO] = f"{self._name} has no video: {cause}"
        return troubles

    def on_connected(self, now: float) -> None:
        self.status = CameraStatus()
        self._spool = SpoolReport()
        self._is_connected = True
        self._has_stream_ended = False
        self._is_paced = True
        self._has_sent_video = False
        self._video_at = now

    def on_disconnected(self) -> None:
        """Forget the troubles of the connection. Only a permanent loss outlasts it."""
        self._is_connected = False
        self._samples.clear()
        self._reports = {
            trouble: report
            for trouble, report in self._reports.items()
            if trouble is Trouble.FRAMES_LOST
        }

    def on_video(self, now: float) -> None:
        """Record any sign that the camera's source is delivering frames."""
        self._has_sent_video = True
        self._video_at = now

    def on_frame_timing(self, interval_s: float, is_paced: bool) -> None:
        self._interval_s = interval_s
        self._is_paced = is_paced

    def on_stream_end(self) -> None:
        self._has_stream_ended = True

    def on_status(self, status: CameraStatus, now: float) -> None:
        has_video_again = status.has_video and not self.status.has_video
        if has_video_again or status.diverted_frames > self.status.diverted_frames:
            self.on_video(now)
        self.status = replace(status, error="")
        self.source_error = status.error or self.source_error
        if self._damaged_frames.update(status.damaged_spool_frames):
            finding = f"has lost {status.damaged_spool_frames} frames to damage in its spool"
            self._report(Trouble.FRAMES_LOST, finding, now, _LOSS_HOLD_S)

    def on_spool_report(self, report: SpoolReport, now: float) -> None:
        # A growing spool is a sign of video, but the first report only shows older footage.
        if report.spool_frames > self._spool.spool_frames > 0:
            self.on_video(now)
        self._spool = report
        dropped = report.dropped_wz_frames + report.dropped_key_frames
        if self._dropped_frames.update(dropped):
            finding = f"has dropped {dropped} frames from its full spool"
            self._report(Trouble.FRAMES_LOST, finding, now, _LOSS_HOLD_S)

    def review(self, counts: FrameCounts, delays: VideoDelays, now: float) -> None:
        """Add a sample to the window, and report the troubles that the window shows."""
        if now > self._video_at + _LATE_S:
            delays = VideoDelays()  # those that were measured are of frames long past
        samples = self._samples
        samples.append(_HealthSample(now, counts, self.status, self._spool.spool_frames, delays))
        while len(samples) > 1 and samples[1].at <= now - WINDOW_S:
            samples.popleft()
        for trouble, finding in _diagnose(_HealthWindow(samples), self._interval_s).items():
            self._report(trouble, finding, now, _TROUBLE_HOLD_S)
        self._log_change_of_state(now)

    def _report(self, trouble: Trouble, finding: str, now: float, hold_s: float) -> None:
        earlier = self._reports.get(trouble)
        if earlier is None or now >= earlier.expires_at:
            log.warning("%s %s", self._name, finding)
        self._reports[trouble] = TroubleReport(f"{self._name} {finding}", now + hold_s)

    def _log_change_of_state(self, now: float) -> None:
        state = self.state(now)
        if state is State.NO_VIDEO and self._reviewed_state is not State.NO_VIDEO:
            log.warning("%s", self.troubles(now)[Trouble.NO_VIDEO])
        elif state is State.LIVE and self._reviewed_state is State.NO_VIDEO:
            log.info("%s has video again", self._name)
        self._reviewed_state = state


class _HealthWindow:
    """What happened to a camera's frames between the first and the last of some samples."""

    def __init__(self, samples: Sequence[_HealthSample]) -> None:
        first = samples[0]
        middle = samples[len(samples) // 2]
        last = samples[-1]
        self.delays = [sample.delays for sample in samples]
        # These frames are counted by the server.
        self.degraded = last.counts.degraded - first.counts.degraded
        self.shed = last.counts.shed - first.counts.shed
        self.unrecorded = last.counts.unrecorded - first.counts.unrecorded
        self.interpolated = last.counts.interpolated - first.counts.interpolated
        decoded = last.counts.decoded - first.counts.decoded
        # These are counted by the camera.
        self.unreadable = last.status.unreadable_frames - first.status.unreadable_frames
        self.skipped = last.status.skipped_frames - first.status.skipped_frames
        self.diverted = last.status.diverted_frames - first.status.diverted_frames
        self._all_frames = decoded + self.shed + self.unreadable + self.skipped + self.diverted

        self.spool_frames = last.spool_frames
        self.is_spool_growing = (
            last.at - first.at >= WINDOW_S
            and first.spool_frames < middle.spool_frames < last.spool_frames
            and self._is_significant(last.spool_frames - first.spool_frames, _SPOOL_GROWTH_SHARE)
        )

    def significant_share(self, count: int, min_share: float = _LOST_SHARE) -> str | None:
        """Return so many frames as a percentage of all, or None if they are too few to matter."""
        if not self._is_significant(count, min_share):
            return None
        return f"{min(count / max(self._all_frames, 1), 1):.0%}"

    def _is_significant(self, count: int, min_share: float) -> bool:
        return count >= max(_MIN_AFFECTED_FRAMES, min_share * self._all_frames)


def _diagnose(window: _HealthWindow, interval_s: float) -> dict[Trouble, str]:
    """Return the troubles that a window shows, each in words that follow the camera's name.

    Where two findings are the same kind of trouble, the later one replaces the earlier.
    """
    findings = {}
    if share := window.significant_share(window.degraded, _DEGRADED_SHARE):
        link_waits_s = [max(delays.round_trip_s, delays.queueing_s) for delays in window.delays]
        if statistics.fmean(link_waits_s) > _SLOW_ROUND_TRIP_S:
            findings[Trouble.SLOW_LINK] = f"has a slow link, which degrades {share} of its frames"
        else:
            findings[Trouble.OVERLOADED] = f"has {share} of its frames degraded by a busy server"
    if share := window.significant_share(window.shed + window.unrecorded):
        findings[Trouble.OVERLOADED] = f"has {share} of its frames put off by a busy server"

    queued = [delays for delays in window.delays if delays.queueing_s > _LONG_QUEUEING_S]
    if share := window.significant_share(window.diverted):
        findings[Trouble.SLOW_LINK] = f"has a slow link, and spools {share} of its frames"
    elif len(queued) > _MAX_LATE_SAMPLES:
        findings[Trouble.SLOW_LINK] = "has a slow link, and its video is seconds late"

    # Late video is put down to the camera only if neither the link nor the server explains it.
    late = [delays for delays in window.delays if delays.total_s > _LATE_S + 2 * interval_s]
    if not findings and len(late) > _MAX_LATE_SAMPLES:
        findings[Trouble.SLOW_CAMERA] = "sends its frames seconds after the times that they bear"

    if share := window.significant_share(window.interpolated):
        findings[Trouble.LOSSY_LINK] = f"loses {share} of its frames on the link"
    if share := window.significant_share(window.skipped):
        findings[Trouble.SLOW_CAMERA] = f"cannot keep up, and skips {share} of its frames"
    if share := window.significant_share(window.unreadable):
        findings[Trouble.SOURCE_DAMAGE] = f"gets {share} of its frames damaged from its source"
    if window.is_spool_growing:
        findings[Trouble.SPOOL_GROWING] = f"has a growing spool, now {window.spool_frames} frames"
    return findings
