"""How one camera's picture lies in another's, learned from a frame of each."""

import cv2
import numpy as np
from numpy.typing import NDArray

from sidelight.kernels.picture import BlockPicture
from sidelight.media.frame import Frame, Plane

Homography = NDArray[np.float64]  # (3, 3), from our samples to the neighbour's

_WORKING_PIXELS = 160_000
_FEATURES = 800
_DISTINCT = 0.75  # a match must be this much nearer than the next best
_FEWEST = 16  # matches that agree
# The map only has to bring the pictures near enough for a dense search, so parallax of this share
# of the width still counts as agreeing. A tight fit would take one plane, and shear all others.
_PARALLAX = 0.03
_MOST_SCALE = 3.0


def matches(own: Plane, other: Plane) -> NDArray[np.float32]:
    """Places that look alike, (2, count, 2)."""
    (here, ours), (there, theirs) = _features(own), _features(other)
    if min(len(here), len(there)) < _FEWEST:
        return np.zeros((2, 0, 2), np.float32)
    pairs = cv2.BFMatcher(cv2.NORM_L2).knnMatch(ours, theirs, 2)
    good = [best for best, second in pairs if best.distance < _DISTINCT * second.distance]
    # Many places may pick the same one, and would then all agree on a map that folds them up.
    good = list({own.trainIdx: own for own in good}.values())
    return np.stack([here[[m.queryIdx for m in good]], there[[m.trainIdx for m in good]]])


def estimate_homography(own: Plane, other: Plane) -> Homography | None:
    """None if the two have too little in common."""
    here, there = matches(own, other)
    if len(here) < _FEWEST:
        return None
    found, agree = cv2.findHomography(here, there, cv2.RANSAC, _PARALLAX * max(other.shape))
    if found is None or agree.sum() < max(_FEWEST, 0.4 * len(here)):
        return None
    homography = np.asarray(found, np.float64)
    centre = here[agree.ravel() > 0].mean(axis=0)
    return homography if 1 / _MOST_SCALE < scale_at(homography, *centre) < _MOST_SCALE else None


def scale_at(homography: Homography, x: float, y: float) -> float:
    """The neighbour's samples to one of ours, along a side; 0 if it is a mirror image."""
    depth = homography[2] @ (x, y, 1)
    return float(np.sqrt(max(np.linalg.det(homography) / depth**3, 0))) if depth else 0.0


def align_frame(frame: Frame, homography: Homography, grid: tuple[int, int]) -> BlockPicture:
    """The neighbour's frame as it falls on our blocks."""
    scale = scale_at(homography, 4 * grid[1], 4 * grid[0])
    planes = []
    for plane, step in zip(frame.planes, (1, 2, 2), strict=True):
        to_luma = np.array([[step, 0, (step - 1) / 2], [0, step, (step - 1) / 2], [0, 0, 1]])
        own = np.linalg.inv(to_luma) @ homography @ to_luma
        source = cv2.GaussianBlur(plane, (0, 0), min(0.4 * scale, 2)) if scale > 1.4 else plane
        method = (cv2.INTER_CUBIC if step == 1 else cv2.INTER_LINEAR) | cv2.WARP_INVERSE_MAP
        size = 8 * grid[1] // step, 8 * grid[0] // step
        warped = cv2.warpPerspective(source, own, size, None, method, cv2.BORDER_REPLICATE)
        planes.append(np.asarray(warped, np.uint8))
    return BlockPicture(*planes)


def _features(plane: Plane) -> tuple[NDArray[np.float32], cv2.typing.MatLike]:
    shrink = min(np.sqrt(_WORKING_PIXELS / plane.size), 1)
    size = max(round(plane.shape[1] * shrink), 1), max(round(plane.shape[0] * shrink), 1)
    small = cv2.resize(plane, size, interpolation=cv2.INTER_AREA)
    levelled = cv2.normalize(small, small, 0, 255, cv2.NORM_MINMAX)
    points, looks = cv2.SIFT.create(_FEATURES, 3, 0.02).detectAndCompute(levelled, None)
    places = np.array([point.pt for point in points], np.float32).reshape(-1, 2)
    return np.asarray((places + 0.5) * np.divide(plane.shape[::-1], size) - 0.5, np.float32), looks
