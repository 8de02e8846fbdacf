"""The one picture format inside Sidelight."""

import enum
from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, TypeAlias

import numpy as np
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

    def part(self, rect: Rect) -> "Frame":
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
