"""Motion search and compensation for the wavelet profile.

Its vectors are (rows, columns, 2) for macroblocks of 2x2 blocks: x and y, in half samples.
"""

from typing import Any

import numpy as np

from sidelight.kernels.estimation import MARGIN, MAX_REACH, MotionField, search_coarse
from sidelight.kernels.native import check_range, lib, pointer
from sidelight.kernels.picture import BlockPicture, common_grid
from sidelight.media.frame import Plane

MAX_VECTOR: int = lib.SL_HAAR_FARTHEST  # in half samples


def macroblock_grid(grid: tuple[int, int]) -> tuple[int, int]:
    """Return the rows and columns of macroblocks that cover a grid of blocks."""
    rows, columns = grid
    return (rows + 1) // 2, (columns + 1) // 2


def match(target: BlockPicture, source: BlockPicture, bit_cost: int) -> MotionField:
    """Return where each macroblock of `target` is found in `source`.

    `bit_cost` is the absolute error that one bit of a coded vector is worth.
    """
    check_range("a price", bit_cost, 0, 1 << 16)
    grid = common_grid(target, source)
    every_block = np.ones(grid, np.bool_)
    coarse = search_coarse(_quarter_luma(target), _quarter_luma(source), every_block, MAX_REACH)
    vectors: MotionField = coarse[::2, ::2] // 2
    lib.sl_haar_match(target.c, source.c, bit_cost, _vector_pointer(vectors, grid))
    return vectors


def shifted(source: BlockPicture, vectors: MotionField) -> BlockPicture:
    """Return a picture in which each macroblock is read from where its vector leads."""
    result = BlockPicture.blank(*source.grid)
    lib.sl_haar_shift(source.c, _vector_pointer(vectors, source.grid), result.c)
    return result


def shifted_back(source: BlockPicture, vectors: MotionField) -> BlockPicture:
    """Return a picture with each macroblock where its vector leads, and mid-grey elsewhere."""
    result = grey(source.grid)
    scratch = np.empty(source.planes[0].size, np.uint8)
    lib.sl_haar_return(
        source.c,
        _vector_pointer(vectors, source.grid),
        pointer(scratch, np.uint8, len(scratch)),
        result.c,
    )
    return result


def grey(grid: tuple[int, int]) -> BlockPicture:
    picture = BlockPicture.blank(*grid)
    for plane in picture.planes:
        plane[:] = 128
    return picture


def _vector_pointer(vectors: MotionField, grid: tuple[int, int]) -> Any:
    return pointer(vectors, np.int16, *macroblock_grid(grid), 2)


def _quarter_luma(picture: BlockPicture) -> Plane:
    """Return the means of 4x4 luma samples, padded for `search_coarse`."""
    luma = picture.planes[0]
    column_sums = np.asarray(sum(luma[row::4].astype(np.uint16) for row in range(4)))
    sums = sum(column_sums[:, column::4] for column in range(4))
    return np.pad(np.asarray(sums // 16, np.uint8), MARGIN, "edge")
