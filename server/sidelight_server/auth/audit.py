"""Who saw, unmasked or changed what, as a chain in which tampering shows. All of it blocks.

Each entry's MAC covers the one before. A head file, with a MAC of its own, says where the chain
starts and ends, so entries cannot be cut from either end unseen.
"""

import asyncio
import csv
import hmac
import io
import math
import os
import time
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path

import msgspec
from msgspec.structs import astuple, replace

from sidelight.errors import SidelightError
from sidelight.files import atomic_write, chown_to_folder_owner, locked_folder
from sidelight_server.health import ServerHealth, Trouble

AUDIT_FOLDER = "audit"
HEAD_LOST = "head-lost"  # the action of an entry that says that the head was missing or forged
_FILE_BYTES = 4 << 20
_LONGEST_TEXT = 500
_TAIL = 1 << 15  # bytes; more than any entry


class AuditEntry(msgspec.Struct, frozen=True, kw_only=True):
    number: int = 0
    time: datetime | None = None
    who: str = ""
    role: str = ""
    address: str = ""
    action: str
    subject: str = ""
    detail: str = ""
    before: str = ""  # the last entry's MAC
    mac: str = ""


class _AuditHead(msgspec.Struct, frozen=True):
    first: int = 1
    last: int = 0
    last_mac: str = ""
    mac: str = ""


