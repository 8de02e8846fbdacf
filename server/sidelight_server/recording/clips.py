"""Reads a camera's recording for a viewer: any span as one MP4, or the frame at any time.

A clip is made in three steps, each a generator that holds one fragment at a time:

1. `read_sources` reads the recorded fragments, with the state that each needs from earlier ones.
2. `clip_fragments` adapts them to the viewer, and lays them end to end in the clip's time.
3. `stream_clip` writes them as MP4 boxes. `clip_index` does that instead if the length is needed.

Everything here reads the disk, so it must not run on the event loop.
"""

import contextlib
import logging
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import islice
from typing import NamedTuple

from sidelight.media.tracks import CodedMap, Track
from sidelight.privacy.payload import MAX_REGION_STREAM_US
from sidelight.privacy.restorer import RegionRestorer
from sidelight_server.auth.rights import ViewedFrame
from sidelight_server.recording.adapt import (
    AdaptedFragment,
    SourceFragment,
    ViewerAccess,
    adapt_fragment,
    view_frame,
)
from sidelight_server.recording.archive import Archive, FootageGoneError
from sidelight_server.recording.catalogue import RecordingSegment
from sidelight_server.recording.fragment import Fragment, decode_fragment
from sidelight_server.recording.recorder import MAX_FRAME_DURATION_US

log = logging.getLogger(__name__)

# A frame's region stream, or the segment that holds that stream's start, may begin this far back.
LEAD_IN_US = MAX_REGION_STREAM_US + 15_000_000
# A reader follows this many capture sessions at once: the current one, and four that overlap it.
_MAX_FOLLOWED_SESSIONS = 5


class ClipChunk(NamedTuple):
    """Some bytes of a clip, and the private regions that are restored in them."""

    data: bytes
    unmasked: frozenset[str] = frozenset()


class RecordedFrame(NamedTuple):
    """One frame as a viewer may see it, and the size at which it was recorded."""

    view: ViewedFrame  # its frame's time is the capture time, since 1970
    width: int
    height: int


class CapturedMap(NamedTuple):
    """A depth map or a mask, and its capture time since 1970."""

    coded: CodedMap
    captured_us: int


class StoredFragment(NamedTuple):
    """A recorded fragment, and the segment that it was read from."""

    segment: RecordingSegment
    source: SourceFragment


class ClipFragmentOrigin(NamedTuple):
    """Where in the recording one fragment of a clip is from."""

    segment: RecordingSegment
    first_us: int  # the session time at which the recorded fragment starts
    previous_frame_us: int | None  # as in `SourceFragment`
    span: tuple[int, int]  # the capture times that were taken from it

    def matches(self, stored: StoredFragment) -> bool:
        return stored.segment == self.segment and stored.source.fragment.first_us == self.first_us


class ClipFragment(NamedTuple):
    """One fragment of a clip."""

    adapted: AdaptedFragment
    origin: ClipFragmentOrigin
    time_us: int = 0  # from the start of the clip


def stream_clip(
    archive: Archive, camera: str, start_us: int, end_us: int, access: ViewerAccess
) -> Iterator[ClipChunk]:
    """Yield the frames captured from `start_us` and before `end_us`, as an MP4 of no set length.

    It yields nothing if there are none, and raises FootageGoneError if retention overtakes it.
    """
    stored = _read_span(archive, camera, start_us, end_us, access)
    for number, part in enumerate(clip_fragments(camera, stored, start_us, end_us, access), 1):
        fragment = part.adapted.fragment
        if number == 1:
            yield ClipChunk(fragment.header(), part.adapted.unmasked)
        yield ClipChunk(fragment.boxes(number, part.time_us), part.adapted.unmasked)


