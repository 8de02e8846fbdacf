"""Uploaded images, stored as one .lar file each.

An upload's body is written to a draft file. A separate process (`upload_worker`) codes that into a
second draft, and a rename stores it. Every write checks the disk first, so an upload never makes
the archive delete footage.
"""

import asyncio
import contextlib
import logging
import os
import re
import sys
from collections.abc import AsyncIterator, Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import msgspec

from sidelight.errors import SidelightError
from sidelight.files import locked_folder, new_draft_path, remove_old_drafts, sync_folder
from sidelight.transport.waiting import within
from sidelight_server.config import ServerLimits
from sidelight_server.stills import upload_worker
from sidelight_server.stills.upload_worker import (
    UploadQuality,
    UploadRefusalReason,
    UploadTask,
    UploadTaskOutcome,
    UploadTaskProgress,
    UploadTaskRefusal,
    UploadTaskSuccess,
)
from sidelight_server.work import ServerBusyError, WorkBudget

log = logging.getLogger(__name__)

UPLOAD_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9._-]{0,127}")

# An upload is first tried with this share of the memory that one job may take. Most need less, and
# so leave room for other requests.
_FIRST_MEMORY_SHARE = 0.4
_WORKER_IDLE_S = 30.0  # after which the process is ended; starting it again takes about 0.3 s
_CHUNK_BYTES = 1 << 20
_WORKER_MESSAGES = msgspec.json.Decoder(UploadTaskProgress | UploadTaskOutcome)


class UploadRefusedError(SidelightError):
    """An upload was not stored. `reason` decides the response's status."""

    def __init__(self, reason: UploadRefusalReason, cause: str) -> None:
        super().__init__(f"the upload is refused: {cause}")
        self.reason = reason


@dataclass(frozen=True, kw_only=True)
class Upload:
    """A request to store an image, without its body."""

    name: str
    size: int | None  # of the body, if the client has given it
    quality: UploadQuality
    page: int | None
    may_replace: bool


@dataclass(frozen=True)
class UploadReceipt:
    """The result of an upload that was stored."""

    is_new: bool  # no image had the name before
    warnings: list[str]


