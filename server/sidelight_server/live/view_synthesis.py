"""Synthesises the view from a point between two cameras, which need no calibration.

1. A homography aligns the two pictures roughly, and dense optical flow then matches each picture's
   samples in the other.
2. Each picture is warped forward by its share of that displacement. Where a camera has a depth
   track, the depth gives the parallax, and decides which samples occlude which.
3. The two warped pictures are blended, and what neither of them covers is filled in.
"""

import time
from collections.abc import Awaitable, Callable, Hashable
from dataclasses import dataclass
from typing import NamedTuple

import cv2
import numpy as np

from sidelight.kernels.native import Floats
from sidelight.kernels.picture import BlockPicture
from sidelight.kernels.shapes import Map
from sidelight.media.frame import Frame, Plane, resize
from sidelight_server.decoder.multiview import depth_rendering, geometry
from sidelight_server.decoder.multiview.depth_rendering import WarpedView
from sidelight_server.decoder.multiview.geometry import Homography

_MAX_RENDERED_PIXELS = 500_000
_WORKING_BYTES_PER_PIXEL = 180  # for each pixel that is rendered
_MIN_SIDE = 64  # in pixels; the optical flow's pyramid cannot work with less
# A match is consistent if the match in the other direction leads back to within this many samples.
_MAX_ROUND_TRIP_ERROR = 1.5
_HOMOGRAPHY_LIFETIME_S = 5.0


@dataclass(frozen=True, eq=False)
class SourceView:
    """One camera's picture, and its depth map if it has one."""

    frame: Frame
    depths: Map | None = None


class _CachedHomography(NamedTuple):
    """The result of one estimate, which is None if the cameras saw too little in common."""

    homography: Homography | None
    expires_at: float


class HomographyCache:
    """Keeps the homographies from one camera to others for a few seconds."""

    def __init__(self) -> None:
        self._cached: dict[Hashable, _CachedHomography] = {}

    async def get_or_estimate(
        self, key: Hashable, estimate: Callable[[], Awaitable[Homography | None]]
    ) -> Homography | None:
        """Return the recent result for this key, or else that of a new estimate."""
        now = time.monotonic()
        self._cached = {
            cached_key: cached
            for cached_key, cached in self._cached.items()
            if now < cached.expires_at
        }
        if key in self._cached:
            return self._cached[key].homography
        homography = await estimate()
        self._cached[key] = _CachedHomography(homography, now + _HOMOGRAPHY_LIFETIME_S)
        return homography


def working_size(frame: Frame) -> tuple[int, int]:
    """Return the width and height at which views of this frame are rendered."""
    scale = min(np.sqrt(_MAX_RENDERED_PIXELS / frame.y.size), 1)
    width = max(8 * round(frame.width * scale / 8), _MIN_SIDE)
    height = max(8 * round(frame.height * scale / 8), _MIN_SIDE)
    return width, height


def peak_memory(first: Frame, second: Frame) -> int:
    """Return the bytes that `estimate_homography` or `synthesise_view` may take, including its
    copies of the frames.
    """
    width, height = working_size(first)
    return width * height * _WORKING_BYTES_PER_PIXEL + 2 * (first.y.size + second.y.size)


def estimate_homography(first: Frame, second: Frame) -> Homography | None:
    """Return the homography between two frames at the working size, if they overlap enough."""
    size = working_size(first)
    return geometry.estimate_homography(resize(first, *size).y, resize(second, *size).y)


def synthesise_view(
    first: SourceView, second: SourceView, homography: Homography, position: float
) -> Frame:
    """Return the view from `position`, which is 0 at the first camera and 1 at the second."""
    size = working_size(first.frame)
    first = SourceView(resize(first.frame, *size), first.depths)
    second = SourceView(resize(second.frame, *size), second.depths)
    inverse_homography = np.asarray(np.linalg.inv(homography), np.float64)
    grid = np.dstack(np.meshgrid(*(np.arange(side, dtype=np.float32) for side in size)))

    forward = _displacements(first.frame, second.frame, homography, grid)
    backward = _displacements(second.frame, first.frame, inverse_homography, grid)
    from_first = _warp(first, forward, backward, grid, share=position)
    from_second = _warp(second, backward, forward, grid, share=1 - position)

    y, u, v = depth_rendering.fill_disocclusions(_blend(from_first, from_second, position))
    return Frame(y, u, v, first.frame.time_us, first.frame.colours)


def _displacements(source: Frame, target: Frame, homography: Homography, grid: Floats) -> Floats:
    """Return how far each sample of `source` is from its match in `target`.

    `grid` holds each sample's x and y. It and the result have the shape (height, width, 2).
    """
    aligned = geometry.align_frame(target, homography, BlockPicture.of(source).grid).planes[0]
    search = cv2.DISOpticalFlow.create(cv2.DISOPTICAL_FLOW_PRESET_MEDIUM)
    flow = search.calc(np.ascontiguousarray(source.y), aligned, None)  # type: ignore[call-overload]
    return np.asarray(cv2.perspectiveTransform(grid + flow, homography) - grid, np.float32)


def _warp(
    source: SourceView, outward: Floats, back: Floats, grid: Floats, share: float
) -> WarpedView:
    """Move a picture's samples by `share` of their displacements towards the other camera.

    `outward` holds those displacements, and `back` holds the other picture's towards this one.
    """
    back_at_match = cv2.remap(back, grid + outward, None, cv2.INTER_LINEAR)
    round_trip_error = np.linalg.norm(outward + back_at_match, axis=2)
    # Without depth, what only one camera sees is taken to be behind what both see.
    inverse_depth = 1 / (1 + round_trip_error)
    if source.depths is not None:
        size = source.frame.width, source.frame.height
        measured = depth_rendering.inverse_depth(source.depths, size)
        is_consistent = round_trip_error < _MAX_ROUND_TRIP_ERROR
        parallax = depth_rendering.fit_parallax(measured, outward, is_consistent)
        if parallax is not None:
            outward = parallax(measured)
            inverse_depth = measured
    return depth_rendering.forward_warp(
        source.frame.planes,
        np.asarray(share * outward, np.float32),
        np.asarray(inverse_depth, np.float32),
    )


def _blend(first: WarpedView, second: WarpedView, position: float) -> WarpedView:
    """Mix two warped pictures where both cover a sample, and else take the one that does."""
    weight_if_covered = np.where(first.covered, position, 1)
    luma_weight = np.asarray(np.where(second.covered, weight_if_covered, 0), np.float32)
    chroma_weight = luma_weight[::2, ::2]
    weights = (luma_weight, chroma_weight, chroma_weight)
    planes = [
        _mix_planes(first_plane, second_plane, weight)
        for first_plane, second_plane, weight in zip(
            first.planes, second.planes, weights, strict=True
        )
    ]
    return WarpedView(
        planes,
        first.covered | second.covered,
        np.maximum(first.inverse_depth, second.inverse_depth),
    )


def _mix_planes(first: Plane, second: Plane, second_weight: Floats) -> Plane:
    difference = second.astype(np.float32) - first
    return np.asarray(first + second_weight * difference + 0.5, np.uint8)
