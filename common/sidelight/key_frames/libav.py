"""The key-frame codecs that run through FFmpeg's libavcodec: H.264 and JPEG.

H.264 key frames are one stream of P frames from x264's `veryfast` preset, with no delay. Private
regions use the same codec. JPEG key frames are baseline pictures, each on its own, whose samples
keep their limited range.
"""

import ctypes
from collections.abc import Sequence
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
from sidelight.key_frames.nal_units import NAL_TYPE_MASK, START_CODE, NalType
from sidelight.media.frame import Plane, planes_of, to_av
from sidelight.wz.bit_planes import step_of

TIME_BASE = Fraction(1, 25)  # the codecs insist on one, but the real times travel beside the stream
SLICE_BYTES = 900  # the limit on a slice, where key frames are sliced

_X264_OPTIONS = {"tune": "psnr,zerolatency", "forced-idr": "1"}
# An open x264 ignores a new QP. So it runs at a constant rate factor that comes to exactly this
# QP (qcomp=1), and each frame carries the differences as regions of interest, which x264 heeds
# only with adaptive quantisation on, however faint.
_BASE_QP = 26
_KEY_RATE_CONTROL = f"crf={_BASE_QP}:qcomp=1:ipratio=1:aq-mode=1:aq-strength=0.001"
_NO_AUTOMATIC_IDR = "scenecut=0:keyint=infinite"
# An older key frame holds the background that something has since uncovered, which saves 4% of the
# bits. It takes six bytes a pixel, so large pictures go without, and also search less finely.
_SMALL_PICTURE_SEARCH = "me=dia:partitions=i8x8,i4x4:ref=2"
_LARGE_PICTURE_SEARCH = "me=dia:partitions=i8x8,i4x4:ref=1:subme=1"
_MAX_SMALL_PICTURE_BLOCKS = 1280 * 720 // 64
_PRIVATE_REGION_SEARCH = "me=dia:partitions=p8x8,i8x8:ref=1:subme=2:weightp=0"

MAX_ROIS = 160  # the regions of interest on one frame
_QP_RANGE = 51  # a region's QP offset is given as a fraction of this
# FFmpeg's AVRegionOfInterest. Its edges are in pixels.
_ROI = np.dtype(
    [
        (name, np.int32)
        for name in ("self_size", "top", "bottom", "left", "right", "numerator", "denominator")
    ]
)

# FFmpeg's JPEG scale multiplies a matrix whose low bands have about this step.
_JPEG_STEP_PER_SCALE = 2.5
_MAX_JPEG_SCALE = 31


def _open_encoder(name: str, grid: tuple[int, int], options: dict[str, str]) -> VideoCodecContext:
    if name not in av.codecs_available:
        raise SidelightError(f"this build of PyAV has no {name}; install its wheel with pip")
    rows, columns = grid
    context = cast(VideoCodecContext, av.CodecContext.create(name, "w"))
    context.height = 8 * rows
    context.width = 8 * columns
    context.pix_fmt = "yuv420p"
    context.time_base = TIME_BASE
    context.thread_count = 1
    context.options.update(options)
    return context


def _open_x264(grid: tuple[int, int], preset: str, parameters: list[str]) -> VideoCodecContext:
    options = {"preset": preset, **_X264_OPTIONS, "x264-params": ":".join(parameters)}
    return _open_encoder("libx264", grid, options)


def _encode_h264(
    context: VideoCodecContext, frame: av.VideoFrame, *, is_idr: bool, with_parameter_sets: bool
) -> bytes:
    """Code one frame, and strip what a decoder can do without.

    That is x264's SEI, which only lists its settings, and parameter sets, which never change.
    """
    frame.pict_type = PictureType.I if is_idr else PictureType.NONE
    (packet,) = context.encode(frame)
    unwanted = {NalType.SEI} if with_parameter_sets else {NalType.SEI, NalType.SPS, NalType.PPS}
    units = (unit.rstrip(b"\0") for unit in bytes(packet).split(START_CODE)[1:])
    return START_CODE.join(unit for unit in units if unit[0] & NAL_TYPE_MASK not in unwanted)


def _copy_samples(picture: BlockPicture, targets: Sequence[Plane]) -> None:
    for target, plane in zip(targets, picture.planes, strict=True):
        target[:] = plane


