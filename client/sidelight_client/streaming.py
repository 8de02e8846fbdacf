"""Feeds a video source to a camera, at the right pace, and reopens the source when it fails."""

import logging
import math
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from fractions import Fraction

from sidelight.errors import SidelightError
from sidelight.media.frame import Frame, interval_us
from sidelight.transport.waiting import Backoff
from sidelight_client.camera import Camera
from sidelight_client.capture import SourceDownError, VideoSource
from sidelight_client.capture.geometry import Viewport
from sidelight_client.capture.live import LiveVideo
from sidelight_client.capture.timing import UNTIL_KNOWN, NominalRate, RateLimiter, limited_rate
from sidelight_client.encoder.tracks import TrackFolders

log = logging.getLogger(__name__)

type SourceOpener = Callable[[], AbstractContextManager[VideoSource]]

_MAX_CATCH_UP_S = 1.0  # a file that is later than this is not hurried to catch up
_PIPE_JITTER_S = 0.5  # a pipe's frame that is later than this is timed by the clock
_FLUSH_AFTER_S = 1.5  # after this long without a frame, the open GOP is sent
_POLL_S = 0.2  # how often a wait checks whether to stop
# After an attempt that lasted this long, the next follows at once. So a source that is only silent
# is hardly ever left unwatched, and a slow one's next frame is not missed.
_STEADY_S = 2.5
# A live source's first frames wait this long for the connection, which is cheaper than the spool.
_FIRST_CONNECTION_S = 0.5


class DeferredInterrupts:
    """Keeps Ctrl-C and SIGTERM out of the middle of a frame.

    An exception at an arbitrary point can leave a lock held, or be lost in a destructor.
    """

    def __init__(self) -> None:
        self._was_interrupted = False
        self._is_deferring = False

    def install(self) -> None:
        """Take over the signals that would raise KeyboardInterrupt."""
        for number in (signal.SIGINT, signal.SIGTERM):
            if signal.getsignal(number) is signal.default_int_handler:
                signal.signal(number, self._handle_signal)

    @contextmanager
    def deferred(self, is_brief: bool) -> Iterator[None]:
        """Raise the first signal's KeyboardInterrupt only at the end of a block that `is_brief`.

        One that was lost earlier is raised again at the end of any block.
        """
        self._is_deferring = is_brief
        try:
            yield
        finally:
            self._is_deferring = False
        if self._was_interrupted:
            raise KeyboardInterrupt

    def _handle_signal(self, *_: object) -> None:
        is_first = not self._was_interrupted
        self._was_interrupted = True
        if not (is_first and self._is_deferring):
            raise KeyboardInterrupt


class _FilePacer:
    """Decides when each frame of a file or a pipe is due, by the monotonic clock."""

    def __init__(self, is_timed_by_clock: bool) -> None:
        self.shift_us = 0  # what a stalled or slow pipe has added to its frames' times
        self._is_timed_by_clock = is_timed_by_clock
        self._time_zero: float | None = None  # when the frame at time 0 is due

    @property
    def has_started(self) -> bool:
        return self._time_zero is not None

    def seconds_until_due(self, time_us: int, now: float) -> float:
        """Return how long the next frame has to wait. A late one moves the frames after it."""
        time_s = (time_us + self.shift_us) / 1e6
        if self._time_zero is None:
            self._time_zero = now - time_s
            return 0.0
        late_s = now - self._time_zero - time_s
        if self._is_timed_by_clock and late_s > _PIPE_JITTER_S:
            self.shift_us += round(1e6 * (late_s - _PIPE_JITTER_S))
        elif late_s > _MAX_CATCH_UP_S:
            self._time_zero = now - time_s
        return max(-late_s, 0.0)