def frame_at(
    archive: Archive, camera: str, time_us: int, access: ViewerAccess
) -> RecordedFrame | None:
    """Return the frame that this viewer would have had on screen at a time, if any."""
    limits = access.limits
    # Under a limit on the frame rate, that frame may be in an earlier fragment.
    look_back_us = 0
    if limits.frame_rate:
        look_back_us = MAX_FRAME_DURATION_US + round(1e6 / limits.frame_rate)
    end_us = time_us + 1
    latest_source = None
    latest_index = 0
    for source in _overlapping_sources(archive, camera, time_us - look_back_us, end_us, access):
        fragment = source.fragment
        for span in access.allowed_spans(fragment.start_us, min(fragment.end_us, end_us)):
            if indices := source.admitted_frames(limits, *span):
                latest_source = source
                latest_index = indices[-1]
        if latest_source and fragment.end_us > time_us and _may_see_any(access, time_us, end_us):
            frame = next(islice(decode_fragment(latest_source.fragment), latest_index, None))
            view = view_frame(latest_source, frame, access)
            return RecordedFrame(view, frame.width, frame.height)
    return None


def track_at(
    archive: Archive, camera: str, track: Track, time_us: int, access: ViewerAccess
) -> CapturedMap | None:
    """Return a track's last map up to a time that this viewer may see, if there is a recent one."""
    start_us = time_us - MAX_FRAME_DURATION_US
    end_us = time_us + 1
    access = replace(access, includes_sealed_layer=False)
    latest = None
    for source in _overlapping_sources(archive, camera, start_us, end_us, access):
        fragment = source.fragment
        starts_us = fragment.starts_us
        spans = access.allowed_spans(max(fragment.start_us, start_us), min(fragment.end_us, end_us))
        admitted_times_us = {
            starts_us[index]
            for span in spans
            for index in source.admitted_frames(access.limits, *span)
        }
        for coded in fragment.tracks:
            captured_us = coded.time_us - fragment.first_us + fragment.start_us
            if coded.track is track and captured_us in admitted_times_us:
                latest = CapturedMap(coded, captured_us)
    return latest


def visible_segments(
    archive: Archive, camera: str, start_us: int, end_us: int, access: ViewerAccess
) -> Iterator[RecordingSegment]:
    """Yield the segments of a span that the viewer may see any part of."""
    for segment in archive.segments(camera, start_us, end_us):
        if _may_see_any(access, max(segment.start_us, start_us), min(segment.end_us, end_us)):
            yield segment


def lead_in_segments(archive: Archive, camera: str, start_us: int) -> Iterator[RecordingSegment]:
    """Yield the segments that end within `LEAD_IN_US` before a time."""
    for segment in archive.catalogue.segments_in(camera, start_us - LEAD_IN_US, start_us):
        if segment.end_us <= start_us:
            yield segment


def read_sources(
    archive: Archive,
    camera: str,
    lead_in: Iterable[RecordingSegment],
    segments: Iterable[RecordingSegment],
    access: ViewerAccess,
) -> Iterator[StoredFragment]:
    """Yield every undamaged fragment of the segments.

    The `lead_in` segments are read first, but only if the first fragment depends on them.
    """
    sessions = _SessionHistory(camera)
    is_first = True
    for segment in segments:
        for fragment in archive.read(segment):
            if is_first and _needs_lead_in(fragment, access):
                for earlier_segment in lead_in:
                    with contextlib.suppress(FootageGoneError):
                        for earlier_fragment in archive.read(earlier_segment):
                            sessions.add(earlier_fragment)
            is_first = False
            yield StoredFragment(segment, sessions.add(fragment))


def clip_fragments(
    camera: str,
    stored: Iterable[StoredFragment],
    start_us: int,
    end_us: int,
    access: ViewerAccess,
) -> Iterator[ClipFragment]:
    """Yield a clip's fragments, each with its time in the clip.

    Frames keep their spacing, but a long gap is closed up. Where a clock was set back, all the
    footage that overlaps is there, one part after another.
    """
    # A fragment is held back until the next is known, as its last frame lasts until that starts.
    held: ClipFragment | None = None
    for part in _adapt_all(camera, stored, start_us, end_us, access):
        time_us = 0
        if held:
            fragment = held.adapted.fragment
            gap_us = part.adapted.fragment.start_us - fragment.end_us
            if -fragment.samples[-1].duration_us < gap_us <= MAX_FRAME_DURATION_US:
                fragment = fragment.with_duration(fragment.duration_us + gap_us)
            yield held._replace(adapted=held.adapted._replace(fragment=fragment))
            time_us = held.time_us + fragment.duration_us
        held = part._replace(time_us=time_us)
    if held:
        yield held


