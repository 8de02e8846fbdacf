"""Makes varied stretches of video out of a few clips, for the models to learn from."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from fractions import Fraction
from itertools import islice
from typing import Any

import cv2
import numpy as np

from sidelight.coding import Coding
from sidelight.media.frame import Frame, Plane, resize
from sidelight_client.capture import open_source
from sidelight_server.decoder.interface import VideoDecoder
from sidelight_server.tools.fitting.synthetic_scene import PinholeCamera, random_scene
from sidelight_server.tools.simulation.simulator import ReferenceCamera, Simulation
from sidelight_server.tools.simulation.websocket_link import TcpConditions

_INTERVAL_US = 100_000  # between the frames of an excerpt
_EXCERPT_FRAMES = 17
_MAX_STRIDE = 3  # An excerpt runs at up to this many times its clip's speed.
_VIEW_FRAMES = 9
_VIEW_SIZE = 416, 240
_MAX_CLIP_PIXELS = 300_000  # Larger footage is scaled down.
_MAX_CLIP_FRAMES = 300


def load_clip(name: str) -> list[Frame]:
    frames = []
    with open_source(name) as source:
        for frame in islice(source.frames, _MAX_CLIP_FRAMES):
            shrink = min((_MAX_CLIP_PIXELS / frame.y.size) ** 0.5, 1)
            size = round(frame.width * shrink), round(frame.height * shrink)
            frames.append(resize(frame, *size) if shrink < 1 else frame)
    return frames


def simulation(
    coding: Coding, decoder: VideoDecoder[Any], references: Sequence[ReferenceCamera] = ()
) -> Simulation:
    """Return a simulation at the excerpts' frame rate, with a perfect link and no deadlines."""
    rate = Fraction(1_000_000, _INTERVAL_US)
    return Simulation(coding, rate, decoder, TcpConditions(), live=False, references=references)


def random_excerpt(
    clip: Sequence[Frame], backgrounds: Sequence[Sequence[Frame]], rng: np.random.Generator
) -> list[Frame]:
    """Return a stretch of the clip at a random speed and direction, at times with sensor noise.

    Half the time, a cut-out of it crosses a frame of the `backgrounds`, as things cross the view of
    a fixed camera.
    """
    background_clip = backgrounds[int(rng.integers(len(backgrounds)))]
    background = background_clip[int(rng.integers(len(background_clip)))]
    max_stride = min(max(len(clip) // _EXCERPT_FRAMES, 1), _MAX_STRIDE)
    stride = int(rng.integers(1, max_stride + 1))
    length = stride * _EXCERPT_FRAMES
    first = int(rng.integers(max(len(clip) - length, 0) + 1))
    direction = int(rng.choice([1, -1]))
    chosen = clip[first : first + length : stride][::direction]
    is_cut_out = rng.random() < 0.5
    noise_level = rng.choice([0, 0, 0, 1.5, 2.5])

    def add_noise(plane: Plane) -> Plane:
        noise = noise_level * rng.standard_normal(plane.shape, np.float32)
        return np.asarray((plane + noise + 0.5).clip(0, 255), np.uint8)

    originals = (frame.planes for frame in chosen)
    pictures = _cut_out_crossing(chosen, background, rng) if is_cut_out else originals
    return [
        Frame(add_noise(y), add_noise(u), add_noise(v), _INTERVAL_US * number)
        for number, (y, u, v) in enumerate(pictures)
    ]


def random_views(
    clips: Sequence[Sequence[Frame]], rng: np.random.Generator
) -> tuple[list[Frame], list[list[Frame]]]:
    """Return a synthetic scene as one camera sees it, and as one or two cameras beside it do."""
    objects = random_scene(clips, rng, int(rng.integers(4, 14)))
    velocity = rng.normal([0, 0, 0.25], [0.06, 0.01, 0.15])  # of all the cameras together
    if rng.random() >= 0.6:
        velocity = np.zeros(3)
    baseline = rng.uniform(0.1, 0.7)
    noise_level = np.float64(rng.choice([0, 1, 2, 3]))

    def film(side: int) -> list[Frame]:
        place = side * baseline, rng.normal(0, 0.03), 0
        turn_x, turn_y, turn_z = rng.normal(0, rng.choice([0.002, 0.03]), 3)
        camera = PinholeCamera(
            size=_VIEW_SIZE,
            place=place,
            turn=(turn_x, turn_y, turn_z),
            zoom=0.8 * rng.choice([1, 1, rng.uniform(0.8, 1.2)]),
            speed=tuple(velocity),
            gain=rng.uniform(0.85, 1.15),
            blur=rng.uniform(0.1, 0.6),
            noise=noise_level,
            seed=int(rng.integers(1 << 30)),
        )
        # The frames are stamped as if they were on time, whatever the camera's clock error is.
        clock_error = rng.choice([0, 0, rng.normal(0, 0.15)])  # in frames
        frames = camera.render_clip(objects, _VIEW_FRAMES, _INTERVAL_US, late=clock_error)
        return [
            replace(frame, time_us=_INTERVAL_US * number) for number, frame in enumerate(frames)
        ]

    ours = film(0)
    sides = rng.permutation([1, -1])[: rng.choice([1, 1, 2])]
    return ours, [film(int(side)) for side in sides]


def _cut_out_crossing(
    frames: Sequence[Frame], background: Frame, rng: np.random.Generator
) -> Iterator[Sequence[Plane]]:
    """Yield pictures in which an ellipse of the frames moves and turns over the background."""
    size = np.array([frames[0].width, frames[0].height])
    to_centre = (np.array([background.width, background.height]) - size) / 2
    cut_out = np.zeros(frames[0].y.shape, np.uint8)
    centre = (size / 2).tolist()
    axes = (size * rng.uniform(0.25, 0.7, 2)).tolist()
    degrees = rng.uniform(0, 180)
    cv2.ellipse(cut_out, (centre, axes, degrees), 255, -1)
    velocity = rng.normal(0, rng.choice([1.5, 5, 14]), 2)
    acceleration = rng.normal(0, 0.3, 2)
    degrees_per_frame = rng.normal(0, 0.5)
    zoom = rng.uniform(0.7, 1.3)

    for index, frame in enumerate(frames):
        time = index - len(frames) / 2
        affine = np.asarray(
            cv2.getRotationMatrix2D(centre, degrees_per_frame * time, zoom), np.float64
        )
        affine[:, 2] += to_centre + (velocity + acceleration * time) * time
        planes = []
        for front, back, step in zip(frame.planes, background.planes, (1, 2, 2), strict=True):
            plane_size = back.shape[::-1]
            plane_affine = affine / [1, 1, step]
            moved_cut_out = cv2.warpAffine(cut_out[::step, ::step], plane_affine, plane_size)
            alpha = moved_cut_out / np.float32(255)
            moved = cv2.warpAffine(
                front,
                plane_affine,
                plane_size,
                flags=cv2.INTER_CUBIC,
                borderMode=cv2.BORDER_REFLECT,
            )
            planes.append(np.asarray(alpha * moved + (1 - alpha) * back + 0.5, np.uint8))
        yield planes
