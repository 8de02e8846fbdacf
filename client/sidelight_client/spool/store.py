"""The spool's segments in a folder, within a limit on their size.

When the spool or its disk is full, WZ frames are dropped first, oldest first, and then whole
segments. Every frame that is lost is counted, as dropped or as damaged.

Every call may wait for the disk, and only one thread at a time may use a store.
"""

import contextlib
import errno
import fcntl
import logging
import os
import shutil
import tempfile
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import IO

from sidelight.files import DRAFT_SUFFIX, atomic_write, sync_folder
from sidelight.protocol.recording import SpoolReport
from sidelight_client.spool import parity
from sidelight_client.spool.interface import SpoolSegment
from sidelight_client.spool.parity import ParityFileWriter
from sidelight_client.spool.recovery import AdjacentSegment, RecoveringReader, rebuild_header
from sidelight_client.spool.segment import (
    NewerSpoolSegmentError,
    SpoolEntry,
    SpoolSegmentHeader,
    entry_record,
    header_record,
    reduce_entries,
)

log = logging.getLogger(__name__)

SEGMENT_SUFFIX = ".reel"
_STEM_PATTERN = "[0-9]" * 10  # a segment's file is named for its number

_SYNC_EVERY_S = 10.0  # what a power cut can cost; syncing more often would wear an SD card
# The spool leaves this share of the disk free for everything else on it, up to this many bytes.
_RESERVED_SHARE = 0.02
_MAX_RESERVED_BYTES = 100_000_000
_WARN_EVERY_S = 60.0
# In a spool of fewer bytes than this, segments are so short that parity would crowd out footage.
_MIN_LIMIT_FOR_PARITY = 500_000


@dataclass(slots=True)
class _SegmentBeingWritten:
    """The newest segment, with its open files."""

    segment: SpoolSegment
    file: IO[bytes]
    parity_writer: ParityFileWriter | None = None


