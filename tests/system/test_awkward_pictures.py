"""Awkward sizes and content, through every kernel of the encoder and the decoder.

These tests also run under the sanitisers.
"""

import numpy as np
import pytest

from sidelight_server.decoder.options import DecoderOptions
from sidelight_server.decoder.side_information import METHODS
from tests.support.footage import SimulatedClip, frames_of, texture


def panning(width, height):
    scene = texture(200, 100, contrast=60)
    return frames_of(scene[step : step + height, 3 * step : 3 * step + width] for step in range(9))


def plane_shapes(frames):
    return [[plane.shape for plane in frame.planes] for frame in frames]


@pytest.mark.parametrize("size", [(1, 1), (2, 2), (7, 33), (17, 9), (131, 3), (61, 59)])
@pytest.mark.parametrize("profile", ["efficient", "low-delay", "classic"])
def test_any_size_is_decoded_at_that_size(size, profile):
    frames = panning(*size)
    clip = SimulatedClip(frames, profile=profile, qp=22)
    assert plane_shapes(clip.frames) == plane_shapes(frames)
    assert clip.psnr > (33 if min(size) > 2 else 24)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("profile", ["efficient", "low-delay"])
@pytest.mark.parametrize("size", [(3, 5), (90, 41)])
def test_every_side_information_method_copes_with_small_pictures(method, profile, size):
    options = DecoderOptions(side_information=method)
    assert SimulatedClip(panning(*size), options, profile=profile, qp=22).psnr > 33


@pytest.mark.parametrize(("qp", "min_psnr"), [(1, 45), (51, 5)])
def test_pure_black_and_white_noise_survives_the_extreme_qps(qp, min_psnr):
    frames = frames_of(np.random.default_rng(0).choice([0, 255], (6, 40, 40)))
    assert SimulatedClip(frames, qp=qp).psnr > min_psnr
