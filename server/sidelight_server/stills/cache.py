"""What the server holds of a camera's stills.

Each is a .lar file of its full length, with holes where layers have not been fetched, and a note in
JSON beside it. Nothing lists the holes: a substream is held if its checksum is right.

Stills may use half of the disk's reserve; see `Archive.spare_for_stills`. Without that room, a new
one takes the place of the camera's oldest, and no more layers are fetched.
"""

import asyncio
import contextlib
import errno
import logging
import os
import time
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterable, Sequence
from datetime import datetime
from itertools import accumulate
from pathlib import Path

import msgspec

from sidelight import lar
from sidelight.errors import ProtocolError, SidelightError
from sidelight.files import atomic_write, remove_old_drafts
from sidelight.lar.container import LarContainer
from sidelight.limits import MAX_VIDEO_SIDE
from sidelight.names import check_name
from sidelight.protocol.stills import Cause, StillOffer
from sidelight_server.config import StillLimits
from sidelight_server.health import ServerHealth

log = logging.getLogger(__name__)

NO_DISK_SPACE = "the disk has no room for stills"
_VERSION = 1


class StillDiskSpace:
    """The room that stills may take. `spare` gives it in bytes."""

    def __init__(self, spare: Callable[[], int], health: ServerHealth) -> None:
        self._spare = spare
        self.health = health

    def has(self, size: int) -> bool:
        """Return whether so many bytes leave as many again for the footage that is coming."""
        return 2 * size <= self._spare()


class StillDescription(msgspec.Struct):
    version: int
    time: datetime
    cause: Cause
    size: int
    coarse: int
    fetched: int = 0  # bytes of the file, beyond the coarse ones
    is_dropped: bool = False  # by the camera


class CachedStill:
    """Its methods read or write the disk."""

    def __init__(self, path: Path, note: StillDescription, room: StillDiskSpace) -> None:
        self.path = path
        self.description = note
        self._room = room
        self.fetch_lock = asyncio.Lock()

    @property
    def number(self) -> int:
        return int(self.path.stem, 16)

    @property
    def cached_bytes(self) -> int:
        return min(self.description.coarse + self.description.fetched, self.description.size)

    def missing_ranges(self, numbers: Iterable[int]) -> list[range]:
        """Where those of these substreams lie that are not held, in the file's order."""
        with lar.Decoder(self.path) as decoder:
            spans = (
                decoder.file.span(n)
                for n in sorted(numbers)
                if not decoder.file.has_intact_substream(n)
            )
            found: list[range] = []
            for span in spans:
                if span and span.start >= (found[-1].stop if found else 0):
                    found.append(span)
            return found

    def may_grow(self, size: int) -> bool:
        """Return whether the disk has room for more of its layers, and count it if not."""
        if not (has_room := self._room.has(size)):
            self._room.health.count("still_layers_refused_for_disk", 1)
        return has_room

    def write(self, spans: Sequence[range], data: bytes) -> None:
        if data and not self.may_grow(len(data)):
            raise OSError(errno.ENOSPC, NO_DISK_SPACE)
        with self.path.open("r+b", buffering=0) as file:
            at = 0
            for span in spans:
                os.pwrite(file.fileno(), data[at : at + len(span)], span.start)
                at += len(span)
        self.description.fetched += len(data)

    def save_description(self) -> None:
        if self.path.exists():
            with atomic_write(self.path.with_suffix(".json")) as file:
                file.write(msgspec.json.encode(self.description))

    def delete(self) -> None:
        self.path.with_suffix(".json").unlink(missing_ok=True)
        self.path.unlink(missing_ok=True)


def substreams_within(file: LarContainer, span: range) -> range:
    """The numbers of those that have a byte in it."""
    numbers = range(file.header.substream_count)
    first = bisect_right(numbers, span.start, key=lambda number: file.span(number).stop)
    return range(first, bisect_left(numbers, span.stop, key=lambda number: file.span(number).start))


