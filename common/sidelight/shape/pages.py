"""A `Page` is one mask or depth map. This module converts pages to and from arrays and PNG files.

Whatever its source, a page holds one 16-bit sample for each pixel, which is what the coders take.
Its `PageFormat` says how to turn those back into the original pixels.
"""

import io
import os
import struct
import warnings
import zlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from sidelight.errors import SidelightError
from sidelight.files import list_pictures, read_limited
from sidelight.images.truncation import check_png
from sidelight.kernels.shapes import Map
from sidelight.limits import MAX_VIDEO_SIDE
from sidelight.threads import map_ahead

# Pillow's names for the kinds of pixel. Files store an index into this, so its order is fixed.
MODES = ("L", "I;16", "1", "P", "LA", "RGB", "RGBA")
_COLOUR_MODES = {2: "LA", 3: "RGB", 4: "RGBA"}  # by the number of channels
_VALUE_COUNTS = {"1": 2, "L": 256, "P": 256, "I;16": 65536}  # of the other modes
_MAX_COLOURS = 65536
_MAX_PALETTE_COLOURS = 256
_MAX_PNG_BYTES = 5 * MAX_VIDEO_SIDE**2
_PNG_MAGIC = b"\x89PNG\r\n\x1a\n"
_PNG_HEADER = struct.Struct(">8s8xIIBB")
_PNG_GREY = 0  # a colour type


class PageFormat(NamedTuple):
    """How samples become pixels. With a palette or several channels, they index `colours`."""

    mode: str
    colours: bytes = b""
    opacities: bytes = b""  # of a palette's colours


@dataclass(frozen=True, eq=False)
class Page:
    """One mask or depth map, with the name of its file."""

    name: str
    samples: Map
    format: PageFormat

    @classmethod
    def of(cls, array: NDArray[Any], name: str = "") -> Self:
        """Make a page of (height, width) booleans or integers up to 65535, or of 8-bit colours."""
        array = np.asarray(array)
        subject = name or "the array"
        if array.ndim not in (2, 3) or not all(0 < n <= MAX_VIDEO_SIDE for n in array.shape[:2]):
            raise SidelightError(
                f"{subject} is {array.shape}, and needs two sides of 1 to {MAX_VIDEO_SIDE}"
            )
        if array.ndim == 3:
            return cls(name, *_index_colours(array, subject))
        if array.dtype.kind not in "bui" or array.min() < 0 or array.max() > 65535:
            raise SidelightError(
                f"{subject} must hold whole numbers from 0 to 65535, and is {array.dtype}"
            )
        if array.dtype == np.bool_:
            mode = "1"
        elif array.dtype == np.uint8:
            mode = "L"
        else:
            mode = "I;16"
        return cls(name, np.array(array, np.uint16, order="C"), PageFormat(mode))

    @classmethod
    def read(cls, path: Path) -> Self:
        """Read a PNG file."""
        data = read_limited(path, _MAX_PNG_BYTES)
        _check_png_header(path, data)
        try:
            with (
                warnings.catch_warnings(action="ignore"),
                Image.open(io.BytesIO(data), formats=["PNG"]) as image,
            ):
                check_png(io.BytesIO(data))
                pixels = np.asarray(image)
        except OSError, SyntaxError, ValueError, zlib.error:
            raise SidelightError(f"{path} is damaged or cut short") from None
        if getattr(image, "is_animated", False):
            raise SidelightError(f"{path} is animated; save each frame as a file")
        page = cls.of(pixels, str(path))
        format = _palette_format(image) if image.mode == "P" else page.format
        return cls(path.name, page.samples, format)

    @property
    def array(self) -> NDArray[Any]:
        """The pixels as they were given. For a page with a palette, they are its indices."""
        match self.format.mode:
            case "1":
                return self.samples.astype(np.bool_)
            case "L" | "P":
                return self.samples.astype(np.uint8)
            case "I;16":
                return self.samples.astype(np.uint16)
            case mode:
                colours = np.frombuffer(self.format.colours, np.uint8).reshape(-1, len(mode))
                return colours[self.samples]

    def check(self) -> Self:
        """Return this page, or raise ValueError if its samples do not fit its format."""
        mode, colours, opacities = self.format
        bytes_per_colour = 3 if mode == "P" else len(mode)
        colour_count, spare_bytes = divmod(len(colours), bytes_per_colour)
        is_palette_too_long = (
            mode == "P" and max(colour_count, len(opacities)) > _MAX_PALETTE_COLOURS
        )
        value_count = _VALUE_COUNTS.get(mode, colour_count)
        if self.samples.max() >= value_count or spare_bytes or is_palette_too_long:
            raise ValueError("its samples do not fit its palette")
        return self

    def png(self) -> bytes:
        """Return the page as a PNG file."""
        image = Image.fromarray(self.array)
        options: dict[str, Any] = {}
        if self.format.mode == "P":
            image.putpalette(self.format.colours)
            options["bits"] = 8
            if self.format.opacities:
                options["transparency"] = self.format.opacities
        file = io.BytesIO()
        image.save(file, "PNG", compress_level=1, **options)
        return file.getvalue()


