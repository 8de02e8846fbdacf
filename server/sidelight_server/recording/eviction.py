"""Chooses which footage to delete, and deletes it. All of it blocks.

Footage past the limits of age and size always goes. A disk that is short of space is different,
because something else may be filling it, and would take whatever is freed:

- The *floor* is each camera's newest `floor_hours` of footage, however old that is. Anything beyond
  it is deleted, oldest first, until the disk has its reserve again.
- Within the floor, footage goes only byte for byte in exchange for new footage. Bytes that are
  recorded while the disk is short are *owed*, and a segment is deleted once its size is owed.
- When a write fails for lack of space, a little is deleted in *advance*. No more is advanced until
  new footage has filled that room. So if something else takes it, recording stops, and the floor
  stays.
"""

import contextlib
import os
import shutil
import threading
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator
from itertools import islice, takewhile
from operator import attrgetter
from pathlib import Path

from sidelight_server.config import RecordingConfig
from sidelight_server.health import ServerHealth, Trouble
from sidelight_server.recording import layout
from sidelight_server.recording.catalogue import ALL_TIME, Catalogue, RecordingSegment

_FREE_SHARE = 0.05  # of the disk, which is left free by default
_MOST_FREE_BYTES = 1_000_000_000
_HYSTERESIS = 1.1  # times the reserve is freed, so that deleting does not start again at once
# An advance also covers the catalogue's own growth: this many bytes, or this share of the footage.
_MOST_HEADROOM_BYTES = 4 << 20
_HEADROOM_SHARE = 1 / 16
_BATCH = 32  # segments that are deleted in one transaction


