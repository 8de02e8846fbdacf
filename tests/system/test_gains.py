"""One quick rate-distortion check, against x264 in the same run."""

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


def fixed_camera():
    """Real footage drifts across a still frame of other footage, under a little noise."""
    scenery, random = read(sample_path("bikes.mp4"), 100)[-1], np.random.default_rng(0)
    for index, frame in enumerate(carphone(49)):
        planes = [
            plane[: 192 // scale, : 320 // scale].copy()
            for plane, scale in zip(scenery.planes, (1, 2, 2), strict=True)
        ]
        for plane, front, scale in zip(planes, frame.planes, (1, 2, 2), strict=True):
            place = np.array([[0.4, 0, 3.3 * index / scale], [0, 0.4, 60 / scale]])
            cv2.warpAffine(
                front, place, plane.shape[::-1], plane, borderMode=cv2.BORDER_TRANSPARENT
            )
        planes[0] = (
            (planes[0] + random.normal(0.5, 1, planes[0].shape)).clip(0, 255).astype(np.uint8)
        )
        yield Frame(*planes, INTERVAL_US * index)


@pytest.mark.parametrize(
    ("footage", "most"), [(fixed_camera, -57), (lambda: carphone(49), -38)], ids=["fixed", "moving"]
)
def test_fewer_bits_than_x264_ultrafast(tmp_path, footage, most):
    clip = Clip("clip", write_y4m(tmp_path / "clip.y4m", footage()), RATE, 49)
    ours = [simulate(clip, Coding(qp=qp))[0] for qp in (25, 30, 35)]
    assert extra_bits(ours, peers.x264(clip, "ultrafast")) < most
