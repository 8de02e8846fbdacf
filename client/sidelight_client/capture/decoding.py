"""From a video track's packets to frames: decoding, deinterlacing, and mapping HDR to BT.709."""

import enum
import heapq
import logging
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any

import av
from av.filter import Graph
from av.video.codeccontext import VideoCodecContext

from sidelight.media.frame import Frame, FrameConverter, check_size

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


class Deinterlace(enum.StrEnum):
    """Which frames are deinterlaced."""

    AUTO = "auto"  # those frames that the source flags as interlaced
    ALWAYS = "always"
    NEVER = "never"


@dataclass(frozen=True, slots=True)
class VideoTrack:
    """What is needed to decode and shape the pictures of a source's video."""

    codec: VideoCodecContext
    pixel_aspect: Fraction | None = None  # the container's, which overrides the codec's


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
        aspect = Fraction(track.pixel_aspect or track.codec.sample_aspect_ratio or 1)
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
            except (av.BlockingIOError, av.EOFError):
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
