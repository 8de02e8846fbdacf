"""The budget of memory and time for pictures."""

import asyncio
import threading
import time
from types import SimpleNamespace

import pytest

from sidelight_server.config import ServerLimits
from sidelight_server.health import ServerHealth
from sidelight_server.work import ServerBusyError, WorkBudget, WorkRefusedError

TILE = 10**6  # bytes


def budget(work_s):
    health = ServerHealth()
    return WorkBudget(ServerLimits(work_s=work_s), health), health.counts


def test_a_large_job_keeps_large_ones_waiting_and_small_ones_not():
    async def play():
        work, counts = budget(work_s=60)
        async with work.reserve(work.max_job_bytes):
            waiting = asyncio.create_task(work.run(work.max_job_bytes // 2, lambda: "poster"))
            assert await work.run(TILE, lambda: "tile") == "tile"
            assert not waiting.done()
            with pytest.raises(ServerBusyError, match="kept it waiting"):
                await work.reserve(work.max_job_bytes, wait_s=0.01).__aenter__()
        assert await waiting == "poster"
        with pytest.raises(WorkRefusedError, match="needs 481 MB"):
            await work.run(work.max_job_bytes + 1, lambda: None)
        assert counts == {"work_refused_as_busy": 1, "work_refused_for_memory": 1}

    asyncio.run(play())


def test_an_overdue_job_is_answered_at_once_and_keeps_its_memory_until_its_thread_stops():
    may_go_on = threading.Event()
    steps = []

    async def play():
        work, counts = budget(work_s=0.02)

        def draw():
            may_go_on.wait()
            job.check()
            steps.append("went on")

        try:
            with pytest.raises(WorkRefusedError, match="work_s"):
                async with work.reserve(work.max_job_bytes) as job:
                    await job.run(draw)
            with pytest.raises(ServerBusyError):
                await work.reserve(work.max_job_bytes).__aenter__()
        finally:
            may_go_on.set()
        async with work.reserve(work.max_job_bytes, wait_s=60):
            assert (steps, counts["work_refused_for_time"]) == ([], 1)

    asyncio.run(play())


def test_an_answer_is_in_the_way_only_once_its_own_sending_has_kept_a_job_waiting():
    async def play():
        work, _ = budget(work_s=60)
        async with work.reserve(work.max_job_bytes) as job:
            waiting = asyncio.create_task(work.run(work.max_job_bytes, lambda: None))
            await asyncio.sleep(0)
            with pytest.MonkeyPatch.context() as patch:
                start = time.monotonic()
                patch.setattr("sidelight_server.work.time", clock := SimpleNamespace())
                clock.monotonic = lambda: start + 40
                job.keep_only(TILE)
                assert not job.is_in_the_way
                clock.monotonic = lambda: start + 71
                assert job.is_in_the_way
        await waiting

    asyncio.run(play())


def test_waiting_requests_may_hold_only_so_much():
    async def play():
        work, _ = budget(work_s=60)

        async def with_a_frame():
            async with work.reserve(work.max_job_bytes, holding=work.max_job_bytes // 2):
                return True

        async with work.reserve(work.max_job_bytes):
            waiting = [asyncio.create_task(with_a_frame()) for _ in range(3)]
            with pytest.raises(ServerBusyError, match="too many"):
                await waiting.pop()
        assert await asyncio.gather(*waiting) == [True, True]

    asyncio.run(play())
