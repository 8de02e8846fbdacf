import numpy as np
import pytest

from sidelight.kernels.maps import ModeCoder, decode_flags, encode_flags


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
