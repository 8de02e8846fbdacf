"""The server's cache of its cameras' stills.

A camera sends only a still's coarse layers at first, and the server fetches finer ones when someone
looks at them. So each still is a sparse .lar file of its full length, with holes where layers have
not been fetched, and a description in JSON beside it. Nothing lists the holes: a substream is
cached if its checksum is right.

Stills may use half of the disk's reserve; see `Archive.spare_bytes_for_stills`. Without that room,
a new still takes the place of the camera's oldest, and no more layers are fetched.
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

_DESCRIPTION_VERSION = 1
_DESCRIPTION_PATTERN = "[0-9a-f]" * 12 + ".json"  # a still's name is its id in hexadecimal
_FOLDER_TIME_RESOLUTION_NS = 10**9  # on the coarsest file systems


class StillDiskSpace:
    """The disk space that stills may take. `spare_bytes` returns how much there is now."""

    def __init__(self, spare_bytes: Callable[[], int], health: ServerHealth) -> None:
        self._spare_bytes = spare_bytes
        self.health = health

    def has_room_for(self, size: int) -> bool:
        """Return whether so many bytes would leave as many again for the footage that is coming."""
        return 2 * size <= self._spare_bytes()


class StillDescription(msgspec.Struct):
    """What the server knows about a still. It is stored as JSON beside the .lar file."""

    version: int
    time: datetime  # when it was taken
    cause: Cause
    size: int  # bytes in the whole file
    coarse: int  # bytes at its start, which came with the camera's offer
    fetched: int = 0  # bytes that have been fetched beyond those
    is_dropped: bool = False  # the camera no longer has it, so no more can be fetched


class CachedStill:
    """One still's two files. Its methods read or write the disk, so they block."""

    def __init__(self, path: Path, description: StillDescription, disk: StillDiskSpace) -> None:
        self.path = path
        self.description = description
        self.fetch_lock = asyncio.Lock()  # held while layers are being fetched
        self._disk = disk

    @property
    def number(self) -> int:
        """The id that the camera knows the still by."""
        return int(self.path.stem, 16)

    @property
    def cached_bytes(self) -> int:
        return min(self.description.coarse + self.description.fetched, self.description.size)

    def create(self, coarse: bytes) -> None:
        """Write both files, with a hole after the coarse layers. A failure leaves neither."""
        self.path.parent.mkdir(exist_ok=True)
        with atomic_write(self.path) as file:
            file.write(coarse)
            file.truncate(self.description.size)
        try:
            self.save_description()
        except OSError:
            self.delete()
            raise

    def missing_ranges(self, numbers: Iterable[int]) -> list[range]:
        """Return the byte ranges of those of these substreams that are not cached, in order."""
        missing: list[range] = []
        position = 0
        with lar.Decoder(self.path) as decoder:
            for number in sorted(numbers):
                if decoder.file.has_intact_substream(number):
                    continue
                span = decoder.file.span(number)
                if span and span.start >= position:
                    missing.append(span)
                    position = span.stop
        return missing

    def may_grow(self, size: int) -> bool:
        """Return whether the disk has room for more of the still's layers, and count it if not."""
        has_room = self._disk.has_room_for(size)
        if not has_room:
            self._disk.health.count("still_layers_refused_for_disk", 1)
        return has_room

    def write(self, spans: Sequence[range], data: bytes) -> None:
        """Fill holes in the file. `data` has the bytes of all the spans, one after another."""
        if data and not self.may_grow(len(data)):
            raise OSError(errno.ENOSPC, NO_DISK_SPACE)
        with self.path.open("r+b", buffering=0) as file:
            offset = 0
            for span in spans:
                os.pwrite(file.fileno(), data[offset : offset + len(span)], span.start)
                offset += len(span)
        self.description.fetched += len(data)

    def save_description(self) -> None:
        """Store the description, unless the still has been deleted meanwhile."""
        if self.path.exists():
            with atomic_write(self.path.with_suffix(".json")) as file:
                file.write(msgspec.json.encode(self.description))

    def delete(self) -> None:
        self.path.with_suffix(".json").unlink(missing_ok=True)
        self.path.unlink(missing_ok=True)


def read_description(still_path: Path) -> StillDescription:
    """Return the description that lies beside a still's .lar file."""
    data = still_path.with_suffix(".json").read_bytes()
    try:
        description = msgspec.json.decode(data, type=StillDescription)
    except msgspec.DecodeError as error:
        raise SidelightError(f"its note is damaged: {error}") from error
    if description.version != _DESCRIPTION_VERSION:
        raise SidelightError("a newer Sidelight wrote it")
    return description


def substreams_within(file: LarContainer, span: range) -> range:
    """Return the numbers of the substreams that have a byte in this range of the file."""
    numbers = range(file.header.substream_count)
    start = bisect_right(numbers, span.start, key=lambda number: file.span(number).stop)
    stop = bisect_left(numbers, span.stop, key=lambda number: file.span(number).start)
    return range(start, stop)


