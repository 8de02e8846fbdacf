"""Block interpolation as in the DISCOVER codec: forward search, bidirectional refinement to a
quarter sample, and weighted median smoothing.
"""

import cv2
import numpy as np

from sidelight.kernels import motion
from sidelight.kernels.motion import MotionField, MotionSearchSettings
from sidelight.kernels.native import Flags, Floats, Ints
from sidelight_server.decoder.side_information import frames
from sidelight_server.decoder.side_information.frames import (
    BlockPrediction,
    ReferenceFrame,
    WzFrame,
    scaled,
)

REACH = 16  # of the coarse search, in fours of samples
FORWARD = MotionSearchSettings(outer=1, inner=0, smoothness=4, passes=2)
BIDIRECTIONAL = MotionSearchSettings(outer=1, inner=0, smoothness=8, passes=2)


def predict(gap: WzFrame) -> BlockPrediction:
    return BlockPrediction.straight(gap, estimate_motion(gap))


def estimate_motion(gap: WzFrame, *hints: MotionField) -> MotionField:
    """The motion from `after` to `before` that passes through each coded block."""
    # Whatever moves through a coded block starts and ends in or beside blocks that changed.
    near = cv2.dilate(gap.modes, np.ones((3, 3), np.uint8)) > 0
    forward, errors = forward_search(gap.after, gap.before, near, *hints)
    start = _crossing(forward, errors, near, 1 - gap.position)
    a, b = gap.before.search_planes(gap.position), gap.after.search_planes(gap.position - 1)
    field, _ = motion.search_fine(a, b, gap.coded, start, [forward, *hints], BIDIRECTIONAL)
    return motion.weighted_median(a, b, gap.coded, field)


def forward_search(
    start: ReferenceFrame, end: ReferenceFrame, active: Flags, *hints: MotionField
) -> tuple[MotionField, Ints]:
    """Where each active block of `start` is found in `end`, and how badly it fits there."""
    coarse = motion.search_coarse(start.quarter_luma, end.quarter_luma, active, REACH)
    return motion.search_fine(
        start.search_planes(0), end.search_planes(), active, coarse, list(hints), FORWARD
    )


def _crossing(forward: MotionField, errors: Ints, active: Flags, share: float) -> MotionField:
    """Give each vector to the block that it crosses `share` of the way along. The best fit wins."""
    row, column = np.nonzero(active)
    worst_first = np.argsort(-errors[row, column], kind="stable")
    row, column = row[worst_first], column[worst_first]
    vectors = forward[row, column]
    x, y = np.rint(vectors * (share / 32)).astype(np.intp).T
    crossing = forward.copy()
    rows, columns = active.shape
    crossing[(row + y).clip(0, rows - 1), (column + x).clip(0, columns - 1)] = vectors
    return crossing


# MERGED: Motion estimated again, from the partly decoded frame (Ouaret, "Selected Topics on Distributed
# MERGED: Video Coding", section 4.3).
# MERGED:
# MERGED: Each reference is now searched by itself, so trajectories need not be straight. Blocks whose old
# MERGED: vector fits badly are suspicious, and get a full search; the rest only look nearby.

SUSPICIOUS = 4.0  # mean absolute error of a luma sample
SEARCH = MotionSearchSettings(outer=1, inner=2, smoothness=6, passes=1)


def refine_motion(gap: WzFrame, old: BlockPrediction) -> BlockPrediction:
    """`gap.picture` holds the best estimate so far."""
    target = ReferenceFrame(gap.picture, gap.time_us)
    luma = frames.read_tiles(gap.picture, gap.blocks)[:, :64]

    def search(
        reference: ReferenceFrame, start: MotionField, found: Floats, mirrored: MotionField
    ) -> MotionField:
        suspicious = np.zeros_like(gap.coded)
        suspicious.flat[gap.blocks] = np.abs(found[:, :64] - luma).mean(axis=1) > SUSPICIOUS
        hints = [mirrored]
        if suspicious.any():
            hints.append(
                motion.search_coarse(target.quarter_luma, reference.quarter_luma, suspicious, REACH)
            )
        a, b = target.search_planes(0), reference.search_planes()
        return motion.search_fine(a, b, gap.coded, start, hints, SEARCH)[0]

    ratio = float(np.clip((gap.position - 1) / gap.position, -8, 8))
    inverse = float(np.clip(1 / ratio, -8, 8))
    to_before = search(gap.before, old.to_before, old.from_before, scaled(old.to_after, inverse))
    to_after = search(gap.after, old.to_after, old.from_after, scaled(to_before, ratio))
    return BlockPrediction.along(gap, to_before, to_after)
