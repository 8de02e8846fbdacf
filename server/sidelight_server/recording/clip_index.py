"""A clip with a known length, any range of whose bytes can be read. These read the disk.

A clip is never stored. It is made once to *measure* it, which keeps each fragment's size, digest
and origin. The fragments of a range are then made again, from the same segments in the same way.
Copying and x264 both give the same bytes every time, and the digests prove that they did.
"""

import hashlib
import threading
from bisect import bisect_right
from collections.abc import Generator, Hashable, Iterator
from dataclasses import dataclass, replace
from itertools import accumulate, islice
from typing import Generic, TypeVar

from sidelight_server.recording import clips, mp4
from sidelight_server.recording.adapt import SourceFragment, ViewerAccess, adapt_fragment
from sidelight_server.recording.archive import SEGMENTS_PER_LISTING, Archive, FootageGoneError
from sidelight_server.recording.catalogue import RecordingSegment
from sidelight_server.recording.clips import ClipChunk, ClipFragmentOrigin
from sidelight_server.recording.fragment import Fragment

MOST_FRAGMENTS = 25_000  # a little over a day, in fragments of 4 s

V = TypeVar("V")


class ClipTooLongError(Exception):
    """The clip cannot be measured within the bounds of time and memory."""


class LruCache(Generic[V]):
    """Keeps the values that were used last, up to a total weight. Any thread may use it."""

    def __init__(self, most_weight: int) -> None:
        self._room = most_weight
        self._held: dict[Hashable, tuple[V, int]] = {}  # the least recently used first
        self._lock = threading.Lock()

    def get(self, key: Hashable) -> V | None:
        with self._lock:
            if key not in self._held:
                return None
            self._held[key] = self._held.pop(key)
            return self._held[key][0]

    def put(self, key: Hashable, value: V, weight: int) -> None:
        with self._lock:
            self._discard(key)
            self._held[key] = value, weight
            self._room -= weight
            while self._room < 0:
                self._discard(next(iter(self._held)))

    def discard(self, key: Hashable) -> None:
        with self._lock:
            self._discard(key)

    def _discard(self, key: Hashable) -> None:
        if key in self._held:
            self._room += self._held.pop(key)[1]


@dataclass(frozen=True, slots=True)
class ClipFootage:
    """The segments that a clip is made of, as they were at one moment."""

    camera: str
    start_us: int
    end_us: int
    lead_in: tuple[RecordingSegment, ...]
    segments: tuple[RecordingSegment, ...]

    @staticmethod
    def find(
        archive: Archive, camera: str, start_us: int, end_us: int, viewing: ViewerAccess
    ) -> "ClipFootage | None":
        """Return None if the span has no footage. Raises TooLongError."""
        listed = clips.visible_segments(archive, camera, start_us, end_us, viewing)
        segments = tuple(islice(listed, SEGMENTS_PER_LISTING))
        if not segments:
            return None
        if len(segments) == SEGMENTS_PER_LISTING:
            raise ClipTooLongError
        start_us = max(start_us, segments[0].start_us)
        lead_in = tuple(clips.lead_in(archive, camera, start_us))
        return ClipFootage(camera, start_us, end_us, lead_in, segments)

    def overlap_us(self, segment: RecordingSegment, until_us: int) -> int:
        """Return how much of a segment is in the clip, up to a time."""
        return min(segment.end_us, self.end_us, until_us) - max(segment.start_us, self.start_us)


@dataclass(frozen=True, slots=True)
class _ClipIndexEntry:
    """One fragment of a clip, without its frames."""

    origin: ClipFragmentOrigin
    captured_us: int
    time_us: int  # in the clip
    duration_us: int
    bundles_until_us: tuple[int, ...] | None  # names the part of the sealed layer that it carries
    unmasked: frozenset[str]
    size: int
    digest: bytes


