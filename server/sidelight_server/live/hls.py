"""A camera's last few fragments, as a live HLS stream (RFC 8216). Used on the event loop alone.

A fragment *arrives* when the recorder closes it, and is *published* as a media segment when a
player next asks. Publishing gives it its numbers. Players tell segments apart by those alone, so
they run on from a `Position` that all nodes share, through restarts and through a camera's moves
between decoders. On one node, the playlist changes only as section 6.2 of the RFC allows.
"""

import asyncio
import math
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from fractions import Fraction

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

_WATCHED_FOR_S = 30.0
_ARRIVALS_UNWATCHED = 8  # fragments, which is a whole playlist for a player that joins
_ARRIVALS_WATCHED = 64
_LISTED_TARGETS = 3  # a playlist is not shortened to less than so many target durations
_MOST_RETIRED_BYTES = 32 << 20  # of segments that have left the playlist
_ROUNDS_DOWN_US = 499_000  # a segment may be this much longer than the target duration
_SEAM_US = 1_000_000  # a longer gap or overlap in the capture times is a discontinuity
_GREY_CRF = 40


def target_duration_s(fragment_s: float) -> int:
    """Return a playlist's target duration. It has room for the frame that ends a fragment late."""
    return math.ceil(1.25 * fragment_s - 0.25)


@dataclass(frozen=True, slots=True)
class _ArrivedFragment:
    fragment: Fragment
    before_us: int | None  # the time in the run of the frame before its first
    at: datetime

    def source(self, camera: str) -> SourceFragment:
        if self.fragment.gop_payloads is None:
            return SourceFragment(self.fragment, None, self.before_us)
        veil = RegionRestorer(self.fragment.session_id, camera)
        veil.add(self.fragment.gop_payloads)
        return SourceFragment(self.fragment, veil, self.before_us)

    def last_admitted_us(self, sight: ViewLimits) -> int | None:
        """Return the capture time of the last frame that a limit on the frame rate leaves."""
        fragment = self.fragment
        source = SourceFragment(fragment, None, self.before_us)
        places = source.admitted_frames(sight, fragment.start_us, fragment.end_us)
        return fragment.starts_us[places[-1]] if places else None


@dataclass(slots=True)
class MediaSegment:
    arrival: _ArrivedFragment
    number: int  # its media sequence number
    discontinuity: int  # its discontinuity sequence number
    is_after_discontinuity: bool
    header: int  # names its initialization section
    time_us: int  # in the stream, which has no gaps
    duration_us: int
    is_dated: bool  # false if its capture time is also an earlier segment's
    longest_playlist_us: int = 0  # of those that it was in
    held_until: float = math.inf  # on the steady clock, once it has left the playlist
    made: dict[ViewLimits, asyncio.Future[AdaptedFragment]] = field(default_factory=dict)

    @property
    def fragment(self) -> Fragment:
        return self.arrival.fragment

    @property
    def end_us(self) -> int:
        """Its end by the calendar."""
        return self.fragment.start_us + self.duration_us


