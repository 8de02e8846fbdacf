"""Doubles the size of a picture, keeping its edges clean. It conceals the tiles that are missing.

This is dyadic fast interpolation, after Babel, section 5.1. The known pixels go on every second
point of the finer grid. The points between four diagonal neighbours are interpolated first, and
then those between four horizontal and vertical ones. All of it is integer arithmetic.
"""

import numpy as np
from numpy.typing import NDArray

from sidelight.kernels.lar import Pixels

type _Grid = NDArray[np.int32]  # (rows, columns, channels), in fixed point

MARGIN = 5  # pixels on each side that affect a pixel's enlargement
_FRACTION_BITS = 4


def enlarge(pixels: Pixels, max_value: int) -> Pixels:
    """Double (height, width, channels) each way. A 2x2 block's mean is its source pixel."""
    height, width, channels = pixels.shape
    padding = (MARGIN, MARGIN), (MARGIN, MARGIN), (0, 0)
    known = np.pad(pixels, padding, "symmetric").astype(np.int32) << _FRACTION_BITS
    centres = _interpolate_centres(known)
    grid = np.zeros((2 * centres.shape[0], 2 * centres.shape[1], channels), np.int32)
    grid[::2, ::2] = known[1:-2, 1:-2]
    grid[1::2, 1::2] = centres
    grid = _interpolate_chequered(grid)
    # The known pixels belong at the middle of their blocks: half a new pixel from where they are.
    grid = _interpolate_centres(grid)[3:, 3:][: 2 * height, : 2 * width]

    block_corners = [grid[y::2, x::2] for y in range(2) for x in range(2)]
    block_means = (_sum(block_corners) + 2) >> 2
    correction = (pixels.astype(np.int32) << _FRACTION_BITS) - block_means
    for corner in block_corners:
        corner += correction
    rounded = (grid + (1 << (_FRACTION_BITS - 1))) >> _FRACTION_BITS
    return rounded.clip(0, max_value).astype(pixels.dtype)


def _interpolate_centres(grid: _Grid) -> _Grid:
    """Return the centre of each 2x2 square, apart from the outermost."""
    outer_sum = _sum(_corners(_sum(_corners(grid, 2)), 1))
    return _interpolate(_corners(grid[1:-1, 1:-1], 1), outer_sum)


def _interpolate_chequered(grid: _Grid) -> _Grid:
    """Fill the gaps of a chequered grid, and return it without the three points along each edge."""
    outer_sum = _sum(_sides(_sum(_sides(grid, 2)), 1))
    filled = _interpolate(_sides(grid[2:-2, 2:-2], 1), outer_sum)
    inner = grid[3:-3, 3:-3]
    inner[::2, 1::2] = filled[::2, 1::2]
    inner[1::2, ::2] = filled[1::2, ::2]
    return inner


def _interpolate(neighbours: list[_Grid], outer_sum: _Grid) -> _Grid:
    """Assume that a point differs from its four neighbours as they do from theirs, at half scale.

    `outer_sum` adds up those sixteen. The result stays within the four, so edges do not ring.
    """
    a, b, c, d = neighbours
    lowest = np.minimum(np.minimum(a, b), np.minimum(c, d))
    highest = np.maximum(np.maximum(a, b), np.maximum(c, d))
    estimate = (20 * _sum(neighbours) - outer_sum + 32) >> 6
    return np.asarray(np.clip(estimate, lowest, highest))


def _corners(grid: _Grid, side: int) -> list[_Grid]:
    """Return four shifted views: the corners of every square that is `side` points across."""
    ends = slice(-side), slice(side, None)
    return [grid[rows, columns] for rows in ends for columns in ends]


def _sides(grid: _Grid, distance: int) -> list[_Grid]:
    """Return four shifted views: the points above, below, left and right of each inner point."""
    inner = slice(distance, -distance)
    before = slice(-2 * distance)
    after = slice(2 * distance, None)
    return [grid[before, inner], grid[after, inner], grid[inner, before], grid[inner, after]]


def _sum(four: list[_Grid]) -> _Grid:
    return four[0] + four[1] + four[2] + four[3]
