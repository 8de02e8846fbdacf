"""What the key codecs that run through PyAV have in common."""

import ctypes
from fractions import Fraction
from typing import cast

import av
import numpy as np
from av.filter import Graph
from av.sidedata.sidedata import Type
from av.video.codeccontext import VideoCodecContext
from av.video.frame import PictureType
from numpy.typing import NDArray

from sidelight.errors import ProtocolError, SidelightError
from sidelight.kernels.picture import BlockPicture
from sidelight.key_frames.nal_units import _PPS, _SEI, _SPS, START_CODE
from sidelight.media.frame import planes_of, to_av
from sidelight.wz.quantiser import step_of

TIME_BASE = Fraction(1, 25)  # the codecs insist on one; the real times travel beside the stream


def open_encoder(name: str, grid: tuple[int, int], options: dict[str, str]) -> VideoCodecContext:
    if name not in av.codecs_available:
        raise SidelightError(f"this build of PyAV has no {name}; install its wheel with pip")
    context = cast(VideoCodecContext, av.CodecContext.create(name, "w"))
    context.height, context.width = 8 * grid[0], 8 * grid[1]
    context.pix_fmt, context.time_base, context.thread_count = "yuv420p", TIME_BASE, 1
    context.options = options
    return context


class LibavKeyDecoder:
    def __init__(self, name: str, grid: tuple[int, int]) -> None:
        self._size = 8 * grid[1], 8 * grid[0]
        self._context = cast(VideoCodecContext, av.CodecContext.create(name, "r"))
        self._context.thread_count = 1
        # Refuses a picture much larger than was announced before it takes any memory.
        most = (self._size[0] + 128) * (self._size[1] + 32)
        self._context.options = {"flags": "low_delay", "max_pixels": str(most)}

    def decode(self, data: bytes) -> BlockPicture:
        try:
            frames = self._context.decode(av.Packet(data))
        except av.FFmpegError as error:
            raise ProtocolError(f"a key frame does not decode: {error.strerror}") from error
        if len(frames) != 1 or (frames[0].width, frames[0].height) != self._size:
            raise ProtocolError("a key frame is not one picture of {}x{}".format(*self._size))
        if frames[0].format.name not in ("yuv420p", "yuvj420p"):
            raise ProtocolError(f"a key frame is {frames[0].format.name}, not 8-bit 4:2:0")
        return BlockPicture(*planes_of(frames[0]))


# MERGED: A QP for each macroblock, passed to x264 as FFmpeg's regions of interest.
# MERGED:
# MERGED: PyAV cannot attach regions to a frame; only the `addroi` filter can, one for each instance. So one
# MERGED: frame is sent through a chain of them once, and its samples and regions are rewritten for each use.

MAX_ROIS = 160
_QP_RANGE = 51  # offsets are fractions of this
# AVRegionOfInterest: its own size, top, bottom, left, right, and the offset as a fraction.
_FIELDS = 7


