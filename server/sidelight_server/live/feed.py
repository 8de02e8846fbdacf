"""Each camera's present state and picture. Used on the event loop alone."""

import asyncio
import logging
import math
import time
from collections.abc import Hashable
from dataclasses import asdict, replace
from datetime import UTC, datetime

from sidelight.keys.hierarchy import KeyAddress
from sidelight.media.tracks import CodedMap
from sidelight.privacy.restorer import RegionRestorer
from sidelight.protocol.recording import CameraStatus, SpoolReport
from sidelight.transport.datagram.fec_receiver import FecStats
from sidelight_server.auth.rights import ViewLimits
from sidelight_server.decoder.multiview.camera_groups import CameraGroups
from sidelight_server.decoder.multiview.geometry import Homography
from sidelight_server.decoder.output import DecodedFrame, DecoderStats
from sidelight_server.health import Trouble
from sidelight_server.ingest.route import DatagramPaths
from sidelight_server.live.boosts import BoostSchedule
from sidelight_server.live.camera_health import CameraHealth, FrameCounts, VideoDelays
from sidelight_server.live.hls import HlsStream
from sidelight_server.live.jpeg import CachedFrame
from sidelight_server.live.playout import PlayoutBuffer, PlayoutClock
from sidelight_server.live.statistics import RateMeter, TrafficKind, VideoRates

log = logging.getLogger(__name__)

_MOTION_LASTS_S = 5.0
_TRACK_LASTS_US = 10_000_000
_VEIL_KEPT_US = 20_000_000  # more than live viewers, or the slowest of frame rates, run behind
_TIMER_SLACK_S = 0.002  # the loop's timers count milliseconds, and may fire a little early


