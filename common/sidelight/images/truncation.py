"""Finds PNG and JPEG files whose coded data stops early, though the file itself ends properly.

Pillow accepts such files, and gives black or grey for the rows that are missing.
"""

import io
import re
import struct
import zlib
from collections.abc import Iterator
from typing import IO

from PIL import Image, JpegImagePlugin

_BLOCK_BYTES = 1 << 20  # the most that is read, inflated or copied at once
_PNG_HEADER = struct.Struct(">16xIIBBxxB4x")
_PNG_CHANNELS = {0: 1, 2: 3, 3: 1, 4: 2, 6: 4}  # by colour type
# The first column and row of each pass of an interlaced PNG, and its steps across and down.
_ADAM7 = (
    (0, 0, 8, 8),
    (4, 0, 8, 8),
    (0, 4, 4, 8),
    (2, 0, 4, 4),
    (0, 2, 2, 4),
    (1, 0, 2, 2),
    (0, 1, 1, 2),
)
# The end of the image, or a marker that has a length. Restart markers have none.
_JPEG_MARKER = re.compile(rb"\xff[\xc0-\xcf\xd9-\xfe]")
_END_OF_IMAGE = b"\xff\xd9"
_START_OF_SCAN = b"\xff\xda"
_PROGRESSIVE_FRAME = b"\xff\xc2"
_ARITHMETIC_FRAMES = (b"\xff\xc9", b"\xff\xca", b"\xff\xcb")
# Bytes that libjpeg takes for coded data, with every restart marker that it might be waiting for.
_JUNK = bytes(range(1, 255))
_JPEG_FILLER = _JUNK + b"".join(bytes([0xFF, 0xD0 + restart]) + _JUNK for restart in range(8))


def check_png(file: IO[bytes]) -> None:
    """Raise ValueError unless the data inflates to every row. This takes little memory."""
    file.seek(0)
    width, height, bits, colour_type, is_interlaced = _PNG_HEADER.unpack(
        file.read(_PNG_HEADER.size)
    )
    passes = _ADAM7 if is_interlaced else [(0, 0, 1, 1)]
    expected = 0
    for x, y, x_step, y_step in passes:
        columns = len(range(x, width, x_step))
        rows = len(range(y, height, y_step))
        if columns:
            row_bits = columns * _PNG_CHANNELS[colour_type] * bits
            expected += rows * (1 + (row_bits + 7) // 8)  # a row starts with its filter's number
    inflater = zlib.decompressobj()
    found = 0
    for data in _png_data(file):
        while found <= expected and (inflated := inflater.decompress(data, _BLOCK_BYTES)):
            found += len(inflated)
            data = inflater.unconsumed_tail
    if found < expected:
        raise ValueError(
            f"it is cut short, with {100 * found // expected}% of its {width}x{height} pixels"
        )


def check_jpeg(data: bytes) -> None:
    """Raise ValueError if scans are missing, or the last ends before its last block.

    libjpeg only warns of that, and Pillow drops its warnings. But libjpeg skips whatever follows a
    complete scan, so filler there changes the picture only if the scan was still short of data.
    """
    offset = 2  # past the start-of-image marker
    unfinished = 0  # coefficients of a progressive picture that still lack their last bit
    while (marker := _JPEG_MARKER.search(data, offset)) and marker[0] != _END_OF_IMAGE:
        offset = marker.end() + int.from_bytes(data[marker.end() : marker.end() + 2])
        fields = data[marker.end() + 2 : offset]
        if marker[0] in _ARITHMETIC_FRAMES:  # such a scan may rightly leave out its last zeros
            return
        if marker[0] == _PROGRESSIVE_FRAME:
            unfinished = 64 * fields[5]
        elif marker[0] == _START_OF_SCAN and unfinished:
            components, *_, first, last, approximation = fields
            has_last_bit = approximation & 0x0F == 0
            if has_last_bit:
                unfinished -= components * (last - first + 1)
    if unfinished > 0:
        raise ValueError("it is cut short, and its last scans are missing")
    end = marker.start() if marker else len(data)
    filled = b"".join([memoryview(data)[:end], _JPEG_FILLER, _END_OF_IMAGE])
    if _jpeg_checksum(data) != _jpeg_checksum(filled):
        raise ValueError("it is cut short, before the end of its pixels")


def _png_data(file: IO[bytes]) -> Iterator[bytes]:
    """Yield the content of the IDAT chunks, a block at a time."""
    while len(header := file.read(8)) == 8 and header[4:] != b"IEND":
        remaining = int.from_bytes(header[:4])
        if header[4:] != b"IDAT":
            file.seek(remaining + 4, io.SEEK_CUR)
            continue
        checksum = zlib.crc32(header[4:])
        while remaining and (data := file.read(min(remaining, _BLOCK_BYTES))):
            remaining -= len(data)
            checksum = zlib.crc32(data, checksum)
            yield data
        stored = file.read(4)
        if len(stored) == 4 and stored != checksum.to_bytes(4):
            raise ValueError("the checksum of its pixel data is wrong")


def _jpeg_checksum(data: bytes) -> int:
    """Return a checksum of the decoded pixels."""
    image: Image.Image = JpegImagePlugin.JpegImageFile(io.BytesIO(data))
    # An eighth of the size shows every missing block, but not a progressive scan's fine detail.
    if not image.info.get("progressive"):
        image.draft(None, (1, 1))
    checksum = 0
    rows = max(_BLOCK_BYTES // image.width, 1)
    for y in range(0, image.height, rows):
        band = image.crop((0, y, image.width, min(y + rows, image.height)))
        checksum = zlib.crc32(band.tobytes(), checksum)
    return checksum
