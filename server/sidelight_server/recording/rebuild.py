"""Lists the segments that the catalogue lacks, from their files. No file is changed.

It may run while cameras record and retention deletes. It takes the cameras in turn, and each one's
files newest first, as those are what people look for and what cameras may send again. A batch is
listed whole or not at all, and files that are listed are passed over, so it can be resumed.

Files may repeat one another's frames. A file's last fragment may never have been acknowledged, and
then came again into another file; and a camera may have sent frames again before their file was
listed. Such fragments are left off the end of a segment, where no frame is lost by that.
"""

import fcntl
import logging
import os
import threading
from collections import defaultdict, deque
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path

from sidelight.errors import SidelightError
from sidelight.files import sync_folder
from sidelight.names import check_name
from sidelight_server.recording import layout
from sidelight_server.recording.archive import events_of, segment_of
from sidelight_server.recording.catalogue import (
    Catalogue,
    Database,
    RecordedMotion,
    RecordingSegment,
)
from sidelight_server.recording.fragment import read_fragments

LARGEST_FILE = 128 << 20  # bytes; a segment is far smaller
_FIRST_BATCH = 4  # files. Batches start small, so that every camera's newest are listed at once
_LARGEST_BATCH = 64
_LOOK_AHEAD = 4  # files past a batch, whose frames the last fragments in it may repeat


@dataclass
class CheckReport:
    segments: int = 0
    frames: int = 0
    faults: list[str] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)  # of what is harmless


@dataclass(frozen=True, slots=True)
class _SegmentPrefix:
    """A file up to the end of one of its fragments."""

    segment: RecordingSegment
    first_us: int  # that fragment's first time in its run
    events: list[RecordedMotion]  # in that fragment


@dataclass(frozen=True, slots=True)
class _SegmentFile:
    name: str
    modified_ns: int
    prefixes: list[_SegmentPrefix]  # one for each sound fragment


def list_missing(folder: Path, catalogue: Catalogue, found: CheckReport) -> Iterator[None]:
    """Do the rebuild. It yields after each file, where the caller may give it up."""
    turns = deque(_batches(folder, camera) for camera in layout.subfolders(folder))
    while turns:
        if (batch := next(turns[0], None)) is None:
            turns.popleft()
            continue
        turns.rotate(-1)
        names, older_names = batch
        listed = catalogue.listed(names + older_names)
        read: list[_SegmentFile] = []
        for name in names:
            if name not in listed and (file := _read(folder, name, found)):
                read.append(file)
            yield
        if read:
            older = (
                _read(folder, name, CheckReport()) for name in older_names if name not in listed
            )
            _list(
                folder, catalogue, _without_repeats(catalogue, read, [*filter(None, older)]), found
            )


def _batches(folder: Path, camera: str) -> Iterator[tuple[list[str], list[str]]]:
    """Yield a camera's names in batches, newest first, each with the few that come after it."""
    names = layout.names(folder, camera, newest_first=True)
    size = _FIRST_BATCH
    waiting: list[str] = []
    while waiting := waiting + list(islice(names, size + _LOOK_AHEAD - len(waiting))):
        yield waiting[:size], waiting[size:]
        waiting = waiting[size:]
        size = min(2 * size, _LARGEST_BATCH)


def _read(folder: Path, name: str, found: CheckReport) -> _SegmentFile | None:
    path = folder / name
    prefixes: list[_SegmentPrefix] = []
    try:
        camera = check_name(layout.camera_of(name))
        with path.open("rb") as file:
            # If a recorder has just made it, this waits until it is listed or deleted.
            fcntl.flock(file, fcntl.LOCK_SH)
            status = os.fstat(file.fileno())
            segment = None
            for fragment, end in read_fragments(file, min(status.st_size, LARGEST_FILE)):
                segment = segment_of(camera, name, fragment, end, segment)
                prefixes.append(_SegmentPrefix(segment, fragment.first_us, events_of(fragment)))
    except FileNotFoundError:
        return None
    except (OSError, SidelightError) as error:
        found.faults.append(f"{path}: {getattr(error, 'strerror', error)}")
        return None
    if not prefixes:
        found.remarks.append(f"{path}: nothing in it can be read, so it is left out")
    return (
        _SegmentFile(name, status.st_mtime_ns, prefixes) if prefixes and status.st_nlink else None
    )


