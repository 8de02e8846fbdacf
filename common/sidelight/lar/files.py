"""Pictures in other formats.

Pillow reads most of them, FFmpeg those whose colour has over 8 bits, and `tiff` reads TIFF.
"""

import io
import math
import os
import struct
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import IO, Any

import av
import numpy as np
from PIL import Image, UnidentifiedImageError

from sidelight import truncation
from sidelight.errors import SidelightError
from sidelight.kernels.lar import Pixels
from sidelight.lar.decoder import Decoder, decode
from sidelight.lar.header import MAGIC
from sidelight.lar.picture import DamagedImageError, Picture, check_size, choose_page
from sidelight.lar.pillow import from_image, to_image, upright
from sidelight.limits import MAX_STILL_PIXELS
from sidelight.saving import replacing

# Pillow's other formats include some that run programs, or that hide their size until unpacked.
FORMATS = ("PNG", "JPEG", "TIFF", "WEBP", "GIF", "BMP", "PPM", "JPEG2000", "LAR")
_PILLOW_FORMATS = tuple(name for name in FORMATS if name not in ("TIFF", "LAR"))
_TIFF_MAGICS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_DEEP_CODECS = {"PNG": "png", "PPM": "ppm", "JPEG2000": "jpeg2000"}
_DEEP_LAYOUTS = {2: "ya16be", 3: "rgb48be", 4: "rgba64be"}
_SAVE_OPTIONS: dict[str, dict[str, Any]] = {
    "PNG": {"compress_level": 3},
    "JPEG": {"quality": 90, "subsampling": 0},
    "WEBP": {"lossless": True, "exact": True, "method": 1, "quality": 30},
}
# The bytes that a pixel takes in those decoders that do not say when they run out of memory.
_DECODER_BYTES = {"WEBP": 20, "JPEG2000": 24, "progressive JPEG": 12}
_PNG_COLOUR_TYPES = {1: 0, 2: 4, 3: 2, 4: 6}  # by the number of channels
_PNG_BAND_BYTES = 1 << 20


class NotAnImageError(SidelightError):
    """The file is in none of the formats that can be read."""


def read_picture(path: str | os.PathLike[str], page: int | None = None) -> Picture:
    """Return a file's picture, upright and with its ICC profile.

    `page` counts from 1. Without it, a file of several pictures gives its first, with a warning.
    """
    with Path(path).open("rb") as file:
        return read_file(file if file.seekable() else io.BytesIO(file.read()), page)


def read_file(
    file: IO[bytes],
    page: int | None = None,
    most_pixels: int = MAX_STILL_PIXELS,
    memory: float = math.inf,
) -> Picture:
    """Do as `read_picture` does, but refuse a picture of over `most_pixels` from its header.

    `memory` is the bytes to which the process is limited. A picture that plainly needs more raises
    MemoryError at once, since some decoders would report the lack as damage.
    """

    def check(format: str, width: int, height: int) -> None:
        check_size(width, height, most_pixels)
        if width * height * _DECODER_BYTES.get(format, 1) > memory:
            raise MemoryError(f"a picture of {width}x{height}")

    start = file.read(30)
    magic = start[:4]
    file.seek(0)
    if magic == MAGIC:
        check("LAR", *Decoder(file).layout.whole(0)[2:])
        choose_page(page, 1)
        file.seek(0)
        return decode(file)
    with _reading():
        if magic in _TIFF_MAGICS:
            from sidelight.lar import tiff  # a camera imports this module, and never needs tifffile

            with _any_size():
                return tiff.read(file, page, partial(check, "TIFF"))
        if magic == b"RIFF" and (size := _webp_size(start)):
            check("WEBP", *size)
        return _read_with_pillow(file, page, check)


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
    with replacing(path) as file:
        file.write(to_bytes(picture if kept else picture.with_bits(8), format))


def to_bytes(picture: Picture, format: str) -> bytes:
    out = io.BytesIO()
    if format == "PNG" and picture.bits > 8:
        write_deep_png(picture, out)
    elif format == "TIFF" and picture.bits > 8 and picture.channels > 1:
        from sidelight.lar import tiff

        tiff.write(picture, out)
    else:
        write_image(to_image(picture), picture.icc_profile, format, out)
    return out.getvalue()


