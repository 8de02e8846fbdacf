"""Reads and decodes anything that FFmpeg can, through PyAV.

`FfmpegInput` opens a file or a stream in one of FFmpeg's demuxers. It decodes a file itself, and
hands a live stream's packets to a `PacketDecoder`. `FrameMaker` turns the decoded pictures of both
into frames: it deinterlaces them, and maps HDR to BT.709.
"""

import enum
import errno
import heapq
import io
import logging
import time
from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from fractions import Fraction
from pathlib import Path
from threading import Event
from typing import Any, Self

import av
from av.container import InputContainer
from av.filter import Graph
from av.rational import AVRational
from av.stream import Disposition

from sidelight.errors import SidelightError
from sidelight.media.frame import Frame, FrameConverter, check_size
from sidelight.urls import normalised
from sidelight_client.capture.hls import Playhead
from sidelight_client.capture.reader import (
    ArrivedPacket,
    SourceDownError,
    VideoTrack,
    silence_error,
)
from sidelight_client.capture.timing import CaptureTimeline

log = logging.getLogger(__name__)

# These are numbered as in ITU-T H.273.
_HDR_TRANSFERS = (16, 18)  # PQ and HLG
_WIDE_PRIMARIES = (9, 11, 12)  # BT.2020, DCI-P3 and Display P3
_WIDE_MATRICES = (9, 10)  # BT.2020

# This intent keeps diffuse white and skin where they are. The perceptual one darkens them.
_TO_BT709 = (
    "out_color_matrix=bt709:out_primaries=bt709:out_transfer=bt709:out_range=tv"
    ":intent=relative_colorimetric"
)


SILENCE_S = 10.0  # a stream or device that sends no video for this long has dropped
_FALLBACK_RATE = Fraction(25)
_FASTEST_RATE = 1000  # containers that do not know their rate state their clock's instead
_PASSING = {
    errno.ECONNREFUSED,
    errno.ECONNRESET,
    errno.EHOSTUNREACH,
    errno.ENETUNREACH,
    errno.ETIMEDOUT,
    errno.EPIPE,
    errno.EIO,
    errno.EBUSY,
    errno.ENODEV,
}
# In these formats FFmpeg knows that a picture is whole only when the next one begins.
_PARSED_FORMATS = ("rtsp", "rtp", "sdp", "hls", "mpegts", "h264", "hevc", "m4v", "mpegvideo")
_PARSED_CODECS = ("h264", "hevc", "mpeg4", "mpeg2video")
# With these, FFmpeg does not wait for dozens of pictures to guess a rate that is measured anyway.
QUICK_PROBE = {"fpsprobesize": "0", "max_ts_probe": "0"}
_NO_TIMESTAMPS = 0x80  # AVFMT_NOTIMESTAMPS, among a format's flags
_STREAMING_SCHEMES = ("tcp:", "udp:", "rtp:", "srt:")
_LONGEST_POLL_S = 0.05  # a device that has no frame is asked twice an interval, or this often


class Deinterlace(enum.StrEnum):
    """Which frames are deinterlaced."""

    AUTO = "auto"  # those frames that the source flags as interlaced
    ALWAYS = "always"
    NEVER = "never"


class PacketDecoder:
    """Decodes a live track, and gives each picture the capture time of one of its packets.

    Pictures come out in display order, so each takes the earliest time that is not yet taken. That
    holds with B-frames, whether or not the packets have stamps.
    """

    def __init__(self, track: VideoTrack) -> None:
        self._codec = track.codec
        self._times: list[float] = []

    def decode(self, packet: Any, time_s: float) -> list[tuple[av.VideoFrame, float]]:
        """Raises av.FFmpegError if the packet is damaged."""
        pictures = self._codec.decode(packet)
        heapq.heappush(self._times, time_s)
        # More times than the decoder can hold pictures means that some packets gave none.
        while len(self._times) > len(pictures) + self._codec.reorder_depth:
            heapq.heappop(self._times)
        return self._timed(pictures)

    def flush(self) -> list[tuple[av.VideoFrame, float]]:
        return self._timed(self._codec.decode(None))

    def _timed(self, pictures: list[av.VideoFrame]) -> list[tuple[av.VideoFrame, float]]:
        return [(picture, heapq.heappop(self._times)) for picture in pictures if self._times]


