"""A made-up scene of flat, moving things at known depths, and pinhole cameras that look at it.

Lengths are in metres. x is to the right, y down, and z ahead.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import cv2
import numpy as np
from numpy.typing import NDArray

from sidelight.kernels.native import Floats
from sidelight.media.frame import Frame, Plane

Vector = NDArray[np.float64]
_NEAREST = 0.5


@dataclass(frozen=True, eq=False)
class SceneObject:
    looks: Sequence[Frame]  # in turn
    corner: Vector
    sides: Vector  # (2, 3): along its picture's width, and its height
    speed: Vector  # each frame
    sway: float = 0.0  # frames in which it goes to and fro, if it does
    outline: Plane | None = None

    def placed(self, time: float) -> Vector:
        """(3, 3), from a place in its picture to one in the scene."""
        gone = self.sway / 4 * np.sin(2 * np.pi * time / self.sway) if self.sway else time
        each = self.sides.T / self.looks[0].y.shape[::-1]
        return np.column_stack([each, self.corner + gone * self.speed])


@dataclass(frozen=True, eq=False, kw_only=True)
class PinholeCamera:
    size: tuple[int, int]
    place: tuple[float, float, float] = (0, 0, 0)
    turn: tuple[float, float, float] = (0, 0, 0)  # a rotation vector
    zoom: float = 0.8  # the focal length, in widths
    speed: tuple[float, float, float] = (0, 0, 0)  # each frame
    gain: float = 1.0
    blur: float = 0.4
    noise: float = 0.0
    seed: int = 0

    def render(self, things: Sequence[SceneObject], time: float) -> tuple[Frame, Floats]:
        """The frame, with no time, and the depth of each of its pixels."""
        (width, height), random = (
            self.size,
            np.random.default_rng([self.seed, round(1e3 * abs(time))]),
        )
        focal, turn = self.zoom * width, cv2.Rodrigues(np.array(self.turn, float))[0]
        inner = np.array([[focal, 0, (width - 1) / 2], [0, focal, (height - 1) / 2], [0, 0, 1]])
        x, y = np.meshgrid(np.arange(width, dtype=np.float32), np.arange(height, dtype=np.float32))
        canvas, depths = (
            np.full((height, width, 3), 128, np.float32),
            np.full(x.shape, 1e3, np.float32),
        )
        for thing in things:
            placed = thing.placed(time)
            placed[:, 2] -= np.add(self.place, np.multiply(self.speed, time))
            back = np.linalg.inv(inner @ turn @ placed)
            nearness = (back[2, 0] * x + back[2, 1] * y + back[2, 2]).astype(np.float32)
            is_in_front = (nearness > 1 / depths) & (nearness < 1 / _NEAREST)
            colours, cover = _drawn(thing, time, back, self.size)
            canvas += (cover * is_in_front)[..., None] * (colours - canvas)
            np.divide(1, nearness, depths, where=is_in_front & (cover > 0.5))
        soft = cv2.GaussianBlur(canvas, (0, 0), self.blur)
        luma = self.gain * soft[..., 0] + self.noise * random.standard_normal(x.shape, np.float32)
        planes = luma, soft[::2, ::2, 1], soft[::2, ::2, 2]
        own, u, v = (np.clip(plane + 0.5, 0, 255).astype(np.uint8) for plane in planes)
        return Frame(own, u, v, 0), depths

    def render_clip(
        self,
        things: Sequence[SceneObject],
        count: int,
        step_us: int,
        pace: float = 1,
        late: float = 0,
    ) -> list[Frame]:
        """`step_us` is the scene's frame. This camera takes one in `pace`, from `late` on."""
        times = late + pace * np.arange(count)
        return [Frame(*self.render(things, t)[0].planes, round(t * step_us)) for t in times]


def random_scene(
    clips: Sequence[Sequence[Frame]], random: np.random.Generator, count: int
) -> list[SceneObject]:
    """A wall, the ground, and this many things between, of which about half move."""

    def looks(is_alive: bool) -> Sequence[Frame]:
        clip = clips[int(random.integers(len(clips)))]
        return clip[int(random.integers(len(clip))) :][: 40 if is_alive else 1]

    far, still = random.uniform(14, 40), np.zeros(3)
    wall = np.array([[2, 0, random.uniform(-0.4, 0.4)], [0, 1.5, 0]]) * far
    things = [SceneObject(looks(False), np.array([0, 0, far]) - wall.sum(axis=0) / 2, wall, still)]
    ground = np.array([[16.0, 0, 0], [0, 0, -14]])
    things.append(SceneObject(looks(False), np.array([-8, 1.6, 15]), ground, still))
    for _ in range(count):
        own, depth = looks(random.random() < 0.4), random.uniform(4, 13)
        sides = (
            depth
            * random.uniform(0.2, 0.5)
            * np.array([[1, 0, random.normal(0, 0.4)], [0, 0.8, 0]])
        )
        centre = np.array([random.uniform(-0.5, 0.5), random.uniform(-0.25, 0.15), 1]) * depth
        speed = random.normal(0, [0.1, 0.03, 0.06]) * (random.random() < 0.6)
        corner, sway = centre - sides.sum(axis=0) / 2, random.uniform(6, 40)
        things.append(
            SceneObject(own, corner, sides, speed, sway, _outline(own[0].y.shape, random))
        )
    return things


def _outline(shape: tuple[int, ...], random: np.random.Generator) -> Plane:
    """A blob, which may be as ragged as a bush."""
    y, x = np.meshgrid(*(np.linspace(-1, 1, side) for side in shape), indexing="ij")
    grain = cv2.resize(random.normal(size=(random.choice([5, 12, 40]),) * 2), shape[::-1])
    return np.asarray((np.hypot(x, y) + 0.2 * grain < 0.75) * 255, np.uint8)


def _drawn(
    thing: SceneObject, time: float, back: Vector, size: tuple[int, int]
) -> tuple[Floats, Floats]:
    look = thing.looks[int(min(max(time, 0), len(thing.looks) - 1))]
    whole = cv2.merge([look.y, *(cv2.resize(own, look.y.shape[::-1]) for own in (look.u, look.v))])
    outline = np.full_like(look.y, 255) if thing.outline is None else thing.outline
    # It is drawn twice as large and shrunk, as a sensor's cells average the light.
    twice, method = (2 * size[0], 2 * size[1]), cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP
    back = back @ [[0.5, 0, -0.25], [0, 0.5, -0.25], [0, 0, 1]]
    layers = np.dstack([whole, np.pad(outline[1:-1, 1:-1], 1)])
    drawn = cv2.warpPerspective(layers, back, twice, None, method, cv2.BORDER_REPLICATE)
    small = np.asarray(cv2.resize(drawn, size, interpolation=cv2.INTER_AREA), np.float32)
    return small[..., :3], small[..., 3] / np.float32(255)
