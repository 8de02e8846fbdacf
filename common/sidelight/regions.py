"""Private regions: the shapes that people give, and the masks that those become.

A `Region` is a polygon, a mask image or "whatever moves", and fits a picture of any size.
Rasterising it for one size gives a flag for each *square* of 2x2 pixels. Squares are the unit
because their four pixels share one chroma sample in 4:2:0, so they can only be hidden together.
A `RegionMask` holds those flags, copies the pixels under them, and can be coded.
"""

import math
import os
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sidelight.bitstream import BitReader, BitWriter
from sidelight.errors import SidelightError
from sidelight.kernels.native import Flags
from sidelight.keys.hierarchy import PICTURE_REGION
from sidelight.media.frame import Frame
from sidelight.names import check_name
from sidelight.rect import Rect
from sidelight.shape.contours import ContourCoder

type Point = tuple[float, float]

DEFAULT_REGION_NAME = "private"
# A camera may have this many regions in its settings, and as many again that are set remotely.
MAX_REGIONS = 16
MAX_POLYGON_POINTS = 256
REGION_FORMS = 'X,Y,W,H, a polygon as "X,Y X,Y X,Y", a mask image, or motion'

_NAME_AND_SHAPE = re.compile(r"\s*(?:(?P<name>[^=/\\]*?)\s*=)?\s*(?P<shape>.*?)\s*", re.DOTALL)
_NUMBER = re.compile(r"-?[0-9]{1,9}(?:\.[0-9]+)?%?")
_MAX_COORDINATE = 1e9
_ROUNDING_TOLERANCE = 1e-6  # pixels; an edge this close to a pixel's border does not cross it
_EMPTY = Rect(0, 0, 0, 0)


