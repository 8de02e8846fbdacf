"""Polar codewords. A word is 2**order bits in an array of uint64, the lowest bit first."""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from sidelight.kernels.native import (
    BANDS,
    Flags,
    Floats,
    Ints,
    ffi,
    indices,
    lib,
    pointer,
    table,
    within,
)

Word: TypeAlias = NDArray[np.uint64]

MIN_ORDER = 8
MAX_ORDER = 16


def _order_of(bits: int) -> int:
    order = max(bits - 1, 0).bit_length()
    within("order", order, MIN_ORDER, MAX_ORDER)
    return order


def places(order: int) -> Ints:
    """The interleaver: where in the word each bit of a stage goes."""
    within("order", order, MIN_ORDER, MAX_ORDER)
    out = np.empty(1 << order, np.int32)
    lib.sl_places(order, pointer(out, np.int32, 1 << order))
    return out


def interleave(packed: NDArray[np.uint32], blocks: Ints, first_row: Ints, order: int) -> Word:
    """Spread the bit planes of `blocks` over a word. Bands whose first row is -1 are left out."""
    within("order", order, MIN_ORDER, MAX_ORDER)
    word = np.zeros(1 << order - 6, np.uint64)
    lib.sl_interleave(
        pointer(packed, np.uint32, len(packed), packed.shape[1], 3),
        packed.shape[1],
        indices(blocks, len(packed)),
        len(blocks),
        pointer(first_row, np.int32, BANDS),
        order,
        pointer(word, np.uint64, len(word)),
    )
    return word


def polarise(word: Word) -> None:
    """Apply the polar transform, which is its own inverse, in place."""
    order = _order_of(64 * len(word))
    table().polar(pointer(word, np.uint64, 1 << order - 6), order)


def pick(word: Word, at: NDArray[np.uint16]) -> bytes:
    """The word's bits at these places, modulo its length: eight to a byte, the lowest first."""
    order, bits = _order_of(64 * len(word)), ffi.new("uint8_t[]", -(-len(at) // 8))
    c_word = pointer(word, np.uint64, 1 << order - 6)
    lib.sl_pick(c_word, order, pointer(at, np.uint16, len(at)), len(at), bits)
    return bytes(ffi.buffer(bits))


def list_decode(ratios: Floats, frozen: Flags) -> tuple[NDArray[np.uint8], Floats]:
    """The eight likeliest words whose transform is zero at the frozen places, and their costs.

    `ratios` are ln(P(0) / P(1)) of the word's bits. Word p is bit p of the array returned.
    """
    order = _order_of(len(ratios))
    words, costs = np.empty(1 << order, np.uint8), np.empty(lib.SL_PATHS, np.float32)
    if not table().list_decode(
        pointer(ratios, np.float32, 1 << order),
        pointer(frozen, np.bool_, 1 << order),
        order,
        pointer(words, np.uint8, 1 << order),
        pointer(costs, np.float32, lib.SL_PATHS),
    ):
        raise MemoryError("no room to decode a polar codeword")
    return words, costs
