"""The one picture format inside Sidelight."""

import enum
import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import partial
from typing import Any, TypeAlias

import av
import numpy as np
from av.video.plane import VideoPlane
from av.video.reformatter import ColorRange, Colorspace, Interpolation, VideoReformatter
from numpy.typing import NDArray

from sidelight.errors import SidelightError
from sidelight.limits import MAX_VIDEO_SIDE
from sidelight.rect import Rect

Plane: TypeAlias = NDArray[np.uint8]


class Colours(enum.IntEnum):
    """The matrix between RGB and YUV, numbered as in ITU-T H.273."""

    BT709 = 1
    BT601 = 6


@dataclass(frozen=True, slots=True, eq=False)
class Frame:
    """An upright 8-bit 4:2:0 picture in limited range.

    `y` is (height, width); `u` and `v` are half that each way, rounded up. Rows may be padded, but
    the samples of a row are adjacent. Nobody writes to the planes once the frame is handed on.
    """

    y: Plane
    u: Plane
    v: Plane
    time_us: int  # when it was captured, on a timeline that only moves forward
    colours: Colours = Colours.BT601
    # If the source had more than these planes hold, this makes its own pixels, grey or RGB.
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

    def crop(self, rect: Rect) -> "Frame":
        """A view. The rectangle starts at even coordinates."""
        half = rect.halved().slices
        return Frame(self.y[rect.slices], self.u[half], self.v[half], self.time_us, self.colours)

    def copy(self) -> "Frame":
        """Of the planes alone."""
        return Frame(self.y.copy(), self.u.copy(), self.v.copy(), self.time_us, self.colours)


def interval_us(rate: Fraction) -> int:
    """The nominal time between frames. A frame costs no bits to time only if all round alike."""
    return 1_000_000 * rate.denominator // rate.numerator


def check_size(width: int, height: int) -> None:
    if not (0 < width <= MAX_VIDEO_SIDE and 0 < height <= MAX_VIDEO_SIDE):
        raise SidelightError(
            f"a frame of {width}x{height} is outside the limit of {MAX_VIDEO_SIDE} pixels a side"
        )


# MERGED: Between Sidelight's frames, PyAV's, and the arrays that camera libraries hand out.

log = logging.getLogger(__name__)

# The layouts that `from_array` takes: FFmpeg's name for each, and its samples to a pixel.
_PACKED = {"rgb": ("rgb24", 3), "bgr": ("bgr24", 3), "rgbx": ("rgb0", 4), "bgrx": ("bgr0", 4)}
LAYOUTS = (*_PACKED, "gray", "i420", "nv12")
_MATRICES = {Colours.BT601: Colorspace.ITU601, Colours.BT709: Colorspace.ITU709}
_EXACT = Interpolation.AREA | Interpolation.ACCURATE_RND | Interpolation.FULL_CHR_H_INT


def _view(plane: VideoPlane) -> Plane:
    rows = np.frombuffer(plane, np.uint8).reshape(plane.height, -1)  # type: ignore[call-overload]
    view: Plane = rows[:, : plane.width]
    return view


def planes_of(frame: av.VideoFrame) -> tuple[Plane, Plane, Plane]:
    """Views of a 4:2:0 frame's samples, which keep the frame alive."""
    y, u, v = map(_view, frame.planes)
    return y, u, v


def to_av(planes: Sequence[Plane]) -> av.VideoFrame:
    height, width = planes[0].shape
    frame = av.VideoFrame(width, height, "yuv420p")
    for target, plane in zip(planes_of(frame), planes, strict=True):
        target[:] = plane
    return frame


def resize(
    frame: Frame,
    width: int,
    height: int,
    reformatter: VideoReformatter | None = None,
    interpolation: str = "AREA",
) -> Frame:
    """A reformatter that is used again saves setting up the filters."""
    reformat = (reformatter or VideoReformatter()).reformat
    scaled = reformat(to_av(frame.planes), width, height, interpolation=interpolation, threads=1)
    return Frame(*planes_of(scaled), frame.time_us, frame.colours)


