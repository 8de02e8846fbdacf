"""Awkward sizes through every kernel. This also runs under the sanitisers."""

import numpy as np
import pytest

from sidelight_server.decoder.options import DecoderOptions
from sidelight_server.decoder.side_information import METHODS
from tests.support.footage import SimulatedClip, frames_of, texture


def panning(width, height):
    return frames_of(
        texture(200, 100, contrast=60)[i : i + height, 3 * i : 3 * i + width] for i in range(9)
    )


@pytest.mark.parametrize("size", [(1, 1), (2, 2), (7, 33), (17, 9), (131, 3), (61, 59)])
@pytest.mark.parametrize("profile", ["efficient", "low-delay", "classic"])
def test_any_size_comes_back_at_that_size(size, profile):
    frames = panning(*size)
    played = SimulatedClip(frames, profile=profile, qp=22)
    assert [[p.shape for p in f.planes] for f in played.frames] == [
        [p.shape for p in f.planes] for f in frames
    ]
    assert played.psnr > (33 if min(size) > 2 else 24)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("profile", ["efficient", "low-delay"])
@pytest.mark.parametrize("size", [(3, 5), (90, 41)])
def test_every_method_copes_with_small_pictures(method, profile, size):
    assert (
        SimulatedClip(
            panning(*size), DecoderOptions(side_information=method), profile=profile, qp=22
        ).psnr
        > 33
    )


@pytest.mark.parametrize(("qp", "least"), [(1, 45), (51, 5)])
def test_pure_black_and_white_noise_survives_the_extreme_qps(qp, least):
    frames = frames_of(np.random.default_rng(0).choice([0, 255], (6, 40, 40)))
    assert SimulatedClip(frames, qp=qp).psnr > least
