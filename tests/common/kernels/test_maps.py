import numpy as np
import pytest

from sidelight.kernels.entropy_coding import (
    ModeCoder,
    decode_flags,
    decode_indices,
    decode_weights,
    encode_flags,
    encode_indices,
    encode_weights,
)
from sidelight.wz.quantiser import Transform, band_classes


@pytest.mark.parametrize("grid", [(1, 1), (1, 40), (9, 1), (13, 17), (20, 48)])
def test_mode_maps_come_back_group_after_group(random, grid):
    encoder, decoder, parents = ModeCoder(), ModeCoder(), (-1, 0, 0)
    for share in (0, 0.003, 0.2, 1, 0.01):
        shape = len(parents), *grid
        maps = (random.integers(4, size=shape) * (random.random(shape) < share)).astype(np.uint8)
        assert (decoder.decode(encoder.encode(maps, parents), parents, grid) == maps).all()


def test_a_small_object_costs_a_few_bytes_in_a_large_frame():
    maps = np.zeros((7, 135, 240), np.uint8)
    for index, modes in enumerate(maps):
        modes[60:66, 100 + index : 104 + index] = 3
    assert len(ModeCoder().encode(maps, range(-1, 6))) < 60


def test_any_bytes_decode_to_valid_modes(random):
    for size in (0, 1, 5, 400):
        assert ModeCoder().decode(random.bytes(size), (-1, 0), (11, 35)).max() <= 3


@pytest.mark.parametrize("share", [0, 0.02, 0.5, 1])
@pytest.mark.parametrize("count", [1, 7, 5000])
def test_flags_come_back(random, share, count):
    flags = random.random(count) < share
    assert (decode_flags(encode_flags(flags), count) == flags).all()


@pytest.mark.parametrize("shape", [(1, 1, 1), (3, 9, 11), (5, 30, 2)])
def test_weights_come_back_and_smooth_ones_take_under_a_bit(random, shape):
    weights = random.integers(8, size=shape, dtype=np.uint8)
    assert (decode_weights(encode_weights(weights), shape) == weights).all()
    smooth = np.tile(np.arange(40, dtype=np.uint8) // 5, (4, 30, 1))
    assert 8 * len(encode_weights(smooth)) < smooth.size


@pytest.mark.parametrize("spread", [0.1, 2, 3000])
def test_blocks_coded_by_themselves_come_back(random, spread):
    values = np.rint(random.laplace(0, spread, (50, 96))).clip(-8192, 8191).astype(np.int32)
    bands = band_classes(Transform.DCT8)
    assert (decode_indices(encode_indices(values, bands), 50, bands) == values).all()
    assert np.abs(decode_indices(random.bytes(900), 50, bands)).max() <= 1 << 15
