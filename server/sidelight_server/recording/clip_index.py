"""Gives a clip a known length, so that any range of its bytes can be read.

A clip is never stored. It is made once to *measure* it, which keeps each fragment's size, digest
and origin in a `ClipIndex`. The fragments of a range are then made again, from the same segments in
the same way. Copying and x264 both give the same bytes every time, and the digests prove that they
did.

Measuring and reading use the disk, so they must not run on the event loop.
"""

import hashlib
import threading
from bisect import bisect_right
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from itertools import accumulate, islice

from sidelight_server.recording import clips, mp4
from sidelight_server.recording.adapt import SourceFragment, ViewerAccess, adapt_fragment
from sidelight_server.recording.archive import SEGMENTS_PER_LISTING, Archive, FootageGoneError
from sidelight_server.recording.catalogue import RecordingSegment
from sidelight_server.recording.clips import (
    ClipChunk,
    ClipFragment,
    ClipFragmentOrigin,
    StoredFragment,
)
from sidelight_server.recording.fragment import Fragment

MAX_FRAGMENTS = 25_000  # in one index; a little over a day, in fragments of 4 s

# These are rough sizes in memory, for the caches.
_INDEX_BASE_BYTES = 2000
_INDEX_ITEM_BYTES = 600  # for each fragment and each segment
_CACHE_ITEM_BYTES = 200  # beside a transcoded fragment's data


class ClipTooLongError(Exception):
    """The clip cannot be measured within the bounds of time and memory."""


class LruCache[V]:
    """Keeps the most recently used values, up to a total size. Any thread may use it."""

    def __init__(self, max_bytes: int) -> None:
        self._free_bytes = max_bytes
        self._values: dict[Hashable, V] = {}  # the least recently used first
        self._sizes: dict[Hashable, int] = {}
        self._lock = threading.Lock()

    def get(self, key: Hashable) -> V | None:
        with self._lock:
            if key not in self._values:
                return None
            value = self._values.pop(key)
            self._values[key] = value
            return value

    def put(self, key: Hashable, value: V, size: int) -> None:
        with self._lock:
            self._discard(key)
            self._values[key] = value
            self._sizes[key] = size
            self._free_bytes -= size
            while self._free_bytes < 0:
                self._discard(next(iter(self._values)))

    def discard(self, key: Hashable) -> None:
        with self._lock:
            self._discard(key)

    def _discard(self, key: Hashable) -> None:
        if key in self._values:
            del self._values[key]
            self._free_bytes += self._sizes.pop(key)


@dataclass(frozen=True, slots=True)
class ClipFootage:
    """The segments that a clip is made of, as the catalogue listed them at one moment."""

    camera: str
    start_us: int
    end_us: int
    lead_in: tuple[RecordingSegment, ...]
    segments: tuple[RecordingSegment, ...]

    @staticmethod
    def find(
        archive: Archive, camera: str, start_us: int, end_us: int, access: ViewerAccess
    ) -> ClipFootage | None:
        """Return a span's footage, or None if it has none. Raise ClipTooLongError for too much."""
        visible = clips.visible_segments(archive, camera, start_us, end_us, access)
        segments = tuple(islice(visible, SEGMENTS_PER_LISTING))
        if not segments:
            return None
        if len(segments) == SEGMENTS_PER_LISTING:
            raise ClipTooLongError
        start_us = max(start_us, segments[0].start_us)
        lead_in = tuple(clips.lead_in_segments(archive, camera, start_us))
        return ClipFootage(camera, start_us, end_us, lead_in, segments)

    def overlap_us(self, segment: RecordingSegment, until_us: int) -> int:
        """Return how much of a segment is in the clip, up to a time."""
        return min(segment.end_us, self.end_us, until_us) - max(segment.start_us, self.start_us)

    def read_from(
        self, archive: Archive, first: RecordingSegment, access: ViewerAccess
    ) -> Iterator[StoredFragment]:
        """Return the fragments of one of the segments, and of all those after it."""
        position = self.segments.index(first)
        lead_in = [
            segment
            for segment in self.lead_in + self.segments[:position]
            if segment.end_us > first.start_us - clips.LEAD_IN_US
        ]
        return clips.read_sources(archive, self.camera, lead_in, self.segments[position:], access)


