"""The recordings: segments' files, and the catalogue that lists them. All of it blocks.

A fragment is written and synced, then entered in the catalogue, and only then acknowledged. So the
catalogue never lists what a crash can take away, and bytes past what it lists are ignored.
"""

import contextlib
import errno
import fcntl
import os
import shutil
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path

from sidelight.errors import SidelightError
from sidelight.files import sync_folder
from sidelight_server.config import RecordingConfig
from sidelight_server.health import ServerHealth, Trouble
from sidelight_server.recording import layout
from sidelight_server.recording.catalogue import (
    MAX_SEGMENT_US,
    Catalogue,
    CatalogueError,
    OverlapError,
    RecordedMotion,
    RecordingSegment,
    SegmentGoneError,
    UnknownOutcomeError,
)
from sidelight_server.recording.eviction import Evictor
from sidelight_server.recording.fragment import Fragment, RecordingFormat, read_fragments
from sidelight_server.recording.layout import RECORDINGS_FOLDER

_SEGMENT_US = 60_000_000
_SEGMENT_BYTES = 32 << 20
_LEAST_SEGMENTS = 16  # in the room that there is, so that a little can be deleted at a time
_LAST_DATE_US = 10**17  # in the year 5138, so that a name can still be made of it
SEGMENTS_PER_LISTING = 5000  # segments: three and a half days of unbroken footage


class FootageGoneError(SidelightError):
    """Footage was deleted, or has changed, since a reader set out to read it."""


@dataclass(frozen=True, slots=True)
class OpenSegment:
    """A segment that may be added to."""

    segment: RecordingSegment
    shape: RecordingFormat
    fragments: int
    sealed_us: int  # it has the sealed layer up to this time, from the start of a strip


def segment_of(
    camera: str, path: str, fragment: Fragment, size: int, before: RecordingSegment | None
) -> RecordingSegment:
    """What the catalogue says of a file of this size, once the fragment is at its end."""
    ends = {"end_us": fragment.end_us, "last_us": fragment.last_us, "bytes": size}
    if before:
        return replace(before, frames=before.frames + len(fragment.samples), **ends)  # type: ignore[arg-type]
    starts = {
        "start_us": fragment.start_us,
        "run": fragment.session_id,
        "first_us": fragment.first_us,
    }
    return RecordingSegment(camera, path, frames=len(fragment.samples), **starts, **ends)


def events_of(fragment: Fragment) -> list[RecordedMotion]:
    start_us, motion = fragment.start_us, fragment.motion
    return (
        [RecordedMotion(start_us + motion.from_us, start_us + motion.until_us, motion.peak)]
        if motion
        else []
    )


