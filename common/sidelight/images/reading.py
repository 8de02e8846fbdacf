"""Reads an image file of any supported format into a `Picture`, or refuses it with the reason.

Pillow reads most formats. FFmpeg reads those whose colour has over 8 bits, and `tiff` reads TIFF.
A format whose codec is built on this package, as LAR's is, is read by a plug-in.

Files may be hostile, so a picture's size is checked from its header, before anything is allocated.
"""

import io
import math
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import IO, Any, Protocol, cast

import av
import numpy as np
from PIL import Image, UnidentifiedImageError

from sidelight.errors import SidelightError
from sidelight.images import truncation
from sidelight.images.picture import (
    DamagedImageError,
    NotAnImageError,
    Picture,
    Pixels,
    apply_exif_orientation,
    check_size,
    choose_page,
    from_pillow,
)
from sidelight.limits import MAX_STILL_PIXELS

# Raises an error unless a picture of this width and height may be decoded.
type SizeCheck = Callable[[int, int], None]

# Pillow's other formats include some that run programs, or that hide their size until unpacked.
FORMATS = ("PNG", "JPEG", "TIFF", "WEBP", "GIF", "BMP", "PPM", "JPEG2000", "LAR")
_PILLOW_FORMATS = tuple(name for name in FORMATS if name not in ("TIFF", "LAR"))
# The plug-ins' modules, by magic number. Like Pillow's, each is loaded when a file needs it.
_PLUGINS = {b"\x89LAR": "sidelight.lar.plugin"}
_TIFF_MAGICS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_WEBP_HEADER_BYTES = 30  # up to the end of the picture's size
_FFMPEG_CODECS = {"PNG": "png", "PPM": "ppm", "JPEG2000": "jpeg2000"}
_FFMPEG_16_BIT_FORMATS = {2: "ya16be", 3: "rgb48be", 4: "rgba64be"}  # by the number of channels
_JPEG2000_SIZE_MARKER = b"\xff\x4f\xff\x51"  # the start of the codestream, and then SIZ
# The bytes that a pixel takes in those decoders that do not say when they run out of memory.
_DECODER_BYTES_PER_PIXEL = {"WEBP": 20, "JPEG2000": 24, "progressive JPEG": 12}


class ImageFormatPlugin(Protocol):
    """A module that reads one further format."""

    def read(self, file: IO[bytes], page: int | None, check_size: SizeCheck) -> Picture:
        """Call `check_size` with the size in the file's header, and then decode the page."""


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
    """Read an open file as `read_picture` does, but refuse a picture of over `max_pixels`.

    `memory` is the bytes to which the process is limited. A picture that plainly needs more raises
    MemoryError at once, since some decoders would report the lack as damage.
    """

    def check_limits(width: int, height: int, format: str = "") -> None:
        check_size(width, height, max_pixels)
        if width * height * _DECODER_BYTES_PER_PIXEL.get(format, 1) > memory:
            raise MemoryError(f"a picture of {width}x{height}")

    header = file.read(_WEBP_HEADER_BYTES)
    magic = header[:4]
    file.seek(0)
    if magic in _PLUGINS:
        plugin = cast(ImageFormatPlugin, import_module(_PLUGINS[magic]))
        return plugin.read(file, page, check_limits)
    with _translating_errors():
        if magic in _TIFF_MAGICS:
            # A camera may import this module, and seldom needs tifffile.
            from sidelight.images import tiff

            with _without_pillows_size_limit():
                return tiff.read(file, page, check_limits)
        if magic == b"RIFF" and (size := _webp_size(header)):
            check_limits(*size, format="WEBP")
        with _without_pillows_size_limit():
            image = Image.open(file, formats=_PILLOW_FORMATS)
        format = "progressive JPEG" if image.info.get("progressive") else str(image.format)
        return _read_pillow_image(image, file, page, partial(check_limits, format=format))


