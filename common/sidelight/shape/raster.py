"""Codes a mask or depth map sample by sample, in raster order.

A table of the values that occur comes first, and the samples are coded as indices into it. So the
values that a depth sensor never gives cost nothing.
"""

import numpy as np
from numpy.typing import NDArray

from sidelight.bitstream import BitReader, BitWriter
from sidelight.kernels import shapes
from sidelight.kernels.entropy_coding import decode_flags, encode_flags
from sidelight.kernels.native import Floats
from sidelight.kernels.shapes import Map

_VALUE_COUNT = 1 << 16


def encode(samples: Map, max_error: int = 0, slack: Floats | None = None) -> bytes:
    """Code a map, in which a value may change by up to `max_error`, or else by its own `slack`.

    0 always stays 0, and no other value becomes 0.
    """
    is_used = np.zeros(_VALUE_COUNT, np.bool_)
    is_used[samples] = True
    used = np.flatnonzero(is_used[1:]) + 1
    if max_error:
        values, positions = _merge_values(used, max_error)
    else:
        values = used
        positions = np.arange(len(used))

    # The table has a flag for each value from 1 up to the highest.
    is_in_table = np.zeros(values.max(initial=0), np.bool_)
    is_in_table[values - 1] = True
    out = BitWriter()
    out.number(len(is_in_table), 8)
    out.blob(encode_flags(is_in_table), 4)
    if len(values) == 0:
        return out.finish()

    # Index 0 stands for the value 0, so the table's values count from 1.
    index_of = np.zeros(_VALUE_COUNT, np.uint16)
    index_of[used] = positions + 1
    allowed_indices = None
    if slack is not None:
        lowest = np.searchsorted(values, samples - slack) + 1
        highest = np.searchsorted(values, samples + slack, "right")
        allowed_indices = np.dstack([lowest, highest]).astype(np.uint16)
    return out.finish() + shapes.encode_raster(index_of[samples], len(values), allowed_indices)


def decode(data: bytes, shape: tuple[int, int]) -> Map:
    """Decode a map. Raise ValueError or ProtocolError if it is plainly damaged."""
    reader = BitReader(data)
    highest = reader.number(8)
    if highest >= _VALUE_COUNT:
        raise ValueError("a value is over 16 bits")
    is_in_table = decode_flags(reader.blob(4), highest)
    values = np.flatnonzero(np.append(True, is_in_table)).astype(np.uint16)  # with 0 first
    if len(values) == 1:
        return np.zeros(shape, np.uint16)
    return values[shapes.decode_raster(reader.rest(), shape, len(values) - 1)]


def _merge_values(
    used: NDArray[np.intp], max_error: int
) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """Return the fewest values that are near enough to these, and which one stands for each."""
    values: list[int] = []
    positions = np.empty(len(used), np.intp)
    first = 0
    while first < len(used):
        end = int(np.searchsorted(used, used[first] + 2 * max_error, "right"))
        positions[first:end] = len(values)
        values.append((used[first] + used[end - 1]) // 2)
        first = end
    return np.array(values, np.intp), positions