class UploadStore:
    """The folder of uploaded images. It is used on the event loop.

    `spare_disk` returns the bytes that may be written before any footage has to be deleted.
    """

    def __init__(self, folder: Path, limits: ServerLimits, spare_disk: Callable[[], int]) -> None:
        self.progress: dict[str, float] = {}  # from 0 to 1, for each upload that is under way
        self._folder = folder
        self._limits = limits
        self._spare_disk = spare_disk
        self._draft_sizes: dict[Path, int] = {}
        self._write_lock = asyncio.Lock()  # so that two uploads do not count on the same space
        self._worker_lock = asyncio.Lock()
        self._worker = UploadWorkerProcess()
        self._is_closed = False
        folder.mkdir(exist_ok=True)
        remove_old_drafts(folder)

    def close(self) -> None:
        self._is_closed = True
        self._worker.stop()

    def path(self, name: str) -> Path | None:
        """Return an image's file, or None if there is no such image."""
        path = self._folder / f"{name}.lar"
        return path if UPLOAD_NAME.fullmatch(name) and path.is_file() else None

    def by_time(self) -> list[tuple[float, str]]:
        """Return the time at which each image was stored, with its name, in no order."""
        return [(status.st_mtime, name) for name, status in self._stat_images().items()]

    async def store(
        self, upload: Upload, body: AsyncIterator[bytes], work: WorkBudget
    ) -> UploadReceipt:
        """Receive, code and store an image, or raise UploadRefusedError.

        Whatever fails, any image that had the name stays as it was.
        """
        self.progress[upload.name] = 0.0
        try:
            await asyncio.to_thread(remove_old_drafts, self._folder)
            await asyncio.to_thread(self._check_name_and_quota, upload, None)
            await self._check_disk(upload.size or 0)
            with self._draft() as received, self._draft() as coded:
                await self._write_draft(received, body)
                async with self._worker_lock:
                    success = await self._code(upload, received, coded, work)
                finished = received if success.size is None else coded
                is_new = await asyncio.to_thread(self._commit, upload, finished)
                return UploadReceipt(is_new, success.warnings)
        finally:
            del self.progress[upload.name]

    # Drafts

    @contextlib.contextmanager
    def _draft(self) -> Iterator[Path]:
        draft = new_draft_path(self._folder)
        try:
            yield draft
        finally:
            self._discard_draft(draft)

    def _discard_draft(self, draft: Path) -> None:
        self._draft_sizes.pop(draft, None)
        draft.unlink(missing_ok=True)

    async def _write_draft(self, draft: Path, chunks: AsyncIterator[bytes]) -> None:
        with await asyncio.to_thread(draft.open, "wb") as file:
            async for chunk in chunks:
                async with self._write_lock:
                    await self._check_disk(len(chunk))
                    await asyncio.to_thread(file.write, chunk)
                    self._draft_sizes[draft] = self._draft_sizes.get(draft, 0) + len(chunk)

    async def _check_disk(self, new_bytes: int) -> None:
        """Hold all drafts to half of the spare space, because footage keeps coming beside them."""
        draft_bytes = sum(self._draft_sizes.values())
        spare_bytes = await asyncio.to_thread(self._spare_disk)
        max_bytes = (spare_bytes + draft_bytes) // 2
        if draft_bytes + new_bytes > max_bytes:
            raise UploadRefusedError(
                UploadRefusalReason.DISK,
                f"the disk has room for only {max_bytes / 1e6:.1f} MB of uploads, "
                "and recordings are never deleted to make more",
            )

    # Coding

    async def _code(
        self, upload: Upload, received: Path, coded: Path, work: WorkBudget
    ) -> UploadTaskSuccess:
        """Code one draft into the other: with a share of the memory, and failing that, all."""
        for memory_bytes in (int(_FIRST_MEMORY_SHARE * work.max_job_bytes), work.max_job_bytes):
            task = UploadTask(
                path=str(received),
                quality=upload.quality,
                page=upload.page,
                max_pixels=self._limits.upload_megapixels * 10**6,
                memory_bytes=memory_bytes,
            )
            outcome = await self._run_within_limits(upload.name, task, coded, work)
            if isinstance(outcome, UploadTaskSuccess):
                return outcome
            if outcome.reason is not UploadRefusalReason.MEMORY:
                raise UploadRefusedError(outcome.reason, outcome.cause)
            subject = outcome.cause
            self._worker.stop()  # the gaps in its heap would count against the next attempt
        raise UploadRefusedError(
            UploadRefusalReason.MEMORY,
            f"{subject} needs more than the {work.max_job_bytes // 10**6} MB of memory that "
            "work_megabytes allows; code it with `sidelight image encode`, and upload the .lar",
        )

    async def _run_within_limits(
        self, name: str, task: UploadTask, coded: Path, work: WorkBudget
    ) -> UploadTaskOutcome:
        timeout_s = self._limits.upload_s
        async with work.reserve(task.memory_bytes, wait_s=timeout_s) as job:
            job.release_core()  # the worker is a process of its own, with a low priority
            try:
                return await within(timeout_s, self._run_task(name, task, coded))
            except TimeoutError:
                cause = f"coding it takes over {timeout_s:g} s (upload_s)"
                raise UploadRefusedError(UploadRefusalReason.TIME, cause) from None

    async def _run_task(self, name: str, task: UploadTask, coded: Path) -> UploadTaskOutcome:
        def on_progress(share: float) -> None:
            self.progress[name] = share

        self._check_open()
        async with self._worker.run(task, on_progress) as (outcome, chunks):
            self._check_open()
            if isinstance(outcome, UploadTaskSuccess) and outcome.size is not None:
                self._discard_draft(Path(task.path))
                await self._write_draft(coded, chunks)
            return outcome

    def _check_open(self) -> None:
        if self._is_closed:
            raise ServerBusyError("the server is stopping")

    # Storing; these block

    def _commit(self, upload: Upload, draft: Path) -> bool:
        """Give the draft the upload's name, and return whether that name is new."""
        with draft.open("rb") as file:
            os.fsync(file.fileno())
        with locked_folder(self._folder):  # other nodes may share the folder
            self._check_name_and_quota(upload, draft.stat().st_size)
            is_new = self.path(upload.name) is None
            draft.replace(self._folder / f"{upload.name}.lar")
        sync_folder(self._folder)
        return is_new

    def _check_name_and_quota(self, upload: Upload, size: int | None) -> None:
        """Raise UploadRefusedError for either. `size` is None until the upload has been coded."""
        sizes = {name: status.st_size for name, status in self._stat_images().items()}
        if upload.name in sizes and not upload.may_replace:
            raise UploadRefusedError(
                UploadRefusalReason.NAME_TAKEN, f'"{upload.name}" exists already'
            )
        used_bytes = sum(sizes.values())
        growth = (size or 1) - sizes.get(upload.name, 0)
        quota_gigabytes = self._limits.images_gigabytes
        if growth > 0 and used_bytes + growth > quota_gigabytes * 1e9:
            raise UploadRefusedError(
                UploadRefusalReason.QUOTA,
                f"it would take uploads past their quota of {quota_gigabytes:g} GB "
                f"(images_gigabytes), of which {used_bytes / 1e9:.3g} are in use; delete some",
            )

    def _stat_images(self) -> dict[str, os.stat_result]:
        statuses = {}
        for path in self._folder.glob("*.lar"):
            with contextlib.suppress(FileNotFoundError):
                statuses[path.stem] = path.stat()
        return statuses


