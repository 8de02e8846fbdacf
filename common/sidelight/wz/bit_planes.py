"""From a WZ frame's blocks to polar codewords: the transforms, the quantiser, and the stages.

A tile is 12 rows of 8 samples: a luma block, then its U and V side by side. *Band* 8r + c is the
coefficient at row r and column c of the transformed tile. The 96 bands are sent in 16 *classes*,
from low frequency to high, and each class has its own QP. As in H.264, six QPs double the step.

A *stage* is some classes of some of a layer's blocks, and its bit planes are laid out in codewords.
The camera sends each codeword's checksum, and then the bits of its polar transform, in
`sending_order`, until the server can decode it.
"""

import enum
import math
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache
from itertools import accumulate
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sidelight.kernels.entropy_coding import MAX_ORDER, MIN_ORDER, Codeword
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


CHECKSUM_BYTES = 4

# The sending order is computed in fixed point, so that it is the same on every processor.
_ONE = 1 << 31
_FAILURE_PROBABILITY = _ONE >> 10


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
    def of(transform: Transform, qps: tuple[int, ...]) -> Quantiser:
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


class StageLayout:
    """Where each bit of a stage goes.

    The bits form a table, with a row for each bit plane of each band and a column for each block.
    Codeword c takes every `codeword_count`-th column from c on, and has 2**`order` bits.
    """

    def __init__(
        self, transform: Transform, depths: Sequence[int], classes: range, blocks: int
    ) -> None:
        """`depths` has the layer's number of bit planes for each class."""
        # A camera does this for every request, and on 96 values plain lists are faster than NumPy.
        self._band_depths = [
            depths[band_class] if band_class in classes else 0
            for band_class in _band_class_list(transform)
        ]
        starts = list(accumulate(self._band_depths, initial=0))
        self.rows = starts.pop()
        # This has each band's first row, or -1 if the band is not in the stage.
        self.first_row: Ints = np.array(
            [
                start if depth else -1
                for start, depth in zip(starts, self._band_depths, strict=True)
            ],
            np.int32,
        )
        self.codeword_count = 0
        if self.rows:
            max_columns = (1 << MAX_ORDER) // self.rows
            self.codeword_count = math.ceil(blocks / max_columns)
        columns = math.ceil(blocks / max(self.codeword_count, 1))
        self.log2_bits = max((self.rows * columns - 1).bit_length(), MIN_ORDER)

    @cached_property
    def bands(self) -> Ints:
        """The bands that have any bits in the stage."""
        return np.flatnonzero(self._band_depths).astype(np.int32)

    @cached_property
    def depths(self) -> Ints:
        """The number of bit planes of each of `bands`."""
        return np.array(self._band_depths, np.int32)[self.bands]

    @property
    def codeword_bytes(self) -> int:
        """The length of a whole syndrome, which needs no side information to decode."""
        return (1 << self.log2_bits) // 8


@cache
def _band_class_list(transform: Transform) -> tuple[int, ...]:
    return tuple(band_classes(transform).tolist())


@cache
def sending_order(log2_bits: int) -> NDArray[np.uint16]:
    """Return the positions in a transformed codeword, with the hardest to infer first.

    The server is sure of most bits and in doubt about a few, much as on an erasure channel. So
    positions are sorted by the share of erasures at which they would be lost once in 1,024 times.
    That needs 4% fewer bits than the polarisation weights that suit Gaussian noise.
    """
    # Each key has the position in its low 16 bits, where it breaks ties and survives the cast.
    keys = _tolerable_erasures(log2_bits).astype(np.int64) << MAX_ORDER | np.arange(1 << log2_bits)
    keys.sort()
    return keys.astype(np.uint16)


@cache
def _tolerable_erasures(log2_bits: int) -> NDArray[np.uint32]:
    """Return for each position the share of erasures at which it has the failure probability.

    One step of polarisation turns a share e into 1 - (1 - e)**2 and e**2. This undoes those steps.
    """
    if not log2_bits:
        return np.array([_FAILURE_PROBABILITY], np.uint32)
    shares = _tolerable_erasures(log2_bits - 1).astype(np.int64)
    worse_half = _ONE - _fixed_point_sqrt(_ONE - shares)
    better_half = _fixed_point_sqrt(shares)
    return np.concatenate([worse_half, better_half]).astype(np.uint32)


def _fixed_point_sqrt(values: NDArray[np.int64]) -> NDArray[np.int64]:
    """Return square roots that are rounded down exactly, whatever the floating point did."""
    squares = values * _ONE
    roots = np.asarray(np.sqrt(squares) + 0.5, np.int64)
    roots[roots * roots > squares] -= 1
    return roots


def checksum(codeword: Codeword) -> bytes:
    """Return the CRC-32 of a codeword before its transform.

    With eight candidates in each attempt, it passes a wrong one once in 500 million failed
    attempts. A checksum of 16 bits would pass one in 8,000.
    """
    return zlib.crc32(codeword.data).to_bytes(CHECKSUM_BYTES, "little")
