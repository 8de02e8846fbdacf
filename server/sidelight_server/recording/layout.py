"""Where segments lie: `recordings/CAMERA/DATE/TIME-RANDOM.mp4`, so that names sort by time.

A segment's name is its path under the folder of recordings, as the catalogue has it.
"""

import os
import secrets
from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path

RECORDINGS_FOLDER = "recordings"
# This file is in the data folder for as long as the catalogue may lack some of the segments.
INCOMPLETE_MARKER = "catalogue.incomplete"


def new_name(camera: str, start_us: int) -> str:
    return f"{name_stem(camera, start_us)}-{secrets.token_hex(4)}.mp4"


def name_stem(camera: str, start_us: int) -> str:
    """Return what the name of every segment that starts in this second begins with."""
    start = datetime.fromtimestamp(start_us // 10**6, UTC)
    return f"{camera}/{start:%Y-%m-%d/%H%M%S}"


def camera_of(name: str) -> str:
    return name.partition("/")[0]


def subfolders(folder: Path) -> list[str]:
    """Return the cameras in the folder of recordings, or the dates in a camera's, in order."""
    return sorted(entry.name for entry in _entries(folder) if entry.is_dir())


def names_of_day(folder: Path, camera: str, date: str) -> list[str]:
    files = (entry.name for entry in _entries(folder / camera / date))
    return sorted(f"{camera}/{date}/{file}" for file in files if file.endswith(".mp4"))


def names(folder: Path, camera: str, *, newest_first: bool = False) -> Iterator[str]:
    """Yield the names of a camera's segments. Only one day's are listed at a time."""
    step = -1 if newest_first else 1
    for date in subfolders(folder / camera)[::step]:
        yield from names_of_day(folder, camera, date)[::step]


def has_segments(folder: Path) -> bool:
    return any(next(names(folder, camera), None) for camera in subfolders(folder))


def _entries(folder: Path) -> list[os.DirEntry[str]]:
    """Retention may have removed the folder, and `lost+found` is for root alone."""
    try:
        with os.scandir(folder) as entries:
            return list(entries)
    except (FileNotFoundError, PermissionError):
        return []
