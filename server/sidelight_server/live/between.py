"""The view from a point between two cameras, with no calibration.

Each picture's samples are matched in the other, moved their share of the way, and blended. Where a
camera has a depth track, that gives the parallax, and says what hides what.
"""

from dataclasses import dataclass

import cv2
import numpy as np

from sidelight.kernels.native import Floats
from sidelight.kernels.picture import Picture
from sidelight.kernels.shapes import Map
from sidelight.media.convert import resize
from sidelight.media.frame import Frame, Plane
from sidelight_server.decode.side import render
from sidelight_server.decode.side.parallax import fitted, nearness_of
from sidelight_server.decode.views import geometry

_MOST_PIXELS = 500_000  # that are rendered
_WORKING_BYTES = 180  # for each pixel that is rendered
_SMALLEST = 64  # a side that the flow's pyramid can work with
_AGREEING = 1.5  # samples, within which a match leads back to where it began


@dataclass(frozen=True, eq=False)
class Side:
    frame: Frame
    depths: Map | None = None


def working_size(frame: Frame) -> tuple[int, int]:
    shrink = min(np.sqrt(_MOST_PIXELS / frame.y.size), 1)
    width, height = (
        max(8 * round(side * shrink / 8), _SMALLEST) for side in (frame.width, frame.height)
    )
    return width, height


def memory(first: Frame, second: Frame) -> int:
    """Return the most bytes that `learn` or `view` takes, with its copies of the frames."""
    width, height = working_size(first)
    return width * height * _WORKING_BYTES + 2 * (first.y.size + second.y.size)


def learn(first: Frame, second: Frame) -> geometry.Homography | None:
    size = working_size(first)
    return geometry.learn(resize(first, *size).y, resize(second, *size).y)


def view(first: Side, second: Side, homography: geometry.Homography, position: float) -> Frame:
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
            known = nearness_of(side.depths, size)
            if (by_depth := fitted(known, own, astray < _AGREEING)) is not None:
                own, nearness = by_depth(known), known
        parts.append(
            render.moved(
                frame.planes, np.asarray(share * own, np.float32), np.asarray(nearness, np.float32)
            )
        )
    say = np.asarray(parts[1].seen * np.where(parts[0].seen, position, 1), np.float32)
    mixed = [
        _mixed(a, b, say[::step, ::step])
        for a, b, step in zip(parts[0].planes, parts[1].planes, (1, 2, 2), strict=True)
    ]
    whole = render.Rendered(
        mixed, parts[0].seen | parts[1].seen, np.maximum(parts[0].nearness, parts[1].nearness)
    )
    y, u, v = render.filled(whole)
    return Frame(y, u, v, first.frame.time_us, first.frame.colours)


def _matched(own: Frame, other: Frame, homography: geometry.Homography, grid: Floats) -> Floats:
    """How far each sample goes, to be where it is in the other picture."""
    aligned = geometry.aligned(other, homography, Picture.of(own).grid).planes[0]
    search = cv2.DISOpticalFlow.create(cv2.DISOPTICAL_FLOW_PRESET_MEDIUM)
    flow = search.calc(np.ascontiguousarray(own.y), aligned, None)  # type: ignore[call-overload]
    return np.asarray(cv2.perspectiveTransform(grid + flow, homography) - grid, np.float32)


def _mixed(first: Plane, second: Plane, say: Floats) -> Plane:
    return np.asarray(first + say * (second.astype(np.float32) - first) + 0.5, np.uint8)
