"""The camera's own motion as one affine map, fused block by block with local motion.

The map is fitted at the server, to the block vectors between the references. Fitting it at the
camera, as the papers do with SIFT features, would cost more than all the rest of the encoder.
"""

import cv2
import numpy as np

from sidelight.kernels.motion import MotionField
from sidelight_server.decoder.side_information import discover
from sidelight_server.decoder.side_information.frames import BlockPrediction, WzFrame

_FEWEST = 12  # blocks to fit six parameters to
# The affine map has no noise of its own, so it wins unless it fits this much worse.
_PREFERENCE = 1.3


def predict(gap: WzFrame) -> BlockPrediction:
    local = discover.estimate_motion(gap)
    by_block = BlockPrediction.straight(gap, local)
    if (affine := _fit(gap, local)) is None:
        return by_block
    whole = BlockPrediction.straight(gap, affine)
    fits = _mismatch(whole) < _PREFERENCE * _mismatch(by_block)
    local.reshape(-1, 2)[gap.blocks[fits]] = affine.reshape(-1, 2)[gap.blocks[fits]]
    return BlockPrediction.straight(gap, local)


def _fit(gap: WzFrame, local: MotionField) -> MotionField | None:
    if len(gap.blocks) < _FEWEST:
        return None
    places = 32 * np.moveaxis(np.indices(gap.coded.shape, np.float32)[::-1], 0, 2)
    start = places[gap.coded]
    matrix, _ = cv2.estimateAffine2D(start, start + local[gap.coded], ransacReprojThreshold=3)
    if matrix is None or not np.isfinite(matrix).all():
        return None
    field: MotionField = np.rint(places @ matrix[:, :2].T + matrix[:, 2] - places).astype(
        np.int16, "C"
    )
    return field


def _mismatch(prediction: BlockPrediction) -> np.ndarray:
    return np.asarray(np.abs(prediction.from_before - prediction.from_after).sum(axis=1))
