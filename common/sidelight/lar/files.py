"""Pictures in other formats.

Pillow reads most of them, FFmpeg those whose colour has over 8 bits, and `tiff` reads TIFF.
"""

import io
import math
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import IO, Any

import av
import numpy as np
from PIL import Image, UnidentifiedImageError

from sidelight.errors import SidelightError
from sidelight.images import truncation
from sidelight.images.picture import (
    DamagedImageError,
    NotAnImageError,
    Picture,
    check_size,
    choose_page,
    from_pillow,
    upright,
)
from sidelight.kernels.lar import Pixels
from sidelight.lar.container import MAGIC
from sidelight.lar.decoder import Decoder, decode
from sidelight.limits import MAX_STILL_PIXELS

# Pillow's other formats include some that run programs, or that hide their size until unpacked.
FORMATS = ("PNG", "JPEG", "TIFF", "WEBP", "GIF", "BMP", "PPM", "JPEG2000", "LAR")
_PILLOW_FORMATS = tuple(name for name in FORMATS if name not in ("TIFF", "LAR"))
_TIFF_MAGICS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_DEEP_CODECS = {"PNG": "png", "PPM": "ppm", "JPEG2000": "jpeg2000"}
_DEEP_LAYOUTS = {2: "ya16be", 3: "rgb48be", 4: "rgba64be"}
# The bytes that a pixel takes in those decoders that do not say when they run out of memory.
_DECODER_BYTES = {"WEBP": 20, "JPEG2000": 24, "progressive JPEG": 12}


def read_picture(path: str | os.PathLike[str], page: int | None = None) -> Picture:
    """Return a file's picture, upright and with its ICC profile.

    `page` counts from 1. Without it, a file of several pictures gives its first, with a warning.
    """
    with Path(path).open("rb") as file:
        return read_file(file if file.seekable() else io.BytesIO(file.read()), page)


def read_file(
    file: IO[bytes],
    page: int | None = None,
    max_pixels: int = MAX_STILL_PIXELS,
    memory: float = math.inf,
) -> Picture:
    """Do as `read_picture` does, but refuse a picture of over `most_pixels` from its header.

    `memory` is the bytes to which the process is limited. A picture that plainly needs more raises
    MemoryError at once, since some decoders would report the lack as damage.
    """

    def check(format: str, width: int, height: int) -> None:
        check_size(width, height, max_pixels)
        if width * height * _DECODER_BYTES.get(format, 1) > memory:
            raise MemoryError(f"a picture of {width}x{height}")

    start = file.read(30)
    magic = start[:4]
    file.seek(0)
    if magic == MAGIC:
        check("LAR", *Decoder(file).layout.bounds(0)[2:])
        choose_page(page, 1)
        file.seek(0)
        return decode(file)
    with _reading():
        if magic in _TIFF_MAGICS:
            from sidelight.images import (
                tiff,  # a camera imports this module, and never needs tifffile
            )

            with _any_size():
                return tiff.read(file, page, partial(check, "TIFF"))
        if magic == b"RIFF" and (size := _webp_size(start)):
            check("WEBP", *size)
        return _read_with_pillow(file, page, check)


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
    return from_pillow(image)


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