class FrameMaker:
    """Turns decoded pictures into progressive frames in standard dynamic range."""

    def __init__(self, label: str, deinterlace: Deinterlace) -> None:
        self._label = label
        self._deinterlace = deinterlace
        self._convert = FrameConverter(label)
        self._logged: set[str] = set()
        self._graph: Graph | None = None
        self._graph_input: tuple[object, ...] = ()
        self._is_interlaced = deinterlace is Deinterlace.ALWAYS
        # The time and the pixels' shape of each picture that is inside the graph.
        self._pending: deque[tuple[int, Fraction]] = deque()

    def push(self, picture: av.VideoFrame, time_us: int, track: VideoTrack) -> Iterator[Frame]:
        """Yield the frames that are ready. Deinterlacing holds one back, to look at the next."""
        check_size(picture.width, picture.height)
        aspect = track.pixel_aspect or _fraction(track.codec.sample_aspect_ratio) or Fraction(1)
        self._is_interlaced |= picture.interlaced_frame and self._deinterlace is Deinterlace.AUTO
        is_wide = (
            picture.color_trc in _HDR_TRANSFERS
            or picture.color_primaries in _WIDE_PRIMARIES
            or picture.colorspace in _WIDE_MATRICES
        )
        graph_input = (picture.width, picture.height, picture.format.name)
        if (*graph_input, self._is_interlaced, is_wide) != self._graph_input:
            yield from self.flush()
            self._graph_input = (*graph_input, self._is_interlaced, is_wide)
            self._graph = self._graph_for(picture, is_wide)
        if self._graph is None:
            yield self._frame(picture, time_us, aspect)
            return
        picture.pts = time_us
        self._pending.append((time_us, aspect))
        self._graph.vpush(picture)
        yield from self._pull(self._graph)

    def flush(self) -> Iterator[Frame]:
        if self._graph and self._pending:
            graph = self._graph
            self._graph = None
            self._graph_input = ()
            graph.vpush(None)
            yield from self._pull(graph)
            self._pending.clear()

    def _pull(self, graph: Graph) -> Iterator[Frame]:
        while self._pending:
            try:
                picture = graph.vpull()
            except av.BlockingIOError, av.EOFError:
                return
            yield self._frame(picture, *self._pending.popleft())

    def _frame(self, picture: av.VideoFrame, time_us: int, aspect: Fraction) -> Frame:
        frame = self._convert(picture, time_us)
        if aspect == 1:
            return frame
        is_on_its_side = round(picture.rotation / 90) % 2
        return replace(frame, pixel_aspect=1 / aspect if is_on_its_side else aspect)

    def _graph_for(self, picture: av.VideoFrame, is_wide: bool) -> Graph | None:
        filters = []
        if self._is_interlaced and min(picture.width, picture.height) >= 8:
            self._log_once("is interlaced, so it is deinterlaced")
            which = "all" if self._deinterlace is Deinterlace.ALWAYS else "interlaced"
            filters.append(("bwdif", f"mode=send_frame:deint={which}"))
        if is_wide:
            self._log_once("has HDR or wide colours, which are mapped to 8-bit BT.709")
            filters += [("scale", _TO_BT709), ("format", "yuv420p")]
        if not filters:
            return None
        graph = Graph()
        source = graph.add(
            "buffer",
            video_size=f"{picture.width}x{picture.height}",
            pix_fmt=picture.format.name,
            time_base="1/1000000",
            colorspace=str(picture.colorspace),
            range=str(picture.color_range),
        )
        nodes = [graph.add(name, arguments) for name, arguments in filters]
        graph.link_nodes(source, *nodes, graph.add("buffersink")).configure()
        return graph

    def _log_once(self, message: str) -> None:
        if message not in self._logged:
            self._logged.add(message)
            log.info("%s %s", self._label, message)


