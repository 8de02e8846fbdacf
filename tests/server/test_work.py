import asyncio
import os
import threading
import time
from types import SimpleNamespace

import pytest

from sidelight_server.config import ServerLimits
from sidelight_server.health import ServerHealth
from sidelight_server.work import ServerBusyError, WorkBudget, WorkRefusedError

TILE_BYTES = 10**6


@pytest.fixture
def health():
    return ServerHealth()


def make_budget(health, work_s=60):
    return WorkBudget(ServerLimits(work_s=work_s), health)


async def reserve_and_release(work, memory, **options):
    async with work.reserve(memory, **options):
        return True


def test_a_large_job_keeps_large_ones_waiting_but_not_small_ones(health):
    async def scenario():
        work = make_budget(health)
        async with work.reserve(work.max_job_bytes):
            waiting = asyncio.create_task(work.run(work.max_job_bytes // 2, lambda: "poster"))
            assert await work.run(TILE_BYTES, lambda: "tile") == "tile"
            assert not waiting.done()
            with pytest.raises(ServerBusyError, match="kept it waiting"):
                await reserve_and_release(work, work.max_job_bytes, wait_s=0.01)
        assert await waiting == "poster"
        with pytest.raises(WorkRefusedError, match="needs 481 MB"):
            await work.run(work.max_job_bytes + 1, lambda: None)

    asyncio.run(scenario())
    assert health.counts == {"work_refused_as_busy": 1, "work_refused_for_memory": 1}


def test_an_overdue_job_is_refused_at_once_and_keeps_its_memory_until_its_thread_stops(health):
    may_continue = threading.Event()
    later_steps = []

    def slow_work(job):
        may_continue.wait()
        job.raise_if_stopped()
        later_steps.append("continued")

    async def scenario():
        work = make_budget(health, work_s=0.02)
        try:
            with pytest.raises(WorkRefusedError, match="work_s"):
                async with work.reserve(work.max_job_bytes) as job:
                    await job.run(lambda: slow_work(job))
            with pytest.raises(ServerBusyError):
                await reserve_and_release(work, work.max_job_bytes)
        finally:
            may_continue.set()
        async with work.reserve(work.max_job_bytes, wait_s=60):
            assert later_steps == []
            assert health.counts["work_refused_for_time"] == 1

    asyncio.run(scenario())


def test_a_response_blocks_others_only_once_its_sending_has_kept_a_job_waiting(health):
    async def scenario():
        work = make_budget(health)
        async with work.reserve(work.max_job_bytes) as job:
            waiting = asyncio.create_task(work.run(work.max_job_bytes, lambda: None))
            await asyncio.sleep(0)
            queued_at = time.monotonic()
            clock = SimpleNamespace(monotonic=lambda: queued_at + 40)
            with pytest.MonkeyPatch.context() as patch:
                patch.setattr("sidelight_server.work.time", clock)
                job.start_sending(TILE_BYTES)
                assert not job.is_blocking_others
                clock.monotonic = lambda: queued_at + 71
                assert job.is_blocking_others
        await waiting

    asyncio.run(scenario())


def test_waiting_requests_may_hold_only_so_much_memory(health):
    async def scenario():
        work = make_budget(health)
        memory = work.max_job_bytes
        async with work.reserve(memory):
            *queued, refused = (
                asyncio.create_task(reserve_and_release(work, memory, held_bytes=memory // 2))
                for _ in range(3)
            )
            with pytest.raises(ServerBusyError, match="too many"):
                await refused
        assert await asyncio.gather(*queued) == [True, True]

    asyncio.run(scenario())


def test_fixed_size_work_waits_for_a_core_and_not_for_memory(health, monkeypatch):
    monkeypatch.setattr(os, "cpu_count", lambda: 1)
    may_finish = threading.Event()

    async def scenario():
        work = make_budget(health)
        async with work.reserve(work.max_job_bytes):
            first = asyncio.create_task(work.run_fixed_size(may_finish.wait))
            second = asyncio.create_task(work.run_fixed_size(may_finish.is_set))
            await asyncio.sleep(0.01)
            may_finish.set()
            assert await first
            assert await second, "it ran before the first had finished"

    asyncio.run(scenario())
