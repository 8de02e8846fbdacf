"""A rendered scene of known geometry, for tests with several cameras."""

from dataclasses import replace
from functools import cache

import numpy as np

from sidelight_server.tools.fitting import synthetic_scene
from tests.support.footage import INTERVAL_US, carphone, frames_of, texture


@cache
def things(seed=3):
    textures = [frames_of([texture(160, 128, number, 55)]) for number in range(2)]
    random = np.random.default_rng(seed)
    found = synthetic_scene.random_scene([carphone(), *textures], random, 8)
    restless = (
        replace(own, speed=random.normal(0, [0.1, 0.05, 0.03]), sway=random.uniform(7, 15))
        for own in found[2:]
    )
    return [*found[:2], *restless]


@cache
def rendered_view(x=0.0, count=13, size=(256, 144), pace=1, late=0, seed=3, **lens):
    """From this many metres to the right."""
    lens = synthetic_scene.PinholeCamera(
        size=size, place=(x, 0, 0), seed=round(100 * (x + 9)), **lens
    )
    return lens.render_clip(things(seed), count, INTERVAL_US, pace, late)


def to_and_fro(x):
    frames = rendered_view(x, 20)
    return frames + frames[-2:0:-1]


GROUP = '[groups.yard]\ncameras = ["left", "right"]\nreferences = ["left"]\n'


@cache
def depths(x, count=13):
    """Of what `filmed` gives, in millimetres."""
    lens = synthetic_scene.PinholeCamera(size=(256, 144), place=(x, 0, 0))
    return [
        (1000 * lens.render(things(), t)[1]).clip(0, 65535).astype(np.uint16) for t in range(count)
    ]