class FfmpegInput:
    """A file or a stream, open in one of FFmpeg's demuxers. A live one is a `LiveInput`."""

    def __init__(
        self,
        target: str | io.RawIOBase,
        label: str,
        options: dict[str, str] | None,
        *,
        is_remote: bool = False,
        silence_limit_s: float = SILENCE_S,
        playhead: Playhead | None = None,
    ) -> None:
        self._label = label
        self._is_remote = is_remote
        self._silence_limit_s = silence_limit_s
        self._last_packet_at: float | None = None
        self._is_device = isinstance(target, str) and is_device(target)
        self._is_rtsp = isinstance(target, str) and _is_rtsp(target)
        try:
            self._container = _open(target, options or {}, silence_limit_s)
        except (av.FFmpegError, OSError) as error:
            raise self._failure(error) from None
        videos = self._container.streams.video
        videos = tuple(v for v in videos if not v.disposition & Disposition.attached_pic)
        if not videos or videos[0].codec_context is None:
            self._container.close()
            cause = "its video codec is not supported" if videos else "there is no video in it"
            raise SidelightError(f"{label}: {cause}")
        self._video = videos[0]
        codec = self._video.codec_context
        aspect = self._video.sample_aspect_ratio
        overrides_codec = aspect != codec.sample_aspect_ratio
        self.track = VideoTrack(codec, _fraction(aspect) if overrides_codec else None)

        self.demuxer: str = self._container.format.name
        self._has_stamps = not (
            self._container.format.flags & _NO_TIMESTAMPS or self.demuxer.endswith("pipe")
        )
        rates = _fraction(self._video.guessed_rate), _fraction(self._video.average_rate)
        usable = (rate for rate in rates if rate and rate < _FASTEST_RATE)
        self.rate = next(usable, _FALLBACK_RATE)
        # Over RTSP the rate is FFmpeg's guess from one picture.
        self.stated_rate = self.rate if self._has_stamps and self.demuxer != "rtsp" else None

        self._playhead = (playhead or Playhead()) if self.demuxer == "hls" else None
        self.is_buffered = not (self._is_device or self._playhead)
        if self._playhead:  # a playlist has a size, but only one that has ended has a duration
            self._playhead.connect()
            self.is_live = not self._container.duration
        else:
            has_end = self._container.duration or (self._container.size or 0) > 0
            self.is_live = is_remote and (self.demuxer == "mpjpeg" or not has_end)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._container.close()

    def frames(self, deinterlace: Deinterlace = Deinterlace.AUTO) -> Iterator[Frame]:
        """Yield a file's frames, timed by its own stamps. Raise SidelightError if it has none."""
        maker = FrameMaker(self._label, deinterlace)
        timeline = CaptureTimeline(self.rate)
        is_empty = True
        try:
            for picture in self._decoded():
                is_empty = False
                yield from maker.push(picture, timeline.place(picture.time), self.track)
        except SidelightError:
            yield from maker.flush()
            raise
        if is_empty:
            raise empty_error(self._label)
        yield from maker.flush()

    def arrivals(self, stop: Event) -> Iterator[ArrivedPacket]:
        for packet in self._video_packets(stop):
            has_stamp = self._has_stamps and packet.pts is not None
            stamp = float(packet.pts * packet.time_base) if has_stamp else None
            is_replay = bool(self._playhead and not self._playhead.play(packet, stop))
            yield ArrivedPacket(packet, stamp, self._arrival_of(packet), is_replay)

    def _arrival_of(self, packet: Any) -> float:
        """Return when the packet that has just been read began to arrive."""
        now = time.monotonic()
        previous_at = self._last_packet_at or now
        self._last_packet_at = now
        is_parsed = self.demuxer in _PARSED_FORMATS and self.track.codec.name in _PARSED_CODECS
        return previous_at if is_parsed else now

    def _video_packets(self, stop: Event) -> Iterator[Any]:
        """All the streams are read, or audio alone would keep the demuxer from ever returning."""
        waiting_since = time.monotonic()
        while not stop.is_set():
            try:
                for packet in self._container.demux():
                    is_overdue = time.monotonic() > waiting_since + self._silence_limit_s
                    if packet.stream is self._video and (packet.size or self._is_device):
                        # A device's packet is one of the driver's few buffers, so it is copied.
                        yield _copy(packet) if self._is_device else packet
                        waiting_since = time.monotonic()
                    if is_overdue:
                        raise silence_error(self._label, self._silence_limit_s)
                    if stop.is_set():
                        break
                return
            except av.BlockingIOError:
                if time.monotonic() > waiting_since + self._silence_limit_s:
                    raise silence_error(self._label, self._silence_limit_s) from None
                time.sleep(min(float(1 / self.rate) / 2, _LONGEST_POLL_S))
            except (av.FFmpegError, OSError) as error:
                raise self._failure(error) from None

    def _decoded(self) -> Iterator[av.VideoFrame]:
        damaged = False
        try:
            for packet in self._container.demux(self._video):
                try:
                    yield from self._video.decode(packet)
                except av.InvalidDataError:
                    if not damaged:
                        log.warning("%s is damaged; what does not decode is left out", self._label)
                    damaged = True
        except (av.FFmpegError, OSError) as error:
            yield from self._video.decode(None)
            raise self._failure(error) from None

    def _failure(self, error: av.FFmpegError | OSError) -> SidelightError:
        if self._is_device and error.errno in (errno.ENOENT, errno.ENXIO):
            return SourceDownError(f"{self._label}: there is no such device, or it is unplugged")
        if self._is_rtsp and isinstance(error, av.InvalidDataError):
            return SourceDownError(f"{self._label}: it hung up, or does not speak RTSP")
        return source_error(error, self._label, self._is_remote, self._silence_limit_s)