@dataclass(frozen=True, eq=False, kw_only=True)
class Region:
    """A part of the picture to keep private: a polygon, a mask image or, with neither, motion.

    The name selects the region's key, and is what a role is given access to. Several regions may
    share a name.
    """

    name: str = DEFAULT_REGION_NAME
    points: tuple[Point, ...] = ()
    in_shares: bool = False  # the points are fractions of the picture's sides, and not pixels
    image: Flags | None = None  # a mask, which is stretched over the whole picture

    def __post_init__(self) -> None:
        if check_name(self.name) == PICTURE_REGION:
            raise SidelightError(
                f'a region cannot be named "{PICTURE_REGION}", which means a whole still'
            )
        if not all(abs(value) <= _MAX_COORDINATE for point in self.points for value in point):
            raise SidelightError(f'the region "{self.name}" has a coordinate that is no number')

    @staticmethod
    def rectangle(
        x: float,
        y: float,
        width: float,
        height: float,
        name: str = DEFAULT_REGION_NAME,
        in_shares: bool = False,
    ) -> Region:
        """Return a rectangle, in pixels or, with `in_shares`, in fractions of the picture."""
        if not (width > 0 and height > 0):
            raise SidelightError(
                f"the region {x:g},{y:g},{width:g},{height:g} has no width or no height"
            )
        corners = (x, y), (x + width, y), (x + width, y + height), (x, y + height)
        return Region(name=name, points=corners, in_shares=in_shares)

    @staticmethod
    def polygon(
        points: Iterable[Sequence[float]], name: str = DEFAULT_REGION_NAME, in_shares: bool = False
    ) -> Region:
        """Return a polygon, in pixels or, with `in_shares`, in fractions of the picture."""
        corners = tuple((float(x), float(y)) for x, y in points)
        if not 3 <= len(corners) <= MAX_POLYGON_POINTS:
            raise SidelightError(
                f"a polygon has 3 to {MAX_POLYGON_POINTS} points, not {len(corners)}"
            )
        from_first_corner = np.nan_to_num(np.subtract(corners, corners[0]))
        if np.linalg.matrix_rank(from_first_corner) < 2:
            raise SidelightError("a polygon's points all lie on one line")
        return Region(name=name, points=corners, in_shares=in_shares)

    @staticmethod
    def mask(path: str | os.PathLike[str], name: str = DEFAULT_REGION_NAME) -> Region:
        """Read a mask image. Its white is private or, if it has transparency, its opaque part."""
        # Most cameras have no mask image, and never need to load the image readers.
        from sidelight.images.reading import read_picture

        try:
            picture = read_picture(path)
        except SidelightError as error:
            raise SidelightError(f"{path}: {error}") from error
        pixels = np.atleast_3d(picture.pixels)
        if picture.has_alpha:
            alpha = pixels[..., -1]
            if alpha.min() < alpha.max():
                return Region(name=name, image=alpha > alpha.min())
        brightness = pixels[..., : picture.colour_channels].max(axis=2)
        if not brightness.any():
            raise SidelightError(f"{path}: the mask is all black; paint what is private white")
        return Region(name=name, image=brightness > brightness.max() // 4)

    @staticmethod
    def motion(name: str = DEFAULT_REGION_NAME) -> Region:
        """Return a region that covers whatever moves."""
        return Region(name=name)

    @staticmethod
    def parse(text: str, folder: Path = Path()) -> Region:
        """Parse `[NAME=]SHAPE`. A mask image's path is relative to `folder`.

        The numbers of a shape are all pixels of the source, or all percentages.
        """
        match = _NAME_AND_SHAPE.fullmatch(text)
        assert match
        name = DEFAULT_REGION_NAME if match["name"] is None else match["name"]
        shape = match["shape"]
        if shape.lower() == "motion":
            return Region.motion(name)
        words = re.split(r"\s*,\s*|\s+", shape)
        if all(_NUMBER.fullmatch(word) for word in words):
            return _parse_coordinates(text, name, shape, words)
        path = folder / Path(shape).expanduser()
        if not path.is_file():
            raise SidelightError(
                f'the region "{text}" is not {REGION_FORMS}; there is no such file either'
            )
        return Region.mask(path, name)

    @property
    def follows_motion(self) -> bool:
        return not self.points and self.image is None

    def rasterise(
        self, width: int, height: int, measured_on: tuple[int, int] | None = None
    ) -> Flags:
        """Flag every square that the region touches in a picture of this size.

        Points in pixels refer to a picture of the size `measured_on`, by default this one.
        """
        if self.image is not None:
            return pixels_to_squares(resize_flags(self.image, height, width))
        if self.in_shares:
            measured_on = (1, 1)
        measured_width, measured_height = measured_on or (width, height)
        points = [
            (x * width / measured_width, y * height / measured_height) for x, y in self.points
        ]
        xs = sorted({x for x, _ in points})
        ys = sorted({y for _, y in points})
        is_rectangle = len(set(points)) == 4 and len(xs) == len(ys) == 2
        if is_rectangle:
            covered = np.zeros((height, width), np.bool_)
            covered[_pixels_between(*ys), _pixels_between(*xs)] = True
        else:
            covered = _fill_polygon(points, width, height)
        return pixels_to_squares(covered)


def rasterise_nonempty(
    region: Region, width: int, height: int, measured_on: tuple[int, int] | None = None
) -> Flags:
    """Rasterise a region, but refuse one that would hide nothing: that mistake must be seen."""
    squares = region.rasterise(width, height, measured_on)
    if not squares.any():
        raise SidelightError(
            f'the private region "{region.name}" is outside the picture of {width}x{height}'
        )
    return squares


def _parse_coordinates(text: str, name: str, shape: str, words: Sequence[str]) -> Region:
    """Return the rectangle or polygon of a shape whose words are all numbers."""
    in_shares = "%" in shape
    numbers = [float(word.rstrip("%")) for word in words]
    if in_shares:
        numbers = [number / 100 for number in numbers]
        for number, word in zip(numbers, words, strict=True):
            if number != 0 and "%" not in word:
                raise SidelightError(f'the region "{text}" mixes pixels and percentages')
    elif "." in shape and max(numbers) <= 1:
        raise SidelightError(f'the region "{text}" is under a pixel; write shares as 25%')
    # With two commas, four numbers are "X,Y X,Y": a polygon with too few points.
    if len(numbers) == 4 and shape.count(",") != 2:
        x, y, width, height = numbers
        return Region.rectangle(x, y, width, height, name, in_shares)
    if len(numbers) % 2 or len(numbers) < 6:
        raise SidelightError(f'the region "{text}" is not {REGION_FORMS}')
    return Region.polygon(zip(numbers[::2], numbers[1::2], strict=True), name, in_shares)


def _pixels_between(start: float, stop: float) -> slice:
    """Return the rows or columns that an interval touches."""
    first = math.floor(start + _ROUNDING_TOLERANCE)
    end = math.ceil(stop - _ROUNDING_TOLERANCE)
    return slice(max(first, 0), max(end, 0))


def _fill_polygon(points: Sequence[Point], width: int, height: int) -> Flags:
    """Flag the pixels with a nonzero winding number, and those that an edge passes through."""
    winding_changes = np.zeros((height, width + 1), np.int16)
    covered = np.zeros((height, width), np.bool_)
    next_points = (*points[1:], points[0])
    for (x0, y0), (x1, y1) in zip(points, next_points, strict=True):
        top, bottom = sorted((y0, y1))
        if top == bottom:
            covered[_pixels_between(top, bottom), _pixels_between(*sorted((x0, x1)))] = True
            continue
        direction = 1 if y1 > y0 else -1
        for row in range(max(math.floor(top), 0), min(math.ceil(bottom), height)):
            x_at_top, x_at_centre, x_at_bottom = (
                x0 + (x1 - x0) * (min(max(y, top), bottom) - y0) / (y1 - y0)
                for y in (row, row + 0.5, row + 1)
            )
            covered[row, _pixels_between(*sorted((x_at_top, x_at_bottom)))] = True
            if top <= row + 0.5 < bottom:
                column = min(max(round(x_at_centre), 0), width)
                winding_changes[row, column] += direction
    covered |= winding_changes.cumsum(axis=1, dtype=np.int16)[:, :-1] != 0
    return covered


class _MaskPlacement(NamedTuple):
    """Where a mask falls in an array."""

    slices: tuple[slice, slice]  # the rows and columns that the mask's box overlaps
    covered: Flags | None  # which of those pixels it covers; None means all


@dataclass(frozen=True, eq=False)
class RegionMask:
    """The private squares of one picture, cropped to their bounding box."""

    box: Rect  # in squares; it may be empty
    squares: Flags  # (box.height, box.width)
    # A cache by window and level: a fixed mask is pasted at the same few places in every frame.
    _placements: dict[tuple[Rect, int], _MaskPlacement] = field(default_factory=dict)

    @staticmethod
    def from_squares(squares: Flags) -> RegionMask:
        """Crop the flags of a whole picture to a mask."""
        box = bounding_box(squares)
        return RegionMask(box, squares[box.slices].copy())

    def to_squares(self, width: int, height: int) -> Flags:
        """Return a flag for every square of a picture of this size in pixels."""
        squares = np.zeros(((height + 1) // 2, (width + 1) // 2), np.bool_)
        squares[self.box.slices] = self.squares
        return squares

    @cached_property
    def count(self) -> int:
        """The number of private squares."""
        return int(np.count_nonzero(self.squares))

    @cached_property
    def pixels(self) -> Flags:
        """A flag for each pixel of the box."""
        return self.squares.repeat(2, 0).repeat(2, 1)

    def paste(
        self, source: NDArray[Any] | int, into: NDArray[Any], at: Rect, level: int = 0
    ) -> None:
        """Copy the covered pixels from an array, or fill them with one value.

        Both arrays hold the window `at` of a picture that is halved `level` times.
        """
        placement = self._placements.get((at, level))
        if placement is None:
            placement = self._placements[at, level] = self._place(at, level)
        slices, covered = placement
        values = source if isinstance(source, int) else source[slices]
        if covered is None:
            into[slices] = values
        elif into.ndim > 2:
            np.copyto(into[slices], values, where=covered[..., None])
        else:
            np.copyto(into[slices], values, where=covered)

    def paste_frame(self, source: Frame | int, into: Frame, at: Rect) -> None:
        """Paste all three planes. `at` starts at even coordinates.

        `into` is changed in place, so the caller must not share it.
        """
        y, u, v = (source, source, source) if isinstance(source, int) else source.planes
        chroma_window = at.halved()
        self.paste(y, into.y, at)
        self.paste(u, into.u, chroma_window, level=1)
        self.paste(v, into.v, chroma_window, level=1)

    def write(self, out: BitWriter) -> None:
        """Write the box and then, unless the mask fills it, the mask's contours."""
        for value in self.box:
            out.number(value, 4)
        is_shaped = self.count < self.box.area
        out.bits(is_shaped, 1)
        if is_shaped:
            coded = ContourCoder().encode(self.squares.astype(np.uint16, order="C"))
            out.bits(coded.is_raster, 1)
            out.blob(coded.data, 4)

    @staticmethod
    def read(reader: BitReader, within: Rect) -> RegionMask:
        """Read a mask that must lie `within` these pixels. Raise ValueError or ProtocolError."""
        box = Rect(*(reader.number(4) for _ in range(4)))
        if not box.area:
            box = _EMPTY
        elif box.intersection(within.halved()) != box:
            raise ValueError("a mask lies outside its picture")
        shape = box.height, box.width
        is_shaped = reader.bits(1)
        if not is_shaped:
            return RegionMask(box, np.ones(shape, np.bool_))
        is_raster = bool(reader.bits(1))
        labels, _ = ContourCoder().decode(is_raster, reader.blob(4), shape)
        return RegionMask(box, labels > 0)

    def _place(self, window: Rect, level: int) -> _MaskPlacement:
        box = self.box.doubled().halved(level)
        overlap = box.intersection(window)
        if not (self.box.area and overlap.area):
            return _MaskPlacement(_EMPTY.slices, None)
        slices = overlap.relative_to(window).slices
        if self.count == self.box.area:
            return _MaskPlacement(slices, None)
        return _MaskPlacement(slices, self._flags_at(level)[overlap.relative_to(box).slices])

    def _flags_at(self, level: int) -> Flags:
        """Return the box's flags at a level. A pixel there is covered if any below it is."""
        if level == 0:
            return self.pixels
        if level == 1:
            return self.squares
        flags = self.squares
        squares_per_pixel = 1 << (level - 1)
        for axis, start in enumerate((self.box.y, self.box.x)):
            offset = start % squares_per_pixel
            edges = np.arange(-offset, flags.shape[axis], squares_per_pixel).clip(0)
            flags = np.logical_or.reduceat(flags, edges, axis)
        return flags


def bounding_box(flags: Flags) -> Rect:
    """Return the smallest rectangle around the flags that are set. It is empty if none is."""
    rows = np.flatnonzero(flags.any(axis=1)).tolist()
    if not rows:
        return _EMPTY
    columns = np.flatnonzero(flags.any(axis=0)).tolist()
    return Rect.from_edges(columns[0], rows[0], columns[-1] + 1, rows[-1] + 1)


def dilate(flags: Flags) -> Flags:
    """Return the flags with the eight neighbours of each set one also set."""
    wide = flags.copy()
    wide[:, 1:] |= flags[:, :-1]
    wide[:, :-1] |= flags[:, 1:]
    dilated = wide.copy()
    dilated[1:] |= wide[:-1]
    dilated[:-1] |= wide[1:]
    return dilated


def resize_flags(flags: Flags, rows: int, columns: int) -> Flags:
    """Resize flags so that a new one is set if any old one that it overlaps was."""
    for axis, size in enumerate((rows, columns)):
        old_size = flags.shape[axis]
        if old_size != size:
            firsts = np.arange(size) * old_size // size
            lasts = -(-np.arange(1, size + 1) * old_size // size) - 1
            flags = np.logical_or.reduceat(flags, firsts, axis) | flags.take(lasts, axis)
    return flags


def pixels_to_squares(pixels: Flags) -> Flags:
    """Flag each square of 2x2 that holds a flagged pixel."""
    even = np.pad(pixels, [(0, side % 2) for side in pixels.shape])
    return resize_flags(even, even.shape[0] // 2, even.shape[1] // 2)
