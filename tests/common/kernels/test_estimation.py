import cv2
import numpy as np
import pytest

from sidelight.kernels import estimation
from sidelight.kernels.estimation import INPUTS, likelihoods, mean_within
from sidelight.kernels.picture import BlockPicture
from sidelight.wz.bit_planes import ROUNDING, bin_edges, indices_of
from sidelight_server.decoder import noise_model
from sidelight_server.decoder.side_information import discover
from sidelight_server.decoder.side_information.frames import ReferenceFrame
from sidelight_server.tools.fitting.training import TrainingSamples, forward
from tests.support.footage import frames_of, texture


def reference_of(luma):
    return ReferenceFrame(BlockPicture.of(frames_of([luma])[0]), 0)


def shifted_texture(x, y):
    shift = np.array([[1, 0, x - 50], [0, 1, y - 50]], float)
    return reference_of(cv2.warpAffine(texture(300, 240), shift, (192, 128), flags=cv2.INTER_CUBIC))


@pytest.mark.parametrize("shift", [(0, 0), (1.25, -0.5), (-13.5, 6.75), (30, 0)])
def test_a_shift_is_found_to_a_quarter_sample(shift):
    active = np.ones((16, 24), bool)
    field, _ = discover.forward_search(shifted_texture(0, 0), shifted_texture(*shift), active)
    assert np.median(field, axis=(0, 1)) == pytest.approx(4 * np.array(shift), abs=0.5)


@pytest.mark.parametrize(("width", "height"), [(8, 8), (24, 8), (40, 56)])
@pytest.mark.parametrize("share", [-3, 0.5, 64])
def test_extreme_vectors_read_nothing_outside_the_picture(random, width, height, share):
    flat = reference_of(np.full((height, width), 77))
    grid = flat.picture.grid
    field = random.choice([-32768, -999, 0, 999, 32767], (*grid, 2)).astype(np.int16)
    active = np.ones(grid, bool)
    blocks = np.arange(active.size, dtype=np.int32)
    planes = flat.search_planes(share)

    tiles = estimation.compensate(planes, flat.picture, active, field, blocks)
    assert (tiles[:, :64] == 77 - 128).all()
    _, errors = estimation.search_fine(planes, planes, active, field, [], discover.FORWARD)
    assert not errors.any()
    assert np.isin(estimation.weighted_median(planes, planes, active, field), field).all()
    coarse = estimation.search_coarse(
        flat.quarter_luma, flat.quarter_luma, active, estimation.MAX_REACH
    )
    assert not coarse.any()
    flow = random.normal(0, 3000, (len(blocks), 64, 2)).astype(np.float32)
    estimation.refine_dense(flat.luma, flat.luma, share, blocks, flow)
    assert np.isfinite(flow).all()


def random_mixtures(random, *shape):
    weights = random.uniform(0.1, 0.9, (1, *shape))
    means = random.normal(0, 1.5, (2, *shape))
    scales = random.uniform(0.2, 1.5, (2, *shape))
    return np.concatenate([weights, means, scales], dtype=np.float32)


def probability_below(mixtures, values):
    weights = mixtures[0, ..., None]
    means = mixtures[1:3, ..., None]
    scales = mixtures[3:, ..., None]
    first, second = 1 / (1 + np.exp(-(values - means) / scales))
    return weights * first + (1 - weights) * second


@pytest.mark.parametrize("blocks", [1, 8, 21])
def test_likelihoods_sum_the_bins_that_set_each_bit(each_instruction_set, random, blocks):
    mixtures = random_mixtures(random, 1, blocks)
    depths = np.array([4], np.int32)
    ratios, entropy, _ = likelihoods(mixtures, depths, np.ones(1, np.float32), ROUNDING)

    codes = np.arange(16, dtype=np.int32)
    low, high = (edge.astype(float) for edge in bin_edges(indices_of(codes)))
    by_code = (probability_below(mixtures, high) - probability_below(mixtures, low))[0]
    by_plane = [by_code[:, (codes >> plane) & 1 == 1].sum(1) for plane in range(4)]
    ones = np.stack(by_plane) / by_code.sum(1)
    assert 1 / (1 + np.exp(ratios)) == pytest.approx(ones, abs=1e-4)
    expected_entropy = -(ones * np.log2(ones) + (1 - ones) * np.log2(1 - ones)).sum(axis=0)
    assert entropy == pytest.approx(expected_entropy, abs=2e-3)


def test_the_mean_within_a_bin_matches_the_integral(each_instruction_set, random):
    mixtures = random_mixtures(random, 2, 11)
    low = random.uniform(-4, 3, (2, 11)).astype(np.float32)
    edges = low[..., None] + np.linspace(0, 1, 401)
    weights = np.diff(probability_below(mixtures, edges))
    centres = edges[..., 1:] - 1 / 800
    expected = (weights * centres).sum(2) / weights.sum(2)
    assert mean_within(mixtures, low, low + 1) == pytest.approx(expected, abs=5e-3)


def test_a_bin_far_out_in_the_tail_gives_its_near_edge(each_instruction_set):
    mixtures = np.array([0.5, 0, 0, 0.01, 0.01], np.float32).reshape(5, 1, 1).repeat(2, 2)
    low = np.array([[300, -301]], np.float32)
    assert mean_within(mixtures, low, low + 1)[0] == pytest.approx([300, -300], abs=0.05)


@pytest.mark.parametrize("blocks", [1, 24, 59])
def test_the_network_in_c_matches_the_one_that_is_trained(each_instruction_set, random, blocks):
    shapes = (
        (3, blocks),
        (INPUTS, 3, blocks),
        (noise_model.BAND_FEATURES, 3),
        (noise_model.BLOCK_FEATURES, blocks),
    )
    features = noise_model.NoiseFeatures(
        *(random.standard_normal(shape, np.float32) for shape in shapes)
    )
    everything = np.ones(features.side_information.shape, bool)
    samples = TrainingSamples.of(features, everything, *[features.side_information] * 3)
    network = noise_model.shipped_model().coding
    expected = forward(network, samples)[3]
    assert network(features).reshape(5, -1) == pytest.approx(expected, rel=1e-3, abs=1e-3)
