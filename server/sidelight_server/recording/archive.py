"""The archive: the segments' files, together with the catalogue that lists them. All of it blocks.

A fragment is written and synced, then listed in the catalogue, and only then acknowledged to the
camera. So the catalogue never lists what a crash can take away, and readers ignore any bytes of a
file past the size that it lists.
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

SEGMENTS_PER_LISTING = 5000  # that is three and a half days of unbroken footage

# A segment takes no more fragments once it has reached this length or this size.
_TARGET_SEGMENT_US = 60_000_000
_TARGET_SEGMENT_BYTES = 32 << 20
# At least so many segments must fit in the archive, so that a little can be deleted at a time.
_MIN_SEGMENTS = 16
_MAX_NAMED_TIME_US = 10**17  # in the year 5138, which a file's name can still hold


class FootageGoneError(SidelightError):
    """Footage was deleted, or has changed, since a reader began to read it."""


@dataclass(frozen=True, slots=True)
class OpenSegment:
    """A segment that more fragments may be appended to."""

    segment: RecordingSegment
    format: RecordingFormat
    fragment_count: int
    # The file has the sealed layer up to this session time, from the start of a region stream.
    sealed_until_us: int


def segment_ending_with(
    fragment: Fragment, *, camera: str, path: str, size: int, before: RecordingSegment | None
) -> RecordingSegment:
    """Return the catalogue's entry for a file of `size` bytes whose last fragment is this one.

    `before` is the entry without that fragment, or None if it is the file's first.
    """
    if before:
        return replace(
            before,
            end_us=fragment.end_us,
            last_us=fragment.last_us,
            frames=before.frames + len(fragment.samples),
            bytes=size,
        )
    return RecordingSegment(
        camera=camera,
        path=path,
        start_us=fragment.start_us,
        end_us=fragment.end_us,
        session_id=fragment.session_id,
        first_us=fragment.first_us,
        last_us=fragment.last_us,
        frames=len(fragment.samples),
        bytes=size,
    )


def motion_events_of(fragment: Fragment) -> list[RecordedMotion]:
    """Return the fragment's motion in wall-clock time: one event, or none."""
    motion = fragment.motion
    if not motion:
        return []
    start_us = fragment.start_us + motion.from_us
    end_us = fragment.start_us + motion.until_us
    return [RecordedMotion(start_us, end_us, motion.peak)]


