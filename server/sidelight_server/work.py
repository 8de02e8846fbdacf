"""Shares memory and cores among the requests that work on pictures.

A job states the most memory that it can take, and waits until that much is free. Jobs are sorted by
size into three lanes. Each lane has its own share of `work_megabytes`, its own threads and its own
queue, so a tile never waits behind a poster, and no stream of tiles keeps a poster waiting.

A job waits at most `work_s` for its turn, and then has `work_s` to run. A thread cannot be killed,
so long work calls `Job.check` between its steps.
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
from typing import Any, TypeVar

from sidelight.allocator import release_free_memory
from sidelight_server.config import ServerLimits
from sidelight_server.health import ServerHealth

T = TypeVar("T")

# For each lane: its share of the memory, the share that one job may take, and its share of cores.
_LANES = ((0.075, 0.05, 1.0), (0.175, 0.175, 0.5), (0.75, 0.75, 0.5))
_MOST_WAITING = 256  # in a lane


class WorkRefusedError(Exception):
    """A job cannot be done within the limits.

    It is no SidelightError, so that code which handles bad input lets it pass.
    """


class ServerBusyError(WorkRefusedError):
    """Other jobs are in the way, so trying again may help."""


class WorkReservation:
    """One request's claim on a lane."""

    def __init__(self, lane: "_SizeClass", memory: int, holding: int, work_s: float) -> None:
        self.memory = memory
        self.holding = holding
        self.has_core = True
        self.sending_since: float | None = None
        self.queued_at = time.monotonic()
        self.turn = asyncio.Event()
        self.thread: asyncio.Future[Any] | None = None
        self._lane = lane
        self._work_s = work_s
        self._is_stopped = False

    def check(self) -> None:
        """End the job's thread, by raising, if nobody waits for its result any more."""
        if self._is_stopped:
            raise WorkRefusedError("the job was stopped")

    async def run(self, work: Callable[[], T]) -> T:
        """Run the work on a thread, and raise WorkRefusedError if it takes too long."""
        thread = asyncio.get_running_loop().run_in_executor(self._lane.threads, _tidily, work)
        self.thread = asyncio.gather(thread, return_exceptions=True)
        try:
            await asyncio.wait([thread], timeout=self._work_s)
        finally:
            self._is_stopped = not thread.done()
        if self._is_stopped:
            self._lane.health.count("work_refused_for_time", 1)
            raise WorkRefusedError(
                f"the answer takes over {self._work_s:g} s to make (work_s); ask for less"
            )
        try:
            return thread.result()
        except MemoryError:
            self._lane.health.count("work_refused_for_memory", 1)
            raise ServerBusyError("the server is out of memory") from None

    def keep_only(self, memory: int) -> None:
        """Give back the core, and all the memory but that of an answer which is being sent."""
        self.memory = min(memory, self.memory)
        self.sending_since = time.monotonic()
        self.release_core()

    def release_core(self) -> None:
        """Let other jobs use the lane's thread, as this one needs none."""
        self.has_core = False
        self._lane.admit()

    @property
    def is_in_the_way(self) -> bool:
        """Whether the sending of this answer has kept another job waiting for half of its time."""
        if not self._lane.waiting or self.sending_since is None:
            return False
        first = self._lane.waiting[0]
        unsent = sum(job.memory for job in self._lane.admitted if job.sending_since)
        is_blocked = unsent + first.memory > self._lane.memory
        since = max(first.queued_at, self.sending_since)
        return is_blocked and time.monotonic() > since + self._work_s / 2


