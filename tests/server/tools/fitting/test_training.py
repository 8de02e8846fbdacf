import numpy as np
import pytest

from sidelight.kernels.estimation import DIRECTIONS, INPUTS
from sidelight_server.decoder.noise_model import BAND_FEATURES, BLOCK_FEATURES
from sidelight_server.tools.fitting.training import BITS_ONLY, TrainingSamples, gradients, untrained


@pytest.mark.parametrize("bits_weight", [1, BITS_ONLY])
def test_the_gradients_match_finite_differences_of_the_loss(bits_weight):
    rng = np.random.default_rng(0)
    network = untrained(rng)
    inputs = rng.normal(0, 0.5, (500, INPUTS + BAND_FEATURES + BLOCK_FEATURES))
    directions = rng.normal(0, 0.5, (500, DIRECTIONS))
    truth = rng.normal(0, 0.4, 500)
    batch = TrainingSamples(
        inputs=inputs,
        directions=directions,
        side_information=np.zeros(500),
        truth=truth,
        low=np.floor(truth),
        high=np.floor(truth) + 1,
        prior=np.tile([0.3, 0.1, -0.1, 0.7, 1.2], (500, 1)),
    )
    _, all_gradients = gradients(network, batch, bits_weight)
    for weights, gradient in zip(network.arrays.values(), all_gradients, strict=True):
        steepest = np.unravel_index(np.abs(gradient).argmax(), gradient.shape)
        weights[steepest] += 1e-3
        loss_above, _ = gradients(network, batch, bits_weight)
        weights[steepest] -= 2e-3
        loss_below, _ = gradients(network, batch, bits_weight)
        weights[steepest] += 1e-3
        assert (loss_above - loss_below) / 2e-3 == pytest.approx(gradient[steepest], rel=0.05)
