"""Any span of a camera's recording as one MP4, and the frame at any time. These read the disk."""

import contextlib
import logging
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

from sidelight.privacy.bundle import LONGEST_STRIP_US
from sidelight.privacy.veil import Veil
from sidelight.protocol.tracks import Coded, Track
from sidelight_server.access.sight import Shown
from sidelight_server.record.adapt import Adapted, Source, Viewing, adapted
from sidelight_server.record.codec import frames_of
from sidelight_server.record.cutter import LONGEST_FRAME_US
from sidelight_server.record.fragment import Fragment
from sidelight_server.store.archive import Archive, FootageGoneError
from sidelight_server.store.catalogue import Segment

log = logging.getLogger(__name__)

LEAD_US = LONGEST_STRIP_US + 15_000_000  # how far back a sealed layer, or a segment, may start
_MOST_RUNS = 4  # whose footage overlaps


class Chunk(NamedTuple):
    data: bytes
    unmasked: frozenset[str] = frozenset()


class Moment(NamedTuple):
    shown: Shown  # its frame's time is since 1970
    width: int  # before any was taken off
    height: int


class Provenance(NamedTuple):
    """Where in the recording one fragment of a clip is from."""

    segment: Segment
    first_us: int  # of the recorded fragment, in its run
    before_us: int | None  # as in `Source`
    span: tuple[int, int]  # what was taken of it, since 1970

    def is_of(self, segment: Segment, source: Source) -> bool:
        return (segment, source.fragment.first_us) == (self.segment, self.first_us)


class ClipPart(NamedTuple):
    """One fragment of a clip."""

    adapted: Adapted
    origin: Provenance
    time_us: int = 0  # in the clip


def clip(
    archive: Archive, camera: str, start_us: int, end_us: int, viewing: Viewing
) -> Iterator[Chunk]:
    """Yield the frames captured from `start_us` and before `end_us`, as an MP4 of no set length.

    It yields nothing if there are none. Raises FootageGoneError if retention overtakes it.
    """
    found = _sources_in(archive, camera, start_us, end_us, viewing)
    for number, part in enumerate(parts(camera, found, start_us, end_us, viewing), 1):
        fragment = part.adapted.fragment
        if number == 1:
            yield Chunk(fragment.header(), part.adapted.unmasked)
        yield Chunk(fragment.boxes(number, part.time_us), part.adapted.unmasked)


def parts(
    camera: str,
    found: Iterable[tuple[Segment, Source]],
    start_us: int,
    end_us: int,
    viewing: Viewing,
) -> Iterator[ClipPart]:
    """Yield a clip's fragments, each with its time in the clip.

    Frames keep their spacing, but a long gap is closed up. Where a clock was set back, footage
    that overlaps is all there, one part after another.
    """
    waiting: ClipPart | None = None  # its last frame lasts until the next part starts
    for part in _adapted_parts(camera, found, start_us, end_us, viewing):
        time_us = 0
        if waiting:
            fragment = waiting.adapted.fragment
            gap_us = part.adapted.fragment.start_us - fragment.end_us
            if -fragment.samples[-1].duration_us < gap_us <= LONGEST_FRAME_US:
                fragment = fragment.lasting(fragment.duration_us + gap_us)
            yield waiting._replace(adapted=waiting.adapted._replace(fragment=fragment))
            time_us = waiting.time_us + fragment.duration_us
        waiting = part._replace(time_us=time_us)
    if waiting:
        yield waiting


def frame_at(archive: Archive, camera: str, time_us: int, viewing: Viewing) -> Moment | None:
    """The one that was showing then, to this viewer."""
    sight, found = viewing.sight, None
    reach_us = LONGEST_FRAME_US + round(1e6 / sight.frame_rate) if sight.frame_rate else 0
    for source in _overlapping(archive, camera, time_us - reach_us, time_us + 1, viewing):
        spans = viewing.spans(source.fragment.start_us, min(source.fragment.end_us, time_us + 1))
        for span in spans:
            if places := source.admitted(sight, *span):
                found = source, places[-1]
        if found and source.fragment.end_us > time_us and any(viewing.spans(time_us, time_us + 1)):
            (fragment, veil, _), place = found
            frame = next(islice(frames_of(fragment), place, None))
            in_run_us = frame.time_us - fragment.start_us + fragment.first_us
            return Moment(
                sight.show(frame, in_run_us, veil, viewing.keys), frame.width, frame.height
            )
    return None


