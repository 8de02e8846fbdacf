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
from sidelight.kernels.estimation import MotionField
from sidelight.kernels.haar import MAX_VECTOR, macroblock_grid, shifted, shifted_back
from sidelight.kernels.picture import BlockPicture

type _SignedPlane = NDArray[np.int16]

_GREY = 128
# A larger difference comes from a wrong vector, and would leave a ghost in the low band.
_MAX_UPDATE = 8


def lift(
    earlier: BlockPicture, later: BlockPicture, vectors: MotionField
) -> tuple[BlockPicture, BlockPicture]:
    """Return the high band and the low band of two pictures."""
    high = _per_sample(_predict, earlier, shifted(later, vectors))
    low = _per_sample(_update, later, shifted_back(high, vectors))
    return high, low


def unlift(
    high: BlockPicture, low: BlockPicture, vectors: MotionField
) -> tuple[BlockPicture, BlockPicture]:
    """Return the earlier and the later picture that two bands were made from."""
    later = _per_sample(_undo_update, low, shifted_back(high, vectors))
    earlier = _per_sample(_undo_predict, high, shifted(later, vectors))
    return earlier, later


def difference(picture: BlockPicture, base: BlockPicture) -> BlockPicture:
    """Return the picture minus the base, centred on mid-grey."""
    return _per_sample(lambda samples, base_samples: samples - base_samples + _GREY, picture, base)


def _predict(earlier: _SignedPlane, prediction: _SignedPlane) -> _SignedPlane:
    residual = earlier - prediction
    # The halving rounds towards zero.
    rounded = np.where(residual < 0, residual + 1, residual)
    return np.asarray(rounded // 2 + _GREY)


def _undo_predict(high: _SignedPlane, prediction: _SignedPlane) -> _SignedPlane:
    return 2 * (high - _GREY) + prediction


def _update(later: _SignedPlane, high: _SignedPlane) -> _SignedPlane:
    return later + _update_from(high)


def _undo_update(low: _SignedPlane, high: _SignedPlane) -> _SignedPlane:
    return low - _update_from(high)


def _update_from(high: _SignedPlane) -> _SignedPlane:
    return np.asarray((high - _GREY).clip(-_MAX_UPDATE, _MAX_UPDATE))


def _per_sample(
    combine: Callable[[_SignedPlane, _SignedPlane], _SignedPlane],
    first: BlockPicture,
    second: BlockPicture,
) -> BlockPicture:
    """Combine two pictures plane by plane, and clip the result to 8 bits."""
    planes = []
    for first_plane, second_plane in zip(first.planes, second.planes, strict=True):
        combined = combine(first_plane.astype(np.int16), second_plane.astype(np.int16))
        planes.append(combined.clip(0, 255).astype(np.uint8))
    return BlockPicture(*planes)


def write_vectors(fields: list[MotionField]) -> bytes:
    """Code which vectors differ from the one before, and then by how much."""
    zero = np.zeros((1, 2), np.int16)
    vectors = np.concatenate([zero, *(field.reshape(-1, 2) for field in fields)])
    changes = np.diff(vectors, axis=0)
    differs = np.asarray(changes.any(axis=1))
    writer = BitWriter()
    writer.blob(encode_flags(differs), 4)
    for change in changes[differs].ravel().tolist():
        writer.signed(change)
    return writer.finish()


def read_vectors(data: bytes, count: int, grid: tuple[int, int]) -> list[MotionField]:
    """Read this many motion fields, for pictures with this grid of blocks."""
    reader = BitReader(data)
    rows, columns = macroblock_grid(grid)
    differs = decode_flags(reader.blob(4), count * rows * columns)
    changes = np.zeros((len(differs), 2), np.int64)
    changes[differs] = np.reshape([reader.signed() for _ in range(2 * differs.sum())], (-1, 2))
    # The clip keeps the sums from overflowing. A change that it cuts still fails the check below.
    vectors = changes.clip(-3 * MAX_VECTOR, 3 * MAX_VECTOR).cumsum(axis=0)
    if np.abs(vectors).max(initial=0) > MAX_VECTOR:
        raise ProtocolError(f"a vector is over the limit of {MAX_VECTOR // 2} samples")
    return list(vectors.astype(np.int16).reshape(count, rows, columns, 2))
