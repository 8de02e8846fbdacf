"""Any span of a camera's recording as one MP4, and the frame at any time. These read the disk."""

import contextlib
import logging
from collections.abc import Iterable, Iterator
from dataclasses import replace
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
)
from sidelight_server.recording.archive import Archive, FootageGoneError
from sidelight_server.recording.catalogue import RecordingSegment
from sidelight_server.recording.fragment import Fragment, decode_fragment
from sidelight_server.recording.recorder import MAX_FRAME_DURATION_US

log = logging.getLogger(__name__)

LEAD_US = MAX_REGION_STREAM_US + 15_000_000  # how far back a sealed layer, or a segment, may start
_MOST_RUNS = 4  # whose footage overlaps


class ClipChunk(NamedTuple):
    data: bytes
    unmasked: frozenset[str] = frozenset()


class RecordedFrame(NamedTuple):
    view: ViewedFrame  # its frame's time is since 1970
    width: int  # before any was taken off
    height: int


class ClipFragmentOrigin(NamedTuple):
    """Where in the recording one fragment of a clip is from."""

    segment: RecordingSegment
    first_us: int  # of the recorded fragment, in its run
    before_us: int | None  # as in `Source`
    span: tuple[int, int]  # what was taken of it, since 1970

    def is_of(self, segment: RecordingSegment, source: SourceFragment) -> bool:
        return (segment, source.fragment.first_us) == (self.segment, self.first_us)


class ClipFragment(NamedTuple):
    """One fragment of a clip."""

    adapted: AdaptedFragment
    origin: ClipFragmentOrigin
    time_us: int = 0  # in the clip


def stream_clip(
    archive: Archive, camera: str, start_us: int, end_us: int, viewing: ViewerAccess
) -> Iterator[ClipChunk]:
    """Yield the frames captured from `start_us` and before `end_us`, as an MP4 of no set length.

    It yields nothing if there are none. Raises FootageGoneError if retention overtakes it.
    """
    found = _sources_in(archive, camera, start_us, end_us, viewing)
    for number, part in enumerate(parts(camera, found, start_us, end_us, viewing), 1):
        fragment = part.adapted.fragment
        if number == 1:
            yield ClipChunk(fragment.header(), part.adapted.unmasked)
        yield ClipChunk(fragment.boxes(number, part.time_us), part.adapted.unmasked)


def parts(
    camera: str,
    found: Iterable[tuple[RecordingSegment, SourceFragment]],
    start_us: int,
    end_us: int,
    viewing: ViewerAccess,
) -> Iterator[ClipFragment]:
    """Yield a clip's fragments, each with its time in the clip.

    Frames keep their spacing, but a long gap is closed up. Where a clock was set back, footage
    that overlaps is all there, one part after another.
    """
    waiting: ClipFragment | None = None  # its last frame lasts until the next part starts
    for part in _adapted_parts(camera, found, start_us, end_us, viewing):
        time_us = 0
        if waiting:
            fragment = waiting.adapted.fragment
            gap_us = part.adapted.fragment.start_us - fragment.end_us
            if -fragment.samples[-1].duration_us < gap_us <= MAX_FRAME_DURATION_US:
                fragment = fragment.with_duration(fragment.duration_us + gap_us)
            yield waiting._replace(adapted=waiting.adapted._replace(fragment=fragment))
            time_us = waiting.time_us + fragment.duration_us
        waiting = part._replace(time_us=time_us)
    if waiting:
        yield waiting


def frame_at(
    archive: Archive, camera: str, time_us: int, viewing: ViewerAccess
) -> RecordedFrame | None:
    """The one that was showing then, to this viewer."""
    sight, found = viewing.limits, None
    reach_us = MAX_FRAME_DURATION_US + round(1e6 / sight.frame_rate) if sight.frame_rate else 0
    for source in _overlapping(archive, camera, time_us - reach_us, time_us + 1, viewing):
        spans = viewing.allowed_spans(
            source.fragment.start_us, min(source.fragment.end_us, time_us + 1)
        )
        for span in spans:
            if places := source.admitted_frames(sight, *span):
                found = source, places[-1]
        if (
            found
            and source.fragment.end_us > time_us
            and any(viewing.allowed_spans(time_us, time_us + 1))
        ):
            (fragment, veil, _), place = found
            frame = next(islice(decode_fragment(fragment), place, None))
            in_run_us = frame.time_us - fragment.start_us + fragment.first_us
            return RecordedFrame(
                sight.apply(frame, in_run_us, veil, viewing.keys), frame.width, frame.height
            )
    return None


