"""How far each camera's HLS stream has come, in `hls/CAMERA` of the data folder. It all blocks.

Only the node that has the camera writes the file. It is overwritten in place, within one sector,
so that it needs no lock and goes on working on a full disk.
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
_FIELDS = struct.Struct(">QQQ")  # and then their CRC-32


class HlsPosition(NamedTuple):
    number: int  # the next segment's media sequence number
    discontinuity: int  # the last segment's discontinuity sequence number
    time_us: int  # the next segment's time in the stream

    @staticmethod
    def first(captured_us: int) -> "HlsPosition":
        """Start from the calendar, so that the stream still goes forward if the file is lost."""
        return HlsPosition(int(2 * time.time()) % (1 << 30), 0, captured_us)


def read_position(data: Path, camera: str) -> HlsPosition | None:
    try:
        stored = (data / _FOLDER / camera).read_bytes()
    except OSError:
        return None
    fields, checksum = stored[: _FIELDS.size], stored[_FIELDS.size :]
    is_sound = len(fields) == _FIELDS.size and zlib.crc32(fields).to_bytes(4) == checksum[:4]
    return HlsPosition(*_FIELDS.unpack(fields)) if is_sound else None


def write_position(data: Path, camera: str, position: HlsPosition) -> None:
    """A failure is only logged, as the stream on this node does not depend on the file."""
    path = data / _FOLDER / camera
    fields = _FIELDS.pack(*position)
    try:
        path.parent.mkdir(exist_ok=True)
        path.touch()
        with path.open("r+b") as file:
            file.write(fields + zlib.crc32(fields).to_bytes(4))
            file.flush()
            os.fsync(file.fileno())
    except OSError as error:
        log.warning("%s: HLS will be numbered anew after a restart: %s", camera, error.strerror)