def _without_repeats(
    catalogue: Catalogue, batch: list[_SegmentFile], older: list[_SegmentFile]
) -> list[list[_SegmentPrefix]]:
    """Return the fragments that are to be listed of each file."""
    segments = sorted(
        (file.prefixes[0].segment for file in batch), key=lambda segment: segment.first_us
    )
    taken: dict[int, list[tuple[int, int]]] = defaultdict(list)  # spans of each run's times
    for segment in segments:
        if segment.run not in taken:
            taken[segment.run] = catalogue.spans_of_session(
                segment.camera, segment.run, segment.first_us
            )

    def take(segment: RecordingSegment) -> None:
        taken[segment.run].append((segment.first_us, segment.last_us))

    # All but the last fragment of a file was surely acknowledged, so that is placed first.
    kept: dict[str, list[_SegmentPrefix]] = {}
    for file in batch:
        sure = file.prefixes[:-1]
        while sure and _is_within(sure[-1], taken[sure[-1].segment.run]):
            sure.pop()
        kept[file.name] = sure
        if sure:
            take(sure[-1].segment)
    for file in older:
        if len(file.prefixes) > 1:
            take(file.prefixes[-2].segment)
    for file in sorted(batch, key=lambda file: file.modified_ns, reverse=True):
        last = file.prefixes[-1]
        if not _overlaps(last, taken[last.segment.run]):
            kept[file.name] = file.prefixes
            take(last.segment)
    return [prefixes for prefixes in kept.values() if prefixes]


def _is_within(prefix: _SegmentPrefix, spans: list[tuple[int, int]]) -> bool:
    """Return whether other segments have all the frames of the prefix's last fragment."""
    return any(first <= prefix.first_us and prefix.segment.last_us <= last for first, last in spans)


def _overlaps(prefix: _SegmentPrefix, spans: list[tuple[int, int]]) -> bool:
    return any(first <= prefix.segment.last_us and prefix.first_us <= last for first, last in spans)


def _list(
    folder: Path, catalogue: Catalogue, kept: list[list[_SegmentPrefix]], found: CheckReport
) -> None:
    entries = [
        (prefixes[-1].segment, [event for prefix in prefixes for event in prefix.events])
        for prefixes in kept
    ]
    if not entries:
        return
    segments = [segment for segment, _ in entries]
    catalogue.restore(segments[0].camera, entries)
    # Retention may have deleted a file since it was read.
    catalogue.remove([own.path for own in segments if not (folder / own.path).exists()])
    found.segments += len(segments)
    found.frames += sum(segment.frames for segment in segments)


# MERGED: Opening a data folder: who else may have it open, and a catalogue that is ready for use.

log = logging.getLogger(__name__)

# While this file is there, no entry of the catalogue can be trusted.
_REBUILDING = "rebuilding"


@contextmanager
def rebuilding(data: Path) -> Iterator[None]:
    """If this is cut short, the next start does it again."""
    (data / _REBUILDING).touch()
    yield
    (data / layout.INCOMPLETE_MARKER).unlink(missing_ok=True)
    (data / _REBUILDING).unlink(missing_ok=True)


@contextmanager
def open_catalogue(data: Path, url: str | None, *, fills: bool = True) -> Iterator[Catalogue]:
    """Open the catalogue. One that is empty, beside recordings, is marked as incomplete.

    An incomplete one is filled first, unless the caller sees to that with `fill_catalogue`.
    """
    with closing(Database(url, data)) as database:
        catalogue = Catalogue(database)
        with (data / "schema.lock").open("a") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            database.prepare()
            if (data / _REBUILDING).exists():
                catalogue.clear()
                (data / _REBUILDING).rename(data / layout.INCOMPLETE_MARKER)
            elif not catalogue.oldest(1) and layout.has_segments(data / layout.RECORDINGS_FOLDER):
                (data / layout.INCOMPLETE_MARKER).touch()
                sync_folder(data)
        if fills and is_incomplete(data):
            log.warning("the catalogue lacks the recordings, and is being rebuilt from them")
            fill_catalogue(data, catalogue, threading.Event())
            if is_incomplete(data):
                raise SidelightError(f"{data}: a server is rebuilding its catalogue; wait for that")
        yield catalogue


def is_incomplete(data: Path) -> bool:
    return (data / layout.INCOMPLETE_MARKER).exists()


def fill_catalogue(data: Path, catalogue: Catalogue, stop: threading.Event) -> None:
    """List the recordings that an incomplete catalogue lacks, unless another process is at it.

    What is listed by the time of `stop`, or of a crash, need not be read again.
    """
    marker = data / layout.INCOMPLETE_MARKER
    with ExitStack() as stack:
        try:
            lock = stack.enter_context(marker.open("r+b"))
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except (FileNotFoundError, BlockingIOError):
            return
        found = CheckReport()
        for _ in list_missing(data / layout.RECORDINGS_FOLDER, catalogue, found):
            if stop.is_set():
                return
        for line in (*found.faults, *found.remarks):
            log.warning("%s", line)
        log.info("the catalogue is rebuilt, with %d more segments", found.segments)
        marker.unlink(missing_ok=True)