class CameraFeed:
    def __init__(self, name: str, motion_share: float, pace: PlayoutClock | None) -> None:
        self._pace = pace
        self.name, self._motion_share, self._moved_at = name, motion_share, -math.inf
        self.link: str | None = None  # its kind, while the camera is connected
        self.paths: DatagramPaths | None = None  # if it last came by datagrams
        self.since: datetime | None = None  # when it last came or went
        self.reason: str | None = None  # why it went
        self.meter, self.stats = RateMeter(), DecoderStats()
        self.boosts, self.hls, self.spool = BoostSchedule(), HlsStream(), SpoolReport()
        self.health = CameraHealth(name)
        self.unrecorded_frames = 0  # that the recorder was too far behind to take
        self._warned_at = -math.inf
        self.backlog_faults = 0  # how often its backlog failed to decode, since the server started
        self.latest: CachedFrame | None = None  # the newest frame decoded
        self.showing: CachedFrame | None = None  # the one that live viewers are at
        self._playout, self._changed = PlayoutBuffer(pace), asyncio.Event()
        self._timer: asyncio.TimerHandle | None = None
        self._veil, self._paced = RegionRestorer(-1), dict[ViewLimits, CachedFrame]()
        self.private: list[KeyAddress] = []  # of the regions that the newest frame lacks
        self._tracks: tuple[CodedMap, ...] = ()
        # For views in between: when it was learned how another camera lies, and what was.
        self.bearings: dict[Hashable, tuple[float, Homography | None]] = {}

    def connected(self, link: str, paths: DatagramPaths | None = None) -> None:
        self.paths = paths
        self.link, self.since, self.reason = link, datetime.now(UTC), None
        self.meter, self.stats, self._playout = (
            RateMeter(),
            DecoderStats(),
            PlayoutBuffer(self._pace),
        )
        self.spool, self._tracks = SpoolReport(), ()
        self.unrecorded_frames = 0
        self.health.on_connected(time.monotonic())

    def disconnected(self, reason: str) -> None:
        self.link, self.since, self.reason = None, datetime.now(UTC), reason
        self.health.on_disconnected()

    def review_health(self, queueing_s: float) -> None:
        """Called once a second while the camera is connected."""
        now = time.monotonic()
        counts = FrameCounts(
            decoded=self.meter.frames,
            degraded=self.stats.degraded_frames,
            shed=self.stats.shed_frames,
            unrecorded=self.unrecorded_frames,
            interpolated=self.stats.interpolated_frames,
        )
        delays = VideoDelays(self.meter.rates(now).delay_s, queueing_s, self.stats.round_trip_s)
        self.health.review(counts, delays, now)

    def note_status(self, status: CameraStatus) -> None:
        self.health.on_status(status, time.monotonic())

    def publish(self, run: int, frames: list[DecodedFrame], stats: DecoderStats) -> None:
        frames = list(map(self._with_last_tracks, frames))
        now, last, veil = time.monotonic(), frames[-1], self._veil
        self._veil = veil = veil if veil.session_id == run else RegionRestorer(run, self.name)
        if bundles := [own for decoded in frames for own in decoded.bundles]:
            veil.forget_before(frames[0].frame.time_us - _VEIL_KEPT_US)
            veil.add(bundles)
        self.private = veil.addresses(last.frame.time_us, last.frame.time_us) if last.bundle else []
        self.latest, self.stats = CachedFrame(last, veil), stats
        for sight in self._paced:
            if admitted := [
                own for own in frames if sight.admits_frame(own.frame.time_us, own.before_us)
            ]:
                self._paced[sight] = CachedFrame(admitted[-1], veil)
        self.meter.count_frames(frames, now)
        step_us = 0 if last.before_us is None else last.frame.time_us - last.before_us
        self.health.on_frame_timing(max(float(1 / last.rate), step_us / 1e6), last.is_live)
        self.health.on_video(now)
        if any((decoded.motion or 0) >= self._motion_share for decoded in frames):
            self._moved_at = now
        self._playout.add(frames, now)
        self._play()

    def _with_last_tracks(self, decoded: DecodedFrame) -> DecodedFrame:
        """Depth and masks may come less often than frames."""
        if not (decoded.tracks or self._tracks):
            return decoded
        time_us = decoded.frame.time_us
        recent = {
            own.track: own for own in self._tracks if 0 < time_us - own.time_us < _TRACK_LASTS_US
        }
        self._tracks = tuple((recent | {own.track: own for own in decoded.tracks}).values())
        return replace(decoded, tracks=self._tracks)

    def note_spool(self, report: SpoolReport) -> None:
        drops = report.dropped_wz_frames, report.dropped_key_frames
        is_news = drops != (self.spool.dropped_wz_frames, self.spool.dropped_key_frames)
        if is_news and time.monotonic() > self._warned_at + 60:
            self._warned_at = time.monotonic()
            log.warning(
                "%s has dropped %d Wyner-Ziv and %d key frames from its spool", self.name, *drops
            )
        self.spool = report
        self.health.on_spool_report(report, time.monotonic())

    def is_moving(self, now: float) -> bool:
        return now < self._moved_at + _MOTION_LASTS_S

    def figures(self, now: float) -> dict[str, float]:
        """docs/api.md explains each."""
        meter, status = self.meter, self.health.status
        totals = {
            "frames": meter.frames,
            "skipped_frames": self._playout.skipped,
            "bytes_up": meter.bytes_up,
            "bytes_down": meter.bytes_down,
            "still_bytes": meter.by_kind[TrafficKind.STILLS],
            "backlog_bytes": meter.by_kind[TrafficKind.BACKLOG],
            "unrecorded_frames": self.unrecorded_frames,
            "unreadable_frames": status.unreadable_frames,
            "unencoded_frames": status.skipped_frames,
            "diverted_frames": status.diverted_frames,
            "damaged_spool_frames": status.damaged_spool_frames,
            "backlog_faults": self.backlog_faults,
        }
        rates = meter.rates(now) if self.link else VideoRates()
        recovery, stats = (
            self.paths.endpoint.fec_stats if self.paths else FecStats(),
            asdict(self.stats),
        )
        if (
            trips := [p.round_trip_s for p in self.paths.endpoint.paths.values() if p.is_alive(now)]
            if self.paths
            else []
        ):
            stats["round_trip_s"] = min(trips)
        return rates._asdict() | totals | stats | asdict(self.spool) | asdict(recovery)

    def latest_for(self, sight: ViewLimits) -> CachedFrame | None:
        """Under a limit on the frame rate, asking more often gives the same frame again."""
        if not sight.frame_rate or self.latest is None:
            return self.latest
        return self._paced.setdefault(ViewLimits(frame_rate=sight.frame_rate), self.latest)

    async def next_after(self, seen: CachedFrame | None, sight: ViewLimits) -> CachedFrame:
        """A viewer that is slow misses frames, and holds up nobody."""
        while (
            (shot := self.showing) is None
            or shot is seen
            or not sight.admits_frame(shot.decoded.frame.time_us, shot.decoded.before_us)
        ):
            await self._changed.wait()
        return shot

    def _play(self) -> None:
        if self._timer:
            self._timer.cancel()
        now = time.monotonic()
        if frame := self._playout.take(now + _TIMER_SLACK_S):
            self.showing = CachedFrame(frame, self._veil)
            self._changed.set()
            self._changed = asyncio.Event()
        if (due := self._playout.deadline()) is not None:
            self._timer = asyncio.get_running_loop().call_later(due - now, self._play)


class FeedRegistry:
    def __init__(self, motion_share: float, groups: CameraGroups) -> None:
        self.groups, self._motion_share = groups, motion_share
        self._paces = {name: PlayoutClock() for name in groups.by_name}
        self._by_name: dict[str, CameraFeed] = {}

    def get_or_create(self, name: str) -> CameraFeed:
        if name not in self._by_name:
            pace = self._paces.get(self.groups.name_for(name) or "")
            self._by_name[name] = CameraFeed(name, self._motion_share, pace)
        return self._by_name[name]

    def find(self, name: str) -> CameraFeed | None:
        return self._by_name.get(name)

    def troubles(self) -> set[Trouble]:
        """Return the kinds of trouble that any camera has just now."""
        now = time.monotonic()
        return {own for feed in self._by_name.values() for own in feed.health.troubles(now)}

    def retain(self, names: set[str]) -> list[CameraFeed]:
        """These cameras' feeds, in order. The others' are forgotten."""
        self._by_name = {name: self.get_or_create(name) for name in sorted(names)}
        return list(self._by_name.values())
