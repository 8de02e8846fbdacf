"""Side information from OpenCV's dense inverse search, run only around the coded blocks."""

import cv2
import numpy as np

from sidelight.media.frame import Plane
from sidelight_server.decoder.side_information import warp
from sidelight_server.decoder.side_information.frames import BlockPrediction, WzFrame

_BORDER = 32  # samples around the coded blocks, where whatever crosses them may start or end
_MIN_SIDE = 64  # samples that the flow's pyramid needs


def predict(frame: WzFrame) -> BlockPrediction:
    x, y, width, height = (8 * blocks for blocks in cv2.boundingRect(frame.coded.view(np.uint8)))
    left = max(x - _BORDER, 0)
    top = max(y - _BORDER, 0)
    window = slice(top, y + height + _BORDER), slice(left, x + width + _BORDER)
    after = _pad_to_min_side(frame.after.luma[window])
    before = _pad_to_min_side(frame.before.luma[window])
    search = cv2.DISOpticalFlow.create(cv2.DISOPTICAL_FLOW_PRESET_FAST)
    field = search.calc(after, before, None)  # type: ignore[call-overload]

    # The field's vectors start in `after`. Step back along them to find those that pass through
    # this frame's samples.
    positions = warp.sample_positions(frame) - np.array([left, top], np.float32)
    flow = warp.sample_at(field, positions)
    for _ in range(2):
        flow = warp.sample_at(field, positions + (frame.position - 1) * flow)
    return warp.predict_from_flow(frame, flow)


def _pad_to_min_side(plane: Plane) -> Plane:
    return np.pad(plane, [(0, max(_MIN_SIDE - side, 0)) for side in plane.shape], "edge")
