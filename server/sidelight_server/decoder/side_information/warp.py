"""Prediction from a vector for every sample."""

import cv2
import numpy as np

from sidelight.kernels.motion import MotionField
from sidelight.kernels.native import Floats
from sidelight_server.decoder.side_information.frames import (
    BlockPrediction,
    ReferenceFrame,
    WzFrame,
)

_REMAP_ROWS = 32_000  # OpenCV takes no more in one call


def positions(gap: WzFrame) -> Floats:
    """The x and y of each luma sample of the coded blocks, (blocks, 64, 2)."""
    row, column = np.divmod(gap.blocks, gap.picture.columns)
    y, x = np.divmod(np.arange(64), 8)
    return np.stack([8 * column[:, None] + x, 8 * row[:, None] + y], -1).astype(np.float32)


def look_up(image: cv2.typing.MatLike, at: Floats, method: int = cv2.INTER_LINEAR) -> Floats:
    """The image's values at (blocks, samples, 2) positions."""
    pieces = [
        cv2.remap(image, at[first : first + _REMAP_ROWS], None, method, None, cv2.BORDER_REPLICATE)
        for first in range(0, len(at), _REMAP_ROWS)
    ]
    return np.concatenate(pieces, dtype=np.float32)


def along_flow(gap: WzFrame, flow: Floats) -> BlockPrediction:
    """For steady motion along `flow`, (blocks, 64, 2) in samples from `after` to `before`."""
    at = positions(gap)
    back, on = flow * gap.position, flow * (gap.position - 1)
    return BlockPrediction(
        _field(gap, back),
        _field(gap, on),
        _tiles(gap.before, at + back),
        _tiles(gap.after, at + on),
    )


def _field(gap: WzFrame, flow: Floats) -> MotionField:
    field = np.zeros((gap.coded.size, 2), np.int16)
    field[gap.blocks] = np.rint(4 * flow.mean(axis=1)).clip(-4096, 4096)
    return field.reshape(*gap.coded.shape, 2)


def _tiles(reference: ReferenceFrame, at: Floats) -> Floats:
    y, u, v = reference.picture.planes
    corners = at.reshape(-1, 8, 8, 2)
    halved = corners[:, ::2, ::2] + corners[:, 1::2, 1::2] - 1
    halved = np.asarray(halved.reshape(-1, 16, 2) / 4, np.float32)
    chroma = np.concatenate([look_up(plane, halved).reshape(-1, 4, 4) for plane in (u, v)], 2)
    return np.hstack([look_up(y, at, cv2.INTER_CUBIC), chroma.reshape(-1, 32)]) - np.float32(128)
