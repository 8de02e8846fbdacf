import asyncio

import pytest

from sidelight.transport.waiting import Backoff, within


def test_a_cancellation_that_comes_with_the_answer_is_not_lost():
    async def race():
        answer = asyncio.get_running_loop().create_future()
        waiter = asyncio.create_task(within(60, answer))
        await asyncio.sleep(0)
        answer.set_result(1)
        waiter.cancel()
        await waiter

    with pytest.raises(asyncio.CancelledError):
        asyncio.run(race())


def test_a_result_that_is_ready_is_taken_even_with_no_time_left():
    async def take_twice():
        queue = asyncio.Queue()
        queue.put_nowait("ready")
        assert await within(-1, queue.get()) == "ready"
        with pytest.raises(TimeoutError):
            await within(-1, queue.get())

    asyncio.run(take_twice())


def test_the_backoff_doubles_up_to_a_limit_and_resets_after_a_steady_attempt():
    backoff = Backoff(steady_s=15, now=0)
    now = 0
    for ceiling_s in (0.25, 0.5, 1, 2, 4, 8, 10, 10):
        wait_s = backoff.next_wait(now)
        assert ceiling_s / 2 <= wait_s <= ceiling_s
        now += wait_s
    assert backoff.next_wait(now + 16) <= 0.25
