"""Ctrl-C and SIGTERM, kept out of the middle of a frame.

An exception at just any point can leave a lock held, or be lost in a destructor.
"""

import logging
import math
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from fractions import Fraction
from typing import TypeAlias

from sidelight.errors import SidelightError
from sidelight.media.frame import Frame, interval_us
from sidelight.transport.waiting import Backoff
from sidelight_client.camera import Camera
from sidelight_client.capture import SourceDownError, VideoSource
from sidelight_client.capture.geometry import Viewport
from sidelight_client.capture.live import LiveVideo
from sidelight_client.capture.timing import UNTIL_KNOWN, NominalRate, RateLimiter, limited_rate
from sidelight_client.encoder.tracks import TrackFolders


class DeferredInterrupts:
    def __init__(self) -> None:
        self._has_come = self._is_held = False

    def install(self) -> None:
        for number in (signal.SIGINT, signal.SIGTERM):
            if signal.getsignal(number) is signal.default_int_handler:
                signal.signal(number, self._hear)

    @contextmanager
    def deferred(self, is_brief: bool) -> Iterator[None]:
        """The first waits for the end of a block that `is_brief`. A lost one comes again there."""
        self._is_held = is_brief
        try:
            yield
        finally:
            self._is_held = False
        if self._has_come:
            raise KeyboardInterrupt

    def _hear(self, *_: object) -> None:
        is_first, self._has_come = not self._has_come, True
        if not (is_first and self._is_held):
            raise KeyboardInterrupt


# MERGED: Feeds a source to a camera: at the right pace, and again when either end drops.

log = logging.getLogger(__name__)

SourceOpener: TypeAlias = Callable[[], AbstractContextManager[VideoSource]]
Numbered: TypeAlias = tuple[int, Frame]  # since the source was last opened

_MOST_BEHIND_S = 1.0  # a file that is later than this is not hurried to catch up
_PIPE_JITTER_S = 0.5  # a pipe's frame that is later than this is timed by the clock
_PAUSE_S = 1.5  # after this long without a frame, those that wait for their group's end are sent
_POLL_S = 0.2
# After an attempt that lasted this long, the next follows at once. So a source that is only silent
# is hardly ever left unwatched, and a slow one's next frame is not missed.
_STEADY_S = 2.5
_CONNECTING_S = 0.5


