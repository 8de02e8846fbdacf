"""The camera's spool: a segment store on its own thread.

A slow SD card therefore holds up neither the capture nor the link.
"""

import logging
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

from sidelight.protocol.recording import SpoolReport
from sidelight_client.spool.interface import SpoolSegment
from sidelight_client.spool.segment import SpoolEntry, SpoolSegmentHeader
from sidelight_client.spool.store import SpoolSegmentStore

log = logging.getLogger(__name__)


# With more bytes than this waiting to be written, the camera drops frames.
MAX_UNWRITTEN_BYTES = 32 << 20
# A full spool has at least this many segments, so that it can drop a part at a time.
_MIN_SEGMENTS = 8
_MAX_SEGMENT_BYTES = 16 << 20


class DiskSpool:
    """A `SpoolBackend` whose state may be read from any thread.

    `on_change` is called after each job, on whichever thread finds it finished.
    """

    def __init__(self, folder: Path, limit: int) -> None:
        self.on_change: Callable[[], None] = lambda: None
        # The spool's thread brings these up to date after each job.
        self.report = SpoolReport()
        self.damaged_frames = 0
        self.next_segment: SpoolSegment | None = None
        self.needs_new_segment = False

        self._store = SpoolSegmentStore(folder, limit)
        self._full_segment_bytes = min(limit // _MIN_SEGMENTS, _MAX_SEGMENT_BYTES)
        self._executor = ThreadPoolExecutor(max_workers=1, thread_name_prefix="spool")
        # Callers count what is queued, and the spool's thread what is done, so they share no lock.
        self._jobs_queued = 0
        self._jobs_done = 0
        self._bytes_queued = 0
        self._bytes_written = 0
        self._queue(self._store.load)

    @property
    def is_empty(self) -> bool:
        return self._jobs_queued == self._jobs_done and not self._store.segments

    @property
    def is_overloaded(self) -> bool:
        return self._bytes_queued - self._bytes_written > MAX_UNWRITTEN_BYTES

    def begin_segment(self, header: SpoolSegmentHeader) -> None:
        self.needs_new_segment = False
        self._queue(lambda: self._store.begin_segment(header))

    def append(self, entry: SpoolEntry) -> None:
        def write() -> None:
            self._store.append(entry)
            self._bytes_written += entry.gop.size
            segment = self._store.open_segment
            self.needs_new_segment = segment is None or segment.size > self._full_segment_bytes

        self._bytes_queued += entry.gop.size
        self._queue(write)

    def end_segment(self) -> None:
        self._queue(self._store.end_segment)

    def entries(self, segment: SpoolSegment) -> Iterator[SpoolEntry]:
        return self._store.entries(segment)

    def read_next[T](self, items: Iterator[T]) -> Future[T | None]:
        return self._submit(lambda: next(items, None))

    def remove(self, segment: SpoolSegment) -> Future[None]:
        return self._submit(lambda: self._store.remove(segment))

    def abandon(self, segment: SpoolSegment) -> Future[None]:
        return self._submit(lambda: self._store.abandon(segment))

    def close(self) -> None:
        """Wait until everything is on the disk, and release the folder."""
        self._queue(self._store.close)
        self._executor.shutdown()

    def _queue(self, job: Callable[[], None]) -> None:
        """Run a job that nobody waits for. If it fails, that is logged."""

        def run() -> None:
            try:
                self._run(job)
            except Exception:
                log.exception("the spool failed")
            self._jobs_done += 1
            self.on_change()

        self._jobs_queued += 1
        self._executor.submit(run)

    def _submit[T](self, job: Callable[[], T]) -> Future[T]:
        """Run a job whose result, or exception, goes to the caller."""
        future = self._executor.submit(self._run, job)
        future.add_done_callback(lambda _: self.on_change())
        return future

    def _run[T](self, job: Callable[[], T]) -> T:
        try:
            return job()
        finally:
            self.report = self._store.report
            self.damaged_frames = self._store.damaged_frames
            self.next_segment = next(iter(self._store.closed_segments), None)