def _read_pillow_image(
    image: Image.Image, file: IO[bytes], page: int | None, check_limits: SizeCheck
) -> Picture:
    """Decode a page of a file that Pillow has opened, but not yet loaded."""
    check_limits(*image.size)
    if image.format == "PNG":
        truncation.check_png(file)
    if image.format in ("JPEG", "MPO"):
        file.seek(0)
        truncation.check_jpeg(file.read())
    # The further pictures in a camera's JPEG are previews and gain maps.
    page_count = 1 if image.format == "MPO" else getattr(image, "n_frames", 1)
    index = choose_page(page, page_count)
    if _has_deep_colour(image, file):
        if index > 0:
            raise SidelightError("only the first picture of a 16-bit animation can be read")
        pixels = _decode_with_ffmpeg(image, file)
        return Picture(apply_exif_orientation(pixels, image), image.info.get("icc_profile") or None)
    if index > 0:
        image.seek(index)
        check_limits(*image.size)
    return from_pillow(image)


def _webp_size(header: bytes) -> tuple[int, int] | None:
    """Read the size from a WebP header, as Pillow allocates the canvas before it gives the size."""

    def field(offset: int, shift: int, bits: int) -> int:
        word = int.from_bytes(header[offset : offset + 4], "little")
        return (word >> shift) & ((1 << bits) - 1)

    match header[8:16]:
        case b"WEBPVP8X":
            return field(24, 0, 24) + 1, field(27, 0, 24) + 1
        case b"WEBPVP8L":
            return field(21, 0, 14) + 1, field(21, 14, 14) + 1
        case b"WEBPVP8 ":
            return field(26, 0, 14), field(28, 0, 14)
    return None


@contextmanager
def _translating_errors() -> Iterator[None]:
    """Turn the errors of other libraries into Sidelight's."""
    try:
        yield
    except UnidentifiedImageError:
        raise NotAnImageError(f"it is not an image in any of {', '.join(FORMATS)}") from None
    except SidelightError, MemoryError:
        raise
    except Exception as error:  # a damaged file makes Pillow's parsers raise almost anything
        raise DamagedImageError(error) from error


@contextmanager
def _without_pillows_size_limit() -> Iterator[None]:
    """Lift Pillow's limit, which is far under ours. That can only be done for the whole process."""
    limit = Image.MAX_IMAGE_PIXELS
    Image.MAX_IMAGE_PIXELS = None
    try:
        yield
    finally:
        if limit is not None:  # a thread that found it lifted leaves it to the one that lifted it
            Image.MAX_IMAGE_PIXELS = limit


def _has_deep_colour(image: Image.Image, file: IO[bytes]) -> bool:
    """Return whether the colour has over 8 bits, of which Pillow would silently keep the top 8."""
    if image.format not in _FFMPEG_CODECS or image.mode not in ("RGB", "RGBA", "LA"):
        return False
    if image.format == "JPEG2000":
        file.seek(0)
        _, _, size_segment = file.read(1 << 20).partition(_JPEG2000_SIZE_MARKER)
        bits_less_one = size_segment[38:39]  # of the first component
        return bits_less_one > b"\x07"
    decoder_arguments = image.tile[0].args  # type: ignore[attr-defined]
    if image.format == "PPM":  # the last argument is the maximum value
        return isinstance(decoder_arguments, tuple) and decoder_arguments[-1] > 255
    return ";16" in str(decoder_arguments)


def _decode_with_ffmpeg(image: Image.Image, file: IO[bytes]) -> Pixels:
    """Return the pixels with 16 bits for each channel."""
    file.seek(0)
    decoder: Any = av.CodecContext.create(_FFMPEG_CODECS[str(image.format)], "r")
    if image.format == "JPEG2000":
        decoder.options = {"err_detect": "explode"}  # or it would conceal what is missing
    frame = (decoder.decode(av.Packet(file.read())) + decoder.decode())[0]
    channels = len(frame.format.components)
    plane = frame.reformat(format=_FFMPEG_16_BIT_FORMATS[channels], threads=1).planes[0]
    rows = np.frombuffer(plane, ">u2").reshape(frame.height, -1)[:, : frame.width * channels]
    return rows.reshape(frame.height, frame.width, channels).astype(np.uint16)
