"""The server's end of the process that codes uploads."""

import asyncio
import contextlib
import logging
import os
import re
import secrets
import sys
from collections.abc import AsyncIterator, Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import msgspec

from sidelight.errors import SidelightError
from sidelight.files import DRAFT_SUFFIX, locked_folder, remove_old_drafts, sync_folder
from sidelight.transport.waiting import within
from sidelight_server.config import ServerLimits
from sidelight_server.stills import upload_worker
from sidelight_server.stills.upload_worker import (
    UploadQuality,
    UploadRefusalReason,
    UploadTask,
    UploadTaskProgress,
    UploadTaskRefusal,
    UploadTaskSuccess,
)
from sidelight_server.stills.upload_worker import check_lar_complete as check_lar_complete
from sidelight_server.work import ServerBusyError, WorkBudget

log = logging.getLogger(__name__)

_IDLE_S = 30.0  # after which the process is ended; starting it again takes about 0.3 s
_CHUNK = 1 << 20  # bytes
_MESSAGES = msgspec.json.Decoder(UploadTaskProgress | UploadTaskSuccess | UploadTaskRefusal)


class UploadWorkerProcess:
    """Starts the process when there is work for it. It takes one task at a time."""

    def __init__(self) -> None:
        self._process: asyncio.subprocess.Process | None = None
        self._idle_timer: asyncio.TimerHandle | None = None

    def stop(self) -> None:
        if self._idle_timer:
            self._idle_timer.cancel()
        if self._process:
            with contextlib.suppress(ProcessLookupError):
                self._process.kill()
        self._process = None

    @contextlib.asynccontextmanager
    async def coding(
        self, task: UploadTask, progress: Callable[[float], None]
    ) -> AsyncIterator[tuple[UploadTaskSuccess | UploadTaskRefusal, AsyncIterator[bytes]]]:
        """Yield the outcome, and the bytes of the new file, which the caller must read to the end.

        The process is killed if the caller raises or is cancelled.
        """
        process = await self._started()
        assert process.stdin and process.stdout
        is_reusable = False
        try:
            process.stdin.write(msgspec.json.encode(task) + b"\n")
            outcome = await _outcome_of(process, progress)
            size = outcome.size if isinstance(outcome, UploadTaskSuccess) else None
            yield outcome, _chunks(process.stdout, size or 0)
            is_reusable = True
        finally:
            if is_reusable:
                self._idle_timer = asyncio.get_running_loop().call_later(_IDLE_S, self.stop)
            else:
                self.stop()
                await process.communicate()  # which closes the pipes, once its memory is free

    async def _started(self) -> asyncio.subprocess.Process:
        if self._idle_timer:
            self._idle_timer.cancel()
        if self._process is None or self._process.returncode is not None:
            self._process = await asyncio.create_subprocess_exec(
                sys.executable,
                "-P",
                "-m",
                upload_worker.__name__,
                stdin=asyncio.subprocess.PIPE,
                stdout=asyncio.subprocess.PIPE,
                env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
            )
        return self._process


async def _outcome_of(
    process: asyncio.subprocess.Process, progress: Callable[[float], None]
) -> UploadTaskSuccess | UploadTaskRefusal:
    assert process.stdout
    while (line := await process.stdout.readline()).endswith(b"\n"):
        message: UploadTaskProgress | UploadTaskSuccess | UploadTaskRefusal = _MESSAGES.decode(line)
        if not isinstance(message, UploadTaskProgress):
            return message
        progress(message.share)
    status = await process.wait()
    if status >= 0:
        raise OSError(f"the process that codes uploads ended with status {status}")
    # C code that is refused memory may well crash, and the kernel kills where it has none left.
    log.warning("the process that codes uploads was ended by signal %s", -status)
    return UploadTaskRefusal(
        UploadRefusalReason.MEMORY, "it crashed the coder, so it is damaged or"
    )


