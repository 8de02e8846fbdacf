"""The recordings: segments' files, and the catalogue that lists them. All of it blocks.

A fragment is written and synced, then entered in the catalogue, and only then acknowledged. So the
catalogue never lists what a crash can take away, and bytes past what it lists are ignored.
"""

import contextlib
import errno
import logging
import os
import secrets
import shutil
import threading
from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from pathlib import Path

from sidelight.errors import SidelightError
from sidelight.saving import sync_folder
from sidelight_server.config import Recording
from sidelight_server.record.fragment import Fragment, Shape, fragments_in
from sidelight_server.store.catalogue import (
    Catalogue,
    Event,
    OverlapError,
    Segment,
    SegmentGoneError,
)
from sidelight_server.store.database import CatalogueError, UnknownOutcomeError
from sidelight_server.watch.health import Health, Trouble

log = logging.getLogger(__name__)

FOLDER = "recordings"
_SEGMENT_US = 60_000_000
_SEGMENT_BYTES = 32 << 20
_LEAST_SEGMENTS = 16  # in the room that there is, so that a little can be deleted at a time
_FREE_SHARE, _MOST_FREE = 0.05, 1_000_000_000  # that is left on the disk by default
_AT_ONCE = 32


@dataclass(frozen=True, slots=True)
class Tape:
    """A segment that may be added to."""

    segment: Segment
    shape: Shape
    fragments: int
    sealed_us: int  # it has the sealed layer up to this time, from the start of a strip


def segment_of(
    camera: str, path: str, fragment: Fragment, size: int, before: Segment | None
) -> Segment:
    """What the catalogue says of a file of this size, once the fragment is at its end."""
    ends = {"end_us": fragment.end_us, "last_us": fragment.last_us, "bytes": size}
    if before:
        return replace(before, frames=before.frames + len(fragment.samples), **ends)  # type: ignore[arg-type]
    starts = {"start_us": fragment.start_us, "run": fragment.run, "first_us": fragment.first_us}
    return Segment(camera, path, frames=len(fragment.samples), **starts, **ends)


def events_of(fragment: Fragment) -> list[Event]:
    start_us, motion = fragment.start_us, fragment.motion
    return (
        [Event(start_us + motion.from_us, start_us + motion.until_us, motion.peak)]
        if motion
        else []
    )


