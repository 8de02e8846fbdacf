"""How far things move between two cameras, given their depth. It is learned from matches, so
neither the cameras nor the depth's unit need be known.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import cv2
import numpy as np

from sidelight.kernels.native import Flags, Floats
from sidelight.kernels.shapes import Map
from sidelight.media.frame import Plane
from sidelight.shape.objects import fill_missing_depths

_SAMPLES, _FEWEST = 3000, 24
_ROUNDS = 8
_FITTING = 1.5  # samples, within which half the matches must end up


def inverse_depth(depths: Map, size: tuple[int, int]) -> Floats:
    """One over the depth, at this size. Places with no reading take that beside them."""
    own = np.asarray(cv2.resize(depths, size, interpolation=cv2.INTER_NEAREST_EXACT), np.uint16)
    return np.asarray(1 / np.maximum(fill_missing_depths(own), 1), np.float32)


def fit_parallax(
    nearness: Floats, shifts: Floats, is_sound: Flags
) -> Callable[[Floats], Floats] | None:
    """From a nearness over the same view, at any size, to shifts. None if they do not follow it."""
    if len(places := np.flatnonzero(is_sound)) < _FEWEST:
        return None
    places, unit = places[:: max(len(places) // _SAMPLES, 1)], np.float32(np.median(nearness))
    terms = np.stack(
        [np.broadcast_to(own, nearness.shape).flat[places] for own in _terms(nearness / unit)], 1
    )
    wanted, weights = shifts.reshape(-1, 2)[places], np.ones((len(places), 1))
    for _ in range(_ROUNDS):
        factors = np.linalg.lstsq(weights * terms, weights * wanted, rcond=1e-4)[0]
        misses = np.linalg.norm(terms @ factors - wanted, axis=1)
        weights = 1 / np.hypot(1, misses / (np.median(misses) + 0.1))[:, None]
    if np.median(misses) > _FITTING:
        return None

    def shifts_for(own: Floats) -> Floats:
        each = _terms(own / unit)
        return np.dstack(
            [
                sum(f * term for f, term in zip(axis, each, strict=True))
                for axis in factors.T.astype(np.float32)
            ]
        )

    return shifts_for


def _terms(nearness: Floats) -> list[Floats]:
    """A camera that turns a little moves samples by a quadratic; one that moves, by nearness."""
    y, x = ((np.arange(side, dtype=np.float32) + 0.5) / side - 0.5 for side in nearness.shape)
    x, y = x[None], y[:, None]
    return [np.ones_like(x), x, y, x * x, x * y, y * y, nearness, nearness * x, nearness * y]


# MERGED: Depth-based rendering: a picture as it would be seen from somewhere else.

_SHOWING_THROUGH = 0.9  # of the nearness around it, under which a sample is seen through a crack
_CRACK = np.ones((3, 3), np.uint8)


class WarpedView(NamedTuple):
    planes: list[Plane]  # 4:2:0, or luma alone
    covered: Flags  # where the source shows something
    inverse_depth: Floats


def forward_warp(planes: Sequence[Plane], shifts: Floats, nearness: Floats) -> WarpedView:
    """Each luma sample goes by its shift, (height, width, 2), and the nearest hides the others.
    Those whose nearness is not over 0 go nowhere.
    """
    height, width = nearness.shape
    grid = np.dstack(
        np.meshgrid(np.arange(width, dtype=np.float32), np.arange(height, dtype=np.float32))
    )
    x, y = np.moveaxis(np.rint(np.nan_to_num(grid + shifts).clip(-1, 1e5)).astype(np.intp), 2, 0)
    lands = (x >= 0) & (x < width) & (y >= 0) & (y < height) & (nearness > 0)
    places, near, back = (
        (y * width + x)[lands],
        np.zeros_like(nearness, order="C"),
        np.zeros_like(grid),
    )
    np.maximum.at(near.ravel(), places, nearness[lands])
    wins = nearness[lands] == near.ravel()[places]
    back.reshape(-1, 2)[places[wins]] = -shifts[lands][wins]
    # A surface that is stretched leaves cracks, which take the shift of what lies beside them.
    closed = np.asarray(cv2.morphologyEx(near, cv2.MORPH_CLOSE, _CRACK), np.float32)
    has_landed = (near > _SHOWING_THROUGH * closed).astype(np.float32)[..., None]
    beside = cv2.blur(back * has_landed, (3, 3)) / (cv2.blur(has_landed, (3, 3))[..., None] + 1e-6)
    sources = np.asarray(grid + np.where(has_landed > 0, back, beside), np.float32)
    out = [
        cv2.remap(
            plane,
            np.ascontiguousarray(sources[::step, ::step]) / np.float32(step),
            None,
            cv2.INTER_CUBIC,
            None,
            cv2.BORDER_REPLICATE,
        )
        for plane, step in zip(planes, (1, 2, 2), strict=False)
    ]
    return WarpedView([np.asarray(own, np.uint8) for own in out], closed > 0, closed)


def fill_disocclusions(rendered: WarpedView) -> list[Plane]:
    """What comes into sight is background, so each hole takes after its farther side."""
    planes, (height, width) = [], rendered.covered.shape
    if not rendered.covered.any():
        return rendered.planes
    rows, columns = np.indices((height, width))
    seen, nearness = rendered.covered, rendered.inverse_depth
    for places, axis in ((columns, 1), (rows, 0)):
        size = seen.shape[axis]
        before = np.maximum.accumulate(np.where(seen, places, -1), axis)
        after = np.flip(
            np.minimum.accumulate(np.flip(np.where(seen, places, size), axis), axis), axis
        )
        near = [
            np.where(
                (own >= 0) & (own < size),
                np.take_along_axis(nearness, own.clip(0, size - 1), axis),
                np.inf,
            )
            for own in (before, after)
        ]
        chosen = np.where(near[0] <= near[1], before, after).clip(0, size - 1)
        at = (np.arange(height)[:, None], chosen) if axis else (chosen, np.arange(width))
        rows, columns, nearness, seen = rows[at], columns[at], nearness[at], seen[at]
        if seen.all():
            break
    for plane, step in zip(rendered.planes, (1, 2, 2), strict=False):
        copied = plane[rows[::step, ::step] // step, columns[::step, ::step] // step]
        planes.append(
            np.where(rendered.covered[::step, ::step], plane, cv2.blur(copied, (5, 5))).astype(
                np.uint8
            )
        )
    return planes
