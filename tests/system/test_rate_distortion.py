"""A quick check of compression efficiency, against x264 on the same footage."""

import cv2
import numpy as np
import pytest

from sidelight.coding import Coding
from sidelight.media.frame import Frame
from tests.benchmarks import peers
from tests.benchmarks.clips import Clip
from tests.benchmarks.curves import extra_bits
from tests.benchmarks.methods import simulate
from tests.support.footage import INTERVAL_US, RATE, carphone, read, sample_path, write_y4m

FRAME_COUNT = 49
SUBSAMPLING = (1, 2, 2)  # of the Y, U and V planes


def fixed_camera():
    """Yield frames in which real footage drifts across a still picture, under a little noise."""
    background = read(sample_path("bikes.mp4"), 100)[-1]
    random = np.random.default_rng(0)
    for index, foreground in enumerate(carphone(FRAME_COUNT)):
        planes = []
        for back, front, step in zip(
            background.planes, foreground.planes, SUBSAMPLING, strict=True
        ):
            plane = back[: 192 // step, : 320 // step].copy()
            height, width = plane.shape
            placement = np.array([[0.4, 0, 3.3 * index / step], [0, 0.4, 60 / step]])
            cv2.warpAffine(
                front, placement, (width, height), dst=plane, borderMode=cv2.BORDER_TRANSPARENT
            )
            planes.append(plane)
        y, u, v = planes
        noisy_y = y + random.normal(0.5, 1, y.shape)  # the mean makes the cast below round
        yield Frame(noisy_y.clip(0, 255).astype(np.uint8), u, v, INTERVAL_US * index)


def moving_camera():
    return carphone(FRAME_COUNT)


@pytest.mark.parametrize(
    ("footage", "max_bd_rate_percent"),
    [
        pytest.param(fixed_camera, -57, id="fixed"),
        pytest.param(moving_camera, -38, id="moving"),
    ],
)
def test_the_codec_needs_fewer_bits_than_x264_ultrafast(tmp_path, footage, max_bd_rate_percent):
    clip = Clip("clip", write_y4m(tmp_path / "clip.y4m", footage()), RATE, FRAME_COUNT)
    curve = [simulate(clip, Coding(qp=qp))[0] for qp in (25, 30, 35)]
    assert extra_bits(curve, peers.x264(clip, "ultrafast")) < max_bd_rate_percent