def source_error(
    error: av.FFmpegError | OSError, label: str, is_remote: bool, silence_limit_s: float
) -> SidelightError:
    """FFmpeg's errors quote the URL, password and all, so only their cause is kept."""
    if isinstance(error, av.ExitError):
        return silence_error(label, silence_limit_s)
    if isinstance(error, av.InvalidDataError):
        return SidelightError(f"{label}: it is damaged, or not video in a known format")
    is_passing = isinstance(error, av.HTTPServerError | av.EOFError) or error.errno in _PASSING
    kind = SourceDownError if is_remote and is_passing else SidelightError
    return kind(f"{label}: {error.strerror}")


def empty_error(label: str) -> SidelightError:
    return SidelightError(f"{label}: there is no whole frame in it")


def is_device(name: str) -> bool:
    if "://" in name:
        return False
    return name.startswith(("/dev/video", "/dev/v4l/")) or Path(name).is_char_device()


def is_playlist(name: str) -> bool:
    return name.lower().endswith(".m3u8")


def _is_rtsp(name: str) -> bool:
    return name.lower().startswith(("rtsp://", "rtsps://"))


def _fraction(ratio: AVRational | None) -> Fraction | None:
    """Convert one of FFmpeg's ratios. Return None if it is not set."""
    return Fraction(ratio.numerator, ratio.denominator) if ratio else None


def _copy(packet: Any) -> Any:
    copy = av.Packet(bytes(packet)) if packet.size else av.Packet()
    copy.pts = packet.pts
    copy.time_base = packet.time_base
    return copy


def _open(
    target: str | io.RawIOBase, options: dict[str, str], silence_limit_s: float
) -> InputContainer:
    if not isinstance(target, str):
        return av.open(target, "r", options=options)
    if is_device(target):
        # Flag 4 is AVFMT_FLAG_NONBLOCK, which has no name here. Without it, a read from a device
        # that hangs never returns.
        flags = {"fflags": options.get("fflags", "") + "+4"}
        return av.open(target, "r", "v4l2", options | flags, timeout=silence_limit_s)
    if _is_rtsp(target):
        return _open_rtsp(normalised(target), options, silence_limit_s)
    # A live playlist is joined one segment before its last, so that the next is ready in time.
    playlist = {"live_start_index": "-2"}
    if "://" in target:
        is_endless = target.lower().startswith(_STREAMING_SCHEMES)
        defaults = QUICK_PROBE if is_endless else playlist
        return av.open(normalised(target), "r", options=defaults | options, timeout=silence_limit_s)
    timeout_s = silence_limit_s if is_playlist(target) else None
    return av.open(f"file:{target}", "r", options=playlist | options, timeout=timeout_s)


def _open_rtsp(url: str, options: dict[str, str], silence_limit_s: float) -> InputContainer:
    """TCP is tried first, because UDP loses packets on just the links that cameras have."""
    # The session's description names the streams, so there is no need to wait for many pictures.
    options = {"probesize": "32"} | options
    try:
        return av.open(
            url, "r", options={"rtsp_transport": "tcp"} | options, timeout=silence_limit_s
        )
    except av.FFmpegError as error:
        # A camera without TCP answers 461, or answers with another transport than was asked for.
        is_refused = error.errno == errno.EPROTONOSUPPORT or isinstance(
            error, av.InvalidDataError | av.HTTPBadRequestError | av.HTTPOtherClientError
        )
        if "rtsp_transport" in options or not is_refused:
            raise
    return av.open(url, "r", options={"rtsp_transport": "udp"} | options, timeout=silence_limit_s)
