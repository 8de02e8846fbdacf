"""How the bits of a stage become polar codewords, and in what order their syndromes are sent."""

import zlib
from collections.abc import Sequence
from functools import cache

import numpy as np
from numpy.typing import NDArray

from sidelight.kernels.native import BANDS, Ints
from sidelight.kernels.polar import MAX_ORDER, MIN_ORDER, Word
from sidelight.wz.bands import Transform, classes

CHECKSUM_BYTES = 4

_ONE = 1 << 31
_FAILURE = _ONE >> 10


class Stage:
    """Some classes of some blocks. Their bits form a table: a row for each plane of each band,
    and a column for each block. Part p, a codeword of its own, takes every `parts`-th column.
    """

    def __init__(
        self, transform: Transform, depths: Sequence[int], span: range, blocks: int
    ) -> None:
        of_band = classes(transform)
        depth = np.take(depths, of_band) * ((span.start <= of_band) & (of_band < span.stop))
        self.bands: Ints = np.flatnonzero(depth).astype(np.int32)
        self.depths: Ints = depth[self.bands].astype(np.int32)
        self.first_row: Ints = np.full(BANDS, -1, np.int32)
        self.first_row[self.bands] = np.cumsum(self.depths) - self.depths
        self.rows = int(self.depths.sum())
        self.parts = -(-blocks // ((1 << MAX_ORDER) // self.rows)) if self.rows else 0
        widest = -(-blocks // max(self.parts, 1))
        self.order = max((self.rows * widest - 1).bit_length(), MIN_ORDER)

    @property
    def word_bytes(self) -> int:
        """The length of a whole syndrome, which gives the word away by itself."""
        return 1 << self.order - 3


@cache
def sending_order(order: int) -> Ints:
    """The places of a transformed word, hardest to guess first.

    The server is sure of most bits and in doubt about a few, much as on an erasure channel. So
    places go by the share of erasures at which they would be lost once in 1,024 times. That needs
    4% fewer bits than the polarisation weights that suit Gaussian noise.
    """
    bearable = np.array([_FAILURE], np.int64)
    for _ in range(order):
        bearable = np.concatenate([_ONE - _root(_ONE - bearable), _root(bearable)])
    return np.argsort(bearable, kind="stable").astype(np.int32)


def _root(shares: NDArray[np.int64]) -> NDArray[np.int64]:
    """Square roots in fixed point, rounded down exactly, whatever the floating point did."""
    squares = shares * _ONE
    roots = np.sqrt(squares).astype(np.int64) + 1
    for _ in range(2):
        roots -= roots * roots > squares
    return roots


def checksum(word: Word) -> bytes:
    """Of a word before its transform. With eight guesses an attempt, CRC-32 passes a wrong word
    once in 500 million failed attempts; 16 bits would pass one in 8,000.
    """
    return zlib.crc32(word.data).to_bytes(CHECKSUM_BYTES, "little")
