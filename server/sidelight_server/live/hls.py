"""A camera's last few fragments, as a live HLS stream (RFC 8216).

HLS shares the recording's H.264, so it costs no encoding. A fragment *arrives* when the recorder
closes it, and is *published* as a media segment when a player next asks. Publishing gives it its
sequence numbers. Players tell segments apart by those alone, so they run on from an `HlsPosition`
that all nodes share, through restarts and through a camera's moves between nodes. On one node, the
playlist changes only as section 6.2 of the RFC allows.

A published segment is first *listed* in the playlist. It is then *retired*, and can still be
fetched for as long as a player may hold a playlist that lists it.
"""

import asyncio
import math
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from sidelight.media.frame import Frame
from sidelight.privacy.restorer import RegionRestorer
from sidelight.rect import Rect
from sidelight_server.auth.rights import ViewLimits
from sidelight_server.live.hls_position import HlsPosition
from sidelight_server.recording.adapt import (
    AdaptedFragment,
    SourceFragment,
    ViewerAccess,
    adapt_fragment,
)
from sidelight_server.recording.fragment import Fragment, RecordingEncoder, recording_format
from sidelight_server.recording.mp4 import Mp4Sample

_WATCHED_FOR_S = 30.0  # after a player last asked for the playlist
_MAX_ARRIVALS_UNWATCHED = 8  # fragments, which is a whole playlist for a player that joins
_MAX_ARRIVALS_WATCHED = 64
_MIN_PLAYLIST_TARGETS = 3  # a playlist is not shortened to less than so many target durations
_MAX_RETIRED_BYTES = 32 << 20
# A segment may be this much longer than the target duration, because its duration is rounded.
_MAX_OVERRUN_US = 499_000
_DISCONTINUITY_US = 1_000_000  # a longer gap or overlap in the capture times is a discontinuity
_GREY_LEVEL = 128
_GREY_CRF = 40


def target_duration_s(fragment_s: float) -> int:
    """Return a playlist's target duration. It has room for the frame that ends a fragment late."""
    return math.ceil(1.25 * fragment_s - 0.25)


@dataclass(frozen=True, slots=True)
class _ArrivedFragment:
    """A fragment as it came from the recorder."""

    fragment: Fragment
    previous_frame_us: int | None  # in the capture session, of the frame before its first
    arrived: datetime

    def to_source(self, camera: str) -> SourceFragment:
        restorer = None
        if self.fragment.gop_payloads is not None:
            restorer = RegionRestorer(self.fragment.session_id, camera)
            restorer.add(self.fragment.gop_payloads)
        return SourceFragment(self.fragment, restorer, self.previous_frame_us)

    def last_admitted_us(self, limits: ViewLimits) -> int | None:
        """Return the capture time of the last frame that a frame-rate limit admits, if any."""
        fragment = self.fragment
        source = SourceFragment(fragment, None, self.previous_frame_us)
        indices = source.admitted_frames(limits, fragment.start_us, fragment.end_us)
        return fragment.starts_us[indices[-1]] if indices else None


class _FrameRange(NamedTuple):
    """The frames of a fragment between two capture times."""

    arrival: _ArrivedFragment
    from_us: int
    until_us: int


@dataclass(slots=True)
class MediaSegment:
    """A fragment that has been published."""

    arrival: _ArrivedFragment
    number: int  # its media sequence number
    discontinuity: int  # its discontinuity sequence number
    is_after_discontinuity: bool
    init_section: int  # the number in the name of its initialization section
    time_us: int  # in the stream, which has no gaps
    duration_us: int
    is_dated: bool  # false if its capture time is also an earlier segment's
    longest_playlist_us: int = 0  # the duration of the longest playlist that has listed it
    available_until: float = math.inf  # on the monotonic clock, once it is retired
    adaptations: dict[ViewLimits, asyncio.Future[AdaptedFragment]] = field(default_factory=dict)

    @property
    def fragment(self) -> Fragment:
        return self.arrival.fragment

    @property
    def end_us(self) -> int:
        """When it ends, since 1970."""
        return self.fragment.start_us + self.duration_us

    @property
    def size(self) -> int:
        """The bytes of its frames."""
        return sum(len(sample.data) for sample in self.fragment.samples)


