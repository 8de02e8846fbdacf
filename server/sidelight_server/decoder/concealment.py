"""Fills in the blocks of a picture that were lost on the link.

It follows Ouaret, "Selected Topics on Distributed Video Coding", section 4.4.

- *Spatial* concealment spreads what surrounds a hole into it, along the picture's edges.
- *Temporal* concealment copies from an earlier picture, moved as the blocks around the hole moved.
- *Hybrid* concealment starts with the spatial result. That is blurred, but it belongs to this
  frame, so it shows which motion to believe. The motion then brings the detail.
"""

import enum
from typing import NamedTuple

import cv2
import numpy as np
from numpy.typing import NDArray

from sidelight.kernels import estimation
from sidelight.kernels.estimation import MotionField, MotionSearchSettings
from sidelight.kernels.native import Flags, Floats
from sidelight.kernels.picture import BlockMode, BlockPicture, compose
from sidelight.media.frame import Plane
from sidelight_server.decoder.side_information import discover
from sidelight_server.decoder.side_information.frames import (
    ReferenceFrame,
    block_numbers,
    dilate,
    to_samples,
    write_tiles,
)

_BLOCK_SIDES = 8, 4, 4  # in each plane
_MID_GREY = 128
_BORDER = 24  # samples around the holes that spatial concealment looks at
_MAX_EDGE_LENGTH = 40  # samples that an edge is followed, each way
_MISMATCH_DECAY = 8.0  # samples over which a mismatch at a hole's border fades
# The spatial result errs more, the more detail there is around the hole and the deeper the hole
# is. These are its squared error for each unit of both, and the detail of a flat area.
_SPATIAL_ERROR_RATE = 0.3
_MIN_DETAIL = 1.0
# The spatial result is blurred, so it may change a vector only where that gains much.
_GUIDED_SEARCH = MotionSearchSettings(outer=1, inner=0, smoothness=400, passes=1)


class Concealment(enum.StrEnum):
    """The methods that `--concealment` chooses from."""

    HYBRID = "hybrid"
    SPATIAL = "spatial"
    TEMPORAL = "temporal"


def conceal(
    picture: BlockPicture, lost: Flags, earlier: ReferenceFrame | None, method: Concealment
) -> None:
    """Overwrite the `lost` blocks. Without an `earlier` frame, every method is spatial."""
    if lost.all():
        for number, plane in enumerate(picture.planes):
            plane[:] = earlier.picture.planes[number] if earlier else _MID_GREY
        return
    if earlier is None or method is Concealment.SPATIAL:
        _conceal_spatially(picture, lost)
        return

    is_hybrid = method is Concealment.HYBRID
    if is_hybrid:
        _conceal_spatially(picture, lost)
    predicted = _predict_temporally(picture, lost, earlier, is_guided=is_hybrid)
    for plane, temporal, side in zip(picture.planes, predicted.planes, _BLOCK_SIDES, strict=True):
        hole = _per_sample(lost, side)
        result = _combine(plane, temporal, hole) if is_hybrid else temporal
        plane[hole] = result[hole]


def _conceal_spatially(picture: BlockPicture, lost: Flags) -> None:
    for number, (plane, side) in enumerate(zip(picture.planes, _BLOCK_SIDES, strict=True)):
        hole = _per_sample(lost, side)
        x, y, width, height = cv2.boundingRect(hole.view(np.uint8))
        rows = slice(max(y - _BORDER, 0), y + height + _BORDER)
        columns = slice(max(x - _BORDER, 0), x + width + _BORDER)
        window = plane[rows, columns]
        hole = hole[rows, columns]
        smooth = _inpaint(window.astype(np.float32), ~hole)
        is_luma = number == 0
        window[hole] = _to_plane(_follow_edges(smooth, hole) if is_luma else smooth[hole])


def _follow_edges(smooth: Floats, hole: Flags) -> Floats:
    """Return a value for each sample of the hole, from the two places where its edge leaves it.

    Those count as far as the edges around agree on a direction, and the two ends on a value.
    The rest comes from `smooth`.
    """
    # The structure tensor is measured on intact samples near the hole, and spread into it.
    measured = ~dilate(hole, 3) & dilate(hole, 13)
    dx = cv2.Sobel(smooth, cv2.CV_32F, 1, 0)
    dy = cv2.Sobel(smooth, cv2.CV_32F, 0, 1)
    xx, xy, yy = (
        cv2.GaussianBlur(_inpaint(np.asarray(product, np.float32), measured), (0, 0), 3)[hole]
        for product in (dx * dx, dx * dy, dy * dy)
    )
    gradient_angle = np.arctan2(2 * xy, xx - yy) / 2
    coherence = np.hypot(2 * xy, xx - yy) / (xx + yy + 100)

    step_y = np.cos(gradient_angle)
    step_x = -np.sin(gradient_angle)
    first = _find_edge_end(smooth, hole, step_y, step_x)
    second = _find_edge_end(smooth, hole, -step_y, -step_x)
    fallback = smooth[hole]
    weighted_sum = first.value * first.weight + second.value * second.weight + 1e-6 * fallback
    along_edge = weighted_sum / (first.weight + second.weight + 1e-6)

    has_both_ends = (first.weight > 0) & (second.weight > 0)
    ends_agree = 1 / (1 + np.square(first.value - second.value) / 2000)
    share = coherence * np.where(has_both_ends, ends_agree, 0.5)
    return np.asarray(fallback + share * (along_edge - fallback), np.float32)


