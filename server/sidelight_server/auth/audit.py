"""The audit log: who saw, unmasked or changed what, stored so that tampering shows.

The log is a folder of files with one JSON entry to a line, each named after the number of its first
entry. Every entry has a MAC that covers the MAC of the entry before it, so none can be changed,
removed or moved. A *head* file, with a MAC of its own, gives the first and the last number, so none
can be cut from either end.

`AuditLog` reads and writes the files, and blocks. `AuditWriter` writes from the event loop.
"""

import asyncio
import csv
import hmac
import io
import os
import time
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import IO

import msgspec
from msgspec.structs import asdict, replace

from sidelight.errors import SidelightError
from sidelight.files import atomic_write, chown_to_folder_owner, locked_folder
from sidelight_server.health import ServerHealth, Trouble

AUDIT_FOLDER = "audit"
HEAD_LOST = "head-lost"  # the action of an entry that records that the head was missing or forged

_MAX_FILE_BYTES = 4 << 20  # after which a new file is started
_MIN_ENTRIES_PER_FILE = 1000  # a full file has more than this
_MAX_TEXT_LENGTH = 500  # characters in one field of an entry
_TAIL_BYTES = 1 << 15  # more than any entry takes
_MAC_BYTES = 16
_FILE_PATTERN = "[0-9]" * 12 + ".jsonl"
_FORMULA_PREFIXES = ("=", "+", "-", "@")  # a spreadsheet runs a cell that starts with one

_REPEAT_INTERVAL_S = 60.0  # an entry that keeps recurring is written only this often
_MAX_RECENT_ENTRIES = 10_000


class AuditEntry(msgspec.Struct, frozen=True, kw_only=True):
    """One event in the audit log. The log fills in `number`, `time`, `before` and `mac`."""

    number: int = 0
    time: datetime | None = None
    who: str = ""
    role: str = ""
    address: str = ""
    action: str
    subject: str = ""
    detail: str = ""
    before: str = ""  # the MAC of the entry before
    mac: str = ""


class _AuditHead(msgspec.Struct, frozen=True):
    """The content of the head file: the numbers of the first and the last entry."""

    first: int = 1
    last: int = 0
    last_mac: str = ""
    mac: str = ""


class AuditUnavailableError(SidelightError):
    """The audit log cannot be written."""


