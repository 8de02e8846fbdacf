"""The two ways in which a WZ frame's symbols become bits.

Where the decoder has side information, bit planes are spread over *polar codewords*, and only part
of each codeword's transform, the syndrome, is sent. A codeword is 2**order bits in an array of
uint64, with the lowest bit first.

Where it has none, symbols go through an adaptive *arithmetic coder*: block modes, flags, blend
weights and quantiser indices. One kernel both encodes and decodes each of those. A decoder reads
zeros past the end of its data, so an encoder leaves trailing zeros out.
"""

from collections.abc import Sequence
from typing import Any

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

type Codeword = NDArray[np.uint64]

MIN_ORDER = 8
MAX_ORDER = 16

# A binary decision costs 16 bits at the very worst, and a mode or a weight takes three.
_WORST_SYMBOL_BYTES = 8
_MAX_WEIGHT = 7
_INDEX_LIMIT = 1 << 13
_CLASS_COUNT = 16
# The room for a block's indices: what nearly always does, and what always does.
_USUAL_BLOCK_BYTES = 64
_WORST_BLOCK_BYTES = 64 * BANDS


def _order_of(bits: int) -> int:
    order = max(bits - 1, 0).bit_length()
    check_range("order", order, MIN_ORDER, MAX_ORDER)
    return order


