"""Concealment from the same picture: what surrounds a hole is spread into it, along its edges."""

import enum

import cv2
import numpy as np
from numpy.typing import NDArray

from sidelight.kernels import motion
from sidelight.kernels.motion import MotionField, MotionSearchSettings
from sidelight.kernels.native import Flags, Floats
from sidelight.kernels.picture import BlockMode, BlockPicture, compose
from sidelight.media.frame import Plane
from sidelight_server.decoder.side_information import discover, frames
from sidelight_server.decoder.side_information.frames import ReferenceFrame

_SURROUND = 24  # samples around the holes that are looked at
_REACH = 40  # samples that an edge is followed, each way
_FADE = 8.0  # samples within which a mismatch at the hole's border still counts
# The spatial guess errs by more, the more detail there is around the hole and the deeper it is.
_DOUBT, _FLAT = 0.3, 1.0


def _conceal_spatially(picture: BlockPicture, lost: Flags) -> None:
    for plane, side in zip(picture.planes, (8, 4, 4), strict=True):
        hole = np.kron(lost, np.ones((side, side), np.bool_))
        x, y, width, height = cv2.boundingRect(hole.view(np.uint8))
        near = np.s_[max(y - _SURROUND, 0) : y + height + _SURROUND,
                     max(x - _SURROUND, 0) : x + width + _SURROUND]  # fmt: skip
        part, hole = plane[near], hole[near]
        smooth = spread(part.astype(np.float32), ~hole)
        part[hole] = _bytes(_along_edges(smooth, hole) if side == 8 else smooth[hole])


def joined(filled: Plane, moved: Plane, hole: Flags) -> Plane:
    """A temporal guess, bent to meet the hole's border, and giving way to the spatial one in
    `filled` where it meets that badly.
    """
    border = (cv2.dilate(hole.view(np.uint8), np.ones((5, 5), np.uint8)) > 0) & ~hole
    error = filled.astype(np.float32) - moved
    depth = cv2.distanceTransform(hole.view(np.uint8), cv2.DIST_L2, 3)
    # What is left of the mismatch deep in the hole is a change of light.
    light, mismatch = np.median(error[border]), spread(error, border)
    bent = moved + light + (mismatch - light) * np.exp(-depth / _FADE)
    doubt = spread(np.square(error - light), border)
    detail = filled - np.asarray(cv2.blur(filled, (7, 7)), np.float32)
    risk = _DOUBT * (spread(np.square(detail), border) + _FLAT) * (1 + depth)
    say = doubt / (doubt + risk)
    return _bytes(bent + say * (filled - bent))


def spread(values: Floats, known: Flags) -> Floats:
    """The known values, and smooth ones between them, by way of a pyramid."""
    weights = known.astype(np.float32)
    return np.where(known, values, _pulled(values * weights, weights))


def _pulled(sums: Floats, weights: Floats) -> Floats:
    if max(sums.shape) <= 2:
        return np.full_like(sums, sums.sum() / (weights.sum() + 1e-20))
    coarse = _pulled(*(np.asarray(cv2.pyrDown(own), np.float32) for own in (sums, weights)))
    wide = cv2.resize(coarse, sums.shape[::-1], interpolation=cv2.INTER_LINEAR)
    trust = np.minimum(4 * weights, 1)
    return np.asarray(trust * sums / (weights + 1e-20) + (1 - trust) * wide, np.float32)


def _along_edges(smooth: Floats, hole: Flags) -> Floats:
    """For each sample of the hole: what lies where its edge leaves the hole, both ways. It counts
    as far as the edges around agree on a direction, and the two ends on a value.
    """
    whole = cv2.dilate(hole.view(np.uint8), np.ones((3, 3), np.uint8)) == 0
    dx, dy = (cv2.Sobel(smooth, cv2.CV_32F, *order) for order in ((1, 0), (0, 1)))
    near = whole & (cv2.dilate(hole.view(np.uint8), np.ones((13, 13), np.uint8)) > 0)
    xx, xy, yy = (
        cv2.GaussianBlur(spread(np.asarray(product, np.float32), near), (0, 0), 3)[hole]
        for product in (dx * dx, dx * dy, dy * dy)
    )
    across = np.arctan2(2 * xy, xx - yy) / 2
    agreement = np.hypot(2 * xy, xx - yy) / (xx + yy + 100)
    (first, a), (second, b) = (
        _walk(smooth, hole, way * np.cos(across), -way * np.sin(across)) for way in (1, -1)
    )
    plain = smooth[hole]
    ends = (first * a + second * b + 1e-6 * plain) / (a + b + 1e-6)
    say = agreement * np.where((a > 0) & (b > 0), 1 / (1 + np.square(first - second) / 2000), 0.5)
    return np.asarray(plain + say * (ends - plain), np.float32)


