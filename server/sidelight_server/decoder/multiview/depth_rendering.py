"""Depth-image-based rendering: a picture as it would be seen from somewhere else.

`fit_parallax` learns from matches how far things shift between two cameras, given their depth. So
neither the cameras nor the depth's unit need be known. `forward_warp` moves each sample by its
shift, and `fill_disocclusions` fills what no sample lands on.

Shifts are float32 (height, width, 2): x and y, in samples.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import cv2
import numpy as np
from numpy.typing import NDArray

from sidelight.kernels.native import Flags, Floats
from sidelight.kernels.shapes import Map
from sidelight.media.frame import Plane
from sidelight.shape.objects import fill_missing_depths

_MIN_MATCHES = 24
_ENOUGH_MATCHES = 3000  # More are thinned out.
_REWEIGHTING_ROUNDS = 8
_MAX_MEDIAN_ERROR = 1.5  # samples, within which half the matches must end up
# A sample shows through a crack if its inverse depth is under this share of that around it.
_CRACK_RATIO = 0.9
_CRACK_KERNEL = np.ones((3, 3), np.uint8)
_PLANE_STEPS = 1, 2, 2  # luma samples to one of each plane's


class WarpedView(NamedTuple):
    """A picture after a forward warp, which leaves holes."""

    planes: list[Plane]  # 4:2:0, or luma alone
    covered: Flags  # where the source shows something
    inverse_depth: Floats


def inverse_depth(depths: Map, size: tuple[int, int]) -> Floats:
    """Return one over the depth, at this size. Samples with no reading take a neighbour's."""
    resized = np.asarray(cv2.resize(depths, size, interpolation=cv2.INTER_NEAREST_EXACT), np.uint16)
    return np.asarray(1 / np.maximum(fill_missing_depths(resized), 1), np.float32)