def _codeword_pointer(codeword: Codeword, order: int) -> Any:
    return pointer(codeword, np.uint64, (1 << order) // 64)


def interleaver_positions(order: int) -> Ints:
    """Return the position in a codeword to which each bit of a stage goes."""
    check_range("order", order, MIN_ORDER, MAX_ORDER)
    positions = np.empty(1 << order, np.int32)
    lib.sl_places(order, pointer(positions, np.int32, 1 << order))
    return positions


def interleave(planes: NDArray[np.uint32], blocks: Ints, first_row: Ints, order: int) -> Codeword:
    """Spread the bit planes of these blocks over a codeword.

    `first_row` is that of a `StageLayout`. A band whose first row is -1 is left out.
    """
    check_range("order", order, MIN_ORDER, MAX_ORDER)
    block_count, depth = planes.shape[:2]
    codeword = np.zeros((1 << order) // 64, np.uint64)
    lib.sl_interleave(
        pointer(planes, np.uint32, block_count, depth, 3),
        depth,
        index_pointer(blocks, block_count),
        len(blocks),
        pointer(first_row, np.int32, BANDS),
        order,
        _codeword_pointer(codeword, order),
    )
    return codeword


def polar_transform(codeword: Codeword) -> None:
    """Apply the polar transform, which is its own inverse, in place."""
    order = _order_of(64 * len(codeword))
    active_kernels().polar(_codeword_pointer(codeword, order), order)


def pick_bits(codeword: Codeword, positions: NDArray[np.uint16]) -> bytes:
    """Return the bits at these positions, modulo the length: eight to a byte, the lowest first."""
    order = _order_of(64 * len(codeword))
    count = len(positions)
    bits = ffi.new("uint8_t[]", (count + 7) // 8)
    c_codeword = _codeword_pointer(codeword, order)
    lib.sl_pick(c_codeword, order, pointer(positions, np.uint16, count), count, bits)
    return bytes(ffi.buffer(bits))


def list_decode(ratios: Floats, frozen: Flags) -> tuple[NDArray[np.uint8], Floats]:
    """Return the eight likeliest codewords whose transform is 0 where `frozen`, and their costs.

    `ratios` are ln(P(0) / P(1)) of the codeword's bits. The array that is returned has a byte for
    each of those bits, and bit p of that byte belongs to candidate p.
    """
    order = _order_of(len(ratios))
    length = 1 << order
    candidates = np.empty(length, np.uint8)
    costs = np.empty(lib.SL_PATHS, np.float32)
    had_memory = active_kernels().list_decode(
        pointer(ratios, np.float32, length),
        pointer(frozen, np.bool_, length),
        order,
        pointer(candidates, np.uint8, length),
        pointer(costs, np.float32, lib.SL_PATHS),
    )
    if not had_memory:
        raise MemoryError("no room to decode a polar codeword")
    return candidates, costs


def finished_code(buffer: NDArray[np.uint8], size: int) -> bytes:
    """Return what an arithmetic encoder has written, without its trailing zeros."""
    return buffer[:size].tobytes().rstrip(b"\0")


def _buffer_for(symbol_count: int) -> NDArray[np.uint8]:
    return np.empty(_WORST_SYMBOL_BYTES * (symbol_count + 1), np.uint8)


class ModeCoder:
    """Codes the block modes of one GOP after another, and learns from each.

    Mode maps are (frames, rows, columns). For each frame, `parents` names an earlier one whose map
    resembles its own, or is -1. Both ends must pass every GOP through their coder, in order.
    """

    def __init__(self) -> None:
        self._contexts = np.zeros(lib.SL_MODE_CONTEXTS, np.uint32)

    def copy(self) -> ModeCoder:
        copy = ModeCoder()
        copy._contexts[:] = self._contexts
        return copy

    def encode(self, maps: NDArray[np.uint8], parents: Sequence[int]) -> bytes:
        check_range("modes", int(maps.max(initial=0)), 0, BlockMode.CODED)
        buffer = _buffer_for(maps.size + len(maps))
        return finished_code(buffer, self._code(maps, parents, buffer, is_decoding=False))

    def decode(
        self, data: bytes, parents: Sequence[int], grid: tuple[int, int]
    ) -> NDArray[np.uint8]:
        maps = np.zeros((len(parents), *grid), np.uint8)
        self._code(maps, parents, np.frombuffer(data, np.uint8), is_decoding=True)
        return maps

    def _code(
        self,
        maps: NDArray[np.uint8],
        parents: Sequence[int],
        buffer: NDArray[np.uint8],
        *,
        is_decoding: bool,
    ) -> int:
        for index, parent in enumerate(parents):
            check_range("a parent", parent, -1, index - 1)
        shape = len(parents), *maps.shape[1:3]
        size: int = lib.sl_code_modes(
            is_decoding,
            pointer(self._contexts, np.uint32, lib.SL_MODE_CONTEXTS),
            pointer(maps, np.uint8, *shape),
            list(parents),
            *shape,
            pointer(buffer, np.uint8, len(buffer)),
            len(buffer),
        )
        return size


def encode_flags(flags: Flags) -> bytes:
    buffer = _buffer_for(len(flags))
    return finished_code(buffer, _code_flags(flags, buffer, is_decoding=False))


def decode_flags(data: bytes, count: int) -> Flags:
    flags = np.zeros(count, np.bool_)
    _code_flags(flags, np.frombuffer(data, np.uint8), is_decoding=True)
    return flags


def _code_flags(flags: Flags, buffer: NDArray[np.uint8], *, is_decoding: bool) -> int:
    size: int = lib.sl_code_flags(
        is_decoding,
        pointer(flags, np.bool_, len(flags)),
        len(flags),
        pointer(buffer, np.uint8, len(buffer)),
        len(buffer),
    )
    return size


def encode_weights(weights: NDArray[np.uint8]) -> bytes:
    """Code blend weights of three bits each, given as (frames, rows, columns)."""
    check_range("weights", int(weights.max(initial=0)), 0, _MAX_WEIGHT)
    buffer = _buffer_for(weights.size)
    return finished_code(buffer, _code_weights(weights, buffer, is_decoding=False))


def decode_weights(data: bytes, shape: tuple[int, int, int]) -> NDArray[np.uint8]:
    weights = np.zeros(shape, np.uint8)
    _code_weights(weights, np.frombuffer(data, np.uint8), is_decoding=True)
    return weights


def _code_weights(
    weights: NDArray[np.uint8], buffer: NDArray[np.uint8], *, is_decoding: bool
) -> int:
    frames, rows, columns = weights.shape
    size: int = lib.sl_code_weights(
        is_decoding,
        pointer(weights, np.uint8, frames, rows, columns),
        frames,
        rows,
        columns,
        pointer(buffer, np.uint8, len(buffer)),
        len(buffer),
    )
    return size


def encode_indices(indices: Ints, classes: Ints) -> bytes:
    """Code quantiser indices, given as (blocks, 96). `classes` has the class of each band."""
    check_range("an index", int(indices.min(initial=0)), -_INDEX_LIMIT, 0)
    check_range("an index", int(indices.max(initial=0)), 0, _INDEX_LIMIT - 1)
    for block_bytes in (_USUAL_BLOCK_BYTES, _WORST_BLOCK_BYTES):
        buffer = np.empty(block_bytes * (len(indices) + 1), np.uint8)
        size = _code_indices(indices, classes, buffer, is_decoding=False)
        if size <= len(buffer):
            break
    return finished_code(buffer, size)


def decode_indices(data: bytes, count: int, classes: Ints) -> Ints:
    indices = np.zeros((count, BANDS), np.int32)
    _code_indices(indices, classes, np.frombuffer(data, np.uint8), is_decoding=True)
    return indices


def _code_indices(
    indices: Ints, classes: Ints, buffer: NDArray[np.uint8], *, is_decoding: bool
) -> int:
    bands_by_class = np.argsort(classes, kind="stable").astype(np.int32)
    size: int = lib.sl_code_indices(
        is_decoding,
        pointer(indices, np.int32, len(indices), BANDS),
        len(indices),
        pointer(bands_by_class, np.int32, BANDS),
        index_pointer(classes, _CLASS_COUNT),
        pointer(buffer, np.uint8, len(buffer)),
        len(buffer),
    )
    return size
