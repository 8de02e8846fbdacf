"""The reels on disk, within a limit. One thread at a time may use it."""

import contextlib
import errno
import fcntl
import logging
import os
import shutil
import tempfile
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO

from sidelight.files import DRAFT_SUFFIX, atomic_write, sync_folder
from sidelight.protocol.recording import SpoolReport
from sidelight_client.spool import parity
from sidelight_client.spool import segment as reel
from sidelight_client.spool.parity import ParityFileWriter
from sidelight_client.spool.recovery import AdjacentSegment, RecoveringReader, rebuild_header
from sidelight_client.spool.segment import (
    NewerSpoolSegmentError,
    SpoolEntry,
    SpoolSegmentHeader,
    reduce_entries,
)

log = logging.getLogger(__name__)

_SYNC_EVERY_S = 10.0  # what a power cut can cost; more often would wear an SD card
_LEFT_FREE = 0.02  # of the disk, for everything else on it
_MOST_LEFT_FREE = 100_000_000
_COMPLAIN_EVERY_S = 60.0
# In a smaller spool than this, segments are so short that parity would crowd out the footage.
_LEAST_LIMIT_FOR_PARITY = 500_000
_NUMBER = "[0-9]" * 10


@dataclass(slots=True, eq=False)
class SpoolSegment:
    path: Path
    header: SpoolSegmentHeader
    size: int = 0  # bytes, those of its parity file included
    keys: int = 0  # these two count the frames that are wanted
    wz_frames: int = 0
    kept_until_us: int = -1  # how far the server has got with it, since the camera started
    kept_frames: int = 0  # up to that time
    until_us: int = -1  # the time of its last frame
    refusals: int = 0
    # The times of the groups that the server failed to decode, once for each failure.
    undecodable_us: list[int] = field(default_factory=list)
    is_repair_logged: bool = False

    @property
    def frames(self) -> int:
        return self.keys + self.wz_frames

    def count(self, entry: SpoolEntry) -> None:
        self.until_us = entry.gop.time_us
        keys, wz_frames = entry.wanted_frames
        self.keys, self.wz_frames = self.keys + keys, self.wz_frames + wz_frames