class HlsStream:
    def __init__(self) -> None:
        self.has_arrivals = asyncio.Event()  # set while any fragment is yet to be published
        self.publishing = asyncio.Lock()  # held from reading the position to storing it
        self.listed: deque[MediaSegment] = deque()
        self._retired: deque[MediaSegment] = deque()
        self._arrivals: deque[_ArrivedFragment] = deque()
        self._latest: Fragment | None = None
        self._position: HlsPosition | None = None
        self._target_s = 1
        self._asked_at = -math.inf
        # For each limit on the frame rate: the newest fragment with a frame, of those let go.
        self._last_admitted: dict[float, _ArrivedFragment] = {}

    @property
    def is_watched(self) -> bool:
        """May be read from any thread."""
        return time.monotonic() < self._asked_at + _WATCHED_FOR_S

    def mark_watched(self) -> None:
        self._asked_at = time.monotonic()

    def add(self, fragment: Fragment) -> None:
        latest = self._latest
        before_us = latest.last_us if latest and latest.session_id == fragment.session_id else None
        self._latest = fragment
        self._arrivals.append(_ArrivedFragment(fragment, before_us, datetime.now(UTC)))
        most = _ARRIVALS_WATCHED if self.is_watched else _ARRIVALS_UNWATCHED
        while len(self._arrivals) > most:
            self._arrivals.popleft()
        self._let_go(time.monotonic())
        self.has_arrivals.set()

    def publish(
        self, shared: HlsPosition | None, connected_at: datetime | None, target_s: int, now: float
    ) -> HlsPosition | None:
        """Number the fragments that have arrived. Return the position to share, if it has moved.

        `connected_at` is when the camera came to this node, and `now` is on the steady clock.
        """
        self._target_s = target_s
        if shared and (self._position is None or shared.number > self._position.number):
            # Another process has published since this one did, so what is held here is older.
            self._position = shared
            self.listed.clear()
            self._retired.clear()
            while connected_at and self._arrivals and self._arrivals[0].at < connected_at:
                self._arrivals.popleft()
        self.has_arrivals.clear()
        if not self._arrivals:
            return None
        while self._arrivals:
            self._append(self._arrivals.popleft())
        self._shorten(now)
        self._let_go(now)
        return self._position

    def playlist(self, query: str, allows: Callable[[MediaSegment], bool]) -> str | None:
        """Return the playlist of the newest segments that a viewer is allowed, if there are any.

        `query` goes after each address.
        """
        segments: list[MediaSegment] = []
        for segment in self.listed:
            segments = [*segments, segment] if allows(segment) else []
        if not segments:
            return None
        first = segments[0]
        lines = [
            "#EXTM3U",
            "#EXT-X-VERSION:6",
            "#EXT-X-INDEPENDENT-SEGMENTS",
            f"#EXT-X-TARGETDURATION:{self._target_s}",
            f"#EXT-X-MEDIA-SEQUENCE:{first.number}",
            f"#EXT-X-DISCONTINUITY-SEQUENCE:{first.discontinuity - first.is_after_discontinuity}",
        ]
        header = None
        for segment in segments:
            if segment.is_after_discontinuity:
                lines.append("#EXT-X-DISCONTINUITY")
            if segment.header != header:
                header = segment.header
                lines.append(f'#EXT-X-MAP:URI="hls/{header}.mp4{query}"')
            if segment.is_dated:
                start = datetime.fromtimestamp(segment.fragment.start_us / 1e6, UTC)
                lines.append(f"#EXT-X-PROGRAM-DATE-TIME:{start.isoformat(timespec='milliseconds')}")
            lines.append(f"#EXTINF:{segment.duration_us / 1e6:.6f},")
            lines.append(f"hls/{segment.number}.m4s{query}")
        return "\n".join(lines) + "\n"

    def segments_for(self, name: str) -> list[MediaSegment]:
        """Return the segment of this name, or those that have this header, newest first."""
        held = reversed([*self._retired, *self.listed])
        return [own for own in held if name in (f"{own.header}.mp4", f"{own.number}.m4s")]

    async def adapted(
        self,
        segment: MediaSegment,
        camera: str,
        viewing: ViewerAccess,
        allows: Callable[[int], bool],
    ) -> AdaptedFragment:
        """Return a segment as a viewer may see it. It is made once for all whose sight is the same.

        If a limit on the frame rate leaves it no frame, it repeats the last that was left. If that
        is not at hand, or `allows` refuses its capture time, the segment is plain grey.
        """
        sight = viewing.limits
        arrival = segment.arrival
        span = arrival.fragment.start_us, arrival.fragment.end_us
        if arrival.last_admitted_us(sight) is None:
            repeated = self._admitted_before(segment, sight)
            if repeated is None or not allows(repeated[1]):
                return await asyncio.to_thread(_grey, segment, sight)
            arrival, captured_us = repeated
            span = captured_us, captured_us + 1

        def make() -> AdaptedFragment:
            made = adapt_fragment(arrival.source(camera), *span, viewing)
            assert made
            return made._replace(fragment=_fitted(made.fragment, segment))

        if sight not in segment.made:
            segment.made[sight] = asyncio.ensure_future(asyncio.to_thread(make))
        return await asyncio.shield(segment.made[sight])

    def _admitted_before(
        self, segment: MediaSegment, sight: ViewLimits
    ) -> tuple[_ArrivedFragment, int] | None:
        earlier = [
            own.arrival for own in (*self._retired, *self.listed) if own.number < segment.number
        ]
        oldest = self._last_admitted.setdefault(sight.frame_rate, segment.arrival)
        for arrival in reversed([oldest, *earlier]):
            if (time_us := arrival.last_admitted_us(sight)) is not None:
                return arrival, time_us
        return None

    def _append(self, arrival: _ArrivedFragment) -> None:
        fragment = arrival.fragment
        if self.listed:
            last = self.listed[-1]
            has_new_header = fragment.header() != last.fragment.header()
            is_after_discontinuity = (
                has_new_header
                or fragment.session_id != last.fragment.session_id
                or abs(fragment.start_us - last.end_us) > _SEAM_US
            )
        else:
            has_new_header = True
            is_after_discontinuity = self._position is not None
        position = self._position or HlsPosition.first(fragment.start_us)
        discontinuity = position.discontinuity + is_after_discontinuity
        segment = MediaSegment(
            arrival=arrival,
            number=position.number,
            discontinuity=discontinuity,
            is_after_discontinuity=is_after_discontinuity,
            header=discontinuity if has_new_header else self.listed[-1].header,
            time_us=position.time_us,
            duration_us=min(fragment.duration_us, 10**6 * self._target_s + _ROUNDS_DOWN_US),
            is_dated=all(fragment.start_us > own.end_us - _SEAM_US for own in self.listed),
        )
        self.listed.append(segment)
        self._position = HlsPosition(
            segment.number + 1, discontinuity, segment.time_us + segment.duration_us
        )

    def _shorten(self, now: float) -> None:
        length_us = sum(segment.duration_us for segment in self.listed)
        while length_us - self.listed[0].duration_us >= _LISTED_TARGETS * self._target_s * 10**6:
            segment = self.listed.popleft()
            length_us -= segment.duration_us
            # A player may have just loaded a playlist that has it.
            segment.held_until = now + (segment.duration_us + segment.longest_playlist_us) / 1e6
            self._retired.append(segment)
        for segment in self.listed:
            segment.longest_playlist_us = max(segment.longest_playlist_us, length_us)

    def _let_go(self, now: float) -> None:
        sizes = deque(sum(len(s.data) for s in own.fragment.samples) for own in self._retired)
        while sizes and (self._retired[0].held_until < now or sum(sizes) > _MOST_RETIRED_BYTES):
            sizes.popleft()
            arrival = self._retired.popleft().arrival
            for frame_rate in self._last_admitted:
                if arrival.last_admitted_us(ViewLimits(frame_rate=frame_rate)) is not None:
                    self._last_admitted[frame_rate] = arrival