class _SizeClass:
    """Admits jobs in the order of their coming, while it has memory and cores for them."""

    def __init__(self, memory: int, largest: int, cores: int, health: ServerHealth) -> None:
        self.memory = memory
        self.largest = largest
        self.health = health
        self.threads = ThreadPoolExecutor(cores, "work")
        self.waiting: deque[WorkReservation] = deque()
        self.admitted: set[WorkReservation] = set()
        self._cores = cores

    def has_place_for(self, job: WorkReservation) -> bool:
        held = job.holding + sum(other.holding for other in self.waiting)
        return not self.waiting or (len(self.waiting) < _MOST_WAITING and held <= self.memory)

    def admit(self) -> None:
        while self.waiting and self._fits(self.waiting[0]):
            job = self.waiting.popleft()
            self.admitted.add(job)
            job.turn.set()

    def remove(self, job: WorkReservation) -> None:
        if job in self.admitted:
            self.admitted.remove(job)
        else:
            self.waiting.remove(job)
        self.admit()

    def _fits(self, job: WorkReservation) -> bool:
        used = sum(other.memory for other in self.admitted)
        running = sum(other.has_core for other in self.admitted)
        return running < self._cores and used + job.memory <= self.memory


class WorkBudget:
    """The server's memory and time for pictures. Only the event loop may use it."""

    def __init__(self, limits: ServerLimits, health: ServerHealth) -> None:
        self._limits = limits
        self._health = health
        total = limits.work_megabytes * 10**6
        cores = os.cpu_count() or 1
        self._lanes = [
            _SizeClass(
                int(share * total), int(largest * total), math.ceil(of_cores * cores), health
            )
            for share, largest, of_cores in _LANES
        ]

    @property
    def max_job_bytes(self) -> int:
        """The most bytes that one job may take."""
        return self._lanes[-1].largest

    def excess(self, memory: int) -> str | None:
        """Return why a job of so many bytes can never be done, and count it; or None if it can."""
        if memory <= self.max_job_bytes:
            return None
        self._health.count("work_refused_for_memory", 1)
        return (
            f"needs {math.ceil(memory / 1e6)} MB of memory, and work_megabytes allows "
            f"one request {self.max_job_bytes // 10**6}"
        )

    async def run(self, memory: int, work: Callable[[], T]) -> T:
        """Run work that has no steps to stop between, and whose result is small."""
        async with self.reserve(memory) as job:
            return await job.run(work)

    @asynccontextmanager
    async def reserve(
        self, memory: int, *, holding: int = 0, wait_s: float | None = None
    ) -> AsyncIterator[WorkReservation]:
        """Wait for so many bytes and a core. Raises WorkRefusedError.

        `holding` is the bytes that the request has already, and keeps while it waits.
        """
        if excess := self.excess(memory):
            raise WorkRefusedError(f"the answer {excess}")
        lane = next(lane for lane in self._lanes if memory <= lane.largest)
        job = WorkReservation(lane, memory, holding, self._limits.work_s)
        if not lane.has_place_for(job):
            raise self._busy("too many requests for pictures are waiting")
        lane.waiting.append(job)
        lane.admit()

        def finish(_: object = None) -> None:
            if lane is self._lanes[-1] and job.thread:
                release_free_memory()  # or the heap would keep it beside an upload's process
            lane.remove(job)

        try:
            await self._turn_of(job, wait_s or self._limits.work_s)
            yield job
        finally:
            if job.thread and not job.thread.done():  # its memory is in use until it ends
                job.thread.add_done_callback(finish)
            else:
                finish()

    async def _turn_of(self, job: WorkReservation, wait_s: float) -> None:
        try:
            async with asyncio.timeout(wait_s):
                await job.turn.wait()
        except TimeoutError:
            raise self._busy(f"other work on pictures kept it waiting for {wait_s:g} s") from None

    def _busy(self, cause: str) -> ServerBusyError:
        self._health.count("work_refused_as_busy", 1)
        return ServerBusyError(f"the server is busy: {cause}")


def _tidily(work: Callable[[], T]) -> T:
    """Do the work. If it fails, free its pictures, which the traceback would keep alive."""
    try:
        return work()
    except Exception as error:
        cause: BaseException | None = error
        while cause:
            traceback.clear_frames(cause.__traceback__)
            cause = cause.__context__
        raise
