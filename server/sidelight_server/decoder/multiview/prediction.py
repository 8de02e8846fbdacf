"""Inter-view prediction: our coded blocks, as predicted from the reference cameras' frames.

The methods are those of Ouaret, "Selected Topics on Distributed Video Coding", section 5.3. Each
takes a WZ frame and at least one `ReferenceView` of it.

A view has five frames. Disparity can only be measured at the references' times, where we have
frames too. The reference camera's own motion then carries it to the time of the WZ frame:

    ours     before ........ WZ frame ........ after
               |                                 |       disparities
    theirs   before <------- current --------> after
                       their motion
"""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from sidelight.kernels import estimation
from sidelight.kernels.estimation import MotionField, MotionSearchSettings
from sidelight.kernels.native import BANDS, Flags, Floats
from sidelight.kernels.picture import BlockPicture
from sidelight_server.decoder.multiview.depth_rendering import (
    fill_disocclusions,
    fit_parallax,
    forward_warp,
)
from sidelight_server.decoder.side_information import discover
from sidelight_server.decoder.side_information.frames import (
    QUARTERS_PER_BLOCK,
    BlockPrediction,
    ReferenceFrame,
    WzFrame,
    dilate,
    read_tiles,
)

_REFINEMENT = MotionSearchSettings(outer=1, inner=1, smoothness=8, passes=1)
_MIN_TEXTURE = 3.0  # the standard deviation of luma in a block whose vector can be believed
_ERROR_FLOOR = BANDS * 4.0  # Below this squared error of a block, all views count about alike.
_MORPH_SPAN = 1000  # the made-up time between the two cameras of a morph


class ReferenceView:
    """A reference camera's view of one WZ frame, and the vectors that lead into it.

    `theirs` is that camera's frames at the times of our two references, and `current` its frame at
    the time of the WZ frame. They are already in our geometry and exposure, except for parallax.
    `inverse_depth_of` gives the inverse depth of one of those frames, if it is known.

    Fields start at the WZ frame's blocks, unless they say otherwise. A list of two fields has one
    for the earlier reference, and one for the later.
    """

    def __init__(
        self,
        frame: WzFrame,
        theirs: tuple[ReferenceFrame, ReferenceFrame],
        current: ReferenceFrame,
        inverse_depth_of: Callable[[ReferenceFrame], Floats | None] = lambda _: None,
    ) -> None:
        self.ours = frame.before, frame.after
        self.theirs = theirs
        self.current = current
        self._coded = frame.coded
        self._share_of_after = np.float32(min(frame.position, 1))
        self._inverse_depth_of = inverse_depth_of

    @cached_property
    def disparities(self) -> list[MotionField]:
        """From each of our references to their frame of that time. These start in ours."""
        pairs = zip(self.ours, self.theirs, strict=True)
        return [_search(ours, theirs, self._active) for ours, theirs in pairs]

    @cached_property
    def to_current(self) -> MotionField:
        """To their current frame. A block keeps the disparity that it had, wherever it was."""
        first_estimate = self._interpolate(self.disparities)
        motions = [_look_up(field, first_estimate) for field in self._their_motion]
        return self._interpolate(list(map(_look_up, self.disparities, motions, strict=True)))

    @cached_property
    def to_theirs(self) -> list[MotionField]:
        """To their current frame, and then along their motion."""
        return [self._continue_along(field) for field in self._their_motion]

    @cached_property
    def to_ours(self) -> list[MotionField]:
        """To their current frame, along their motion, and back across to our references."""
        return [
            to_theirs - _look_up(disparity, to_theirs - self.to_current)
            for to_theirs, disparity in zip(self.to_theirs, self.disparities, strict=True)
        ]

    @cached_property
    def rendered(self) -> BlockPicture | None:
        """Their current frame as we would see it, rendered from its depth map.

        It is None unless their depth explains the disparities at our later reference.
        """
        their_after = self.theirs[1]
        depth_after = self._inverse_depth_of(their_after)
        depth_now = self._inverse_depth_of(self.current)
        if depth_after is None or depth_now is None:
            return None
        to_ours = _search(their_after, self.ours[1], self._active)
        shifts = to_ours.astype(np.float32) / np.float32(4)
        luma_blocks = their_after.luma.reshape(len(shifts), 8, -1, 8)
        is_reliable = self._active & (luma_blocks.std(axis=(1, 3)) > _MIN_TEXTURE)
        parallax = fit_parallax(depth_after[4::8, 4::8], shifts, is_reliable)
        if parallax is None:
            return None
        warped = forward_warp(self.current.picture.planes, parallax(depth_now), depth_now)
        return BlockPicture(*fill_disocclusions(warped))

    def refine(self, target: ReferenceFrame) -> None:
        """Search their frames again, for our partly decoded frame (Ouaret, section 5.4)."""

        def search(source: ReferenceFrame, start: MotionField, *hints: MotionField) -> MotionField:
            planes = target.search_planes(0), source.search_planes()
            return estimation.search_fine(*planes, self._coded, start, list(hints), _REFINEMENT)[0]

        # Both of these follow from the first `to_current`, so compute them before it changes.
        previous_to_theirs = self.to_theirs
        _ = self.to_ours
        coarse = estimation.search_coarse(
            target.quarter_luma, self.current.quarter_luma, self._coded, discover.COARSE_RANGE
        )
        self.to_current = search(self.current, self.to_current, coarse, *self.disparities)
        each_side = zip(self.theirs, previous_to_theirs, self._their_motion, strict=True)
        self.to_theirs = [
            search(source, start, self._continue_along(their_motion))
            for source, start, their_motion in each_side
        ]

    @cached_property
    def _active(self) -> Flags:
        return dilate(self._coded, 5)

    @cached_property
    def _their_motion(self) -> list[MotionField]:
        """From their current frame to their other two. These start in their current frame."""
        rows, columns = _blocks_reached(self.disparities[0])
        active = self._active.copy()
        active[rows[self._active], columns[self._active]] = True
        return [_search(self.current, other, active) for other in self.theirs]

    def _continue_along(self, their_motion: MotionField) -> MotionField:
        return self.to_current + _look_up(their_motion, self.to_current)

    def _interpolate(self, fields: list[MotionField]) -> MotionField:
        before, after = fields
        return np.asarray(np.rint(before + self._share_of_after * (after - before)), np.int16)


