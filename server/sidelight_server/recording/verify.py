"""Compares the catalogue with the segments' files, and checks every fragment in them."""

from collections.abc import Callable
from pathlib import Path

from sidelight.errors import SidelightError
from sidelight_server.recording import layout
from sidelight_server.recording.catalogue import ALL_TIME, Catalogue, RecordingSegment
from sidelight_server.recording.fragment import read_fragments
from sidelight_server.recording.rebuild import MAX_SEGMENT_FILE_BYTES, CheckReport


def verify_catalogue(
    data: Path, catalogue: Catalogue, on_file: Callable[[], object]
) -> CheckReport:
    """Report the segments that are damaged or missing, and the files that are not listed.

    A running server may go on recording and deleting meanwhile.
    """
    folder = data / layout.RECORDINGS_FOLDER
    report = CheckReport()
    unlisted = set(layout.segment_files(folder))
    for camera in catalogue.sizes():
        for segment in catalogue.segments_in(camera, *ALL_TIME):
            path = folder / segment.path
            unlisted.discard(path)
            on_file()
            fault = _check_listed_file(path, segment, report)
            if fault and catalogue.contains(segment):  # otherwise retention has just deleted it
                report.faults.append(f"{path}: {fault}")
    for path in sorted(unlisted):
        _check_unlisted_file(path, report)
    return report


def _check_listed_file(path: Path, segment: RecordingSegment, report: CheckReport) -> str | None:
    """Count the segment and its intact frames, and return what is wrong with it, if anything."""
    report.segments += 1
    try:
        frames = sum(_frames_per_fragment(path, segment.bytes))
    except (OSError, SidelightError) as error:
        return str(getattr(error, "strerror", error))
    report.frames += frames
    if frames != segment.frames:
        return f"{segment.frames - frames} of its {segment.frames} frames are damaged"
    return None


def _check_unlisted_file(path: Path, report: CheckReport) -> None:
    try:
        fragment_count = len(_frames_per_fragment(path, MAX_SEGMENT_FILE_BYTES))
    except OSError, SidelightError:
        return
    finding = f"{path}: it is not in the catalogue"
    if fragment_count > 1:
        report.faults.append(finding)
    else:  # a crash between writing a first fragment and listing it leaves such a file
        report.remarks.append(finding)


def _frames_per_fragment(path: Path, size: int) -> list[int]:
    """Return the number of frames in each intact fragment of a file's first `size` bytes."""
    with path.open("rb") as file:
        fragments = read_fragments(file, min(size, path.stat().st_size))
        return [len(fragment.samples) for fragment, _ in fragments]
