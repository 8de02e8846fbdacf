"""How many syndrome bytes to ask for. Too many waste the link; too few cost a round trip.

`haste` runs from 0, when round trips cost next to nothing, to 1, when there is time for few.
"""

import math
from collections.abc import Generator, Hashable
from dataclasses import dataclass
from functools import cache
from typing import TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

from sidelight.errors import ProtocolError
from sidelight.kernels import entropy_coding
from sidelight.kernels.native import Flags, Floats, Ints
from sidelight.protocol.video import BitsRequest, MoreBitsRequest, SyndromeRequest
from sidelight.wz.syndrome import CHECKSUM_BYTES, StageLayout, checksum, sending_order

# List decoding needs about 1.13 times the cross-entropy, give or take a tenth.
FIRST = 1.04, 1.28  # times the expected length, with no haste and with the most
STEP = 0.04, 0.2  # of what has been sent
SLACK = 1.2, 5.0  # times the square root of the length: short words vary more
_MEMORY = 0.6


class SyndromeRateControl:
    """How the noise model's forecasts have fared lately, for each kind of stage, on this camera."""

    def __init__(self) -> None:
        self._sums: dict[Hashable, tuple[float, float]] = {}

    def expected(self, kind: Hashable, entropy: float) -> float:
        found, forecast = self._sums.get(kind, (0.0, 0.0))
        # Half a vote for the model as it stands, as the next layer may be nothing like the last.
        trust = forecast / (forecast + entropy / 2 + 1)
        return entropy * (1 + trust * (found / (forecast + 1) - 1))

    def learn(self, kind: Hashable, entropy: float, found: float) -> None:
        old = self._sums.get(kind, (0.0, 0.0))
        self._sums[kind] = _MEMORY * old[0] + found, _MEMORY * old[1] + entropy


def first_size(stage: StageLayout, expected_bits: float, haste: float) -> int:
    bits = expected_bits / stage.codeword_count
    size = (_between(FIRST, haste) * bits + _between(SLACK, haste) * math.sqrt(bits)) / 8
    return min(math.ceil(size), stage.codeword_bytes)


def top_up(size: int, tries: int, haste: float) -> int:
    """Bytes more for a word that failed with `size`. Steps grow, to bound the round trips."""
    step = _between(STEP, haste) * size + _between(SLACK, haste) * math.sqrt(size / 8) + 3
    return math.ceil(step * 1.35**tries)


def _between(ends: tuple[float, float], share: float) -> float:
    return ends[0] + share * (ends[1] - ends[0])


# MERGED: Recovers a stage's codes from their likelihoods and as few syndrome bits as will do.

T = TypeVar("T")
# Yields each request, and is sent the camera's answer, or None if there is no time left to wait.
Requesting: TypeAlias = Generator[BitsRequest, bytes | None, T]

_CERTAIN = 40.0  # the log-likelihood ratio of the zeros that pad a word


@dataclass(slots=True)
class SyndromeCounters:
    """What decoding has cost so far."""

    syndrome_bits: int = 0
    ideal_bits: float = 0.0
    codewords: int = 0
    attempts: int = 0
    failed_codewords: int = 0
    alone_bits: int = 0
    joint_frames: int = 0
    spared_bits: float = 0.0


def decode_stage(
    stage: StageLayout,
    ratios: Floats,
    request: SyndromeRequest,
    haste: float,
    tally: SyndromeCounters,
) -> Requesting[Ints | None]:
    """Codes as (bands, blocks), from `ratios` as (rows, blocks); None if time ran out."""
    parts, bits = stage.codeword_count, np.empty(ratios.shape, np.bool_)
    if (answer := (yield request)) is None:
        return None
    pieces = _split(answer, [CHECKSUM_BYTES] * parts + [request.size] * parts, tally)
    checksums, syndromes = pieces[:parts], pieces[parts:]
    tally.codewords += parts
    failing, tries = list(range(parts)), 0
    while True:
        sizes, failures, any_passed = [0] * parts, 0, False
        for part in failing:
            own, word = ratios[:, part::parts], None
            room = stage.codeword_bytes - len(syndromes[part])
            # The parts are alike, so once the first two have failed, the rest are not tried.
            if not room or failures < 2 or any_passed:
                tally.attempts += 1
                word = decode_codeword(own.ravel(), stage.order, syndromes[part], checksums[part])
            if word is not None:
                bits[:, part::parts] = word.reshape(own.shape)
                any_passed = True
            elif not room:
                raise ProtocolError("a whole syndrome does not match its checksum")
            else:
                sizes[part] = min(top_up(len(syndromes[part]), tries, haste), room)
                failures += 1
        if not (failing := [part for part in failing if sizes[part]]):
            return codes_of(bits, stage.depths)
        if (answer := (yield MoreBitsRequest(request.gop, tuple(sizes)))) is None:
            return None
        syndromes = [a + b for a, b in zip(syndromes, _split(answer, sizes, tally), strict=True)]
        tries += 1


def _split(answer: bytes, sizes: list[int], tally: SyndromeCounters) -> list[bytes]:
    if len(answer) != sum(sizes):
        raise ProtocolError(f"a syndrome has {len(answer)} bytes, not the {sum(sizes)} asked for")
    tally.syndrome_bits += 8 * len(answer)
    return [answer[end - size : end] for size, end in zip(sizes, np.cumsum(sizes), strict=True)]


def decode_codeword(ratios: Floats, order: int, syndrome: bytes, check: bytes) -> Flags | None:
    """The bits that have this syndrome and checksum, if they are among the likeliest eight."""
    places, sent = _places(order)[: len(ratios)], sending_order(order)[: 8 * len(syndrome)]
    # Take one word that has the syndrome, and look for its difference from the true one: the
    # syndrome of that difference is zero.
    frozen, transformed = np.zeros((2, 1 << order), np.bool_)
    frozen[sent] = True
    transformed[sent] = np.unpackbits(np.frombuffer(syndrome, np.uint8), bitorder="little")
    coset = np.packbits(transformed, bitorder="little").view(np.uint64)
    entropy_coding.polar_transform(coset)
    spread = np.full(1 << order, _CERTAIN, np.float32)
    spread[places] = ratios
    signs = spread.view(np.uint32)
    signs ^= np.unpackbits(coset.view(np.uint8), bitorder="little").astype(np.uint32) << 31
    paths, costs = entropy_coding.list_decode(spread, frozen)
    for path in np.argsort(costs).tolist():
        word = np.packbits(paths & (1 << path), bitorder="little").view(np.uint64) ^ coset
        if checksum(word) == check:
            return np.unpackbits(word.view(np.uint8), bitorder="little").view(np.bool_)[places]
    return None


@cache
def _places(order: int) -> NDArray[np.intp]:
    return entropy_coding.interleaver_positions(order).astype(np.intp)


def codes_of(bits: Flags, depths: Ints) -> Ints:
    first = np.cumsum(depths) - depths
    codes = np.zeros((len(depths), bits.shape[1]), np.int32)
    for plane in range(int(depths.max())):
        has = depths > plane
        codes[has] |= bits[first[has] + plane].astype(np.int32) << plane
    return codes


MAX_STAGES = 4