async def _chunks(reader: asyncio.StreamReader, size: int) -> AsyncIterator[bytes]:
    for at in range(0, size, _CHUNK):
        try:
            yield await reader.readexactly(min(_CHUNK, size - at))
        except asyncio.IncompleteReadError:
            raise OSError("the process that codes uploads ended early") from None


# MERGED: Uploaded images, as one .lar file each.
# MERGED:
# MERGED: An upload's body goes to a draft, a separate process codes that into another draft, and a rename
# MERGED: stores it. Every write first checks the disk, so an upload never makes the archive delete footage.

UPLOAD_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9._-]{0,127}")
# Most uploads need less than this share of what a job may take, and so leave room for answers.
_FIRST_MEMORY_SHARE = 0.4


class UploadRefusedError(SidelightError):
    def __init__(self, reason: UploadRefusalReason, cause: str) -> None:
        super().__init__(f"the upload is refused: {cause}")
        self.reason = reason


@dataclass(frozen=True, kw_only=True)
class Upload:
    name: str
    size: int | None  # of the body, if the client has said
    quality: UploadQuality
    page: int | None
    may_replace: bool


@dataclass(frozen=True)
class UploadReceipt:
    is_new: bool
    warnings: list[str]


class UploadStore:
    """`spare_disk` gives the bytes that may be written before any footage has to go."""

    def __init__(self, folder: Path, limits: ServerLimits, spare_disk: Callable[[], int]) -> None:
        self.progress: dict[str, float] = {}  # of those that are coming in or being coded
        self._folder = folder
        self._limits = limits
        self._spare_disk = spare_disk
        self._drafts: dict[Path, int] = {}  # with the bytes that each has
        self._writing = asyncio.Lock()
        self._coding = asyncio.Lock()
        self._coder = UploadWorkerProcess()
        self._is_closed = False
        folder.mkdir(exist_ok=True)
        remove_old_drafts(folder)

    def close(self) -> None:
        self._is_closed = True
        self._coder.stop()

    def path(self, name: str) -> Path | None:
        """None if there is no such image."""
        path = self._folder / f"{name}.lar"
        return path if UPLOAD_NAME.fullmatch(name) and path.is_file() else None

    def by_time(self) -> list[tuple[float, str]]:
        return [(status.st_mtime, name) for name, status in self._stored().items()]

    async def store(
        self, upload: Upload, body: AsyncIterator[bytes], work: WorkBudget
    ) -> UploadReceipt:
        """Raises UploadRefusedError. Whatever fails, any image that had the name stays."""
        self.progress[upload.name] = 0.0
        try:
            await asyncio.to_thread(remove_old_drafts, self._folder)
            await asyncio.to_thread(self._check_place, upload, None)
            await self._check_disk(upload.size or 0)
            with self._draft() as source, self._draft() as coded:
                await self._write(source, body)
                async with self._coding:
                    file, warnings = await self._code(upload, source, coded, work)
                return UploadReceipt(await asyncio.to_thread(self._commit, upload, file), warnings)
        finally:
            del self.progress[upload.name]

    @contextlib.contextmanager
    def _draft(self) -> Iterator[Path]:
        draft = self._folder / f".{secrets.token_hex(6)}{DRAFT_SUFFIX}"
        try:
            yield draft
        finally:
            self._discard(draft)

    def _discard(self, draft: Path) -> None:
        self._drafts.pop(draft, None)
        draft.unlink(missing_ok=True)

    async def _write(self, draft: Path, chunks: AsyncIterator[bytes]) -> None:
        with await asyncio.to_thread(draft.open, "wb") as file:
            async for chunk in chunks:
                async with self._writing:  # so that two uploads do not count on the same room
                    await self._check_disk(len(chunk))
                    await asyncio.to_thread(file.write, chunk)
                    self._drafts[draft] = self._drafts.get(draft, 0) + len(chunk)

    async def _check_disk(self, more: int) -> None:
        """Drafts take at most half of the spare room, as footage goes on coming beside them."""
        drafted = sum(self._drafts.values())
        room = (await asyncio.to_thread(self._spare_disk) + drafted) // 2
        if drafted + more > room:
            raise UploadRefusedError(
                UploadRefusalReason.DISK,
                f"the disk has room for only {room / 1e6:.1f} MB of uploads, "
                "and recordings are never deleted to make more",
            )

    async def _code(
        self, upload: Upload, source: Path, coded: Path, work: WorkBudget
    ) -> tuple[Path, list[str]]:
        """Return the draft that is to be stored, and the coder's warnings."""
        most_s = self._limits.upload_s
        most_pixels = self._limits.upload_megapixels * 10**6
        for memory in (int(_FIRST_MEMORY_SHARE * work.max_job_bytes), work.max_job_bytes):
            task = UploadTask(str(source), upload.quality, upload.page, most_pixels, memory)
            async with work.reserve(memory, wait_s=most_s) as job:
                job.release_core()
                try:
                    outcome = await within(most_s, self._attempt(upload.name, task, coded))
                except TimeoutError:
                    cause = f"coding it takes over {most_s:g} s (upload_s)"
                    raise UploadRefusedError(UploadRefusalReason.TIME, cause) from None
            if isinstance(outcome, UploadTaskSuccess):
                return source if outcome.size is None else coded, outcome.warnings
            if outcome.reason is not UploadRefusalReason.MEMORY:
                raise UploadRefusedError(outcome.reason, outcome.cause)
            subject = outcome.cause
            self._coder.stop()  # the gaps in its heap would count against the next attempt
        raise UploadRefusedError(
            UploadRefusalReason.MEMORY,
            f"{subject} needs more than the {work.max_job_bytes // 10**6} MB of memory that "
            "work_megabytes allows; code it with `sidelight image encode`, and upload the .lar",
        )

    async def _attempt(
        self, name: str, task: UploadTask, coded: Path
    ) -> UploadTaskSuccess | UploadTaskRefusal:
        def note(share: float) -> None:
            self.progress[name] = share

        self._check_open()
        async with self._coder.coding(task, note) as (outcome, chunks):
            self._check_open()
            if isinstance(outcome, UploadTaskSuccess) and outcome.size is not None:
                self._discard(Path(task.path))
                await self._write(coded, chunks)
            return outcome

    def _check_open(self) -> None:
        if self._is_closed:
            raise ServerBusyError("the server is stopping")

    def _commit(self, upload: Upload, draft: Path) -> bool:
        """Give the draft its name, and return whether that is new."""
        with draft.open("rb") as file:
            os.fsync(file.fileno())
        with locked_folder(self._folder):  # other nodes may share the folder
            self._check_place(upload, draft.stat().st_size)
            is_new = self.path(upload.name) is None
            draft.replace(self._folder / f"{upload.name}.lar")
        sync_folder(self._folder)
        return is_new

    def _check_place(self, upload: Upload, size: int | None) -> None:
        """Check the name and the quota. `size` is None until the upload has been coded."""
        sizes = {name: status.st_size for name, status in self._stored().items()}
        if upload.name in sizes and not upload.may_replace:
            raise UploadRefusedError(
                UploadRefusalReason.NAME_TAKEN, f'"{upload.name}" exists already'
            )
        used = sum(sizes.values())
        growth = (size or 1) - sizes.get(upload.name, 0)
        quota = self._limits.images_gigabytes
        if growth > 0 and used + growth > quota * 1e9:
            raise UploadRefusedError(
                UploadRefusalReason.QUOTA,
                f"it would take uploads past their quota of {quota:g} GB (images_gigabytes), "
                f"of which {used / 1e9:.3g} are in use; delete some",
            )

    def _stored(self) -> dict[str, os.stat_result]:
        found = {}
        for path in self._folder.glob("*.lar"):
            with contextlib.suppress(FileNotFoundError):
                found[path.stem] = path.stat()
        return found