@dataclass(frozen=True, slots=True)
class _ClipIndexEntry:
    """What is needed to make one fragment of a clip again, and to check the result."""

    origin: ClipFragmentOrigin
    captured_us: int
    time_us: int  # from the start of the clip
    duration_us: int
    payload_ends_us: tuple[int, ...] | None  # these name the GOP payloads that it carries
    unmasked: frozenset[str]
    size: int
    digest: bytes

    @staticmethod
    def describing(part: ClipFragment, boxes: bytes) -> _ClipIndexEntry:
        fragment = part.adapted.fragment
        payload_ends_us = None
        if fragment.gop_payloads is not None:
            payload_ends_us = tuple(payload.until_us for payload in fragment.gop_payloads)
        return _ClipIndexEntry(
            origin=part.origin,
            captured_us=fragment.start_us,
            time_us=part.time_us,
            duration_us=fragment.duration_us,
            payload_ends_us=payload_ends_us,
            unmasked=part.adapted.unmasked,
            size=len(boxes),
            digest=_digest(boxes),
        )

    def remake(self, number: int, source: SourceFragment, access: ViewerAccess) -> bytes:
        """Return the boxes again, as fragment `number` from 1, or raise FootageGoneError."""
        origin = self.origin
        source = source._replace(previous_frame_us=origin.previous_frame_us)
        boxes = b""
        if adapted := adapt_fragment(source, *origin.span, access):
            fragment = adapted.fragment.with_duration(self.duration_us)
            if source.restorer and self.payload_ends_us is not None:
                needed = source.restorer.payloads_for(fragment.first_us, fragment.last_us)
                carried = [
                    payload for payload in needed if payload.until_us in self.payload_ends_us
                ]
                fragment = replace(fragment, gop_payloads=tuple(carried))
            boxes = fragment.boxes(number, self.time_us)
        if _digest(boxes) != self.digest:
            raise FootageGoneError(f"{origin.segment.path} no longer gives the same frames")
        return boxes


class ClipIndex:
    """A measured clip: its header, and where each of its fragments lies in the file."""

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
        self._header = (
            first.header(sum(durations_us))
            + self._capture_time_box(0)
            + mp4.segment_index(list(zip(sizes, durations_us, strict=True)))
        )
        self._offsets = list(accumulate(sizes, initial=len(self._header)))
        self.size = self._offsets[-1]
        self.digest = _digest(self._header + b"".join(entry.digest for entry in entries)).hex()

    @property
    def memory_bytes(self) -> int:
        """Roughly the memory that the index takes."""
        items = len(self._entries) + len(self._footage.segments)
        return _INDEX_BASE_BYTES + _INDEX_ITEM_BYTES * items

    def unmasked(self, byte_range: range) -> frozenset[str]:
        """Return the private regions that are restored in these bytes."""
        return frozenset(
            region
            for position in self._fragments_touching(byte_range)
            for region in self._entries[position].unmasked
        )

    def read(
        self, archive: Archive, access: ViewerAccess, transcoded: LruCache[bytes], byte_range: range
    ) -> Iterator[ClipChunk]:
        """Yield these bytes of the clip, or raise FootageGoneError if they cannot be made again."""
        unsent_header = self._header[byte_range.start : byte_range.stop]
        cursor = _FootageCursor(archive, self._footage, access)
        for position in self._fragments_touching(byte_range):
            entry = self._entries[position]
            span = entry.origin.span
            if list(access.allowed_spans(*span)) != [span]:
                raise FootageGoneError("it is now older than the role may see")
            boxes = transcoded.get(entry.digest)
            if boxes is None:
                boxes = entry.remake(position + 1, cursor.advance_to(entry.origin), access)
            boxes = mp4.as_subsegment(boxes, self._capture_time_box(position + 1))
            offset = self._offsets[position]
            data = boxes[max(byte_range.start - offset, 0) : byte_range.stop - offset]
            yield ClipChunk(unsent_header + data, entry.unmasked)
            unsent_header = b""
        if unsent_header:
            yield ClipChunk(unsent_header)

    def _capture_time_box(self, position: int) -> bytes:
        """Return the box that dates the fragment at this position, or nothing past the last."""
        if position == len(self._entries):
            return b""
        entry = self._entries[position]
        return mp4.capture_time(entry.time_us, entry.captured_us)

    def _fragments_touching(self, byte_range: range) -> range:
        first = max(bisect_right(self._offsets, byte_range.start) - 1, 0)
        return range(first, bisect_right(self._offsets, byte_range.stop - 1))


