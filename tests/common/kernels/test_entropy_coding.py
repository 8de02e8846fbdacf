from typing import NamedTuple

import numpy as np
import pytest

from sidelight.kernels.entropy_coding import (
    MAX_ORDER,
    MIN_ORDER,
    ModeCoder,
    decode_flags,
    decode_indices,
    decode_weights,
    encode_flags,
    encode_indices,
    encode_weights,
    interleaver_positions,
    pick_bits,
    polar_transform,
)
from sidelight.kernels.picture import BlockMode
from sidelight.wz.bit_planes import Transform, band_classes, checksum, sending_order
from sidelight_server.decoder.slepian_wolf import decode_codeword


def codeword_of(bits):
    return np.packbits(bits, bitorder="little").view(np.uint64)


@pytest.mark.parametrize("order", [8, 9, 13, 16])
def test_the_polar_transform_is_a_butterfly_of_xors(each_instruction_set, random, order):
    bits = random.integers(2, size=1 << order).astype(np.uint8)
    codeword = codeword_of(bits)
    polar_transform(codeword)
    for level in range(order):
        pairs = bits.reshape(-1, 2, 1 << level)
        pairs[:, 0] ^= pairs[:, 1]
    assert (codeword == codeword_of(bits)).all()


@pytest.mark.parametrize("order", range(MIN_ORDER, MAX_ORDER + 1))
def test_the_interleaver_and_the_sending_order_are_permutations(order):
    for positions in (interleaver_positions(order), sending_order(order)):
        assert (np.sort(positions) == np.arange(1 << order)).all()


class CodedBits(NamedTuple):
    bits: np.ndarray
    ratios: np.ndarray  # the side information: ln(P(0) / P(1)) of each bit
    entropy: float  # of the bits, given that
    checksum: bytes
    syndrome: bytes  # all of it


def random_coded_bits(random, order):
    count = (1 << order) - 37
    ratios = (random.exponential(9, count) * random.choice([-1, 1], count)).astype(np.float32)
    chance_of_one = 1 / (1 + np.exp(ratios.astype(float)))
    bits = random.random(count) < chance_of_one
    entropy = -np.log2(np.where(bits, chance_of_one, 1 - chance_of_one)).sum()

    interleaved = np.zeros(1 << order, bool)
    interleaved[interleaver_positions(order)[:count]] = bits
    codeword = codeword_of(interleaved)
    crc = checksum(codeword)
    polar_transform(codeword)
    return CodedBits(bits, ratios, entropy, crc, pick_bits(codeword, sending_order(order)))


@pytest.mark.parametrize("order", [11, 14])
def test_a_codeword_decodes_from_little_more_than_its_entropy(each_instruction_set, random, order):
    coded = random_coded_bits(random, order)
    enough = coded.syndrome[: int(1.3 * coded.entropy / 8)]
    too_little = coded.syndrome[: int(0.8 * coded.entropy / 8)]
    assert (decode_codeword(coded.ratios, order, enough, coded.checksum) == coded.bits).all()
    assert decode_codeword(coded.ratios, order, too_little, coded.checksum) is None


def test_a_whole_syndrome_overrules_wrong_side_information(each_instruction_set, random):
    coded = random_coded_bits(random, 9)
    assert (decode_codeword(-coded.ratios, 9, coded.syndrome, coded.checksum) == coded.bits).all()


@pytest.mark.parametrize("grid", [(1, 1), (1, 40), (9, 1), (13, 17), (20, 48)])
def test_mode_maps_round_trip_gop_after_gop(random, grid):
    encoder = ModeCoder()
    decoder = ModeCoder()
    parents = -1, 0, 0
    shape = len(parents), *grid
    for share in (0, 0.003, 0.2, 1, 0.01):
        maps = random.integers(4, size=shape).astype(np.uint8)
        maps[random.random(shape) >= share] = BlockMode.MEAN
        assert (decoder.decode(encoder.encode(maps, parents), parents, grid) == maps).all()


def test_a_small_object_costs_a_few_bytes_in_a_large_frame():
    maps = np.zeros((7, 135, 240), np.uint8)
    for index, modes in enumerate(maps):
        modes[60:66, 100 + index : 104 + index] = BlockMode.CODED
    assert len(ModeCoder().encode(maps, range(-1, 6))) < 60


def test_any_bytes_decode_to_valid_modes(random):
    for size in (0, 1, 5, 400):
        assert ModeCoder().decode(random.bytes(size), (-1, 0), (11, 35)).max() <= BlockMode.CODED


@pytest.mark.parametrize("share", [0, 0.02, 0.5, 1])
@pytest.mark.parametrize("count", [1, 7, 5000])
def test_flags_round_trip(random, share, count):
    flags = random.random(count) < share
    assert (decode_flags(encode_flags(flags), count) == flags).all()


@pytest.mark.parametrize("shape", [(1, 1, 1), (3, 9, 11), (5, 30, 2)])
def test_weights_round_trip_and_smooth_ones_take_under_a_bit(random, shape):
    weights = random.integers(8, size=shape, dtype=np.uint8)
    assert (decode_weights(encode_weights(weights), shape) == weights).all()
    smooth = np.tile(np.arange(40, dtype=np.uint8) // 5, (4, 30, 1))
    assert 8 * len(encode_weights(smooth)) < smooth.size


@pytest.mark.parametrize("spread", [0.1, 2, 3000])
def test_indices_round_trip_and_any_bytes_decode_to_bounded_ones(random, spread):
    indices = np.rint(random.laplace(0, spread, (50, 96))).clip(-8192, 8191).astype(np.int32)
    classes = band_classes(Transform.DCT8)
    assert (decode_indices(encode_indices(indices, classes), 50, classes) == indices).all()
    assert np.abs(decode_indices(random.bytes(900), 50, classes)).max() <= 1 << 15