@dataclass(frozen=True, kw_only=True)
class SourceStreamer:
    """Opens a source and a camera, and sends the one's frames through the other."""

    open_source: SourceOpener
    open_camera: Callable[[Fraction], Camera]  # it is given the source's rate
    loop: bool = False  # play a file again and again
    fps: Fraction | None = None  # for a file or a pipe. A live source lowers its own rate
    view: Viewport = field(default_factory=Viewport)
    tracks: TrackFolders = field(default_factory=lambda: TrackFolders(None, None))
    stop: threading.Event = field(default_factory=threading.Event)
    interrupts: DeferredInterrupts = field(default_factory=DeferredInterrupts)

    def run(self) -> None:
        """Run until the source ends or `stop` is set, and the server has stored what was sent."""
        backoff = Backoff(steady_s=_STEADY_S)
        with ExitStack() as open_sources:
            first: VideoSource | SourceDownError
            try:
                first = open_sources.enter_context(self.open_source())
                rate = limited_rate(first.rate, self.fps)
            except SourceDownError as error:  # the camera connects all the same, to say why
                first = error
                rate = self.fps or UNTIL_KNOWN
            with self.open_camera(rate) as camera:
                try:
                    self._play(first, open_sources, camera, backoff)
                except KeyboardInterrupt:
                    camera.close(timeout=None if camera.live else 0)
                    raise
                finally:
                    camera.close(timeout=0)
                    _log_totals(camera)

    def _play(
        self,
        first: VideoSource | SourceDownError,
        open_sources: ExitStack,
        camera: Camera,
        backoff: Backoff,
    ) -> None:
        """Play the source and close the camera. `first` is what came of opening it at first."""
        if isinstance(first, SourceDownError):
            source = self._reopen(first, open_sources, camera, backoff, retry_on=SourceDownError)
        else:
            source = first
        if source and not source.live:
            self._play_file(source, open_sources, camera)
        else:
            camera.wait_connected(_FIRST_CONNECTION_S)
        while source and source.live:
            try:
                self._play_live(source.live, camera)
                break
            except SourceDownError as error:
                # The source has worked, so even a refused password may be a camera that is booting.
                source = self._reopen(error, open_sources, camera, backoff, retry_on=SidelightError)
        camera.close(timeout=None if self.stop.is_set() else math.inf)

    def _play_live(self, video: LiveVideo, camera: Camera) -> None:
        """Send frames as they come, until `stop` is set or the source fails."""
        number = 0
        sent_at = time.monotonic()
        while not self.stop.is_set():
            try:
                frame = video.read(_POLL_S)
            finally:
                camera.count_lost_frames(video.unreadable_frames, video.skipped_frames)
            if video.has_video:
                camera.report_video()
            if frame:
                self._send(camera, frame, number, video.rate, age_s=video.age_of(frame))
                number += 1
                sent_at = time.monotonic()
            elif time.monotonic() > sent_at + _FLUSH_AFTER_S:
                with self.interrupts.deferred(is_brief=camera.live):
                    camera.flush()
                camera.wait_connected(0)  # raises if the server has refused the camera

    def _reopen(
        self,
        error: SidelightError,
        open_sources: ExitStack,
        camera: Camera,
        backoff: Backoff,
        retry_on: type[SidelightError],
    ) -> VideoSource | None:
        """Report a source's failure, and open it again. Return None if `stop` is set first."""
        while True:
            with self.interrupts.deferred(is_brief=camera.live):
                camera.report_no_video(str(error))
            camera.wait_connected(0)  # raises if the server has refused the camera
            open_sources.close()
            delay_s = backoff.next_wait()
            log.warning("%s; trying again in %.1f s", error, delay_s)
            if self.stop.wait(delay_s):
                return None
            try:
                return open_sources.enter_context(self.open_source())
            except retry_on as next_error:
                error = next_error

    def _play_file(self, source: VideoSource, open_sources: ExitStack, camera: Camera) -> None:
        """Send a file or a pipe: at its own pace if the camera is live, and else at once."""
        limiter = RateLimiter(self.fps if self.fps and self.fps < source.rate else None)
        nominal = NominalRate(source.rate)
        pacer = _FilePacer(is_timed_by_clock=source.is_pipe and camera.live)
        for number, frame in self._looped_frames(source, open_sources):
            if not pacer.has_started:
                # A file has no clock of its own, so it waits for the server before it starts.
                self._wait_for_connection(camera)
            wait_s = pacer.seconds_until_due(frame.time_us, time.monotonic())
            if pacer.shift_us:  # so it is a camera that has stalled, or is slower than it says
                frame = replace(frame, time_us=frame.time_us + pacer.shift_us)
                nominal.add(frame.time_us / 1e6)
            if not limiter.admits(frame.time_us / 1e6):
                continue
            if self.stop.wait(wait_s if camera.live else 0):
                return
            self._send(camera, frame, number, limited_rate(nominal.rate or source.rate, self.fps))

    def _wait_for_connection(self, camera: Camera) -> None:
        while not camera.wait_connected(_POLL_S) and not self.stop.is_set():
            pass

    def _looped_frames(
        self, source: VideoSource, open_sources: ExitStack
    ) -> Iterator[tuple[int, Frame]]:
        """Yield each frame's number in the file, and the frame.

        With `loop`, the file is opened again and again, and the frames' times go on rising.
        """
        start_us = 0
        end_us = 0
        while True:
            for number, frame in enumerate(source.frames):
                end_us = start_us + frame.time_us
                yield number, replace(frame, time_us=end_us) if start_us else frame
            open_sources.close()
            if not self.loop:
                return
            start_us = end_us + interval_us(source.rate)
            source = open_sources.enter_context(self.open_source())

    def _send(
        self, camera: Camera, frame: Frame, number: int, rate: Fraction, age_s: float = 0.0
    ) -> None:
        """Send a frame with its depth map and mask. Its number counts from the last opening."""
        frame = self.view.of_frame(frame)
        depth = None
        mask = None
        if self.tracks.has_files:
            depth, mask = map(self.view.of_page, self.tracks.at(number))
        with self.interrupts.deferred(is_brief=camera.live):
            camera.set_rate(rate)
            camera.send_frame(frame, depth=depth, mask=mask, age_s=age_s)


def _log_totals(camera: Camera) -> None:
    if camera.frames_done or camera.spooled or camera.dropped:
        log.info(
            "%d frames were %s, %d are in the spool, %d were dropped",
            camera.frames_done,
            "sent" if camera.is_one_way else "kept",
            camera.spooled,
            camera.dropped,
        )
