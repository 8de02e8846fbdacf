"""Chooses which footage to delete, and deletes it. All of it blocks.

Footage past the limits of age and size is always deleted. A disk that is short of space is
different, because something else may be filling it, and would take whatever is freed:

- The *reserve* is the space that is to stay free. The disk is *short* when it has no more.
- The *floor* is each camera's newest `floor_hours` of footage, however old that is. Anything beyond
  it is deleted, oldest first, until the disk has its reserve again.
- Within the floor, footage is deleted only byte for byte in exchange for new footage. Bytes that
  are recorded while the disk is short are *owed*, and a segment is deleted once its size is owed.
- When a write fails for lack of space, a little is deleted in *advance*. No more is advanced until
  new footage has filled that room. So if something else takes it, recording stops, and the floor
  stays.
"""

import contextlib
import enum
import os
import shutil
import threading
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import islice
from pathlib import Path

from sidelight_server.config import RecordingConfig
from sidelight_server.health import ServerHealth, Trouble
from sidelight_server.recording import layout
from sidelight_server.recording.catalogue import END_OF_TIME_US, Catalogue, RecordingSegment

# By default the reserve is this share of the disk, up to this many bytes.
_RESERVE_SHARE = 0.05
_MAX_RESERVE_BYTES = 1_000_000_000
_HYSTERESIS = 1.1  # this many times the reserve is freed, so that deleting does not restart at once
# An advance also covers the catalogue's own growth: this share of the footage, up to so many bytes.
_HEADROOM_SHARE = 1 / 16
_MAX_HEADROOM_BYTES = 4 << 20
_BATCH_SEGMENTS = 32  # that are deleted in one transaction
_BATCH_PAUSE_S = 0.001  # lets a thread that is waiting for the deletion lock have it


class _DeletionReason(enum.StrEnum):
    """Why footage is deleted. The value is part of a statistic's name."""

    AGE = "age"
    SIZE = "size"
    DISK = "disk"


