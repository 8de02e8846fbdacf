"""Runs one camera's decoder on threads of its own: one steers, and others each take a group's next
step. The kernels and NumPy let go of the GIL, and the system shares the cores among cameras.
"""

import asyncio
import contextlib
import os
import queue
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import TypeAlias

from sidelight.errors import ProtocolError, SidelightError
from sidelight.limits import MAX_MESSAGE
from sidelight.media import y4m
from sidelight_server.decode.decoder import Decoder
from sidelight_server.decode.job import Step
from sidelight_server.decode.output import DecodedFrame, DecoderStats

_MOST_UNREAD = 4 * MAX_MESSAGE  # bytes
_OVERHEAD = 256  # bytes that a batch takes in the queue, however short
_THREADS = min(os.cpu_count() or 1, 4)  # for each camera; all of them share one GIL

# A batch with its time of arrival, a step that has run, or None for the end of the link.
_Event: TypeAlias = tuple[bytes, float] | Step | None


class Worker:
    """`send` and `publish` are called on the event loop."""

    def __init__(
        self,
        decoder: Decoder,
        dump: Path | None,
        send: Callable[[bytes], None],
        publish: Callable[[list[DecodedFrame], DecoderStats], None],
    ) -> None:
        self._decoder, self._dump, self._send, self._publish = decoder, dump, send, publish
        self._writer: y4m.Writer | None = None
        self._inbox: queue.SimpleQueue[_Event] = queue.SimpleQueue()
        self._bytes_put = self._bytes_taken = 0  # each is written by one thread alone
        self._loop = asyncio.get_running_loop()
        self._outcome: asyncio.Future[Exception | None] = self._loop.create_future()
        threading.Thread(target=self._main, name="decoder", daemon=True).start()

    def put(self, payload: bytes) -> None:
        self._bytes_put += len(payload) + _OVERHEAD
        if self._bytes_put - self._bytes_taken > _MOST_UNREAD:
            raise ProtocolError("messages come faster than the protocol allows")
        self._inbox.put((payload, time.monotonic()))

    async def run(self) -> None:
        """Until the stream has ended. Raises what the decoder raised."""
        if error := await asyncio.shield(self._outcome):
            raise error

    async def stop(self) -> None:
        """Put out what can be made of the groups that have come, and end the thread."""
        self._inbox.put(None)
        await asyncio.shield(self._outcome)

    def _main(self) -> None:
        outcome = None
        try:
            with self._dumping(), ThreadPoolExecutor(_THREADS, "step") as pool:
                self._decode(pool)
        except Exception as error:  # raised again by `run`
            outcome = error
        self._loop.call_soon_threadsafe(self._outcome.set_result, outcome)

    def _decode(self, pool: ThreadPoolExecutor) -> None:
        decoder, running, linked = self._decoder, 0, True
        while (linked and not decoder.ended) or running:
            # While a step is running, deadlines wait for it to wake us.
            for event in self._events(decoder.deadline() if linked and not running else None):
                if event is None:
                    linked = False
                elif isinstance(event, Step):
                    running -= 1
                    decoder.finish(event, time.monotonic())
                else:
                    self._bytes_taken += len(event[0]) + _OVERHEAD
                    decoder.receive(*event)
            self._put_out()
            while linked and running < _THREADS and (step := decoder.take(time.monotonic())):
                running += 1
                pool.submit(self._run_step, step)
            if (batch := decoder.outgoing(time.monotonic(), busy=running > 0)) is not None:
                self._loop.call_soon_threadsafe(self._send, batch)
        while decoder.salvage(time.monotonic()):
            self._put_out()

    def _run_step(self, step: Step) -> None:
        step.run()
        self._inbox.put(step)

    def _events(self, deadline: float | None) -> Iterator[_Event]:
        """Wait for one, or for the deadline, then take all that there are."""
        with contextlib.suppress(queue.Empty):
            yield self._inbox.get(timeout=deadline and max(deadline - time.monotonic(), 0))
            while True:
                yield self._inbox.get_nowait()

    def _put_out(self) -> None:
        if frames := list(self._decoder.frames(time.monotonic())):
            if self._writer:
                for decoded in frames:
                    self._writer.write(decoded.frame, decoded.rate)
            self._loop.call_soon_threadsafe(self._publish, frames, self._decoder.stats)

    @contextlib.contextmanager
    def _dumping(self) -> Iterator[None]:
        if self._dump is None:
            yield
            return
        try:
            with contextlib.closing(y4m.Writer(self._dump, append=True)) as self._writer:
                yield
        except OSError as error:
            raise SidelightError(f"{self._dump} cannot be written: {error.strerror}") from error
