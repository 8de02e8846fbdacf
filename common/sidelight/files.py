"""Writing a file so that a fault never leaves half of it."""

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
_ABANDONED_S = 3600


def sync_folder(folder: Path) -> None:
    """A new file's name is on the disk only once its folder is. Not every file system can say."""
    with suppress(OSError):
        handle = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(handle)
        finally:
            os.close(handle)


def remove_old_drafts(folder: Path) -> None:
    """Those that a crash has left. A recent one may be another process's."""
    for draft in folder.glob(f".*{DRAFT_SUFFIX}"):
        with suppress(OSError):
            if time.time() - draft.stat().st_mtime > _ABANDONED_S:
                draft.unlink()


@contextmanager
def locked_folder(folder: Path) -> Iterator[None]:
    """Processes that read, change and replace a file in it take turns."""
    handle = os.open(folder, os.O_RDONLY)
    try:
        fcntl.flock(handle, fcntl.LOCK_EX)
        yield
    finally:
        os.close(handle)


def check_output_path(output: Path, *sources: Path) -> None:
    """Before any work is done."""
    if output.exists() and any(own.exists() and output.samefile(own) for own in sources):
        raise SidelightError(f"{output} is the source, and would be overwritten")
    if not output.parent.is_dir():
        raise SidelightError(f"{output}: there is no folder {output.parent}")


def chown_to_folder_owner(file: int | Path, folder: Path) -> None:
    """A file that root makes in a service's folder has to stay readable by the service."""
    if os.geteuid() == 0:
        with suppress(OSError):
            os.chown(file, folder.stat().st_uid, -1)


@contextmanager
def atomic_write(path: Path, is_secret: bool = False) -> Iterator[IO[bytes]]:
    """The new content takes the old one's place once it is all on the disk.

    A new file that `is_secret` can be read by the folder's owner alone.
    """
    if path.exists() and not path.is_file():  # a pipe or a device, or an error that says why not
        with path.open("wb") as file:
            yield file
        return
    real = path.resolve()
    draft = real.with_name(f".{secrets.token_hex(6)}{DRAFT_SUFFIX}")
    try:
        flags = os.O_RDWR | os.O_CREAT | os.O_EXCL
        with os.fdopen(os.open(draft, flags, 0o600 if is_secret else 0o666), "wb") as file:
            if is_secret:
                chown_to_folder_owner(file.fileno(), real.parent)
            if real.exists():
                os.fchmod(file.fileno(), real.stat().st_mode & 0o777)
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(real)
        sync_folder(real.parent)
    except OSError as error:
        if error.filename in (None, os.fspath(draft)):
            error.filename = os.fspath(path)
        raise
    finally:
        draft.unlink(missing_ok=True)


# MERGED: Folders that hold a sequence of pictures.

_LITTER = ("thumbs.db", "desktop.ini")  # that file managers leave, as they do hidden files


def list_pictures(folder: Path, suffixes: Collection[str]) -> list[Path]:
    """As a person would sort them: 2 before 10."""
    if folder.is_file():
        raise SidelightError(f"{folder} is a file, and a folder of pictures is needed")
    paths = [p for p in folder.iterdir() if p.name[0] != "." and p.name.lower() not in _LITTER]
    paths.sort(key=_natural)
    kinds = " or ".join(suffixes)
    if strays := [path for path in paths if path.suffix.lower() not in suffixes or path.is_dir()]:
        others = f" ({len(strays)} in all)" * (len(strays) > 1)
        raise SidelightError(
            f"{strays[0]} is not a {kinds} file{others}: move it out of the folder"
        )
    if not paths:
        raise SidelightError(f"{folder} holds no {kinds} file")
    return paths


def _natural(path: Path) -> tuple[list[str | int], str]:
    parts = re.split(r"([0-9]+)", path.stem.casefold())
    return [int(part) if place % 2 else part for place, part in enumerate(parts)], path.name


def read_limited(path: Path, max_bytes: int) -> bytes:
    """A pipe or a device is read only until it is past the limit, and a file not at all."""
    data = bytearray()
    with path.open("rb") as file:
        while max(len(data), path.stat().st_size) <= max_bytes:
            if not (more := file.read(1 << 20)):
                return bytes(data)
            data += more
    raise SidelightError(f"{path} is over the limit of {max_bytes} bytes")


def read_text(path: Path) -> str:
    """As any editor saves it: UTF-8 or UTF-16, with or without a byte-order mark."""
    raw = read_limited(path, MAX_TEXT_FILE)
    encoding = "utf-8-sig"
    if raw[:2] in (b"\xff\xfe", b"\xfe\xff"):
        encoding = "utf-16"
    elif b"\0" in raw[:2]:
        encoding = "utf-16-le" if raw[0] else "utf-16-be"
    try:
        return re.sub(r"\r\n?", "\n", raw.decode(encoding))
    except UnicodeDecodeError:
        raise SidelightError(f"{path}: it is not UTF-8 or UTF-16 text") from None