class ClipMeasurer:
    """Makes a clip's index one fragment at a time, so that the caller can pause or give up.

    Fragments that had to be transcoded are left in `transcoded`, by their digests.
    """

    def __init__(
        self,
        archive: Archive,
        footage: ClipFootage,
        access: ViewerAccess,
        transcoded: LruCache[bytes],
    ) -> None:
        self._footage = footage
        self._transcoded = transcoded
        self._first: Fragment | None = None
        self._entries: list[_ClipIndexEntry] = []
        self._counter = _FrameCounter()

        # For the progress: how much of the clip's footage lies before each segment, and in all.
        lengths_us = [footage.overlap_us(segment, footage.end_us) for segment in footage.segments]
        offsets_us = accumulate(lengths_us, initial=0)
        self._segment_offsets_us = dict(zip(footage.segments, offsets_us, strict=False))
        self._total_us = max(sum(lengths_us), 1)

        camera = footage.camera
        stored = clips.read_sources(archive, camera, footage.lead_in, footage.segments, access)
        self._parts = clips.clip_fragments(
            camera, self._counter.count(stored), footage.start_us, footage.end_us, access
        )

    def step(self) -> float | None:
        """Measure one fragment, and return the share that is done; or None if none was left."""
        part = next(self._parts, None)
        if part is None:
            return None
        if len(self._entries) == MAX_FRAGMENTS:
            raise ClipTooLongError
        fragment = part.adapted.fragment
        if self._first is None:
            self._first = fragment
        boxes = fragment.boxes(len(self._entries) + 1, part.time_us)
        entry = _ClipIndexEntry.describing(part, boxes)
        self._entries.append(entry)
        if part.adapted.is_transcoded:
            self._transcoded.put(entry.digest, boxes, len(boxes) + _CACHE_ITEM_BYTES)
        segment = part.origin.segment
        done_in_segment_us = self._footage.overlap_us(segment, fragment.end_us)
        return (self._segment_offsets_us[segment] + done_in_segment_us) / self._total_us

    def finish(self) -> ClipIndex | None:
        """Return the index, after the last step; or None if the clip has no frames."""
        if self._first is None:
            return None
        listed_frames = sum(segment.frames for segment in self._footage.segments)
        lost_frames = listed_frames - self._counter.frames
        return ClipIndex(self._footage, self._first, self._entries, lost_frames)


class _FrameCounter:
    """Passes fragments through, and counts their frames."""

    def __init__(self) -> None:
        self.frames = 0

    def count(self, fragments: Iterator[StoredFragment]) -> Iterator[StoredFragment]:
        for stored in fragments:
            self.frames += len(stored.source.fragment.samples)
            yield stored


class _FootageCursor:
    """Reads forward through a clip's footage, starting at the first fragment that is needed."""

    def __init__(self, archive: Archive, footage: ClipFootage, access: ViewerAccess) -> None:
        self._archive = archive
        self._footage = footage
        self._access = access
        self._fragments: Iterator[StoredFragment] | None = None
        self._current: StoredFragment | None = None

    def advance_to(self, origin: ClipFragmentOrigin) -> SourceFragment:
        """Return the recorded fragment at this origin, or raise FootageGoneError."""
        if self._fragments is None:
            self._fragments = self._footage.read_from(self._archive, origin.segment, self._access)
        while self._current is None or not origin.matches(self._current):
            self._current = next(self._fragments, None)
            if self._current is None or self._current.segment.start_us > origin.segment.start_us:
                raise FootageGoneError(f"{origin.segment.path} has been damaged")
        return self._current.source


def _digest(data: bytes) -> bytes:
    return hashlib.sha256(data).digest()[:16]
