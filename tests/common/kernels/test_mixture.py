import numpy as np
import pytest

from sidelight.kernels.mixture import INPUTS, likelihoods, mean_within
from sidelight.wz.quantiser import ROUNDING, bin_edges, indices_of
from sidelight_server.decoder import noise_model
from sidelight_server.tools.fitting.training import TrainingSamples, forward


def mixtures(random, *shape):
    parts = random.uniform(0.1, 0.9, (1, *shape)), random.normal(0, 1.5, (2, *shape))
    return np.concatenate([*parts, random.uniform(0.2, 1.5, (2, *shape))], dtype=np.float32)


def mass_below(mixture, x):
    first, second = 1 / (1 + np.exp(-(x - mixture[1:3, ..., None]) / mixture[3:, ..., None]))
    return mixture[0, ..., None] * first + (1 - mixture[0, ..., None]) * second


@pytest.mark.parametrize("blocks", [1, 8, 21])
def test_likelihoods_sum_the_bins_that_set_each_bit(each_set, random, blocks):
    belief, codes = mixtures(random, 1, blocks), np.arange(16, dtype=np.int32)
    ratios, entropy, _ = likelihoods(
        belief, np.array([4], np.int32), np.ones(1, np.float32), ROUNDING
    )
    low, high = (edge.astype(float) for edge in bin_edges(indices_of(codes)))
    chance = (mass_below(belief, high) - mass_below(belief, low))[0]
    ones = np.stack([chance[:, codes >> plane & 1 == 1].sum(1) for plane in range(4)]) / chance.sum(
        1
    )
    assert 1 / (1 + np.exp(ratios)) == pytest.approx(ones, abs=1e-4)
    expected = -(ones * np.log2(ones) + (1 - ones) * np.log2(1 - ones)).sum(axis=0)
    assert entropy == pytest.approx(expected, abs=2e-3)


def test_the_mean_within_a_bin_matches_the_integral(each_set, random):
    belief = mixtures(random, 2, 11)
    low = random.uniform(-4, 3, (2, 11)).astype(np.float32)
    edges = low[..., None] + np.linspace(0, 1, 401)
    weights = np.diff(mass_below(belief, edges))
    expected = (weights * (edges[..., 1:] - 1 / 800)).sum(2) / weights.sum(2)
    assert mean_within(belief, low, low + 1) == pytest.approx(expected, abs=5e-3)


def test_a_bin_far_out_in_the_tail_gives_its_near_edge(each_set):
    belief = np.array([0.5, 0, 0, 0.01, 0.01], np.float32).reshape(5, 1, 1).repeat(2, 2)
    low = np.array([[300, -301]], np.float32)
    assert mean_within(belief, low, low + 1)[0] == pytest.approx([300, -300], abs=0.05)


@pytest.mark.parametrize("blocks", [1, 24, 59])
def test_the_net_in_c_matches_the_one_that_is_trained(each_set, random, blocks):
    shapes = (
        (3, blocks),
        (INPUTS, 3, blocks),
        (noise_model.BAND_FEATURES, 3),
        (noise_model.BLOCK_FEATURES, blocks),
    )
    seen = noise_model.NoiseFeatures(
        *(random.standard_normal(shape, np.float32) for shape in shapes)
    )
    batch = TrainingSamples.of(
        seen, np.ones(seen.side_information.shape, bool), *[seen.side_information] * 3
    )
    net = noise_model.shipped_model().coding
    assert net(seen).reshape(5, -1) == pytest.approx(forward(net, batch)[3], rel=1e-3, abs=1e-3)