class AuditLog:
    """The log's files, which several processes may share. Files older than `days` are deleted."""

    def __init__(
        self,
        data: Path,
        signing_key: bytes,
        days: float = 36500,
        max_file_bytes: int = _MAX_FILE_BYTES,
    ) -> None:
        self._folder = data / AUDIT_FOLDER
        self._head_path = self._folder / "head"
        self._key = hmac.digest(signing_key, b"audit", "sha256")
        self._days = days
        self._max_file_bytes = max_file_bytes

    def add(self, entry: AuditEntry) -> None:
        """Append an entry, which is on the disk when this returns. Raises OSError."""
        if not self._folder.is_dir():
            self._folder.mkdir(mode=0o700, exist_ok=True)
            chown_to_folder_owner(self._folder, self._folder.parent)
        with locked_folder(self._folder):
            files = self._files()
            new_entries = [entry]
            head = self._read_head()
            if head is None:
                if self._has_been_written(files):
                    new_entries.insert(0, AuditEntry(action=HEAD_LOST))
                head = _AuditHead(first=int(files[0].stem) if files else 1)
                self._write_head(head)
            if files:
                head = self._catch_up(head, files[-1])

            if not files or files[-1].stat().st_size > self._max_file_bytes:
                files.append(self._folder / f"{head.last + 1:012d}.jsonl")
            for new_entry in new_entries:
                head = self._append(files[-1], new_entry, head)
            self._commit(head, files)

    def entries(self, newest_files: int | None = None) -> Iterator[AuditEntry]:
        """Yield the entries of all files or of the newest few, oldest first, without verifying."""
        for path in _newest(self._files(), newest_files):
            for line in _complete_lines(path):
                if entry := _parse_entry(line):
                    yield entry

    def latest(self, count: int) -> list[AuditEntry]:
        """Return the last `count` entries, newest first."""
        file_count = count // _MIN_ENTRIES_PER_FILE + 2  # the newest file may be nearly empty
        return list(reversed(deque(self.entries(file_count), maxlen=count)))

    def faults(self, newest_files: int | None = None) -> Iterator[str]:
        """Yield a sentence for each sign of tampering, in all files or in the newest few."""
        head = self._read_head()
        files = self._files()
        if head is None and self._has_been_written(files):
            yield "its head is missing or forged, so entries may have been cut off"

        checked_files = _newest(files, newest_files)
        is_from_start = checked_files == files
        previous: AuditEntry | None = None
        for path in checked_files:
            for line_number, line in enumerate(_complete_lines(path), 1):
                entry = _parse_entry(line)
                if entry is None or not self._is_authentic(entry):
                    yield f"line {line_number} of {path.name} was altered"
                    continue
                if previous:
                    if entry.number != previous.number + 1 or entry.before != previous.mac:
                        yield f"entry {entry.number} does not follow entry {previous.number}"
                elif head and is_from_start and entry.number > head.first:
                    yield f"entries {head.first} to {entry.number - 1} are missing"
                if entry.action == HEAD_LOST:
                    yield f"before entry {entry.number} the head was lost, so some may be missing"
                previous = entry

        last_number = previous.number if previous else 0
        if head and head.last > last_number:
            yield f"entries {last_number + 1} to {head.last} are missing"

    def _catch_up(self, head: _AuditHead, newest_file: Path) -> _AuditHead:
        """Advance the head if a crash came after the last entry was written, but before it was."""
        with newest_file.open("rb") as file:
            _seek_to_tail(file)
            lines = file.read().split(b"\n")[:-1]
        last = _parse_entry(lines[-1]) if lines else None
        if last and self._is_authentic(last) and last.number > head.last:
            return replace(head, last=last.number, last_mac=last.mac)
        return head

    def _append(self, path: Path, entry: AuditEntry, head: _AuditHead) -> _AuditHead:
        """Write an entry as the one after the head's last, and return the head that includes it."""
        entry = replace(
            entry,
            number=head.last + 1,
            time=datetime.now(UTC),
            who=_printable(entry.who),
            role=_printable(entry.role),
            address=_printable(entry.address),
            subject=_printable(entry.subject),
            detail=_printable(entry.detail),
            before=head.last_mac,
        )
        entry = replace(entry, mac=self._mac(entry))
        with os.fdopen(os.open(path, os.O_RDWR | os.O_CREAT, 0o600), "r+b") as file:
            chown_to_folder_owner(file.fileno(), self._folder)
            # Write straight after the last complete line, over any part line that a crash left.
            tail_start = _seek_to_tail(file)
            file.seek(tail_start + file.read().rfind(b"\n") + 1)
            file.write(msgspec.json.encode(entry) + b"\n")
            file.truncate()
            file.flush()
            os.fsync(file.fileno())
        return replace(head, last=entry.number, last_mac=entry.mac)

    def _commit(self, head: _AuditHead, files: list[Path]) -> None:
        """Write the head, and only then delete the expired files. The newest file always stays."""
        oldest_kept_s = time.time() - 86400 * self._days
        expired = []
        for path in files[:-1]:
            if path.stat().st_mtime >= oldest_kept_s:
                break
            expired.append(path)
        if expired:
            head = replace(head, first=int(files[len(expired)].stem))
        self._write_head(head)
        for path in expired:
            path.unlink()

    def _files(self) -> list[Path]:
        return sorted(self._folder.glob(_FILE_PATTERN))

    def _has_been_written(self, files: list[Path]) -> bool:
        return bool(files) or self._head_path.exists()

    def _read_head(self) -> _AuditHead | None:
        """Return the head, or None if it is missing, damaged or forged."""
        try:
            head = msgspec.json.decode(self._head_path.read_bytes(), type=_AuditHead)
        except FileNotFoundError, msgspec.DecodeError, UnicodeError:
            return None
        return head if self._is_authentic(head) else None

    def _write_head(self, head: _AuditHead) -> None:
        with atomic_write(self._head_path, is_secret=True) as file:
            file.write(msgspec.json.encode(replace(head, mac=self._mac(head))))

    def _mac(self, record: AuditEntry | _AuditHead) -> str:
        """Return the MAC of a record's JSON, with its own `mac` left empty."""
        unsigned = msgspec.json.encode(replace(record, mac=""))
        return hmac.digest(self._key, unsigned, "sha256")[:_MAC_BYTES].hex()

    def _is_authentic(self, record: AuditEntry | _AuditHead) -> bool:
        return hmac.compare_digest(record.mac.encode(), self._mac(record).encode())