def _walk(values: Floats, hole: Flags, dy: Floats, dx: Floats) -> tuple[Floats, Floats]:
    """The first value outside the hole, and one over its distance; zero if there is none."""
    y, x = np.nonzero(hole)
    found, nearness = np.zeros((2, len(y)), np.float32)
    walking = np.arange(len(y))
    for distance in range(1, _REACH, 2):
        row, column = (
            np.rint(start[walking] + distance * step[walking]).astype(np.intp).clip(0, side - 1)
            for start, step, side in ((y, dy, hole.shape[0]), (x, dx, hole.shape[1]))
        )
        is_out = ~hole[row, column]
        found[walking[is_out]] = values[row[is_out], column[is_out]]
        nearness[walking[is_out]], walking = 1 / distance, walking[~is_out]
    return found, nearness


def _bytes(values: NDArray[np.floating]) -> Plane:
    return np.asarray(np.clip(values + 0.5, 0, 255), np.uint8)


# MERGED: Concealment from an earlier picture, moved as the blocks around each hole have moved.

# The spatial guess is blurred, so it is only let move a vector when it has much to gain.
_GUIDED = MotionSearchSettings(outer=1, inner=0, smoothness=400, passes=1)


def _predict_temporally(
    picture: BlockPicture, lost: Flags, earlier: ReferenceFrame, is_guided: bool
) -> BlockPicture:
    """The lost blocks and those around them. If it `is_guided`, the holes hold a spatial guess."""
    near = cv2.dilate(lost.view(np.uint8), np.ones((5, 5), np.uint8)) > 0
    stand_in = np.where(lost, BlockMode.AFTER, BlockMode.BEFORE).astype(np.uint8)
    target = ReferenceFrame(compose(stand_in, picture, earlier.picture), 0)
    field = _carried_in(discover.forward_search(target, earlier, near & ~lost)[0], near & ~lost)
    if is_guided:
        guess = ReferenceFrame(picture, 0).search_planes(0)
        field = motion.search_fine(guess, earlier.search_planes(), near, field, [], _GUIDED)[0]
    blocks = np.flatnonzero(near).astype(np.int32)
    moved = motion.compensate(earlier.search_planes(), earlier.picture, near, field, blocks)
    frames.write_tiles(target.picture, blocks, np.clip(moved + 128.5, 0, 255).astype(np.uint8))
    return target.picture


def _carried_in(field: MotionField, known: Flags) -> MotionField:
    parts = [spread(np.asarray(field[..., axis], np.float32), known) for axis in (0, 1)]
    smooth = np.stack([cv2.medianBlur(part, 3) for part in parts], axis=-1)
    return np.asarray(np.rint(np.where(known[..., None], field, smooth)), np.int16)


# MERGED: Fills in what was lost of a picture (Ouaret, "Selected Topics on Distributed Video Coding", 4.4).
# MERGED:
# MERGED: The spatial guess is made first. It is blurred, but it is of this frame, so it tells which motion
# MERGED: to believe; and the motion brings the detail.


class Concealment(enum.StrEnum):
    HYBRID = "hybrid"
    SPATIAL = "spatial"
    TEMPORAL = "temporal"


def conceal(
    picture: BlockPicture, lost: Flags, earlier: ReferenceFrame | None, method: Concealment
) -> None:
    """Write over the `lost` blocks."""
    if lost.all():
        for number, plane in enumerate(picture.planes):
            plane[:] = earlier.picture.planes[number] if earlier else 128
        return
    if earlier is None or method is not Concealment.TEMPORAL:
        _conceal_spatially(picture, lost)
    if earlier is None or method is Concealment.SPATIAL:
        return
    moved = _predict_temporally(picture, lost, earlier, is_guided=method is Concealment.HYBRID)
    for plane, own, side in zip(picture.planes, moved.planes, (8, 4, 4), strict=True):
        hole = np.kron(lost, np.ones((side, side), np.bool_))
        guess = joined(plane, own, hole) if method is Concealment.HYBRID else own
        plane[hole] = guess[hole]