def track_at(
    archive: Archive, camera: str, track: Track, time_us: int, viewing: ViewerAccess
) -> tuple[CodedMap, int] | None:
    """The last that this viewer may see, if it is recent, with its time since 1970."""
    found, start_us = None, time_us - MAX_FRAME_DURATION_US
    for source in _overlapping(
        archive, camera, start_us, time_us + 1, replace(viewing, includes_sealed_layer=False)
    ):
        fragment = source.fragment
        starts, offset_us = fragment.starts_us, fragment.start_us - fragment.first_us
        spans = viewing.allowed_spans(
            max(fragment.start_us, start_us), min(fragment.end_us, time_us + 1)
        )
        admitted = {
            starts[n] for span in spans for n in source.admitted_frames(viewing.limits, *span)
        }
        for coded in fragment.tracks:
            if coded.track is track and coded.time_us + offset_us in admitted:
                found = coded, coded.time_us + offset_us
    return found


def visible_segments(
    archive: Archive, camera: str, start_us: int, end_us: int, viewing: ViewerAccess
) -> Iterator[RecordingSegment]:
    """Yield the segments of a span that the viewer may see any of."""
    for segment in archive.segments(camera, start_us, end_us):
        if any(viewing.allowed_spans(max(segment.start_us, start_us), min(segment.end_us, end_us))):
            yield segment


def lead_in(archive: Archive, camera: str, start_us: int) -> Iterator[RecordingSegment]:
    """Yield the segments that end shortly before a time."""
    for segment in archive.catalogue.segments_in(camera, start_us - LEAD_US, start_us):
        if segment.end_us <= start_us:
            yield segment


def sources(
    archive: Archive,
    camera: str,
    earlier: Iterable[RecordingSegment],
    segments: Iterable[RecordingSegment],
    viewing: ViewerAccess,
) -> Iterator[tuple[RecordingSegment, SourceFragment]]:
    """Yield every sound fragment of the segments, with what came before it.

    The `earlier` segments are read only if the sealed layer, or the choice of frames, needs them.
    """
    runs: dict[
        int, tuple[RegionRestorer, int | None]
    ] = {}  # the one that was seen last is at the end

    def follow(fragment: Fragment) -> SourceFragment:
        veil, before_us = runs.pop(
            fragment.session_id, (RegionRestorer(fragment.session_id, camera), None)
        )
        runs[fragment.session_id] = veil, fragment.last_us
        if len(runs) > _MOST_RUNS + 1:
            del runs[next(iter(runs))]
        veil.forget_before(fragment.first_us - LEAD_US)
        veil.add(fragment.gop_payloads or ())
        return SourceFragment(fragment, None if fragment.gop_payloads is None else veil, before_us)

    opens_sealed = viewing.includes_sealed_layer or viewing.limits.regions
    for segment in segments:
        for fragment in archive.read(segment):
            is_first = not runs
            if is_first and (
                viewing.limits.frame_rate or (opens_sealed and fragment.gop_payloads is not None)
            ):
                for other in earlier:
                    with contextlib.suppress(FootageGoneError):
                        for previous in archive.read(other):
                            follow(previous)
            yield segment, follow(fragment)


def _sources_in(
    archive: Archive, camera: str, start_us: int, end_us: int, viewing: ViewerAccess
) -> Iterator[tuple[RecordingSegment, SourceFragment]]:
    segments = visible_segments(archive, camera, start_us, end_us, viewing)
    return sources(archive, camera, lead_in(archive, camera, start_us), segments, viewing)


def _overlapping(
    archive: Archive, camera: str, start_us: int, end_us: int, viewing: ViewerAccess
) -> Iterator[SourceFragment]:
    """Yield the fragments that overlap a span, until one turns out to have been deleted."""
    with contextlib.suppress(FootageGoneError):
        for _, source in _sources_in(archive, camera, start_us, end_us, viewing):
            if source.fragment.start_us < end_us and source.fragment.end_us > start_us:
                yield source


def _adapted_parts(
    camera: str,
    found: Iterable[tuple[RecordingSegment, SourceFragment]],
    start_us: int,
    end_us: int,
    viewing: ViewerAccess,
) -> Iterator[ClipFragment]:
    sent = set[tuple[int, int]]()  # the bundles that the previous part needed, by run and time
    has_warned = False
    for segment, source in found:
        whole, veil, before_us = source
        if whole.start_us >= end_us or whole.end_us <= start_us:
            continue
        for span in viewing.allowed_spans(max(whole.start_us, start_us), min(whole.end_us, end_us)):
            if (part := adapt_fragment(source, *span, viewing)) is None:
                continue
            if part.fault and not has_warned:
                has_warned = True
                log.warning("%s: a private region is left hidden: %s", camera, part.fault)
            if veil and viewing.includes_sealed_layer:
                needed = veil.payloads_for(part.fragment.first_us, part.fragment.last_us)
                new = tuple(own for own in needed if (whole.session_id, own.until_us) not in sent)
                sent = {(whole.session_id, own.until_us) for own in needed}
                part = part._replace(fragment=replace(part.fragment, gop_payloads=new))
            yield ClipFragment(part, ClipFragmentOrigin(segment, whole.first_us, before_us, span))
