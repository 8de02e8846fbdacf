"""Opens the catalogue, and rebuilds it from the segments' files if it lacks them.

A rebuild changes no file, and may run while cameras record and retention deletes. It takes the
cameras in turn, and each camera's files newest first, because those are what people look for and
what cameras may send again. A batch of files is listed whole or not at all, and files that are
already listed are skipped, so a rebuild can be resumed.

Files may repeat one another's frames. A file's last fragment may never have been acknowledged, and
then came again into another file. Or a camera sent frames again before their file was listed. Such
fragments are left off the end of a segment, wherever no frame is lost by that.

Two marker files in the data folder carry a rebuild over a restart. `catalogue.incomplete` says that
the entries are right, but that some may be missing. `rebuilding` says that none can be trusted.
"""

import fcntl
import logging
import os
import threading
from collections import defaultdict, deque
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path

from sidelight.errors import SidelightError
from sidelight.files import sync_folder
from sidelight.names import check_name
from sidelight_server.recording import layout
from sidelight_server.recording.archive import motion_events_of, segment_ending_with
from sidelight_server.recording.catalogue import (
    Catalogue,
    Database,
    RecordedMotion,
    RecordingSegment,
)
from sidelight_server.recording.fragment import read_fragments
from sidelight_server.recording.layout import INCOMPLETE_MARKER, RECORDINGS_FOLDER

log = logging.getLogger(__name__)

MAX_SEGMENT_FILE_BYTES = 128 << 20  # no more of a file is read; a real segment is far smaller

_REBUILDING_MARKER = "rebuilding"
# Batches start small and double, so that every camera's newest files are listed at once.
_FIRST_BATCH_FILES = 4
_MAX_BATCH_FILES = 64
_LOOK_AHEAD_FILES = 4  # older files past a batch, whose frames its last fragments may repeat


@dataclass
class CheckReport:
    """What a rebuild or a verification has found."""

    segments: int = 0
    frames: int = 0
    faults: list[str] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)  # about what is harmless


# Opening the catalogue


@contextmanager
def open_catalogue(data: Path, url: str | None, *, fills: bool = True) -> Iterator[Catalogue]:
    """Open the catalogue. If it is empty although there are recordings, mark it as incomplete.

    An incomplete catalogue is filled first, unless `fills` is false: the caller then does that,
    with `fill_catalogue`.
    """
    with closing(Database(url, data)) as database:
        catalogue = Catalogue(database)
        with (data / "schema.lock").open("a") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            database.prepare()
            _mark_if_incomplete(data, catalogue)
        if fills and is_incomplete(data):
            log.warning("the catalogue lacks the recordings, and is being rebuilt from them")
            fill_catalogue(data, catalogue, threading.Event())
            if is_incomplete(data):
                raise SidelightError(f"{data}: a server is rebuilding its catalogue; wait for that")
        yield catalogue


def _mark_if_incomplete(data: Path, catalogue: Catalogue) -> None:
    if (data / _REBUILDING_MARKER).exists():
        catalogue.clear()
        (data / _REBUILDING_MARKER).rename(data / INCOMPLETE_MARKER)
    elif not catalogue.oldest(1) and layout.has_segments(data / RECORDINGS_FOLDER):
        (data / INCOMPLETE_MARKER).touch()
        sync_folder(data)


def is_incomplete(data: Path) -> bool:
    return (data / INCOMPLETE_MARKER).exists()


# The two ways to rebuild it


def fill_catalogue(data: Path, catalogue: Catalogue, stop: threading.Event) -> None:
    """List the recordings that an incomplete catalogue lacks, unless another process is doing so.

    What is listed by the time of `stop`, or of a crash, need not be read again.
    """
    marker = data / INCOMPLETE_MARKER
    with ExitStack() as stack:
        try:
            lock = stack.enter_context(marker.open("r+b"))
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except FileNotFoundError, BlockingIOError:
            return
        report = CheckReport()
        for _ in list_missing(data / RECORDINGS_FOLDER, catalogue, report):
            if stop.is_set():
                return
        for line in (*report.faults, *report.remarks):
            log.warning("%s", line)
        log.info("the catalogue is rebuilt, with %d more segments", report.segments)
        marker.unlink(missing_ok=True)


