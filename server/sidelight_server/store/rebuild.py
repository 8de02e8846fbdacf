"""Lists the segments that the catalogue lacks, from their files. No file is changed.

It may run while cameras record and retention deletes. It takes the cameras in turn, and each one's
files newest first, as those are what people look for and what cameras may send again. A batch is
listed whole or not at all, and files that are listed are passed over, so it can be resumed.

Files may repeat one another's frames. A file's last fragment may never have been acknowledged, and
then came again into another file; and a camera may have sent frames again before their file was
listed. Such fragments are left off the end of a segment, where no frame is lost by that.
"""

import fcntl
import os
from collections import defaultdict, deque
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path

from sidelight.errors import SidelightError
from sidelight.protocol.identity import check_name
from sidelight_server.record.fragment import read_fragments
from sidelight_server.store import files
from sidelight_server.store.archive import events_of, segment_of
from sidelight_server.store.catalogue import Catalogue, Event, Segment

LARGEST_FILE = 128 << 20  # bytes; a segment is far smaller
_FIRST_BATCH = 4  # files. Batches start small, so that every camera's newest are listed at once
_LARGEST_BATCH = 64
_LOOK_AHEAD = 4  # files past a batch, whose frames the last fragments in it may repeat


@dataclass
class Findings:
    segments: int = 0
    frames: int = 0
    faults: list[str] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)  # of what is harmless


@dataclass(frozen=True, slots=True)
class _Prefix:
    """A file up to the end of one of its fragments."""

    segment: Segment
    first_us: int  # that fragment's first time in its run
    events: list[Event]  # in that fragment


@dataclass(frozen=True, slots=True)
class _File:
    name: str
    modified_ns: int
    prefixes: list[_Prefix]  # one for each sound fragment


def list_missing(folder: Path, catalogue: Catalogue, found: Findings) -> Iterator[None]:
    """Do the rebuild. It yields after each file, where the caller may give it up."""
    turns = deque(_batches(folder, camera) for camera in files.subfolders(folder))
    while turns:
        if (batch := next(turns[0], None)) is None:
            turns.popleft()
            continue
        turns.rotate(-1)
        names, older_names = batch
        listed = catalogue.listed(names + older_names)
        read: list[_File] = []
        for name in names:
            if name not in listed and (file := _read(folder, name, found)):
                read.append(file)
            yield
        if read:
            older = (_read(folder, name, Findings()) for name in older_names if name not in listed)
            _list(
                folder, catalogue, _without_repeats(catalogue, read, [*filter(None, older)]), found
            )


def _batches(folder: Path, camera: str) -> Iterator[tuple[list[str], list[str]]]:
    """Yield a camera's names in batches, newest first, each with the few that come after it."""
    names = files.names(folder, camera, newest_first=True)
    size = _FIRST_BATCH
    waiting: list[str] = []
    while waiting := waiting + list(islice(names, size + _LOOK_AHEAD - len(waiting))):
        yield waiting[:size], waiting[size:]
        waiting = waiting[size:]
        size = min(2 * size, _LARGEST_BATCH)


def _read(folder: Path, name: str, found: Findings) -> _File | None:
    path = folder / name
    prefixes: list[_Prefix] = []
    try:
        camera = check_name(files.camera_of(name))
        with path.open("rb") as file:
            # If a recorder has just made it, this waits until it is listed or deleted.
            fcntl.flock(file, fcntl.LOCK_SH)
            status = os.fstat(file.fileno())
            segment = None
            for fragment, end in read_fragments(file, min(status.st_size, LARGEST_FILE)):
                segment = segment_of(camera, name, fragment, end, segment)
                prefixes.append(_Prefix(segment, fragment.first_us, events_of(fragment)))
    except FileNotFoundError:
        return None
    except (OSError, SidelightError) as error:
        found.faults.append(f"{path}: {getattr(error, 'strerror', error)}")
        return None
    if not prefixes:
        found.remarks.append(f"{path}: nothing in it can be read, so it is left out")
    return _File(name, status.st_mtime_ns, prefixes) if prefixes and status.st_nlink else None


def _without_repeats(
    catalogue: Catalogue, batch: list[_File], older: list[_File]
) -> list[list[_Prefix]]:
    """Return the fragments that are to be listed of each file."""
    segments = sorted(
        (file.prefixes[0].segment for file in batch), key=lambda segment: segment.first_us
    )
    taken: dict[int, list[tuple[int, int]]] = defaultdict(list)  # spans of each run's times
    for segment in segments:
        if segment.run not in taken:
            taken[segment.run] = catalogue.spans_of_run(
                segment.camera, segment.run, segment.first_us
            )

    def take(segment: Segment) -> None:
        taken[segment.run].append((segment.first_us, segment.last_us))

    # All but the last fragment of a file was surely acknowledged, so that is placed first.
    kept: dict[str, list[_Prefix]] = {}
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


def _is_within(prefix: _Prefix, spans: list[tuple[int, int]]) -> bool:
    """Return whether other segments have all the frames of the prefix's last fragment."""
    return any(first <= prefix.first_us and prefix.segment.last_us <= last for first, last in spans)


def _overlaps(prefix: _Prefix, spans: list[tuple[int, int]]) -> bool:
    return any(first <= prefix.segment.last_us and prefix.first_us <= last for first, last in spans)


def _list(folder: Path, catalogue: Catalogue, kept: list[list[_Prefix]], found: Findings) -> None:
    entries = [
        (prefixes[-1].segment, [event for prefix in prefixes for event in prefix.events])
        for prefixes in kept
    ]
    if not entries:
        return
    segments = [segment for segment, _ in entries]
    catalogue.restore(segments[0].camera, entries)
    # Retention may have deleted a file since it was read.
    catalogue.forget([own.path for own in segments if not (folder / own.path).exists()])
    found.segments += len(segments)
    found.frames += sum(segment.frames for segment in segments)
