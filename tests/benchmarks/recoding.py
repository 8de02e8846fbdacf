"""Measures network coding by itself: over three hops, and its speed beside zfec's Reed-Solomon."""

import random
import timeit
from typing import NamedTuple

import numpy as np
import zfec

from sidelight.transport.erasure import (
    Generation,
    linear_combinations,
    seeded_coefficients,
    source_coefficients,
)
from sidelight_server.tools.simulation.datagram_link import DatagramConditions
from tests.benchmarks.harness import paragraphs, table
from tests.support.datagram_pair import DatagramPair

HOP_LOSS = 0.15
SEEDS = range(10)
FEC_BLOCKS = 10  # for each seed
PROTECTIONS = 0.04, 0.06, 0.08, 0.1, 0.12, 0.15, 0.18, 0.21, 0.25, 0.3  # values of --protect

SYMBOL_BYTES = 1200
SYMBOL_COUNTS = 16, 32, 64


class Goodput(NamedTuple):
    """The bytes that are delivered for each byte sent, at one value of `--protect`."""

    share: float
    protection: float


def best_goodput(*, recodes):
    """Return the goodput through two relays, at the protection that suits them best."""
    links = [
        DatagramConditions(loss=HOP_LOSS, relays=2, recodes=recodes, seed=seed) for seed in SEEDS
    ]
    goodputs = []
    for protection in PROTECTIONS:
        shares = [DatagramPair(link).goodput(protection, FEC_BLOCKS) for link in links]
        goodputs.append(Goodput(np.mean(shares), protection))
    return max(goodputs)


def goodput_table():
    recoded = best_goodput(recodes=True)
    forwarded = best_goodput(recodes=False)
    gain = recoded.share / forwarded.share - 1
    rows = [
        ["end to end", forwarded.protection, f"{forwarded.share:.3f}", ""],
        ["recoding", recoded.protection, f"{recoded.share:.3f}", f"{gain:+.0%}"],
    ]
    return table(["coding", "--protect", "bytes delivered for each sent", "gain"], rows)


def best_seconds(call):
    return min(timeit.repeat(call, number=20, repeat=15))


def speed_row(count):
    """Time both codes on `count` source symbols.

    They make half as many repair symbols, and the first third of the source symbols is lost.
    """
    symbols = [random.Random(number).randbytes(SYMBOL_BYTES) for number in range(count)]
    total = count + count // 2
    repair_indices = range(count, total)
    lost_count = count // 3
    surviving_indices = range(lost_count, count)

    def encode():
        coefficients = [seeded_coefficients(bytes([index]), count) for index in repair_indices]
        return list(zip(coefficients, linear_combinations(symbols, coefficients), strict=True))

    received = [(source_coefficients(index), symbols[index]) for index in surviving_indices]
    received += encode()[: lost_count + 1]  # A random code may need one more than was lost.

    def decode():
        generation = Generation(count, SYMBOL_BYTES)
        for coefficients, symbol in received:
            generation.add(coefficients, symbol)
        return generation.symbols()

    zfec_encoder = zfec.Encoder(count, total)
    zfec_decoder = zfec.Decoder(count, total)
    zfec_indices = [*repair_indices[:lost_count], *surviving_indices]
    zfec_received = zfec_encoder.encode(symbols, zfec_indices)

    def zfec_encode():
        return zfec_encoder.encode(symbols, list(repair_indices))

    def zfec_decode():
        return zfec_decoder.decode(list(zfec_received), list(zfec_indices))

    assert decode() == symbols
    assert list(map(bytes, zfec_decode())) == symbols
    encoding_speedup = best_seconds(zfec_encode) / best_seconds(encode)
    decoding_speedup = best_seconds(zfec_decode) / best_seconds(decode)
    return [count, f"{encoding_speedup:.1f}", f"{decoding_speedup:.1f}"]


def run(setup):
    speed_rows = [speed_row(count) for count in SYMBOL_COUNTS]
    speed_table = table(["symbols", "encoding, times as fast as zfec", "decoding"], speed_rows)
    return paragraphs(goodput_table(), speed_table)
