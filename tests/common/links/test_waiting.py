import asyncio

import pytest

from sidelight.transport.waiting import within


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
