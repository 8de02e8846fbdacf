"""Everything that the server knows about a camera at present.

A `CameraFeed` is where ingest and the API meet. The camera's ingest session and its `LiveSink`
update the feed, and the API and monitoring read its parts. A feed outlives the camera's
connections, so the last picture and the reason for a disconnection stay available.

Feeds are used only on the event loop.
"""

import asyncio
import math
import time
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass
from datetime import UTC, datetime

from sidelight.protocol.recording import SpoolReport
from sidelight.transport.datagram.endpoint import DatagramEndpoint
from sidelight.transport.datagram.fec_receiver import FecStats
from sidelight_server.decoder.multiview.camera_groups import CameraGroups
from sidelight_server.decoder.output import DecodedFrame, DecoderStats
from sidelight_server.health import Trouble
from sidelight_server.live.boosts import BoostSchedule
from sidelight_server.live.camera_health import CameraHealth, FrameCounts, VideoDelays
from sidelight_server.live.hls import HlsStream
from sidelight_server.live.pictures import LivePictures, PlayoutClock
from sidelight_server.live.statistics import CameraStatistics, TrafficKind, VideoRates
from sidelight_server.live.view_synthesis import HomographyCache

# A camera counts as moving for this long after its last frame with motion.
_MOTION_HOLD_S = 5.0


class InboundPaths:
    """The paths of a camera's datagram connection, and the traffic on all of them."""

    def __init__(self, endpoint: DatagramEndpoint) -> None:
        self.endpoint = endpoint
        # The kind of link that each path takes, such as "udp", by the path's number.
        self.kinds: dict[int, str] = {}
        # These totals include every header, and the framing of the links.
        self.bytes_up = 0
        self.bytes_down = 0

    def shortest_round_trip_s(self, now: float) -> float | None:
        """Return the round trip of the fastest path, or None if no path is alive."""
        paths = self.endpoint.paths.values()
        return min((path.round_trip_s for path in paths if path.is_alive(now)), default=None)


@dataclass(frozen=True, slots=True)
class ConnectionState:
    """Whether and how a camera is connected to this node."""

    link: str | None = None  # the kind of link, such as "websocket", or None while it is offline
    paths: InboundPaths | None = None  # set if the present or last connection used datagrams
    since: datetime | None = None  # when it last connected or disconnected, if it ever has
    reason: str | None = None  # why it disconnected

    @property
    def is_online(self) -> bool:
        return self.link is not None


class MotionIndicator:
    """Says whether a camera's recent frames showed motion."""

    def __init__(self, motion_share: float) -> None:
        """A frame shows motion if at least `motion_share` of its blocks have moved."""
        self._motion_share = motion_share
        self._last_motion_at = -math.inf

    def update(self, frames: Sequence[DecodedFrame], now: float) -> None:
        if any((decoded.activity.motion or 0) >= self._motion_share for decoded in frames):
            self._last_motion_at = now

    def is_moving(self, now: float) -> bool:
        return now < self._last_motion_at + _MOTION_HOLD_S


