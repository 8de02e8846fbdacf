"""The wavelet profile's motion. Vectors are (rows, columns, 2) for squares of 2x2 blocks: x and y
in half samples.
"""

import numpy as np

from sidelight.kernels.motion import MARGIN, MAX_REACH, MotionField, search_coarse
from sidelight.kernels.native import check_range, lib, pointer
from sidelight.kernels.picture import BlockPicture
from sidelight.media.frame import Plane

MAX_VECTOR: int = lib.SL_HAAR_FARTHEST


def macroblock_grid(grid: tuple[int, int]) -> tuple[int, int]:
    return -(-grid[0] // 2), -(-grid[1] // 2)


def match(target: BlockPicture, source: BlockPicture, price: int) -> MotionField:
    """Where each square of `target` is found. `price` is a bit's worth in absolute error."""
    check_range("a price", price, 0, 1 << 16)
    if target.grid != source.grid:
        raise ValueError("a kernel needs pictures of one size")
    coarse = search_coarse(
        _small(target), _small(source), np.ones(target.grid, np.bool_), MAX_REACH
    )
    vectors: MotionField = coarse[::2, ::2] // 2
    lib.sl_haar_match(
        target.c, source.c, price, pointer(vectors, np.int16, *macroblock_grid(target.grid), 2)
    )
    return vectors


def shifted(source: BlockPicture, vectors: MotionField) -> BlockPicture:
    out = BlockPicture.blank(*source.grid)
    lib.sl_haar_shift(source.c, pointer(vectors, np.int16, *macroblock_grid(source.grid), 2), out.c)
    return out


def shifted_back(source: BlockPicture, vectors: MotionField) -> BlockPicture:
    """Each square at the place that its vector leads to, and mid-grey where none does."""
    out, taken = grey(source.grid), np.empty(source.planes[0].size, np.uint8)
    field = pointer(vectors, np.int16, *macroblock_grid(source.grid), 2)
    lib.sl_haar_return(source.c, field, pointer(taken, np.uint8, len(taken)), out.c)
    return out


def grey(grid: tuple[int, int]) -> BlockPicture:
    picture = BlockPicture.blank(*grid)
    for plane in picture.planes:
        plane[:] = 128
    return picture


def _small(picture: BlockPicture) -> Plane:
    luma = picture.planes[0]
    rows = sum(luma[at::4].astype(np.uint16) for at in range(4))
    sums = sum(np.asarray(rows)[:, at::4] for at in range(4))
    return np.pad(np.asarray(sums // 16, np.uint8), MARGIN, "edge")
