"""Recovers a stage's codes from their likelihoods and as few syndrome bits as will do."""

import math
from collections.abc import Generator
from dataclasses import dataclass
from functools import cache
from typing import TypeAlias, TypeVar

import numpy as np

from sidelight.errors import ProtocolError
from sidelight.kernels import polar
from sidelight.kernels.native import Flags, Floats, Ints
from sidelight.protocol.messages import More, Open, Request
from sidelight.wz.syndrome import CHECKSUM_BYTES, Stage, checksum, sending_order

T = TypeVar("T")
# Yields each request, and is sent the camera's answer, or None if there is no time left to wait.
Asking: TypeAlias = Generator[Request, bytes | None, T]

_CERTAIN = 40.0  # the log-likelihood ratio of the zeros that pad a word
FIRST = (1.12, 2.0)
STEP = (0.04, 3.0)


@dataclass(slots=True)
class Tally:
    """What decoding has cost so far."""

    syndrome_bits: int = 0
    ideal_bits: float = 0.0
    codewords: int = 0
    attempts: int = 0


class SlepianWolf:
    def __init__(self) -> None:
        self.tally = Tally()

    def first_size(self, stage: Stage, entropy: float) -> int:
        bits = entropy / stage.parts
        return min(math.ceil((FIRST[0] * bits + FIRST[1] * math.sqrt(bits)) / 8), stage.word_bytes)

    def decode(self, stage: Stage, ratios: Floats, request: Open) -> Asking[Ints | None]:
        """Codes as (bands, blocks), from `ratios` as (rows, blocks); None if time ran out."""
        parts, bits = stage.parts, np.empty(ratios.shape, np.bool_)
        if (answer := (yield request)) is None:
            return None
        pieces = self._split(answer, [CHECKSUM_BYTES] * parts + [request.size] * parts)
        checksums, syndromes = pieces[:parts], pieces[parts:]
        self.tally.codewords += parts
        failing, tries = list(range(parts)), 0
        while True:
            sizes = [0] * parts
            for part in failing:
                self.tally.attempts += 1
                own = ratios[:, part::parts]
                word = recover(own.ravel(), stage.order, syndromes[part], checksums[part])
                if word is not None:
                    bits[:, part::parts] = word.reshape(own.shape)
                elif not (room := stage.word_bytes - len(syndromes[part])):
                    raise ProtocolError("a whole syndrome does not match its checksum")
                else:
                    sizes[part] = min(_top_up(len(syndromes[part]), tries), room)
            if not (failing := [part for part in failing if sizes[part]]):
                return _codes(bits, stage.depths)
            if (answer := (yield More(request.group, tuple(sizes)))) is None:
                return None
            syndromes = [a + b for a, b in zip(syndromes, self._split(answer, sizes), strict=True)]
            tries += 1

    def _split(self, answer: bytes, sizes: list[int]) -> list[bytes]:
        if len(answer) != sum(sizes):
            raise ProtocolError(f"a syndrome has {len(answer)} bytes, not the {sum(sizes)} asked for")
        self.tally.syndrome_bits += 8 * len(answer)
        return [answer[end - size : end] for size, end in zip(sizes, np.cumsum(sizes), strict=True)]


def _top_up(size: int, tries: int) -> int:
    """Bytes more for a word that failed with `size`. Steps grow, to bound the round trips."""
    return math.ceil((STEP[0] * size + STEP[1] * math.sqrt(size / 8) + 2) * 1.5**tries)


def recover(ratios: Floats, order: int, syndrome: bytes, check: bytes) -> Flags | None:
    """The bits that have this syndrome and checksum, if they are among the likeliest eight."""
    places, sent = _places(order)[: len(ratios)], sending_order(order)[: 8 * len(syndrome)]
    # Take one word that has the syndrome, and look for its difference from the true one: the
    # syndrome of that difference is zero.
    frozen, transformed = np.zeros((2, 1 << order), np.bool_)
    frozen[sent] = True
    transformed[sent] = np.unpackbits(np.frombuffer(syndrome, np.uint8), bitorder="little")
    coset = np.packbits(transformed, bitorder="little").view(np.uint64)
    polar.polarise(coset)
    spread = np.full(1 << order, _CERTAIN, np.float32)
    spread[places] = ratios
    signs = spread.view(np.uint32)
    signs ^= np.unpackbits(coset.view(np.uint8), bitorder="little").astype(np.uint32) << 31
    paths, costs = polar.list_decode(spread, frozen)
    for path in np.argsort(costs).tolist():
        word = np.packbits(paths & (1 << path), bitorder="little").view(np.uint64) ^ coset
        if checksum(word) == check:
            return np.unpackbits(word.view(np.uint8), bitorder="little").view(np.bool_)[places]
    return None


@cache
def _places(order: int) -> np.ndarray:
    return polar.places(order).astype(np.intp)


def _codes(bits: Flags, depths: Ints) -> Ints:
    first = np.cumsum(depths) - depths
    codes = np.zeros((len(depths), bits.shape[1]), np.int32)
    for plane in range(int(depths.max())):
        has = depths > plane
        codes[has] |= bits[first[has] + plane].astype(np.int32) << plane
    return codes
