"""What a few blocks say about a whole picture."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from sidelight.kernels.native import Floats, Ints, ffi, indices, lib, pointer, within
from sidelight.kernels.picture import Picture

MOST_BLOCKS: int = lib.SL_SURVEY


@lru_cache(maxsize=4)
def spread_evenly(blocks: int, count: int) -> Ints:
    """Up to `count` of the blocks. Steps of the golden ratio fall evenly, at any width."""
    chosen = {int(step * 0.6180339887 % 1 * blocks) for step in range(count)}
    return np.array(sorted(chosen), np.int32)


class Surveyor:
    """Looks at the same blocks of one picture after another."""

    def __init__(self, grid: tuple[int, int]) -> None:
        self._grid = grid
        blocks = spread_evenly(grid[0] * grid[1], MOST_BLOCKS)
        self._count, self._blocks = len(blocks), indices(blocks, grid[0] * grid[1])
        self._kept = ffi.new("uint8_t[]", 64 * len(blocks))

    def __call__(self, picture: Picture) -> tuple[Floats, Floats]:
        """Each block's mean luma less 128, and its mean squared change since the last call."""
        if picture.grid != self._grid:
            raise ValueError("a kernel needs pictures of one size")
        found = np.empty((2, self._count), np.float32)
        out = pointer(found, np.float32, 2, self._count)
        lib.sl_survey(picture.c, self._blocks, self._count, self._kept, out, out + self._count)
        return found[0], found[1]


class LightFit(NamedTuple):
    gain: float
    shift: float
    error_left: float  # as a share of the error without it


def fit_light(levels: Floats, reference: Floats) -> LightFit:
    """A robust line: levels = (1 + gain) * reference + shift."""
    count, fit = len(levels), ffi.new("float[3]")
    within("blocks", count, 1, MOST_BLOCKS)
    lib.sl_fit_light(
        pointer(levels, np.float32, count), pointer(reference, np.float32, count), count, fit
    )
    return LightFit(*fit)