def write_image(
    image: Image.Image, icc_profile: bytes | None, format: str, file: IO[bytes]
) -> None:
    try:
        image.save(file, format, icc_profile=icc_profile, **_SAVE_OPTIONS.get(format, {}))
    except (OSError, ValueError) as error:
        size = f"{image.width}x{image.height}"
        raise SidelightError(f"a picture of {size} cannot be a {format}: {error}") from error


def write_deep_png(picture: Picture, file: IO[bytes]) -> None:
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


def _read_with_pillow(
    file: IO[bytes], page: int | None, check: Callable[[str, int, int], None]
) -> Picture:
    with _any_size():
        image = Image.open(file, formats=_PILLOW_FORMATS)
    format = "progressive JPEG" if image.info.get("progressive") else str(image.format)
    check(format, *image.size)
    if image.format == "PNG":
        truncation.check_png(file)
    if image.format in ("JPEG", "MPO"):
        file.seek(0)
        truncation.check_jpeg(file.read())
    # The further pictures in a camera's JPEG are previews and gain maps.
    index = choose_page(page, 1 if image.format == "MPO" else getattr(image, "n_frames", 1))
    if _has_deep_colour(image, file):
        if index:
            raise SidelightError("only the first picture of a 16-bit animation can be read")
        pixels = _read_deep(image, file)
        return Picture(upright(pixels, image), image.info.get("icc_profile") or None)
    if index:
        image.seek(index)
        check(format, *image.size)
    return from_image(image)


def _webp_size(start: bytes) -> tuple[int, int] | None:
    """Read the size from a file's first 30 bytes. Pillow allocates the canvas before it tells."""

    def field(at: int, shift: int, bits: int) -> int:
        return int.from_bytes(start[at : at + 4], "little") >> shift & (1 << bits) - 1

    return {
        b"WEBPVP8X": (field(24, 0, 24) + 1, field(27, 0, 24) + 1),
        b"WEBPVP8L": (field(21, 0, 14) + 1, field(21, 14, 14) + 1),
        b"WEBPVP8 ": (field(26, 0, 14), field(28, 0, 14)),
    }.get(start[8:16])


@contextmanager
def _reading() -> Iterator[None]:
    try:
        yield
    except UnidentifiedImageError:
        raise NotAnImageError(f"it is not an image in any of {', '.join(FORMATS)}") from None
    except (SidelightError, MemoryError):
        raise
    except Exception as error:  # a damaged file makes Pillow's parsers raise almost anything
        raise DamagedImageError(error) from error


@contextmanager
def _any_size() -> Iterator[None]:
    """Pillow's own limit is far under ours, and it can only be lifted for the whole process."""
    before = Image.MAX_IMAGE_PIXELS
    Image.MAX_IMAGE_PIXELS = None
    try:
        yield
    finally:
        if before is not None:  # a thread that came in between leaves it to the first
            Image.MAX_IMAGE_PIXELS = before


def _has_deep_colour(image: Image.Image, file: IO[bytes]) -> bool:
    """Pillow would keep the top 8 bits of these, and say nothing."""
    if image.format not in _DEEP_CODECS or image.mode not in ("RGB", "RGBA", "LA"):
        return False
    if image.format == "JPEG2000":
        file.seek(0)
        size_marker = file.read(1 << 20).partition(b"\xff\x4f\xff\x51")[2]
        return size_marker[38:39] > b"\x07"
    arguments = image.tile[0].args  # type: ignore[attr-defined]
    if image.format == "PPM":
        return isinstance(arguments, tuple) and arguments[-1] > 255
    return ";16" in str(arguments)


def _read_deep(image: Image.Image, file: IO[bytes]) -> Pixels:
    file.seek(0)
    decoder: Any = av.CodecContext.create(_DEEP_CODECS[str(image.format)], "r")
    if image.format == "JPEG2000":
        decoder.options = {"err_detect": "explode"}  # or it would conceal what is missing
    frame = (decoder.decode(av.Packet(file.read())) + decoder.decode())[0]
    channels = len(frame.format.components)
    plane = frame.reformat(format=_DEEP_LAYOUTS[channels], threads=1).planes[0]
    rows = np.frombuffer(plane, ">u2").reshape(frame.height, -1)[:, : frame.width * channels]
    return rows.reshape(frame.height, frame.width, channels).astype(np.uint16)
