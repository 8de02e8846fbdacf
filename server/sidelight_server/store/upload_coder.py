"""The server's end of the process that codes uploads."""

import asyncio
import contextlib
import logging
import os
import sys
from collections.abc import AsyncIterator, Callable

import msgspec

from sidelight_server.store import upload_worker
from sidelight_server.store.upload_worker import Coded, Progress, Reason, Refused, Task

log = logging.getLogger(__name__)

_IDLE_S = 30.0  # after which the process is ended; starting it again takes about 0.3 s
_CHUNK = 1 << 20  # bytes
_MESSAGES = msgspec.json.Decoder(Progress | Coded | Refused)


class UploadCoder:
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
        self, task: Task, progress: Callable[[float], None]
    ) -> AsyncIterator[tuple[Coded | Refused, AsyncIterator[bytes]]]:
        """Yield the outcome, and the bytes of the new file, which the caller must read to the end.

        The process is killed if the caller raises or is cancelled.
        """
        process = await self._started()
        assert process.stdin and process.stdout
        is_reusable = False
        try:
            process.stdin.write(msgspec.json.encode(task) + b"\n")
            outcome = await _outcome_of(process, progress)
            size = outcome.size if isinstance(outcome, Coded) else None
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
) -> Coded | Refused:
    assert process.stdout
    while (line := await process.stdout.readline()).endswith(b"\n"):
        message: Progress | Coded | Refused = _MESSAGES.decode(line)
        if not isinstance(message, Progress):
            return message
        progress(message.share)
    status = await process.wait()
    if status >= 0:
        raise OSError(f"the process that codes uploads ended with status {status}")
    # C code that is refused memory may well crash, and the kernel kills where it has none left.
    log.warning("the process that codes uploads was ended by signal %s", -status)
    return Refused(Reason.MEMORY, "it crashed the coder, so it is damaged or")


async def _chunks(reader: asyncio.StreamReader, size: int) -> AsyncIterator[bytes]:
    for at in range(0, size, _CHUNK):
        try:
            yield await reader.readexactly(min(_CHUNK, size - at))
        except asyncio.IncompleteReadError:
            raise OSError("the process that codes uploads ended early") from None
