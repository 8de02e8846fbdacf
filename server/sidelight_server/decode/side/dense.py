"""DISCOVER's block vectors, refined sample by sample with the Cafforio-Rocca recursion."""

import numpy as np

from sidelight.kernels import motion
from sidelight_server.decode.side import discover, warp
from sidelight_server.decode.side.gap import Gap, Prediction


def predict(gap: Gap) -> Prediction:
    vectors = discover.estimate(gap).reshape(-1, 1, 2)[gap.blocks]
    flow = np.repeat(vectors.astype(np.float32) / np.float32(4), 64, axis=1)
    before, after = (np.ascontiguousarray(r.luma) for r in (gap.before, gap.after))
    motion.refine_dense(before, after, gap.position, gap.blocks, flow)
    return warp.along_flow(gap, flow)
