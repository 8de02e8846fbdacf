"""Reading files within a limit, listing pictures, and writing files that survive a crash.

A file is written as a hidden *draft* beside its final place, and renamed once it is complete. So a
crash leaves either the old file or the new one, and never half of one.
"""

import fcntl
import os
import re
import secrets
import time
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from sidelight.errors import SidelightError
from sidelight.limits import MAX_TEXT_FILE

DRAFT_SUFFIX = ".draft"
_ABANDONED_DRAFT_S = 3600  # a younger draft may be one that another process is still writing
_READ_BYTES = 1 << 20
_FILE_MANAGER_FILES = ("thumbs.db", "desktop.ini")  # these are ignored, as hidden files are


# Reading


def read_limited(path: Path, max_bytes: int) -> bytes:
    """Return a file's bytes, or raise SidelightError if there are too many.

    A regular file that is too large is not read at all. A pipe or a device is read only until it
    passes the limit.
    """
    data = bytearray()
    with path.open("rb") as file:
        while max(len(data), path.stat().st_size) <= max_bytes:
            chunk = file.read(_READ_BYTES)
            if not chunk:
                return bytes(data)
            data += chunk
    raise SidelightError(f"{path} is over the limit of {max_bytes} bytes")


def read_text(path: Path) -> str:
    """Read text as any editor saves it: UTF-8 or UTF-16, and with any kind of line ending."""
    data = read_limited(path, MAX_TEXT_FILE)
    try:
        text = data.decode(_detect_encoding(data))
    except UnicodeDecodeError:
        raise SidelightError(f"{path}: it is not UTF-8 or UTF-16 text") from None
    return re.sub(r"\r\n?", "\n", text)


def _detect_encoding(data: bytes) -> str:
    """Go by the byte-order mark, or else by the zero byte that UTF-16 gives an ASCII character."""
    if data[:2] in (b"\xff\xfe", b"\xfe\xff"):
        return "utf-16"
    if b"\0" in data[:2]:
        return "utf-16-le" if data[0] else "utf-16-be"
    return "utf-8-sig"


def list_pictures(folder: Path, suffixes: Collection[str]) -> list[Path]:
    """Return a folder's files in natural order, with 2 before 10.

    Raises SidelightError if there are none, or if one has none of these suffixes.
    """
    if folder.is_file():
        raise SidelightError(f"{folder} is a file, and a folder of pictures is needed")
    paths = sorted(filter(_is_users_file, folder.iterdir()), key=_natural_sort_key)
    kinds = " or ".join(suffixes)
    strays = [path for path in paths if path.suffix.lower() not in suffixes or path.is_dir()]
    if strays:
        count = f" ({len(strays)} in all)" if len(strays) > 1 else ""
        raise SidelightError(f"{strays[0]} is not a {kinds} file{count}: move it out of the folder")
    if not paths:
        raise SidelightError(f"{folder} holds no {kinds} file")
    return paths


def _is_users_file(path: Path) -> bool:
    return not path.name.startswith(".") and path.name.lower() not in _FILE_MANAGER_FILES


def _natural_sort_key(path: Path) -> tuple[list[str | int], str]:
    parts = re.split(r"([0-9]+)", path.stem.casefold())  # the numbers are at the odd indices
    return [int(part) if index % 2 else part for index, part in enumerate(parts)], path.name


# Writing


def check_output_path(output: Path, *sources: Path) -> None:
    """Refuse an output that is a source, or has no folder. Call this before doing any work."""
    if output.exists() and any(source.exists() and output.samefile(source) for source in sources):
        raise SidelightError(f"{output} is the source, and would be overwritten")
    if not output.parent.is_dir():
        raise SidelightError(f"{output}: there is no folder {output.parent}")


@contextmanager
def atomic_write(path: Path, is_secret: bool = False) -> Iterator[IO[bytes]]:
    """Yield a file whose content replaces that at `path`, once it is all on the disk.

    An existing file keeps its permissions. A new one that `is_secret` can be read by the folder's
    owner alone.
    """
    if path.exists() and not path.is_file():
        # A pipe or a device cannot be replaced. Opening anything else gives the right error.
        with path.open("wb") as file:
            yield file
        return

    target = path.resolve()
    draft = new_draft_path(target.parent)
    try:
        mode = 0o600 if is_secret else 0o666
        descriptor = os.open(draft, os.O_RDWR | os.O_CREAT | os.O_EXCL, mode)
        with os.fdopen(descriptor, "wb") as file:
            if is_secret:
                chown_to_folder_owner(descriptor, target.parent)
            if target.exists():
                os.fchmod(descriptor, target.stat().st_mode & 0o777)
            yield file
            file.flush()
            os.fsync(descriptor)
        draft.replace(target)
        sync_folder(target.parent)
    except OSError as error:
        if error.filename in (None, os.fspath(draft)):
            error.filename = os.fspath(path)  # the name that the user knows
        raise
    finally:
        draft.unlink(missing_ok=True)


def new_draft_path(folder: Path) -> Path:
    return folder / f".{secrets.token_hex(6)}{DRAFT_SUFFIX}"


def remove_old_drafts(folder: Path) -> None:
    """Delete the drafts that a crash has left behind."""
    for draft in folder.glob(f".*{DRAFT_SUFFIX}"):
        with suppress(OSError):
            if time.time() - draft.stat().st_mtime > _ABANDONED_DRAFT_S:
                draft.unlink()


def sync_folder(folder: Path) -> None:
    """Put the names of a folder's new files on the disk, if the file system supports that."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


@contextmanager
def locked_folder(folder: Path) -> Iterator[None]:
    """Lock a folder, so that processes that read, change and replace a file in it take turns."""
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield
    finally:
        os.close(descriptor)


def chown_to_folder_owner(file: int | Path, folder: Path) -> None:
    """If root made the file, give it to the folder's owner, so that the service can read it."""
    if os.geteuid() == 0:
        with suppress(OSError):
            os.chown(file, folder.stat().st_uid, -1)