type InterViewMethod = Callable[[WzFrame, Sequence[ReferenceView]], BlockPrediction]


def by_homography(frame: WzFrame, views: Sequence[ReferenceView]) -> BlockPrediction:
    """Take their current frame as it is, as if the scene were one plane."""
    zero = np.zeros((*frame.coded.shape, 2), np.int16)
    tiles = [read_tiles(view.current.picture, frame.blocks) for view in views]
    return BlockPrediction(zero, zero, tiles[0], tiles[-1])


def by_disparity(frame: WzFrame, views: Sequence[ReferenceView]) -> BlockPrediction:
    """Compensate their current frame block by block."""
    predictions = []
    for view in views:
        tiles = view.current.compensate(frame.coded, view.to_current, frame.blocks)
        predictions.append(BlockPrediction(view.to_current, view.to_current, tiles, tiles))
    return _merge_views(frame, predictions)


def by_depth(frame: WzFrame, views: Sequence[ReferenceView]) -> BlockPrediction:
    """Pair `by_disparity` with their current frame rendered from its depth, if it has any."""
    predictions = []
    for view in views:
        tiles = view.current.compensate(frame.coded, view.to_current, frame.blocks)
        rendered = read_tiles(view.rendered, frame.blocks) if view.rendered else tiles
        predictions.append(BlockPrediction(view.to_current, view.to_current, rendered, tiles))
    return _merge_views(frame, predictions)


def by_motion(frame: WzFrame, views: Sequence[ReferenceView]) -> BlockPrediction:
    """Move our references as their frames are seen to move, which need not be straight."""
    predictions = [BlockPrediction.from_vectors(frame, *view.to_ours) for view in views]
    return _merge_views(frame, predictions)


