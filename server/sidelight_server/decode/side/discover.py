"""Block interpolation as in the DISCOVER codec: forward search, bidirectional refinement to a
quarter sample, and weighted median smoothing.
"""

import cv2
import numpy as np

from sidelight.kernels import motion
from sidelight.kernels.motion import Field, Search
from sidelight.kernels.native import Flags, Ints
from sidelight_server.decode.side.gap import Gap, Prediction
from sidelight_server.decode.side.reference import Reference

REACH = 16  # of the coarse search, in fours of samples
FORWARD = Search(outer=1, inner=0, smoothness=4, passes=2)
BIDIRECTIONAL = Search(outer=1, inner=0, smoothness=8, passes=2)


def predict(gap: Gap) -> Prediction:
    return Prediction.straight(gap, estimate(gap))


def estimate(gap: Gap, *hints: Field) -> Field:
    """The motion from `after` to `before` that passes through each coded block."""
    # Whatever moves through a coded block starts and ends in or beside blocks that changed.
    near = cv2.dilate(gap.modes, np.ones((3, 3), np.uint8)) > 0
    forward, errors = follow(gap.after, gap.before, near, *hints)
    start = _crossing(forward, errors, near, 1 - gap.position)
    a, b = gap.before.moved(gap.position), gap.after.moved(gap.position - 1)
    field, _ = motion.search_fine(a, b, gap.coded, start, [forward, *hints], BIDIRECTIONAL)
    return motion.weighted_median(a, b, gap.coded, field)


def follow(start: Reference, end: Reference, active: Flags, *hints: Field) -> tuple[Field, Ints]:
    """Where each active block of `start` is found in `end`, and how badly it fits there."""
    coarse = motion.search_coarse(start.small, end.small, active, REACH)
    return motion.search_fine(start.moved(0), end.moved(), active, coarse, list(hints), FORWARD)


def _crossing(forward: Field, errors: Ints, active: Flags, share: float) -> Field:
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
