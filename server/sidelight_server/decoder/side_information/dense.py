"""Side information from a vector for every sample.

It starts from DISCOVER's block vectors, and refines them with the Cafforio-Rocca recursion.
"""

from dataclasses import replace

import numpy as np

from sidelight.kernels import estimation
from sidelight_server.decoder.side_information import discover, warp
from sidelight_server.decoder.side_information.frames import LUMA_SAMPLES, BlockPrediction, WzFrame


def predict(frame: WzFrame) -> BlockPrediction:
    field = discover.estimate_motion(frame)
    block_vectors = field.reshape(-1, 1, 2)[frame.blocks].astype(np.float32) / np.float32(4)
    flow = np.repeat(block_vectors, LUMA_SAMPLES, axis=1)
    unrefined = warp.predict_from_flow(frame, flow)

    before = np.ascontiguousarray(frame.before.luma)
    after = np.ascontiguousarray(frame.after.luma)
    estimation.refine_dense(before, after, frame.position, frame.blocks, flow)
    refined = warp.predict_from_flow(frame, flow)

    # Overlapping the blocks gains more than the recursion does. So the overlapped prediction is
    # the base, and half of the recursion's change is added to it.
    overlapped = BlockPrediction.from_linear_motion(frame, field)
    return replace(
        overlapped,
        from_before=overlapped.from_before + (refined.from_before - unrefined.from_before) / 2,
        from_after=overlapped.from_after + (refined.from_after - unrefined.from_after) / 2,
    )
