"""A queue for raw frames, of which a congested link can hold back more than fit in memory."""

import os
import pickle
import tempfile
from collections import deque
from typing import IO, Self

# A link that keeps up has fewer frames than this in flight, and so never needs the file.
MAX_IN_MEMORY = 256


class SpillQueue[T]:
    """First in, first out. The oldest items are in memory, and the rest in a temporary file."""

    def __init__(self, max_in_memory: int = MAX_IN_MEMORY) -> None:
        self._max_in_memory = max_in_memory
        self._oldest: deque[T] = deque()
        self._file: IO[bytes] | None = None
        self._items_in_file = 0
        self._read_offset = 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._discard_file()

    def __len__(self) -> int:
        return len(self._oldest) + self._items_in_file

    def __getitem__(self, index: int) -> T:
        """Return one of the items that are in memory."""
        return self._oldest[index]

    def append(self, item: T) -> None:
        if len(self._oldest) < self._max_in_memory:
            self._oldest.append(item)
            return
        if self._file is None:
            self._file = tempfile.TemporaryFile()  # noqa: SIM115 (it outlives this call)
        self._file.seek(0, os.SEEK_END)
        pickle.dump(item, self._file)
        self._items_in_file += 1

    def popleft(self) -> T:
        if self._file:
            self._file.seek(self._read_offset)
            self._oldest.append(pickle.load(self._file))
            self._read_offset = self._file.tell()
            self._items_in_file -= 1
            if not self._items_in_file:
                self._discard_file()
        return self._oldest.popleft()

    def _discard_file(self) -> None:
        if self._file:
            self._file.close()
        self._file = None
        self._items_in_file = 0
        self._read_offset = 0
