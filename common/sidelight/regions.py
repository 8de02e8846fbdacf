"""Which pixels are private. Masks count in squares of 2x2, which share their chroma."""

import math
import os
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, TypeAlias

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

# The rows and columns of an array that a mask meets, and which of their pixels it covers.
_Place: TypeAlias = tuple[tuple[slice, slice], Flags | None]


@dataclass(frozen=True, eq=False)
class RegionMask:
    box: Rect  # in squares; it may be empty
    squares: Flags  # over the box
    _places: dict[tuple[Rect, int], _Place] = field(default_factory=dict)

    @staticmethod
    def from_squares(squares: Flags) -> "RegionMask":
        """From flags for a whole picture."""
        rows, columns = (np.flatnonzero(squares.any(axis)).tolist() for axis in (1, 0))
        box = (
            Rect.from_edges(columns[0], rows[0], columns[-1] + 1, rows[-1] + 1)
            if rows
            else Rect(0, 0, 0, 0)
        )
        return RegionMask(box, squares[box.slices].copy())

    @cached_property
    def count(self) -> int:
        return int(np.count_nonzero(self.squares))

    @cached_property
    def pixels(self) -> Flags:
        return self.squares.repeat(2, 0).repeat(2, 1)

    def to_squares(self, width: int, height: int) -> Flags:
        """Flags for all the squares of a picture."""
        whole = np.zeros(((height + 1) // 2, (width + 1) // 2), np.bool_)
        whole[self.box.slices] = self.squares
        return whole

    def paste(
        self, source: NDArray[Any] | int, into: NDArray[Any], at: Rect, level: int = 0
    ) -> None:
        """Copy what it covers. Both arrays are the part `at` of a picture halved `level` times."""
        there, where = self._places.get((at, level)) or self._place(at, level)
        values = source if isinstance(source, int) else source[there]
        if where is None:
            into[there] = values
        else:
            np.copyto(into[there], values, where=where[..., None] if into.ndim > 2 else where)

    def paste_frame(self, source: Frame | int, into: Frame, at: Rect) -> None:
        """`at` starts at even coordinates. `into` must be the caller's own."""
        (y, u, v), half = (source,) * 3 if isinstance(source, int) else source.planes, at.halved()
        self.paste(y, into.y, at)
        self.paste(u, into.u, half, 1)
        self.paste(v, into.v, half, 1)

    def write(self, out: BitWriter) -> None:
        """Its box, and then its contours unless it fills that."""
        for value in self.box:
            out.number(value, 4)
        out.bits(is_shaped := self.count < self.box.area, 1)
        if is_shaped:
            is_raster, data, _ = ContourCoder().encode(self.squares.astype(np.uint16, order="C"))
            out.bits(is_raster, 1)
            out.blob(data, 4)

    @staticmethod
    def read(reader: BitReader, within: Rect) -> "RegionMask":
        """`within` is in pixels. Raises ValueError or ProtocolError."""
        box = Rect(*(reader.number(4) for _ in range(4)))
        if box.area and box.intersection(within.halved()) != box:
            raise ValueError("a mask lies outside its picture")
        box = box if box.area else Rect(0, 0, 0, 0)
        if not reader.bits(1):
            return RegionMask(box, np.ones((box.height, box.width), np.bool_))
        return RegionMask(
            box,
            ContourCoder().decode(bool(reader.bits(1)), reader.blob(4), (box.height, box.width))[0]
            > 0,
        )

    def _place(self, at: Rect, level: int) -> _Place:
        """A fixed mask is pasted in the same few places in every frame."""
        own = self.box.doubled().halved(level)
        part = own.intersection(at) if self.box.area else Rect(0, 0, 0, 0)
        is_plain = not part.area or self.count == self.box.area
        where = None if is_plain else self._at_level(level)[part.relative_to(own).slices]
        place = self._places[at, level] = (
            (part.relative_to(at) if part.area else Rect(0, 0, 0, 0)).slices,
            where,
        )
        return place

    def _at_level(self, level: int) -> Flags:
        """A pixel there is covered if any under it is."""
        if level < 2:
            return self.squares if level else self.pixels
        flags, side = self.squares, 1 << level - 1
        for axis, start in enumerate((self.box.y, self.box.x)):
            edges = np.arange(-(start % side), flags.shape[axis], side).clip(0)
            flags = np.logical_or.reduceat(flags, edges, axis)
        return flags


def dilate(flags: Flags) -> Flags:
    """By one on every side."""
    wide = flags.copy()
    wide[:, 1:] |= flags[:, :-1]
    wide[:, :-1] |= flags[:, 1:]
    tall = wide.copy()
    tall[1:] |= wide[:-1]
    tall[:-1] |= wide[1:]
    return tall


def resize_flags(flags: Flags, rows: int, columns: int) -> Flags:
    """To another size, in which a flag is set if any that it touches was."""
    for axis, size in enumerate((rows, columns)):
        if (old := flags.shape[axis]) != size:
            firsts, lasts = (
                np.arange(size) * old // size,
                -(-np.arange(1, size + 1) * old // size) - 1,
            )
            flags = np.logical_or.reduceat(flags, firsts, axis) | flags.take(lasts, axis)
    return flags


def pixels_to_squares(pixels: Flags) -> Flags:
    even = np.pad(pixels, [(0, side % 2) for side in pixels.shape])
    return resize_flags(even, even.shape[0] // 2, even.shape[1] // 2)


# MERGED: Private regions as people give them.

Point: TypeAlias = tuple[float, float]

DEFAULT_REGION_NAME = "private"
MAX_REGIONS = 16  # of a camera's own, and again of those that are asked for remotely
MAX_POLYGON_POINTS = 256
REGION_FORMS = 'X,Y,W,H, a polygon as "X,Y X,Y X,Y", a mask image, or motion'
_NUMBER = r"-?[0-9]{1,9}(?:\.[0-9]+)?%?"
_FARTHEST = 1e9


@dataclass(frozen=True, eq=False, kw_only=True)
class Region:
    """Its name chooses its key, and is what roles are allowed. Several regions may share one."""

    name: str = DEFAULT_REGION_NAME
    points: tuple[Point, ...] = ()
    in_shares: bool = False  # of the picture's sides, and not in pixels
    image: Flags | None = None  # is stretched over the picture

    def __post_init__(self) -> None:
        if check_name(self.name) == PICTURE_REGION:
            raise SidelightError(
                f'a region cannot be named "{PICTURE_REGION}", which means a whole still'
            )
        if not all(abs(value) <= _FARTHEST for point in self.points for value in point):
            raise SidelightError(f'the region "{self.name}" has a coordinate that is no number')

    @staticmethod
    def rectangle(
        x: float,
        y: float,
        width: float,
        height: float,
        name: str = DEFAULT_REGION_NAME,
        in_shares: bool = False,
    ) -> "Region":
        if not (width > 0 and height > 0):
            raise SidelightError(
                f"the region {x:g},{y:g},{width:g},{height:g} has no width or no height"
            )
        corners = (x, y), (x + width, y), (x + width, y + height), (x, y + height)
        return Region(name=name, points=corners, in_shares=in_shares)

    @staticmethod
    def polygon(
        points: Iterable[Sequence[float]], name: str = DEFAULT_REGION_NAME, in_shares: bool = False
    ) -> "Region":
        corners = tuple((float(x), float(y)) for x, y in points)
        if not 3 <= len(corners) <= MAX_POLYGON_POINTS:
            raise SidelightError(
                f"a polygon has 3 to {MAX_POLYGON_POINTS} points, not {len(corners)}"
            )
        if np.linalg.matrix_rank(np.nan_to_num(np.subtract(corners, corners[0]))) < 2:
            raise SidelightError("a polygon's points all lie on one line")
        return Region(name=name, points=corners, in_shares=in_shares)

    @staticmethod
    def mask(path: str | os.PathLike[str], name: str = DEFAULT_REGION_NAME) -> "Region":
        """What is white is private; or if the image has transparency, what is not transparent."""
        from sidelight.lar import read_picture  # which most cameras never need to load

        try:
            pixels = np.atleast_3d(read_picture(path).pixels)
        except SidelightError as error:
            raise SidelightError(f"{path}: {error}") from error
        alpha = pixels[..., -1] if pixels.shape[2] % 2 == 0 else None
        if alpha is not None and alpha.min() < alpha.max():
            return Region(name=name, image=alpha > alpha.min())
        light = pixels[..., : 1 if pixels.shape[2] < 3 else 3].max(axis=2)
        if not light.any():
            raise SidelightError(f"{path}: the mask is all black; paint what is private white")
        return Region(name=name, image=light > light.max() // 4)

    @staticmethod
    def motion(name: str = DEFAULT_REGION_NAME) -> "Region":
        return Region(name=name)

    @staticmethod
    def parse(text: str, folder: Path = Path()) -> "Region":
        """`[NAME=]SHAPE`. Numbers are the source's pixels, or all of them are percentages."""
        match = re.fullmatch(r"\s*(?:([^=/\\]*?)\s*=)?\s*(.*?)\s*", text, re.DOTALL)
        assert match
        name, shape = DEFAULT_REGION_NAME if match[1] is None else match[1], match[2]
        if shape.lower() == "motion":
            return Region.motion(name)
        words = re.split(r"\s*,\s*|\s+", shape)
        if not all(re.fullmatch(_NUMBER, word) for word in words):
            if (path := folder / Path(shape).expanduser()).is_file():
                return Region.mask(path, name)
            raise SidelightError(
                f'the region "{text}" is not {REGION_FORMS}; there is no such file either'
            )
        in_shares = "%" in shape
        numbers = [float(word.rstrip("%")) / (100 if in_shares else 1) for word in words]
        if in_shares and any(n and "%" not in word for n, word in zip(numbers, words, strict=True)):
            raise SidelightError(f'the region "{text}" mixes pixels and percentages')
        if not in_shares and "." in shape and max(numbers) <= 1:
            raise SidelightError(f'the region "{text}" is under a pixel; write shares as 25%')
        if len(numbers) == 4 and shape.count(",") != 2:
            return Region.rectangle(numbers[0], numbers[1], numbers[2], numbers[3], name, in_shares)
        if len(numbers) % 2 or len(numbers) < 6:
            raise SidelightError(f'the region "{text}" is not {REGION_FORMS}')
        return Region.polygon(zip(numbers[::2], numbers[1::2], strict=True), name, in_shares)

    @property
    def follows_motion(self) -> bool:
        return not self.points and self.image is None

    def rasterise(
        self, width: int, height: int, measured_on: tuple[int, int] | None = None
    ) -> Flags:
        """Every square that it touches. Pixels are those of a picture of the size `measured_on`."""
        if self.image is not None:
            return pixels_to_squares(resize_flags(self.image, height, width))
        sides = (1, 1) if self.in_shares else measured_on or (width, height)
        points = [(x * width / sides[0], y * height / sides[1]) for x, y in self.points]
        covered = np.zeros((height, width), np.bool_)
        (left, *right), (top, *bottom) = (sorted(set(own)) for own in zip(*points, strict=True))
        if len(set(points)) == 4 and len(right) == len(bottom) == 1:
            covered[_span(top, bottom[0]), _span(left, right[0])] = True
        else:
            covered = _filled(points, width, height)
        return pixels_to_squares(covered)


def _span(start: float, stop: float) -> slice:
    return slice(max(math.floor(start + 1e-6), 0), max(math.ceil(stop - 1e-6), 0))


def _filled(points: Sequence[Point], width: int, height: int) -> Flags:
    """What the outline winds round, however often, and what it passes through."""
    winding, outline = np.zeros((height, width + 1), np.int16), np.zeros((height, width), np.bool_)
    for (x0, y0), (x1, y1) in zip(points, (*points[1:], points[0]), strict=True):
        low, high = sorted((y0, y1))
        for row in range(
            max(math.floor(low), 0), min(math.ceil(high), height) if high > low else 0
        ):
            a, middle, b = (
                x0 + (x1 - x0) * (min(max(row + d, low), high) - y0) / (y1 - y0)
                for d in (0, 0.5, 1)
            )
            outline[row, _span(min(a, b), max(a, b))] = True
            if low <= row + 0.5 < high:
                winding[row, min(max(round(middle), 0), width)] += 1 if y1 > y0 else -1
        if high == low:
            outline[_span(low, high), _span(min(x0, x1), max(x0, x1))] = True
    outline |= winding.cumsum(axis=1, dtype=np.int16)[:, :-1] != 0
    return outline


def rasterise_nonempty(
    region: Region, width: int, height: int, measured_on: tuple[int, int] | None = None
) -> Flags:
    """A region that would hide nothing is a mistake, and must not pass in silence."""
    if not (squares := region.rasterise(width, height, measured_on)).any():
        raise SidelightError(
            f'the private region "{region.name}" is outside the picture of {width}x{height}'
        )
    return squares
