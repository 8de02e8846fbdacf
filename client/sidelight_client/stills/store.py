"""The camera's stills, in memory or in a folder, within a limit."""

import contextlib
import logging
import re
import threading
from collections.abc import Sequence
from dataclasses import dataclass
from io import BytesIO
from pathlib import Path

from sidelight.errors import SidelightError
from sidelight.files import DRAFT_SUFFIX, atomic_write
from sidelight.protocol.stills import Cause

log = logging.getLogger(__name__)

MAX_STILLS = 4096
_NEW = ".new"  # in a file's name, until the server has its coarse layers
_NAME = re.compile(rf"([0-9]+)-({'|'.join(Cause)})-([0-9a-f]{{12}})-([0-9]+)(\{_NEW})?\.lar")


@dataclass(slots=True)
class CapturedStill:
    id: int
    cause: Cause
    time_ms: int  # since 1970, by the camera's clock
    size: int
    coarse_size: int  # bytes at its start that the server takes unasked
    request_id: int = 0
    is_new: bool = True
    data: bytes | None = None  # if it is not in the folder

    @property
    def name(self) -> str:
        return (
            f"{self.time_ms}-{self.cause}-{self.id:012x}-{self.coarse_size}{_NEW * self.is_new}.lar"
        )


class CameraStillStore:
    """The thread that codes stills and the one that talks share it."""

    def __init__(self, limit: int, folder: Path | None) -> None:
        self._limit, self._folder = limit, folder
        self._held: dict[int, CapturedStill] = {}  # oldest first
        self.changed = threading.Condition()
        if folder:
            folder.mkdir(parents=True, exist_ok=True)
            for draft in folder.glob(f".*{DRAFT_SUFFIX}"):
                draft.unlink()
            for path in sorted(folder.iterdir()):
                if match := _NAME.fullmatch(path.name):
                    time_ms, cause, number, coarse, is_new = match.groups()
                    size, number = path.stat().st_size, int(number, 16)
                    held = CapturedStill(number, Cause(cause), int(time_ms), size, int(coarse))
                    if 0 < held.coarse_size <= size:
                        held.is_new, self._held[number] = bool(is_new), held
            self._make_room(0)

    def add(self, held: CapturedStill, data: bytes) -> None:
        if held.size > self._limit:
            raise SidelightError(f"a still of {held.size} bytes is larger than the camera's store")
        self._make_room(held.size)
        if self._folder:
            with atomic_write(self._folder / held.name) as file:
                file.write(data)
        else:
            held.data = data
        with self.changed:
            self._held[held.id] = held

    def unsent(self) -> list[CapturedStill]:
        """Those whose coarse layers the server has not taken."""
        with self.changed:
            return [held for held in self._held.values() if held.is_new]

    def read(self, number: int, spans: Sequence[range]) -> bytes:
        """Empty if the still is gone, or cannot be read."""
        with self.changed:
            if (held := self._held.get(number)) is None or spans[-1].stop > held.size:
                return b""
            try:
                with BytesIO(held.data) if held.data else self._path(held).open("rb") as file:
                    pieces = []
                    for span in spans:
                        file.seek(span.start)
                        pieces.append(file.read(len(span)))
            except OSError as error:
                log.warning("%s cannot be read: %s", error.filename or "a still", error.strerror)
                return b""
        data = b"".join(pieces)
        return data if len(data) == sum(map(len, spans)) else b""

    def mark_sent(self, number: int) -> None:
        with self.changed:
            if (held := self._held.get(number)) is None:
                return
            old, held.is_new = self._folder and self._path(held), False
            self.changed.notify_all()
            if old:
                with contextlib.suppress(OSError):  # a later request is told that it is gone
                    old.rename(self._path(held))

    def _make_room(self, size: int) -> None:
        with self.changed:
            total, dropped = size + sum(held.size for held in self._held.values()), []
            while total > self._limit or len(self._held) >= MAX_STILLS:
                dropped.append(self._held.pop(next(iter(self._held))))
                total -= dropped[-1].size
        for held in dropped if self._folder else ():
            self._path(held).unlink(missing_ok=True)
        if unsent := sum(held.is_new for held in dropped):
            log.warning("the store is full: %d stills were dropped before they were sent", unsent)

    def _path(self, held: CapturedStill) -> Path:
        assert self._folder
        return self._folder / held.name
