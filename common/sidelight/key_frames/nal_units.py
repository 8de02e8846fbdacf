"""Takes H.264 key frames apart into their NAL units, and puts them together again.

A key frame is Annex B with the shortest start codes, and without the one before its first unit.
"""

import enum
from collections.abc import Iterable
from typing import NamedTuple

from sidelight.bitstream import BitReader

START_CODE = b"\0\0\1"
NAL_TYPE_MASK = 0x1F  # of a unit's first byte


class NalType(enum.IntEnum):
    """The types of unit that matter here. Those up to `IDR_SLICE` are all slices."""

    IDR_SLICE = 5
    SEI = 6
    SPS = 7
    PPS = 8


class KeySlice(NamedTuple):
    """One slice of a key frame."""

    first_macroblock: int
    data: bytes


class SlicedKeyFrame(NamedTuple):
    """A key frame that has been taken apart."""

    parameters: bytes  # the parameter sets, which only a stream's first key frame has
    slices: list[KeySlice]
    is_idr: bool


def split_slices(key: bytes) -> SlicedKeyFrame:
    """Take a key frame apart. Raises IndexError or ProtocolError if it is malformed."""
    parameter_sets = []
    slice_units = []
    for unit in key.split(START_CODE):
        if unit[0] & NAL_TYPE_MASK <= NalType.IDR_SLICE:
            slice_units.append(unit)
        else:
            parameter_sets.append(unit)
    # A slice header begins with first_mb_in_slice.
    slices = [KeySlice(BitReader(unit[1:9]).number(), unit) for unit in slice_units]
    is_idr = slice_units[0][0] & NAL_TYPE_MASK == NalType.IDR_SLICE
    return SlicedKeyFrame(START_CODE.join(parameter_sets), slices, is_idr)


def join_nal_units(units: Iterable[bytes]) -> bytes:
    """Return a key frame of these units, leaving out empty ones."""
    return START_CODE.join(unit for unit in units if unit)