class StillCache:
    """One camera's stills. The oldest are deleted to stay within the limits."""

    def __init__(self, folder: Path, limits: StillLimits, disk: StillDiskSpace) -> None:
        self.stills: dict[str, CachedStill] = {}  # by name
        self._folder = folder
        self._limits = limits
        self._disk = disk
        # The inode and the modification time of each description, when it was last read.
        self._file_versions: dict[str, tuple[int, int]] = {}
        remove_old_drafts(folder)
        self.refresh()

    def refresh(self) -> None:
        """Catch up with other processes' changes. Only descriptions that have changed are read."""
        versions = {}
        for path in self._folder.glob(_DESCRIPTION_PATTERN):
            with contextlib.suppress(FileNotFoundError):
                status = path.stat()
                versions[path.stem] = (status.st_ino, status.st_mtime_ns)
        for name in self._file_versions.keys() - versions.keys():
            self.stills.pop(name, None)
        for name, version in versions.items():
            if self._file_versions.get(name) != version:
                self._load(name)
        self._file_versions = versions

    def _load(self, name: str) -> None:
        path = self._folder / f"{name}.lar"
        try:
            description = read_description(path)
        except (OSError, SidelightError) as error:
            log.warning("%s is left out: %s", path, error)
            return
        still = self.stills.setdefault(name, CachedStill(path, description, self._disk))
        if not still.fetch_lock.locked():  # during a fetch, the one in memory is the newer
            still.description = description

    def newest_first(self) -> list[CachedStill]:
        return sorted(self.stills.values(), key=lambda still: still.description.time, reverse=True)

    async def add(self, offer: StillOffer, taken: datetime, coarse: bytes) -> CachedStill:
        """Store a still's coarse layers. A still that is cached already stays as it is."""
        name = f"{offer.id:012x}"
        if name not in self.stills:
            _check_against_offer(offer, coarse)
            description = StillDescription(
                version=_DESCRIPTION_VERSION,
                time=taken,
                cause=offer.cause,
                size=offer.size,
                coarse=offer.coarse_size,
            )
            still = CachedStill(self._folder / f"{name}.lar", description, self._disk)
            await self._make_room(len(coarse))
            await asyncio.to_thread(still.create, coarse)
            self.stills[name] = still
        still = self.stills[name]
        await self.trim(keep=still)
        return still

    async def delete(self, still: CachedStill) -> None:
        self.stills.pop(still.path.stem, None)
        await asyncio.to_thread(still.delete)

    async def trim(self, keep: CachedStill) -> None:
        """Delete the oldest stills that exceed the limits of number and size, but never `keep`."""
        count = 1
        total_bytes = keep.cached_bytes
        for still in self.newest_first():
            if still is keep:
                continue
            count += 1
            total_bytes += still.cached_bytes
            if count > self._limits.keep or total_bytes > self._limits.megabytes * 10**6:
                await self.delete(still)

    async def _make_room(self, size: int) -> None:
        """Delete the oldest stills if the disk needs that, but only if they would free enough."""
        if await asyncio.to_thread(self._disk.has_room_for, size):
            return
        oldest_first = self.newest_first()[::-1]
        freed_so_far = list(accumulate(still.cached_bytes for still in oldest_first))
        count = bisect_left(freed_so_far, size) + 1
        if count > len(oldest_first):
            self._disk.health.count("stills_refused_for_disk", 1)
            raise OSError(errno.ENOSPC, NO_DISK_SPACE)
        for still in oldest_first[:count]:
            await self.delete(still)
        self._disk.health.count("stills_deleted_for_disk", count)


def _check_against_offer(offer: StillOffer, coarse: bytes) -> None:
    """Raise ProtocolError unless these bytes begin the .lar file that the camera has offered."""
    try:
        file = LarContainer(coarse)
    except SidelightError as error:
        raise ProtocolError(f"a still is malformed: {error}") from error
    if max(file.header.width, file.header.height) > MAX_VIDEO_SIDE:
        raise ProtocolError(f"a still is over the limit of {MAX_VIDEO_SIDE} pixels a side")
    if file.size != offer.size or file.body_start > len(coarse):
        raise ProtocolError("a still does not agree with its offer")


class StillCaches:
    """The caches of all cameras, each in a subfolder.

    If the folder `is_shared` with other nodes, a cache is read again when its subfolder changes.
    `spare_disk` returns the bytes that stills may take.
    """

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
        self._disk = StillDiskSpace(spare_disk, health)
        self._by_camera: dict[str, StillCache] = {}
        self._refreshed_mtime_ns: dict[str, int] = {}  # of each subfolder, at its last refresh
        folder.mkdir(exist_ok=True)

    def all(self) -> dict[str, StillCache]:
        """Return the cache of each camera that has a subfolder, by the camera's name."""
        cameras = (path.name for path in self._folder.iterdir() if path.is_dir())
        return {camera: self.for_camera(camera) for camera in cameras}

    def find(self, camera: str) -> StillCache | None:
        """Return a camera's cache if it has a subfolder. The name may come from a request."""
        with contextlib.suppress(SidelightError):
            if (self._folder / check_name(camera)).is_dir():
                return self.for_camera(camera)
        return None

    def for_camera(self, camera: str) -> StillCache:
        """Return a camera's cache, which is empty if it has sent no still yet."""
        if camera not in self._by_camera:
            self._by_camera[camera] = StillCache(self._folder / camera, self._limits, self._disk)
        elif self._is_shared and (self._folder / camera).is_dir():
            self._refresh_if_changed(camera)
        return self._by_camera[camera]

    def _refresh_if_changed(self, camera: str) -> None:
        mtime_ns = (self._folder / camera).stat().st_mtime_ns
        # A folder that has only just changed may change again, and keep the same time.
        is_recent = abs(time.time_ns() - mtime_ns) < _FOLDER_TIME_RESOLUTION_NS
        if is_recent or mtime_ns != self._refreshed_mtime_ns.get(camera):
            self._refreshed_mtime_ns[camera] = mtime_ns
            self._by_camera[camera].refresh()
