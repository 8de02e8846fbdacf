"""How several processes share the data folder: a lock on the whole, and small JSON files in it.

Servers, and commands such as `sidelight token`, may all have the same folder open at once.
"""

import fcntl
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import msgspec

from sidelight.errors import SidelightError
from sidelight.files import atomic_write, locked_folder

_DOCUMENT_VERSION = 1


@contextmanager
def lock_data_folder(data: Path, *, exclusive: bool = False) -> Iterator[None]:
    """Hold the folder, or raise SidelightError at once if that is not possible.

    Servers and checks share it. `sidelight check --rebuild` needs it exclusively.
    """
    mode = fcntl.LOCK_EX if exclusive else fcntl.LOCK_SH
    with (data / "use.lock").open("a+") as file:
        try:
            fcntl.flock(file, mode | fcntl.LOCK_NB)
        except BlockingIOError:
            if exclusive:
                raise SidelightError(f"{data}: a server is using it; stop that first") from None
            raise SidelightError(f"{data}: its catalogue is being rebuilt") from None
        yield


def file_signature(path: Path) -> tuple[int, ...]:
    """Return a value that differs once the file is changed or replaced. It is empty for no file."""
    try:
        status = path.stat()
    except FileNotFoundError:
        return ()
    return status.st_ino, status.st_mtime_ns, status.st_size


class VersionedContent(msgspec.Struct, kw_only=True):
    """The base of every `JsonDocument`'s content. A subclass gives each field a default."""

    version: int = _DOCUMENT_VERSION


class JsonDocument[ContentT: VersionedContent]:
    """A small JSON file that several processes read and change. Each sees a change at once.

    A file that does not exist has the default content.
    """

    def __init__(self, path: Path, content_type: type[ContentT]) -> None:
        self.path = path
        self._content_type = content_type
        # The file's signature and its content, as one value, so that threads never see a mixture.
        self._cached: tuple[tuple[int, ...], ContentT] = ((), content_type())

    def read(self) -> ContentT:
        """Return the content, which must not be changed. It is one object until a change."""
        signature = file_signature(self.path)
        cached_signature, content = self._cached
        if signature != cached_signature:
            content = self._load()
            self._cached = (signature, content)
        return content

    @contextmanager
    def edit(self) -> Iterator[ContentT]:
        """Yield the content to change, and save it unless the block raises an error.

        The file can be read by the folder's owner alone.
        """
        with locked_folder(self.path.parent):
            content = self._load()
            yield content
            with atomic_write(self.path, is_secret=True) as file:
                file.write(msgspec.json.format(msgspec.json.encode(content)))

    def _load(self) -> ContentT:
        try:
            data = self.path.read_bytes()
            if msgspec.json.decode(data, type=VersionedContent).version != _DOCUMENT_VERSION:
                raise SidelightError(f"{self.path} was written by a newer Sidelight")
            return msgspec.json.decode(data, type=self._content_type)
        except FileNotFoundError:
            return self._content_type()
        except msgspec.DecodeError as error:
            raise SidelightError(f"{self.path} is damaged: {error}") from error
