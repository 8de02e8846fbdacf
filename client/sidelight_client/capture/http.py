"""Sources at an http:// or https:// address: a stream of JPEGs, a snapshot, or anything else.

FFmpeg makes the requests, so that digest authentication, proxies and its options for HTTP all work.
The first bytes of the answer say what kind of source it is.
"""

import io
import re
import time
from collections import deque
from collections.abc import Callable, Iterator
from fractions import Fraction
from functools import partial
from threading import Event
from typing import Any, Literal

import av

from sidelight.urls import normalised
from sidelight_client.capture import jpeg, libav
from sidelight_client.capture.hls import Playhead
from sidelight_client.capture.reader import (
    ArrivedPacket,
    SourceDownError,
    VideoTrack,
    silence_error,
)

SNAPSHOT_RATE = Fraction(1)  # unless another is asked for

_SNIFFED_BYTES = 12
_MAX_SNIFFED_TEXT = 2048  # bytes
_TEXT = re.compile(rb"[\s -~]*")
# A boundary or a part's header; or whatever other text a camera puts before its first picture.
_MULTIPART = re.compile(rb"\s*(--|(?i:content-))|[\s -~]+\xff\xd8")
_PNG = b"\x89PNG"
# These name other addresses, relative to their own.
_PLAYLIST = re.compile(rb"(\xef\xbb\xbf)?\s*(#EXTM3U|<|v=0)")
_REMEMBERED_PIECES = 4096
_LARGEST_SNAPSHOT = 64 << 20  # bytes


class HttpResponse(io.RawIOBase):
    """The body of one answer, as it arrives."""

    def __init__(
        self, url: str, label: str, options: dict[str, str], silence_limit_s: float
    ) -> None:
        self.label = label
        self.silence_limit_s = silence_limit_s
        self._unread: deque[tuple[bytes, float]] = deque()
        self._position = 0
        # For the pieces that `read` gave last: where each ends, and when it came.
        self._given: deque[tuple[int, float]] = deque(maxlen=_REMEMBERED_PIECES)
        options = {"raw_packet_size": "65536"} | options
        try:
            self._container = av.open(
                normalised(url), "r", "data", options, timeout=silence_limit_s
            )
        except (av.FFmpegError, OSError) as error:
            raise libav.source_error(error, label, True, silence_limit_s) from None
        self.has_length = (self._container.size or 0) > 0
        self._packets = self._container.demux()

    def chunk(self) -> tuple[bytes, float]:
        """Return the next bytes and the time that they came. They are empty at the end."""
        return self._unread.popleft() if self._unread else self._receive()

    def peek(self) -> Iterator[tuple[bytes, float]]:
        """Yield the chunks that are still to be read, and leave them so."""
        yield from list(self._unread)
        while (chunk := self._receive())[0]:
            self._unread.append(chunk)
            yield chunk

    def readable(self) -> bool:
        return True

    def read(self, size: int = -1) -> bytes:
        data, arrived_at = self.chunk()
        if 0 <= size < len(data):
            self._unread.appendleft((data[size:], arrived_at))
            data = data[:size]
        self._position += len(data)
        self._given.append((self._position, arrived_at))
        return data

    def arrival_of(self, position: int) -> float:
        """Return when a byte that `read` has given came. Earlier bytes are forgotten."""
        while len(self._given) > 1 and self._given[0][0] <= position:
            self._given.popleft()
        return self._given[0][1]

    def close(self) -> None:
        if hasattr(self, "_container"):
            self._container.close()
        super().close()

    def _receive(self) -> tuple[bytes, float]:
        try:
            return bytes(next(self._packets, b"")), time.monotonic()
        except av.ExitError:
            raise silence_error(self.label, self.silence_limit_s) from None
        except av.FFmpegError, OSError:  # an answer of unstated length ends with an error, too
            return b"", time.monotonic()


class _JpegInput:
    """What the two kinds of `LiveInput` here have in common."""

    demuxer = "data"

    def __init__(self, response: HttpResponse, codec: Literal["mjpeg", "png"]) -> None:
        self._response = response
        self.track = VideoTrack(av.CodecContext.create(codec, "r"))

    def close(self) -> None:
        self._response.close()


