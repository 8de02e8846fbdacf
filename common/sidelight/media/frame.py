"""The one picture format inside Sidelight, and the conversions into and out of it.

A `Frame` is upright, 8-bit 4:2:0 YUV in limited range. `FrameConverter` makes one from whatever
FFmpeg decodes, and `from_array` from the arrays that camera libraries hand out.
"""

import enum
import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import partial
from typing import Any

import av
import numpy as np
from av.video.plane import VideoPlane
from av.video.reformatter import ColorRange, Colorspace, Interpolation, VideoReformatter
from numpy.typing import NDArray

from sidelight.errors import SidelightError
from sidelight.limits import MAX_VIDEO_SIDE
from sidelight.rect import Rect

log = logging.getLogger(__name__)

type Plane = NDArray[np.uint8]  # (rows, columns) of 8-bit samples


class Colours(enum.IntEnum):
    """The matrix between RGB and YUV, numbered as in ITU-T H.273."""

    BT709 = 1
    BT601 = 6


# For each packed layout that `from_array` takes: FFmpeg's name for it, and the shape of a pixel.
_PACKED_LAYOUTS: dict[str, tuple[str, tuple[int, ...]]] = {
    "rgb": ("rgb24", (3,)),
    "bgr": ("bgr24", (3,)),
    "rgbx": ("rgb0", (4,)),
    "bgrx": ("bgr0", (4,)),
    "gray": ("gray", ()),
}
_PLANAR_LAYOUTS = "i420", "nv12"
LAYOUTS = (*_PACKED_LAYOUTS, *_PLANAR_LAYOUTS)

_COLORSPACES = {Colours.BT601: Colorspace.ITU601, Colours.BT709: Colorspace.ITU709}
# libswscale's flags for a conversion to RGB that favours accuracy over speed.
_ACCURATE = Interpolation.AREA | Interpolation.ACCURATE_RND | Interpolation.FULL_CHR_H_INT


@dataclass(frozen=True, slots=True, eq=False)
class Frame:
    """An upright 8-bit 4:2:0 picture in limited range.

    `y` is (height, width), and `u` and `v` are half that each way, rounded up. Rows may be padded,
    but the samples of a row are adjacent. Nobody writes to the planes once the frame is handed on.
    """

    y: Plane
    u: Plane
    v: Plane
    time_us: int  # when it was captured, on a timeline that only moves forward
    colours: Colours = Colours.BT601
    # If the source had more detail than these planes hold, this returns its pixels, grey or RGB.
    original: Callable[[], NDArray[Any]] | None = None
    # A pixel's width over its height. A camera makes its pixels square before it encodes them.
    pixel_aspect: Fraction = Fraction(1)

    @property
    def width(self) -> int:
        return int(self.y.shape[1])

    @property
    def height(self) -> int:
        return int(self.y.shape[0])

    @property
    def planes(self) -> tuple[Plane, Plane, Plane]:
        return self.y, self.u, self.v

    def crop(self, rect: Rect) -> Frame:
        """Return a view of a rectangle, which must start at even coordinates."""
        luma = rect.slices
        chroma = rect.halved().slices
        return Frame(self.y[luma], self.u[chroma], self.v[chroma], self.time_us, self.colours)

    def copy(self) -> Frame:
        """Return a copy of the planes, without `original` or `pixel_aspect`."""
        return Frame(self.y.copy(), self.u.copy(), self.v.copy(), self.time_us, self.colours)


def interval_us(rate: Fraction) -> int:
    """Return the nominal time between frames.

    A punctual frame's time costs no bits only if every caller rounds in this same way.
    """
    return 1_000_000 * rate.denominator // rate.numerator


def check_size(width: int, height: int) -> None:
    if not (0 < width <= MAX_VIDEO_SIDE and 0 < height <= MAX_VIDEO_SIDE):
        raise SidelightError(
            f"a frame of {width}x{height} is outside the limit of {MAX_VIDEO_SIDE} pixels a side"
        )


# Out of frames.


def to_av(planes: Sequence[Plane]) -> av.VideoFrame:
    """Return a copy of these 4:2:0 planes as a PyAV frame."""
    height, width = planes[0].shape
    av_frame = av.VideoFrame(width, height, "yuv420p")
    for target, plane in zip(planes_of(av_frame), planes, strict=True):
        target[:] = plane
    return av_frame


def to_rgb(frame: Frame, width: int, height: int, layout: str = "rgb24") -> NDArray[Any]:
    """Return the frame scaled to this size, as (height, width, 3) in `rgb24` or `bgr24`."""
    converted = to_av(frame.planes).reformat(
        width,
        height,
        layout,
        src_colorspace=_COLORSPACES[frame.colours],
        src_color_range=ColorRange.MPEG,
        interpolation=_ACCURATE,
        threads=1,
    )
    return converted.to_ndarray()


def resize(
    frame: Frame,
    width: int,
    height: int,
    reformatter: VideoReformatter | None = None,
    interpolation: str = "AREA",
) -> Frame:
    """Return the frame scaled to this size. Reusing a reformatter saves setting up its filters."""
    reformatter = reformatter or VideoReformatter()
    scaled = reformatter.reformat(
        to_av(frame.planes), width, height, interpolation=interpolation, threads=1
    )
    return Frame(*planes_of(scaled), frame.time_us, frame.colours)


# Into frames.


def planes_of(av_frame: av.VideoFrame) -> tuple[Plane, Plane, Plane]:
    """Return views of a 4:2:0 PyAV frame's samples. They keep that frame alive."""
    y, u, v = (_padded_rows(plane)[:, : plane.width] for plane in av_frame.planes)
    return y, u, v