class StillCache:
    """One camera's stills. The oldest are deleted to stay within the limits."""

    def __init__(self, folder: Path, limits: StillLimits, room: StillDiskSpace) -> None:
        self._folder = folder
        self._limits = limits
        self._room = room
        self.stills: dict[str, CachedStill] = {}
        self._notes: dict[str, tuple[int, int]] = {}  # each file's inode and time, when it was read
        remove_old_drafts(folder)
        self.refresh()

    def refresh(self) -> None:
        """Take up what other processes have written. Only notes that have changed are read."""
        notes = {}
        for path in self._folder.glob(f"{'[0-9a-f]' * 12}.json"):
            with contextlib.suppress(FileNotFoundError):
                status = path.stat()
                notes[path.stem] = status.st_ino, status.st_mtime_ns
        for name in self._notes.keys() - notes.keys():
            self.stills.pop(name, None)
        for name in (name for name, version in notes.items() if self._notes.get(name) != version):
            try:
                note = read_description(path := self._folder / f"{name}.lar")
                still = self.stills.setdefault(name, CachedStill(path, note, self._room))
                if not still.fetch_lock.locked():
                    still.description = note
            except (OSError, SidelightError) as error:
                log.warning("%s is left out: %s", self._folder / f"{name}.lar", error)
        self._notes = notes

    def newest_first(self) -> list[CachedStill]:
        return sorted(self.stills.values(), key=lambda still: still.description.time, reverse=True)

    async def add(self, offer: StillOffer, taken: datetime, coarse: bytes) -> CachedStill:
        """One that is here already stays as it is."""
        if (name := f"{offer.id:012x}") not in self.stills:
            _check(offer, coarse)
            note = StillDescription(_VERSION, taken, offer.cause, offer.size, offer.coarse_size)
            still = CachedStill(self._folder / f"{name}.lar", note, self._room)
            await self._make_room(len(coarse))
            await asyncio.to_thread(_create, still, coarse)
            self.stills[name] = still
        still = self.stills[name]
        await self.trim(keep=still)
        return still

    async def delete(self, still: CachedStill) -> None:
        self.stills.pop(still.path.stem, None)
        await asyncio.to_thread(still.delete)

    async def trim(self, keep: CachedStill) -> None:
        total = keep.cached_bytes
        others = (still for still in self.newest_first() if still is not keep)
        for count, still in enumerate(others, 2):
            total += still.cached_bytes
            if count > self._limits.keep or total > self._limits.megabytes * 10**6:
                await self.delete(still)

    async def _make_room(self, size: int) -> None:
        """Delete the oldest stills if the disk needs that, but only if they free enough."""
        if await asyncio.to_thread(self._room.has, size):
            return
        oldest_first = self.newest_first()[::-1]
        freed = list(accumulate(still.cached_bytes for still in oldest_first))
        count = bisect_left(freed, size) + 1
        if count > len(oldest_first):
            self._room.health.count("stills_refused_for_disk", 1)
            raise OSError(errno.ENOSPC, NO_DISK_SPACE)
        for still in oldest_first[:count]:
            await self.delete(still)
        self._room.health.count("stills_deleted_for_disk", count)


class StillCaches:
    """If the folder `is_shared` with other nodes, an album is read again when it changes."""

    def __init__(
        self,
        folder: Path,
        limits: StillLimits,
        is_shared: bool,
        spare_disk: Callable[[], int],
        health: ServerHealth,
    ) -> None:
        self._folder = folder
        self._limits = limits
        self._is_shared = is_shared
        self._room = StillDiskSpace(spare_disk, health)
        self._by_camera: dict[str, StillCache] = {}
        self._read_at: dict[str, int] = {}
        folder.mkdir(exist_ok=True)

    def all(self) -> dict[str, StillCache]:
        return {
            own.name: self.for_camera(own.name) for own in self._folder.iterdir() if own.is_dir()
        }

    def find(self, camera: str) -> StillCache | None:
        with contextlib.suppress(SidelightError):
            if (self._folder / check_name(camera)).is_dir():
                return self.for_camera(camera)
        return None

    def for_camera(self, camera: str) -> StillCache:
        if camera not in self._by_camera:
            self._by_camera[camera] = StillCache(self._folder / camera, self._limits, self._room)
        elif self._is_shared and (self._folder / camera).is_dir():
            changed = (self._folder / camera).stat().st_mtime_ns
            # A folder's time is coarse, so one that has only just changed may yet change unseen.
            if changed != self._read_at.get(camera) or abs(time.time_ns() - changed) < 10**9:
                self._read_at[camera] = changed
                self._by_camera[camera].refresh()
        return self._by_camera[camera]


def read_description(still: Path) -> StillDescription:
    try:
        note = msgspec.json.decode(still.with_suffix(".json").read_bytes(), type=StillDescription)
    except msgspec.DecodeError as error:
        raise SidelightError(f"its note is damaged: {error}") from error
    if note.version != _VERSION:
        raise SidelightError("a newer Sidelight wrote it")
    return note


def _check(offer: StillOffer, coarse: bytes) -> None:
    try:
        file = LarContainer(coarse)
    except SidelightError as error:
        raise ProtocolError(f"a still is malformed: {error}") from error
    if max(file.header.width, file.header.height) > MAX_VIDEO_SIDE:
        raise ProtocolError(f"a still is over the limit of {MAX_VIDEO_SIDE} pixels a side")
    if file.size != offer.size or file.body_start > len(coarse):
        raise ProtocolError("a still does not agree with its offer")


def _create(still: CachedStill, coarse: bytes) -> None:
    still.path.parent.mkdir(exist_ok=True)
    with atomic_write(still.path) as file:
        file.write(coarse)
        file.truncate(still.description.size)
    try:
        still.save_description()
    except OSError:
        still.delete()
        raise
