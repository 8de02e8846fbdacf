"""Arithmetic coding of block modes, of choices of blocks, and of blending weights."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from sidelight.kernels.native import (
    BANDS,
    Flags,
    Floats,
    Ints,
    active_kernels,
    check_range,
    ffi,
    index_pointer,
    lib,
    pointer,
)
from sidelight.kernels.picture import BlockMode

# A decision costs 16 bits at the very worst, and a mode takes three.
_WORST_BYTES = 8


class ModeCoder:
    """Codes the mode maps of one group after another, and learns from each.

    Maps are (frames, rows, columns). `parents` names for each an earlier map that it resembles,
    or is -1. Both ends must pass every group through their coder, in order.
    """

    def __init__(self) -> None:
        self._contexts = np.zeros(lib.SL_MODE_CONTEXTS, np.uint32)

    def copy(self) -> "ModeCoder":
        twin = ModeCoder()
        twin._contexts[:] = self._contexts
        return twin

    def encode(self, maps: NDArray[np.uint8], parents: Sequence[int]) -> bytes:
        check_range("modes", int(maps.max(initial=0)), 0, BlockMode.CODED)
        room = np.empty(_WORST_BYTES * (maps.size + len(maps) + 1), np.uint8)
        return room[: self._code(False, maps, parents, room)].tobytes().rstrip(b"\0")

    def decode(
        self, data: bytes, parents: Sequence[int], grid: tuple[int, int]
    ) -> NDArray[np.uint8]:
        maps = np.zeros((len(parents), *grid), np.uint8)
        self._code(True, maps, parents, np.frombuffer(data, np.uint8))
        return maps

    def _code(
        self,
        decoding: bool,
        maps: NDArray[np.uint8],
        parents: Sequence[int],
        data: NDArray[np.uint8],
    ) -> int:
        for index, parent in enumerate(parents):
            check_range("a parent", parent, -1, index - 1)
        shape = len(parents), *maps.shape[1:3]
        size: int = lib.sl_code_modes(
            decoding,
            pointer(self._contexts, np.uint32, lib.SL_MODE_CONTEXTS),
            pointer(maps, np.uint8, *shape),
            list(parents),
            *shape,
            pointer(data, np.uint8, len(data)),
            len(data),
        )
        return size


def encode_flags(flags: Flags) -> bytes:
    room = np.empty(_WORST_BYTES * (len(flags) + 1), np.uint8)
    return room[: _code_flags(False, flags, room)].tobytes().rstrip(b"\0")


def decode_flags(data: bytes, count: int) -> Flags:
    flags = np.zeros(count, np.bool_)
    _code_flags(True, flags, np.frombuffer(data, np.uint8))
    return flags


def _code_flags(decoding: bool, flags: Flags, data: NDArray[np.uint8]) -> int:
    size: int = lib.sl_code_flags(
        decoding,
        pointer(flags, np.bool_, len(flags)),
        len(flags),
        pointer(data, np.uint8, len(data)),
        len(data),
    )
    return size


def encode_weights(weights: NDArray[np.uint8]) -> bytes:
    """Of three bits each, as (frames, rows, columns)."""
    check_range("weights", int(weights.max(initial=0)), 0, 7)
    room = np.empty(_WORST_BYTES * (weights.size + 1), np.uint8)
    return room[: _code_weights(False, weights, room)].tobytes().rstrip(b"\0")


def decode_weights(data: bytes, shape: tuple[int, int, int]) -> NDArray[np.uint8]:
    weights = np.zeros(shape, np.uint8)
    _code_weights(True, weights, np.frombuffer(data, np.uint8))
    return weights


def _code_weights(decoding: bool, weights: NDArray[np.uint8], data: NDArray[np.uint8]) -> int:
    frames, rows, columns = weights.shape
    size: int = lib.sl_code_weights(
        decoding,
        pointer(weights, np.uint8, frames, rows, columns),
        frames,
        rows,
        columns,
        pointer(data, np.uint8, len(data)),
        len(data),
    )
    return size


# MERGED: Arithmetic coding of blocks' quantised coefficients, (blocks, 96), with no side information.

_LARGEST = 1 << 13
_USUAL_BYTES, _WORST_BLOCK_BYTES = 64, 64 * BANDS  # for a block


def encode_indices(values: Ints, classes: Ints) -> bytes:
    """`classes` is each band's."""
    check_range("an index", int(values.min(initial=0)), -_LARGEST, 0)
    check_range("an index", int(values.max(initial=0)), 0, _LARGEST - 1)
    for each in (_USUAL_BYTES, _WORST_BLOCK_BYTES):
        room = np.empty(each * (len(values) + 1), np.uint8)
        if (size := _code(False, values, classes, room)) <= len(room):
            break
    return room[:size].tobytes().rstrip(b"\0")


def decode_indices(data: bytes, count: int, classes: Ints) -> Ints:
    values = np.zeros((count, BANDS), np.int32)
    _code(True, values, classes, np.frombuffer(data, np.uint8))
    return values


def _code(decoding: bool, values: Ints, classes: Ints, data: NDArray[np.uint8]) -> int:
    size: int = lib.sl_code_indices(
        decoding,
        pointer(values, np.int32, len(values), BANDS),
        len(values),
        pointer(np.argsort(classes, kind="stable").astype(np.int32), np.int32, BANDS),
        index_pointer(classes, 16),
        pointer(data, np.uint8, len(data)),
        len(data),
    )
    return size


# MERGED: Polar codewords. A word is 2**order bits in an array of uint64, the lowest bit first.

Codeword: TypeAlias = NDArray[np.uint64]

MIN_ORDER = 8
MAX_ORDER = 16


def _order_of(bits: int) -> int:
    order = max(bits - 1, 0).bit_length()
    check_range("order", order, MIN_ORDER, MAX_ORDER)
    return order


def interleaver_positions(order: int) -> Ints:
    """The interleaver: where in the word each bit of a stage goes."""
    check_range("order", order, MIN_ORDER, MAX_ORDER)
    out = np.empty(1 << order, np.int32)
    lib.sl_places(order, pointer(out, np.int32, 1 << order))
    return out


def interleave(packed: NDArray[np.uint32], blocks: Ints, first_row: Ints, order: int) -> Codeword:
    """Spread the bit planes of `blocks` over a word. Bands whose first row is -1 are left out."""
    check_range("order", order, MIN_ORDER, MAX_ORDER)
    word = np.zeros(1 << order - 6, np.uint64)
    lib.sl_interleave(
        pointer(packed, np.uint32, len(packed), packed.shape[1], 3),
        packed.shape[1],
        index_pointer(blocks, len(packed)),
        len(blocks),
        pointer(first_row, np.int32, BANDS),
        order,
        pointer(word, np.uint64, len(word)),
    )
    return word


def polar_transform(word: Codeword) -> None:
    """Apply the polar transform, which is its own inverse, in place."""
    order = _order_of(64 * len(word))
    active_kernels().polar(pointer(word, np.uint64, 1 << order - 6), order)


def pick_bits(word: Codeword, at: NDArray[np.uint16]) -> bytes:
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
    if not active_kernels().list_decode(
        pointer(ratios, np.float32, 1 << order),
        pointer(frozen, np.bool_, 1 << order),
        order,
        pointer(words, np.uint8, 1 << order),
        pointer(costs, np.float32, lib.SL_PATHS),
    ):
        raise MemoryError("no room to decode a polar codeword")
    return words, costs