class FrameConverter:
    """Makes `Frame`s of one source's PyAV frames, whatever their format and rotation.

    `source` names it in the log.
    """

    def __init__(self, source: str) -> None:
        self._source = source
        self._reformatter = VideoReformatter()
        self._has_warned_of_depth = False

    def __call__(self, av_frame: av.VideoFrame, time_us: int) -> Frame:
        check_size(av_frame.width, av_frame.height)
        pixel_format = av_frame.format
        bits = max(component.bits for component in pixel_format.components)
        if bits > 8 and not self._has_warned_of_depth:
            log.warning("%s has %d-bit samples; they are reduced to 8 bits", self._source, bits)
            self._has_warned_of_depth = True
        quarter_turns = round(av_frame.rotation / 90) % 4
        is_bt709 = av_frame.colorspace == Colours.BT709 and not pixel_format.is_rgb
        is_jpeg_format = pixel_format.name.startswith("yuvj")
        is_full_range = av_frame.color_range == ColorRange.JPEG or is_jpeg_format
        is_bottom_up = av_frame.planes[0].line_size < 0

        original = None
        if pixel_format.name != "yuv420p" or is_full_range or is_bottom_up:
            original = partial(_original_pixels, av_frame, bits, is_full_range, quarter_turns)
            av_frame = self._to_limited_420(av_frame, is_full_range)
        y, u, v = planes_of(av_frame)
        if quarter_turns:
            y, u, v = (np.rot90(plane, quarter_turns).copy() for plane in (y, u, v))
        return Frame(y, u, v, time_us, Colours.BT709 if is_bt709 else Colours.BT601, original)

    def _to_limited_420(self, av_frame: av.VideoFrame, is_full_range: bool) -> av.VideoFrame:
        is_rgb = av_frame.format.is_rgb
        return self._reformatter.reformat(
            av_frame,
            format="yuv420p",
            src_color_range=ColorRange.JPEG if is_full_range or is_rgb else None,
            dst_color_range=ColorRange.MPEG,
            dst_colorspace=Colorspace.ITU601 if is_rgb else None,
            threads=1,
        )


def from_array(array: NDArray[np.uint8], layout: str, time_us: int) -> Frame:
    """Copy an array in one of LAYOUTS. `i420` and `nv12` have the shape (height * 3 / 2, width)."""
    if layout not in LAYOUTS:
        raise SidelightError(f'layout "{layout}" is not one of {", ".join(LAYOUTS)}')
    if not isinstance(array, np.ndarray) or array.dtype != np.uint8:
        kind = getattr(array, "dtype", type(array).__name__)
        raise SidelightError(f"a frame must be a NumPy array of uint8, not {kind}")
    if layout in _PLANAR_LAYOUTS:
        return _from_planar(array, layout, time_us)
    return _from_packed(array, layout, time_us)


def _from_packed(array: NDArray[np.uint8], layout: str, time_us: int) -> Frame:
    format_name, pixel_shape = _PACKED_LAYOUTS[layout]
    if array.ndim < 2 or array.shape[2:] != pixel_shape:
        expected = ", ".join(("height", "width", *map(str, pixel_shape)))
        raise SidelightError(f"a frame in {layout} has the shape ({expected}), not {array.shape}")
    height, width = array.shape[:2]
    check_size(width, height)
    av_frame = av.VideoFrame(width, height, format_name)
    rows = array.reshape(height, -1)
    _padded_rows(av_frame.planes[0])[:, : rows.shape[1]] = rows
    av_frame.color_range = ColorRange.JPEG
    return FrameConverter("the array")(av_frame, time_us)


def _from_planar(array: NDArray[np.uint8], layout: str, time_us: int) -> Frame:
    if array.ndim != 2 or array.shape[0] % 3 or array.shape[1] % 2:
        raise SidelightError(
            f"a frame in {layout} is (height * 3 / 2, width), both even, not {array.shape}"
        )
    height = array.shape[0] * 2 // 3
    width = array.shape[1]
    check_size(width, height)
    chroma = array[height:].reshape(-1)
    # I420 has all of U and then all of V. NV12 interleaves them.
    u, v = chroma.reshape(2, -1) if layout == "i420" else chroma.reshape(-1, 2).T
    chroma_shape = height // 2, width // 2
    return Frame(
        array[:height].copy(),
        u.reshape(chroma_shape).copy(),
        v.reshape(chroma_shape).copy(),
        time_us,
    )


def _padded_rows(plane: VideoPlane) -> Plane:
    """Return a view of a PyAV plane's bytes, including the padding at the end of each row."""
    return np.frombuffer(plane, np.uint8).reshape(plane.height, -1)


def _original_pixels(
    av_frame: av.VideoFrame, bits: int, is_full_range: bool, quarter_turns: int
) -> NDArray[Any]:
    """Return the source's pixels upright, as full-range grey or RGB of 8 or 16 bits."""
    is_grey = av_frame.format.name.startswith("gray")
    if is_grey:
        format_name = "gray16le" if bits > 8 else "gray"
    else:
        format_name = "rgb48le" if bits > 8 else "rgb24"
    if av_frame.format.name != format_name:
        is_source_full_range = is_full_range or is_grey or av_frame.format.is_rgb
        av_frame = VideoReformatter().reformat(
            av_frame,
            format=format_name,
            src_color_range=ColorRange.JPEG if is_source_full_range else ColorRange.MPEG,
            dst_color_range=ColorRange.JPEG,
            interpolation=_ACCURATE,
            threads=1,
        )
    return np.rot90(av_frame.to_ndarray(), quarter_turns)
