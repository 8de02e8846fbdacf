"""The Haar wavelet along motion, in lifting steps (Flierl and Vandergheynst, "Video Coding with
Motion-Compensated Temporal Transforms and Side Information").

A step turns two pictures into a high band, which takes the earlier one's place, and a low band,
which takes the later one's. The slots of `hierarchy`, last layer first, give the pairs. The high
band is half the difference, centred on mid-grey, so both bands are pictures and weigh the same.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from sidelight.bitstream import BitReader, BitWriter
from sidelight.errors import ProtocolError
from sidelight.kernels.entropy_coding import decode_flags, encode_flags
from sidelight.kernels.haar import MAX_VECTOR, macroblock_grid, shifted, shifted_back
from sidelight.kernels.motion import MotionField
from sidelight.kernels.picture import BlockPicture

Wide = NDArray[np.int16]

_MOST_UPDATE = 8  # a larger difference is a wrong vector, and would leave a ghost in the low band


def lift(
    earlier: BlockPicture, later: BlockPicture, vectors: MotionField
) -> tuple[BlockPicture, BlockPicture]:
    """The high band and the low."""
    high = _each(lambda a, b: (a - b + (a < b)) // 2 + 128, earlier, shifted(later, vectors))
    return high, _each(lambda a, b: a + _update(b), later, shifted_back(high, vectors))


def unlift(
    high: BlockPicture, low: BlockPicture, vectors: MotionField
) -> tuple[BlockPicture, BlockPicture]:
    later = _each(lambda a, b: a - _update(b), low, shifted_back(high, vectors))
    return _each(lambda a, b: 2 * (a - 128) + b, high, shifted(later, vectors)), later


def difference(picture: BlockPicture, base: BlockPicture) -> BlockPicture:
    """Centred on mid-grey."""
    return _each(lambda a, b: a - b + 128, picture, base)


def write_vectors(fields: list[MotionField]) -> bytes:
    """Which differ from the one before, and by how much."""
    flat = np.concatenate([np.zeros((1, 2), np.int16), *(own.reshape(-1, 2) for own in fields)])
    changes, out = np.diff(flat, axis=0), BitWriter()
    out.blob(encode_flags(differs := np.asarray(changes.any(axis=1))), 4)
    for change in changes[differs].ravel().tolist():
        out.signed(change)
    return out.finish()


def read_vectors(data: bytes, count: int, grid: tuple[int, int]) -> list[MotionField]:
    reader, (rows, columns) = BitReader(data), macroblock_grid(grid)
    differs = decode_flags(reader.blob(4), count * rows * columns)
    changes = np.zeros((len(differs), 2), np.int64)
    changes[differs] = np.reshape([reader.signed() for _ in range(2 * differs.sum())], (-1, 2))
    vectors = changes.clip(-3 * MAX_VECTOR, 3 * MAX_VECTOR).cumsum(axis=0)
    if np.abs(vectors).max(initial=0) > MAX_VECTOR:
        raise ProtocolError(f"a vector is over the limit of {MAX_VECTOR // 2} samples")
    return list(vectors.astype(np.int16).reshape(count, rows, columns, 2))


def _update(high: Wide) -> Wide:
    return np.asarray((high - 128).clip(-_MOST_UPDATE, _MOST_UPDATE))


def _each(
    combine: Callable[[Wide, Wide], NDArray[np.integer]], a: BlockPicture, b: BlockPicture
) -> BlockPicture:
    pairs = zip(a.planes, b.planes, strict=True)
    wide = (combine(x.astype(np.int16), y.astype(np.int16)) for x, y in pairs)
    return BlockPicture(*(plane.clip(0, 255).astype(np.uint8) for plane in wide))