class CameraFeed:
    """One camera's parts, and the events that concern several of them."""

    def __init__(self, name: str, motion_share: float, group_clock: PlayoutClock | None) -> None:
        self.name = name
        self.connection = ConnectionState()
        self.statistics = CameraStatistics(name, time.monotonic())
        self.pictures = LivePictures(name, group_clock)
        self.motion = MotionIndicator(motion_share)
        self.health = CameraHealth(name)
        self.boosts = BoostSchedule(self.statistics)
        self.hls = HlsStream()
        self.homographies = HomographyCache()

    def on_connected(self, link: str, paths: InboundPaths | None) -> None:
        now = time.monotonic()
        self.connection = ConnectionState(link=link, paths=paths, since=datetime.now(UTC))
        self.statistics.on_connected(now)
        self.pictures.on_connected()
        self.health.on_connected(now)

    def on_disconnected(self, reason: str) -> None:
        self.connection = ConnectionState(
            paths=self.connection.paths, since=datetime.now(UTC), reason=reason
        )
        self.health.on_disconnected()

    def on_frames(
        self, session_id: int, frames: Sequence[DecodedFrame], decoder_stats: DecoderStats
    ) -> None:
        """Take newly decoded frames of this capture session. There is at least one."""
        now = time.monotonic()
        self.pictures.add(session_id, frames, now)
        self.statistics.meter.count_frames(frames, now)
        self.statistics.decoder = decoder_stats
        self.motion.update(frames, now)
        self.health.on_frame_timing(
            _frame_interval_s(frames[-1]), is_paced=frames[-1].timing.is_live
        )
        self.health.on_video(now)

    def on_spool_report(self, report: SpoolReport) -> None:
        now = time.monotonic()
        self.statistics.on_spool_report(report, now)
        self.health.on_spool_report(report, now)

    def review_health(self, queueing_s: float) -> None:
        """Judge the camera's health from its statistics.

        Call this once a second while it is connected. `queueing_s` is how long its last message
        waited on the link.
        """
        now = time.monotonic()
        statistics = self.statistics
        counts = FrameCounts(
            decoded=statistics.meter.frames,
            degraded=statistics.decoder.degraded_frames,
            shed=statistics.decoder.shed_frames,
            unrecorded=statistics.unrecorded_frames,
            interpolated=statistics.decoder.interpolated_frames,
        )
        delays = VideoDelays(
            total_s=statistics.meter.rates(now).delay_s,
            queueing_s=queueing_s,
            round_trip_s=statistics.decoder.round_trip_s,
        )
        self.health.review(counts, delays, now)

    def public_statistics(self, now: float) -> dict[str, float]:
        """Return the camera's statistics under their public names, which docs/api.md explains."""
        statistics = self.statistics
        meter = statistics.meter
        camera_status = self.health.status
        rates = meter.rates(now) if self.connection.is_online else VideoRates()
        totals = {
            "frames": meter.frames,
            "skipped_frames": self.pictures.skipped_frames,
            "bytes_up": meter.bytes_up,
            "bytes_down": meter.bytes_down,
            "still_bytes": meter.bytes_by_kind[TrafficKind.STILLS],
            "backlog_bytes": meter.bytes_by_kind[TrafficKind.BACKLOG],
            "unrecorded_frames": statistics.unrecorded_frames,
            "unreadable_frames": camera_status.unreadable_frames,
            "unencoded_frames": camera_status.skipped_frames,
            "diverted_frames": camera_status.diverted_frames,
            "damaged_spool_frames": camera_status.damaged_spool_frames,
            "backlog_faults": statistics.backlog_faults,
        }
        decoder_stats = asdict(statistics.decoder)
        fec_stats = FecStats()
        if paths := self.connection.paths:
            fec_stats = paths.endpoint.fec_stats
            if (round_trip_s := paths.shortest_round_trip_s(now)) is not None:
                decoder_stats["round_trip_s"] = round_trip_s
        return (
            rates._asdict() | totals | decoder_stats | asdict(statistics.spool) | asdict(fec_stats)
        )


def _frame_interval_s(decoded: DecodedFrame) -> float:
    """Return the time since the frame before, or the nominal interval if that is longer."""
    step_us = 0
    if decoded.continuity.previous_us is not None:
        step_us = decoded.frame.time_us - decoded.continuity.previous_us
    return max(float(1 / decoded.rate), step_us / 1e6)


class LiveSink:
    """The frame sink for live viewers. It hands frames from the decoding thread to a feed."""

    def __init__(
        self, feed: CameraFeed, session_id: int, decoder_stats: Callable[[], DecoderStats]
    ) -> None:
        """Create it on the event loop. `decoder_stats` is called on the decoding thread."""
        self._feed = feed
        self._session_id = session_id
        self._decoder_stats = decoder_stats
        self._loop = asyncio.get_running_loop()

    def open(self) -> None:
        pass

    def write(self, frames: Sequence[DecodedFrame]) -> None:
        self._loop.call_soon_threadsafe(
            self._feed.on_frames, self._session_id, frames, self._decoder_stats()
        )

    def close(self) -> None:
        pass


class FeedRegistry:
    """The feeds of all cameras, by name."""

    def __init__(self, motion_share: float, groups: CameraGroups) -> None:
        self.groups = groups
        self._motion_share = motion_share
        self._group_clocks = {group: PlayoutClock() for group in groups.by_name}
        self._feeds: dict[str, CameraFeed] = {}

    def get_or_create(self, name: str) -> CameraFeed:
        if name not in self._feeds:
            group = self.groups.name_for(name)
            group_clock = self._group_clocks[group] if group else None
            self._feeds[name] = CameraFeed(name, self._motion_share, group_clock)
        return self._feeds[name]

    def find(self, name: str) -> CameraFeed | None:
        return self._feeds.get(name)

    def retain(self, names: set[str]) -> list[CameraFeed]:
        """Return these cameras' feeds in the order of their names, and forget all others."""
        self._feeds = {name: self.get_or_create(name) for name in sorted(names)}
        return list(self._feeds.values())

    def troubles(self) -> set[Trouble]:
        """Return the kinds of trouble that any camera has at present."""
        now = time.monotonic()
        return {trouble for feed in self._feeds.values() for trouble in feed.health.troubles(now)}