def rebuild_catalogue(
    data: Path, catalogue: Catalogue, on_file: Callable[[], object]
) -> CheckReport:
    """Empty the catalogue and list every file again. Nothing else may be using the catalogue.

    If this is interrupted, the next `open_catalogue` starts it over.
    """
    (data / _REBUILDING_MARKER).touch()
    catalogue.clear()
    report = CheckReport()
    for _ in list_missing(data / RECORDINGS_FOLDER, catalogue, report):
        on_file()
    (data / INCOMPLETE_MARKER).unlink(missing_ok=True)
    (data / _REBUILDING_MARKER).unlink(missing_ok=True)
    return report


# Listing the files


@dataclass(frozen=True, slots=True)
class _SegmentPrefix:
    """A file from its start to the end of one fragment, which is the prefix's *last fragment*."""

    segment: RecordingSegment  # the catalogue's entry, if the file is listed this far
    fragment_first_us: int  # the session time of the last fragment's first frame
    motion_events: list[RecordedMotion]  # in the last fragment


@dataclass(frozen=True, slots=True)
class _SegmentFile:
    """A segment's file, as it was read."""

    name: str
    modified_ns: int
    prefixes: list[_SegmentPrefix]  # one for each intact fragment, so at least one


@dataclass(frozen=True, slots=True)
class _FileBatch:
    """The names of some of one camera's files, newest first."""

    names: list[str]
    older_names: list[str]  # the few that come next, which are only looked at


def list_missing(folder: Path, catalogue: Catalogue, report: CheckReport) -> Iterator[None]:
    """List the files that the catalogue lacks. This yields after each, so the caller can stop."""
    cameras = deque(_batches(folder, camera) for camera in layout.list_cameras(folder))
    while cameras:
        batches = cameras.popleft()
        if batch := next(batches, None):
            cameras.append(batches)
            yield from _list_batch(folder, catalogue, batch, report)


def _batches(folder: Path, camera: str) -> Iterator[_FileBatch]:
    names = layout.segment_names(folder, camera, newest_first=True)
    size = _FIRST_BATCH_FILES
    waiting: list[str] = []
    while True:
        waiting += islice(names, size + _LOOK_AHEAD_FILES - len(waiting))
        if not waiting:
            return
        yield _FileBatch(names=waiting[:size], older_names=waiting[size:])
        waiting = waiting[size:]
        size = min(2 * size, _MAX_BATCH_FILES)


def _list_batch(
    folder: Path, catalogue: Catalogue, batch: _FileBatch, report: CheckReport
) -> Iterator[None]:
    listed = catalogue.listed(batch.names + batch.older_names)
    files = []
    for name in batch.names:
        if name not in listed and (file := _read_file(folder, name, report)):
            files.append(file)
        yield
    if not files:
        return

    older_files = []
    for name in batch.older_names:
        # The faults of these are reported with their own batch.
        if name not in listed and (file := _read_file(folder, name, CheckReport())):
            older_files.append(file)
    _add_to_catalogue(folder, catalogue, _without_repeats(catalogue, files, older_files), report)


