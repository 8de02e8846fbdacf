"""Network coding by itself: over three hops, and its speed beside zfec's Reed-Solomon."""

import random
import timeit

import numpy as np
import zfec

from sidelight.transport.erasure import (
    Generation,
    linear_combinations,
    seeded_coefficients,
    source_coefficients,
)
from sidelight_server.tools.simulation.datagram_link import DatagramConditions
from tests.benchmarks.curves import table
from tests.support.datagram_pair import DatagramPair

PROTECTIONS = 0.04, 0.06, 0.08, 0.1, 0.12, 0.15, 0.18, 0.21, 0.25, 0.3
SYMBOL = 1200  # bytes


def best_goodput(recodes):
    """At the protection that suits it best."""
    radios = [
        DatagramConditions(loss=0.15, relays=2, recodes=recodes, seed=seed) for seed in range(10)
    ]
    return max(
        (np.mean([DatagramPair(own).goodput(p, 10) for own in radios]), p) for p in PROTECTIONS
    )


def speeds(count):
    """Half as many repairs as symbols are made, and a third of the symbols are lost."""
    symbols = [random.Random(number).randbytes(SYMBOL) for number in range(count)]
    lost, spare = count // 3, range(count, count + count // 2)
    encoder, decoder = zfec.Encoder(count, spare.stop), zfec.Decoder(count, spare.stop)

    def encode():
        factors = [seeded_coefficients(bytes([number]), count) for number in spare]
        return list(zip(factors, linear_combinations(symbols, factors), strict=True))

    def decode():
        generation = Generation(count, SYMBOL)
        for factors, data in came:
            generation.add(factors, data)
        return generation.symbols()

    def decode_theirs():
        return decoder.decode(list(shares), [*spare[:lost], *range(lost, count)])

    came = [(source_coefficients(n), symbols[n]) for n in range(lost, count)] + encode()[: lost + 1]
    shares = [*encoder.encode(symbols, list(spare[:lost])), *symbols[lost:]]
    assert decode() == list(map(bytes, decode_theirs())) == symbols
    calls = lambda: encoder.encode(symbols, list(spare)), encode, decode_theirs, decode
    seconds = [min(timeit.repeat(call, number=20, repeat=15)) for call in calls]
    return [count, f"{seconds[0] / seconds[1]:.1f}", f"{seconds[2] / seconds[3]:.1f}"]


def run(clips, server, output):
    ratios = [speeds(count) for count in (16, 32, 64)]
    (recoded, with_relays), (plain, without) = best_goodput(True), best_goodput(False)
    rows = [["end to end", without, f"{plain:.3f}", ""]]
    rows += [["recoding", with_relays, f"{recoded:.3f}", f"{recoded / plain - 1:+.0%}"]]
    return "\n\n".join(
        (
            table(["coding", "--protect", "bytes delivered for each sent", "gain"], rows),
            table(["symbols", "encoding, times as fast as zfec", "decoding"], ratios),
        )
    )
