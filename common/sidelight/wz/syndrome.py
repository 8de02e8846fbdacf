"""How the bits of a stage become polar codewords, and in what order their syndromes are sent.

A *stage* is some classes of some of a layer's blocks. The camera sends each codeword's checksum,
and then the bits of its polar transform, in `sending_order`, until the server can decode it.
"""

import math
import zlib
from collections.abc import Sequence
from functools import cache, cached_property
from itertools import accumulate

import numpy as np
from numpy.typing import NDArray

from sidelight.kernels.entropy_coding import MAX_ORDER, MIN_ORDER, Codeword
from sidelight.kernels.native import Ints
from sidelight.wz.quantiser import Transform, band_classes

CHECKSUM_BYTES = 4

# The sending order is computed in fixed point, so that it is the same on every processor.
_ONE = 1 << 31
_FAILURE_PROBABILITY = _ONE >> 10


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
        self.order = max((self.rows * columns - 1).bit_length(), MIN_ORDER)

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
        return (1 << self.order) // 8


@cache
def _band_class_list(transform: Transform) -> tuple[int, ...]:
    return tuple(band_classes(transform).tolist())


@cache
def sending_order(order: int) -> NDArray[np.uint16]:
    """Return the positions in a transformed codeword, with the hardest to infer first.

    The server is sure of most bits and in doubt about a few, much as on an erasure channel. So
    positions are sorted by the share of erasures at which they would be lost once in 1,024 times.
    That needs 4% fewer bits than the polarisation weights that suit Gaussian noise.
    """
    # Each key has the position in its low 16 bits, where it breaks ties and survives the cast.
    keys = _tolerable_erasures(order).astype(np.int64) << MAX_ORDER | np.arange(1 << order)
    keys.sort()
    return keys.astype(np.uint16)


@cache
def _tolerable_erasures(order: int) -> NDArray[np.uint32]:
    """Return for each position the share of erasures at which it has the failure probability.

    One step of polarisation turns a share e into 1 - (1 - e)**2 and e**2. This undoes those steps.
    """
    if not order:
        return np.array([_FAILURE_PROBABILITY], np.uint32)
    shares = _tolerable_erasures(order - 1).astype(np.int64)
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
