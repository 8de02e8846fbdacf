"""Writes a `Picture` in a common format, and refuses one that would lose its depth or its alpha."""

import io
import os
import struct
import zlib
from pathlib import Path
from typing import IO, Any

import numpy as np
from PIL import Image

from sidelight.errors import SidelightError
from sidelight.files import atomic_write
from sidelight.images.picture import Picture, to_pillow

_FORMATS = ("PNG", "JPEG", "TIFF", "WEBP", "PPM", "BMP")
_FORMATS_WITHOUT_ALPHA = ("JPEG", "PPM", "BMP")
_SAVE_OPTIONS: dict[str, dict[str, Any]] = {
    "PNG": {"compress_level": 3},
    "JPEG": {"quality": 90, "subsampling": 0},
    "WEBP": {"lossless": True, "exact": True, "method": 1, "quality": 30},
}
_PNG_COLOUR_TYPES = {1: 0, 2: 4, 3: 2, 4: 6}  # by the number of channels
_PNG_SUB_FILTER = 1  # subtracts the pixel to the left
_PNG_BAND_BYTES = 1 << 20


def write_picture(picture: Picture, path: str | os.PathLike[str]) -> None:
    """Write a picture in the format that the path's suffix names. Only JPEG loses anything."""
    path = Path(path)
    format = Image.registered_extensions().get(path.suffix.lower())
    if format not in _FORMATS:
        raise SidelightError(f"{path}: it must end in .png, .jpg, .tif, .webp, .ppm or .bmp")
    holds_16_bits = format in ("PNG", "TIFF") or (format == "PPM" and picture.channels == 1)
    if picture.bits > 8 and not holds_16_bits and format != "JPEG":
        raise SidelightError(f"{path}: that format would not keep {picture.bits} bits; use .png")
    if picture.has_alpha and format in _FORMATS_WITHOUT_ALPHA:
        raise SidelightError(f"{path}: that format would not keep the transparency; use .png")
    with atomic_write(path) as file:
        file.write(picture_to_bytes(picture if holds_16_bits else picture.with_bits(8), format))


def picture_to_bytes(picture: Picture, format: str) -> bytes:
    """Return a picture's file in a format, by Pillow's name for it."""
    out = io.BytesIO()
    if format == "PNG" and picture.bits > 8:
        write_16_bit_png(picture, out)
    elif format == "TIFF" and picture.bits > 8 and picture.channels > 1:
        # A camera may import this module, and seldom needs tifffile.
        from sidelight.images import tiff

        tiff.write(picture, out)
    else:
        write_pillow_image(to_pillow(picture), picture.icc_profile, format, out)
    return out.getvalue()


def write_pillow_image(
    image: Image.Image, icc_profile: bytes | None, format: str, file: IO[bytes]
) -> None:
    """Save an image with Sidelight's options for the format."""
    try:
        image.save(file, format, icc_profile=icc_profile, **_SAVE_OPTIONS.get(format, {}))
    except (OSError, ValueError) as error:
        size = f"{image.width}x{image.height}"
        raise SidelightError(f"a picture of {size} cannot be a {format}: {error}") from error


def write_16_bit_png(picture: Picture, file: IO[bytes]) -> None:
    """Write 16 bits of each channel, a band of rows at a time, with no copy of the picture."""

    def write_chunk(name: bytes, data: bytes) -> None:
        file.write(len(data).to_bytes(4) + name + data + zlib.crc32(name + data).to_bytes(4))

    colour_type = _PNG_COLOUR_TYPES[picture.channels]
    file.write(b"\x89PNG\r\n\x1a\n")
    write_chunk(b"IHDR", struct.pack(">IIBB3x", picture.width, picture.height, 16, colour_type))
    if picture.icc_profile:
        write_chunk(b"iCCP", b"ICC\0\0" + zlib.compress(picture.icc_profile))
    deflater = zlib.compressobj(_SAVE_OPTIONS["PNG"]["compress_level"])
    pixel_bytes = 2 * picture.channels
    band_rows = max(_PNG_BAND_BYTES // (pixel_bytes * picture.width), 1)
    for y in range(0, picture.height, band_rows):
        band = np.ascontiguousarray(picture.pixels[y : y + band_rows], ">u2")
        rows = band.reshape(len(band), -1).view(np.uint8)
        # Each row starts with the number of its filter.
        filtered = np.insert(rows, 0, _PNG_SUB_FILTER, axis=1)
        filtered[:, 1 + pixel_bytes :] -= rows[:, :-pixel_bytes]
        if data := deflater.compress(filtered.tobytes()):
            write_chunk(b"IDAT", data)
    write_chunk(b"IDAT", deflater.flush())
    write_chunk(b"IEND", b"")