class HlsStream:
    """One camera's playlist and media segments. It is used on the event loop, unless stated."""

    def __init__(self) -> None:
        self.has_arrivals = asyncio.Event()  # set while any fragment is yet to be published
        self.publishing = asyncio.Lock()  # to be held from reading the position to storing it
        self.listed: deque[MediaSegment] = deque()
        self._retired: deque[MediaSegment] = deque()
        self._arrivals: deque[_ArrivedFragment] = deque()
        self._latest_fragment: Fragment | None = None
        self._position: HlsPosition | None = None
        self._target_s = 1
        self._watched_at = -math.inf
        # For each frame-rate limit, the newest discarded fragment that has a frame which it admits.
        self._last_with_admitted_frame: dict[float, _ArrivedFragment] = {}

    @property
    def is_watched(self) -> bool:
        """Whether a player has asked recently. Any thread may read this."""
        return time.monotonic() < self._watched_at + _WATCHED_FOR_S

    def mark_watched(self) -> None:
        self._watched_at = time.monotonic()

    def add(self, fragment: Fragment) -> None:
        """Hold a new fragment until it is published."""
        previous = self._latest_fragment
        previous_frame_us = None
        if previous and previous.session_id == fragment.session_id:
            previous_frame_us = previous.last_us
        self._latest_fragment = fragment
        self._arrivals.append(_ArrivedFragment(fragment, previous_frame_us, datetime.now(UTC)))
        max_arrivals = _MAX_ARRIVALS_WATCHED if self.is_watched else _MAX_ARRIVALS_UNWATCHED
        while len(self._arrivals) > max_arrivals:
            self._arrivals.popleft()
        self._discard_retired(time.monotonic())
        self.has_arrivals.set()

    def publish(
        self, shared: HlsPosition | None, connected_at: datetime | None, target_s: int, now: float
    ) -> HlsPosition | None:
        """Number the fragments that have arrived. Return the position to share, if it has moved.

        `connected_at` is when the camera came to this node, and `now` is on the monotonic clock.
        """
        self._target_s = target_s
        if shared and (self._position is None or shared.number > self._position.number):
            # Another process has published since this one did, so what is held here is older.
            self._position = shared
            self.listed.clear()
            self._retired.clear()
            while connected_at and self._arrivals and self._arrivals[0].arrived < connected_at:
                self._arrivals.popleft()
        self.has_arrivals.clear()
        if not self._arrivals:
            return None
        while self._arrivals:
            self._list(self._arrivals.popleft())
        self._retire_oldest(now)
        self._discard_retired(now)
        return self._position

    def playlist(self, query: str, allows: Callable[[MediaSegment], bool]) -> str | None:
        """Return a playlist of the segments after the last one that `allows` refuses.

        Return None if there are none. `query` is appended to each URI.
        """
        segments: list[MediaSegment] = []
        for segment in self.listed:
            if allows(segment):
                segments.append(segment)
            else:
                segments.clear()
        if not segments:
            return None
        return _format_playlist(segments, self._target_s, query)

    def segments_for(self, name: str) -> list[MediaSegment]:
        """Return the segment that has this file name, or those whose initialization section has
        it, newest first.
        """
        return [
            segment
            for segment in reversed([*self._retired, *self.listed])
            if name in (f"{segment.init_section}.mp4", f"{segment.number}.m4s")
        ]

    async def adapted(
        self,
        segment: MediaSegment,
        camera: str,
        access: ViewerAccess,
        allows: Callable[[int], bool],
    ) -> AdaptedFragment:
        """Return a segment as a viewer may see it. Viewers with the same limits share the result.

        If a frame-rate limit admits none of its frames, it repeats the last frame that was
        admitted. If that frame is gone, or `allows` refuses its capture time, it is plain grey.
        """
        limits = access.limits
        if segment.arrival.last_admitted_us(limits) is not None:
            frames = _FrameRange(
                segment.arrival, segment.fragment.start_us, segment.fragment.end_us
            )
        else:
            repeated = self._last_admitted_before(segment, limits)
            if repeated is None or not allows(repeated.from_us):
                return await asyncio.to_thread(_grey_segment, segment, limits)
            frames = repeated
        if limits not in segment.adaptations:
            segment.adaptations[limits] = asyncio.ensure_future(
                asyncio.to_thread(_adapt_to_segment, frames, segment, camera, access)
            )
        return await asyncio.shield(segment.adaptations[limits])

    def _last_admitted_before(
        self, segment: MediaSegment, limits: ViewLimits
    ) -> _FrameRange | None:
        """Return the last frame before this segment that a frame-rate limit admits."""
        # Setting a default has `_discard_retired` keep a fragment for this limit from now on.
        discarded = self._last_with_admitted_frame.setdefault(limits.frame_rate, segment.arrival)
        held = [
            earlier.arrival
            for earlier in (*self._retired, *self.listed)
            if earlier.number < segment.number
        ]
        for arrival in reversed([discarded, *held]):
            if (captured_us := arrival.last_admitted_us(limits)) is not None:
                return _FrameRange(arrival, captured_us, captured_us + 1)
        return None

    def _list(self, arrival: _ArrivedFragment) -> None:
        """Give a fragment its numbers, and add it to the playlist."""
        fragment = arrival.fragment
        if self.listed:
            previous = self.listed[-1]
            has_new_header = fragment.header() != previous.fragment.header()
            is_after_discontinuity = (
                has_new_header
                or fragment.session_id != previous.fragment.session_id
                or abs(fragment.start_us - previous.end_us) > _DISCONTINUITY_US
            )
        else:
            has_new_header = True
            is_after_discontinuity = self._position is not None
        position = self._position or HlsPosition.first(fragment.start_us)
        discontinuity = position.discontinuity
        if is_after_discontinuity:
            discontinuity += 1
        segment = MediaSegment(
            arrival=arrival,
            number=position.number,
            discontinuity=discontinuity,
            is_after_discontinuity=is_after_discontinuity,
            init_section=discontinuity if has_new_header else self.listed[-1].init_section,
            time_us=position.time_us,
            duration_us=min(fragment.duration_us, 10**6 * self._target_s + _MAX_OVERRUN_US),
            is_dated=all(
                fragment.start_us > earlier.end_us - _DISCONTINUITY_US for earlier in self.listed
            ),
        )
        self.listed.append(segment)
        self._position = HlsPosition(
            segment.number + 1, discontinuity, segment.time_us + segment.duration_us
        )

    def _retire_oldest(self, now: float) -> None:
        """Make the playlist as short as the RFC allows."""
        min_duration_us = _MIN_PLAYLIST_TARGETS * self._target_s * 10**6
        duration_us = sum(segment.duration_us for segment in self.listed)
        while duration_us - self.listed[0].duration_us >= min_duration_us:
            segment = self.listed.popleft()
            duration_us -= segment.duration_us
            # A player may have just loaded a playlist that lists it.
            available_us = segment.duration_us + segment.longest_playlist_us
            segment.available_until = now + available_us / 1e6
            self._retired.append(segment)
        for segment in self.listed:
            segment.longest_playlist_us = max(segment.longest_playlist_us, duration_us)

    def _discard_retired(self, now: float) -> None:
        """Discard the retired segments that have expired, or that take too much memory."""
        retired = self._retired
        total_bytes = sum(segment.size for segment in retired)
        while retired and (retired[0].available_until < now or total_bytes > _MAX_RETIRED_BYTES):
            segment = retired.popleft()
            total_bytes -= segment.size
            for frame_rate in self._last_with_admitted_frame:
                if segment.arrival.last_admitted_us(ViewLimits(frame_rate=frame_rate)) is not None:
                    self._last_with_admitted_frame[frame_rate] = segment.arrival