class SpoolSegmentStore:
    """Writes, reads and deletes the segments of one camera's spool."""

    def __init__(self, folder: Path, limit: int) -> None:
        self.segments: list[SpoolSegment] = []  # oldest first; the last may be open
        self.damaged_frames = 0
        self._dropped_key_frames = 0
        self._dropped_wz_frames = 0
        self._folder = folder
        self._limit = limit
        self._has_parity = limit >= _MIN_LIMIT_FOR_PARITY
        self._writing: _SegmentBeingWritten | None = None
        self._folder_lock: int | None = None  # a file descriptor
        self._is_temporary = False
        self._last_number = 0
        self._synced_at = 0.0
        self._warned_at = -_WARN_EVERY_S

    @property
    def open_segment(self) -> SpoolSegment | None:
        return self._writing.segment if self._writing else None

    @property
    def closed_segments(self) -> list[SpoolSegment]:
        open_segment = self.open_segment
        return [segment for segment in self.segments if segment is not open_segment]

    @property
    def report(self) -> SpoolReport:
        return SpoolReport(
            spool_bytes=sum(segment.size for segment in self.segments),
            spool_frames=sum(segment.frames for segment in self.segments),
            dropped_wz_frames=self._dropped_wz_frames,
            dropped_key_frames=self._dropped_key_frames,
        )

    def load(self) -> None:
        """Take over the segments that earlier capture sessions left."""
        with contextlib.suppress(OSError):
            if self._folder.is_dir():
                self._claim_folder()
        if self._folder_lock is None:
            return
        headerless = []
        for path in self._segment_paths():
            self._last_number = max(self._last_number, int(path.stem))
            with _left_alone_on_error(path):
                if not self._load_segment(path):
                    headerless.append(path)
        for path in headerless:
            with _left_alone_on_error(path):
                self._load_headerless_segment(path)
        self.segments.sort(key=lambda segment: segment.path)
        if self.segments:
            log.info("the spool holds %d frames from before", self.report.spool_frames)

    def begin_segment(self, header: SpoolSegmentHeader) -> None:
        self.end_segment()
        try:
            if self._folder_lock is None:
                self._claim_folder()
            self._last_number += 1
            path = self._folder / f"{self._last_number:010d}{SEGMENT_SUFFIX}"
            segment = SpoolSegment(path, header)
            self._writing = _SegmentBeingWritten(segment, path.open("xb", buffering=0))
            self.segments.append(segment)
            record = header_record(header)
            if self._has_parity:
                self._writing.parity_writer = ParityFileWriter(path, record)
            self._write(self._writing, record, frames=0)
            sync_folder(self._folder)
        except OSError as error:
            self._handle_write_error(error)

    def append(self, entry: SpoolEntry) -> None:
        """Add an entry to the open segment. If that cannot be written, count it as dropped."""
        if self._writing:
            try:
                self._write(self._writing, entry_record(entry), entry.wanted_frames)
            except OSError as error:
                self._handle_write_error(error)
        if self._writing:
            self._writing.segment.count(entry)
        else:
            self._count_dropped(entry.wanted_key_frames, entry.wanted_wz_frames)

    def end_segment(self) -> None:
        writing = self._writing
        if writing is None:
            return
        self._writing = None
        with contextlib.suppress(OSError), writing.file:
            os.fsync(writing.file.fileno())
        if writing.parity_writer:
            writing.parity_writer.close()

    def entries(self, segment: SpoolSegment) -> Iterator[SpoolEntry]:
        """Yield what can be trusted of a segment, and at its end count the rest as damaged.

        An OSError is a fault that may pass, such as too many open files, and costs no frames.
        """
        acked_until_us = segment.acked_until_us
        acked_but_unreadable = segment.acked_frames
        readable = SpoolSegment(segment.path, segment.header)
        with contextlib.closing(RecoveringReader(segment.path, segment.header)) as reader:
            for entry in reader.entries(segment.undecodable_us):
                readable.count(entry)
                if entry.gop.time_us <= acked_until_us:
                    acked_but_unreadable -= entry.wanted_frames
                yield entry
        if segment not in self.segments:  # it was dropped meanwhile, and counted as that
            return
        frames_before = segment.frames
        segment.key_frames = min(segment.key_frames, readable.key_frames)
        segment.wz_frames = min(segment.wz_frames, readable.wz_frames)
        # What the server stored on an earlier try is not lost, whatever has become of it here.
        lost_frames = frames_before - segment.frames - max(acked_but_unreadable, 0)
        self._count_damaged(segment.path, lost_frames)
        _log_repair(segment, reader)

    def remove(self, segment: SpoolSegment) -> None:
        """Delete a segment, unless it has been dropped already."""
        if segment in self.segments:
            self.segments.remove(segment)
            _delete_files(segment.path)

    def abandon(self, segment: SpoolSegment) -> None:
        """Delete a segment that cannot be sent, and count what the server lacks as damaged."""
        if segment in self.segments:
            self._count_damaged(segment.path, segment.frames - segment.acked_frames)
            self.remove(segment)

    def close(self) -> None:
        self.end_segment()
        if self._folder_lock is not None:
            if self._is_temporary:
                shutil.rmtree(self._folder, ignore_errors=True)
            os.close(self._folder_lock)
            self._folder_lock = None

    # Starting up

    def _claim_folder(self) -> None:
        """Lock the folder, or else use a temporary one, which outlasts an outage but no restart."""
        try:
            self._folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            self._folder_lock = _lock_folder(self._folder)
        except OSError as error:
            is_in_use = isinstance(error, BlockingIOError)
            log.warning(
                "the spool cannot be in %s (%s), so it will not outlive this run",
                self._folder,
                "another camera is using it" if is_in_use else error.strerror,
            )
            self._folder = Path(tempfile.mkdtemp(prefix="sidelight-"))
            self._is_temporary = True
            self._folder_lock = _lock_folder(self._folder)
        for draft in self._folder.glob(f".*{DRAFT_SUFFIX}"):
            draft.unlink()

    def _segment_paths(self) -> list[Path]:
        """Return every segment's path, including those of which only the parity file is left."""
        files = [
            *self._folder.glob(_STEM_PATTERN + SEGMENT_SUFFIX),
            *self._folder.glob(_STEM_PATTERN + parity.SUFFIX),
        ]
        return sorted({file.with_suffix(SEGMENT_SUFFIX) for file in files})

    def _load_segment(self, path: Path, header: SpoolSegmentHeader | None = None) -> bool:
        """Add a segment from an earlier session. Return False if its header is past repair."""
        with contextlib.closing(RecoveringReader(path, header)) as reader:
            if reader.header is None:
                return False
            segment = SpoolSegment(path, reader.header, _size_on_disk(path))
            for entry in reader.entries():
                segment.count(entry)
        self._count_damaged(path, reader.lost_frames)
        _log_repair(segment, reader)
        self.segments.append(segment)
        return True

    def _load_headerless_segment(self, path: Path) -> None:
        """Add a segment with a rebuilt header, or else count its frames and delete it."""
        adjacent = [
            AdjacentSegment(segment.header, segment.until_us)
            for segment in self.segments
            if abs(int(segment.path.stem) - int(path.stem)) == 1
        ]
        if header := rebuild_header(path, adjacent):
            self._load_segment(path, header)
            return
        with contextlib.closing(RecoveringReader(path)) as reader:
            list(reader.entries())  # there are none, but this counts the lost frames
        self._count_damaged(path, reader.lost_frames)
        log.warning("%s is deleted: its header is missing or past repair", path)
        _delete_files(path)

    # Writing, and making room

    def _write(self, writing: _SegmentBeingWritten, record: bytes, frames: int) -> None:
        """Append a record, which holds this many wanted frames, after making room for it."""
        file = writing.file
        start = file.tell()
        new_size = start + len(record)
        if writing.parity_writer:
            new_size += parity.size_for(new_size)
        while not self._has_room_for(new_size - writing.segment.size):
            if not self._free_some_room():
                raise OSError(errno.ENOSPC, "it is full")
        writing.segment.size = new_size
        if file.write(record) < len(record):
            file.truncate(start)  # or the next session would take half a record for damage
            raise OSError(errno.ENOSPC, "the disk is full")
        if writing.parity_writer:
            writing.parity_writer.append(record, frames)
        if time.monotonic() > self._synced_at + _SYNC_EVERY_S:
            os.fsync(file.fileno())
            self._synced_at = time.monotonic()

    def _has_room_for(self, size: int) -> bool:
        disk = shutil.disk_usage(self._folder)
        room_on_disk = disk.free - min(_RESERVED_SHARE * disk.total, _MAX_RESERVED_BYTES)
        room_in_limit = self._limit - sum(segment.size for segment in self.segments)
        return size <= min(room_in_limit, room_on_disk)

    def _free_some_room(self) -> bool:
        """Drop the oldest WZ frames, or else the oldest segment. Return False if there is none."""
        closed = self.closed_segments
        if not closed:
            return False
        with_wz_frames = [segment for segment in closed if segment.wz_frames]
        if not with_wz_frames:
            self._drop_segment(closed[0])
            return True
        try:
            self._drop_wz_frames(with_wz_frames[0])
        except OSError:
            self._drop_segment(with_wz_frames[0])
        return True

    def _drop_segment(self, segment: SpoolSegment) -> None:
        self.remove(segment)
        self._count_dropped(segment.key_frames, segment.wz_frames)

    def _drop_wz_frames(self, segment: SpoolSegment) -> None:
        """Rewrite a segment with only its key frames."""
        first_record = header_record(segment.header)
        with atomic_write(segment.path) as file:
            file.write(first_record)
            for entry in reduce_entries(self.entries(segment), SpoolEntry.key_frame_only):
                file.write(entry_record(entry))
            # The old parity must never be found beside the new segment, even after a power cut.
            segment.path.with_suffix(parity.SUFFIX).unlink(missing_ok=True)
        if self._has_parity:
            with contextlib.suppress(OSError):  # a segment without parity is better than none
                parity.protect(segment.path, first_record, segment.key_frames)
        dropped = segment.wz_frames
        segment.size = _size_on_disk(segment.path)
        segment.wz_frames = 0
        segment.acked_frames = 0
        self._count_dropped(key_frames=0, wz_frames=dropped)

    def _handle_write_error(self, error: OSError) -> None:
        self._warn_of_drops(f"the spool cannot be written: {error.strerror}")
        self.end_segment()

    # Counting losses

    def _count_dropped(self, key_frames: int, wz_frames: int) -> None:
        self._dropped_key_frames += key_frames
        self._dropped_wz_frames += wz_frames
        if key_frames or wz_frames:
            self._warn_of_drops("the spool has no room for all the footage")

    def _count_damaged(self, path: Path, frames: int) -> None:
        if frames > 0:
            self.damaged_frames += frames
            log.warning(
                "%s is damaged, and %d frames are lost (%d since the start); check the disk",
                path,
                frames,
                self.damaged_frames,
            )

    def _warn_of_drops(self, cause: str) -> None:
        now = time.monotonic()
        if now > self._warned_at + _WARN_EVERY_S:
            self._warned_at = now
            log.warning(
                "%s; %d Wyner-Ziv and %d key frames are dropped so far",
                cause,
                self._dropped_wz_frames,
                self._dropped_key_frames,
            )


