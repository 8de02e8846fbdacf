"""Motion compensation with a vector for every sample, which the `dense` and `flow` methods share.

A *flow* is float32 (blocks, 64, 2): the x and y of each luma sample's vector, in samples.
"""

import cv2
import numpy as np

from sidelight.kernels.estimation import MotionField
from sidelight.kernels.native import Floats
from sidelight_server.decoder.side_information.frames import (
    LUMA_SAMPLES,
    BlockPrediction,
    ReferenceFrame,
    WzFrame,
)

MAX_QUARTERS = 4096  # the longest component of a block's vector, in quarter samples
_MAX_REMAP_ROWS = 32_000  # OpenCV takes no more in one call.


def sample_positions(frame: WzFrame) -> Floats:
    """Return the x and y of each luma sample of the coded blocks, (blocks, 64, 2)."""
    row, column = np.divmod(frame.blocks, frame.picture.columns)
    y, x = np.divmod(np.arange(LUMA_SAMPLES), 8)
    return np.stack([8 * column[:, None] + x, 8 * row[:, None] + y], -1).astype(np.float32)


def sample_at(
    image: cv2.typing.MatLike, positions: Floats, interpolation: int = cv2.INTER_LINEAR
) -> Floats:
    """Return the image's values at positions that are given as (blocks, samples, 2)."""
    parts = []
    for first in range(0, len(positions), _MAX_REMAP_ROWS):
        part = positions[first : first + _MAX_REMAP_ROWS]
        parts.append(cv2.remap(image, part, None, interpolation, None, cv2.BORDER_REPLICATE))
    return np.concatenate(parts, dtype=np.float32)


def predict_from_flow(frame: WzFrame, flow: Floats) -> BlockPrediction:
    """Assume constant speed along `flow`, which leads from `after` to `before`."""
    positions = sample_positions(frame)
    to_before = flow * frame.position
    to_after = flow * (frame.position - 1)
    return BlockPrediction(
        to_before=_block_field(frame, to_before),
        to_after=_block_field(frame, to_after),
        from_before=_tiles_at(frame.before, positions + to_before),
        from_after=_tiles_at(frame.after, positions + to_after),
    )


def _block_field(frame: WzFrame, flow: Floats) -> MotionField:
    """Return the mean vector of each coded block."""
    field = np.zeros((frame.coded.size, 2), np.int16)
    field[frame.blocks] = np.rint(4 * flow.mean(axis=1)).clip(-MAX_QUARTERS, MAX_QUARTERS)
    return field.reshape(*frame.coded.shape, 2)


def _tiles_at(reference: ReferenceFrame, positions: Floats) -> Floats:
    y, u, v = reference.picture.planes
    # A chroma sample lies midway between two luma samples on a diagonal, at half the scale.
    by_row = positions.reshape(-1, 8, 8, 2)
    diagonal_sums = by_row[:, ::2, ::2] + by_row[:, 1::2, 1::2] - 1
    chroma_positions = np.asarray(diagonal_sums.reshape(-1, 16, 2) / 4, np.float32)
    chroma = [sample_at(plane, chroma_positions).reshape(-1, 4, 4) for plane in (u, v)]
    luma = sample_at(y, positions, cv2.INTER_CUBIC)
    samples: Floats = np.hstack([luma, np.concatenate(chroma, 2).reshape(-1, 32)])
    return samples - np.float32(128)
