"""The block transforms, and the classes in which their 96 bands are sent.

A tile is 12 rows of 8 samples: a luma block, then its U and V side by side. Band 8r + c is the
coefficient at row r, column c of the transformed tile. Classes go from low frequency to high.
"""

import enum
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sidelight.kernels.native import Flags, Floats, Ints
from sidelight.kernels.picture import Basis
from sidelight.rect import Rect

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
def transform_basis(transform: Transform) -> Basis:
    """No entry lies near a half, so every processor rounds to the same integers."""
    two_fours = np.kron(np.eye(2), _dct(4))
    luma = _dct(8) if transform is Transform.DCT8 else two_fours
    return np.asarray(np.rint(8192 * np.stack([luma, two_fours])), np.int16)


@cache
def band_frequencies(transform: Transform) -> tuple[Ints, Ints]:
    """Each band's row and column within its own transform."""
    size = np.where(IS_CHROMA | (transform is Transform.DCT4), 4, 8).astype(np.int32)
    return _ROW % size, _COLUMN % size


@cache
def band_classes(transform: Transform) -> Ints:
    """The class of each band."""
    row, column = band_frequencies(transform)
    if transform is Transform.DCT4:
        return np.array(ZIGZAG, np.int32)[row, column]
    diagonal = row + column
    chroma = np.take(_CHROMA_DIAGONALS, diagonal, mode="clip")
    return np.where(IS_CHROMA, chroma, np.take(_LUMA_DIAGONALS, diagonal)).astype(np.int32)


# MERGED: The scalar quantiser of Wyner-Ziv frames. As in H.264, six QPs double the step.

# At this QP every coefficient of the 4x4 transform falls in the zero bin, so a band is not sent.
MAX_WZ_QP = 63
# Added to a magnitude before it is rounded down, in steps. Under a half, it widens the zero bin.
ROUNDING = 3 / 8

_SCALES = np.array([13107, 11677, 10403, 9268, 8257, 7356])  # 65536 / step in eighths, QP 0 to 5


def step_of(qp: float) -> float:
    """The step, near enough, in the units of an orthonormal transform of 8-bit samples."""
    return float(0.625 * 2 ** (qp / 6))


@dataclass(frozen=True, slots=True, eq=False)
class Quantiser:
    """The constants of each of the 96 bands."""

    scale: NDArray[np.uint16]  # 65536 / step in eighths
    rounding: NDArray[np.uint16]  # in eighths
    steps: Floats

    @staticmethod
    @lru_cache(maxsize=256)
    def of(transform: Transform, qps: tuple[int, ...]) -> "Quantiser":
        """From one QP for each class."""
        octave, fraction = np.divmod(np.take(qps, band_classes(transform)), 6)
        scale = _SCALES[fraction] >> octave
        rounding = int(65536 * ROUNDING) // scale
        steps = 8192 / scale
        return Quantiser(
            scale.astype(np.uint16), rounding.astype(np.uint16), steps.astype(np.float32)
        )


def indices_of(codes: Ints) -> Ints:
    """Undo the Gray code."""
    value = codes >> 1
    for shift in (1, 2, 4, 8):
        value ^= value >> shift
    return value ^ -(codes & 1)


def bin_edges(indices: Ints) -> tuple[Floats, Floats]:
    """The lower and upper edge of each index's bin, in steps."""
    middle = indices.astype(np.float32)
    near, far = np.float32(ROUNDING), np.float32(1 - ROUNDING)
    return middle - np.where(indices > 0, near, far), middle + np.where(indices < 0, near, far)


# MERGED: Parts of a group's frames that are coded more finely than the rest.

MAX_BOOSTS = 8  # at once, on one camera


class BoostedArea(NamedTuple):
    blocks: Rect
    finer: int  # QPs


def finer_by_block(boosts: Sequence[BoostedArea], grid: tuple[int, int]) -> NDArray[np.uint8]:
    """Where boosts overlap, the finest holds."""
    finer = np.zeros(grid, np.uint8)
    for blocks, own in boosts:
        finer[blocks.slices] = np.maximum(finer[blocks.slices], own)
    return finer


def boosted_qps(qps: Sequence[int], finer: int) -> tuple[int, ...]:
    """A layer's QPs, for its boosted blocks."""
    return tuple(max(qp - finer, 0) for qp in qps)