class HlsSink:
    """The fragment sink for HLS. It hands fragments from the recorder's thread to a stream."""

    def __init__(self, stream: HlsStream) -> None:
        """Create it on the event loop."""
        self._stream = stream
        self._loop = asyncio.get_running_loop()

    @property
    def is_watched(self) -> bool:
        return self._stream.is_watched

    def write(self, fragment: Fragment) -> None:
        self._loop.call_soon_threadsafe(self._stream.add, fragment)


def _format_playlist(segments: list[MediaSegment], target_s: int, query: str) -> str:
    first = segments[0]
    # A player adds one to this number at each discontinuity tag, even before the first segment.
    discontinuity = first.discontinuity
    if first.is_after_discontinuity:
        discontinuity -= 1
    lines = [
        "#EXTM3U",
        "#EXT-X-VERSION:6",
        "#EXT-X-INDEPENDENT-SEGMENTS",
        f"#EXT-X-TARGETDURATION:{target_s}",
        f"#EXT-X-MEDIA-SEQUENCE:{first.number}",
        f"#EXT-X-DISCONTINUITY-SEQUENCE:{discontinuity}",
    ]
    init_section = None
    for segment in segments:
        if segment.is_after_discontinuity:
            lines.append("#EXT-X-DISCONTINUITY")
        if segment.init_section != init_section:
            init_section = segment.init_section
            lines.append(f'#EXT-X-MAP:URI="hls/{init_section}.mp4{query}"')
        if segment.is_dated:
            start = datetime.fromtimestamp(segment.fragment.start_us / 1e6, UTC)
            lines.append(f"#EXT-X-PROGRAM-DATE-TIME:{start.isoformat(timespec='milliseconds')}")
        lines.append(f"#EXTINF:{segment.duration_us / 1e6:.6f},")
        lines.append(f"hls/{segment.number}.m4s{query}")
    return "\n".join(lines) + "\n"