class Archive:
    def __init__(
        self, data: Path, catalogue: Catalogue, settings: Recording, health: Health
    ) -> None:
        self.folder, self.catalogue, self._settings, self._health = (
            data / FOLDER,
            catalogue,
            settings,
            health,
        )
        self.folder.mkdir(exist_ok=True)
        total = shutil.disk_usage(self.folder).total
        self._limit = None if settings.gigabytes is None else settings.gigabytes * 1e9
        free = settings.free_megabytes
        self._reserve = min(_FREE_SHARE * total, _MOST_FREE) if free is None else free * 1e6
        self._segment_bytes = min(_SEGMENT_BYTES, (self._limit or total) / _LEAST_SEGMENTS)
        self._deleting = threading.Lock()

    @property
    def free(self) -> int:
        return shutil.disk_usage(self.folder).free

    @property
    def spare(self) -> int:
        """The bytes that others may write before any footage has to go."""
        return max(round(self.free - 1.1 * self._reserve), 0)

    def append(self, camera: str, tape: Tape | None, fragment: Fragment) -> Tape:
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
                    or self.free <= self._reserve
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

    def fragments(self, camera: str, start_us: int, end_us: int) -> Iterator[Fragment]:
        """Those that are sound, and overlap the span."""
        for segment in self.catalogue.segments_in(camera, start_us, end_us):
            yield from (
                f for f in self.read(segment) if f.start_us < end_us and f.end_us > start_us
            )

    def read(self, segment: Segment) -> list[Fragment]:
        found, cause = [], "is damaged"
        try:
            with (self.folder / segment.path).open("rb") as file:
                found = [fragment for fragment, _ in fragments_in(file.read(segment.bytes))]
        except (OSError, SidelightError) as error:
            cause = f"cannot be read: {getattr(error, 'strerror', error)}"
        lost = segment.frames - sum(len(fragment.samples) for fragment in found)
        # One that has just been deleted for its age is no fault.
        if lost and self._is_listed(segment):
            self._health.report(
                Trouble.DAMAGE, f"{lost} frames are lost, as {FOLDER}/{segment.path} {cause}"
            )
        return found

    def expire(self, before_us: int) -> None:
        """Delete what ended before this time, and the oldest of what is over the limit of size."""
        with self._deleting:
            while old := [
                own for own in self.catalogue.oldest(_AT_ONCE) if own.end_us <= before_us
            ]:
                for segment in old:
                    self._delete(segment, "age")
            while (
                self._limit
                and sum(self.catalogue.sizes().values()) > self._limit
                and (old := self.catalogue.oldest(1))
            ):
                self._delete(old[0], "size")

    def make_room(self, needed: int = 0) -> None:
        """If the disk is full, say so, and delete the oldest footage."""
        if self.free > self._reserve and not needed:
            return
        self._health.report(
            Trouble.DISK_FULL, "the disk is full, so the oldest footage is being deleted"
        )
        with self._deleting:
            while self.free <= 1.1 * self._reserve + needed and (
                old := self.catalogue.oldest(_AT_ONCE)
            ):
                # Files go first, as a catalogue on a full disk cannot even note a deletion.
                unlinked = []
                for segment in old:
                    self._unlink(segment)
                    unlinked.append(segment)
                    if self.free > 1.1 * self._reserve + needed:
                        break
                for segment in unlinked:
                    self._delete(segment, "disk")

    def _is_listed(self, segment: Segment) -> bool:
        with self._deleting:  # a file goes before its entry does
            return self.catalogue.has(segment)

    def _fits(self, tape: Tape, fragment: Fragment) -> bool:
        segment = tape.segment
        is_short = (
            fragment.start_us - segment.start_us < _SEGMENT_US
            and segment.bytes < self._segment_bytes
        )
        return is_short and tape.shape == fragment.shape

    def _append(self, camera: str, tape: Tape | None, fragment: Fragment) -> Tape:
        sealed_us = tape.sealed_us if tape else -1
        if bundles := fragment.bundles:
            new = tuple(own for own in bundles if own.until_us > sealed_us)
            fragment, sealed_us = replace(fragment, bundles=new), bundles[-1].until_us
        before, number = (tape.segment, tape.fragments + 1) if tape else (None, 1)
        name = before.path if before else _new_name(camera, fragment.start_us)
        path, size = self.folder / name, before.bytes if before else 0
        data = (
            fragment.noted(number, fragment.start_us - before.start_us)
            if before
            else fragment.header() + fragment.noted(1, 0)
        )
        if before and path.stat().st_size != size:
            raise SegmentGoneError(name)
        segment = segment_of(camera, name, fragment, size + len(data), before)
        try:
            self._write(path, data, is_new=before is None)
            self.catalogue.record(segment, before, events_of(fragment))
        except UnknownOutcomeError:
            raise
        except (OSError, CatalogueError, OverlapError, SegmentGoneError):
            with contextlib.suppress(OSError):
                os.truncate(path, size) if before else path.unlink()
            raise
        return Tape(segment, fragment.shape, number, sealed_us)

    def _write(self, path: Path, data: bytes, is_new: bool) -> None:
        made = is_new and not path.parent.is_dir()
        if made:
            path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("xb" if is_new else "r+b") as file:
            file.seek(0, os.SEEK_END)
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        for folder in path.parents[: 3 if made else int(is_new)]:
            sync_folder(folder)

    def _delete(self, segment: Segment, reason: str) -> None:
        self._unlink(segment)
        self.catalogue.forget(segment)
        self._health.count(f"deleted_for_{reason}_bytes", segment.bytes)

    def _unlink(self, segment: Segment) -> None:
        (path := self.folder / segment.path).unlink(missing_ok=True)
        with contextlib.suppress(OSError):  # it is not empty
            path.parent.rmdir()


def _new_name(camera: str, start_us: int) -> str:
    start = datetime.fromtimestamp(start_us // 10**6, UTC)
    return f"{camera}/{start:%Y-%m-%d/%H%M%S}-{secrets.token_hex(4)}.mp4"
