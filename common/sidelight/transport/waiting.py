"""Ways to wait on the event loop, and how long to wait before trying again."""

import asyncio
import random
import time
from collections.abc import Awaitable, Callable, Coroutine
from typing import Any, NoReturn

from sidelight.errors import LinkError

_FIRST_BACKOFF_S = 0.25
_MAX_BACKOFF_S = 10.0
_STEADY_S = 15.0  # An attempt that lasted this long counts as a success.


async def within[T](seconds: float, awaitable: Awaitable[T]) -> T:
    """Wait for a result. Unlike `asyncio.wait_for`, take a ready one even with no time left."""
    async with asyncio.timeout(seconds):
        return await awaitable


async def first_of(*coroutines: Coroutine[Any, Any, None]) -> None:
    """Run the coroutines until one returns or raises, and cancel the rest."""
    tasks = [asyncio.create_task(coroutine) for coroutine in coroutines]
    try:
        done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        next(task for task in tasks if task in done).result()
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)


async def until_silent(received_at: Callable[[], float], silence_s: float) -> NoReturn:
    """Raise LinkError once `received_at()`, a time by `time.monotonic`, is `silence_s` ago."""
    while True:
        remaining_s = received_at() + silence_s - time.monotonic()
        if remaining_s <= 0:
            raise LinkError(f"the link was silent for {silence_s:g} s")
        await asyncio.sleep(remaining_s)


def raise_if_cancelled() -> None:
    """Call this before a retry, since an error during clean-up can replace a cancellation."""
    task = asyncio.current_task()
    if task and task.cancelling():
        raise asyncio.CancelledError


class Backoff:
    """Exponential backoff. The waits are random, so that many cameras do not return at once.

    An attempt that lasts longer than `steady_s` resets it. `now` defaults to `time.monotonic()`.
    """

    def __init__(self, steady_s: float = _STEADY_S, now: float | None = None) -> None:
        self._steady_s = steady_s
        self._ceiling_s = _FIRST_BACKOFF_S
        self._attempt_at = time.monotonic() if now is None else now

    def next_wait(self, now: float | None = None) -> float:
        """Count a failure, and return the seconds to wait before the next attempt."""
        if now is None:
            now = time.monotonic()
        if now - self._attempt_at > self._steady_s:
            self._ceiling_s = _FIRST_BACKOFF_S
        wait_s = random.uniform(self._ceiling_s / 2, self._ceiling_s)
        self._ceiling_s = min(2 * self._ceiling_s, _MAX_BACKOFF_S)
        self._attempt_at = now + wait_s
        return wait_s