class Archive:
    def __init__(
        self, data: Path, catalogue: Catalogue, settings: RecordingConfig, health: ServerHealth
    ) -> None:
        self.folder = data / RECORDINGS_FOLDER
        self.catalogue = catalogue
        self._health = health
        self.folder.mkdir(exist_ok=True)
        self._evictor = Evictor(data, catalogue, settings, health)
        gigabytes = settings.gigabytes
        room = shutil.disk_usage(self.folder).total if gigabytes is None else gigabytes * 1e9
        self._segment_bytes = min(_SEGMENT_BYTES, room / _LEAST_SEGMENTS)

    @property
    def free_bytes(self) -> int:
        return self._evictor.free

    @property
    def spare_bytes(self) -> int:
        """The bytes that others may write before any footage has to go."""
        return self._evictor.spare

    @property
    def spare_bytes_for_stills(self) -> int:
        """Stills may go halfway into the reserve. Otherwise a disk that footage has filled, as it
        does in the end, would never take another. They have a quota of their own.
        """
        return max(round(self.free_bytes - self._evictor.reserve / 2), 0)

    def append(self, camera: str, tape: OpenSegment | None, fragment: Fragment) -> OpenSegment:
        """Make it durable, on the tape if that has room. Raises OSError or SidelightError."""
        try:
            try:
                tape = self._append(
                    camera, tape if tape and self._fits(tape, fragment) else None, fragment
                )
            except (SegmentGoneError, FileNotFoundError):
                tape = self._append(camera, None, fragment)
            except (OSError, CatalogueError) as error:
                is_full = (
                    getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT)
                    or self.free_bytes <= self._evictor.reserve
                )
                if not is_full or isinstance(error, UnknownOutcomeError):
                    raise
                self.make_room(sum(len(sample.data) for sample in fragment.samples))
                tape = self._append(camera, None, fragment)
        except (OSError, CatalogueError) as error:
            cause = (
                f"{error.filename or self.folder}: {error.strerror}"
                if isinstance(error, OSError)
                else error
            )
            self._health.report(Trouble.NOT_RECORDING, f"nothing is being recorded, as {cause}")
            raise
        self._health.clear(Trouble.NOT_RECORDING)
        self._health.count("recorded_frames", len(fragment.samples))
        return tape

    def segments(self, camera: str, start_us: int, end_us: int) -> Iterator[RecordingSegment]:
        """Yield the segments that overlap a span, and pass over none that is deleted meanwhile.

        Such a segment is yielded all the same, or else FootageGoneError is raised.
        """
        segments = self.catalogue.segments_in(camera, start_us, end_us)
        page = list(islice(segments, SEGMENTS_PER_LISTING))
        while len(page) == SEGMENTS_PER_LISTING:
            yield from page
            last = page[-1]
            page = list(islice(segments, SEGMENTS_PER_LISTING))
            # The oldest goes first, so if this one is still there, so was all that follows it.
            if not self.catalogue.contains(last):
                raise FootageGoneError(f"{RECORDINGS_FOLDER}/{last.path} has been deleted")
        yield from page

    def read(self, segment: RecordingSegment) -> Iterator[Fragment]:
        """Yield a segment's sound fragments, and report any damage.

        Raises FootageGoneError if retention took it before it could be opened.
        """
        lost_frames = segment.frames
        cause = "is damaged"
        try:
            with (self.folder / segment.path).open("rb") as file:
                for fragment, _ in read_fragments(file, segment.bytes):
                    lost_frames -= len(fragment.samples)
                    yield fragment
        except (OSError, SidelightError) as error:
            cause = f"cannot be read: {getattr(error, 'strerror', error)}"
        if not lost_frames:
            return
        if not self._is_listed(segment):
            raise FootageGoneError(f"{RECORDINGS_FOLDER}/{segment.path} has been deleted")
        self._health.report(
            Trouble.DAMAGE,
            f"{lost_frames} frames are lost, as {RECORDINGS_FOLDER}/{segment.path} {cause}",
        )

    def file_versions(self, segments: Iterable[RecordingSegment]) -> tuple[int | None, ...]:
        """Return something that changes whenever one of the segments' files does."""

        def stamp(segment: RecordingSegment) -> int | None:
            try:
                return (self.folder / segment.path).stat().st_ctime_ns
            except OSError:
                return None

        return tuple(map(stamp, segments))

    def is_awaiting_rebuild(self, camera: str, start_us: int, end_us: int) -> bool:
        """Return whether the span has files that a rebuild of the catalogue has yet to list."""
        if not self._evictor.is_rebuilding:
            return False
        first, last = (
            layout.name_stem(camera, min(max(time_us, 0), _LAST_DATE_US))
            for time_us in (start_us - MAX_SEGMENT_US, end_us + 10**6)
        )
        for date in layout.subfolders(self.folder / camera):
            if first.split("/")[1] <= date <= last.split("/")[1]:
                of_day = layout.names_of_day(self.folder, camera, date)
                names = [name for name in of_day if first <= name < last]
                if len(self.catalogue.listed(names)) < len(names):
                    return True
        return False

    def expire(self, before_us: int) -> None:
        """Delete what ended before this time, and the oldest of what is over the limit of size."""
        self._evictor.expire(before_us)

    def make_room(self, needed: int = 0) -> None:
        """If the disk is short of space, say so, and delete what may go."""
        self._evictor.make_room(needed)

    def stop_deleting(self) -> None:
        """Make any deletion that is under way end soon, so that the process can."""
        self._evictor.stopping.set()

    def _is_listed(self, segment: RecordingSegment) -> bool:
        with self._evictor.deleting:  # a file goes before its entry does
            return self.catalogue.contains(segment)

    def _fits(self, tape: OpenSegment, fragment: Fragment) -> bool:
        segment = tape.segment
        is_short = (
            fragment.start_us - segment.start_us < _SEGMENT_US
            and segment.bytes < self._segment_bytes
        )
        return is_short and tape.shape == fragment.format

    def _append(self, camera: str, tape: OpenSegment | None, fragment: Fragment) -> OpenSegment:
        sealed_us = tape.sealed_us if tape else -1
        if bundles := fragment.gop_payloads:
            new = tuple(own for own in bundles if own.until_us > sealed_us)
            fragment, sealed_us = replace(fragment, gop_payloads=new), bundles[-1].until_us
        before, number = (tape.segment, tape.fragments + 1) if tape else (None, 1)
        name = before.path if before else layout.new_name(camera, fragment.start_us)
        path, size = self.folder / name, before.bytes if before else 0
        data = (
            fragment.to_segment_bytes(number, fragment.start_us - before.start_us)
            if before
            else fragment.header() + fragment.to_segment_bytes(1, 0)
        )
        if before and path.stat().st_size != size:
            raise SegmentGoneError(name)
        segment = segment_of(camera, name, fragment, size + len(data), before)
        with self._written(path, data, is_new=before is None):
            self.catalogue.record(segment, before, events_of(fragment))
        self._evictor.note_growth(camera, size, segment.bytes)
        return OpenSegment(segment, fragment.format, number, sealed_us)

    @contextlib.contextmanager
    def _written(self, path: Path, data: bytes, is_new: bool) -> Iterator[None]:
        """Add the data to the file and sync it, and take it back if the block fails.

        A new file is locked until the block ends, which keeps a rebuild from listing it first.
        """
        made = is_new and not path.parent.is_dir()
        if made:
            path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("xb" if is_new else "r+b", buffering=0) as file:
            if is_new:
                fcntl.flock(file, fcntl.LOCK_EX)
            size = file.seek(0, os.SEEK_END)
            try:
                unwritten = memoryview(data)
                while unwritten:
                    unwritten = unwritten[file.write(unwritten) :]
                os.fsync(file.fileno())
                for folder in path.parents[: 3 if made else int(is_new)]:
                    sync_folder(folder)
                yield
            except UnknownOutcomeError:
                raise
            except (OSError, CatalogueError, OverlapError, SegmentGoneError):
                with contextlib.suppress(OSError):
                    path.unlink() if is_new else os.truncate(path, size)
                raise