@dataclass(slots=True)
class _FollowedSession:
    """What the fragments of one capture session that were read so far leave for the next."""

    restorer: RegionRestorer
    last_frame_us: int | None = None


class _SessionHistory:
    """Carries each capture session's state from one of its fragments to the next."""

    def __init__(self, camera: str) -> None:
        self._camera = camera
        self._sessions: dict[int, _FollowedSession] = {}  # by id, the least recently read first

    def add(self, fragment: Fragment) -> SourceFragment:
        """Take the next fragment that was read, and return it with its session's state."""
        session = self._sessions.pop(fragment.session_id, None)
        if session is None:
            session = _FollowedSession(RegionRestorer(fragment.session_id, self._camera))
        self._sessions[fragment.session_id] = session
        if len(self._sessions) > _MAX_FOLLOWED_SESSIONS:
            del self._sessions[next(iter(self._sessions))]

        previous_frame_us = session.last_frame_us
        session.last_frame_us = fragment.last_us
        session.restorer.forget_before(fragment.first_us - LEAD_IN_US)
        session.restorer.add(fragment.gop_payloads or ())
        restorer = None if fragment.gop_payloads is None else session.restorer
        return SourceFragment(fragment, restorer, previous_frame_us)


def _needs_lead_in(first: Fragment, access: ViewerAccess) -> bool:
    """Return whether the choice of frames, or the sealed layer, depends on earlier fragments."""
    if access.limits.frame_rate:
        return True
    uses_sealed_layer = access.includes_sealed_layer or bool(access.limits.regions)
    return uses_sealed_layer and first.gop_payloads is not None


def _may_see_any(access: ViewerAccess, start_us: int, end_us: int) -> bool:
    return any(access.allowed_spans(start_us, end_us))


def _read_span(
    archive: Archive, camera: str, start_us: int, end_us: int, access: ViewerAccess
) -> Iterator[StoredFragment]:
    lead_in = lead_in_segments(archive, camera, start_us)
    segments = visible_segments(archive, camera, start_us, end_us, access)
    return read_sources(archive, camera, lead_in, segments, access)


def _overlapping_sources(
    archive: Archive, camera: str, start_us: int, end_us: int, access: ViewerAccess
) -> Iterator[SourceFragment]:
    """Yield the fragments that overlap a span, until one turns out to have been deleted."""
    with contextlib.suppress(FootageGoneError):
        for _, source in _read_span(archive, camera, start_us, end_us, access):
            if source.fragment.start_us < end_us and source.fragment.end_us > start_us:
                yield source


def _adapt_all(
    camera: str,
    stored: Iterable[StoredFragment],
    start_us: int,
    end_us: int,
    access: ViewerAccess,
) -> Iterator[ClipFragment]:
    """Yield each part of the fragments that is in the span and allowed, adapted to the viewer."""
    # These GOP payloads, named by session and end time, are in the clip already.
    sent_payloads: set[tuple[int, int]] = set()
    has_warned = False
    for segment, source in stored:
        recorded = source.fragment
        if recorded.start_us >= end_us or recorded.end_us <= start_us:
            continue
        spans = access.allowed_spans(max(recorded.start_us, start_us), min(recorded.end_us, end_us))
        for span in spans:
            adapted = adapt_fragment(source, *span, access)
            if adapted is None:
                continue
            if adapted.fault and not has_warned:
                has_warned = True
                log.warning("%s: a private region is left hidden: %s", camera, adapted.fault)
            if source.restorer and access.includes_sealed_layer:
                fragment = adapted.fragment
                needed = source.restorer.payloads_for(fragment.first_us, fragment.last_us)
                unsent = tuple(
                    payload
                    for payload in needed
                    if (recorded.session_id, payload.until_us) not in sent_payloads
                )
                sent_payloads = {(recorded.session_id, payload.until_us) for payload in needed}
                adapted = adapted._replace(fragment=replace(fragment, gop_payloads=unsent))
            origin = ClipFragmentOrigin(segment, recorded.first_us, source.previous_frame_us, span)
            yield ClipFragment(adapted, origin)
