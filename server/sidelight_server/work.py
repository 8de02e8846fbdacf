"""Shares the server's memory and cores among the requests that work on pictures.

All heavy work for a request goes through `WorkBudget`, in one of two ways.

Work whose size the request chooses, such as an image to render, is a *job*. It states its peak
memory to `WorkBudget.reserve`, and waits until that much memory and a core are free.

- Jobs are sorted into three size classes. Each class has its share of `work_megabytes`, its threads
  and its queue, so a tile never waits behind a poster, and no stream of tiles starves a poster.
- A job waits at most `work_s` to be admitted, and then has `work_s` to run.
- A thread cannot be killed, so long work calls `WorkReservation.raise_if_stopped` between steps.

Work whose size the request cannot choose, such as reading one fragment of a recording, goes through
`WorkBudget.run_fixed_size`. It only waits for a core, and is never refused.
"""

import asyncio
import math
import os
import time
import traceback
from collections import deque
from collections.abc import AsyncIterator, Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager
from typing import Any, NamedTuple

from sidelight.allocator import release_free_memory
from sidelight_server.config import ServerLimits
from sidelight_server.health import ServerHealth


class _BudgetShares(NamedTuple):
    """The parts of the whole budget that one size class has."""

    memory: float
    memory_of_one_job: float
    cores: float


_SIZE_CLASS_SHARES = (
    _BudgetShares(memory=0.075, memory_of_one_job=0.05, cores=1.0),
    _BudgetShares(memory=0.175, memory_of_one_job=0.175, cores=0.5),
    _BudgetShares(memory=0.75, memory_of_one_job=0.75, cores=0.5),
)
_MAX_WAITING_JOBS = 256  # in each size class


class WorkRefusedError(Exception):
    """A job cannot be done within the limits.

    It is not a SidelightError, so that code which handles bad input does not catch it.
    """


class ServerBusyError(WorkRefusedError):
    """Other jobs are using what this one needs, so trying again may help."""


class WorkReservation:
    """One job's claim on memory and a core."""

    def __init__(self, size_class: _SizeClass, memory: int, held_bytes: int, work_s: float) -> None:
        self.memory = memory  # bytes that are reserved once it is admitted
        self.held_bytes = held_bytes  # that the request already holds while it waits
        self.has_core = True
        self.queued_at = time.monotonic()
        self.sending_since: float | None = None
        self.admitted = asyncio.Event()
        self.thread: asyncio.Future[Any] | None = None  # is done when the job's thread has ended
        self._size_class = size_class
        self._work_s = work_s
        self._is_stopped = False

    async def run[T](self, work: Callable[[], T]) -> T:
        """Run the work on a thread, and raise WorkRefusedError if it takes too long."""
        health = self._size_class.health
        loop = asyncio.get_running_loop()
        thread = loop.run_in_executor(self._size_class.threads, _run_and_free_on_error, work)
        self.thread = asyncio.gather(thread, return_exceptions=True)
        try:
            await asyncio.wait([thread], timeout=self._work_s)
        finally:
            self._is_stopped = not thread.done()
        if self._is_stopped:
            health.count("work_refused_for_time", 1)
            raise WorkRefusedError(
                f"the answer takes over {self._work_s:g} s to make (work_s); ask for less"
            )
        try:
            return thread.result()
        except MemoryError:
            health.count("work_refused_for_memory", 1)
            raise ServerBusyError("the server is out of memory") from None

    def raise_if_stopped(self) -> None:
        """End the job's thread, by raising, if nobody waits for its result any more."""
        if self._is_stopped:
            raise WorkRefusedError("the job was stopped")

    def release_core(self) -> None:
        """Let another job have the core, because this one needs no thread."""
        self.has_core = False
        self._size_class.admit_waiting()

    def start_sending(self, body_bytes: int) -> None:
        """Release the core, and all the memory except that of the response body."""
        self.memory = min(body_bytes, self.memory)
        self.sending_since = time.monotonic()
        self.release_core()

    @property
    def is_blocking_others(self) -> bool:
        """Whether sending this response has kept another job waiting for half of `work_s`."""
        size_class = self._size_class
        if not size_class.waiting or self.sending_since is None:
            return False
        next_job = size_class.waiting[0]
        unsent_bytes = sum(job.memory for job in size_class.admitted if job.sending_since)
        is_blocked = unsent_bytes + next_job.memory > size_class.memory
        blocked_since = max(next_job.queued_at, self.sending_since)
        return is_blocked and time.monotonic() > blocked_since + self._work_s / 2


