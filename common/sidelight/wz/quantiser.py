"""From a WZ frame's blocks to codes: the transforms, the classes of bands, and the quantiser.

A tile is 12 rows of 8 samples: a luma block, then its U and V side by side. *Band* 8r + c is the
coefficient at row r and column c of the transformed tile. The 96 bands are sent in 16 *classes*,
from low frequency to high, and each class has its own QP. As in H.264, six QPs double the step.
"""

import enum
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sidelight.kernels.native import BANDS, Flags, Floats, Ints
from sidelight.kernels.picture import Basis
from sidelight.rect import Rect

CLASSES = 16
# At this QP every coefficient of the 4x4 transform falls in the zero bin, so a band is not sent.
MAX_WZ_QP = 63
# This many steps are added to a magnitude before it is rounded down. Being under a half, it widens
# the zero bin.
ROUNDING = 3 / 8
MAX_BOOSTS = 8  # at once, on one camera

_BAND_ROWS, _BAND_COLUMNS = np.divmod(np.arange(BANDS, dtype=np.int32), 8)
IS_CHROMA: Flags = _BAND_ROWS >= 8  # for each band

# Under DCT8, the class of each diagonal (row + column) of the luma and of the chroma transform.
_LUMA_DIAGONAL_CLASSES = (0, 2, 3, 5, 6, 8, 10, 11, 12, 13, 14, 15, 15, 15, 15)
_CHROMA_DIAGONAL_CLASSES = (1, 4, 7, 9, 14, 15, 15)
# Under DCT4, the class of each row and column of any 4x4 transform.
ZIGZAG = ((0, 1, 5, 6), (2, 4, 7, 12), (3, 8, 11, 13), (9, 10, 14, 15))

_FIRST_OCTAVE_SCALES = np.array([13107, 11677, 10403, 9268, 8257, 7356])  # for QP 0 to 5


class Transform(enum.IntEnum):
    """How a block's luma is transformed. Each chroma block always gets one 4x4 DCT."""

    DCT8 = 0  # one of 8x8
    DCT4 = 1  # four of 4x4, as in the papers


def _dct_matrix(size: int) -> NDArray[np.float64]:
    frequency, position = np.ogrid[:size, :size]
    cosines = np.cos(np.pi * frequency * (position + 0.5) / size)
    matrix: NDArray[np.float64] = cosines * np.sqrt(2 / size)
    matrix[0] /= np.sqrt(2)
    return matrix


@cache
def transform_basis(transform: Transform) -> Basis:
    """Return the transform in integers. No entry is near a half, so all processors agree."""
    two_of_4x4 = np.kron(np.eye(2), _dct_matrix(4))
    luma = _dct_matrix(8) if transform is Transform.DCT8 else two_of_4x4
    return np.asarray(np.rint(8192 * np.stack([luma, two_of_4x4])), np.int16)


@cache
def band_frequencies(transform: Transform) -> tuple[Ints, Ints]:
    """Return each band's row and column within its own DCT."""
    luma_size = 8 if transform is Transform.DCT8 else 4
    sizes = np.where(IS_CHROMA, 4, luma_size).astype(np.int32)
    return _BAND_ROWS % sizes, _BAND_COLUMNS % sizes


@cache
def band_classes(transform: Transform) -> Ints:
    """Return the class of each band."""
    rows, columns = band_frequencies(transform)
    if transform is Transform.DCT4:
        return np.array(ZIGZAG, np.int32)[rows, columns]
    diagonals = rows + columns
    luma = np.take(_LUMA_DIAGONAL_CLASSES, diagonals)
    chroma = np.take(_CHROMA_DIAGONAL_CLASSES, diagonals, mode="clip")
    return np.where(IS_CHROMA, chroma, luma).astype(np.int32)


def step_of(qp: float) -> float:
    """Return roughly the step, in the units of an orthonormal transform of 8-bit samples."""
    return float(0.625 * 2 ** (qp / 6))


@dataclass(frozen=True, slots=True, eq=False)
class Quantiser:
    """The exact constants with which each of the 96 bands is quantised."""

    scale: NDArray[np.uint16]  # 65536 divided by the step in eighths
    rounding: NDArray[np.uint16]  # in eighths
    steps: Floats

    @staticmethod
    @lru_cache(maxsize=256)
    def of(transform: Transform, qps: tuple[int, ...]) -> "Quantiser":
        """Return the quantiser that has these QPs, one for each class."""
        octave, within_octave = np.divmod(np.take(qps, band_classes(transform)), 6)
        scale = _FIRST_OCTAVE_SCALES[within_octave] >> octave
        return Quantiser(
            scale=scale.astype(np.uint16),
            rounding=(int(65536 * ROUNDING) // scale).astype(np.uint16),
            steps=(8192 / scale).astype(np.float32),
        )


def indices_of(codes: Ints) -> Ints:
    """Return the signed quantiser indices that Gray codes stand for. Bit 0 is the sign."""
    value = codes >> 1
    for shift in (1, 2, 4, 8):
        value ^= value >> shift
    return value ^ -(codes & 1)


def bin_edges(indices: Ints) -> tuple[Floats, Floats]:
    """Return the lower and upper edge of each index's bin, in steps."""
    centres = indices.astype(np.float32)
    towards_zero = np.float32(ROUNDING)
    away_from_zero = np.float32(1 - ROUNDING)
    lower = centres - np.where(indices > 0, towards_zero, away_from_zero)
    upper = centres + np.where(indices < 0, towards_zero, away_from_zero)
    return lower, upper


class BoostedArea(NamedTuple):
    """A part of a GOP's frames that is quantised more finely than the rest."""

    blocks: Rect
    finer: int  # by this many QPs


def finer_by_block(boosts: Sequence[BoostedArea], grid: tuple[int, int]) -> NDArray[np.uint8]:
    """Return by how many QPs each block is boosted. Where boosts overlap, the finest holds."""
    finer = np.zeros(grid, np.uint8)
    for boost in boosts:
        area = boost.blocks.slices
        finer[area] = np.maximum(finer[area], boost.finer)
    return finer


def boosted_qps(qps: Sequence[int], finer: int) -> tuple[int, ...]:
    """Return a layer's QPs for those of its blocks that are boosted by this much."""
    return tuple(max(qp - finer, 0) for qp in qps)
