"""Anything that FFmpeg can read, through PyAV."""

import errno
import io
import logging
import time
from collections.abc import Iterator
from fractions import Fraction
from pathlib import Path
from typing import Self

import av
from av.container import InputContainer
from av.stream import Disposition

from sidelight.errors import SidelightError
from sidelight.media.convert import Converter
from sidelight.media.frame import Frame
from sidelight.urls import normalised
from sidelight_client.capture.timeline import Timeline

log = logging.getLogger(__name__)

SILENCE_S = 10.0  # a stream or device that sends nothing for this long has dropped
_FALLBACK_RATE = Fraction(25)
_FASTEST_RATE = 1000  # containers that do not know their rate state their clock's instead
_PASSING = {
    getattr(errno, name)
    for name in (
        "ECONNREFUSED",
        "ECONNRESET",
        "EHOSTUNREACH",
        "ENETUNREACH",
        "ETIMEDOUT",
        "EIO",
        "EBUSY",
        "ENODEV",
    )
}


class SourceDownError(SidelightError):
    """A stream or a device is not there just now."""


class Input:
    def __init__(
        self, target: str | io.RawIOBase, shown: str, options: dict[str, str] | None
    ) -> None:
        self._shown = shown
        self._remote = isinstance(target, str) and is_remote(target)
        try:
            self._container = _open(target, options or {})
        except (av.FFmpegError, OSError) as error:
            raise self._failure(error) from None
        videos = self._container.streams.video
        videos = tuple(v for v in videos if not v.disposition & Disposition.attached_pic)
        if not videos or videos[0].codec_context is None:
            self._container.close()
            cause = "its video codec is not supported" if videos else "there is no video in it"
            raise SidelightError(f"{shown}: {cause}")
        self._video = videos[0]
        rates = self._video.guessed_rate, self._video.average_rate
        usable = (Fraction(r.numerator, r.denominator) for r in rates if r and r < _FASTEST_RATE)
        self.rate = next(usable, _FALLBACK_RATE)
        has_end = self._container.duration or (self._container.size or 0) > 0
        self.is_live = self._remote and (self._container.format.name == "mpjpeg" or not has_end)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._container.close()

    def frames(self) -> Iterator[Frame]:
        convert, timeline = Converter(self._shown), Timeline(self.rate)
        last = time.monotonic()
        for frame in self._decoded():
            now = time.monotonic()
            waited, last = now - last if self.is_live else 0.0, now
            yield convert(frame, timeline.place(frame.time, waited))

    def _decoded(self) -> Iterator[av.VideoFrame]:
        damaged = False
        try:
            for packet in self._container.demux(self._video):
                try:
                    yield from self._video.decode(packet)
                except av.InvalidDataError:
                    if not damaged:
                        log.warning("%s is damaged; what does not decode is left out", self._shown)
                    damaged = True
        except (av.FFmpegError, OSError) as error:
            yield from self._video.decode(None)
            raise self._failure(error) from None

    def _failure(self, error: av.FFmpegError | OSError) -> SidelightError:
        """FFmpeg's errors quote the URL, password and all, so only their cause is kept."""
        if isinstance(error, av.ExitError):
            return SourceDownError(f"{self._shown}: nothing came for {SILENCE_S:.0f} s")
        if isinstance(error, av.InvalidDataError):
            return SidelightError(f"{self._shown}: it is damaged, or not video in a known format")
        passing = self._remote and (
            isinstance(error, av.HTTPServerError | av.EOFError) or error.errno in _PASSING
        )
        return (SourceDownError if passing else SidelightError)(f"{self._shown}: {error.strerror}")


def is_remote(name: str) -> bool:
    """Whether this names a device or something across a network, not a file or a pipe."""
    if "://" in name:
        return not name.startswith("file:")
    return name.startswith(("/dev/video", "/dev/v4l/")) or Path(name).is_char_device()


def _open(target: str | io.RawIOBase, options: dict[str, str]) -> InputContainer:
    if not isinstance(target, str):
        return av.open(target, "r", options=options)
    if "://" in target:
        # UDP loses packets on just the links that cameras have.
        defaults = {"rtsp_transport": "tcp"} if target.lower().startswith("rtsp") else {}
        return av.open(normalised(target), "r", options=defaults | options, timeout=SILENCE_S)
    if is_remote(target):
        return av.open(target, "r", "v4l2", options, timeout=SILENCE_S)
    return av.open(f"file:{target}", "r", options=options)
