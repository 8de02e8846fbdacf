"""Runs one camera's decoder on a thread of its own. The kernels and NumPy let go of the GIL."""

import asyncio
import contextlib
import queue
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path

from sidelight.errors import ProtocolError, SidelightError
from sidelight.limits import MAX_MESSAGE
from sidelight.media import y4m
from sidelight_server.decode.decoder import Decoder
from sidelight_server.decode.output import DecodedFrame, DecoderStats

_MOST_UNREAD = 4 * MAX_MESSAGE  # bytes
_OVERHEAD = 256  # bytes that a batch takes in the queue, however short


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
        self._inbox: queue.SimpleQueue[tuple[bytes, float] | None] = queue.SimpleQueue()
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
            with self._dumping():
                self._decode()
        except Exception as error:  # raised again by `run`
            outcome = error
        self._loop.call_soon_threadsafe(self._outcome.set_result, outcome)

    def _decode(self) -> None:
        decoder, busy = self._decoder, False
        while not decoder.ended:
            for arrival in self._arrivals(wait=not busy):
                if arrival is None:
                    while decoder.salvage(time.monotonic()):
                        self._put_out()
                    return
                self._bytes_taken += len(arrival[0]) + _OVERHEAD
                decoder.receive(*arrival)
            busy = decoder.work(time.monotonic())
            self._put_out()
            if (batch := decoder.outgoing(time.monotonic(), busy=busy)) is not None:
                self._loop.call_soon_threadsafe(self._send, batch)

    def _arrivals(self, wait: bool) -> Iterator[tuple[bytes, float] | None]:
        with contextlib.suppress(queue.Empty):
            if wait:
                deadline = self._decoder.deadline()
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
