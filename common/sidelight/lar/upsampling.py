"""Dyadic fast interpolation, after Babel, section 5.1: doubles a picture, keeping edges clean."""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from sidelight.kernels.lar import Pixels

_Grid: TypeAlias = NDArray[np.int32]

REACH = 5  # pixels on each side that bear on a pixel's enlargement
_FRACTION = 4  # bits


def enlarge(pixels: Pixels, most: int) -> Pixels:
    """(height, width, channels) to twice that each way. Each 2x2 block keeps its pixel's mean."""
    padding = (REACH, REACH), (REACH, REACH), (0, 0)
    known = np.pad(pixels, padding, "symmetric").astype(np.int32) << _FRACTION
    centres, known = _amid_diagonals(known), known[1:-2, 1:-2]
    grid = np.zeros((2 * len(centres), 2 * centres.shape[1], centres.shape[2]), np.int32)
    grid[::2, ::2], grid[1::2, 1::2] = known, centres
    grid = _amid_sides(grid)
    # The known pixels belong at the middle of their blocks: half a new pixel from where they are.
    grid = _amid_diagonals(grid)[3:, 3:][: 2 * pixels.shape[0], : 2 * pixels.shape[1]]
    quarters = [grid[y::2, x::2] for y in range(2) for x in range(2)]
    lost = (pixels.astype(np.int32) << _FRACTION) - (sum(quarters) + 2 >> 2)
    for quarter in quarters:
        quarter += lost
    return (grid + (1 << _FRACTION - 1) >> _FRACTION).clip(0, most).astype(pixels.dtype)


def _amid(four: list[_Grid], further: _Grid) -> _Grid:
    """A point differs from its four neighbours as they do from theirs, at half the scale.

    `further` is the sum of those sixteen. The result stays within the four, so edges do not ring.
    """
    a, b, c, d = four
    low, high = (
        np.minimum(np.minimum(a, b), np.minimum(c, d)),
        np.maximum(np.maximum(a, b), np.maximum(c, d)),
    )
    return np.clip(20 * (a + b + c + d) - further + 32 >> 6, low, high)  # type: ignore[no-any-return]


def _amid_diagonals(grid: _Grid) -> _Grid:
    """The centre of each 2x2 square, apart from the outermost."""

    def corners(of: _Grid, apart: int) -> list[_Grid]:
        ends = slice(-apart), slice(apart, None)
        return [of[rows, columns] for rows in ends for columns in ends]

    further = _total(corners(_total(corners(grid, 2)), 1))
    return _amid(corners(grid[1:-1, 1:-1], 1), further)


def _amid_sides(grid: _Grid) -> _Grid:
    """Fills the gaps of a chequered grid, apart from those within three of its edge."""

    def sides(of: _Grid, apart: int) -> list[_Grid]:
        inner, before, after = slice(apart, -apart), slice(-2 * apart), slice(2 * apart, None)
        return [of[before, inner], of[after, inner], of[inner, before], of[inner, after]]

    filled = _amid(sides(grid[2:-2, 2:-2], 1), _total(sides(_total(sides(grid, 2)), 1)))
    inner = grid[3:-3, 3:-3]
    inner[::2, 1::2], inner[1::2, ::2] = filled[::2, 1::2], filled[1::2, ::2]
    return inner


def _total(four: list[_Grid]) -> _Grid:
    return four[0] + four[1] + four[2] + four[3]