class Evictor:
    """Any thread may use it."""

    def __init__(
        self, data: Path, catalogue: Catalogue, settings: RecordingConfig, health: ServerHealth
    ) -> None:
        self._folder = data / layout.RECORDINGS_FOLDER
        self._incomplete = data / layout.INCOMPLETE_MARKER
        self._catalogue = catalogue
        self._settings = settings
        self._health = health
        self._block_bytes = os.statvfs(self._folder).f_frsize or 1
        if settings.free_megabytes is None:
            total = shutil.disk_usage(self._folder).total
            self.reserve = min(_FREE_SHARE * total, _MOST_FREE_BYTES)
        else:
            self.reserve = settings.free_megabytes * 1e6
        self.deleting = threading.Lock()  # held while a file is gone and its entry is not
        self.stopping = threading.Event()  # once it is set, a long deletion ends at its next batch
        self._accounting = threading.Lock()
        self._owed_bytes: Counter[str] = Counter()  # by each camera
        self._advanced_bytes = 0

    @property
    def free(self) -> int:
        return shutil.disk_usage(self._folder).free

    @property
    def spare(self) -> int:
        """The bytes that others may write before any footage has to go."""
        return max(round(self.free - _HYSTERESIS * self.reserve), 0)

    @property
    def is_rebuilding(self) -> bool:
        """While this is true, the catalogue does not know which footage is the oldest."""
        return self._incomplete.exists()

    def note_growth(self, camera: str, old_size: int, new_size: int) -> None:
        """Account for a segment that has been made or added to."""
        grown = self._on_disk(new_size) - self._on_disk(old_size)
        is_short = self.free <= self.reserve
        with self._accounting:
            repaid = min(grown, self._advanced_bytes)
            self._advanced_bytes -= repaid
            if is_short:
                self._owed_bytes[camera] += grown - repaid
            elif self.spare:
                self._owed_bytes.clear()
        if is_short:
            self._catalogue.database.rewind_log()  # or it takes the room that footage gave up

    def expire(self, before_us: int) -> None:
        """Delete what ended before this time, and the oldest of what is over the limit of size."""

        def too_old() -> Iterator[str]:
            return (own.path for own in self._catalogue.oldest(_BATCH) if own.end_us <= before_us)

        self._delete_all(too_old, "age")
        if self._settings.gigabytes is not None and not self.is_rebuilding:
            self._delete_all(self._over_the_limit, "size")

    def make_room(self, needed: int = 0) -> None:
        """If the disk is short, say so, and delete what may go.

        `needed` is the size of a write that has just failed.
        """
        if self.free > self.reserve and not needed:
            return
        wanted = _HYSTERESIS * self.reserve + needed
        floors = {} if self.is_rebuilding else self._floors()

        def beyond_the_floor() -> Iterator[str]:
            return takewhile(lambda _: self.free <= wanted, self._oldest_before(floors))

        message = "the disk is full, so the oldest footage is being deleted"
        try:
            self._delete_all(beyond_the_floor, "disk")
            if self.free <= wanted:
                message = (
                    f"the disk is full, with {self.free / 1e6:.1f} MB free. Each camera's newest "
                    f"{self._settings.floor_hours:g} h is deleted only to fit new footage: "
                    "free some space"
                )
                # A camera with a whole floor pays for itself, as its oldest footage leaves it.
                debtors = [camera for camera in list(self._owed_bytes) if camera not in floors]
                self._delete_all(lambda: self._exchanged(needed, debtors), "disk", debtors)
        finally:
            self._health.report(Trouble.DISK_FULL, message)

    def _over_the_limit(self) -> Iterator[str]:
        assert self._settings.gigabytes is not None
        excess = sum(self._catalogue.sizes().values()) - self._settings.gigabytes * 1e9
        for segment in self._catalogue.oldest(_BATCH) if excess > 0 else ():
            if excess > 0:
                yield segment.path
            excess -= segment.bytes

    def _floors(self) -> dict[str, int]:
        """Return the time at which each camera's floor starts, if it has that much footage."""
        floor_us = round(self._settings.floor_hours * 3600e6)
        starts = {
            camera: self._catalogue.start_of_newest(camera, floor_us)
            for camera, size in self._catalogue.sizes().items()
            if size
        }
        return {camera: start_us for camera, start_us in starts.items() if start_us is not None}

    def _oldest_before(self, floors: dict[str, int]) -> list[str]:
        segments: list[RecordingSegment] = []
        for camera, start_us in floors.items():
            segments += self._catalogue.oldest_of(camera, start_us, _BATCH)
        segments.sort(key=attrgetter("start_us"))
        return [segment.path for segment in segments[:_BATCH]]

    def _exchanged(self, needed: int, debtors: list[str]) -> Iterator[str]:
        """Yield the segments within the floor that new footage has paid for, or is about to."""
        sizes = self._catalogue.sizes()
        room = needed and needed + min(_MOST_HEADROOM_BYTES, _HEADROOM_SHARE * sum(sizes.values()))
        if not needed and not any(self._owed_bytes[camera] for camera in debtors):
            return
        candidates = self._oldest_files() if self.is_rebuilding else self._oldest_of_largest(sizes)
        for name in candidates:
            with self._accounting:
                owed = sum(self._owed_bytes[camera] for camera in debtors)
                is_paid_for = self._on_disk(self._size_of(name)) <= owed
                may_advance = self.free <= room and self._advanced_bytes < room
            if not (is_paid_for or may_advance):
                return
            yield name

    def _oldest_of_largest(self, sizes: dict[str, int]) -> Iterator[str]:
        """Yield the oldest segment of the camera with the most bytes, and never a camera's last.

        Going by age alone would take everything from a camera that has been offline.
        """
        remaining = Counter(sizes)
        queues: dict[str, deque[RecordingSegment]] = {}
        while remaining:
            ((camera, _),) = remaining.most_common(1)
            if camera not in queues:
                oldest = self._catalogue.oldest_of(camera, ALL_TIME[1], _BATCH + 1)
                queues[camera] = deque(oldest[:-1])
            if queues[camera]:
                segment = queues[camera].popleft()
                remaining[camera] -= segment.bytes
                yield segment.path
            else:
                del remaining[camera]

    def _oldest_files(self) -> Iterator[str]:
        """Do as `_oldest_of_largest` does without the catalogue, going by days and not by bytes."""
        cameras = layout.subfolders(self._folder)
        cameras.sort(key=lambda camera: -len(layout.subfolders(self._folder / camera)))
        for camera in cameras:
            yield from list(islice(layout.names(self._folder, camera), _BATCH + 1))[:-1]

    def _delete_all(
        self, choose: Callable[[], Iterable[str]], reason: str, debtors: list[str] | None = None
    ) -> None:
        """Delete batches until `choose` gives none. Each name is deleted before the next is read.

        `debtors` is given for footage within the floor: the cameras that it is exchanged for.
        """
        while True:
            with self.deleting:
                # Files go first, as a catalogue on a full disk cannot even note a deletion.
                unlinked = []
                for name in islice(choose(), _BATCH):
                    freed = self._unlink(name, reason)
                    unlinked.append(name)
                    with self._accounting:
                        if debtors is None:
                            self._repay([layout.camera_of(name)], freed)
                        else:
                            self._advanced_bytes += self._repay(debtors, freed)
                if unlinked and reason == "disk":
                    self._catalogue.database.rewind_log()
                self._catalogue.remove(unlinked)
            # The pause lets a recorder that is waiting for the lock have it.
            if not unlinked or self.stopping.wait(0.001):
                return

    def _repay(self, cameras: list[str], freed: int) -> int:
        """Set freed bytes against what these cameras owe, and return what is left over."""
        for camera in cameras:
            paid = min(freed, self._owed_bytes[camera])
            self._owed_bytes[camera] -= paid
            freed -= paid
        return freed

    def _unlink(self, name: str, reason: str) -> int:
        """Return the bytes that are freed."""
        size = self._size_of(name)
        path = self._folder / name
        path.unlink(missing_ok=True)
        with contextlib.suppress(OSError):  # it is not empty
            path.parent.rmdir()
        self._health.count(f"deleted_for_{reason}_bytes", size)
        return self._on_disk(size)

    def _size_of(self, name: str) -> int:
        try:
            return (self._folder / name).stat().st_size
        except FileNotFoundError:
            return 0

    def _on_disk(self, size: int) -> int:
        return size + -size % self._block_bytes