class FrameConverter:
    """Brings decoded frames of any format to 8-bit 4:2:0 in limited range, upright."""

    def __init__(self, source: str) -> None:
        self._source = source
        self._reformatter = VideoReformatter()
        self._told = False

    def __call__(self, frame: av.VideoFrame, time_us: int) -> Frame:
        check_size(frame.width, frame.height)
        turns = round(frame.rotation / 90) % 4
        bits = max(component.bits for component in frame.format.components)
        if bits > 8 and not self._told:
            log.warning("%s has %d-bit samples; they are reduced to 8 bits", self._source, bits)
            self._told = True
        name = frame.format.name
        is_709 = frame.colorspace == Colours.BT709 and not frame.format.is_rgb
        full = frame.color_range == ColorRange.JPEG or name.startswith("yuvj")
        original = None
        if name != "yuv420p" or full or frame.planes[0].line_size < 0:
            original = partial(_own_pixels, frame, bits, full, turns)
            frame = self._reformatter.reformat(
                frame,
                format="yuv420p",
                src_color_range=ColorRange.JPEG if full or frame.format.is_rgb else None,
                dst_color_range=ColorRange.MPEG,
                dst_colorspace=Colorspace.ITU601 if frame.format.is_rgb else None,
                threads=1,
            )
        y, u, v = (np.rot90(p, turns).copy() if turns else p for p in planes_of(frame))
        return Frame(y, u, v, time_us, Colours.BT709 if is_709 else Colours.BT601, original)


def _own_pixels(frame: av.VideoFrame, bits: int, full: bool, turns: int) -> NDArray[Any]:
    grey = frame.format.name.startswith("gray")
    name = ("gray16le" if grey else "rgb48le") if bits > 8 else ("gray" if grey else "rgb24")
    if frame.format.name != name:
        is_full = full or grey or frame.format.is_rgb
        frame = VideoReformatter().reformat(
            frame,
            format=name,
            src_color_range=ColorRange.JPEG if is_full else ColorRange.MPEG,
            dst_color_range=ColorRange.JPEG,
            interpolation=_EXACT,
            threads=1,
        )
    return np.rot90(frame.to_ndarray(), turns)


def to_rgb(frame: Frame, width: int, height: int, layout: str = "rgb24") -> NDArray[Any]:
    """Scaled to this size. The other layout is bgr24."""
    colours = to_av(frame.planes).reformat(
        width,
        height,
        layout,
        src_colorspace=_MATRICES[frame.colours],
        src_color_range=ColorRange.MPEG,
        interpolation=_EXACT,
        threads=1,
    )
    return colours.to_ndarray()


def from_array(array: NDArray[np.uint8], layout: str, time_us: int) -> Frame:
    """A copy of an array in one of LAYOUTS. `i420` and `nv12` are (height * 3 / 2, width)."""
    if layout not in LAYOUTS:
        raise SidelightError(f'layout "{layout}" is not one of {", ".join(LAYOUTS)}')
    if not isinstance(array, np.ndarray) or array.dtype != np.uint8:
        kind = getattr(array, "dtype", type(array).__name__)
        raise SidelightError(f"a frame must be a NumPy array of uint8, not {kind}")
    if layout in ("i420", "nv12"):
        return _from_planar(array, layout, time_us)
    name, samples = _PACKED.get(layout, ("gray", 0))
    if array.ndim < 2 or array.shape[2:] != ((samples,) if samples else ()):
        wanted = f"(height, width, {samples})" if samples else "(height, width)"
        raise SidelightError(f"a frame in {layout} has the shape {wanted}, not {array.shape}")
    height, width = array.shape[:2]
    check_size(width, height)
    frame = av.VideoFrame(width, height, name)
    rows = np.frombuffer(frame.planes[0], np.uint8).reshape(height, -1)  # type: ignore[call-overload]
    rows[:, : array.size // height] = array.reshape(height, -1)
    frame.color_range = ColorRange.JPEG
    return FrameConverter("the array")(frame, time_us)


def _from_planar(array: NDArray[np.uint8], layout: str, time_us: int) -> Frame:
    if array.ndim != 2 or array.shape[0] % 3 or array.shape[1] % 2:
        raise SidelightError(
            f"a frame in {layout} is (height * 3 / 2, width), both even, not {array.shape}"
        )
    height, width = array.shape[0] * 2 // 3, array.shape[1]
    check_size(width, height)
    chroma = array[height:].reshape(-1)
    u, v = chroma.reshape(2, -1) if layout == "i420" else chroma.reshape(-1, 2).T
    half = height // 2, width // 2
    return Frame(array[:height].copy(), u.reshape(half).copy(), v.reshape(half).copy(), time_us)
