"""The interface of a live input, and the thread that reads one.

FFmpeg's demuxers, JPEG over HTTP and Picamera2 are each a `LiveInput`. The thread does nothing but
wait, so it sees when each picture arrives however busy the encoder is. And a driver or a socket
that hangs holds up only that thread, which can be left behind.
"""

import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from dataclasses import dataclass
from fractions import Fraction
from threading import Event
from typing import Protocol

import av
from av.video.codeccontext import VideoCodecContext

from sidelight.errors import SidelightError
from sidelight_client.capture.clock import CaptureClock, Timed

_MAX_QUEUED_BYTES = 32 << 20
_MIN_QUEUED_PICTURES = 3  # pictures, however large they are
_CLOSING_S = 1.0  # for the thread to end its session with the source


class SourceDownError(SidelightError):
    """A stream or a device is not there just now."""


@dataclass(frozen=True, slots=True)
class VideoTrack:
    """What is needed to decode and shape the pictures of a source's video."""

    codec: VideoCodecContext
    pixel_aspect: Fraction | None = None  # the container's, which overrides the codec's


@dataclass(frozen=True, slots=True)
class ArrivedPacket:
    """One coded picture of a live input."""

    packet: av.Packet  # type: ignore[type-arg]  # empty if the input knows that it is damaged
    stamp: float | None  # in seconds on the source's own clock, if it has one
    arrived_at: float  # on the monotonic clock
    is_replay: bool = False  # an earlier connection brought it; later pictures may refer to it


class LiveInput(Protocol):
    """One connection to a live source. Only one thread at a time may call its methods."""

    @property
    def track(self) -> VideoTrack: ...

    @property
    def stated_rate(self) -> Fraction | None:
        """The frames a second that the source claims, if the claim means anything."""

    @property
    def is_buffered(self) -> bool:
        """Whether pictures can queue up on their way here, and then arrive in a burst."""

    def arrivals(self, stop: Event) -> Iterator[ArrivedPacket]:
        """Yield pictures until the stream ends or `stop` is set, or raise SidelightError."""

    def close(self) -> None: ...


def silence_error(label: str, silence_limit_s: float) -> SourceDownError:
    return SourceDownError(f"{label}: no video came for {silence_limit_s:.0f} s")


@dataclass(frozen=True, slots=True)
class QueuedPacket:
    """A coded picture that waits to be decoded."""

    arrival: ArrivedPacket
    captured_at: float
    ready_at: float  # when it could first have been taken


def call_on_thread[T](work: Callable[[], T], timeout_s: float) -> T:
    """Raises TimeoutError, and leaves the thread behind, if the work does not end in time."""
    outcome: Future[T] = Future()

    def run() -> None:
        try:
            outcome.set_result(work())
        except Exception as error:  # raised again in the thread that waits
            outcome.set_exception(error)

    threading.Thread(target=run, name="opener", daemon=True).start()
    return outcome.result(timeout_s)


class LiveReader:
    """Queues one connection's pictures, with their capture times. It closes the input in the end.

    Unless `waits_when_full`, a full queue drops pictures, and they are counted.
    """

    def __init__(
        self,
        input: LiveInput,
        label: str,
        clock: CaptureClock[ArrivedPacket],
        waits_when_full: bool,
    ) -> None:
        self._input = input
        self._label = label
        self._clock = clock
        self._waits_when_full = waits_when_full
        self._is_intra_only = input.track.codec.codec.intra_only
        self._changed = threading.Condition()  # guards the clock, and all that follows
        self._queue: deque[QueuedPacket] = deque()
        self._queued_bytes = 0  # with the pictures that the clock holds
        self._needs_key_frame = False
        self._ending: Exception | None = None
        self.dropped = 0
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._run, name="reader", daemon=True)
        self._thread.start()

    def take(self, until: float) -> QueuedPacket | None:
        """Wait for the next picture. After the last one, raise what ended the connection."""
        with self._changed:
            while True:
                now = time.monotonic()
                self._enqueue(self._clock.release_if_due(now))
                if self._queue:
                    self._queued_bytes -= self._queue[0].arrival.packet.size
                    self._changed.notify_all()
                    return self._queue.popleft()
                if self._ending:
                    raise self._ending
                if now >= until:
                    return None
                self._changed.wait(min(until, self._clock.deadline or until) - now)

    def close(self) -> None:
        with self._changed:
            self._stop.set()
            self._clock.release()
            self._changed.notify_all()
        self._thread.join(_CLOSING_S)

    def _run(self) -> None:
        ending: Exception = SourceDownError(f"{self._label}: the stream has ended")
        try:
            for arrival in self._input.arrivals(self._stop):
                self._add(arrival)
        except SidelightError as error:
            ending = SourceDownError(str(error))
        except Exception as error:  # raised again by `take`
            ending = error
        with self._changed:
            if not self._stop.is_set():
                self._enqueue(self._clock.release())
            self._ending = ending
            self._changed.notify_all()
        self._input.close()

    def _add(self, arrival: ArrivedPacket) -> None:
        with self._changed:
            if self._waits_when_full:
                self._changed.wait_for(lambda: self._stop.is_set() or not self._is_full)
            if self._stop.is_set():  # the clock may belong to the next connection by now
                return
            can_resume = self._is_intra_only or arrival.packet.is_keyframe
            self._needs_key_frame = self._is_full or (self._needs_key_frame and not can_resume)
            if self._needs_key_frame:
                self.dropped += 1
                return
            self._queued_bytes += arrival.packet.size
            if arrival.is_replay:
                self._enqueue([Timed(arrival, -float("inf"))])
            else:
                now = time.monotonic()
                self._enqueue(self._clock.add(arrival, arrival.stamp, arrival.arrived_at, now))
            if self._queued_bytes > _MAX_QUEUED_BYTES // 2:
                self._enqueue(self._clock.release())
            self._changed.notify_all()

    @property
    def _is_full(self) -> bool:
        return self._queued_bytes > _MAX_QUEUED_BYTES and len(self._queue) >= _MIN_QUEUED_PICTURES

    def _enqueue(self, timed: list[Timed[ArrivedPacket]]) -> None:
        now = time.monotonic()
        self._queue.extend(QueuedPacket(entry.item, entry.time_s, now) for entry in timed)
