import numpy as np
import pytest

from sidelight.kernels import entropy_coding
from sidelight.wz.syndrome import checksum, sending_order
from sidelight_server.decoder.slepian_wolf import decode_codeword


def word_of(bits):
    return np.packbits(bits, bitorder="little").view(np.uint64)


@pytest.mark.parametrize("order", [8, 9, 13, 16])
def test_the_transform_is_the_butterfly_of_xors(each_set, random, order):
    bits = random.integers(2, size=1 << order).astype(np.uint8)
    word = word_of(bits)
    entropy_coding.polar_transform(word)
    for level in range(order):
        pairs = bits.reshape(-1, 2, 1 << level)
        pairs[:, 0] ^= pairs[:, 1]
    assert (word == word_of(bits)).all()


@pytest.mark.parametrize("order", range(entropy_coding.MIN_ORDER, entropy_coding.MAX_ORDER + 1))
def test_the_interleaver_and_the_sending_order_are_permutations(order):
    for places in (entropy_coding.interleaver_positions(order), sending_order(order)):
        assert (np.sort(places) == np.arange(1 << order)).all()


def noisy_word(random, order):
    """Bits, what the server believes of them, and their entropy given that."""
    count = (1 << order) - 37
    ratios = (random.exponential(9, count) * random.choice([-1, 1], count)).astype(np.float32)
    ones = 1 / (1 + np.exp(ratios.astype(float)))
    bits = random.random(count) < ones
    spread = np.zeros(1 << order, bool)
    spread[entropy_coding.interleaver_positions(order)[:count]] = bits
    return bits, ratios, word_of(spread), -np.log2(np.where(bits, ones, 1 - ones)).sum()


@pytest.mark.parametrize("order", [11, 14])
def test_a_word_is_recovered_from_little_more_than_its_entropy(each_set, random, order):
    bits, ratios, word, entropy = noisy_word(random, order)
    check = checksum(word)
    entropy_coding.polar_transform(word)
    syndrome = entropy_coding.pick_bits(word, sending_order(order))
    assert (decode_codeword(ratios, order, syndrome[: int(1.3 * entropy / 8)], check) == bits).all()
    assert decode_codeword(ratios, order, syndrome[: int(0.8 * entropy / 8)], check) is None


def test_a_whole_syndrome_overrules_any_belief(each_set, random):
    bits, ratios, word, _ = noisy_word(random, 9)
    check = checksum(word)
    entropy_coding.polar_transform(word)
    assert (
        decode_codeword(-ratios, 9, entropy_coding.pick_bits(word, sending_order(9)), check) == bits
    ).all()
