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
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

from sidelight.errors import ProtocolError, SidelightError
from sidelight.limits import MAX_MESSAGE
from sidelight.media import y4m
from sidelight.privacy.payload import GopPayload
from sidelight.protocol import recording
from sidelight.protocol.recording import NEVER_US, StorageAck
from sidelight.threads import lower_thread_priority
from sidelight_server.decoder.interface import DecoderTask, VideoDecoder
from sidelight_server.decoder.multiview.reference_views import ReferenceViewBuffer
from sidelight_server.decoder.output import DecodedFrame, DecoderStats
from sidelight_server.recording.recorder import Recorder

_MOST_UNREAD = 4 * MAX_MESSAGE  # bytes
_OVERHEAD = 256  # bytes that a batch takes in the queue, however short
_THREADS = min(os.cpu_count() or 1, 4)  # for each camera; all of them share one GIL
# A small picture's kernels return sooner than the GIL can change hands, so steps that overlap take
# up to twice the CPU and end no sooner. Those of all such cameras take turns.
_SMALL = 32_000  # pixels; from about 50,000, one camera alone gains by overlapping
_TURNS = threading.Lock()

# A batch with its time of arrival, a step that has run, or None for the end of the link.
_Event: TypeAlias = tuple[bytes, float] | DecoderTask | None


@dataclass(frozen=True, slots=True)
class Outlets:
    """Where a decoder's work goes. `send` and `publish` are called on the event loop."""

    send: Callable[[bytes], None]
    publish: Callable[[list[DecodedFrame], DecoderStats], None]
    show_from_us: int  # earlier frames are neither published nor dumped
    dump: Path | None
    recorder: Recorder
    sightings: ReferenceViewBuffer | None  # if other cameras lean on this one


class StreamWorker:
    """One that is not urgent has a single thread for its steps, which gives way to all others."""

    def __init__(self, decoder: VideoDecoder[Any], outlets: Outlets, is_urgent: bool) -> None:
        self._decoder, self._outlets, self._is_urgent = decoder, outlets, is_urgent
        self._threads = _THREADS if is_urgent else 1
        self._takes_turns = False
        self._writer: y4m.Writer | None = None
        self._inbox: queue.SimpleQueue[_Event] = queue.SimpleQueue()
        self._bytes_put = self._bytes_taken = 0  # each is written by one thread alone
        self._loop = asyncio.get_running_loop()
        self._outcome: asyncio.Future[Exception | None] = self._loop.create_future()
        threading.Thread(target=self._main, name="decoder", daemon=True).start()

    @property
    def is_complete(self) -> bool:
        return self._decoder.is_complete

    @property
    def unrecorded_frames(self) -> int:
        return self._outlets.recorder.refused_frames

    @property
    def queueing_s(self) -> float:
        return self._decoder.queueing_s

    def put(self, payload: bytes) -> None:
        self._bytes_put += len(payload) + _OVERHEAD
        if self._bytes_put - self._bytes_taken > _MOST_UNREAD:
            raise ProtocolError("messages come faster than the protocol allows")
        self._inbox.put((payload, time.monotonic()))

    def lean_on(self, bundle: GopPayload) -> None:
        self._outlets.recorder.lean_on(bundle)

    async def run(self) -> None:
        """Until the stream has ended. Raises what the decoder raised."""
        if error := await asyncio.shield(self._outcome):
            raise error

    def hang_up(self) -> None:
        """Put out and record what can be made of the groups that have come, and end the thread."""
        self._inbox.put(None)

    async def stop(self) -> None:
        self.hang_up()
        await asyncio.shield(self._outcome)

    def _main(self) -> None:
        outcome, sightings = None, self._outlets.sightings
        try:
            if sightings:
                sightings.open()
            steps = ThreadPoolExecutor(
                self._threads, "step", None if self._is_urgent else lower_thread_priority
            )
            with contextlib.closing(self._outlets.recorder), self._dumping(), steps as pool:
                self._decode(pool)
        except Exception as error:  # raised again by `run`
            outcome = error
        if sightings:
            sightings.close()
        if self._decoder.is_complete and self._decoder.stats.shed_frames:  # the very last may be
            self._loop.call_soon_threadsafe(
                self._outlets.send, recording.write(StorageAck(NEVER_US, False))
            )
        self._loop.call_soon_threadsafe(self._outcome.set_result, outcome)

    def _decode(self, pool: ThreadPoolExecutor) -> None:
        decoder, running, linked = self._decoder, 0, True
        while (linked and not decoder.has_ended) or running:
            # While a step is running, deadlines wait for it to wake us.
            for event in self._events(decoder.deadline() if linked and not running else None):
                if event is None:
                    linked = False
                elif not isinstance(event, tuple):
                    running -= 1
                    decoder.finish_task(event, time.monotonic())
                else:
                    self._bytes_taken += len(event[0]) + _OVERHEAD
                    decoder.receive(*event)
            self._put_out()
            while (
                linked and running < self._threads and (step := decoder.take_task(time.monotonic()))
            ):
                running += 1
                pool.submit(self._run_step, step)
            if (batch := decoder.outgoing(time.monotonic(), busy=running > 0)) is not None:
                self._loop.call_soon_threadsafe(self._outlets.send, batch)
        while decoder.flush(time.monotonic()):
            self._put_out()

    def _run_step(self, step: DecoderTask) -> None:
        with _TURNS if self._takes_turns else contextlib.nullcontext():
            step.run()
        self._inbox.put(step)

    def _events(self, deadline: float | None) -> Iterator[_Event]:
        """Wait for one, or for the deadline, then take all that there are."""
        with contextlib.suppress(queue.Empty):
            yield self._inbox.get(timeout=deadline and max(deadline - time.monotonic(), 0))
            while True:
                yield self._inbox.get_nowait()

    def _put_out(self) -> None:
        frames = list(self._decoder.frames(time.monotonic()))
        if shown := [own for own in frames if own.frame.time_us >= self._outlets.show_from_us]:
            if self._writer:
                for decoded in shown:
                    self._writer.write(decoded.frame, decoded.rate)
            self._loop.call_soon_threadsafe(self._outlets.publish, shown, self._decoder.stats)
        for decoded in frames:
            if self._outlets.sightings:
                self._outlets.sightings.add(decoded)
        if frames:
            # One that gives way could be kept from running while it has the turn.
            self._takes_turns = self._is_urgent and frames[-1].frame.y.size <= _SMALL
            self._outlets.recorder.put(frames)

    @contextlib.contextmanager
    def _dumping(self) -> Iterator[None]:
        if (dump := self._outlets.dump) is None:
            yield
            return
        try:
            with contextlib.closing(y4m.Writer(dump, append=True)) as self._writer:
                yield
        except OSError as error:
            raise SidelightError(f"{dump} cannot be written: {error.strerror}") from error
