"""OpenCV's dense inverse search, over the part of the picture that has coded blocks."""

import cv2
import numpy as np

from sidelight_server.decoder.side_information import warp
from sidelight_server.decoder.side_information.frames import BlockPrediction, WzFrame

_SURROUND = 32  # samples around the coded blocks, where what crosses them may start or end
_SMALLEST = 64  # a side that the flow's pyramid can work with


def predict(gap: WzFrame) -> BlockPrediction:
    x, y, width, height = (8 * n for n in cv2.boundingRect(gap.coded.view(np.uint8)))
    left, top = max(x - _SURROUND, 0), max(y - _SURROUND, 0)
    window = slice(top, y + height + _SURROUND), slice(left, x + width + _SURROUND)
    after, before = (
        np.pad(crop, [(0, max(_SMALLEST - side, 0)) for side in crop.shape], "edge")
        for crop in (gap.after.luma[window], gap.before.luma[window])
    )
    search = cv2.DISOpticalFlow.create(cv2.DISOPTICAL_FLOW_PRESET_FAST)
    field = search.calc(after, before, None)  # type: ignore[call-overload]
    # The field is anchored in `after`; step back along it to find what passes through the gap.
    at = warp.positions(gap) - np.array([left, top], np.float32)
    flow = warp.look_up(field, at)
    for _ in range(2):
        flow = warp.look_up(field, at + (gap.position - 1) * flow)
    return warp.along_flow(gap, flow)