@dataclass(frozen=True, kw_only=True)
class SourceStreamer:
    open_source: SourceOpener
    open_camera: Callable[[Fraction], Camera]  # given the source's rate
    loop: bool = False  # play a file again and again
    fps: Fraction | None = None  # for a file or a pipe. A live source lowers its own rate
    view: Viewport = field(default_factory=Viewport)
    tracks: TrackFolders = field(default_factory=lambda: TrackFolders(None, None))
    stop: threading.Event = field(default_factory=threading.Event)
    interrupts: DeferredInterrupts = field(default_factory=DeferredInterrupts)

    def run(self) -> None:
        """Until the source ends or `stop` is set, and the server has kept what it was sent."""
        backoff = Backoff(steady_s=_STEADY_S)
        with ExitStack() as opened:
            source: VideoSource | SourceDownError
            try:
                source = opened.enter_context(self.open_source())
                rate = limited_rate(source.rate, self.fps)
            except SourceDownError as error:  # the camera connects all the same, to say why
                source = error
                rate = self.fps or UNTIL_KNOWN
            with self.open_camera(rate) as camera:
                try:
                    self._play(source, opened, camera, backoff)
                except KeyboardInterrupt:
                    camera.close(None if camera.live else 0)
                    raise
                finally:
                    camera.close(0)
                    counts = camera.frames_done, camera.spooled, camera.dropped
                    if any(counts):
                        fate = "sent" if camera.is_one_way else "kept"
                        log.info(
                            f"%d frames were {fate}, %d are in the spool, %d were dropped", *counts
                        )

    def _play(
        self,
        first: VideoSource | SourceDownError,
        opened: ExitStack,
        camera: Camera,
        backoff: Backoff,
    ) -> None:
        source = (
            first
            if isinstance(first, VideoSource)
            else self._reopen(first, opened, camera, backoff, SourceDownError)
        )
        if source and not source.live:
            self._play_file(source, opened, camera)
        else:  # the first frames wait at the source, which is cheaper than in the spool
            camera.wait_connected(_CONNECTING_S)
        while source and source.live:
            try:
                self._play_live(source.live, camera)
                break
            except SourceDownError as error:
                # The source has worked, so even a refused password may be a camera that is booting.
                source = self._reopen(error, opened, camera, backoff, SidelightError)
        camera.close(None if self.stop.is_set() else math.inf)

    def _play_live(self, video: LiveVideo, camera: Camera) -> None:
        """Until `stop` is set, or the source drops."""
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
                self._send(camera, (number, frame), video.rate, video.age_of(frame))
                number += 1
                sent_at = time.monotonic()
            elif time.monotonic() > sent_at + _PAUSE_S:
                with self.interrupts.deferred(camera.live):
                    camera.flush()
                camera.wait_connected(0)  # raises if the server has refused the camera

    def _reopen(
        self,
        error: SidelightError,
        opened: ExitStack,
        camera: Camera,
        backoff: Backoff,
        passing: type[SidelightError],
    ) -> VideoSource | None:
        """Return None if `stop` is set first. An error that is not `passing` is raised."""
        while True:
            with self.interrupts.deferred(camera.live):
                camera.report_no_video(str(error))
            camera.wait_connected(0)  # raises if the server has refused the camera
            opened.close()
            wait = backoff.next_wait()
            log.warning("%s; trying again in %.1f s", error, wait)
            if self.stop.wait(wait):
                return None
            try:
                return opened.enter_context(self.open_source())
            except passing as next_error:
                error = next_error

    def _play_file(self, source: VideoSource, opened: ExitStack, camera: Camera) -> None:
        frames = self._again_and_again(source, opened)
        limiter = RateLimiter(self.fps if self.fps and self.fps < source.rate else None)
        nominal = NominalRate(source.rate)
        is_timed_by_clock = source.is_pipe and camera.live
        zero = None  # the monotonic time at which the frame at time 0 is due
        delay_us = 0
        for number, frame in frames:
            # A file has no clock of its own, so it waits for the server before it starts.
            while zero is None and not (camera.wait_connected(_POLL_S) or self.stop.is_set()):
                pass
            time_s = (frame.time_us + delay_us) / 1e6
            late_s = math.inf if zero is None else time.monotonic() - zero - time_s
            if is_timed_by_clock and _PIPE_JITTER_S < late_s < math.inf:
                delay_us += round(1e6 * (late_s - _PIPE_JITTER_S))
            elif late_s > _MOST_BEHIND_S:
                zero = time.monotonic() - time_s
            if delay_us:  # so it is a camera that has stalled, or is slower than it says
                frame = replace(frame, time_us=frame.time_us + delay_us)
                nominal.add(frame.time_us / 1e6)
            if not limiter.admits(frame.time_us / 1e6):
                continue
            if self.stop.wait(-late_s if camera.live and late_s < 0 else 0):
                return
            self._send(camera, (number, frame), limited_rate(nominal.rate or source.rate, self.fps))

    def _again_and_again(self, source: VideoSource, opened: ExitStack) -> Iterator[Numbered]:
        """Yield a file's frames, and with `loop` those of each reopening, on one timeline."""
        start_us = 0
        end_us = 0
        while True:
            for number, frame in enumerate(source.frames):
                end_us = start_us + frame.time_us
                yield number, replace(frame, time_us=end_us) if start_us else frame
            opened.close()
            if not self.loop:
                return
            start_us = end_us + interval_us(source.rate)
            source = opened.enter_context(self.open_source())

    def _send(self, camera: Camera, numbered: Numbered, rate: Fraction, age_s: float = 0) -> None:
        number, frame = numbered
        frame = self.view.of_frame(frame)
        depth, mask = map(self.view.of_page, self.tracks.at(number))
        with self.interrupts.deferred(camera.live):
            camera.set_rate(rate)
            camera.send_frame(frame, depth=depth, mask=mask, age_s=age_s)
