"""Stores how far each camera's HLS stream has come, so that it goes on from there after a restart.

The file is `hls/CAMERA` in the data folder, and only the node that has the camera writes it. It is
overwritten in place, within one sector, so it needs no lock and still works on a full disk. Reading
and writing block.
"""

import logging
import os
import struct
import time
import zlib
from pathlib import Path
from typing import NamedTuple

log = logging.getLogger(__name__)

_FOLDER = "hls"
_FIELDS = struct.Struct(">QQQ")  # those of HlsPosition; their CRC-32 follows
_CRC_BYTES = 4


class HlsPosition(NamedTuple):
    """Where the next segment of an HLS stream goes."""

    number: int  # the next segment's media sequence number
    discontinuity: int  # the last segment's discontinuity sequence number
    time_us: int  # the next segment's time in the stream

    @staticmethod
    def first(captured_us: int) -> HlsPosition:
        """Start from the wall clock, so that the stream still goes forward if the file is lost."""
        return HlsPosition(int(2 * time.time()) % (1 << 30), 0, captured_us)


def read_position(data: Path, camera: str) -> HlsPosition | None:
    """Return the stored position, or None if the file is missing or damaged."""
    try:
        stored = (data / _FOLDER / camera).read_bytes()
    except OSError:
        return None
    fields = stored[: _FIELDS.size]
    checksum = stored[_FIELDS.size : _FIELDS.size + _CRC_BYTES]
    if len(fields) != _FIELDS.size or checksum != _checksum(fields):
        return None
    return HlsPosition(*_FIELDS.unpack(fields))


def write_position(data: Path, camera: str, position: HlsPosition) -> None:
    """Store the position. A failure is only logged, as this node does not need the file."""
    path = data / _FOLDER / camera
    fields = _FIELDS.pack(*position)
    try:
        path.parent.mkdir(exist_ok=True)
        path.touch()
        with path.open("r+b") as file:
            file.write(fields + _checksum(fields))
            file.flush()
            os.fsync(file.fileno())
    except OSError as error:
        log.warning("%s: HLS will be numbered anew after a restart: %s", camera, error.strerror)


def _checksum(fields: bytes) -> bytes:
    return zlib.crc32(fields).to_bytes(_CRC_BYTES)