class QpMapFrame:
    def __init__(self, width: int, height: int) -> None:
        blank, graph = av.VideoFrame(width, height, "yuv420p"), Graph()
        graph.threads = 1
        graph.link_nodes(
            graph.add_buffer(width=width, height=height, format=blank.format, time_base=TIME_BASE),
            *(graph.add("addroi") for _ in range(MAX_ROIS)),
            graph.add("buffersink"),
        ).configure()
        graph.vpush(blank)
        self._frame = graph.vpull()
        self._planes = planes_of(self._frame)
        self._regions = np.zeros((MAX_ROIS, _FIELDS), np.int32)
        self._side_data = self._frame.side_data[Type.REGIONS_OF_INTEREST]
        if self._side_data.buffer_size != self._regions.nbytes:
            raise SidelightError("this FFmpeg lays out regions of interest in an unknown way")

    def filled(self, picture: BlockPicture, offsets: NDArray[np.int32]) -> av.VideoFrame:
        """The frame, with these samples and each macroblock's QP offset."""
        for target, plane in zip(self._planes, picture.planes, strict=True):
            target[:] = plane
        # Runs along the rows come first, as the first region wins. The rest hold the whole frame.
        rows, columns = offsets.shape
        base, flat = offsets.min(), offsets.ravel()
        begins = np.ones(offsets.shape, np.bool_)
        begins[:, 1:] = offsets[:, 1:] != offsets[:, :-1]
        starts = np.flatnonzero(begins)
        lengths = np.diff(starts, append=flat.size) * (flat[starts] != base)
        longest = np.argsort(-lengths, kind="stable")[
            : min(np.count_nonzero(lengths), MAX_ROIS - 1)
        ]
        row, column = np.divmod(starts[longest], columns)
        regions = self._regions
        regions[:] = 4 * _FIELDS, 0, 0, 0, 0, base, _QP_RANGE
        regions[-1, 1:5] = 0, 16 * rows, 0, 16 * columns
        runs = regions[: len(longest)].T
        runs[1:5] = 16 * np.array([row, row + 1, column, column + lengths[longest]])
        runs[5] = flat[starts[longest]]
        ctypes.memmove(self._side_data.buffer_ptr, regions.ctypes.data, regions.nbytes)
        return self._frame


# MERGED: Key frames as an H.264 stream: x264's `veryfast`, a chain of P frames with no delay.

# An open x264 ignores a new QP. So it runs at a constant rate factor that comes to exactly this
# QP (qcomp=1), and each frame carries the differences as regions of interest, which x264 heeds
# only with adaptive quantisation on, however faint.
_BASE_QP = 26
_PARAMETERS = (
    f"crf={_BASE_QP}:qcomp=1:ipratio=1:aq-mode=1:aq-strength=0.001:scenecut=0:keyint=infinite"
)
# An older key holds the background that something has since uncovered, which saves 4% of the bits.
# It takes six bytes a pixel, so large pictures go without, and also search less finely.
_SMALL = "me=dia:partitions=i8x8,i4x4:ref=2"
_LARGE = "me=dia:partitions=i8x8,i4x4:ref=1:subme=1"
_REGION = "me=dia:partitions=p8x8,i8x8:ref=1:subme=2:weightp=0"
_LARGE_BLOCKS = 1280 * 720 // 64
SLICE_BYTES = 900  # where keys are sliced, so that a loss takes only part of one


class H264KeyEncoder:
    def __init__(self, grid: tuple[int, int], all_intra: bool, is_sliced: bool = False) -> None:
        # The papers code their intra keys with every tool that H.264 has.
        self.predicts, preset = not all_intra, "veryslow" if all_intra else "veryfast"
        options = {"preset": preset, "tune": "psnr,zerolatency", "forced-idr": "1"}
        search = _LARGE if grid[0] * grid[1] > _LARGE_BLOCKS else _SMALL
        search += f":slice-max-size={SLICE_BYTES}" * is_sliced
        options["x264-params"] = _PARAMETERS if all_intra else f"{_PARAMETERS}:{search}"
        self._context = open_encoder("libx264", grid, options)
        self._marked = QpMapFrame(8 * grid[1], 8 * grid[0])
        self._count = 0

    def encode(self, picture: BlockPicture, qps: NDArray[np.uint8], is_idr: bool) -> bytes:
        frame = self._marked.filled(picture, _by_macroblock(qps).astype(np.int32) - _BASE_QP)
        frame.pts, frame.time_base = self._count, TIME_BASE
        frame.pict_type = PictureType.I if is_idr else PictureType.NONE
        self._count += 1
        return _coded(self._context, frame, has_sets=self._count == 1)


