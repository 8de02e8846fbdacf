"""A small JSON file in the data folder, which several processes read and change."""

import fcntl
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Generic, TypeVar

import msgspec

from sidelight.errors import SidelightError
from sidelight.files import atomic_write, locked_folder

VERSION = 1


class VersionedContent(msgspec.Struct, kw_only=True):
    version: int = VERSION


T = TypeVar("T", bound=VersionedContent)


def file_signature(path: Path) -> tuple[int, ...]:
    """Differs once the file has been changed or replaced. Empty if there is none."""
    try:
        status = path.stat()
    except FileNotFoundError:
        return ()
    return status.st_ino, status.st_mtime_ns, status.st_size


class JsonDocument(Generic[T]):
    """Each process sees the others' changes at once."""

    def __init__(self, path: Path, kind: type[T]) -> None:
        self.path, self._kind = path, kind
        self._read: tuple[tuple[int, ...], T] = (), kind()

    def read(self) -> T:
        """The same object for as long as the file is the same. It must not be changed."""
        if (now := file_signature(self.path)) != self._read[0]:
            self._read = now, self._load()
        return self._read[1]

    @contextmanager
    def edit(self) -> Iterator[T]:
        """All or nothing, and readable by the folder's owner alone."""
        with locked_folder(self.path.parent):
            yield (value := self._load())
            with atomic_write(self.path, is_secret=True) as file:
                file.write(msgspec.json.format(msgspec.json.encode(value)))

    def _load(self) -> T:
        try:
            data = self.path.read_bytes()
            if msgspec.json.decode(data, type=VersionedContent).version != VERSION:
                raise SidelightError(f"{self.path} was written by a newer Sidelight")
            return msgspec.json.decode(data, type=self._kind)
        except FileNotFoundError:
            return self._kind()
        except msgspec.DecodeError as error:
            raise SidelightError(f"{self.path} is damaged: {error}") from error


@contextmanager
def lock_data_folder(data: Path, *, exclusive: bool = False) -> Iterator[None]:
    """Servers and checks share a folder. A rebuild needs it alone."""
    with (data / "use.lock").open("a+") as file:
        try:
            fcntl.flock(file, (fcntl.LOCK_EX if exclusive else fcntl.LOCK_SH) | fcntl.LOCK_NB)
        except BlockingIOError:
            cause = (
                "a server is using it; stop that first"
                if exclusive
                else "its catalogue is being rebuilt"
            )
            raise SidelightError(f"{data}: {cause}") from None
        yield
