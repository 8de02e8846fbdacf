"""Makes varied stretches of video out of a few clips, for the noise model to learn from."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice

import cv2
import numpy as np

from sidelight.media.frame import Frame, Plane, resize
from sidelight_client.capture import open_source
from sidelight_server.tools.fitting import synthetic_scene

FRAMES = 17
INTERVAL_US = 100_000
_MOST_PIXELS = 300_000  # larger footage is scaled down
_MOST_FRAMES = 300


def load(name: str) -> list[Frame]:
    frames = []
    with open_source(name) as source:
        for frame in islice(source.frames, _MOST_FRAMES):
            shrink = min((_MOST_PIXELS / frame.y.size) ** 0.5, 1)
            size = round(frame.width * shrink), round(frame.height * shrink)
            frames.append(resize(frame, *size) if shrink < 1 else frame)
    return frames


def excerpt(clip: Sequence[Frame], scenery: Frame, random: np.random.Generator) -> list[Frame]:
    """A stretch at a random speed and direction, with sensor noise if the dice say so.

    Half the time, a cut-out of it crosses `scenery`, as things cross a fixed camera's view.
    """
    stride = int(random.integers(1, min(max(len(clip) // FRAMES, 1), 3) + 1))
    first = int(random.integers(max(len(clip) - stride * FRAMES, 0) + 1))
    chosen = clip[first : first + stride * FRAMES : stride][:: random.choice([1, -1])]
    crossing = random.random() < 0.5
    pictures = _crossing(chosen, scenery, random) if crossing else (f.planes for f in chosen)
    noise = random.choice([0, 0, 0, 1.5, 2.5])

    def noisy(plane: Plane) -> Plane:
        grain = noise * random.standard_normal(plane.shape, np.float32)
        return np.asarray((plane + grain + 0.5).clip(0, 255), np.uint8)

    return [
        Frame(noisy(y), noisy(u), noisy(v), INTERVAL_US * i) for i, (y, u, v) in enumerate(pictures)
    ]


def views(
    clips: Sequence[Sequence[Frame]], random: np.random.Generator
) -> tuple[list[Frame], list[list[Frame]]]:
    """A made-up scene as one camera sees it, and as one or two beside it do."""
    things = synthetic_scene.random_scene(clips, random, int(random.integers(4, 14)))
    speed = random.normal([0, 0, 0.25], [0.06, 0.01, 0.15]) * (random.random() < 0.6)
    apart, noise = random.uniform(0.1, 0.7), random.choice([0, 1, 2, 3])

    def filmed(side: int) -> list[Frame]:
        lens = synthetic_scene.PinholeCamera(
            size=(416, 240),
            place=(side * apart, random.normal(0, 0.03), 0),
            turn=tuple(random.normal(0, random.choice([0.002, 0.03]), 3)),
            zoom=0.8 * random.choice([1, 1, random.uniform(0.8, 1.2)]),
            speed=tuple(speed),
            gain=random.uniform(0.85, 1.15),
            blur=random.uniform(0.1, 0.6),
            noise=noise,
            seed=int(random.integers(1 << 30)),
        )
        wrong_by = random.choice([0, 0, random.normal(0, 0.15)])  # of a frame, by its clock
        frames = lens.render_clip(things, 9, INTERVAL_US, late=wrong_by)
        return [replace(frame, time_us=INTERVAL_US * n) for n, frame in enumerate(frames)]

    return filmed(0), [
        filmed(side) for side in random.permutation([1, -1])[: random.choice([1, 1, 2])]
    ]


def _crossing(
    frames: Sequence[Frame], scenery: Frame, random: np.random.Generator
) -> Iterator[Sequence[Plane]]:
    size = np.array([frames[0].width, frames[0].height])
    outline = np.zeros(frames[0].y.shape, np.uint8)
    cv2.ellipse(
        outline, (size / 2, size * random.uniform(0.25, 0.7, 2), random.uniform(0, 180)), 255, -1
    )
    speed, push = random.normal(0, random.choice([1.5, 5, 14]), 2), random.normal(0, 0.3, 2)
    turn, zoom = random.normal(0, 0.5), random.uniform(0.7, 1.3)
    for index, frame in enumerate(frames):
        time = index - len(frames) / 2
        place = cv2.getRotationMatrix2D(size / 2, turn * time, zoom)
        place[:, 2] += (np.array([scenery.width, scenery.height]) - size) / 2 + (
            speed + push * time
        ) * time
        planes = []
        for front, back, scale in zip(frame.planes, scenery.planes, (1, 2, 2), strict=True):
            shape, own = back.shape[::-1], place / [1, 1, scale]
            cover = cv2.warpAffine(outline[::scale, ::scale], own, shape) / np.float32(255)
            moved = cv2.warpAffine(
                front, own, shape, flags=cv2.INTER_CUBIC, borderMode=cv2.BORDER_REFLECT
            )
            planes.append(np.asarray(cover * moved + (1 - cover) * back + 0.5, np.uint8))
        yield planes