def _read_file(folder: Path, name: str, report: CheckReport) -> _SegmentFile | None:
    """Read a file's intact fragments. Return None if it has none, or has been deleted."""
    path = folder / name
    prefixes: list[_SegmentPrefix] = []
    try:
        camera = check_name(layout.camera_of(name))
        with path.open("rb") as file:
            # If a recorder has just created the file, this waits until it is listed or deleted.
            fcntl.flock(file, fcntl.LOCK_SH)
            status = os.fstat(file.fileno())
            segment = None
            for fragment, end in read_fragments(file, min(status.st_size, MAX_SEGMENT_FILE_BYTES)):
                segment = segment_ending_with(
                    fragment, camera=camera, path=name, size=end, before=segment
                )
                events = motion_events_of(fragment)
                prefixes.append(_SegmentPrefix(segment, fragment.first_us, events))
    except FileNotFoundError:
        return None
    except (OSError, SidelightError) as error:
        report.faults.append(f"{path}: {getattr(error, 'strerror', error)}")
        return None
    if not prefixes:
        report.remarks.append(f"{path}: nothing in it can be read, so it is left out")
        return None
    if not status.st_nlink:  # it was deleted during the wait for the lock
        return None
    return _SegmentFile(name, status.st_mtime_ns, prefixes)


class _ClaimedSpans:
    """The spans of each capture session's time that are listed, or are about to be."""

    def __init__(self, catalogue: Catalogue, files: list[_SegmentFile]) -> None:
        """Start from the catalogue's segments, from the earliest file of each session on."""
        self._by_session: defaultdict[int, list[tuple[int, int]]] = defaultdict(list)
        segments = [file.prefixes[0].segment for file in files]
        for segment in sorted(segments, key=lambda segment: segment.first_us):
            if segment.session_id not in self._by_session:
                self._by_session[segment.session_id] = catalogue.spans_of_session(
                    segment.camera, segment.session_id, segment.first_us
                )

    def claim(self, prefix: _SegmentPrefix) -> None:
        segment = prefix.segment
        self._by_session[segment.session_id].append((segment.first_us, segment.last_us))

    def covers_last_fragment(self, prefix: _SegmentPrefix) -> bool:
        """Return whether one span has all the frames of the prefix's last fragment."""
        return any(
            first_us <= prefix.fragment_first_us and prefix.segment.last_us <= last_us
            for first_us, last_us in self._by_session[prefix.segment.session_id]
        )

    def overlaps_last_fragment(self, prefix: _SegmentPrefix) -> bool:
        """Return whether a span has any frame of the prefix's last fragment."""
        return any(
            first_us <= prefix.segment.last_us and prefix.fragment_first_us <= last_us
            for first_us, last_us in self._by_session[prefix.segment.session_id]
        )


def _without_repeats(
    catalogue: Catalogue, files: list[_SegmentFile], older_files: list[_SegmentFile]
) -> list[list[_SegmentPrefix]]:
    """Return each file's prefixes as far as it is to be listed. Some files may be left out."""
    claimed = _ClaimedSpans(catalogue, files)

    # All but the last fragment of a file were certainly acknowledged, so those are placed first.
    kept: dict[str, list[_SegmentPrefix]] = {}
    for file in files:
        acknowledged = file.prefixes[:-1]
        while acknowledged and claimed.covers_last_fragment(acknowledged[-1]):
            acknowledged.pop()
        kept[file.name] = acknowledged
        if acknowledged:
            claimed.claim(acknowledged[-1])
    for file in older_files:
        if len(file.prefixes) > 1:
            claimed.claim(file.prefixes[-2])

    # Of two last fragments with the same frames, the one that was written later is kept.
    for file in sorted(files, key=lambda file: file.modified_ns, reverse=True):
        whole_file = file.prefixes[-1]
        if not claimed.overlaps_last_fragment(whole_file):
            kept[file.name] = file.prefixes
            claimed.claim(whole_file)
    return [prefixes for prefixes in kept.values() if prefixes]


def _add_to_catalogue(
    folder: Path, catalogue: Catalogue, kept: list[list[_SegmentPrefix]], report: CheckReport
) -> None:
    if not kept:
        return
    found = {
        prefixes[-1].segment: [event for prefix in prefixes for event in prefix.motion_events]
        for prefixes in kept
    }
    segments = list(found)
    catalogue.restore(segments[0].camera, found)
    # Retention may have deleted a file since it was read.
    catalogue.remove([segment.path for segment in segments if not (folder / segment.path).exists()])
    report.segments += len(segments)
    report.frames += sum(segment.frames for segment in segments)