class UploadWorkerProcess:
    """The server's end of `upload_worker`, which it starts on demand and gives a task at a time."""

    def __init__(self) -> None:
        self._process: asyncio.subprocess.Process | None = None
        self._idle_timer: asyncio.TimerHandle | None = None

    def stop(self) -> None:
        """Kill the process. The next task starts another."""
        self._cancel_idle_timer()
        if self._process:
            with contextlib.suppress(ProcessLookupError):
                self._process.kill()
        self._process = None

    @contextlib.asynccontextmanager
    async def run(
        self, task: UploadTask, on_progress: Callable[[float], None]
    ) -> AsyncIterator[tuple[UploadTaskOutcome, AsyncIterator[bytes]]]:
        """Yield a task's outcome, and the bytes of the new file, which must be read to the end.

        The process is killed if the block raises an error or is cancelled.
        """
        self._cancel_idle_timer()
        process = await self._running_process()
        assert process.stdin and process.stdout
        is_reusable = False
        try:
            process.stdin.write(msgspec.json.encode(task) + b"\n")
            outcome = await _read_outcome(process, on_progress)
            size = outcome.size if isinstance(outcome, UploadTaskSuccess) else None
            yield outcome, _read_chunks(process.stdout, size or 0)
            is_reusable = True
        finally:
            if is_reusable:
                self._idle_timer = asyncio.get_running_loop().call_later(_WORKER_IDLE_S, self.stop)
            else:
                self.stop()
                await process.communicate()  # waits until its memory is free, and closes the pipes

    def _cancel_idle_timer(self) -> None:
        if self._idle_timer:
            self._idle_timer.cancel()

    async def _running_process(self) -> asyncio.subprocess.Process:
        if self._process is None or self._process.returncode is not None:
            self._process = await asyncio.create_subprocess_exec(
                sys.executable,
                "-P",  # import nothing from the working directory
                "-m",
                upload_worker.__name__,
                stdin=asyncio.subprocess.PIPE,
                stdout=asyncio.subprocess.PIPE,
                env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
            )
        return self._process


async def _read_outcome(
    process: asyncio.subprocess.Process, on_progress: Callable[[float], None]
) -> UploadTaskOutcome:
    assert process.stdout
    while (line := await process.stdout.readline()).endswith(b"\n"):
        message: UploadTaskProgress | UploadTaskOutcome = _WORKER_MESSAGES.decode(line)
        if not isinstance(message, UploadTaskProgress):
            return message
        on_progress(message.share)

    status = await process.wait()
    if status >= 0:
        raise OSError(f"the process that codes uploads ended with status {status}")
    # C code that is refused memory may well crash, and the kernel kills when it has none left.
    log.warning("the process that codes uploads was ended by signal %s", -status)
    subject = "it crashed the coder, so it is damaged or"
    return UploadTaskRefusal(UploadRefusalReason.MEMORY, subject)


async def _read_chunks(reader: asyncio.StreamReader, size: int) -> AsyncIterator[bytes]:
    for offset in range(0, size, _CHUNK_BYTES):
        try:
            yield await reader.readexactly(min(_CHUNK_BYTES, size - offset))
        except asyncio.IncompleteReadError:
            raise OSError("the process that codes uploads ended early") from None