class QpMapFrame:
    """A frame that gives x264 a QP for each macroblock, as FFmpeg's regions of interest.

    PyAV cannot attach regions to a frame. Only the `addroi` filter can, one for each instance. So
    one frame is sent through a series of those once, and its samples and regions are rewritten for
    each use.
    """

    def __init__(self, width: int, height: int) -> None:
        blank = av.VideoFrame(width, height, "yuv420p")
        graph = Graph()
        graph.threads = 1
        graph.link_nodes(
            graph.add_buffer(width=width, height=height, format=blank.format, time_base=TIME_BASE),
            *(graph.add("addroi") for _ in range(MAX_ROIS)),
            graph.add("buffersink"),
        ).configure()
        graph.vpush(blank)
        self._frame = graph.vpull()
        self._planes = planes_of(self._frame)
        self._side_data = self._frame.side_data[Type.REGIONS_OF_INTEREST]
        if self._side_data.buffer_size != MAX_ROIS * _ROI.itemsize:
            raise SidelightError("this FFmpeg lays out regions of interest in an unknown way")

    def filled(self, picture: BlockPicture, offsets: NDArray[np.int32]) -> av.VideoFrame:
        """Return the frame, with these samples and this QP offset for each macroblock."""
        _copy_samples(picture, self._planes)
        regions = _regions_of_interest(offsets)
        ctypes.memmove(self._side_data.buffer_ptr, regions.ctypes.data, regions.nbytes)
        return self._frame


def _regions_of_interest(offsets: NDArray[np.int32]) -> NDArray[np.void]:
    """Describe the macroblocks' QP offsets by exactly MAX_ROIS regions.

    The first region that covers a macroblock wins. So the longest runs along the rows come first,
    and the last region gives the finest offset to the rest of the frame. Those between are empty.
    """
    rows, columns = offsets.shape
    finest = offsets.min()
    regions = np.zeros(MAX_ROIS, _ROI)
    regions["self_size"] = _ROI.itemsize
    regions["numerator"] = finest
    regions["denominator"] = _QP_RANGE
    regions["bottom"][-1] = 16 * rows
    regions["right"][-1] = 16 * columns

    begins_run = np.ones(offsets.shape, np.bool_)
    begins_run[:, 1:] = offsets[:, 1:] != offsets[:, :-1]
    starts = np.flatnonzero(begins_run)
    run_offsets = offsets.ravel()[starts]
    lengths = np.diff(starts, append=offsets.size)
    lengths[run_offsets == finest] = 0  # the last region covers those
    count = min(np.count_nonzero(lengths), MAX_ROIS - 1)
    longest = np.argsort(-lengths, kind="stable")[:count]

    row, column = np.divmod(starts[longest], columns)
    runs = regions[:count]
    runs["top"] = 16 * row
    runs["bottom"] = 16 * (row + 1)
    runs["left"] = 16 * column
    runs["right"] = 16 * (column + lengths[longest])
    runs["numerator"] = run_offsets[longest]
    return regions


def _macroblock_qps(qps: NDArray[np.uint8]) -> NDArray[np.uint8]:
    """Give each macroblock the second coarsest QP of its four blocks."""
    if qps.shape[0] % 2 or qps.shape[1] % 2:
        qps = np.pad(qps, [(0, side % 2) for side in qps.shape], "edge")
    coarser = np.maximum(qps[::2], qps[1::2])  # of each two blocks above each other
    finer = np.minimum(qps[::2], qps[1::2])
    finer_of_coarser = np.minimum(coarser[:, ::2], coarser[:, 1::2])
    coarser_of_finer = np.maximum(finer[:, ::2], finer[:, 1::2])
    return np.maximum(finer_of_coarser, coarser_of_finer)


class H264KeyEncoder:
    """A `KeyEncoder` with a QP for each macroblock. Only its first frame has parameter sets."""

    def __init__(self, grid: tuple[int, int], all_intra: bool, is_sliced: bool = False) -> None:
        self.predicts = not all_intra
        rows, columns = grid
        parameters = [_KEY_RATE_CONTROL, _NO_AUTOMATIC_IDR]
        if all_intra:
            preset = "veryslow"  # the papers code their intra keys with every tool that H.264 has
        else:
            preset = "veryfast"
            is_small = rows * columns <= _MAX_SMALL_PICTURE_BLOCKS
            parameters.append(_SMALL_PICTURE_SEARCH if is_small else _LARGE_PICTURE_SEARCH)
            if is_sliced:
                parameters.append(f"slice-max-size={SLICE_BYTES}")
        self._context = _open_x264(grid, preset, parameters)
        self._frame = QpMapFrame(8 * columns, 8 * rows)
        self._frame_count = 0

    def encode(self, picture: BlockPicture, qps: NDArray[np.uint8], is_idr: bool) -> bytes:
        frame = self._frame.filled(picture, _macroblock_qps(qps).astype(np.int32) - _BASE_QP)
        frame.pts = self._frame_count
        frame.time_base = TIME_BASE
        is_first = self._frame_count == 0
        self._frame_count += 1
        return _encode_h264(self._context, frame, is_idr=is_idr, with_parameter_sets=is_first)


