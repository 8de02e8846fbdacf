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
from sidelight.images.picture import (
    Picture,
    to_pillow,
)

_SAVE_OPTIONS: dict[str, dict[str, Any]] = {
    "PNG": {"compress_level": 3},
    "JPEG": {"quality": 90, "subsampling": 0},
    "WEBP": {"lossless": True, "exact": True, "method": 1, "quality": 30},
}
_PNG_COLOUR_TYPES = {1: 0, 2: 4, 3: 2, 4: 6}  # by the number of channels
_PNG_BAND_BYTES = 1 << 20


def write_picture(picture: Picture, path: str | os.PathLike[str]) -> None:
    """In the format that the suffix names. Only JPEG loses anything."""
    path = Path(path)
    format = Image.registered_extensions().get(path.suffix.lower())
    if format not in ("PNG", "JPEG", "TIFF", "WEBP", "PPM", "BMP"):
        raise SidelightError(f"{path}: it must end in .png, .jpg, .tif, .webp, .ppm or .bmp")
    kept = format in ("PNG", "TIFF") or (format == "PPM" and picture.channels == 1)
    if picture.bits > 8 and not kept and format != "JPEG":
        raise SidelightError(f"{path}: that format would not keep {picture.bits} bits; use .png")
    if picture.channels % 2 == 0 and format in ("JPEG", "PPM", "BMP"):
        raise SidelightError(f"{path}: that format would not keep the transparency; use .png")
    with atomic_write(path) as file:
        file.write(picture_to_bytes(picture if kept else picture.with_bits(8), format))


def picture_to_bytes(picture: Picture, format: str) -> bytes:
    out = io.BytesIO()
    if format == "PNG" and picture.bits > 8:
        write_16_bit_png(picture, out)
    elif format == "TIFF" and picture.bits > 8 and picture.channels > 1:
        from sidelight.images import tiff

        tiff.write(picture, out)
    else:
        write_pillow_image(to_pillow(picture), picture.icc_profile, format, out)
    return out.getvalue()


def write_pillow_image(
    image: Image.Image, icc_profile: bytes | None, format: str, file: IO[bytes]
) -> None:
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
    step = 2 * picture.channels
    rows = max(_PNG_BAND_BYTES // (step * picture.width), 1)
    for y in range(0, picture.height, rows):
        band = np.ascontiguousarray(picture.pixels[y : y + rows], ">u2")
        plain = band.reshape(len(band), -1).view(np.uint8)
        # Each row starts with the number of its filter. Filter 1 subtracts the pixel to the left.
        filtered = np.insert(plain, 0, 1, axis=1)
        filtered[:, 1 + step :] -= plain[:, :-step]
        if data := deflater.compress(filtered.tobytes()):
            write_chunk(b"IDAT", data)
    write_chunk(b"IDAT", deflater.flush())
    write_chunk(b"IEND", b"")