class _SizeClass:
    """Admits jobs in order of arrival, while it has memory and cores for them."""

    def __init__(self, memory: int, max_job_bytes: int, cores: int, health: ServerHealth) -> None:
        self.memory = memory
        self.max_job_bytes = max_job_bytes
        self.health = health
        self.threads = ThreadPoolExecutor(cores, "work")
        self.waiting: deque[WorkReservation] = deque()
        self.admitted: set[WorkReservation] = set()
        self._cores = cores

    def can_queue(self, job: WorkReservation) -> bool:
        """Return whether the queue has room, both in jobs and in the bytes that they hold."""
        if not self.waiting:
            return True
        held_bytes = job.held_bytes + sum(other.held_bytes for other in self.waiting)
        return len(self.waiting) < _MAX_WAITING_JOBS and held_bytes <= self.memory

    def admit_waiting(self) -> None:
        while self.waiting and self._fits(self.waiting[0]):
            job = self.waiting.popleft()
            self.admitted.add(job)
            job.admitted.set()

    def remove(self, job: WorkReservation) -> None:
        if job in self.admitted:
            self.admitted.remove(job)
        else:
            self.waiting.remove(job)
        self.admit_waiting()

    def _fits(self, job: WorkReservation) -> bool:
        used_memory = sum(other.memory for other in self.admitted)
        used_cores = sum(1 for other in self.admitted if other.has_core)
        return used_cores < self._cores and used_memory + job.memory <= self.memory


class WorkBudget:
    """The server's memory and time for work on pictures. Only the event loop may use it."""

    def __init__(self, limits: ServerLimits, health: ServerHealth) -> None:
        self._limits = limits
        self._health = health
        memory = limits.work_megabytes * 10**6
        cores = os.cpu_count() or 1
        self._size_classes = [
            _SizeClass(
                memory=int(shares.memory * memory),
                max_job_bytes=int(shares.memory_of_one_job * memory),
                cores=math.ceil(shares.cores * cores),
                health=health,
            )
            for shares in _SIZE_CLASS_SHARES
        ]
        self._fixed_size_slots = asyncio.Semaphore(cores)

    @property
    def max_job_bytes(self) -> int:
        """The most memory that one job may reserve."""
        return self._size_classes[-1].max_job_bytes

    def refusal_reason(self, memory: int) -> str | None:
        """Return why a job of so many bytes can never run, and count the refusal; or else None."""
        if memory <= self.max_job_bytes:
            return None
        self._health.count("work_refused_for_memory", 1)
        return (
            f"needs {math.ceil(memory / 1e6)} MB of memory, and work_megabytes allows "
            f"one request {self.max_job_bytes // 10**6}"
        )

    @asynccontextmanager
    async def reserve(
        self, memory: int, *, held_bytes: int = 0, wait_s: float | None = None
    ) -> AsyncIterator[WorkReservation]:
        """Wait for `memory` bytes and a core, or raise WorkRefusedError.

        `held_bytes` is the memory that the request has already, and keeps while it waits.
        """
        if reason := self.refusal_reason(memory):
            raise WorkRefusedError(f"the answer {reason}")
        size_class = next(each for each in self._size_classes if memory <= each.max_job_bytes)
        job = WorkReservation(size_class, memory, held_bytes, self._limits.work_s)
        if not size_class.can_queue(job):
            raise self._busy_error("too many requests for pictures are waiting")
        size_class.waiting.append(job)
        size_class.admit_waiting()
        try:
            await self._wait_for_admission(job, wait_s or self._limits.work_s)
            yield job
        finally:
            if job.thread and not job.thread.done():
                # The job's memory stays in use until its thread ends.
                job.thread.add_done_callback(lambda _: self._release(job, size_class))
            else:
                self._release(job, size_class)

    async def run[T](self, memory: int, work: Callable[[], T]) -> T:
        """Reserve memory for a job that has a small result and no steps, and run it."""
        async with self.reserve(memory) as job:
            return await job.run(work)

    async def run_fixed_size[T](self, work: Callable[[], T]) -> T:
        """Run one step of work on a recording, such as reading a fragment or decoding a frame.

        Only as many steps run at once as there are cores, which bounds their memory. Work whose
        size a request can choose must `reserve` its memory instead.
        """
        async with self._fixed_size_slots:
            return await asyncio.to_thread(work)

    async def _wait_for_admission(self, job: WorkReservation, wait_s: float) -> None:
        try:
            async with asyncio.timeout(wait_s):
                await job.admitted.wait()
        except TimeoutError:
            cause = f"other work on pictures kept it waiting for {wait_s:g} s"
            raise self._busy_error(cause) from None

    def _release(self, job: WorkReservation, size_class: _SizeClass) -> None:
        if size_class is self._size_classes[-1] and job.thread:
            # Otherwise the heap would keep that memory while an upload's process takes as much.
            release_free_memory()
        size_class.remove(job)

    def _busy_error(self, cause: str) -> ServerBusyError:
        self._health.count("work_refused_as_busy", 1)
        return ServerBusyError(f"the server is busy: {cause}")


def _run_and_free_on_error[T](work: Callable[[], T]) -> T:
    """Do the work. If it fails, free its pictures, which the traceback would keep alive."""
    try:
        return work()
    except Exception as error:
        cause: BaseException | None = error
        while cause:
            traceback.clear_frames(cause.__traceback__)
            cause = cause.__context__
        raise