def read_folder(folder: str | os.PathLike[str]) -> Iterator[Page]:
    """Read a folder's PNG files, in natural order. Any other file in it is an error."""
    return map_ahead(Page.read, list_pictures(Path(folder), [".png"]))


def write_folder(
    pages: Iterable[Page], folder: str | os.PathLike[str], may_replace: bool = False
) -> int:
    """Write pages as PNG files under their names, and return how many there were.

    Unless `may_replace` is set, it is an error if such a file exists with other content.
    """
    folder = Path(folder)
    count = 0
    for name, data in map_ahead(lambda page: (page.name, page.png()), pages):
        folder.mkdir(parents=True, exist_ok=True)
        path = folder / name
        if path.exists() and not may_replace and path.read_bytes() != data:
            raise SidelightError(f"{path} exists already: choose another folder, or add --force")
        draft = folder / f".{os.getpid()}.draft"
        draft.write_bytes(data)
        draft.replace(path)
        count += 1
    return count


def _check_png_header(path: Path, data: bytes) -> None:
    header = data[: _PNG_HEADER.size].ljust(_PNG_HEADER.size)
    magic, width, height, bits, colour_type = _PNG_HEADER.unpack(header)
    if magic != _PNG_MAGIC:
        raise SidelightError(f"{path} is not a PNG file, whatever its name says")
    if max(width, height) > MAX_VIDEO_SIDE:
        raise SidelightError(
            f"{path} is {width}x{height}, over the limit of {MAX_VIDEO_SIDE} a side"
        )
    if bits == 16 and colour_type != _PNG_GREY:
        raise SidelightError(f"{path} has several channels of 16 bits; save it with one")


def _palette_format(image: Image.Image) -> PageFormat:
    opacities = image.info.get("transparency", b"")
    if isinstance(opacities, int):  # the index of the one transparent colour
        opacities = b"\xff" * opacities + b"\0"
    return PageFormat("P", bytes(image.getpalette() or ()), opacities)


def _index_colours(pixels: NDArray[Any], subject: str) -> tuple[Map, PageFormat]:
    """Return each pixel's index in a table of the colours that occur, and that table."""
    height, width, channels = pixels.shape
    if pixels.dtype != np.uint8 or channels not in _COLOUR_MODES:
        raise SidelightError(
            f"{subject} is {pixels.dtype}{list(pixels.shape)}, and colours are 2 to 4 of uint8"
        )
    padded = np.zeros((height, width, 4), np.uint8)
    padded[..., :channels] = pixels
    packed = padded.view(np.uint32).ravel()
    # A mask has long runs of one colour, so it is much quicker to sort only their first pixels.
    starts_run = np.append(True, packed[1:] != packed[:-1])
    colours = np.unique(packed[starts_run])
    if len(colours) > _MAX_COLOURS:
        raise SidelightError(
            f"{subject} has {len(colours)} colours, and a mask may have {_MAX_COLOURS}"
        )
    indices = np.searchsorted(colours, packed).astype(np.uint16).reshape(height, width)
    table = colours.view(np.uint8).reshape(-1, 4)[:, :channels].tobytes()
    return indices, PageFormat(_COLOUR_MODES[channels], table)