class Evictor:
    """Keeps the recordings within their limits and within the disk. Any thread may use it."""

    def __init__(
        self, data: Path, catalogue: Catalogue, settings: RecordingConfig, health: ServerHealth
    ) -> None:
        self._folder = data / layout.RECORDINGS_FOLDER
        self._incomplete_marker = data / layout.INCOMPLETE_MARKER
        self._catalogue = catalogue
        self._settings = settings
        self._health = health
        self._block_bytes = os.statvfs(self._folder).f_frsize or 1
        if settings.free_megabytes is None:
            disk_bytes = shutil.disk_usage(self._folder).total
            self.reserve_bytes = min(_RESERVE_SHARE * disk_bytes, _MAX_RESERVE_BYTES)
        else:
            self.reserve_bytes = settings.free_megabytes * 1e6
        self.deletion_lock = threading.Lock()  # held while a file is gone and its entry is not
        self._stopping = threading.Event()

        self._accounts_lock = threading.Lock()  # guards the two below
        self._owed_bytes: Counter[str] = Counter()  # by camera
        self._advanced_bytes = 0

    @property
    def free_bytes(self) -> int:
        return shutil.disk_usage(self._folder).free

    @property
    def spare_bytes(self) -> int:
        """The bytes that others may write before any footage has to be deleted."""
        return max(round(self.free_bytes - _HYSTERESIS * self.reserve_bytes), 0)

    @property
    def is_disk_short(self) -> bool:
        return self.free_bytes <= self.reserve_bytes

    @property
    def is_rebuilding(self) -> bool:
        """While this is true, the catalogue does not know which footage is the oldest."""
        return self._incomplete_marker.exists()

    def stop(self) -> None:
        """Make every deletion, now and later, end after one batch."""
        self._stopping.set()

    def account_for_growth(self, camera: str, old_size: int, new_size: int) -> None:
        """Set a segment's new bytes against any advance, and owe the rest if the disk is short."""
        growth = self._size_on_disk(new_size) - self._size_on_disk(old_size)
        is_disk_short = self.is_disk_short
        with self._accounts_lock:
            covered_by_advance = min(growth, self._advanced_bytes)
            self._advanced_bytes -= covered_by_advance
            if is_disk_short:
                self._owed_bytes[camera] += growth - covered_by_advance
            elif self.spare_bytes:
                self._owed_bytes.clear()
        if is_disk_short:
            # Otherwise the catalogue's log would take the room that deleted footage has left.
            self._catalogue.database.rewind_log()

    def expire(self, before_us: int) -> None:
        """Delete what ended before this time, and the oldest of what is over the size limit."""
        self._delete_all(partial(self._ended_before, before_us), _DeletionReason.AGE)
        gigabytes = self._settings.gigabytes
        if gigabytes is not None and not self.is_rebuilding:
            self._delete_all(partial(self._over_limit, gigabytes * 1e9), _DeletionReason.SIZE)

    def make_room(self, needed: int = 0) -> None:
        """If the disk is short, report that, and delete what may be deleted.

        `needed` is the size of a write that has just failed.
        """
        if not self.is_disk_short and not needed:
            return
        wanted_bytes = _HYSTERESIS * self.reserve_bytes + needed
        floor_starts = {} if self.is_rebuilding else self._floor_starts()

        message = "the disk is full, so the oldest footage is being deleted"
        try:
            beyond_floors = partial(self._beyond_floors, floor_starts, wanted_bytes)
            self._delete_all(beyond_floors, _DeletionReason.DISK)
            if self.free_bytes <= wanted_bytes:
                message = (
                    f"the disk is full, with {self.free_bytes / 1e6:.1f} MB free. Each camera's "
                    f"newest {self._settings.floor_hours:g} h is deleted only to fit new footage: "
                    "free some space"
                )
                # A camera with a whole floor pays for itself, as its oldest footage drops out.
                owing_cameras = list(self._owed_bytes)  # a copy, as recorders add to it
                debtors = [camera for camera in owing_cameras if camera not in floor_starts]
                within_floors = partial(self._within_floors, needed, debtors)
                self._delete_all(within_floors, _DeletionReason.DISK, debtors)
        finally:
            self._health.report(Trouble.DISK_FULL, message)

    def _floor_starts(self) -> dict[str, int]:
        """Return the time at which the floor starts, for each camera that has a whole floor."""
        floor_us = round(self._settings.floor_hours * 3600e6)
        starts = {
            camera: self._catalogue.start_of_newest(camera, floor_us)
            for camera, size in self._catalogue.sizes().items()
            if size
        }
        return {camera: start_us for camera, start_us in starts.items() if start_us is not None}

    # Each of the next four yields the names of one batch. A file is deleted before the next name is
    # asked for, so they can go by the free space as it grows.

    def _ended_before(self, before_us: int) -> Iterator[str]:
        for segment in self._catalogue.oldest(_BATCH_SEGMENTS):
            if segment.end_us <= before_us:
                yield segment.path

    def _over_limit(self, max_bytes: float) -> Iterator[str]:
        excess = sum(self._catalogue.sizes().values()) - max_bytes
        if excess <= 0:
            return
        for segment in self._catalogue.oldest(_BATCH_SEGMENTS):
            yield segment.path
            excess -= segment.bytes
            if excess <= 0:
                return

    def _beyond_floors(self, floor_starts: dict[str, int], wanted_bytes: float) -> Iterator[str]:
        """Yield the oldest segments outside the cameras' floors, until enough space is free."""
        segments: list[RecordingSegment] = []
        for camera, start_us in floor_starts.items():
            segments += self._catalogue.oldest_of(camera, start_us, _BATCH_SEGMENTS)
        segments.sort(key=lambda segment: segment.start_us)
        for segment in segments[:_BATCH_SEGMENTS]:
            if self.free_bytes > wanted_bytes:
                return
            yield segment.path

    def _within_floors(self, needed: int, debtors: list[str]) -> Iterator[str]:
        """Yield the segments within the floors that new footage has paid for, or is about to."""
        sizes = self._catalogue.sizes()
        if needed:
            headroom = min(_MAX_HEADROOM_BYTES, _HEADROOM_SHARE * sum(sizes.values()))
            max_advance = needed + headroom
        elif any(self._owed_bytes[camera] for camera in debtors):
            max_advance = 0
        else:
            return
        candidates = self._oldest_files() if self.is_rebuilding else self._oldest_of_largest(sizes)
        for name in candidates:
            with self._accounts_lock:
                owed = sum(self._owed_bytes[camera] for camera in debtors)
                is_paid_for = self._size_on_disk(self._file_size(name)) <= owed
                may_advance = self.free_bytes <= max_advance and self._advanced_bytes < max_advance
            if not (is_paid_for or may_advance):
                return
            yield name

    def _oldest_of_largest(self, sizes: dict[str, int]) -> Iterator[str]:
        """Keep yielding the oldest segment of the camera with the most bytes, but never its last.

        Going by age alone would take everything from a camera that has been offline.
        """
        remaining_bytes = Counter(sizes)
        candidates: dict[str, deque[RecordingSegment]] = {}
        while remaining_bytes:
            camera, _ = remaining_bytes.most_common(1)[0]
            if camera not in candidates:
                oldest = self._catalogue.oldest_of(camera, END_OF_TIME_US, _BATCH_SEGMENTS + 1)
                candidates[camera] = deque(oldest[:-1])
            if candidates[camera]:
                segment = candidates[camera].popleft()
                remaining_bytes[camera] -= segment.bytes
                yield segment.path
            else:
                del remaining_bytes[camera]

    def _oldest_files(self) -> Iterator[str]:
        """Do as `_oldest_of_largest` does without the catalogue, going by days and not by bytes."""
        cameras = layout.list_cameras(self._folder)
        cameras.sort(key=lambda camera: len(layout.list_dates(self._folder, camera)), reverse=True)
        for camera in cameras:
            oldest = list(islice(layout.segment_names(self._folder, camera), _BATCH_SEGMENTS + 1))
            yield from oldest[:-1]

    # Deleting

    def _delete_all(
        self,
        next_batch: Callable[[], Iterable[str]],
        reason: _DeletionReason,
        debtors: list[str] | None = None,
    ) -> None:
        """Delete batches of segments until `next_batch` gives none.

        For footage within the floors, `debtors` has the cameras whose new footage it is traded for.
        """
        while True:
            with self.deletion_lock:
                # Files go first, because a catalogue on a full disk cannot even store a deletion.
                deleted = []
                for name in islice(next_batch(), _BATCH_SEGMENTS):
                    freed_bytes = self._delete_file(name, reason)
                    deleted.append(name)
                    self._account_for_deletion(name, freed_bytes, debtors)
                if deleted and reason is _DeletionReason.DISK:
                    self._catalogue.database.rewind_log()
                self._catalogue.remove(deleted)
            if not deleted or self._stopping.wait(_BATCH_PAUSE_S):
                return

    def _delete_file(self, name: str, reason: _DeletionReason) -> int:
        """Delete a segment's file, and its folder if that is then empty. Return the bytes freed."""
        size = self._file_size(name)
        path = self._folder / name
        path.unlink(missing_ok=True)
        with contextlib.suppress(OSError):
            path.parent.rmdir()
        self._health.count(f"deleted_for_{reason}_bytes", size)
        return self._size_on_disk(size)

    def _account_for_deletion(self, name: str, freed_bytes: int, debtors: list[str] | None) -> None:
        with self._accounts_lock:
            if debtors is None:
                self._repay([layout.camera_of(name)], freed_bytes)
            else:
                self._advanced_bytes += self._repay(debtors, freed_bytes)

    def _repay(self, cameras: list[str], freed_bytes: int) -> int:
        """Set freed bytes against what these cameras owe, and return what is left over."""
        for camera in cameras:
            paid = min(freed_bytes, self._owed_bytes[camera])
            self._owed_bytes[camera] -= paid
            freed_bytes -= paid
        return freed_bytes

    def _file_size(self, name: str) -> int:
        try:
            return (self._folder / name).stat().st_size
        except FileNotFoundError:
            return 0

    def _size_on_disk(self, size: int) -> int:
        """Round a file's size up to whole blocks of the file system."""
        return size + -size % self._block_bytes
