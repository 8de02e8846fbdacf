"""The container for the depth maps and masks that accompany a camera's frames.

Each map decodes by itself. Their codecs are in `sidelight.shape`.
"""

import enum
from collections.abc import Iterable
from typing import NamedTuple

from sidelight.bitstream import BitReader, BitWriter
from sidelight.errors import ProtocolError
from sidelight.limits import MAX_TRACK_PIXELS, MAX_VIDEO_SIDE


class Track(enum.StrEnum):
    """A kind of map that a camera can send beside its video."""

    DEPTH = "depth"
    MASK = "mask"


class CodedMap(NamedTuple):
    """One coded depth map or mask. It covers the same view as its frame, at any size."""

    time_us: int  # its frame's
    track: Track
    width: int
    height: int
    is_16_bit: bool  # Otherwise the camera was given it with 8 bits.
    data: bytes


_TRACKS = Track.DEPTH, Track.MASK  # as numbered on the wire
_MAX_MAPS = 1 << 16  # in one container


def write_maps(maps: Iterable[CodedMap]) -> bytes:
    """Serialise maps that are in order of time. The result is empty if there are none."""
    writer = BitWriter()
    previous_us = 0
    for coded in maps:
        writer.number(coded.time_us - previous_us, 16)
        writer.number(_TRACKS.index(coded.track))
        writer.number(coded.width, 8)
        writer.number(coded.height, 8)
        writer.bits(coded.is_16_bit, 1)
        writer.blob(coded.data, 8)
        previous_us = coded.time_us
    return writer.finish()


def read_maps(data: bytes) -> list[CodedMap]:
    """Undo `write_maps`. Skip the maps of any track that only a later release knows."""
    reader = BitReader(data)
    maps: list[CodedMap] = []
    time_us = 0
    while reader.left:
        time_us += reader.number(16)
        track_number = reader.number()
        width = reader.number(8)
        height = reader.number(8)
        is_16_bit = bool(reader.bits(1))
        map_data = reader.blob(8)
        fits = 0 < width * height <= MAX_TRACK_PIXELS and max(width, height) <= MAX_VIDEO_SIDE
        if not (map_data and fits):
            raise ProtocolError(f"a depth map or mask is empty, or over {MAX_TRACK_PIXELS} pixels")
        if len(maps) >= _MAX_MAPS:
            raise ProtocolError(f"there are more than {_MAX_MAPS} depth maps and masks at once")
        if track_number < len(_TRACKS):
            track = _TRACKS[track_number]
            maps.append(CodedMap(time_us, track, width, height, is_16_bit, map_data))
    return maps
