"""A rendered scene of known geometry, for tests with several cameras."""

from dataclasses import replace
from functools import cache

import numpy as np

from sidelight_server.tools.fitting import synthetic_scene
from tests.support.footage import INTERVAL_US, carphone, frames_of, texture

GROUP = '[groups.yard]\ncameras = ["left", "right"]\nreferences = ["left"]\n'
SIZE = (256, 144)


@cache
def scene_objects(seed=3):
    """Return a random scene in which all but the first two objects keep moving."""
    textures = [frames_of([texture(160, 128, number, 55)]) for number in range(2)]
    random = np.random.default_rng(seed)
    objects = synthetic_scene.random_scene([carphone(), *textures], random, 8)
    moving = [
        replace(scene_object, speed=random.normal(0, [0.1, 0.05, 0.03]), sway=random.uniform(7, 15))
        for scene_object in objects[2:]
    ]
    return [*objects[:2], *moving]


@cache
def rendered_view(x=0.0, count=13, size=SIZE, pace=1, late=0, seed=3, **lens):
    """Return the frames of a camera that stands `x` metres to the right."""
    camera = synthetic_scene.PinholeCamera(
        size=size, place=(x, 0, 0), seed=round(100 * (x + 9)), **lens
    )
    return camera.render_clip(scene_objects(seed), count, INTERVAL_US, pace, late)


def to_and_fro(x):
    """Return a view forwards and then backwards, so that it can loop without a cut."""
    frames = rendered_view(x, 20)
    return frames + frames[-2:0:-1]


@cache
def depths(x, count=13):
    """Return the depth map of each frame of `rendered_view`, in millimetres."""
    camera = synthetic_scene.PinholeCamera(size=SIZE, place=(x, 0, 0))
    maps = []
    for time in range(count):
        _, metres = camera.render(scene_objects(), time)
        maps.append((1000 * metres).clip(0, 65535).astype(np.uint16))
    return maps
