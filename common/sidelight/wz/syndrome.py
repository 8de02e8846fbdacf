"""How the bits of a stage become polar codewords, and in what order their syndromes are sent."""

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

_ONE = 1 << 31
_FAILURE = _ONE >> 10


class StageLayout:
    """Some classes of some blocks. Their bits form a table: a row for each plane of each band,
    and a column for each block. Part p, a codeword of its own, takes every `parts`-th column.
    """

    def __init__(
        self, transform: Transform, depths: Sequence[int], span: range, blocks: int
    ) -> None:
        # Plain lists: a camera does this for every request, and NumPy is slow to get going.
        own = [depths[number] if number in span else 0 for number in _classes(transform)]
        *starts, self.rows = accumulate(own, initial=0)
        self._depths = own
        self.first_row: Ints = np.array(
            [start if depth else -1 for start, depth in zip(starts, own, strict=True)], np.int32
        )
        self.codeword_count = -(-blocks // ((1 << MAX_ORDER) // self.rows)) if self.rows else 0
        widest = -(-blocks // max(self.codeword_count, 1))
        self.order = max((self.rows * widest - 1).bit_length(), MIN_ORDER)

    @cached_property
    def bands(self) -> Ints:
        return np.flatnonzero(self._depths).astype(np.int32)

    @cached_property
    def depths(self) -> Ints:
        """Of each of `bands`."""
        return np.array(self._depths, np.int32)[self.bands]

    @property
    def codeword_bytes(self) -> int:
        """The length of a whole syndrome, which gives the word away by itself."""
        return 1 << self.order - 3


@cache
def _classes(transform: Transform) -> tuple[int, ...]:
    return tuple(band_classes(transform).tolist())


@cache
def sending_order(order: int) -> NDArray[np.uint16]:
    """The places of a transformed word, hardest to guess first.

    The server is sure of most bits and in doubt about a few, much as on an erasure channel. So
    places go by the share of erasures at which they would be lost once in 1,024 times. That needs
    4% fewer bits than the polarisation weights that suit Gaussian noise.
    """
    keys = _bearable(order).astype(np.int64) << MAX_ORDER | np.arange(1 << order)
    keys.sort()
    return keys.astype(np.uint16)


@cache
def _bearable(order: int) -> NDArray[np.uint32]:
    if not order:
        return np.array([_FAILURE], np.uint32)
    half = _bearable(order - 1).astype(np.int64)
    return np.concatenate([_ONE - _root(_ONE - half), _root(half)]).astype(np.uint32)


def _root(shares: NDArray[np.int64]) -> NDArray[np.int64]:
    """Square roots in fixed point, rounded down exactly, whatever the floating point did."""
    squares = shares * _ONE
    roots = np.asarray(np.sqrt(squares) + 0.5, np.int64)
    roots -= roots * roots > squares
    return roots


def checksum(word: Codeword) -> bytes:
    """Of a word before its transform. With eight guesses an attempt, CRC-32 passes a wrong word
    once in 500 million failed attempts; 16 bits would pass one in 8,000.
    """
    return zlib.crc32(word.data).to_bytes(CHECKSUM_BYTES, "little")
