"""The block transforms, and the classes in which their 96 bands are sent.

A tile is 12 rows of 8 samples: a luma block, then its U and V side by side. Band 8r + c is the
coefficient at row r, column c of the transformed tile. Classes go from low frequency to high.
"""

import enum
from functools import cache

import numpy as np
from numpy.typing import NDArray

from sidelight.kernels.native import Flags, Ints
from sidelight.kernels.picture import Basis

CLASSES = 16

_ROW, _COLUMN = np.divmod(np.arange(96, dtype=np.int32), 8)
IS_CHROMA: Flags = _ROW >= 8

# The class of each diagonal (row + column) of an 8x8 luma and of a 4x4 chroma transform.
_LUMA_DIAGONALS = (0, 2, 3, 5, 6, 8, 10, 11, 12, 13, 14, 15, 15, 15, 15)
_CHROMA_DIAGONALS = (1, 4, 7, 9, 14, 15, 15)
ZIGZAG = ((0, 1, 5, 6), (2, 4, 7, 12), (3, 8, 11, 13), (9, 10, 14, 15))


class Transform(enum.IntEnum):
    DCT8 = 0  # one 8x8 transform of the luma block
    DCT4 = 1  # four of 4x4, as in the papers


def _dct(size: int) -> NDArray[np.float64]:
    k, i = np.ogrid[:size, :size]
    matrix: NDArray[np.float64] = np.cos(np.pi * k * (i + 0.5) / size) * np.sqrt(2 / size)
    matrix[0] /= np.sqrt(2)
    return matrix


@cache
def basis(transform: Transform) -> Basis:
    """No entry lies near a half, so every processor rounds to the same integers."""
    two_fours = np.kron(np.eye(2), _dct(4))
    luma = _dct(8) if transform is Transform.DCT8 else two_fours
    return np.asarray(np.rint(8192 * np.stack([luma, two_fours])), np.int16)


@cache
def frequencies(transform: Transform) -> tuple[Ints, Ints]:
    """Each band's row and column within its own transform."""
    size = np.where(IS_CHROMA | (transform is Transform.DCT4), 4, 8).astype(np.int32)
    return _ROW % size, _COLUMN % size


@cache
def classes(transform: Transform) -> Ints:
    """The class of each band."""
    row, column = frequencies(transform)
    if transform is Transform.DCT4:
        return np.array(ZIGZAG, np.int32)[row, column]
    diagonal = row + column
    chroma = np.take(_CHROMA_DIAGONALS, diagonal, mode="clip")
    return np.where(IS_CHROMA, chroma, np.take(_LUMA_DIAGONALS, diagonal)).astype(np.int32)
