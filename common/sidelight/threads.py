"""Running work on other threads: at a low priority, or ahead of the code that needs its results."""

import contextlib
import os
import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor

_BACKGROUND_NICENESS = 10
_MAP_THREADS = min(os.cpu_count() or 1, 4)


def lower_thread_priority() -> None:
    """Let other threads run before the calling one. Only Linux has a priority for each thread."""
    if sys.platform == "linux":
        with contextlib.suppress(OSError):
            os.nice(_BACKGROUND_NICENESS)


def map_ahead[ItemT, ResultT](
    function: Callable[[ItemT], ResultT], items: Iterable[ItemT]
) -> Iterator[ResultT]:
    """Yield the function's results in order, while a few threads work on the next items.

    If iterating over `items` raises an error, the results before it are still yielded first.
    """
    remaining = iter(items)
    pending: deque[Future[ResultT]] = deque()
    with ThreadPoolExecutor(_MAP_THREADS) as pool:
        while True:
            try:
                pending.append(pool.submit(function, next(remaining)))
            except Exception as error:
                for future in pending:
                    yield future.result()
                if isinstance(error, StopIteration):
                    return
                raise
            if len(pending) > _MAP_THREADS:
                yield pending.popleft().result()
