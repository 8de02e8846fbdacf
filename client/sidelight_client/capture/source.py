"""Opens a source of frames by its name: a file, a folder of pictures, a device, a URL or a pipe.

In this package, a source's `label` is its name as messages show it, without any password.
"""

import io
import logging
import sys
import time
from collections.abc import Collection, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import partial
from pathlib import Path

from sidelight import files
from sidelight.errors import SidelightError
from sidelight.media import y4m
from sidelight.media.frame import Frame
from sidelight.urls import redacted
from sidelight_client.capture import http, libav, picamera
from sidelight_client.capture.hls import Playhead
from sidelight_client.capture.libav import Deinterlace
from sidelight_client.capture.live import LiveVideo
from sidelight_client.capture.reader import SourceDownError, call_on_thread
from sidelight_client.capture.source_options import ffmpeg_options, rate_option, warn_of_unused
from sidelight_client.capture.timing import CaptureTimeline

log = logging.getLogger(__name__)

_FOLDER_OPTIONS = ("framerate",)
_DEFAULT_RATE = Fraction(15)

# Opening takes up to three steps, such as RTSP over TCP and then over UDP, that each may time out.
_OPENING_STEPS = 3


def _folder_frames(folder: Path, rate: Fraction) -> Iterator[Frame]:
    for number, path in enumerate(files.list_pictures(folder, [".png", ".jpg", ".jpeg"])):
        with libav.FfmpegInput(str(path), str(path), {"pattern_type": "none"}) as stream:
            frame = next(stream.frames())
        yield replace(frame, time_us=round(10**6 * number / rate))


@dataclass(frozen=True, slots=True)
class VideoSource:
    """A source that is open."""

    rate: Fraction  # nominal frames a second
    frames: Iterator[Frame]  # the first that a `Capture` gives is at time 0
    live: LiveVideo | None = None  # gives the same frames, without waiting for ever
    is_pipe: bool = False  # it may be a file or a camera, and can be read only once

    @property
    def is_live(self) -> bool:
        """Whether frames come at their own pace, with no proper end to them."""
        return self.live is not None


