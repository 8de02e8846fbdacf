"""One camera's health: whether its video is coming, and what is going wrong on the way.

It does no I/O and reads no clock. The camera's session tells it what happens, and has it review
the counters once a second.
"""

import enum
import logging
import math
import statistics
from collections import deque
from dataclasses import astuple, dataclass, replace

from sidelight.protocol.recording import CameraStatus, SpoolReport
from sidelight_server.health import Trouble

log = logging.getLogger(__name__)

# A camera that sends no frame for this long, and for this many of its intervals, has no video.
SILENCE_S = 15.0
_SILENT_INTERVALS = 3
# Counters are judged over this long. A camera sends its own every 10 s.
WINDOW_S = 20.0
# A trouble stands this long after it was last seen, so that it does not come and go. A loss for
# good stands longer, so that whoever looks now and then hears of it.
_STANDS_S = 15.0
_LOSS_STANDS_S = 900.0
_LOST_SHARE = 0.05  # of the frames in the window. Fewer are counted, but are no trouble
_DEGRADED_SHARE = 0.25
_GROWTH_SHARE = 0.02
_FEWEST_FRAMES = 3
_SLOW_ROUND_TRIP_S = 0.15  # with this, it is the link that leaves no time for all the bands
_LATE_S = 4.0  # from capture to leaving the decoder; about 1 s is usual
_QUEUEING_S = 2.0
_LATE_SAMPLES = 8  # in the window, so that one large key frame or one fade is no trouble


class State(enum.StrEnum):
    LIVE = "live"
    IDLE = "idle"  # it is well, but sends no video
    NO_VIDEO = "no-video"  # it is connected, but its source is not
    OFFLINE = "offline"


@dataclass(frozen=True, slots=True)
class FrameCounts:
    """Frames since the camera connected, by what became of them at the server."""

    decoded: int = 0
    degraded: int = 0
    shed: int = 0
    unrecorded: int = 0  # the recorder was too far behind to take them
    interpolated: int = 0


@dataclass(frozen=True, slots=True)
class VideoDelays:
    total_s: float = 0.0  # from capture to leaving the decoder
    queueing_s: float = 0.0  # the part of it that is spent waiting on the link
    round_trip_s: float = 0.0


@dataclass(frozen=True, slots=True)
class _HealthSample:
    at: float
    counts: FrameCounts
    status: CameraStatus
    spool_frames: int
    delays: VideoDelays