class ClipIndex:
    def __init__(
        self,
        footage: ClipFootage,
        first: Fragment,
        entries: list[_ClipIndexEntry],
        lost_frames: int,
    ) -> None:
        self.lost_frames = lost_frames  # to damage, in the segments that the clip is from
        self._footage = footage
        self._entries = entries
        # Each fragment has the capture time of the next in place of its own, and the last has none.
        sizes = [entry.size for entry in entries]
        sizes[-1] -= mp4.CAPTURE_TIME_BYTES
        durations_us = [entry.duration_us for entry in entries]
        self._header = header = (
            first.header(sum(durations_us))
            + self._capture_time(0)
            + mp4.segment_index(list(zip(sizes, durations_us, strict=True)))
        )
        self._offsets = list(accumulate(sizes, initial=len(header)))
        self.size = self._offsets[-1]
        self.digest = _digest(header + b"".join(entry.digest for entry in entries)).hex()

    @property
    def weight(self) -> int:
        """Roughly the bytes of memory that it takes."""
        return 2000 + 600 * (len(self._entries) + len(self._footage.segments))

    def unmasked(self, wanted: range) -> frozenset[str]:
        """Return the private regions that are restored in these bytes."""
        return frozenset[str]().union(*(self._entries[n].unmasked for n in self._numbers(wanted)))

    def read(
        self, archive: Archive, viewing: ViewerAccess, transcoded: LruCache[bytes], wanted: range
    ) -> Iterator[ClipChunk]:
        """Yield these bytes of the clip. Raises FootageGoneError if they cannot be made again."""
        header = self._header[wanted.start : wanted.stop]
        sources: Iterator[tuple[RecordingSegment, SourceFragment]] | None = None
        current: tuple[RecordingSegment, SourceFragment] | None = None
        for number in self._numbers(wanted):
            entry = self._entries[number]
            origin = entry.origin
            if list(viewing.allowed_spans(*origin.span)) != [origin.span]:
                raise FootageGoneError("it is now older than the role may see")
            if (data := transcoded.get(entry.digest)) is None:
                sources = sources or self._sources_from(archive, origin.segment, viewing)
                while not (current and origin.is_of(*current)):
                    current = next(sources, None)
                    if current is None or current[0].start_us > origin.segment.start_us:
                        raise FootageGoneError(f"{origin.segment.path} has been damaged")
                data = _made_again(entry, number, current[1], viewing)
            data = mp4.as_subsegment(data, self._capture_time(number + 1))
            offset = self._offsets[number]
            data = data[max(wanted.start - offset, 0) : wanted.stop - offset]
            yield ClipChunk(header + data, entry.unmasked)
            header = b""
        if header:
            yield ClipChunk(header)

    def _capture_time(self, number: int) -> bytes:
        if number == len(self._entries):
            return b""
        entry = self._entries[number]
        return mp4.capture_time(entry.time_us, entry.captured_us)

    def _numbers(self, wanted: range) -> range:
        """Return the places of the fragments that these bytes touch."""
        first = max(bisect_right(self._offsets, wanted.start) - 1, 0)
        return range(first, bisect_right(self._offsets, wanted.stop - 1))

    def _sources_from(
        self, archive: Archive, segment: RecordingSegment, viewing: ViewerAccess
    ) -> Iterator[tuple[RecordingSegment, SourceFragment]]:
        footage = self._footage
        place = footage.segments.index(segment)
        earlier = footage.lead_in + footage.segments[:place]
        lead_in = [own for own in earlier if own.end_us > segment.start_us - clips.LEAD_US]
        return clips.sources(archive, footage.camera, lead_in, footage.segments[place:], viewing)


def measure(
    archive: Archive, footage: ClipFootage, viewing: ViewerAccess, transcoded: LruCache[bytes]
) -> Generator[float, None, ClipIndex | None]:
    """Make a clip's index, or None if it has no frames. It yields the share that is done.

    Fragments that had to be coded again are left in `transcoded`, by their digests.
    """
    lengths_us = [footage.overlap_us(segment, footage.end_us) for segment in footage.segments]
    starts_us = dict(zip(footage.segments, accumulate(lengths_us, initial=0), strict=False))
    total_us = max(sum(lengths_us), 1)
    lost_frames = sum(segment.frames for segment in footage.segments)

    def counted() -> Iterator[tuple[RecordingSegment, SourceFragment]]:
        nonlocal lost_frames
        for segment, source in clips.sources(
            archive, footage.camera, footage.lead_in, footage.segments, viewing
        ):
            lost_frames -= len(source.fragment.samples)
            yield segment, source

    first = None
    entries: list[_ClipIndexEntry] = []
    for part in clips.parts(footage.camera, counted(), footage.start_us, footage.end_us, viewing):
        if len(entries) == MOST_FRAGMENTS:
            raise ClipTooLongError
        fragment = part.adapted.fragment
        first = first or fragment
        data = fragment.boxes(len(entries) + 1, part.time_us)
        bundles = fragment.gop_payloads
        entry = _ClipIndexEntry(
            origin=part.origin,
            captured_us=fragment.start_us,
            time_us=part.time_us,
            duration_us=fragment.duration_us,
            bundles_until_us=None if bundles is None else tuple(own.until_us for own in bundles),
            unmasked=part.adapted.unmasked,
            size=len(data),
            digest=_digest(data),
        )
        entries.append(entry)
        if part.adapted.is_transcoded:
            transcoded.put(entry.digest, data, len(data) + 200)
        segment = part.origin.segment
        yield (starts_us[segment] + footage.overlap_us(segment, fragment.end_us)) / total_us
    return None if first is None else ClipIndex(footage, first, entries, lost_frames)


def _made_again(
    entry: _ClipIndexEntry, number: int, source: SourceFragment, viewing: ViewerAccess
) -> bytes:
    origin = entry.origin
    data = b""
    if again := adapt_fragment(
        source._replace(previous_frame_us=origin.before_us), *origin.span, viewing
    ):
        fragment = again.fragment.with_duration(entry.duration_us)
        if source.restorer and entry.bundles_until_us is not None:
            needed = source.restorer.payloads_for(fragment.first_us, fragment.last_us)
            carried = tuple(own for own in needed if own.until_us in entry.bundles_until_us)
            fragment = replace(fragment, gop_payloads=carried)
        data = fragment.boxes(number + 1, entry.time_us)
    if _digest(data) != entry.digest:
        raise FootageGoneError(f"{origin.segment.path} no longer gives the same frames")
    return data


def _digest(data: bytes) -> bytes:
    return hashlib.sha256(data).digest()[:16]
