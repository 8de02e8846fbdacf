import random
from itertools import accumulate

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sidelight.kernels import native
from sidelight.kernels.galois import multiply_matrices
from sidelight.protocol.fec import join_units
from sidelight.transport import erasure
from sidelight.transport.erasure import (
    Generation,
    SymbolLayout,
    linear_combinations,
    seeded_coefficients,
    source_coefficients,
)


def times(a, b):
    """Long multiplication, modulo x^8 + x^4 + x^3 + x^2 + 1."""
    product = 0
    for bit in range(8):
        product ^= a * (b >> bit & 1)
        a = a << 1 ^ 0x11D * (a >> 7)
    return product


def symbols_of(count, size=37):
    return [random.Random(number).randbytes(size) for number in range(count)]


def mixed(symbols, seed):
    factors = seeded_coefficients(str(seed).encode(), len(symbols))
    return factors, linear_combinations(symbols, [factors])[0]


@pytest.mark.parametrize("kernels", native.INSTRUCTION_SETS)
def test_every_product_is_the_fields(kernels):
    everything = np.arange(256, dtype=np.uint8)
    with native.using(kernels):
        table = multiply_matrices(everything[:, None].copy(), everything[None])
    assert table.tolist() == [[times(a, b) for b in range(256)] for a in range(256)]


@pytest.mark.parametrize(("count", "size"), [(1, 1), (7, 33), (40, 1200)])
def test_any_symbols_are_made_up_for_by_about_as_many_mixtures(count, size):
    symbols, generation = symbols_of(count, size), Generation(count, size)
    for place in range(1, count, 3):
        assert generation.add(source_coefficients(place), symbols[place])
    missing = generation.symbols().count(None)
    news = [generation.add(*mixed(symbols, seed)) for seed in range(missing + 1)]
    assert (sum(news), generation.symbols()) == (missing, symbols)


def test_a_window_is_solved_before_the_rest():
    symbols, generation = symbols_of(20), Generation(20, 37)
    for seed in range(5):
        generation.add(*mixed(symbols, seed))
        generation.add(*mixed(symbols[:5], -seed - 1))
    assert generation.symbols() == symbols[:5] + [None] * 15
    assert (generation.is_solved(5), generation.is_solved(6)) == (True, False)


def test_two_relays_that_each_hold_half_are_enough_together():
    symbols, server = symbols_of(12), Generation(12, 37)
    for half in (range(6), range(6, 12)):
        relay = Generation(12, 37)
        for seed in half:
            relay.add(*mixed(symbols, seed))
        news = [server.add(*relay.recoded(12, bytes([n]))) for n in range(9)]
        assert sum(news) == 6
    assert server.symbols() == symbols


@given(st.lists(st.binary(min_size=1, max_size=300), min_size=1), st.integers(1, 200), st.randoms())
def test_exactly_the_units_that_no_gap_touches_are_read(units, room, chance):
    symbols, _ = erasure.pack_symbols([units], room)
    came = [symbol if chance.random() < 0.8 else None for symbol in symbols]
    ends = list(accumulate((len(join_units([unit])) for unit in units), initial=0))
    whole = [
        unit
        for unit, start, end in zip(units, ends, ends[1:], strict=False)
        if None not in came[start // room : -(-end // room)]
    ]
    assert list(erasure.unpack_symbols(came)) == whole


def test_a_long_shipment_is_dealt_out_with_no_symbol_left_over():
    layout = SymbolLayout((100, 333, 1000), 50)
    assert layout.generations > 1
    for window, added in enumerate((100, 233, 667)):
        assert sum(len(layout.added_by(window, g)) for g in range(layout.generations)) == added


def test_what_is_worth_more_gets_more_repairs_and_a_clean_link_none():
    counts = erasure.repair_counts([20] * 4, 0.2)
    assert counts == sorted(set(counts), reverse=True)
    assert erasure.repair_counts([20] * 4, 0) == [0] * 4