def fit_parallax(
    inverse_depths: Floats, shifts: Floats, is_reliable: Flags
) -> Callable[[Floats], Floats] | None:
    """Fit a function that gives the shifts for inverse depths over the same view, at any size.

    Return None if there are too few reliable shifts, or they do not follow the depth.
    """
    matches = np.flatnonzero(is_reliable)
    if len(matches) < _MIN_MATCHES:
        return None
    matches = matches[:: max(len(matches) // _ENOUGH_MATCHES, 1)]
    unit = np.float32(np.median(inverse_depths))
    columns = [
        np.broadcast_to(term, inverse_depths.shape).flat[matches]
        for term in _parallax_terms(inverse_depths / unit)
    ]
    terms = np.stack(columns, 1)
    targets = shifts.reshape(-1, 2)[matches]

    # Iteratively reweighted least squares, so that wrong matches count for little.
    weights = np.ones((len(matches), 1))
    for _ in range(_REWEIGHTING_ROUNDS):
        factors = np.linalg.lstsq(weights * terms, weights * targets, rcond=1e-4)[0]
        errors = np.linalg.norm(terms @ factors - targets, axis=1)
        weights = 1 / np.hypot(1, errors / (np.median(errors) + 0.1))[:, None]
    if np.median(errors) > _MAX_MEDIAN_ERROR:
        return None

    def shifts_for(other_inverse_depths: Floats) -> Floats:
        other_terms = _parallax_terms(other_inverse_depths / unit)
        components = [
            sum(factor * term for factor, term in zip(axis_factors, other_terms, strict=True))
            for axis_factors in factors.T.astype(np.float32)
        ]
        return np.dstack(components)

    return shifts_for


def _parallax_terms(inverse_depths: Floats) -> list[Floats]:
    """Return the terms of the shift between two cameras.

    A small rotation shifts samples by a quadratic in their position. A translation shifts them in
    proportion to their inverse depth.
    """
    height, width = inverse_depths.shape
    x = ((np.arange(width, dtype=np.float32) + 0.5) / width - 0.5)[None]
    y = ((np.arange(height, dtype=np.float32) + 0.5) / height - 0.5)[:, None]
    rotation = [np.ones_like(x), x, y, x * x, x * y, y * y]
    translation = [inverse_depths, inverse_depths * x, inverse_depths * y]
    return [*rotation, *translation]


def forward_warp(planes: Sequence[Plane], shifts: Floats, inverse_depths: Floats) -> WarpedView:
    """Move each luma sample by its shift. Where several land together, the nearest hides the rest.

    Samples whose inverse depth is not positive are left out.
    """
    height, width = inverse_depths.shape
    positions = np.dstack(
        np.meshgrid(np.arange(width, dtype=np.float32), np.arange(height, dtype=np.float32))
    )
    destinations = np.rint(np.nan_to_num(positions + shifts).clip(-1, 1e5)).astype(np.intp)
    x, y = np.moveaxis(destinations, 2, 0)
    lands = (x >= 0) & (x < width) & (y >= 0) & (y < height) & (inverse_depths > 0)
    targets = (y * width + x)[lands]

    # A z-buffer decides which sample shows at each target. The target notes the way back to it.
    nearest = np.zeros_like(inverse_depths, order="C")
    np.maximum.at(nearest.ravel(), targets, inverse_depths[lands])
    is_visible = inverse_depths[lands] == nearest.ravel()[targets]
    to_source = np.zeros_like(positions)
    to_source.reshape(-1, 2)[targets[is_visible]] = -shifts[lands][is_visible]

    # A surface that is stretched leaves cracks, which take the shift of what lies beside them.
    closed = np.asarray(cv2.morphologyEx(nearest, cv2.MORPH_CLOSE, _CRACK_KERNEL), np.float32)
    is_surface = (nearest > _CRACK_RATIO * closed).astype(np.float32)[..., None]
    surface_share = cv2.blur(is_surface, (3, 3))[..., None]
    from_neighbours = cv2.blur(to_source * is_surface, (3, 3)) / (surface_share + 1e-6)
    to_source = np.where(is_surface > 0, to_source, from_neighbours)
    sources = np.asarray(positions + to_source, np.float32)

    warped = []
    for plane, step in zip(planes, _PLANE_STEPS, strict=False):
        in_plane = np.ascontiguousarray(sources[::step, ::step]) / np.float32(step)
        remapped = cv2.remap(plane, in_plane, None, cv2.INTER_CUBIC, None, cv2.BORDER_REPLICATE)
        warped.append(np.asarray(remapped, np.uint8))
    return WarpedView(warped, covered=closed > 0, inverse_depth=closed)


def fill_disocclusions(view: WarpedView) -> list[Plane]:
    """Fill each hole from its farther side, since whatever a move uncovers is background."""
    if not view.covered.any():
        return view.planes
    height, width = view.covered.shape
    # Each sample's source. Holes are filled along the rows, and then any empty rows along columns.
    rows, columns = np.indices((height, width))
    covered = view.covered
    inverse_depths = view.inverse_depth
    for coordinates, axis in ((columns, 1), (rows, 0)):
        chosen = _farther_neighbour(coordinates, covered, inverse_depths, axis)
        source = (np.arange(height)[:, None], chosen) if axis else (chosen, np.arange(width))
        rows = rows[source]
        columns = columns[source]
        inverse_depths = inverse_depths[source]
        covered = covered[source]
        if covered.all():
            break

    filled = []
    for plane, step in zip(view.planes, _PLANE_STEPS, strict=False):
        copied = plane[rows[::step, ::step] // step, columns[::step, ::step] // step]
        blurred = cv2.blur(copied, (5, 5))
        filled.append(np.where(view.covered[::step, ::step], plane, blurred).astype(np.uint8))
    return filled


def _farther_neighbour(
    coordinates: NDArray[np.intp], covered: Flags, inverse_depths: Floats, axis: int
) -> NDArray[np.intp]:
    """Return, along an axis, the coordinate of the farther covered sample on either side."""
    size = covered.shape[axis]
    before = np.maximum.accumulate(np.where(covered, coordinates, -1), axis)
    backwards = np.flip(np.where(covered, coordinates, size), axis)
    after = np.flip(np.minimum.accumulate(backwards, axis), axis)

    def inverse_depth_at(side: NDArray[np.intp]) -> Floats:
        values = np.take_along_axis(inverse_depths, side.clip(0, size - 1), axis)
        return np.where((side >= 0) & (side < size), values, np.inf)

    is_before_farther = inverse_depth_at(before) <= inverse_depth_at(after)
    return np.where(is_before_farther, before, after).clip(0, size - 1)