class JpegStream(_JpegInput):
    """JPEG pictures one after another, with or without multipart headers between them."""

    stated_rate = None
    is_buffered = True

    def arrivals(self, stop: Event) -> Iterator[ArrivedPacket]:
        splitter = jpeg.JpegSplitter()
        waiting_since = time.monotonic()
        while not stop.is_set():
            data, now = self._response.chunk()
            if not data:
                return
            for picture, begun_at in splitter.feed(data, now):
                yield ArrivedPacket(av.Packet(picture), None, begun_at)
                waiting_since = time.monotonic()
            if now > waiting_since + self._response.silence_limit_s:
                raise silence_error(self._response.label, self._response.silence_limit_s)


class Snapshots(_JpegInput):
    """An address that gives one picture each time that it is asked."""

    is_buffered = False

    def __init__(
        self,
        first: HttpResponse,
        codec: Literal["mjpeg", "png"],
        request: Callable[[], HttpResponse],
        rate: Fraction,
    ) -> None:
        super().__init__(first, codec)
        self._request = request
        self.stated_rate = rate

    def arrivals(self, stop: Event) -> Iterator[ArrivedPacket]:
        due = time.monotonic()
        while True:
            picture, begun_at = self._whole_answer()
            self._response.close()
            yield ArrivedPacket(av.Packet(picture) if picture else av.Packet(), None, begun_at)
            due = max(due + float(1 / self.stated_rate), time.monotonic())
            if stop.wait(due - time.monotonic()):
                return
            self._response = self._request()

    def _whole_answer(self) -> tuple[bytes, float]:
        data, begun_at = self._response.chunk()
        picture = bytearray()
        while data:
            picture += data
            if len(picture) > _LARGEST_SNAPSHOT:
                raise SourceDownError(f"{self._response.label}: its answer is not one picture")
            data, _ = self._response.chunk()
        return bytes(picture), begun_at


class _HttpDemuxer(libav.FfmpegInput):
    """Any other stream, read from the answer that is open: some servers answer only once."""

    def __init__(self, response: HttpResponse, options: dict[str, str]) -> None:
        self._response = response
        options = libav.QUICK_PROBE | options
        super().__init__(
            response,
            response.label,
            options,
            is_remote=True,
            silence_limit_s=response.silence_limit_s,
        )

    def _arrival_of(self, packet: Any) -> float:
        """FFmpeg reads ahead, so the time at which it gives a packet can be much later."""
        return time.monotonic() if packet.pos is None else self._response.arrival_of(packet.pos)

    def close(self) -> None:
        super().close()
        self._response.close()


def open_http(
    url: str,
    label: str,
    options: dict[str, str],
    *,
    silence_limit_s: float,
    snapshot_rate: Fraction | None,
    playhead: Playhead,
) -> JpegStream | Snapshots | libav.FfmpegInput:
    request = partial(HttpResponse, url, label, options, silence_limit_s)
    response = request()
    try:
        head = _head_of(response)
        if _MULTIPART.match(head):
            return JpegStream(response, "mjpeg")
        if head.startswith(_PNG):
            return Snapshots(response, "png", request, snapshot_rate or SNAPSHOT_RATE)
        if head.startswith(jpeg.START) and _is_one_picture(response):
            return Snapshots(response, "mjpeg", request, snapshot_rate or SNAPSHOT_RATE)
        if head.startswith(jpeg.START) and not response.has_length:
            return JpegStream(response, "mjpeg")
        if not (response.has_length or _PLAYLIST.match(head)):
            return _HttpDemuxer(response, options)
    except BaseException:
        response.close()
        raise
    # FFmpeg has to seek in a file, and to follow a playlist, so it opens those itself.
    response.close()
    return libav.FfmpegInput(
        url, label, options, is_remote=True, silence_limit_s=silence_limit_s, playhead=playhead
    )


def _head_of(response: HttpResponse) -> bytes:
    head = b""
    for data, _ in response.peek():
        head += data
        enough = _MAX_SNIFFED_TEXT if _TEXT.fullmatch(head[:-1]) else _SNIFFED_BYTES
        if len(head) >= enough or _MULTIPART.match(head):
            break
    if not head:
        raise SourceDownError(f"{response.label}: its answer is empty")
    return head


def _is_one_picture(response: HttpResponse) -> bool:
    splitter = jpeg.JpegSplitter()
    pictures = 0
    size = 0
    for data, arrived_at in response.peek():
        pictures += len(splitter.feed(data, arrived_at))
        size += len(data)
        if pictures + splitter.is_within_a_picture > 1 or size > _LARGEST_SNAPSHOT:
            return False
    return True