class Archive:
    """Writes, reads and deletes the recordings of all cameras. Any thread may use it."""

    def __init__(
        self, data: Path, catalogue: Catalogue, settings: RecordingConfig, health: ServerHealth
    ) -> None:
        self.folder = data / RECORDINGS_FOLDER
        self.folder.mkdir(exist_ok=True)
        self.catalogue = catalogue
        self._health = health
        self._evictor = Evictor(data, catalogue, settings, health)
        if settings.gigabytes is None:
            capacity: float = shutil.disk_usage(self.folder).total
        else:
            capacity = settings.gigabytes * 1e9
        self._target_segment_bytes = min(_TARGET_SEGMENT_BYTES, capacity / _MIN_SEGMENTS)

    # Writing

    def append(
        self, camera: str, open_segment: OpenSegment | None, fragment: Fragment
    ) -> OpenSegment:
        """Store a fragment durably: in the open segment if that has room, or else in a new one.

        Returns the segment to pass with the next fragment. Raises OSError or SidelightError.
        """
        try:
            open_segment = self._append_with_retry(camera, open_segment, fragment)
        except OSError as error:
            self._report_not_recording(f"{error.filename or self.folder}: {error.strerror}")
            raise
        except CatalogueError as error:
            self._report_not_recording(str(error))
            raise
        self._health.clear(Trouble.NOT_RECORDING)
        self._health.count("recorded_frames", len(fragment.samples))
        return open_segment

    def _report_not_recording(self, cause: str) -> None:
        self._health.report(Trouble.NOT_RECORDING, f"nothing is being recorded, as {cause}")

    def _append_with_retry(
        self, camera: str, open_segment: OpenSegment | None, fragment: Fragment
    ) -> OpenSegment:
        """If the open segment is gone or the disk is full, try once more with a new segment."""
        if open_segment and not self._fits(open_segment, fragment):
            open_segment = None
        try:
            return self._write_fragment(camera, open_segment, fragment)
        except SegmentGoneError, FileNotFoundError:
            pass
        except UnknownOutcomeError:
            raise  # the fragment may be listed, so it must not be written again
        except (OSError, CatalogueError) as error:
            if not self._is_out_of_space(error):
                raise
            self.make_room(sum(len(sample.data) for sample in fragment.samples))
        return self._write_fragment(camera, None, fragment)

    def _fits(self, open_segment: OpenSegment, fragment: Fragment) -> bool:
        segment = open_segment.segment
        return (
            fragment.start_us - segment.start_us < _TARGET_SEGMENT_US
            and segment.bytes < self._target_segment_bytes
            and open_segment.format == fragment.format
        )

    def _is_out_of_space(self, error: Exception) -> bool:
        """The catalogue's errors have no errno, so for those the disk itself is looked at."""
        has_errno = getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT)
        return has_errno or self._evictor.is_disk_short

    def _write_fragment(
        self, camera: str, open_segment: OpenSegment | None, fragment: Fragment
    ) -> OpenSegment:
        """Write a fragment and list it. With no open segment, it begins a new file."""
        sealed_until_us = open_segment.sealed_until_us if open_segment else -1
        if payloads := fragment.gop_payloads:
            # A fragment brings all the sealed layer that it needs, but the file stores it once.
            unstored = tuple(payload for payload in payloads if payload.until_us > sealed_until_us)
            fragment = replace(fragment, gop_payloads=unstored)
            sealed_until_us = payloads[-1].until_us

        if open_segment:
            before = open_segment.segment
            name = before.path
            old_size = before.bytes
            number = open_segment.fragment_count + 1
            data = fragment.to_segment_bytes(number, fragment.start_us - before.start_us)
            if (self.folder / name).stat().st_size != old_size:
                raise SegmentGoneError(name)
        else:
            before = None
            name = layout.new_segment_name(camera, fragment.start_us)
            old_size = 0
            number = 1
            data = fragment.header() + fragment.to_segment_bytes(number, 0)

        segment = segment_ending_with(
            fragment, camera=camera, path=name, size=old_size + len(data), before=before
        )
        with _provisional_append(self.folder / name, data, is_new_file=before is None):
            self.catalogue.record(segment, before, motion_events_of(fragment))
        self._evictor.account_for_growth(camera, old_size, segment.bytes)
        return OpenSegment(segment, fragment.format, number, sealed_until_us)

    # Reading

    def segments(self, camera: str, start_us: int, end_us: int) -> Iterator[RecordingSegment]:
        """Yield the segments that overlap a span, and never silently skip one that is deleted.

        A segment that is deleted meanwhile is yielded all the same, or FootageGoneError is raised.
        """
        segments = self.catalogue.segments_in(camera, start_us, end_us)
        listing = list(islice(segments, SEGMENTS_PER_LISTING))
        while len(listing) == SEGMENTS_PER_LISTING:
            yield from listing
            last = listing[-1]
            listing = list(islice(segments, SEGMENTS_PER_LISTING))
            # The oldest is deleted first, so if this one is still there, none after it was missed.
            if not self.catalogue.contains(last):
                raise FootageGoneError(f"{RECORDINGS_FOLDER}/{last.path} has been deleted")
        yield from listing

    def read(self, segment: RecordingSegment) -> Iterator[Fragment]:
        """Yield a segment's intact fragments, and report any damage.

        Raises FootageGoneError if retention deleted the segment before it could be opened.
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

        name = f"{RECORDINGS_FOLDER}/{segment.path}"
        with self._evictor.deletion_lock:  # a file is deleted before its entry is
            is_listed = self.catalogue.contains(segment)
        if not is_listed:
            raise FootageGoneError(f"{name} has been deleted")
        self._health.report(Trouble.DAMAGE, f"{lost_frames} frames are lost, as {name} {cause}")

    def file_versions(self, segments: Iterable[RecordingSegment]) -> tuple[int | None, ...]:
        """Return a value that changes whenever one of the segments' files does."""
        return tuple(_change_time_ns(self.folder / segment.path) for segment in segments)

    def is_awaiting_rebuild(self, camera: str, start_us: int, end_us: int) -> bool:
        """Return whether a span has files that a rebuild of the catalogue has yet to list."""
        if not self._evictor.is_rebuilding:
            return False
        first = _name_prefix(camera, start_us - MAX_SEGMENT_US)
        last = _name_prefix(camera, end_us + 10**6)
        for date in layout.list_dates(self.folder, camera):
            if layout.date_of(first) <= date <= layout.date_of(last):
                names_on_date = layout.segment_names_on(self.folder, camera, date)
                names = [name for name in names_on_date if first <= name < last]
                if len(self.catalogue.listed(names)) < len(names):
                    return True
        return False

    # Disk space, whose rules are in `eviction`

    @property
    def free_bytes(self) -> int:
        return self._evictor.free_bytes

    @property
    def spare_bytes(self) -> int:
        """The bytes that others may write before any footage has to be deleted."""
        return self._evictor.spare_bytes

    @property
    def spare_bytes_for_stills(self) -> int:
        """The bytes that stills may take, which reach halfway into the disk's reserve.

        Footage fills the disk in the end, and no still could be stored after that otherwise. Stills
        have a quota of their own.
        """
        return max(round(self.free_bytes - self._evictor.reserve_bytes / 2), 0)

    def expire(self, before_us: int) -> None:
        """Delete what ended before this time, and the oldest of what is over the size limit."""
        self._evictor.expire(before_us)

    def make_room(self, needed: int = 0) -> None:
        """If the disk is short of space, report that, and delete what may be deleted."""
        self._evictor.make_room(needed)

    def stop_deleting(self) -> None:
        """Make any deletion that is under way end soon, so that the process can exit."""
        self._evictor.stop()