def _fitted(fragment: Fragment, segment: MediaSegment) -> Fragment:
    """Return frames that fill the segment exactly, as its EXTINF promises.

    The first is shown from the segment's start, and the last until its end.
    """
    start_us = segment.fragment.start_us
    count = len(fragment.samples)
    starts_us = [0] + [
        min(time_us - start_us, segment.duration_us - (count - place))
        for place, time_us in enumerate(fragment.starts_us[1:], 1)
    ]
    ends_us = [*starts_us[1:], segment.duration_us]
    samples = tuple(
        Mp4Sample(sample.data, end - start)
        for sample, start, end in zip(fragment.samples, starts_us, ends_us, strict=True)
    )
    return replace(fragment, samples=samples)


def _grey(segment: MediaSegment, sight: ViewLimits) -> AdaptedFragment:
    width, height, colours = segment.fragment.format
    *_, width, height = Rect(0, 0, width, height).halved(sight.level(width, height))
    luma = np.full((height, width), 128, np.uint8)
    chroma = np.full(((height + 1) // 2, (width + 1) // 2), 128, np.uint8)
    frame = Frame(luma, chroma, chroma, 0, colours)
    transcoder = RecordingEncoder(recording_format(frame), Fraction(1), _GREY_CRF)
    sample = Mp4Sample(transcoder.encode(frame, is_key=True), segment.duration_us)
    fragment = replace(
        segment.fragment, format=transcoder.format, samples=(sample,), gop_payloads=None
    )
    return AdaptedFragment(fragment)
