"""Ways to wait on the event loop."""

import asyncio
import random
import time
from collections.abc import Awaitable, Callable, Coroutine
from typing import Any, NoReturn, TypeVar

from sidelight.errors import LinkError

T = TypeVar("T")


async def within(seconds: float, job: Awaitable[T]) -> T:
    """Like `asyncio.wait_for`, which before Python 3.12 can swallow a cancellation."""
    async with asyncio.timeout(seconds):
        return await job


def raise_if_cancelled() -> None:
    """Before another try: an error in tidying up takes the place of a cancellation."""
    if (task := asyncio.current_task()) and task.cancelling():
        raise asyncio.CancelledError


async def until_silent(heard_at: Callable[[], float], silence_s: float) -> NoReturn:
    """Raises LinkError once nothing has been heard for so long, by `time.monotonic`."""
    while True:
        if (left := heard_at() + silence_s - time.monotonic()) <= 0:
            raise LinkError(f"the link was silent for {silence_s:g} s")
        await asyncio.sleep(left)


async def first_of(*jobs: Coroutine[Any, Any, None]) -> None:
    """Run the jobs until one returns or raises, and cancel the rest."""
    tasks = [asyncio.create_task(job) for job in jobs]
    try:
        done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        next(task for task in tasks if task in done).result()
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)


# MERGED: How long to wait before trying again.

_FIRST_S = 0.25
_LONGEST_S = 10.0
_STEADY_S = 15.0  # an attempt that lasted this long was a success


class Backoff:
    def __init__(self, steady_s: float = _STEADY_S) -> None:
        self._steady_s = steady_s
        self._ceiling, self._attempt_at = _FIRST_S, time.monotonic()

    def next_wait(self) -> float:
        """Doubles with each failure. It is random, so that many cameras do not return at once."""
        now = time.monotonic()
        if now - self._attempt_at > self._steady_s:
            self._ceiling = _FIRST_S
        wait = random.uniform(self._ceiling / 2, self._ceiling)
        self._ceiling, self._attempt_at = min(2 * self._ceiling, _LONGEST_S), now + wait
        return wait