class CameraHealth:
    def __init__(self, name: str) -> None:
        self._name = name
        self.status = CameraStatus()
        self.source_error: str | None = None  # the last, which may be over
        self._spool = SpoolReport()
        self._is_connected = False
        self._has_stream_ended = False
        self._is_paced = True  # false for a camera that sends as fast as it can, or as slowly
        self._has_sent_video = False
        self._video_at = 0.0  # when a frame last came, or else when the camera connected
        self._interval_s = 0.0
        self._reviewed_state = State.OFFLINE
        self._samples: deque[_HealthSample] = deque()
        self._troubles: dict[Trouble, tuple[str, float]] = {}  # the words, and until when
        self._lost_for_good = {"dropped": 0, "damaged": 0}  # as last reported, on any connection

    def on_connected(self, now: float) -> None:
        self.status = CameraStatus()
        self._spool = SpoolReport()
        self._is_connected = True
        self._has_stream_ended = False
        self._is_paced = True
        self._has_sent_video = False
        self._video_at = now

    def on_disconnected(self) -> None:
        self._is_connected = False
        self._samples.clear()
        self._troubles = {
            trouble: own
            for trouble, own in self._troubles.items()
            if trouble is Trouble.FRAMES_LOST
        }

    def on_video(self, now: float) -> None:
        """There is a sign that the source gives frames."""
        self._has_sent_video = True
        self._video_at = now

    def on_frame_timing(self, interval_s: float, is_paced: bool) -> None:
        self._interval_s = interval_s
        self._is_paced = is_paced

    def on_stream_end(self) -> None:
        self._has_stream_ended = True

    def on_status(self, status: CameraStatus, now: float) -> None:
        is_back = status.has_video and not self.status.has_video
        if is_back or status.diverted_frames > self.status.diverted_frames:
            self.on_video(now)
        self.status = replace(status, error="")
        self.source_error = status.error or self.source_error
        if self._has_lost_more("damaged", status.damaged_spool_frames):
            words = f"has lost {status.damaged_spool_frames} frames to damage in its spool"
            self._report(Trouble.FRAMES_LOST, words, now, _LOSS_STANDS_S)

    def on_spool_report(self, report: SpoolReport, now: float) -> None:
        # A first report is of what the camera brought with it.
        if report.spool_frames > self._spool.spool_frames > 0:
            self.on_video(now)
        self._spool = report
        dropped = report.dropped_wz_frames + report.dropped_key_frames
        if self._has_lost_more("dropped", dropped):
            words = f"has dropped {dropped} frames from its full spool"
            self._report(Trouble.FRAMES_LOST, words, now, _LOSS_STANDS_S)

    def state(self, now: float) -> State:
        if not self._is_connected:
            return State.OFFLINE
        if not self.status.has_video:
            return State.NO_VIDEO
        if self._has_stream_ended:
            return State.IDLE
        # Cameras of 0.1.0, one-way cameras and programs that hang do not say that they have none.
        interval_s = max(self._interval_s, self.status.interval_s)
        if now > self._video_at + max(SILENCE_S, _SILENT_INTERVALS * interval_s):
            return State.NO_VIDEO if self._is_paced else State.IDLE
        return State.LIVE if self._has_sent_video else State.IDLE

    def troubles(self, now: float) -> dict[Trouble, str]:
        """Return what is wrong just now, each as a clause that names the camera."""
        found = {own: words for own, (words, until) in self._troubles.items() if now < until}
        if self.state(now) is State.NO_VIDEO:
            cause = "no frames are coming" if self.status.has_video else self.source_error
            found[Trouble.NO_VIDEO] = f"{self._name} has no video: {cause}"
        return found

    def review(self, counts: FrameCounts, delays: VideoDelays, now: float) -> None:
        if now > self._video_at + _LATE_S:  # they are those of frames long past
            delays = VideoDelays()
        samples = self._samples
        samples.append(_HealthSample(now, counts, self.status, self._spool.spool_frames, delays))
        while len(samples) > 1 and samples[1].at <= now - WINDOW_S:
            samples.popleft()
        for trouble, words in self._findings().items():
            self._report(trouble, words, now, _STANDS_S)
        self._log_change_of_state(now)

    def _log_change_of_state(self, now: float) -> None:
        state = self.state(now)
        if state is State.NO_VIDEO and self._reviewed_state is not State.NO_VIDEO:
            log.warning("%s", self.troubles(now)[Trouble.NO_VIDEO])
        elif state is State.LIVE and self._reviewed_state is State.NO_VIDEO:
            log.info("%s has video again", self._name)
        self._reviewed_state = state

    def _findings(self) -> dict[Trouble, str]:
        samples = self._samples
        first, middle, last = samples[0], samples[len(samples) // 2], samples[-1]
        totals = zip(astuple(first.counts), astuple(last.counts), strict=True)
        counts = FrameCounts(*(after - before for before, after in totals))
        unreadable = last.status.unreadable_frames - first.status.unreadable_frames
        skipped = last.status.skipped_frames - first.status.skipped_frames
        diverted = last.status.diverted_frames - first.status.diverted_frames
        frames = counts.decoded + counts.shed + unreadable + skipped + diverted

        def many(count: int, share: float = _LOST_SHARE) -> str:
            """Return the share as a percentage if it is a trouble, and else nothing."""
            is_many = count >= max(_FEWEST_FRAMES, share * frames)
            return f"{min(count / max(frames, 1), 1):.0%}" if is_many else ""

        delays = [sample.delays for sample in samples]
        late_s = _LATE_S + 2 * self._interval_s
        found = {}
        if share := many(counts.degraded, _DEGRADED_SHARE):
            waits = [max(own.round_trip_s, own.queueing_s) for own in delays]
            if statistics.fmean(waits) > _SLOW_ROUND_TRIP_S:
                found[Trouble.SLOW_LINK] = f"has a slow link, which degrades {share} of its frames"
            else:
                found[Trouble.OVERLOADED] = f"has {share} of its frames degraded by a busy server"
        if share := many(counts.shed + counts.unrecorded):
            found[Trouble.OVERLOADED] = f"has {share} of its frames put off by a busy server"
        if share := many(diverted):
            found[Trouble.SLOW_LINK] = f"has a slow link, and spools {share} of its frames"
        elif sum(own.queueing_s > _QUEUEING_S for own in delays) > _LATE_SAMPLES:
            found[Trouble.SLOW_LINK] = "has a slow link, and its video is seconds late"
        if not found and sum(own.total_s > late_s for own in delays) > _LATE_SAMPLES:
            found[Trouble.SLOW_CAMERA] = "sends its frames seconds after the times that they bear"
        if share := many(counts.interpolated):
            found[Trouble.LOSSY_LINK] = f"loses {share} of its frames on the link"
        if share := many(skipped):
            found[Trouble.SLOW_CAMERA] = f"cannot keep up, and skips {share} of its frames"
        if share := many(unreadable):
            found[Trouble.SOURCE_DAMAGE] = f"gets {share} of its frames damaged from its source"
        is_rising = first.spool_frames < middle.spool_frames < last.spool_frames
        has_grown = many(last.spool_frames - first.spool_frames, _GROWTH_SHARE)
        if is_rising and has_grown and last.at - first.at >= WINDOW_S:
            found[Trouble.SPOOL_GROWING] = f"has a growing spool, now {last.spool_frames} frames"
        return found

    def _has_lost_more(self, kind: str, total: int) -> bool:
        """A total that has fallen is that of a camera that has restarted."""
        is_news = total > 0 and total != self._lost_for_good[kind]
        self._lost_for_good[kind] = total
        return is_news

    def _report(self, trouble: Trouble, words: str, now: float, stands_s: float) -> None:
        if now >= self._troubles.get(trouble, ("", -math.inf))[1]:
            log.warning("%s %s", self._name, words)
        self._troubles[trouble] = f"{self._name} {words}", now + stands_s
