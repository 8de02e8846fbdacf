"""A synthetic scene of flat, moving objects at known depths, and pinhole cameras that film it.

Lengths are in metres, and times are in the scene's frames. x is to the right, y down, and z ahead.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import cv2
import numpy as np
from numpy.typing import NDArray

from sidelight.kernels.native import Floats
from sidelight.media.frame import Frame, Plane

type Matrix = NDArray[np.float64]

_MIN_DEPTH = 0.5  # Anything nearer is not drawn.
_BACKGROUND_DEPTH = 1e3
_ANIMATED_FRAMES = 40  # of an object whose texture plays as video


@dataclass(frozen=True, eq=False)
class SceneObject:
    """A textured parallelogram."""

    textures: Sequence[Frame]  # one for each frame. The last one stays.
    corner: Matrix  # (3,): where its texture's top left is at time 0
    sides: Matrix  # (2, 3): along its texture's width, and along its height
    speed: Matrix  # (3,): for each frame
    sway: float = 0.0  # If it moves to and fro, this is the period.
    alpha: Plane | None = None  # its shape, at the texture's size

    def texture_to_scene(self, time: float) -> Matrix:
        """Return the matrix that takes (x, y, 1) in its texture to a point in the scene."""
        progress = self.sway / 4 * np.sin(2 * np.pi * time / self.sway) if self.sway else time
        per_sample = self.sides.T / self.textures[0].y.shape[::-1]
        return np.column_stack([per_sample, self.corner + progress * self.speed])


@dataclass(frozen=True, eq=False, kw_only=True)
class PinholeCamera:
    """A camera with its pose, and the flaws of its sensor."""

    size: tuple[int, int]
    place: tuple[float, float, float] = (0, 0, 0)  # at time 0
    turn: tuple[float, float, float] = (0, 0, 0)  # a rotation vector
    zoom: float = 0.8  # the focal length, in picture widths
    speed: tuple[float, float, float] = (0, 0, 0)  # for each frame
    gain: float = 1.0  # of luma
    blur: float = 0.4  # a standard deviation, in samples
    noise: float = 0.0  # a standard deviation, in levels of luma
    seed: int = 0  # of the noise

    def render(self, objects: Sequence[SceneObject], time: float) -> tuple[Frame, Floats]:
        """Return the frame at this time, with a timestamp of 0, and the depth of each pixel."""
        width, height = self.size
        focal = self.zoom * width
        intrinsics = np.array(
            [[focal, 0, (width - 1) / 2], [0, focal, (height - 1) / 2], [0, 0, 1]]
        )
        rotation, _ = cv2.Rodrigues(np.array(self.turn, float))
        position = np.add(self.place, np.multiply(self.speed, time))
        x, y = np.meshgrid(np.arange(width, dtype=np.float32), np.arange(height, dtype=np.float32))

        canvas = np.full((height, width, 3), 128, np.float32)
        depths = np.full((height, width), _BACKGROUND_DEPTH, np.float32)
        for scene_object in objects:
            from_camera = scene_object.texture_to_scene(time)
            from_camera[:, 2] -= position
            to_texture = np.linalg.inv(intrinsics @ rotation @ from_camera)
            per_x, per_y, offset = to_texture[2]
            inverse_depth = (per_x * x + per_y * y + offset).astype(np.float32)
            is_in_front = (inverse_depth > 1 / depths) & (inverse_depth < 1 / _MIN_DEPTH)
            colours, alpha = _draw(scene_object, time, to_texture, self.size)
            canvas += np.where(is_in_front, alpha, 0)[..., None] * (colours - canvas)
            np.divide(1, inverse_depth, depths, where=is_in_front & (alpha > 0.5))
        return self._expose(canvas, time), depths

    def render_clip(
        self,
        objects: Sequence[SceneObject],
        count: int,
        step_us: int,
        pace: float = 1,
        late: float = 0,
    ) -> list[Frame]:
        """Render a frame every `pace` of the scene's frames, from time `late` on.

        One of the scene's frames lasts `step_us`.
        """
        frames = []
        for time in late + pace * np.arange(count):
            frame, _ = self.render(objects, time)
            frames.append(Frame(*frame.planes, round(time * step_us)))
        return frames

    def _expose(self, canvas: Floats, time: float) -> Frame:
        """Apply blur, gain and noise to full-size YUV, and subsample it."""
        rng = np.random.default_rng([self.seed, round(1e3 * abs(time))])
        blurred = cv2.GaussianBlur(canvas, (0, 0), self.blur)
        noise = self.noise * rng.standard_normal(canvas.shape[:2], np.float32)
        planes = self.gain * blurred[..., 0] + noise, blurred[::2, ::2, 1], blurred[::2, ::2, 2]
        y, u, v = (np.clip(plane + 0.5, 0, 255).astype(np.uint8) for plane in planes)
        return Frame(y, u, v, 0)


def random_scene(
    clips: Sequence[Sequence[Frame]], rng: np.random.Generator, count: int
) -> list[SceneObject]:
    """Return a wall, the ground, and `count` objects between, of which about half move."""
    at_rest = np.zeros(3)
    wall_depth = rng.uniform(14, 40)
    wall_sides = np.array([[2, 0, rng.uniform(-0.4, 0.4)], [0, 1.5, 0]]) * wall_depth
    wall_corner = np.array([0, 0, wall_depth]) - wall_sides.sum(axis=0) / 2
    wall = SceneObject(_random_textures(clips, rng, 1), wall_corner, wall_sides, at_rest)
    ground_sides = np.array([[16.0, 0, 0], [0, 0, -14]])
    ground_corner = np.array([-8, 1.6, 15])
    ground = SceneObject(_random_textures(clips, rng, 1), ground_corner, ground_sides, at_rest)
    return [wall, ground, *(_random_object(clips, rng) for _ in range(count))]


def _random_object(clips: Sequence[Sequence[Frame]], rng: np.random.Generator) -> SceneObject:
    is_animated = rng.random() < 0.4
    textures = _random_textures(clips, rng, _ANIMATED_FRAMES if is_animated else 1)
    depth = rng.uniform(4, 13)
    width = depth * rng.uniform(0.2, 0.5)
    sides = width * np.array([[1, 0, rng.normal(0, 0.4)], [0, 0.8, 0]])
    centre = np.array([rng.uniform(-0.5, 0.5), rng.uniform(-0.25, 0.15), 1]) * depth
    speed = rng.normal(0, [0.1, 0.03, 0.06])
    is_moving = rng.random() < 0.6
    return SceneObject(
        textures,
        corner=centre - sides.sum(axis=0) / 2,
        sides=sides,
        speed=speed if is_moving else np.zeros(3),
        sway=rng.uniform(6, 40),
        alpha=_random_blob(textures[0].y.shape, rng),
    )


def _random_textures(
    clips: Sequence[Sequence[Frame]], rng: np.random.Generator, max_frames: int
) -> Sequence[Frame]:
    clip = clips[int(rng.integers(len(clips)))]
    first = int(rng.integers(len(clip)))
    return clip[first : first + max_frames]


def _random_blob(shape: tuple[int, ...], rng: np.random.Generator) -> Plane:
    """Return the alpha of a round shape, which may be as ragged as a bush."""
    y, x = np.meshgrid(*(np.linspace(-1, 1, side) for side in shape), indexing="ij")
    detail = rng.choice([5, 12, 40])
    raggedness = cv2.resize(rng.normal(size=(detail, detail)), shape[::-1])
    is_inside = np.hypot(x, y) + 0.2 * raggedness < 0.75
    return np.asarray(255 * is_inside, np.uint8)


def _draw(
    scene_object: SceneObject, time: float, to_texture: Matrix, size: tuple[int, int]
) -> tuple[Floats, Floats]:
    """Return an object's colours at each pixel, and its alpha from 0 to 1."""
    textures = scene_object.textures
    texture = textures[int(min(max(time, 0), len(textures) - 1))]
    chroma = (cv2.resize(plane, texture.y.shape[::-1]) for plane in (texture.u, texture.v))
    colours = cv2.merge([texture.y, *chroma])
    alpha = np.full_like(texture.y, 255) if scene_object.alpha is None else scene_object.alpha
    channels = np.dstack([colours, np.pad(alpha[1:-1, 1:-1], 1)])  # with a transparent border

    # It is drawn twice as large and then shrunk, as a sensor's cells average the light.
    doubled_size = 2 * size[0], 2 * size[1]
    from_doubled = to_texture @ [[0.5, 0, -0.25], [0, 0.5, -0.25], [0, 0, 1]]
    flags = cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP
    doubled = cv2.warpPerspective(
        channels, from_doubled, doubled_size, None, flags, cv2.BORDER_REPLICATE
    )
    drawn = np.asarray(cv2.resize(doubled, size, interpolation=cv2.INTER_AREA), np.float32)
    return drawn[..., :3], drawn[..., 3] / np.float32(255)