class H264RegionEncoder:
    """Codes every frame of a private region. Each IDR frame has the parameter sets."""

    def __init__(
        self, grid: tuple[int, int], idr_qp: int, qp: int, rate: Fraction, bitrate: int | None
    ) -> None:
        """With a `bitrate`, x264 chooses the QPs itself."""
        if bitrate:
            # x264 is told that there are 25 frames a second, so the bit rate is scaled to match.
            kbits = max(round(bitrate / rate / TIME_BASE / 1000), 1)
            buffer_kbits = max(round(bitrate / 1000), kbits // 4, 1)
            rate_control = (
                f"bitrate={kbits}:vbv-maxrate={kbits}:vbv-bufsize={buffer_kbits}:qpmin=16:fps=25"
            )
        else:
            rate_control = f"qp={qp}:ipratio={2 ** ((qp - idr_qp) / 6):.3f}"
        parameters = [rate_control, _NO_AUTOMATIC_IDR, _PRIVATE_REGION_SEARCH]
        self._context = _open_x264(grid, "veryfast", parameters)
        rows, columns = grid
        self._frame = av.VideoFrame(8 * columns, 8 * rows, "yuv420p")
        self._frame.time_base = TIME_BASE
        self._planes = planes_of(self._frame)
        self._frame_count = 0

    def encode(self, picture: BlockPicture, is_idr: bool) -> bytes:
        _copy_samples(picture, self._planes)
        self._frame.pts = self._frame_count
        self._frame_count += 1
        return _encode_h264(self._context, self._frame, is_idr=is_idr, with_parameter_sets=is_idr)


class JpegKeyEncoder:
    """A `KeyEncoder` with one QP for the whole picture."""

    predicts = False

    def __init__(self, grid: tuple[int, int]) -> None:
        self._grid = grid
        self._context: VideoCodecContext | None = None
        self._scale = 0  # that the context was opened with; another scale needs a new one
        self._frame_count = 0

    def encode(self, picture: BlockPicture, qps: NDArray[np.uint8], is_idr: bool) -> bytes:
        step = step_of(int(qps.min()))
        scale = min(max(round(step / _JPEG_STEP_PER_SCALE), 1), _MAX_JPEG_SCALE)
        if self._context is None or scale != self._scale:
            options = {"qmin": str(scale), "qmax": str(scale), "strict": "-1", "flags": "+bitexact"}
            self._context = _open_encoder("mjpeg", self._grid, options)
            self._scale = scale
        frame = to_av(picture.planes)
        frame.pts = self._frame_count
        self._frame_count += 1
        (packet,) = self._context.encode(frame)
        return bytes(packet)


class LibavKeyDecoder:
    """A `KeyDecoder` over one of FFmpeg's decoders, which gets `prefix` before each key frame."""

    def __init__(self, name: str, grid: tuple[int, int], prefix: bytes = b"") -> None:
        rows, columns = grid
        self._width = 8 * columns
        self._height = 8 * rows
        self._prefix = prefix
        self._context = cast(VideoCodecContext, av.CodecContext.create(name, "r"))
        self._context.thread_count = 1
        # This refuses a picture much larger than was announced, before it takes any memory.
        max_pixels = (self._width + 128) * (self._height + 32)
        self._context.options = {"flags": "low_delay", "max_pixels": str(max_pixels)}

    def decode(self, data: bytes) -> BlockPicture:
        try:
            frames = self._context.decode(av.Packet(self._prefix + data))
        except av.FFmpegError as error:
            raise ProtocolError(f"a key frame does not decode: {error.strerror}") from error
        if len(frames) != 1 or (frames[0].width, frames[0].height) != (self._width, self._height):
            raise ProtocolError(f"a key frame is not one picture of {self._width}x{self._height}")
        (frame,) = frames
        if frame.format.name not in ("yuv420p", "yuvj420p"):
            raise ProtocolError(f"a key frame is {frame.format.name}, not 8-bit 4:2:0")
        return BlockPicture(*planes_of(frame))


class H264KeyDecoder(LibavKeyDecoder):
    """Decodes what `H264KeyEncoder` and `H264RegionEncoder` make."""

    def __init__(self, grid: tuple[int, int]) -> None:
        super().__init__("h264", grid, prefix=START_CODE)


class JpegKeyDecoder(LibavKeyDecoder):
    """Decodes what `JpegKeyEncoder` makes."""

    def __init__(self, grid: tuple[int, int]) -> None:
        super().__init__("mjpeg", grid)
