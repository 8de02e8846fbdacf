"""Motion estimated again, from the partly decoded frame (Ouaret, "Selected Topics on Distributed
Video Coding", section 4.3).

Each reference is now searched by itself, so trajectories need not be straight. Blocks whose old
vector fits badly are suspicious, and get a full search; the rest only look nearby.
"""

import numpy as np

from sidelight.kernels import motion
from sidelight.kernels.motion import Field, Search
from sidelight.kernels.native import Floats
from sidelight_server.decode import tiles
from sidelight_server.decode.side.discover import REACH
from sidelight_server.decode.side.gap import Gap, Prediction, scaled
from sidelight_server.decode.side.reference import Reference

SUSPICIOUS = 4.0  # mean absolute error of a luma sample
SEARCH = Search(outer=1, inner=2, smoothness=6, passes=1)


def refine(gap: Gap, old: Prediction) -> Prediction:
    """`gap.picture` holds the best estimate so far."""
    target = Reference(gap.picture, gap.time_us)
    luma = tiles.read(gap.picture, gap.blocks)[:, :64]

    def search(reference: Reference, start: Field, found: Floats, mirrored: Field) -> Field:
        suspicious = np.zeros_like(gap.coded)
        suspicious.flat[gap.blocks] = np.abs(found[:, :64] - luma).mean(axis=1) > SUSPICIOUS
        hints = [mirrored]
        if suspicious.any():
            hints.append(motion.search_coarse(target.small, reference.small, suspicious, REACH))
        a, b = target.moved(0), reference.moved()
        return motion.search_fine(a, b, gap.coded, start, hints, SEARCH)[0]

    ratio = float(np.clip((gap.position - 1) / gap.position, -8, 8))
    inverse = float(np.clip(1 / ratio, -8, 8))
    to_before = search(gap.before, old.to_before, old.from_before, scaled(old.to_after, inverse))
    to_after = search(gap.after, old.to_after, old.from_after, scaled(to_before, ratio))
    return Prediction.along(gap, to_before, to_after)