def track_at(
    archive: Archive, camera: str, track: Track, time_us: int, viewing: Viewing
) -> tuple[Coded, int] | None:
    """The last that this viewer may see, if it is recent, with its time since 1970."""
    found, start_us = None, time_us - LONGEST_FRAME_US
    for source in _overlapping(
        archive, camera, start_us, time_us + 1, replace(viewing, with_sealed=False)
    ):
        fragment = source.fragment
        starts, offset_us = fragment.starts_us, fragment.start_us - fragment.first_us
        spans = viewing.spans(max(fragment.start_us, start_us), min(fragment.end_us, time_us + 1))
        admitted = {starts[n] for span in spans for n in source.admitted(viewing.sight, *span)}
        for coded in fragment.tracks:
            if coded.track is track and coded.time_us + offset_us in admitted:
                found = coded, coded.time_us + offset_us
    return found


def visible_segments(
    archive: Archive, camera: str, start_us: int, end_us: int, viewing: Viewing
) -> Iterator[Segment]:
    """Yield the segments of a span that the viewer may see any of."""
    for segment in archive.segments(camera, start_us, end_us):
        if any(viewing.spans(max(segment.start_us, start_us), min(segment.end_us, end_us))):
            yield segment


def lead_in(archive: Archive, camera: str, start_us: int) -> Iterator[Segment]:
    """Yield the segments that end shortly before a time."""
    for segment in archive.catalogue.segments_in(camera, start_us - LEAD_US, start_us):
        if segment.end_us <= start_us:
            yield segment


def sources(
    archive: Archive,
    camera: str,
    earlier: Iterable[Segment],
    segments: Iterable[Segment],
    viewing: Viewing,
) -> Iterator[tuple[Segment, Source]]:
    """Yield every sound fragment of the segments, with what came before it.

    The `earlier` segments are read only if the sealed layer, or the choice of frames, needs them.
    """
    runs: dict[int, tuple[Veil, int | None]] = {}  # the one that was seen last is at the end

    def follow(fragment: Fragment) -> Source:
        veil, before_us = runs.pop(fragment.run, (Veil(fragment.run, camera), None))
        runs[fragment.run] = veil, fragment.last_us
        if len(runs) > _MOST_RUNS + 1:
            del runs[next(iter(runs))]
        veil.forget_before(fragment.first_us - LEAD_US)
        veil.add(fragment.bundles or ())
        return Source(fragment, None if fragment.bundles is None else veil, before_us)

    opens_sealed = viewing.with_sealed or viewing.sight.regions
    for segment in segments:
        for fragment in archive.read(segment):
            is_first = not runs
            if is_first and (
                viewing.sight.frame_rate or (opens_sealed and fragment.bundles is not None)
            ):
                for other in earlier:
                    with contextlib.suppress(FootageGoneError):
                        for previous in archive.read(other):
                            follow(previous)
            yield segment, follow(fragment)


def _sources_in(
    archive: Archive, camera: str, start_us: int, end_us: int, viewing: Viewing
) -> Iterator[tuple[Segment, Source]]:
    segments = visible_segments(archive, camera, start_us, end_us, viewing)
    return sources(archive, camera, lead_in(archive, camera, start_us), segments, viewing)


def _overlapping(
    archive: Archive, camera: str, start_us: int, end_us: int, viewing: Viewing
) -> Iterator[Source]:
    """Yield the fragments that overlap a span, until one turns out to have been deleted."""
    with contextlib.suppress(FootageGoneError):
        for _, source in _sources_in(archive, camera, start_us, end_us, viewing):
            if source.fragment.start_us < end_us and source.fragment.end_us > start_us:
                yield source


def _adapted_parts(
    camera: str,
    found: Iterable[tuple[Segment, Source]],
    start_us: int,
    end_us: int,
    viewing: Viewing,
) -> Iterator[ClipPart]:
    sent = set[tuple[int, int]]()  # the bundles that the previous part needed, by run and time
    has_warned = False
    for segment, source in found:
        whole, veil, before_us = source
        if whole.start_us >= end_us or whole.end_us <= start_us:
            continue
        for span in viewing.spans(max(whole.start_us, start_us), min(whole.end_us, end_us)):
            if (part := adapted(source, *span, viewing)) is None:
                continue
            if part.fault and not has_warned:
                has_warned = True
                log.warning("%s: a private region is left hidden: %s", camera, part.fault)
            if veil and viewing.with_sealed:
                needed = veil.needed(part.fragment.first_us, part.fragment.last_us)
                new = tuple(own for own in needed if (whole.run, own.until_us) not in sent)
                sent = {(whole.run, own.until_us) for own in needed}
                part = part._replace(fragment=replace(part.fragment, bundles=new))
            yield ClipPart(part, Provenance(segment, whole.first_us, before_us, span))