@contextlib.contextmanager
def _provisional_append(path: Path, data: bytes, *, is_new_file: bool) -> Iterator[None]:
    """Append data to a file and sync it. Remove it again if the block fails to list it.

    A new file is locked until the block ends, which keeps a rebuild from listing it first.
    """
    folders_to_sync = _create_folders(path) if is_new_file else []
    with path.open("xb" if is_new_file else "r+b", buffering=0) as file:
        if is_new_file:
            fcntl.flock(file, fcntl.LOCK_EX)
        old_size = file.seek(0, os.SEEK_END)
        try:
            unwritten = memoryview(data)
            while unwritten:
                written = file.write(unwritten)
                unwritten = unwritten[written:]
            os.fsync(file.fileno())
            for folder in folders_to_sync:
                sync_folder(folder)
            yield
        except UnknownOutcomeError:
            raise  # the data may be listed, so it has to stay
        except OSError, CatalogueError, OverlapError, SegmentGoneError:
            with contextlib.suppress(OSError):
                if is_new_file:
                    path.unlink()
                else:
                    os.truncate(path, old_size)
            raise


def _create_folders(new_file: Path) -> list[Path]:
    """Create the folders that a new segment needs, and return those that get a new entry."""
    date_folder = new_file.parent
    if date_folder.is_dir():
        return [date_folder]
    date_folder.mkdir(parents=True, exist_ok=True)
    camera_folder = date_folder.parent
    return [date_folder, camera_folder, camera_folder.parent]


def _change_time_ns(path: Path) -> int | None:
    try:
        return path.stat().st_ctime_ns
    except OSError:
        return None


def _name_prefix(camera: str, time_us: int) -> str:
    """Do as `layout.name_prefix` does, for any time that a request may give."""
    return layout.name_prefix(camera, min(max(time_us, 0), _MAX_NAMED_TIME_US))
