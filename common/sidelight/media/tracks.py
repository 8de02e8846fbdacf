"""Depth maps and masks that go beside a camera's frames. Each decodes by itself."""

import enum
from collections.abc import Iterable
from typing import NamedTuple

from sidelight.bitstream import BitReader, BitWriter
from sidelight.errors import ProtocolError
from sidelight.limits import MAX_TRACK_PIXELS, MAX_VIDEO_SIDE


class Track(enum.StrEnum):
    DEPTH = "depth"
    MASK = "mask"


class CodedMap(NamedTuple):
    """It covers the same view as its frame, at any size."""

    time_us: int  # its frame's
    track: Track
    width: int
    height: int
    is_16_bit: bool  # it was given with 16 bits, and not 8
    data: bytes


_TRACKS = Track.DEPTH, Track.MASK
_MOST = 1 << 16


def write_maps(maps: Iterable[CodedMap]) -> bytes:
    """Empty if there are none."""
    out, last_us = BitWriter(), 0
    for own in maps:
        out.number(own.time_us - last_us, 16)
        out.number(_TRACKS.index(own.track))
        for side in (own.width, own.height):
            out.number(side, 8)
        out.bits(own.is_16_bit, 1)
        out.blob(own.data, 8)
        last_us = own.time_us
    return out.finish()


def read_maps(data: bytes) -> list[CodedMap]:
    reader, found, time_us = BitReader(data), list[CodedMap](), 0
    while reader.left:
        time_us, kind = time_us + reader.number(16), reader.number()
        width, height, is_deep, code = (
            reader.number(8),
            reader.number(8),
            reader.bits(1),
            reader.blob(8),
        )
        if (
            not (code and 0 < width * height <= MAX_TRACK_PIXELS)
            or max(width, height) > MAX_VIDEO_SIDE
        ):
            raise ProtocolError(f"a depth map or mask is empty, or over {MAX_TRACK_PIXELS} pixels")
        if len(found) >= _MOST:
            raise ProtocolError(f"there are more than {_MOST} depth maps and masks at once")
        if kind < len(_TRACKS):  # a later kind is passed over
            found.append(CodedMap(time_us, _TRACKS[kind], width, height, bool(is_deep), code))
    return found
