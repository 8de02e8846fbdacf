"""Side information along curved trajectories.

Each block is tracked on into the frames beyond its references, and a polynomial is passed through
the places where it is found. Times are in reference intervals from the WZ frame. Offsets are in
quarter samples from the block, as (rows, columns, 2).
"""

import math

import numpy as np
from numpy.typing import NDArray

from sidelight.kernels import estimation
from sidelight.kernels.estimation import MotionField
from sidelight_server.decoder.side_information import discover
from sidelight_server.decoder.side_information.frames import (
    QUARTERS_PER_BLOCK,
    BlockPrediction,
    ReferenceFrame,
    WzFrame,
    scale_field,
)
from sidelight_server.decoder.side_information.warp import MAX_QUARTERS

_MAX_INTERVALS = 32  # A frame that is further than this from its reference says nothing useful.


def predict(frame: WzFrame) -> BlockPrediction:
    field = discover.estimate_motion(frame)
    interval_us = frame.after.time_us - frame.before.time_us
    if not interval_us:
        return BlockPrediction.from_linear_motion(frame, field)

    before_time = -frame.position
    after_time = 1 - frame.position
    offsets = {before_time: field * frame.position, after_time: field * (frame.position - 1)}
    for near, far in ((frame.before, frame.earlier), (frame.after, frame.later)):
        if far is None or abs(far.time_us - near.time_us) > _MAX_INTERVALS * interval_us:
            continue
        offset = offsets[before_time if near is frame.before else after_time]
        linear = scale_field(field, (near.time_us - far.time_us) / interval_us)
        far_time = (far.time_us - frame.time_us) / interval_us
        offsets[far_time] = offset + _track_onward(frame, offset, near, far, linear)

    # Lagrange's formula gives the curve's offset at time 0. That of a straight line is 0.
    bend = sum(
        offset * math.prod(other / (other - time) for other in offsets if other != time)
        for time, offset in offsets.items()
    )
    to_before, to_after = (
        np.rint(field * share - bend).clip(-MAX_QUARTERS, MAX_QUARTERS).astype(np.int16)
        for share in (frame.position, frame.position - 1)
    )
    return BlockPrediction.from_vectors(frame, to_before, to_after)


def _track_onward(
    frame: WzFrame,
    offset: NDArray[np.number],
    near: ReferenceFrame,
    far: ReferenceFrame,
    linear: MotionField,
) -> MotionField:
    """Return each block's vector from `near`, where it lies at `offset`, on to `far`.

    The search starts from `linear`, the vectors that constant speed would give.
    """
    row, column = np.indices(frame.coded.shape)
    x, y = np.moveaxis(np.rint(offset / QUARTERS_PER_BLOCK).astype(np.intp), 2, 0)
    near_row = (row + y).clip(0, row.max())
    near_column = (column + x).clip(0, column.max())
    reached = near_row[frame.coded], near_column[frame.coded]

    active = np.zeros_like(frame.coded)
    active[reached] = True
    start = np.zeros_like(linear)
    start[reached] = linear[frame.coded]
    found, _ = estimation.search_fine(
        near.search_planes(0), far.search_planes(), active, start, [], discover.BIDIRECTIONAL
    )
    return np.asarray(found[near_row, near_column])
