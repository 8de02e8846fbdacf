"""How the bits of a stage become polar codewords, and in what order their syndromes are sent."""

import zlib
from collections.abc import Sequence
from functools import cache

import numpy as np

from sidelight.kernels.native import BANDS, Ints
from sidelight.kernels.polar import MAX_ORDER, MIN_ORDER, Word
from sidelight.wz.bands import Transform, classes

CHECKSUM_BYTES = 4

# 65536 * 2 ** (j / 4), for bit j of a place.
_WEIGHTS = tuple((65536, 77936, 92682, 110218)[j % 4] << j // 4 for j in range(MAX_ORDER))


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
    """The places of a transformed word, hardest to guess first, by their polarisation weight
    (He and others, "Beta-expansion: A Theoretical Framework for Fast and Recursive Construction
    of Polar Codes").
    """
    weights = np.zeros(1, np.int64)
    for weight in _WEIGHTS[:order]:
        weights = np.concatenate([weights, weights + weight])
    return np.argsort(weights, kind="stable").astype(np.int32)


def checksum(word: Word) -> bytes:
    """Of a word before its transform. With eight guesses an attempt, CRC-32 passes a wrong word
    once in 500 million failed attempts; 16 bits would pass one in 8,000.
    """
    return zlib.crc32(word.data).to_bytes(CHECKSUM_BYTES, "little")