def _newest(files: list[Path], count: int | None) -> list[Path]:
    return files[-count:] if count else files


def _seek_to_tail(file: IO[bytes]) -> int:
    """Move far enough before a file's end to take in its last entry, and return that offset."""
    size = file.seek(0, os.SEEK_END)
    return file.seek(max(size - _TAIL_BYTES, 0))


def _complete_lines(path: Path) -> list[bytes]:
    """Return a file's lines, but not one that is still being written. The file may be gone."""
    try:
        return path.read_bytes().split(b"\n")[:-1]
    except FileNotFoundError:
        return []


def _parse_entry(line: bytes) -> AuditEntry | None:
    try:
        return msgspec.json.decode(line, type=AuditEntry)
    except msgspec.DecodeError, UnicodeError:
        return None


def _printable(text: str) -> str:
    """Cut text to the longest that is stored, and put "?" for each control character."""
    return "".join(char if char.isprintable() else "?" for char in text[:_MAX_TEXT_LENGTH])


def as_csv(entries: Iterable[AuditEntry]) -> Iterator[str]:
    """Yield a header and a line for each entry. A spreadsheet takes no cell for a formula."""
    yield _csv_line(AuditEntry.__struct_fields__)
    for entry in entries:
        cells = asdict(entry)
        if entry.time:
            cells["time"] = entry.time.isoformat()
        yield _csv_line(cells.values())


def _csv_line(values: Iterable[object]) -> str:
    line = io.StringIO()
    csv.writer(line, quoting=csv.QUOTE_ALL).writerow(map(_csv_cell, values))
    return line.getvalue()


def _csv_cell(value: object) -> str:
    text = _printable(str(value))
    return f"'{text}" if text.lstrip().startswith(_FORMULA_PREFIXES) else text


@dataclass(frozen=True)
class _AuditWrite:
    """One attempt to write an entry, which may still be under way."""

    started_at: float  # on the monotonic clock
    succeeded: asyncio.Future[bool]

    @property
    def makes_repeat_redundant(self) -> bool:
        """Whether the same entry need not be written again now."""
        has_failed = self.succeeded.done() and not self.succeeded.result()
        return not has_failed and time.monotonic() <= self.started_at + _REPEAT_INTERVAL_S


class AuditWriter:
    """Writes to the audit log from the event loop. A recurring entry is written once a minute."""

    def __init__(self, log: AuditLog, health: ServerHealth) -> None:
        self.log = log
        self._health = health
        self._recent: dict[AuditEntry, _AuditWrite] = {}  # oldest first

    async def record(self, entry: AuditEntry, *, always: bool = False) -> bool:
        """Return whether the entry is on the disk. With `always`, even a repeat is written."""
        write = self._recent.get(entry)
        if write is None or always or not write.makes_repeat_redundant:
            write = self._start_write(entry)
        return await asyncio.shield(write.succeeded)

    async def record_or_raise(self, entry: AuditEntry) -> None:
        """Record something that must not happen unless it is in the log."""
        if not await self.record(entry):
            raise AuditUnavailableError(
                "nothing private is shown while the audit log cannot be written"
            )

    def _start_write(self, entry: AuditEntry) -> _AuditWrite:
        succeeded = asyncio.ensure_future(asyncio.to_thread(self._write, entry))
        write = _AuditWrite(time.monotonic(), succeeded)
        self._recent.pop(entry, None)  # so that it moves to the end
        self._recent[entry] = write
        if len(self._recent) > _MAX_RECENT_ENTRIES:
            del self._recent[next(iter(self._recent))]
        return write

    def _write(self, entry: AuditEntry) -> bool:
        try:
            self.log.add(entry)
        except OSError as error:
            self._health.report(Trouble.AUDIT, f"the audit log cannot be written: {error.strerror}")
            return False
        self._health.clear(Trouble.AUDIT)
        return True
