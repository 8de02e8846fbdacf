"""Holds the catalogue against the files."""

from collections.abc import Callable
from pathlib import Path

from sidelight.errors import SidelightError
from sidelight_server.recording.catalogue import ALL_TIME, Catalogue
from sidelight_server.recording.fragment import read_fragments
from sidelight_server.recording.rebuild import LARGEST_FILE, CheckReport, list_missing

__all__ = ["ALL_TIME", "rebuild", "segment_files", "verify"]


def segment_files(folder: Path) -> list[Path]:
    return sorted(folder.glob("*/*/*.mp4"))


def verify(folder: Path, catalogue: Catalogue, advance: Callable[[], object]) -> CheckReport:
    """Reads every fragment. A running server may go on recording and deleting meanwhile."""
    found, unlisted = CheckReport(), set(segment_files(folder))
    for camera in catalogue.sizes():
        for segment in catalogue.segments_in(camera, *ALL_TIME):
            unlisted.discard(path := folder / segment.path)
            advance()
            try:
                frames = sum(_frame_counts(path, segment.bytes))
                fault = (
                    frames != segment.frames
                    and f"{segment.frames - frames} of its {segment.frames} frames are damaged"
                )
            except (OSError, SidelightError) as error:
                frames, fault = 0, str(getattr(error, "strerror", error))
            found.segments, found.frames = found.segments + 1, found.frames + frames
            if fault and catalogue.contains(segment):
                found.faults.append(f"{path}: {fault}")
    for path in sorted(unlisted):
        try:
            count = len(_frame_counts(path, LARGEST_FILE))
        except (OSError, SidelightError):
            continue
        # A crash between writing a first fragment and listing it leaves such a file.
        (found.faults if count > 1 else found.remarks).append(f"{path}: it is not in the catalogue")
    return found


def rebuild(folder: Path, catalogue: Catalogue, advance: Callable[[], object]) -> CheckReport:
    """Make the catalogue again. No file is changed. Nothing else may be using the catalogue."""
    catalogue.clear()
    found = CheckReport()
    for _ in list_missing(folder, catalogue, found):
        advance()
    return found


def _frame_counts(path: Path, size: int) -> list[int]:
    """Return the number of frames in each sound fragment of a file's first `size` bytes."""
    with path.open("rb") as file:
        fragments = read_fragments(file, min(size, path.stat().st_size))
        return [len(fragment.samples) for fragment, _ in fragments]
