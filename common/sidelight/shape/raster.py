"""A map coded sample by sample, after the list of the values that it has."""

import numpy as np

from sidelight.bitstream import BitReader, BitWriter
from sidelight.kernels import shapes
from sidelight.kernels.entropy_coding import decode_flags, encode_flags
from sidelight.kernels.native import Floats
from sidelight.kernels.shapes import Map


def encode(samples: Map, max_error: int = 0, slack: Floats | None = None) -> bytes:
    """0 stays 0, and nothing else becomes it. Others may be changed by up to `max_error`, or else
    each by its `slack`.
    """
    is_used = np.zeros(1 << 16, np.bool_)
    is_used[samples] = True
    used = np.flatnonzero(is_used[1:]) + 1
    values, places = _merged(used, max_error) if max_error else (used, np.arange(len(used)))
    table, is_listed = np.zeros(1 << 16, np.uint16), np.zeros(values.max(initial=0), np.bool_)
    table[used], is_listed[values - 1] = places + 1, True
    out, ranges = BitWriter(), None
    if slack is not None:
        lowest, highest = (
            np.searchsorted(values, samples - slack),
            np.searchsorted(values, samples + slack, "right"),
        )
        ranges = np.dstack([lowest + 1, highest]).astype(np.uint16)
    out.number(len(is_listed), 8)
    out.blob(encode_flags(is_listed), 4)
    return out.finish() + (
        shapes.encode_raster(table[samples], len(values), ranges) if len(values) else b""
    )


def decode(data: bytes, shape: tuple[int, int]) -> Map:
    reader = BitReader(data)
    if (highest := reader.number(8)) > 65535:
        raise ValueError("a value is over 16 bits")
    values = np.flatnonzero(np.append(True, decode_flags(reader.blob(4), highest))).astype(
        np.uint16
    )
    if len(values) == 1:
        return np.zeros(shape, np.uint16)
    return values[shapes.decode_raster(reader.rest(), shape, len(values) - 1)]


def _merged(used: np.ndarray, max_error: int) -> tuple[np.ndarray, np.ndarray]:
    """The fewest values that leave none of these too far off, and which stands for each."""
    values, places, first = list[int](), np.empty(len(used), np.intp), 0
    while first < len(used):
        end = int(np.searchsorted(used, used[first] + 2 * max_error, "right"))
        places[first:end] = len(values)
        values.append((used[first] + used[end - 1]) // 2)
        first = end
    return np.array(values, np.intp), places
