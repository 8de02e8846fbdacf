"""Runs one video stream's decoder off the event loop, and writes its frames to sinks.

Each stream has a decoding thread, which makes every call to the decoder and to the sinks. It hands
the decoder's tasks to a small thread pool, so that several GOPs are decoded at once. The kernels
and NumPy release the GIL, and the operating system shares the cores among the cameras.

The decoding thread sleeps on one queue of events: a message has arrived, a task has run, or the
link has closed.
"""

import asyncio
import contextlib
import os
import queue
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, Protocol

from sidelight.errors import ProtocolError
from sidelight.limits import MAX_MESSAGE
from sidelight.protocol.parser import serialize
from sidelight.protocol.recording import NEVER_US, StorageAck
from sidelight.threads import lower_thread_priority
from sidelight_server.decoder.interface import DecoderTask, VideoDecoder, VideoMessage
from sidelight_server.decoder.output import DecodedFrame

_MAX_QUEUED_BYTES = 4 * MAX_MESSAGE
_QUEUE_OVERHEAD_BYTES = 256  # the memory that a queued message takes, however short it is
_TASK_THREADS = min(os.cpu_count() or 1, 4)  # for each camera; they all share one GIL
# A small picture's kernels return sooner than the GIL can change hands, so tasks that overlap take
# up to twice the CPU and end no sooner. The tasks of all such cameras therefore share one lock.
# From about 50,000 pixels, a single camera gains by overlapping its tasks.
_SMALL_PICTURE_PIXELS = 32_000
_SMALL_PICTURE_LOCK = threading.Lock()


class FrameSink(Protocol):
    """An output of a video stream, such as the recording or the live picture.

    Its methods are called on the stream's decoding thread, so a sink that blocks holds up the
    decoder. An error from any of them ends the stream. `stream.open_stream` lists the sinks.
    """

    def open(self) -> None:
        """Prepare for the stream's first frame."""

    def write(self, frames: Sequence[DecodedFrame]) -> None:
        """Take the next frames, in order. There is at least one, and other sinks share them."""

    def close(self) -> None:
        """Finish up. If `open` succeeded, this is called once, however the stream ends."""


class StartingAt:
    """Wraps a sink so that it gets no frame from before a given time in the stream."""

    def __init__(self, from_us: int, sink: FrameSink) -> None:
        self._from_us = from_us
        self._sink = sink

    def open(self) -> None:
        self._sink.open()

    def write(self, frames: Sequence[DecodedFrame]) -> None:
        if wanted := [decoded for decoded in frames if decoded.frame.time_us >= self._from_us]:
            self._sink.write(wanted)

    def close(self) -> None:
        self._sink.close()


@dataclass(frozen=True, slots=True)
class _MessageArrived:
    """The camera has sent more video."""

    message: VideoMessage
    queued_bytes: int
    arrived_at: float


@dataclass(frozen=True, slots=True)
class _TaskFinished:
    """A thread of the pool has run a task."""

    task: DecoderTask


class _InputEnded:
    """No more messages will arrive."""


type _WorkerEvent = _MessageArrived | _TaskFinished | _InputEnded


