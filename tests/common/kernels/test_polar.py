import numpy as np
import pytest

from sidelight.kernels import polar
from sidelight.wz.syndrome import checksum, sending_order
from sidelight_server.decode.slepian_wolf import recover


def word_of(bits):
    return np.packbits(bits, bitorder="little").view(np.uint64)


@pytest.mark.parametrize("order", [8, 9, 13, 16])
def test_the_transform_is_the_butterfly_of_xors(each_set, random, order):
    bits = random.integers(2, size=1 << order).astype(np.uint8)
    word = word_of(bits)
    polar.polarise(word)
    for level in range(order):
        pairs = bits.reshape(-1, 2, 1 << level)
        pairs[:, 0] ^= pairs[:, 1]
    assert (word == word_of(bits)).all()


@pytest.mark.parametrize("order", range(polar.MIN_ORDER, polar.MAX_ORDER + 1))
def test_the_interleaver_and_the_sending_order_are_permutations(order):
    for places in (polar.places(order), sending_order(order)):
        assert (np.sort(places) == np.arange(1 << order)).all()


def noisy_word(random, order):
    """Bits, what the server believes of them, and their entropy given that."""
    count = (1 << order) - 37
    ratios = (random.exponential(9, count) * random.choice([-1, 1], count)).astype(np.float32)
    ones = 1 / (1 + np.exp(ratios.astype(float)))
    bits = random.random(count) < ones
    spread = np.zeros(1 << order, bool)
    spread[polar.places(order)[:count]] = bits
    return bits, ratios, word_of(spread), -np.log2(np.where(bits, ones, 1 - ones)).sum()


@pytest.mark.parametrize("order", [11, 14])
def test_a_word_is_recovered_from_little_more_than_its_entropy(each_set, random, order):
    bits, ratios, word, entropy = noisy_word(random, order)
    check = checksum(word)
    polar.polarise(word)
    syndrome = polar.pick(word, sending_order(order))
    assert (recover(ratios, order, syndrome[: int(1.3 * entropy / 8)], check) == bits).all()
    assert recover(ratios, order, syndrome[: int(0.8 * entropy / 8)], check) is None


def test_a_whole_syndrome_overrules_any_belief(each_set, random):
    bits, ratios, word, _ = noisy_word(random, 9)
    check = checksum(word)
    polar.polarise(word)
    assert (recover(-ratios, 9, polar.pick(word, sending_order(9)), check) == bits).all()