def _log_repair(segment: SpoolSegment, reader: RecoveringReader) -> None:
    if reader.was_repaired and not segment.is_repair_logged:
        segment.is_repair_logged = True
        log.warning("damage in %s was repaired; the disk may be failing", segment.path)


@contextlib.contextmanager
def _left_alone_on_error(path: Path) -> Iterator[None]:
    try:
        yield
    except (NewerSpoolSegmentError, OSError) as error:
        log.warning("%s is left alone: %s", path, error)


def _size_on_disk(path: Path) -> int:
    """Return the bytes that a segment and its parity file take."""
    size = 0
    for file in (path, path.with_suffix(parity.SUFFIX)):
        with contextlib.suppress(OSError):
            size += file.stat().st_size
    return size


def _delete_files(path: Path) -> None:
    # The parity file goes first, because one that is found alone means that a segment was lost.
    for file in (path.with_suffix(parity.SUFFIX), path):
        with contextlib.suppress(OSError):
            file.unlink()


def _lock_folder(folder: Path) -> int:
    """Return a descriptor that holds an exclusive lock on a folder that can be written."""
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        if not os.access(folder, os.W_OK):
            raise PermissionError(errno.EACCES, "Permission denied")
    except OSError:
        os.close(descriptor)
        raise
    return descriptor
