"""Keeps the camera's stills in memory or in a folder, and drops the oldest to stay within a limit.

In a folder, a file's name holds all that is known about the still, so it survives a restart.
"""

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
_UNSENT_MARK = ".new"  # in a file's name, until the server has its coarse layers
_FILE_NAME = re.compile(
    rf"(?P<time_ms>[0-9]+)-(?P<cause>{'|'.join(Cause)})-(?P<id>[0-9a-f]{{12}})"
    rf"-(?P<coarse_size>[0-9]+)(?P<unsent>{re.escape(_UNSENT_MARK)})?\.lar"
)


@dataclass(slots=True)
class CapturedStill:
    """A still that the camera holds."""

    id: int
    cause: Cause
    time_ms: int  # since 1970, by the camera's clock
    size: int  # of its file, in bytes
    coarse_size: int  # the bytes at the file's start that the server always takes
    request_id: int = 0  # of the server's request that it answers, if any
    is_unsent: bool = True  # The server does not have the coarse layers yet.
    data: bytes | None = None  # the file, unless that is in the folder

    @property
    def file_name(self) -> str:
        mark = _UNSENT_MARK if self.is_unsent else ""
        return f"{self.time_ms}-{self.cause}-{self.id:012x}-{self.coarse_size}{mark}.lar"


class CameraStillStore:
    """Holds up to `max_bytes` of stills. The coding thread and the link's thread share it.

    `changed` is its lock, and is notified when a still has been sent.
    """

    def __init__(self, max_bytes: int, folder: Path | None) -> None:
        self.changed = threading.Condition()
        self.has_unsent = False  # The link checks this before every send, without the lock.
        self._max_bytes = max_bytes
        self._folder = folder
        self._stills: dict[int, CapturedStill] = {}  # by ID, oldest first
        if folder:
            self._load(folder)

    def add(self, still: CapturedStill, data: bytes) -> None:
        if still.size > self._max_bytes:
            raise SidelightError(f"a still of {still.size} bytes is larger than the camera's store")
        self._make_room(still.size)
        if self._folder:
            with atomic_write(self._path(still)) as file:
                file.write(data)
        else:
            still.data = data
        with self.changed:
            self._stills[still.id] = still
            self.has_unsent = bool(self.unsent())

    def unsent(self) -> list[CapturedStill]:
        """Return the stills whose coarse layers the server does not have, oldest first."""
        with self.changed:
            return [still for still in self._stills.values() if still.is_unsent]

    def read(self, still_id: int, spans: Sequence[range]) -> bytes:
        """Return these spans of a still's file, joined, or nothing if it cannot be read."""
        with self.changed:
            still = self._stills.get(still_id)
            if still is None or spans[-1].stop > still.size:
                return b""
            try:
                data = self._read_spans(still, spans)
            except OSError as error:
                log.warning("%s cannot be read: %s", error.filename or "a still", error.strerror)
                return b""
        return data if len(data) == sum(map(len, spans)) else b""

    def mark_sent(self, still_id: int) -> None:
        with self.changed:
            still = self._stills.get(still_id)
            if still is None:
                return
            old_name = still.file_name
            still.is_unsent = False
            self.has_unsent = bool(self.unsent())
            self.changed.notify_all()
            if self._folder:
                # If this fails, a later fetch is answered as if the still had been dropped.
                with contextlib.suppress(OSError):
                    (self._folder / old_name).rename(self._path(still))

    def _load(self, folder: Path) -> None:
        """Take over the stills that an earlier process left. Other files are not touched."""
        folder.mkdir(parents=True, exist_ok=True)
        for draft in folder.glob(f".*{DRAFT_SUFFIX}"):
            draft.unlink()
        for path in sorted(folder.iterdir()):
            match = _FILE_NAME.fullmatch(path.name)
            if not match:
                continue
            still = CapturedStill(
                id=int(match["id"], 16),
                cause=Cause(match["cause"]),
                time_ms=int(match["time_ms"]),
                size=path.stat().st_size,
                coarse_size=int(match["coarse_size"]),
                is_unsent=bool(match["unsent"]),
            )
            if 0 < still.coarse_size <= still.size:
                self._stills[still.id] = still
        self._make_room(0)

    def _read_spans(self, still: CapturedStill, spans: Sequence[range]) -> bytes:
        parts = []
        with BytesIO(still.data) if still.data else self._path(still).open("rb") as file:
            for span in spans:
                file.seek(span.start)
                parts.append(file.read(len(span)))
        return b"".join(parts)

    def _make_room(self, size: int) -> None:
        """Drop the oldest stills until one more of this size fits."""
        dropped = []
        with self.changed:
            total_bytes = size + sum(still.size for still in self._stills.values())
            while total_bytes > self._max_bytes or len(self._stills) >= MAX_STILLS:
                oldest = self._stills.pop(next(iter(self._stills)))
                total_bytes -= oldest.size
                dropped.append(oldest)
            self.has_unsent = bool(self.unsent())
        if self._folder:
            for still in dropped:
                self._path(still).unlink(missing_ok=True)
        unsent = [still for still in dropped if still.is_unsent]
        if unsent:
            log.warning(
                "the store is full: %d stills were dropped before they were sent", len(unsent)
            )

    def _path(self, still: CapturedStill) -> Path:
        assert self._folder
        return self._folder / still.file_name
