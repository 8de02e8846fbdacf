import numpy as np
import pytest

from sidelight.kernels.mixture import DIRECTIONS, INPUTS
from sidelight_server.decoder import noise_model
from sidelight_server.decoder.noise_model import NoiseModel
from sidelight_server.decoder.options import DecoderOptions
from sidelight_server.tools.fitting import training
from tests.support.footage import SimulatedClip, crossing
from tests.support.processes import sidelight


@pytest.mark.parametrize("rate", [1, training.BITS_ALONE])
def test_the_gradients_are_the_slopes_of_the_loss(rate):
    random = np.random.default_rng(0)
    net, width = (
        training.untrained(random),
        INPUTS + noise_model.BAND_FEATURES + noise_model.BLOCK_FEATURES,
    )
    inputs, directions = (random.normal(0, 0.5, (500, n)) for n in (width, DIRECTIONS))
    truth = random.normal(0, 0.4, 500)
    batch = training.TrainingSamples(
        inputs,
        directions,
        np.zeros(500),
        truth,
        np.floor(truth),
        np.floor(truth) + 1,
        np.tile([0.3, 0.1, -0.1, 0.7, 1.2], (500, 1)),
    )
    _, slopes = training.gradients(net, batch, rate)
    for weights, slope in zip(net.arrays.values(), slopes, strict=True):
        at, losses = np.unravel_index(np.abs(slope).argmax(), slope.shape), []
        for nudge in (1e-3, -2e-3):
            weights[at] += nudge
            losses.append(training.gradients(net, batch, rate)[0])
        weights[at] += 1e-3
        assert (losses[0] - losses[1]) / 2e-3 == pytest.approx(slope[at], rel=0.05)


def test_a_fitted_model_needs_fewer_bits_on_other_footage(tmp_path, clip):
    fitted, blank = tmp_path / "fitted.npz", tmp_path / "blank.npz"
    done = sidelight("fit", clip, "-o", fitted, "--rounds", 1, "--excerpts", 4, "--steps", 600)
    assert done.returncode == 0, done.stderr
    NoiseModel(*(training.untrained(np.random.default_rng(0)) for _ in range(2))).save(blank)
    after, before = (
        SimulatedClip(crossing(), DecoderOptions(noise_model=str(path))).stats
        for path in (fitted, blank)
    )
    assert after.syndrome_bits < 0.8 * before.syndrome_bits
