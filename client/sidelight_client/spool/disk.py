"""Gives the shelf a thread, so that a slow card holds up neither the capture nor the link."""

import asyncio
import logging
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import TypeVar

from sidelight.protocol.recording import SpoolReport
from sidelight_client.spool.segment import SpoolEntry, SpoolSegmentHeader
from sidelight_client.spool.store import SpoolSegment, SpoolSegmentStore

log = logging.getLogger(__name__)

T = TypeVar("T")

MOST_UNWRITTEN = 32 << 20  # bytes; past this the camera drops frames
_REELS = 8  # in a full spool, at the least, so that it can give up a part at a time
_LARGEST_REEL = 16 << 20


class DiskSpool:
    """`report`, `next_reel` and the other attributes may be read from any thread."""

    def __init__(self, folder: Path, limit: int) -> None:
        self.shelf, self.reel_size = (
            SpoolSegmentStore(folder, limit),
            min(limit // _REELS, _LARGEST_REEL),
        )
        self.report = SpoolReport()
        self._damaged_frames = 0
        self.next_reel: SpoolSegment | None = None  # the oldest that is closed
        self.needs_new_reel = False  # the open one is large enough, or could not be written
        self.on_change: Callable[[], None] = lambda: None
        self._thread = ThreadPoolExecutor(1, "spool")
        self._asked = self._done = self._bytes_asked = self._bytes_done = 0
        self._queue(self.shelf.load)

    @property
    def damaged_frames(self) -> int:
        """The frames lost to damage since the start. They are not among the dropped ones."""
        return self._damaged_frames

    @property
    def is_empty(self) -> bool:
        return self._asked == self._done and not self.shelf.segments

    @property
    def is_behind(self) -> bool:
        return self._bytes_asked - self._bytes_done > MOST_UNWRITTEN

    def begin(self, label: SpoolSegmentHeader) -> None:
        self.needs_new_reel = False
        self._queue(lambda: self.shelf.begin(label))

    def add(self, entry: SpoolEntry) -> None:
        def write() -> None:
            self.shelf.add(entry)
            self._bytes_done += entry.gop.size
            self.needs_new_reel = not self.shelf.open or self.shelf.open[0].size > self.reel_size

        self._bytes_asked += entry.gop.size
        self._queue(write)

    def end(self) -> None:
        self._queue(self.shelf.end)

    async def do(self, work: Callable[[], T]) -> T:
        """Run work on the shelf, in its turn."""
        return await asyncio.wrap_future(self._thread.submit(self._run, work))

    def close(self) -> None:
        """Returns once all is on the disk."""
        self._queue(self.shelf.close)
        self._thread.shutdown()

    def _queue(self, work: Callable[[], None]) -> None:
        def run() -> None:
            try:
                self._run(work)
            except Exception:
                log.exception("the spool failed")
            self._done += 1
            self.on_change()

        self._asked += 1
        self._thread.submit(run)

    def _run(self, work: Callable[[], T]) -> T:
        try:
            return work()
        finally:
            shelf = self.shelf
            closed = (own for own in shelf.segments if not shelf.open or own is not shelf.open[0])
            self.report, self.next_reel = shelf.report, next(closed, None)
            if self._damaged_frames != shelf.damaged_frames:
                self._damaged_frames = shelf.damaged_frames
                self.on_change()