class SpoolSegmentStore:
    def __init__(self, folder: Path, limit: int) -> None:
        self.segments: list[SpoolSegment] = []  # oldest first; the last may be open
        self.open: tuple[SpoolSegment, IO[bytes]] | None = None
        self.dropped_keys = self.dropped_wz = 0
        self.damaged_frames = 0
        self._folder, self._limit = folder, limit
        self._has_parity = limit >= _LEAST_LIMIT_FOR_PARITY
        self._parity: ParityFileWriter | None = None  # of the open segment
        self._lock: int | None = None
        self._is_temporary = False
        self._number, self._synced_at, self._complained_at = 0, 0.0, -_COMPLAIN_EVERY_S

    @property
    def report(self) -> SpoolReport:
        size, frames = (
            sum(r.size for r in self.segments),
            sum(r.keys + r.wz_frames for r in self.segments),
        )
        return SpoolReport(size, frames, self.dropped_wz, self.dropped_keys)

    def load(self) -> None:
        """Take up what earlier runs left."""
        with contextlib.suppress(OSError):
            if self._folder.is_dir():
                self._claim()
        if self._lock is None:
            return
        files = [*self._folder.glob(f"{_NUMBER}.reel"), *self._folder.glob(_NUMBER + parity.SUFFIX)]
        headless = []
        for path in sorted({file.with_suffix(".reel") for file in files}):
            self._number = max(self._number, int(path.stem))
            with _left_alone_on_error(path):
                if not self._take_up(path):
                    headless.append(path)
        for path in headless:
            with _left_alone_on_error(path):
                self._take_up_headless(path)
        self.segments.sort(key=lambda segment: segment.path)
        if self.segments:
            log.info("the spool holds %d frames from before", self.report.spool_frames)

    def begin(self, label: SpoolSegmentHeader) -> None:
        self.end()
        try:
            if self._lock is None:
                self._claim()
            self._number += 1
            path = self._folder / f"{self._number:010d}.reel"
            self.open = SpoolSegment(path, label), path.open("xb", buffering=0)
            self.segments.append(self.open[0])
            label_record = reel.header_record(label)
            if self._has_parity:
                self._parity = ParityFileWriter(path, label_record)
            self._write(label_record, frames=0)
            sync_folder(self._folder)
        except OSError as error:
            self._fail(error)

    def add(self, entry: SpoolEntry) -> None:
        """If its reel could not be written, it counts as dropped."""
        if self.open:
            try:
                self._write(reel.entry_record(entry), sum(entry.wanted_frames))
            except OSError as error:
                self._fail(error)
        if self.open:
            self.open[0].count(entry)
        else:
            self._note_drops(*entry.wanted_frames)

    def end(self) -> None:
        if self.open:
            file, self.open = self.open[1], None
            with contextlib.suppress(OSError), file:
                os.fsync(file.fileno())
        if self._parity:
            self._parity.close()
            self._parity = None

    def entries(self, own: SpoolSegment) -> Iterator[SpoolEntry]:
        """Yield what can be trusted of a segment, and at its end count the rest as damaged.

        An OSError is a fault that may pass, such as too many open files, and costs no frames.
        """
        kept_until_us = own.kept_until_us
        kept_and_unreadable = own.kept_frames
        readable = SpoolSegment(own.path, own.header)
        with contextlib.closing(RecoveringReader(own.path, own.header)) as salvage:
            for entry in salvage.entries(own.undecodable_us):
                readable.count(entry)
                if entry.gop.time_us <= kept_until_us:
                    kept_and_unreadable -= sum(entry.wanted_frames)
                yield entry
        if own not in self.segments:  # it was dropped meanwhile, and counted as that
            return
        frames_before = own.frames
        own.keys = min(own.keys, readable.keys)
        own.wz_frames = min(own.wz_frames, readable.wz_frames)
        # What the server took on an earlier try is not lost, whatever has become of it here.
        self._note_damage(own.path, frames_before - own.frames - max(kept_and_unreadable, 0))
        self._note_repair(own, salvage)

    def remove(self, own: SpoolSegment, is_lost: bool = False) -> None:
        if own in self.segments:
            self.segments.remove(own)
            _delete(own.path)
            self._note_drops(own.keys * is_lost, own.wz_frames * is_lost)

    def give_up(self, segment: SpoolSegment) -> None:
        """Remove a segment that cannot be sent, and count what the server lacks as damaged."""
        if segment in self.segments:
            self._note_damage(segment.path, segment.frames - segment.kept_frames)
            self.remove(segment)

    def close(self) -> None:
        self.end()
        if self._lock is not None:
            if self._is_temporary:
                shutil.rmtree(self._folder, ignore_errors=True)
            os.close(self._lock)
            self._lock = None

    def _claim(self) -> None:
        """Without a folder of its own, a camera still rides out an outage, but not a restart."""
        try:
            self._folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            self._lock = _locked(self._folder)
        except OSError as error:
            cause = (
                "another camera is using it"
                if isinstance(error, BlockingIOError)
                else error.strerror
            )
            log.warning(
                "the spool cannot be in %s (%s), so it will not outlive this run",
                self._folder,
                cause,
            )
            self._folder, self._is_temporary = Path(tempfile.mkdtemp(prefix="sidelight-")), True
            self._lock = _locked(self._folder)
        for draft in self._folder.glob(f".*{DRAFT_SUFFIX}"):
            draft.unlink()

    def _take_up(self, path: Path, label: SpoolSegmentHeader | None = None) -> bool:
        """Add a segment from an earlier run, unless its header is past repair."""
        with contextlib.closing(RecoveringReader(path, label)) as salvage:
            if salvage.label is None:
                return False
            found = SpoolSegment(path, salvage.label, _stored_size(path))
            for entry in salvage.entries():
                found.count(entry)
        self._note_damage(path, salvage.lost_frames)
        self._note_repair(found, salvage)
        self.segments.append(found)
        return True

    def _take_up_headless(self, path: Path) -> None:
        neighbours = [
            AdjacentSegment(segment.header, segment.until_us)
            for segment in self.segments
            if abs(int(segment.path.stem) - int(path.stem)) == 1
        ]
        if label := rebuild_header(path, neighbours):
            self._take_up(path, label)
            return
        with contextlib.closing(RecoveringReader(path)) as salvage:
            list(salvage.entries())
        self._note_damage(path, salvage.lost_frames)
        log.warning("%s is deleted: its header is missing or past repair", path)
        _delete(path)

    def _write(self, record: bytes, frames: int) -> None:
        assert self.open
        own, file = self.open
        start = file.tell()
        end = start + len(record)
        size = end + parity.size_for(end) if self._parity else end
        while self._is_short_of(size - own.size):
            if not self._shed():
                raise OSError(errno.ENOSPC, "it is full")
        own.size = size
        if file.write(record) < len(record):
            file.truncate(start)  # or the next run would take half a record for damage
            raise OSError(errno.ENOSPC, "the disk is full")
        if self._parity:
            self._parity.append(record, frames)
        if time.monotonic() > self._synced_at + _SYNC_EVERY_S:
            os.fsync(file.fileno())
            self._synced_at = time.monotonic()

    def _is_short_of(self, size: int) -> bool:
        disk = shutil.disk_usage(self._folder)
        spare = disk.free - min(_LEFT_FREE * disk.total, _MOST_LEFT_FREE)
        return size > min(self._limit - sum(own.size for own in self.segments), spare)

    def _shed(self) -> bool:
        """Wyner-Ziv frames go first, oldest first; then key frames. False if nothing is left."""
        closed = [own for own in self.segments if not self.open or own is not self.open[0]]
        if thick := next((own for own in closed if own.wz_frames), None):
            try:
                self._thin(thick)
            except OSError:
                self.remove(thick, is_lost=True)
        elif closed:
            self.remove(closed[0], is_lost=True)
        return bool(closed)

    def _thin(self, own: SpoolSegment) -> None:
        label_record = reel.header_record(own.header)
        with atomic_write(own.path) as file:
            file.write(label_record)
            for entry in reduce_entries(self.entries(own), SpoolEntry.key_frame_only):
                file.write(reel.entry_record(entry))
            # The old parity must never be found beside the new segment, even after a power cut.
            own.path.with_suffix(parity.SUFFIX).unlink(missing_ok=True)
        if self._has_parity:
            with contextlib.suppress(OSError):  # a segment without parity is better than none
                parity.protect(own.path, label_record, own.keys)
        dropped = own.wz_frames
        own.size = _stored_size(own.path)
        own.wz_frames = 0
        own.kept_frames = 0
        self._note_drops(0, dropped)

    def _fail(self, error: OSError) -> None:
        self._complain(f"the spool cannot be written: {error.strerror}")
        self.end()

    def _note_drops(self, keys: int, wz_frames: int) -> None:
        self.dropped_keys, self.dropped_wz = self.dropped_keys + keys, self.dropped_wz + wz_frames
        if keys or wz_frames:
            self._complain("the spool has no room for all the footage")

    def _note_damage(self, path: Path, frames: int) -> None:
        if frames > 0:
            self.damaged_frames += frames
            log.warning(
                "%s is damaged, and %d frames are lost (%d since the start); check the disk",
                path,
                frames,
                self.damaged_frames,
            )

    def _note_repair(self, own: SpoolSegment, salvage: RecoveringReader) -> None:
        if salvage.was_repaired and not own.is_repair_logged:
            own.is_repair_logged = True
            log.warning("damage in %s was repaired; the disk may be failing", own.path)

    def _complain(self, cause: str) -> None:
        if time.monotonic() > self._complained_at + _COMPLAIN_EVERY_S:
            self._complained_at, drops = time.monotonic(), (self.dropped_wz, self.dropped_keys)
            log.warning("%s; %d Wyner-Ziv and %d key frames are dropped so far", cause, *drops)


@contextlib.contextmanager
def _left_alone_on_error(path: Path) -> Iterator[None]:
    try:
        yield
    except (NewerSpoolSegmentError, OSError) as error:
        log.warning("%s is left alone: %s", path, error)


def _stored_size(path: Path) -> int:
    """Return the bytes that a segment and its parity file take."""
    size = 0
    for file in (path, path.with_suffix(parity.SUFFIX)):
        with contextlib.suppress(OSError):
            size += file.stat().st_size
    return size


def _delete(path: Path) -> None:
    # The parity file goes first, because one that is found alone means that a segment was lost.
    for file in (path.with_suffix(parity.SUFFIX), path):
        with contextlib.suppress(OSError):
            file.unlink()


def _locked(folder: Path) -> int:
    handle = os.open(folder, os.O_RDONLY)
    try:
        fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
        if not os.access(folder, os.W_OK):
            raise PermissionError(errno.EACCES, "Permission denied")
    except OSError:
        os.close(handle)
        raise
    return handle