def _adapt_to_segment(
    frames: _FrameRange, segment: MediaSegment, camera: str, access: ViewerAccess
) -> AdaptedFragment:
    """Adapt these frames for a viewer, and make them last as long as the segment."""
    source = frames.arrival.to_source(camera)
    adapted = adapt_fragment(source, frames.from_us, frames.until_us, access)
    assert adapted
    return adapted._replace(fragment=_retimed_to_fill(adapted.fragment, segment))


def _retimed_to_fill(fragment: Fragment, segment: MediaSegment) -> Fragment:
    """Return the frames with durations that fill the segment exactly, as its EXTINF promises.

    The first frame is displayed from the segment's start, and the last until its end.
    """
    frame_count = len(fragment.samples)
    starts_us = [0]
    for index, captured_us in enumerate(fragment.starts_us[1:], start=1):
        # This leaves at least a microsecond for each of the remaining frames.
        latest_start_us = segment.duration_us - (frame_count - index)
        starts_us.append(min(captured_us - segment.fragment.start_us, latest_start_us))
    ends_us = [*starts_us[1:], segment.duration_us]
    samples = tuple(
        Mp4Sample(sample.data, end_us - start_us)
        for sample, start_us, end_us in zip(fragment.samples, starts_us, ends_us, strict=True)
    )
    return replace(fragment, samples=samples)


def _grey_segment(segment: MediaSegment, limits: ViewLimits) -> AdaptedFragment:
    """Return one grey frame that lasts as long as the segment, at the size that a viewer gets."""
    width, height, colours = segment.fragment.format
    picture = Rect(0, 0, width, height).halved(limits.level(width, height))
    luma = np.full((picture.height, picture.width), _GREY_LEVEL, np.uint8)
    chroma = np.full(((picture.height + 1) // 2, (picture.width + 1) // 2), _GREY_LEVEL, np.uint8)
    frame = Frame(luma, chroma, chroma, 0, colours)
    encoder = RecordingEncoder(recording_format(frame), Fraction(1), _GREY_CRF)
    sample = Mp4Sample(encoder.encode(frame, is_key=True), segment.duration_us)
    return AdaptedFragment(
        replace(segment.fragment, format=encoder.format, samples=(sample,), gop_payloads=None)
    )
