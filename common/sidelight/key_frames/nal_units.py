from collections.abc import Iterable
from typing import NamedTuple

from sidelight.bitstream import BitReader

START_CODE = b"\0\0\1"
_IDR, _SEI, _SPS, _PPS = 5, 6, 7, 8


class SlicedKeyFrame(NamedTuple):
    parameters: bytes  # empty if the key has none
    slices: list[tuple[int, bytes]]  # each with its first macroblock
    is_idr: bool


def split_slices(key: bytes) -> SlicedKeyFrame:
    units = key.split(START_CODE)
    sets, slices = ([u for u in units if (u[0] & 31 > _IDR) == kind] for kind in (True, False))
    firsts = [BitReader(unit[1:9]).number() for unit in slices]
    return SlicedKeyFrame(
        START_CODE.join(sets), list(zip(firsts, slices, strict=True)), slices[0][0] & 31 == _IDR
    )


def join_nal_units(units: Iterable[bytes]) -> bytes:
    return START_CODE.join(filter(None, units))
