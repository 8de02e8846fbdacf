"""Where segments are stored: `recordings/CAMERA/DATE/TIME-RANDOM.mp4`, so names sort by time.

A segment's *name* is its path under the recordings folder, which is how the catalogue lists it.
Wherever a function takes `folder`, that is the recordings folder.
"""

import os
import secrets
from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path

RECORDINGS_FOLDER = "recordings"
# This file is in the data folder for as long as the catalogue may lack some of the segments.
INCOMPLETE_MARKER = "catalogue.incomplete"


def new_segment_name(camera: str, start_us: int) -> str:
    return f"{name_prefix(camera, start_us)}-{secrets.token_hex(4)}.mp4"


def name_prefix(camera: str, start_us: int) -> str:
    """Return what begins the name of every segment that starts in this second."""
    start = datetime.fromtimestamp(start_us // 10**6, UTC)
    return f"{camera}/{start:%Y-%m-%d/%H%M%S}"


def camera_of(name: str) -> str:
    return name.partition("/")[0]


def date_of(name: str) -> str:
    return name.split("/")[1]


def list_cameras(folder: Path) -> list[str]:
    return _subfolders(folder)


def list_dates(folder: Path, camera: str) -> list[str]:
    """Return the dates that a camera has a folder for, oldest first."""
    return _subfolders(folder / camera)


def segment_names_on(folder: Path, camera: str, date: str) -> list[str]:
    """Return the names of a camera's segments of one date, oldest first."""
    files = (entry.name for entry in _entries(folder / camera / date))
    return sorted(f"{camera}/{date}/{file}" for file in files if file.endswith(".mp4"))


def segment_names(folder: Path, camera: str, *, newest_first: bool = False) -> Iterator[str]:
    """Yield the names of all a camera's segments. Only one day's folder is read at a time."""
    for date in sorted(list_dates(folder, camera), reverse=newest_first):
        yield from sorted(segment_names_on(folder, camera, date), reverse=newest_first)


def segment_files(folder: Path) -> list[Path]:
    """Return the files of all cameras' segments."""
    return sorted(folder.glob("*/*/*.mp4"))


def has_segments(folder: Path) -> bool:
    return any(next(segment_names(folder, camera), None) for camera in list_cameras(folder))


def _subfolders(parent: Path) -> list[str]:
    return sorted(entry.name for entry in _entries(parent) if entry.is_dir())


def _entries(parent: Path) -> list[os.DirEntry[str]]:
    try:
        with os.scandir(parent) as entries:
            return list(entries)
    except FileNotFoundError, PermissionError:
        return []  # retention may have removed the folder, and only root can read `lost+found`