class Capture:
    """A path, a URL, `picamera2`, or standard input as "-". It can be opened again and again.

    `options` go to FFmpeg's demuxer. `fps` lowers a live source's rate, and is the rate of a folder
    or a snapshot address. A live source has dropped when it sends no video for `timeout_s`, or for
    three of its frames. Opening and reading raise SidelightError, which never shows a password.
    """

    def __init__(
        self,
        name: str,
        options: dict[str, str] | None = None,
        *,
        fps: Fraction | None = None,
        deinterlace: Deinterlace = Deinterlace.AUTO,
        may_skip: bool = False,
        timeout_s: float = libav.SILENCE_S,
    ) -> None:
        self._name = name
        self._label = "standard input" if name == "-" else redacted(name)
        self._scheme = name.partition("://")[0].lower() if "://" in name else ""
        self._options = options or {}
        self._fps = fps
        self._deinterlace = deinterlace
        self._live = LiveVideo(self._label, fps, deinterlace, may_skip, timeout_s)
        self._playhead = Playhead()
        self._timeout_s = timeout_s
        self._is_snapshot = False
        self._has_been_live = False
        self._has_checked_options = False

    @contextmanager
    def open(self) -> Iterator[VideoSource]:
        name = self._name
        may_be_live = libav.is_playlist(name) or libav.is_device(name) or picamera.is_picamera(name)
        with ExitStack() as opened:
            if self._scheme or may_be_live:
                yield self._open_stream(opened)
            elif name != "-" and Path(name).is_dir():
                self._check_options(_FOLDER_OPTIONS)
                rate = rate_option(self._options, self._fps or _DEFAULT_RATE)
                yield VideoSource(rate, _folder_frames(Path(name), rate))
            else:
                yield self._open_file(opened)

    def _open_stream(self, opened: ExitStack) -> VideoSource:
        # A snapshot is answered at once, however seldom it is asked for.
        silence_limit_s = self._timeout_s if self._is_snapshot else self._live.silence_limit_s
        asked_at = time.monotonic()
        try:
            input = call_on_thread(
                partial(self._connect, silence_limit_s), _OPENING_STEPS * silence_limit_s
            )
        except TimeoutError:
            raise SourceDownError(f"{self._label}: it does not answer") from None
        if isinstance(input, picamera.Picamera):
            self._check_options(picamera.OPTIONS)
        else:
            self._check_ffmpeg_options(input.demuxer)

        if isinstance(input, libav.FfmpegInput) and not input.is_live:
            opened.enter_context(input)
            if self._has_been_live:  # what is there now is a recording of what has been sent
                raise SourceDownError(f"{self._label}: the stream has ended")
            return self._finite(input)
        if isinstance(input, http.Snapshots) and not self._is_snapshot:
            self._is_snapshot = True
            seconds = float(1 / input.stated_rate)
            log.info("%s is a snapshot, so it is fetched every %g s", self._label, seconds)
        self._has_been_live = True
        self._live.connect(input, asked_at)
        opened.callback(self._live.disconnect)
        rate = input.rate if isinstance(input, libav.FfmpegInput) else input.stated_rate
        return VideoSource(rate or _DEFAULT_RATE, self._live_frames(), self._live)

    def _connect(
        self, silence_limit_s: float
    ) -> libav.FfmpegInput | http.JpegStream | http.Snapshots | picamera.Picamera:
        if picamera.is_picamera(self._name):
            return picamera.Picamera(self._name, self._options, self._fps, silence_limit_s)
        if self._scheme in ("http", "https"):
            return http.open_http(
                self._name,
                self._label,
                self._options,
                silence_limit_s=silence_limit_s,
                snapshot_rate=self._fps,
                playhead=self._playhead,
            )
        return libav.FfmpegInput(
            self._name,
            self._label,
            self._options,
            is_remote=self._scheme not in ("", "file") or libav.is_device(self._name),
            silence_limit_s=silence_limit_s,
            playhead=self._playhead,
        )

    def _live_frames(self) -> Iterator[Frame]:
        while True:
            if frame := self._live.read(1.0):
                yield frame

    def _open_file(self, opened: ExitStack) -> VideoSource:
        name = self._name
        try:
            raw = io.FileIO(sys.stdin.fileno() if name == "-" else name, closefd=name != "-")
        except OSError as error:
            raise SidelightError(f"{self._label}: {error.strerror}") from error
        file = opened.enter_context(io.BufferedReader(raw))
        is_pipe = not file.seekable()
        line = file.readline(y4m.MAX_LINE_BYTES)
        # Plain Y4M is read without FFmpeg, which would copy every frame once more.
        header = y4m.Y4mHeader.parse(line)
        if header and not header.is_interlaced and self._deinterlace is not Deinterlace.ALWAYS:
            self._check_options(())
            frames = self._raw_frames(file, header)
            return VideoSource(header.rate, frames, is_pipe=is_pipe)
        target = _PrefixedPipe(line, file) if name == "-" or is_pipe else name
        input = opened.enter_context(libav.FfmpegInput(target, self._label, self._options))
        self._check_ffmpeg_options(input.demuxer)
        return self._finite(input, is_pipe)

    def _finite(self, input: libav.FfmpegInput, is_pipe: bool = False) -> VideoSource:
        return VideoSource(input.rate, input.frames(self._deinterlace), is_pipe=is_pipe)

    def _raw_frames(self, file: io.BufferedIOBase, header: y4m.Y4mHeader) -> Iterator[Frame]:
        timeline = CaptureTimeline(header.rate)
        is_empty = True
        for index, planes in enumerate(y4m.read_planes(file, header, self._label)):
            time_us = timeline.place(index * header.rate.denominator / header.rate.numerator)
            is_empty = False
            yield Frame(*planes, time_us, pixel_aspect=header.pixel_aspect)
        if is_empty:
            raise libav.empty_error(self._label)

    def _check_ffmpeg_options(self, demuxer: str) -> None:
        if self._options and not self._has_checked_options:
            self._check_options(ffmpeg_options(demuxer, self._scheme))

    def _check_options(self, known: Collection[str]) -> None:
        if not self._has_checked_options:
            self._has_checked_options = True
            warn_of_unused(self._options, known, self._label)


def open_source(
    name: str, options: dict[str, str] | None = None
) -> AbstractContextManager[VideoSource]:
    """Open a source once. See `Capture`."""
    return Capture(name, options).open()


class _PrefixedPipe(io.RawIOBase):
    """A pipe, with what was already read from it put back in front."""

    def __init__(self, taken: bytes, rest: io.BufferedIOBase) -> None:
        self._taken = io.BytesIO(taken)
        self._rest = rest

    def readable(self) -> bool:
        return True

    def read(self, size: int = -1) -> bytes:
        return self._taken.read(size) or self._rest.read1(size)
