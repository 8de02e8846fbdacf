"""The default side information: block motion as in the DISCOVER codec, and its later refinement.

Before any bits have arrived, `predict` interpolates between the references in three steps: a
forward search, bidirectional refinement to a quarter sample, and weighted median smoothing.

Between stages, `refine_motion` searches again for the partly decoded frame itself (Ouaret,
"Selected Topics on Distributed Video Coding", section 4.3). It serves every method.
"""

import numpy as np

from sidelight.kernels import estimation
from sidelight.kernels.estimation import MotionField, MotionSearchSettings
from sidelight.kernels.native import Flags, Floats, Ints
from sidelight_server.decoder.side_information.frames import (
    LUMA_SAMPLES,
    QUARTERS_PER_BLOCK,
    BlockPrediction,
    ReferenceFrame,
    WzFrame,
    dilate,
    read_tiles,
    scale_field,
)

COARSE_RANGE = 16  # of the coarse search, in samples of the quarter-size picture
FORWARD = MotionSearchSettings(outer=1, inner=0, smoothness=4, passes=2)
BIDIRECTIONAL = MotionSearchSettings(outer=1, inner=0, smoothness=8, passes=2)
_REFINEMENT = MotionSearchSettings(outer=1, inner=2, smoothness=6, passes=1)
# A vector is suspect if its block's luma samples are off by more than this, on average.
_SUSPECT_ERROR = 4.0
_MAX_MIRROR_RATIO = 8  # by which a vector into one reference is scaled, as a hint for the other


def predict(frame: WzFrame) -> BlockPrediction:
    return BlockPrediction.from_linear_motion(frame, estimate_motion(frame))


def estimate_motion(frame: WzFrame, *hints: MotionField) -> MotionField:
    """Return the motion from `after` to `before` that passes through each coded block."""
    # Whatever moves through a coded block starts and ends in or beside blocks that changed.
    # The mode of a block that did not change is 0.
    active = dilate(frame.modes > 0, 3)
    forward, errors = forward_search(frame.after, frame.before, active, *hints)
    start = _project_vectors(forward, errors, active, 1 - frame.position)
    before = frame.before.search_planes(frame.position)
    after = frame.after.search_planes(frame.position - 1)
    field, _ = estimation.search_fine(
        before, after, frame.coded, start, [forward, *hints], BIDIRECTIONAL
    )
    return estimation.weighted_median(before, after, frame.coded, field)


def forward_search(
    start: ReferenceFrame, end: ReferenceFrame, active: Flags, *hints: MotionField
) -> tuple[MotionField, Ints]:
    """Return where each active block of `start` is found in `end`, and its error there."""
    coarse = estimation.search_coarse(start.quarter_luma, end.quarter_luma, active, COARSE_RANGE)
    return estimation.search_fine(
        start.search_planes(0), end.search_planes(), active, coarse, list(hints), FORWARD
    )


def _project_vectors(
    forward: MotionField, errors: Ints, active: Flags, share: float
) -> MotionField:
    """Give each vector to the block that it crosses `share` of the way along.

    Where several cross one block, the vector with the smallest error is written last, and stays.
    """
    row, column = np.nonzero(active)
    worst_first = np.argsort(-errors[row, column], kind="stable")
    row = row[worst_first]
    column = column[worst_first]
    vectors = forward[row, column]
    x, y = np.rint(vectors * (share / QUARTERS_PER_BLOCK)).astype(np.intp).T
    rows, columns = active.shape
    projected = forward.copy()
    projected[(row + y).clip(0, rows - 1), (column + x).clip(0, columns - 1)] = vectors
    return projected


def refine_motion(frame: WzFrame, previous: BlockPrediction) -> BlockPrediction:
    """Search for `frame.picture`, the best estimate so far, in each reference.

    Each reference is searched by itself, so trajectories need not be straight. Blocks whose
    previous vector fits badly get a full search, and the rest only look nearby.
    """
    target = ReferenceFrame(frame.picture, frame.time_us)
    target_luma = read_tiles(frame.picture, frame.blocks)[:, :LUMA_SAMPLES]

    def search(
        reference: ReferenceFrame, start: MotionField, predicted: Floats, mirrored: MotionField
    ) -> MotionField:
        errors = np.abs(predicted[:, :LUMA_SAMPLES] - target_luma).mean(axis=1)
        suspect = np.zeros_like(frame.coded)
        suspect.flat[frame.blocks] = errors > _SUSPECT_ERROR
        hints = [mirrored]
        if suspect.any():
            coarse = estimation.search_coarse(
                target.quarter_luma, reference.quarter_luma, suspect, COARSE_RANGE
            )
            hints.append(coarse)
        field, _ = estimation.search_fine(
            target.search_planes(0),
            reference.search_planes(),
            frame.coded,
            start,
            hints,
            _REFINEMENT,
        )
        return field

    # At constant speed, the vector into one reference is a fixed multiple of that into the other.
    after_per_before = _limit_ratio((frame.position - 1) / frame.position)
    before_per_after = _limit_ratio(1 / after_per_before)
    mirrored = scale_field(previous.to_after, before_per_after)
    to_before = search(frame.before, previous.to_before, previous.from_before, mirrored)
    mirrored = scale_field(to_before, after_per_before)
    to_after = search(frame.after, previous.to_after, previous.from_after, mirrored)
    return BlockPrediction.from_vectors(frame, to_before, to_after)


def _limit_ratio(ratio: float) -> float:
    return float(np.clip(ratio, -_MAX_MIRROR_RATIO, _MAX_MIRROR_RATIO))
