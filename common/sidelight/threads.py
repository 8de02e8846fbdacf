"""Work that can wait."""

import contextlib
import os
import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

_NICENESS = 10


def lower_thread_priority() -> None:
    """Have the calling thread yield to others. Only on Linux has a thread a priority of its own."""
    if sys.platform == "linux":
        with contextlib.suppress(OSError):
            os.nice(_NICENESS)


# MERGED: Work on a few items ahead of their use.

T = TypeVar("T")
U = TypeVar("U")

_THREADS = min(os.cpu_count() or 1, 4)


def map_ahead(work: Callable[[T], U], items: Iterable[T]) -> Iterator[U]:
    """In order. If `items` fails, what came before is still given first."""
    with ThreadPoolExecutor(_THREADS) as pool:
        pending, rest = deque[Future[U]](), iter(items)
        while True:
            try:
                pending.append(pool.submit(work, next(rest)))
            except Exception as end:  # raised again below, unless it is the proper end
                yield from (own.result() for own in pending)
                if isinstance(end, StopIteration):
                    return
                raise
            if len(pending) > _THREADS:
                yield pending.popleft().result()
