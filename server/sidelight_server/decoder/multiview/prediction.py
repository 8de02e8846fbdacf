"""Side information from neighbouring cameras (Ouaret, "Selected Topics on Distributed Video
Coding", section 5.3). Each method needs a gap with views.
"""

from collections.abc import Callable, Sequence

import numpy as np

from sidelight.kernels import motion
from sidelight.kernels.motion import MotionField
from sidelight.kernels.native import Floats
from sidelight_server.decoder.side_information import discover, frames
from sidelight_server.decoder.side_information.frames import (
    BlockPrediction,
    ReferenceFrame,
    ReferenceView,
    SideInformationMethod,
    WzFrame,
)

_FLOOR = 96 * 4.0  # of a block's squared error, under which all views count alike


def homography(gap: WzFrame) -> BlockPrediction:
    """Their frame as one plane."""
    still = np.zeros((*gap.coded.shape, 2), np.int16)
    found = [frames.read_tiles(view.now.picture, gap.blocks) for view in gap.views]
    return BlockPrediction(still, still, found[0], found[-1])


def disparity(gap: WzFrame) -> BlockPrediction:
    """Their frame, block by block."""

    def by(view: ReferenceView) -> BlockPrediction:
        found = _found(gap, view.now, view.to_now)
        return BlockPrediction(view.to_now, view.to_now, found, found)

    return _merged(gap, by)


def synthesis(gap: WzFrame) -> BlockPrediction:
    """Their frame rendered by its depth track, and block by block. Without one, only the second."""

    def by(view: ReferenceView) -> BlockPrediction:
        found = _found(gap, view.now, view.to_now)
        rendered = frames.read_tiles(view.rendered, gap.blocks) if view.rendered else found
        return BlockPrediction(view.to_now, view.to_now, rendered, found)

    return _merged(gap, by)


def multiview_motion(gap: WzFrame) -> BlockPrediction:
    """Our own references, moved as theirs are seen to move. That need not be in a straight line."""
    return _merged(gap, lambda view: BlockPrediction.along(gap, *view.to_own))


def diagonal(gap: WzFrame) -> BlockPrediction:
    """Their frames before and after, which are often coded more finely than the one between."""

    def by(view: ReferenceView) -> BlockPrediction:
        first, last = (_found(gap, *own) for own in zip(view.theirs, view.to_theirs, strict=True))
        return BlockPrediction(view.to_theirs[0], view.to_theirs[1], first, last)

    return _merged(gap, by)


def morph(gap: WzFrame) -> BlockPrediction:
    """For a camera between two others. The homographies are the pre-warp, after which a point
    moves in a straight line from one view to the other, and we are a fixed share of the way along.
    """
    if len(gap.views) < 2:
        return disparity(gap)
    left, right = gap.views[:2]
    to_left, to_right = (
        np.concatenate([field[gap.coded] for field in view.disparities], dtype=np.float32)
        for view in (left, right)
    )
    apart = to_left - to_right
    is_clear = np.abs(apart) >= max(np.abs(apart).mean(), 1)
    share = np.median(to_left[is_clear] / apart[is_clear]) if is_clear.any() else 0.5
    share = float(np.clip(share, 0.05, 0.95))
    ends = ReferenceFrame(left.now.picture, 0), ReferenceFrame(right.now.picture, 1000)
    between = WzFrame(
        round(1000 * share), *ends, None, None, gap.modes, gap.coded, gap.blocks, gap.picture
    )
    hint = left.to_now - right.to_now
    return BlockPrediction.straight(between, discover.estimate_motion(between, hint))


INTER_VIEW_METHODS: dict[str, SideInformationMethod] = {
    "homography": homography,
    "disparity": disparity,
    "depth": synthesis,
    "motion": multiview_motion,
    "diagonal": diagonal,
    "morph": morph,
}


def _found(gap: WzFrame, source: ReferenceFrame, field: MotionField) -> Floats:
    return motion.compensate(source.search_planes(), source.picture, gap.coded, field, gap.blocks)


def _merged(gap: WzFrame, by: Callable[[ReferenceView], BlockPrediction]) -> BlockPrediction:
    """Each block leans to the views whose frames agree best with ours as it stands."""
    each = [by(view) for view in gap.views]
    if len(each) == 1:
        return each[0]
    ours = frames.read_tiles(gap.picture, gap.blocks)
    errors = [np.square((p.from_before + p.from_after) / 2 - ours).sum(axis=1) for p in each]
    weights = 1 / (np.stack(errors)[..., None] + np.float32(_FLOOR))

    def mean(found: Sequence[Floats]) -> Floats:
        return np.asarray((weights * found).sum(axis=0) / weights.sum(axis=0), np.float32)

    ends = mean([p.from_before for p in each]), mean([p.from_after for p in each])
    return BlockPrediction(each[0].to_before, each[0].to_after, *ends)