def by_diagonal(frame: WzFrame, views: Sequence[ReferenceView]) -> BlockPrediction:
    """Use their frames before and after, which are often coded more finely than the current one."""
    predictions = []
    for view in views:
        before, after = view.theirs
        to_before, to_after = view.to_theirs
        from_before = before.compensate(frame.coded, to_before, frame.blocks)
        from_after = after.compensate(frame.coded, to_after, frame.blocks)
        predictions.append(BlockPrediction(to_before, to_after, from_before, from_after))
    return _merge_views(frame, predictions)


def by_morphing(frame: WzFrame, views: Sequence[ReferenceView]) -> BlockPrediction:
    """Interpolate between two cameras that stand on either side of ours.

    The homographies are the pre-warp of view morphing. After it, a point moves in a straight line
    from one view to the other, and our camera is a fixed share of the way along. So the views can
    be treated like two references in time.
    """
    if len(views) < 2:
        return by_disparity(frame, views)
    left, right = views[:2]
    between = WzFrame(
        time_us=round(_MORPH_SPAN * _position_between(frame.coded, left, right)),
        before=ReferenceFrame(left.current.picture, 0),
        after=ReferenceFrame(right.current.picture, _MORPH_SPAN),
        modes=frame.modes,
        coded=frame.coded,
        blocks=frame.blocks,
        picture=frame.picture,
    )
    hint = left.to_current - right.to_current
    return BlockPrediction.from_linear_motion(between, discover.estimate_motion(between, hint))


# By the names that `--across-views` takes.
INTER_VIEW_METHODS: dict[str, InterViewMethod] = {
    "homography": by_homography,
    "disparity": by_disparity,
    "depth": by_depth,
    "motion": by_motion,
    "diagonal": by_diagonal,
    "morph": by_morphing,
}


def _position_between(coded: Flags, left: ReferenceView, right: ReferenceView) -> float:
    """Return where our camera stands, from 0 at `left` to 1 at `right`."""
    to_left = np.concatenate([field[coded] for field in left.disparities], dtype=np.float32)
    to_right = np.concatenate([field[coded] for field in right.disparities], dtype=np.float32)
    total = to_left - to_right
    is_large = np.abs(total) >= max(float(np.abs(total).mean()), 1)
    if not is_large.any():
        return 0.5
    return float(np.clip(np.median(to_left[is_large] / total[is_large]), 0.05, 0.95))


def _merge_views(frame: WzFrame, predictions: Sequence[BlockPrediction]) -> BlockPrediction:
    """Average the views' predictions. Each block favours those that agree with our picture."""
    first = predictions[0]
    if len(predictions) == 1:
        return first
    ours = read_tiles(frame.picture, frame.blocks)
    errors = [
        np.square((prediction.from_before + prediction.from_after) / 2 - ours).sum(axis=1)
        for prediction in predictions
    ]
    weights = 1 / (np.stack(errors)[..., None] + np.float32(_ERROR_FLOOR))

    def weighted_mean(tiles: Sequence[Floats]) -> Floats:
        return np.asarray((weights * tiles).sum(axis=0) / weights.sum(axis=0), np.float32)

    return BlockPrediction(
        to_before=first.to_before,
        to_after=first.to_after,
        from_before=weighted_mean([prediction.from_before for prediction in predictions]),
        from_after=weighted_mean([prediction.from_after for prediction in predictions]),
    )


def _search(start: ReferenceFrame, end: ReferenceFrame, active: Flags) -> MotionField:
    field, _ = discover.forward_search(start, end, active)
    return field


def _look_up(values: MotionField, vectors: MotionField) -> MotionField:
    """Return, for each block, the value at the block that its vector leads to."""
    return np.asarray(values[_blocks_reached(vectors)])


def _blocks_reached(vectors: MotionField) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """Return the row and the column that each block's vector leads to."""
    rows, columns = vectors.shape[:2]
    row, column = np.ogrid[:rows, :columns]
    moves = (vectors + QUARTERS_PER_BLOCK // 2) // QUARTERS_PER_BLOCK
    return (row + moves[..., 1]).clip(0, rows - 1), (column + moves[..., 0]).clip(0, columns - 1)