class StreamWorker:
    """Decodes one video stream on threads of its own. Its public methods are for the event loop."""

    def __init__(
        self,
        decoder: VideoDecoder[Any],
        sinks: Sequence[FrameSink],
        send: Callable[[bytes], None],
        *,
        is_urgent: bool,
    ) -> None:
        """Start the decoding thread.

        The sinks are opened, written to and closed in the order given. `send` takes each payload
        for the camera, and is called on the event loop. A stream that is not urgent runs its tasks
        on a single thread of low priority.
        """
        self._decoder = decoder
        self._sinks = sinks
        self._send = send
        self._is_urgent = is_urgent
        self._max_running_tasks = _TASK_THREADS if is_urgent else 1
        self._uses_small_picture_lock = False
        self._events: queue.SimpleQueue[_WorkerEvent] = queue.SimpleQueue()
        # Each of these two totals is written by only one thread, so they need no lock.
        self._enqueued_bytes = 0
        self._dequeued_bytes = 0
        self._loop = asyncio.get_running_loop()
        # Its result is the error that ended the decoding thread, or None.
        self._finished: asyncio.Future[Exception | None] = self._loop.create_future()
        threading.Thread(target=self._run_thread, name="decoder", daemon=True).start()

    @property
    def is_complete(self) -> bool:
        """Whether the camera has ended its stream, and every frame has been output."""
        return self._decoder.is_complete

    @property
    def queueing_s(self) -> float:
        """How long the last message waited on the link."""
        return self._decoder.queueing_s

    def put(self, message: VideoMessage, size: int) -> None:
        """Queue a message of `size` bytes for the decoder."""
        queued_bytes = size + _QUEUE_OVERHEAD_BYTES
        self._enqueued_bytes += queued_bytes
        if self._enqueued_bytes - self._dequeued_bytes > _MAX_QUEUED_BYTES:
            raise ProtocolError("messages come faster than the protocol allows")
        self._events.put(_MessageArrived(message, queued_bytes, time.monotonic()))

    def end_input(self) -> None:
        """Have the worker output what it can make of the GOPs that have arrived, and then end."""
        self._events.put(_InputEnded())

    async def wait(self) -> None:
        """Wait until the stream has ended. Raise the error that ended it, if there was one."""
        if error := await asyncio.shield(self._finished):
            raise error

    async def stop(self) -> None:
        """End the input, and wait until the sinks are closed. This raises no decoding error."""
        self.end_input()
        await asyncio.shield(self._finished)

    def _run_thread(self) -> None:
        failure = None
        try:
            with _opened(self._sinks), self._create_pool() as pool:
                self._decode(pool)
        except Exception as error:  # `wait` raises it again
            failure = error
        if self._decoder.is_complete and self._decoder.stats.shed_frames:
            # The stream's last frames may have been shed, and then no later frame reports that.
            self._send_from_thread(serialize(StorageAck(NEVER_US, is_stored=False)))
        self._loop.call_soon_threadsafe(self._finished.set_result, failure)

    def _create_pool(self) -> ThreadPoolExecutor:
        return ThreadPoolExecutor(
            max_workers=self._max_running_tasks,
            thread_name_prefix="decoder-task",
            initializer=None if self._is_urgent else lower_thread_priority,
        )

    def _decode(self, pool: ThreadPoolExecutor) -> None:
        """Drive the decoder until its stream or its input has ended."""
        decoder = self._decoder
        has_input = True
        running_tasks = 0
        while (has_input and not decoder.has_ended) or running_tasks:
            # While a task is running, deadlines wait until its end wakes this thread.
            deadline = decoder.deadline() if has_input and not running_tasks else None
            for event in self._wait_for_events(deadline):
                match event:
                    case _MessageArrived():
                        self._dequeued_bytes += event.queued_bytes
                        decoder.receive(event.message, event.arrived_at)
                    case _TaskFinished():
                        running_tasks -= 1
                        decoder.finish_task(event.task, time.monotonic())
                    case _InputEnded():
                        has_input = False
            self._output_frames()
            if has_input:
                running_tasks += self._start_tasks(pool, self._max_running_tasks - running_tasks)
            payload = decoder.outgoing(time.monotonic(), busy=running_tasks > 0)
            if payload is not None:
                self._send_from_thread(payload)
        while decoder.flush(time.monotonic()):
            self._output_frames()

    def _wait_for_events(self, deadline: float | None) -> Iterator[_WorkerEvent]:
        """Wait for an event or for the deadline, and then yield every event that is queued."""
        timeout_s = None if deadline is None else max(deadline - time.monotonic(), 0)
        with contextlib.suppress(queue.Empty):
            yield self._events.get(timeout=timeout_s)
            while True:
                yield self._events.get_nowait()

    def _start_tasks(self, pool: ThreadPoolExecutor, limit: int) -> int:
        """Start up to `limit` of the decoder's tasks, and return how many were started."""
        started = 0
        while started < limit and (task := self._decoder.take_task(time.monotonic())):
            pool.submit(self._run_task, task)
            started += 1
        return started

    def _run_task(self, task: DecoderTask) -> None:
        with _SMALL_PICTURE_LOCK if self._uses_small_picture_lock else contextlib.nullcontext():
            task.run()
        self._events.put(_TaskFinished(task))

    def _output_frames(self) -> None:
        frames = list(self._decoder.frames(time.monotonic()))
        if not frames:
            return
        # A thread of low priority could be kept from running while it holds the lock.
        is_small = frames[-1].frame.y.size <= _SMALL_PICTURE_PIXELS
        self._uses_small_picture_lock = self._is_urgent and is_small
        for sink in self._sinks:
            sink.write(frames)

    def _send_from_thread(self, payload: bytes) -> None:
        self._loop.call_soon_threadsafe(self._send, payload)


@contextlib.contextmanager
def _opened(sinks: Sequence[FrameSink]) -> Iterator[None]:
    """Open the sinks, and afterwards close them in the same order, even if some of them fail."""
    opened = []
    try:
        for sink in sinks:
            sink.open()
            opened.append(sink)
        yield
    finally:
        with contextlib.ExitStack() as stack:
            for sink in reversed(opened):
                stack.callback(sink.close)