class AuditLog:
    """Several processes may share the folder."""

    def __init__(self, data: Path, signing_key: bytes, days: float = 36500) -> None:
        self._folder, self._days = data / AUDIT_FOLDER, days
        self._key = hmac.digest(signing_key, b"audit", "sha256")

    def add(self, entry: AuditEntry) -> None:
        """It is on the disk when this returns. Raises OSError."""
        if not self._folder.is_dir():
            self._folder.mkdir(mode=0o700, exist_ok=True)
            chown_to_folder_owner(self._folder, self._folder.parent)
        with locked_folder(self._folder):
            files, head, entries = self._files(), self._head(), [entry]
            last = self._last_in(files[-1]) if files else None
            if head is None:
                entries[:0] = [AuditEntry(action=HEAD_LOST)] * bool(
                    files or (self._folder / "head").exists()
                )
                self._write_head(head := _AuditHead(int(files[0].stem) if files else 1))
            if last and last.number > head.last:  # a crash came between the entry and the head
                head = replace(head, last=last.number, last_mac=last.mac)
            if not files or files[-1].stat().st_size > _FILE_BYTES:
                files.append(self._folder / f"{head.last + 1:012d}.jsonl")
            for own in entries:
                head = self._append(files[-1], own, head)
            old = 0
            while (
                old < len(files) - 1
                and files[old].stat().st_mtime < time.time() - 86400 * self._days
            ):
                old += 1
            self._write_head(replace(head, first=int(files[old].stem)) if old else head)
            for path in files[:old]:
                path.unlink()

    def entries(self, newest_files: int | None = None) -> Iterator[AuditEntry]:
        """Oldest first, whether or not they verify."""
        for path in self._files()[-(newest_files or 0) :]:
            yield from filter(None, map(_parsed, _lines(path)))

    def latest(self, count: int) -> list[AuditEntry]:
        """Newest first. A file holds more than a thousand."""
        return list(deque(self.entries(count // 1000 + 2), count))[::-1]

    def faults(self, newest_files: int | None = None) -> Iterator[str]:
        head, files = self._head(), self._files()
        if head is None and (files or (self._folder / "head").exists()):
            yield "its head is missing or forged, so entries may have been cut off"
        checked, last = files[-(newest_files or 0) :], None
        for path in checked:
            for place, entry in enumerate(map(_parsed, _lines(path)), 1):
                if entry is None or not hmac.compare_digest(
                    entry.mac.encode(), self._mac(entry).encode()
                ):
                    yield f"line {place} of {path.name} was altered"
                    continue
                if last and (entry.number, entry.before) != (last.number + 1, last.mac):
                    yield f"entry {entry.number} does not follow entry {last.number}"
                elif not last and head and checked == files and entry.number > head.first:
                    yield f"entries {head.first} to {entry.number - 1} are missing"
                if entry.action == HEAD_LOST:
                    yield f"before entry {entry.number} the head was lost, so some may be missing"
                last = entry
        if head and head.last > (reached := last.number if last else 0):
            yield f"entries {reached + 1} to {head.last} are missing"

    def _append(self, path: Path, entry: AuditEntry, head: _AuditHead) -> _AuditHead:
        texts = {
            name: _plain(getattr(entry, name))
            for name in ("who", "role", "address", "subject", "detail")
        }
        entry = replace(
            entry, number=head.last + 1, time=datetime.now(UTC), before=head.last_mac, **texts
        )
        entry = replace(entry, mac=self._mac(entry))
        with os.fdopen(os.open(path, os.O_RDWR | os.O_CREAT, 0o600), "r+b") as file:
            chown_to_folder_owner(file.fileno(), self._folder)
            start = file.seek(max(file.seek(0, os.SEEK_END) - _TAIL, 0))
            file.seek(start + file.read().rfind(b"\n") + 1)  # over what a crash has left of a line
            file.write(msgspec.json.encode(entry) + b"\n")
            file.truncate()
            file.flush()
            os.fsync(file.fileno())
        return replace(head, last=entry.number, last_mac=entry.mac)

    def _last_in(self, path: Path) -> AuditEntry | None:
        with path.open("rb") as file:
            file.seek(max(file.seek(0, os.SEEK_END) - _TAIL, 0))
            last = _parsed([b"", *file.read().split(b"\n")][-2])
        return last if last and last.mac == self._mac(last) else None

    def _files(self) -> list[Path]:
        return sorted(self._folder.glob(f"{'[0-9]' * 12}.jsonl"))

    def _head(self) -> _AuditHead | None:
        with suppress(FileNotFoundError, msgspec.DecodeError, UnicodeError):
            head = msgspec.json.decode((self._folder / "head").read_bytes(), type=_AuditHead)
            return (
                head if hmac.compare_digest(head.mac.encode(), self._mac(head).encode()) else None
            )
        return None

    def _write_head(self, head: _AuditHead) -> None:
        with atomic_write(self._folder / "head", is_secret=True) as file:
            file.write(msgspec.json.encode(replace(head, mac=self._mac(head))))

    def _mac(self, record: AuditEntry | _AuditHead) -> str:
        return hmac.digest(self._key, msgspec.json.encode(replace(record, mac="")), "sha256")[
            :16
        ].hex()


def as_csv(entries: Iterable[AuditEntry]) -> Iterator[str]:
    """Line by line. A spreadsheet takes none of it for a formula."""
    rows = (
        (entry.number, entry.time and entry.time.isoformat(), *astuple(entry)[2:])
        for entry in entries
    )
    yield _csv_line(AuditEntry.__struct_fields__)
    yield from map(_csv_line, rows)


def _csv_line(values: Iterable[object]) -> str:
    cells = (_plain(str(value)) for value in values)
    csv.writer(out := io.StringIO(), quoting=csv.QUOTE_ALL).writerow(
        "'" * cell.lstrip().startswith(tuple("=+-@")) + cell for cell in cells
    )
    return out.getvalue()


def _plain(text: str) -> str:
    return "".join(own if own.isprintable() else "?" for own in text[:_LONGEST_TEXT])


def _lines(path: Path) -> list[bytes]:
    """Whole ones. The last may be in the writing, and the file may have just been deleted."""
    try:
        return path.read_bytes().split(b"\n")[:-1]
    except FileNotFoundError:
        return []


def _parsed(line: bytes) -> AuditEntry | None:
    try:
        return msgspec.json.decode(line, type=AuditEntry)
    except (msgspec.DecodeError, UnicodeError):
        return None


# MERGED: Writes to the audit log from the event loop, with the same thing noted once a minute.

_AGAIN_S = 60.0
_MOST_RECENT = 10_000


class AuditUnavailableError(SidelightError):
    """The audit log cannot be written."""


class AuditWriter:
    def __init__(self, log: AuditLog, health: ServerHealth) -> None:
        self.log, self._health = log, health
        self._recent: dict[AuditEntry, tuple[float, asyncio.Future[bool]]] = {}  # oldest first

    async def record(self, entry: AuditEntry, *, always: bool = False) -> bool:
        """Whether it is on the disk."""
        at, written = self._recent.get(entry, (-math.inf, None))
        has_failed = written and written.done() and not written.result()
        if written is None or always or has_failed or time.monotonic() > at + _AGAIN_S:
            self._recent.pop(entry, None)
            written = asyncio.ensure_future(asyncio.to_thread(self._write, entry))
            self._recent[entry] = time.monotonic(), written
            if len(self._recent) > _MOST_RECENT:
                del self._recent[next(iter(self._recent))]
        return await asyncio.shield(written)

    async def record_or_raise(self, entry: AuditEntry) -> None:
        """For what must not happen unless it is noted."""
        if not await self.record(entry):
            raise AuditUnavailableError(
                "nothing private is shown while the audit log cannot be written"
            )

    def _write(self, entry: AuditEntry) -> bool:
        try:
            self.log.add(entry)
        except OSError as error:
            self._health.report(Trouble.AUDIT, f"the audit log cannot be written: {error.strerror}")
            return False
        self._health.clear(Trouble.AUDIT)
        return True
