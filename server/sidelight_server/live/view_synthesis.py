"""The view from a point between two cameras, with no calibration.

Each picture's samples are matched in the other, moved their share of the way, and blended. Where a
camera has a depth track, that gives the parallax, and says what hides what.
"""

from dataclasses import dataclass

import cv2
import numpy as np

from sidelight.kernels.native import Floats
from sidelight.kernels.picture import BlockPicture
from sidelight.kernels.shapes import Map
from sidelight.media.frame import Frame, Plane, resize
from sidelight_server.decoder.multiview import depth_rendering, geometry
from sidelight_server.decoder.multiview.depth_rendering import fit_parallax, inverse_depth

_MOST_PIXELS = 500_000  # that are rendered
_WORKING_BYTES = 180  # for each pixel that is rendered
_SMALLEST = 64  # a side that the flow's pyramid can work with
_AGREEING = 1.5  # samples, within which a match leads back to where it began


@dataclass(frozen=True, eq=False)
class SourceView:
    frame: Frame
    depths: Map | None = None


def working_size(frame: Frame) -> tuple[int, int]:
    shrink = min(np.sqrt(_MOST_PIXELS / frame.y.size), 1)
    width, height = (
        max(8 * round(side * shrink / 8), _SMALLEST) for side in (frame.width, frame.height)
    )
    return width, height


def peak_memory(first: Frame, second: Frame) -> int:
    """Return the most bytes that `learn` or `view` takes, with its copies of the frames."""
    width, height = working_size(first)
    return width * height * _WORKING_BYTES + 2 * (first.y.size + second.y.size)


def estimate_homography(first: Frame, second: Frame) -> geometry.Homography | None:
    size = working_size(first)
    return geometry.estimate_homography(resize(first, *size).y, resize(second, *size).y)


def synthesise_view(
    first: SourceView, second: SourceView, homography: geometry.Homography, position: float
) -> Frame:
    """From 0 at the first to 1 at the second."""
    size = working_size(first.frame)
    frames, maps = (
        [resize(own.frame, *size) for own in (first, second)],
        (homography, np.asarray(np.linalg.inv(homography), np.float64)),
    )
    grid = np.dstack(np.meshgrid(*(np.arange(side, dtype=np.float32) for side in size)))
    shifts = [_matched(frames[n], frames[1 - n], maps[n], grid) for n in (0, 1)]
    parts = []
    for side, frame, own, back, share in zip(
        (first, second), frames, shifts, shifts[::-1], (position, 1 - position), strict=True
    ):
        astray = np.linalg.norm(own + cv2.remap(back, grid + own, None, cv2.INTER_LINEAR), axis=2)
        # Without depth, what only one camera sees is taken to be behind what both see.
        nearness = 1 / (1 + astray)
        if side.depths is not None:
            known = inverse_depth(side.depths, size)
            if (by_depth := fit_parallax(known, own, astray < _AGREEING)) is not None:
                own, nearness = by_depth(known), known
        parts.append(
            depth_rendering.forward_warp(
                frame.planes, np.asarray(share * own, np.float32), np.asarray(nearness, np.float32)
            )
        )
    say = np.asarray(parts[1].covered * np.where(parts[0].covered, position, 1), np.float32)
    mixed = [
        _mixed(a, b, say[::step, ::step])
        for a, b, step in zip(parts[0].planes, parts[1].planes, (1, 2, 2), strict=True)
    ]
    whole = depth_rendering.WarpedView(
        mixed,
        parts[0].covered | parts[1].covered,
        np.maximum(parts[0].inverse_depth, parts[1].inverse_depth),
    )
    y, u, v = depth_rendering.fill_disocclusions(whole)
    return Frame(y, u, v, first.frame.time_us, first.frame.colours)


def _matched(own: Frame, other: Frame, homography: geometry.Homography, grid: Floats) -> Floats:
    """How far each sample goes, to be where it is in the other picture."""
    aligned = geometry.align_frame(other, homography, BlockPicture.of(own).grid).planes[0]
    search = cv2.DISOpticalFlow.create(cv2.DISOPTICAL_FLOW_PRESET_MEDIUM)
    flow = search.calc(np.ascontiguousarray(own.y), aligned, None)  # type: ignore[call-overload]
    return np.asarray(cv2.perspectiveTransform(grid + flow, homography) - grid, np.float32)


def _mixed(first: Plane, second: Plane, say: Floats) -> Plane:
    return np.asarray(first + say * (second.astype(np.float32) - first) + 0.5, np.uint8)
