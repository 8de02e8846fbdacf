"""DISCOVER's block vectors, refined sample by sample with the Cafforio-Rocca recursion."""

from dataclasses import replace

import numpy as np

from sidelight.kernels import motion
from sidelight_server.decoder.side_information import discover, warp
from sidelight_server.decoder.side_information.frames import BlockPrediction, WzFrame


def predict(gap: WzFrame) -> BlockPrediction:
    field = discover.estimate_motion(gap)
    flow = np.repeat(
        field.reshape(-1, 1, 2)[gap.blocks].astype(np.float32) / np.float32(4), 64, axis=1
    )
    start = warp.along_flow(gap, flow)
    before, after = (np.ascontiguousarray(r.luma) for r in (gap.before, gap.after))
    motion.refine_dense(before, after, gap.position, gap.blocks, flow)
    # Overlapping the blocks is worth more than the recursion, so half of its change goes on top.
    refined, overlapped = warp.along_flow(gap, flow), BlockPrediction.straight(gap, field)
    return replace(
        overlapped,
        from_before=overlapped.from_before + (refined.from_before - start.from_before) / 2,
        from_after=overlapped.from_after + (refined.from_after - start.from_after) / 2,
    )
