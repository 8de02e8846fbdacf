import math
import random
from itertools import accumulate, pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sidelight.kernels import native
from sidelight.kernels.galois import multiply_matrices
from sidelight.protocol.fec import join_units
from sidelight.transport.erasure import (
    Generation,
    SymbolLayout,
    linear_combinations,
    pack_symbols,
    repair_counts,
    seeded_coefficients,
    source_coefficients,
    unpack_symbols,
)

SYMBOL_BYTES = 37


def field_product(a, b):
    """Multiply the long way, modulo x^8 + x^4 + x^3 + x^2 + 1."""
    product = 0
    for bit in range(8):
        if b >> bit & 1:
            product ^= a
        a <<= 1
        if a & 0x100:
            a ^= 0x11D
    return product


def random_symbols(count, size=SYMBOL_BYTES):
    return [random.Random(number).randbytes(size) for number in range(count)]


def combination(symbols, seed):
    """Return the coefficients and the data of one random combination."""
    coefficients = seeded_coefficients(str(seed).encode(), len(symbols))
    return coefficients, linear_combinations(symbols, [coefficients])[0]


@pytest.mark.parametrize("kernels", native.INSTRUCTION_SETS)
def test_every_product_is_that_of_the_field(kernels):
    elements = np.arange(256, dtype=np.uint8)
    with native.using(kernels):
        table = multiply_matrices(elements[:, None].copy(), elements[None])
    assert table.tolist() == [[field_product(a, b) for b in range(256)] for a in range(256)]


@pytest.mark.parametrize(("count", "size"), [(1, 1), (7, 33), (40, 1200)])
def test_lost_symbols_are_recovered_from_about_as_many_combinations(count, size):
    symbols = random_symbols(count, size)
    generation = Generation(count, size)
    for position in range(1, count, 3):
        assert generation.add(source_coefficients(position), symbols[position])
    missing = generation.symbols().count(None)
    innovative = [generation.add(*combination(symbols, seed)) for seed in range(missing + 1)]
    assert innovative.count(True) == missing
    assert generation.symbols() == symbols


def test_a_window_is_solved_before_the_rest():
    symbols = random_symbols(20)
    generation = Generation(20, SYMBOL_BYTES)
    for seed in range(5):
        generation.add(*combination(symbols, seed))
        generation.add(*combination(symbols[:5], -seed - 1))
    assert generation.symbols() == symbols[:5] + [None] * 15
    assert generation.is_solved(5)
    assert not generation.is_solved(6)


def test_two_relays_that_each_hold_half_are_enough_together():
    symbols = random_symbols(12)
    server = Generation(12, SYMBOL_BYTES)
    for seeds in (range(6), range(6, 12)):
        relay = Generation(12, SYMBOL_BYTES)
        for seed in seeds:
            relay.add(*combination(symbols, seed))
        innovative = [server.add(*relay.recoded(12, bytes([seed]))) for seed in range(9)]
        assert innovative.count(True) == 6
    assert server.symbols() == symbols


@given(st.lists(st.binary(min_size=1, max_size=300), min_size=1), st.integers(1, 200), st.randoms())
def test_exactly_the_units_that_no_loss_touches_are_read(units, capacity, rng):
    symbols, _ = pack_symbols([units], capacity)
    received = [symbol if rng.random() < 0.8 else None for symbol in symbols]
    offsets = accumulate((len(join_units([unit])) for unit in units), initial=0)
    untouched = [
        unit
        for unit, (start, end) in zip(units, pairwise(offsets), strict=True)
        if None not in received[start // capacity : math.ceil(end / capacity)]
    ]
    assert list(unpack_symbols(received)) == untouched


def test_every_symbol_of_a_long_block_is_in_one_of_its_generations():
    layout = SymbolLayout((100, 333, 1000), 50)
    assert layout.generations > 1
    for window, added in enumerate((100, 233, 667)):
        shares = [layout.added_by(window, generation) for generation in range(layout.generations)]
        assert sum(map(len, shares)) == added


def test_a_more_valuable_window_gets_more_repairs_and_a_clean_link_gets_none():
    counts = repair_counts([20] * 4, 0.2)
    assert counts == sorted(set(counts), reverse=True)
    assert repair_counts([20] * 4, 0) == [0] * 4
