"""Finds how one camera's picture lies in another's, from one frame of each."""

from typing import NamedTuple

import cv2
import numpy as np
from numpy.typing import NDArray

from sidelight.kernels.native import Floats
from sidelight.kernels.picture import BlockPicture
from sidelight.media.frame import Frame, Plane

type Homography = NDArray[np.float64]  # (3, 3), from our samples to the other camera's

_WORKING_PIXELS = 160_000  # Larger pictures are scaled down to find their features.
_MAX_FEATURES = 800
_MATCH_RATIO = 0.75  # A match's distance must be under this share of the next best's.
_MIN_INLIERS = 16
_MIN_INLIER_SHARE = 0.4
# The homography only has to bring the pictures close enough for a dense search. So a match with
# parallax of this share of the picture's longer side is still an inlier. A tight fit would follow
# one plane of the scene, and shear all the others.
_MAX_PARALLAX = 0.03
_MAX_SCALE = 3.0  # between the two pictures, either way
_BLUR_ABOVE_SCALE = 1.4  # A picture that is shrunk by more than this would alias.


class _ImageFeatures(NamedTuple):
    positions: Floats  # (count, 2), as x and y in the full picture
    descriptors: cv2.typing.MatLike


def estimate_homography(ours: Plane, theirs: Plane) -> Homography | None:
    """Return the homography between two pictures, or None if they have too little in common."""
    our_points, their_points = _match_features(ours, theirs)
    if len(our_points) < _MIN_INLIERS:
        return None
    tolerance = _MAX_PARALLAX * max(theirs.shape)
    found, inliers = cv2.findHomography(our_points, their_points, cv2.RANSAC, tolerance)
    if found is None or inliers.sum() < max(_MIN_INLIERS, _MIN_INLIER_SHARE * len(our_points)):
        return None
    homography = np.asarray(found, np.float64)
    x, y = our_points[inliers.ravel() > 0].mean(axis=0)
    return homography if 1 / _MAX_SCALE < _scale_at(homography, x, y) < _MAX_SCALE else None


def align_frame(frame: Frame, homography: Homography, grid: tuple[int, int]) -> BlockPicture:
    """Warp the other camera's frame onto our grid of blocks."""
    rows, columns = grid
    scale = _scale_at(homography, 4 * columns, 4 * rows)  # at the centre
    planes = []
    for plane, step in zip(frame.planes, (1, 2, 2), strict=True):
        to_luma = np.array([[step, 0, (step - 1) / 2], [0, step, (step - 1) / 2], [0, 0, 1]])
        for_plane = np.linalg.inv(to_luma) @ homography @ to_luma
        source: cv2.typing.MatLike = plane
        if scale > _BLUR_ABOVE_SCALE:
            source = cv2.GaussianBlur(plane, (0, 0), min(0.4 * scale, 2))
        flags = (cv2.INTER_CUBIC if step == 1 else cv2.INTER_LINEAR) | cv2.WARP_INVERSE_MAP
        size = 8 * columns // step, 8 * rows // step
        warped = cv2.warpPerspective(source, for_plane, size, None, flags, cv2.BORDER_REPLICATE)
        planes.append(np.asarray(warped, np.uint8))
    return BlockPicture(*planes)


def _scale_at(homography: Homography, x: float, y: float) -> float:
    """Return how many of their samples span one of ours there, or 0 for a mirror image."""
    depth = homography[2] @ (x, y, 1)
    if not depth:
        return 0.0
    return float(np.sqrt(max(np.linalg.det(homography) / depth**3, 0)))


def _match_features(our_plane: Plane, their_plane: Plane) -> Floats:
    """Return the positions that look alike in the two pictures, as (2, count, 2)."""
    ours = _find_features(our_plane)
    theirs = _find_features(their_plane)
    if min(len(ours.positions), len(theirs.positions)) < _MIN_INLIERS:
        return np.zeros((2, 0, 2), np.float32)
    pairs = cv2.BFMatcher(cv2.NORM_L2).knnMatch(ours.descriptors, theirs.descriptors, 2)
    distinct = [best for best, second in pairs if best.distance < _MATCH_RATIO * second.distance]
    # Many of our features may pick the same one of theirs, and would then all agree on a map that
    # folds them onto it. So each of theirs is kept once.
    matches = {match.trainIdx: match for match in distinct}.values()
    our_points = ours.positions[[match.queryIdx for match in matches]]
    their_points = theirs.positions[[match.trainIdx for match in matches]]
    return np.stack([our_points, their_points])


def _find_features(plane: Plane) -> _ImageFeatures:
    height, width = plane.shape
    shrink = min(np.sqrt(_WORKING_PIXELS / plane.size), 1)
    size = max(round(width * shrink), 1), max(round(height * shrink), 1)
    small = cv2.resize(plane, size, interpolation=cv2.INTER_AREA)
    normalised = cv2.normalize(small, small, 0, 255, cv2.NORM_MINMAX)
    detector = cv2.SIFT.create(nfeatures=_MAX_FEATURES, nOctaveLayers=3, contrastThreshold=0.02)
    keypoints, descriptors = detector.detectAndCompute(normalised, None)
    in_small = np.array([keypoint.pt for keypoint in keypoints], np.float32).reshape(-1, 2)
    positions = (in_small + 0.5) * np.divide((width, height), size) - 0.5
    return _ImageFeatures(np.asarray(positions, np.float32), descriptors)
