"""Side information for a moving camera: one affine map, fused block by block with local motion.

The map is fitted at the server, to the block vectors between the references. Fitting it at the
camera, as the papers do with SIFT features, would cost more than all the rest of the encoder.
"""

import cv2
import numpy as np

from sidelight.kernels.estimation import MotionField
from sidelight.kernels.native import Floats
from sidelight_server.decoder.side_information import discover
from sidelight_server.decoder.side_information.frames import (
    QUARTERS_PER_BLOCK,
    BlockPrediction,
    WzFrame,
)

_MIN_BLOCKS = 12  # to fit six parameters to
# The affine map has no noise of its own, so it is chosen unless its error is this many times more.
_AFFINE_PREFERENCE = 1.3


def predict(frame: WzFrame) -> BlockPrediction:
    field = discover.estimate_motion(frame)
    by_block = BlockPrediction.from_linear_motion(frame, field)
    affine_field = _fit_affine(frame, field)
    if affine_field is None:
        return by_block
    by_affine = BlockPrediction.from_linear_motion(frame, affine_field)
    affine_fits = _mismatch(by_affine) < _AFFINE_PREFERENCE * _mismatch(by_block)
    chosen = frame.blocks[affine_fits]
    field.reshape(-1, 2)[chosen] = affine_field.reshape(-1, 2)[chosen]
    return BlockPrediction.from_linear_motion(frame, field)


def _fit_affine(frame: WzFrame, field: MotionField) -> MotionField | None:
    """Return the field of the affine map that best explains the coded blocks' vectors, if any."""
    if len(frame.blocks) < _MIN_BLOCKS:
        return None
    x_and_y = np.indices(frame.coded.shape, np.float32)[::-1]
    positions = QUARTERS_PER_BLOCK * np.moveaxis(x_and_y, 0, 2)
    start = positions[frame.coded]
    matrix, _ = cv2.estimateAffine2D(start, start + field[frame.coded], ransacReprojThreshold=3)
    if matrix is None or not np.isfinite(matrix).all():
        return None
    vectors = positions @ matrix[:, :2].T + matrix[:, 2] - positions
    affine_field: MotionField = np.rint(vectors).astype(np.int16, "C")
    return affine_field


def _mismatch(prediction: BlockPrediction) -> Floats:
    """Return, for each block, how much the two references disagree about it."""
    return np.asarray(np.abs(prediction.from_before - prediction.from_after).sum(axis=1))