class H264RegionEncoder:
    """For every frame of a small picture, at two QPs: a `fresh` one's, and the others'."""

    def __init__(
        self, grid: tuple[int, int], first_qp: int, qp: int, rate: Fraction, bitrate: int | None
    ) -> None:
        control = f"qp={qp}:ipratio={2 ** ((qp - first_qp) / 6):.3f}"
        if bitrate:  # x264 is told that there are 25 frames a second
            kbits = max(round(bitrate / rate / TIME_BASE / 1000), 1)
            room = max(round(bitrate / 1000), kbits // 4, 1)
            control = f"bitrate={kbits}:vbv-maxrate={kbits}:vbv-bufsize={room}:qpmin=16:fps=25"
        options = {"preset": "veryfast", "tune": "psnr,zerolatency", "forced-idr": "1"}
        options["x264-params"] = f"{control}:scenecut=0:keyint=infinite:{_REGION}"
        self._context, self._count = open_encoder("libx264", grid, options), 0
        self._frame = av.VideoFrame(8 * grid[1], 8 * grid[0], "yuv420p")
        self._frame.time_base, self._planes = TIME_BASE, planes_of(self._frame)

    def encode(self, picture: BlockPicture, is_idr: bool) -> bytes:
        for target, plane in zip(self._planes, picture.planes, strict=True):
            target[:] = plane
        self._frame.pts, self._count = self._count, self._count + 1
        self._frame.pict_type = PictureType.I if is_idr else PictureType.NONE
        return _coded(self._context, self._frame, has_sets=is_idr)


class H264KeyDecoder(LibavKeyDecoder):
    def __init__(self, grid: tuple[int, int]) -> None:
        super().__init__("h264", grid)

    def decode(self, data: bytes) -> BlockPicture:
        return super().decode(START_CODE + data)


def _coded(context: VideoCodecContext, frame: av.VideoFrame, has_sets: bool) -> bytes:
    """x264's SEI only lists its settings, and the parameter sets never change."""
    (packet,) = context.encode(frame)
    unwanted = (_SEI,) if has_sets else (_SEI, _SPS, _PPS)
    units = (unit.rstrip(b"\0") for unit in bytes(packet).split(START_CODE)[1:])
    return START_CODE.join(unit for unit in units if unit[0] & 31 not in unwanted)


def _by_macroblock(qps: NDArray[np.uint8]) -> NDArray[np.uint8]:
    """The second coarsest of each four blocks."""
    if qps.shape[0] % 2 or qps.shape[1] % 2:
        qps = np.pad(qps, [(0, side % 2) for side in qps.shape], "edge")
    high, low = np.maximum(qps[::2], qps[1::2]), np.minimum(qps[::2], qps[1::2])
    rivals = np.minimum(high[:, ::2], high[:, 1::2]), np.maximum(low[:, ::2], low[:, 1::2])
    return np.maximum(*rivals)


# MERGED: Key frames as baseline JPEG, each on its own. The samples keep their limited range.


class JpegKeyEncoder:
    predicts = False

    def __init__(self, grid: tuple[int, int]) -> None:
        self._grid = grid
        self._open: tuple[int, VideoCodecContext] | None = None
        self._count = 0

    def encode(self, picture: BlockPicture, qps: NDArray[np.uint8], is_idr: bool) -> bytes:
        # FFmpeg's scale of 1 to 31 multiplies a matrix whose low bands are about 2.5 a unit.
        scale = min(max(round(step_of(int(qps.min())) / 2.5), 1), 31)
        if self._open is None or self._open[0] != scale:
            options = {"qmin": str(scale), "qmax": str(scale), "strict": "-1", "flags": "+bitexact"}
            self._open = scale, open_encoder("mjpeg", self._grid, options)
        frame = to_av(picture.planes)
        frame.pts, self._count = self._count, self._count + 1
        (packet,) = self._open[1].encode(frame)
        return bytes(packet)


class JpegKeyDecoder(LibavKeyDecoder):
    def __init__(self, grid: tuple[int, int]) -> None:
        super().__init__("mjpeg", grid)