class _EdgeEnd(NamedTuple):
    """For each sample of a hole, what lies where a line from it leaves the hole."""

    value: Floats
    weight: Floats  # one over the distance, or 0 if the line does not leave in time


def _find_edge_end(values: Floats, hole: Flags, step_y: Floats, step_x: Floats) -> _EdgeEnd:
    y, x = np.nonzero(hole)
    height, width = hole.shape
    found, weight = np.zeros((2, len(y)), np.float32)
    inside = np.arange(len(y))  # the lines that have not left the hole yet
    for distance in range(1, _MAX_EDGE_LENGTH, 2):
        row = np.rint(y[inside] + distance * step_y[inside]).astype(np.intp).clip(0, height - 1)
        column = np.rint(x[inside] + distance * step_x[inside]).astype(np.intp).clip(0, width - 1)
        has_left = ~hole[row, column]
        found[inside[has_left]] = values[row[has_left], column[has_left]]
        weight[inside[has_left]] = 1 / distance
        inside = inside[~has_left]
    return _EdgeEnd(found, weight)


def _predict_temporally(
    picture: BlockPicture, lost: Flags, earlier: ReferenceFrame, *, is_guided: bool
) -> BlockPicture:
    """Return a picture whose lost blocks, and the blocks around them, are moved from `earlier`.

    `is_guided` says that the holes hold a spatial result, which the vectors should also fit.
    """
    active = dilate(lost, 5)
    intact = active & ~lost
    # For the search, the holes are filled with what the earlier picture has in the same place.
    sources = np.where(lost, BlockMode.AFTER, BlockMode.BEFORE).astype(np.uint8)
    target = ReferenceFrame(compose(sources, picture, earlier.picture), 0)
    field, _ = discover.forward_search(target, earlier, intact)
    field = _inpaint_vectors(field, intact)
    if is_guided:
        guide = ReferenceFrame(picture, 0).search_planes(0)
        field, _ = estimation.search_fine(
            guide, earlier.search_planes(), active, field, [], _GUIDED_SEARCH
        )
    blocks = block_numbers(active)
    write_tiles(target.picture, blocks, to_samples(earlier.compensate(active, field, blocks)))
    return target.picture


def _combine(spatial: Plane, temporal: Plane, hole: Flags) -> Plane:
    """Adjust the temporal result to meet the hole's border. If it fits badly, use the spatial."""
    border = dilate(hole, 5) & ~hole
    error = spatial.astype(np.float32) - temporal
    depth = cv2.distanceTransform(hole.view(np.uint8), cv2.DIST_L2, 3)
    # The part of the mismatch that remains deep in the hole is a change of light.
    light_change = np.median(error[border])
    local_mismatch = _inpaint(error, border) - light_change
    adjusted = temporal + light_change + local_mismatch * np.exp(-depth / _MISMATCH_DECAY)

    temporal_error = _inpaint(np.square(error - light_change), border)
    detail = spatial - np.asarray(cv2.blur(spatial, (7, 7)), np.float32)
    detail_around = _inpaint(np.square(detail), border) + _MIN_DETAIL
    spatial_error = _SPATIAL_ERROR_RATE * detail_around * (1 + depth)
    share_of_spatial = temporal_error / (temporal_error + spatial_error)
    return _to_plane(adjusted + share_of_spatial * (spatial - adjusted))


def _inpaint_vectors(field: MotionField, known: Flags) -> MotionField:
    components = [_inpaint(np.asarray(field[..., axis], np.float32), known) for axis in (0, 1)]
    smooth = np.stack([cv2.medianBlur(component, 3) for component in components], axis=-1)
    filled = np.where(known[..., None], field, smooth)
    return np.asarray(np.rint(filled), np.int16)


def _inpaint(values: Floats, known: Flags) -> Floats:
    """Return the known values, with smooth ones between them."""
    weights = known.astype(np.float32)
    return np.where(known, values, _push_pull(values * weights, weights))


def _push_pull(sums: Floats, weights: Floats) -> Floats:
    """Return weighted means. Where there is little weight, they come from a coarser level."""
    if max(sums.shape) <= 2:
        return np.full_like(sums, sums.sum() / (weights.sum() + 1e-20))
    coarse_sums = np.asarray(cv2.pyrDown(sums), np.float32)
    coarse_weights = np.asarray(cv2.pyrDown(weights), np.float32)
    coarse = _push_pull(coarse_sums, coarse_weights)
    enlarged = cv2.resize(coarse, sums.shape[::-1], interpolation=cv2.INTER_LINEAR)
    share = np.minimum(4 * weights, 1)
    return np.asarray(share * sums / (weights + 1e-20) + (1 - share) * enlarged, np.float32)


def _per_sample(blocks: Flags, side: int) -> Flags:
    return np.asarray(np.kron(blocks, np.ones((side, side), np.bool_)))


def _to_plane(values: NDArray[np.floating]) -> Plane:
    return np.asarray(np.clip(values + 0.5, 0, 255), np.uint8)
