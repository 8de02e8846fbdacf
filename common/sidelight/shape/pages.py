"""Masks and depth maps as PNG files, and as arrays."""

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

from sidelight import files
from sidelight.errors import SidelightError
from sidelight.files import read_limited
from sidelight.images.truncation import check_png
from sidelight.kernels.shapes import Map
from sidelight.limits import MAX_VIDEO_SIDE
from sidelight.threads import map_ahead

MODES = "L", "I;16", "1", "P", "LA", "RGB", "RGBA"  # as Pillow names them
_HEAD = struct.Struct(">8s8xIIBB")


class PageFormat(NamedTuple):
    """How samples become pixels. With several channels, each is a place in `colours`."""

    mode: str
    colours: bytes = b""
    opacities: bytes = b""  # of a palette's colours


@dataclass(frozen=True, eq=False)
class Page:
    """One mask or depth map."""

    name: str
    samples: Map
    format: PageFormat

    @classmethod
    def of(cls, array: NDArray[Any], name: str = "") -> Self:
        """From (height, width) of bool or whole numbers up to 65535, or from colours of 8 bits."""
        array, what = np.asarray(array), name or "the array"
        if array.ndim not in (2, 3) or not all(0 < n <= MAX_VIDEO_SIDE for n in array.shape[:2]):
            raise SidelightError(
                f"{what} is {array.shape}, and needs two sides of 1 to {MAX_VIDEO_SIDE}"
            )
        if array.ndim == 3:
            return cls(name, *_by_colour(array, what))
        if array.dtype.kind not in "bui" or array.min() < 0 or array.max() > 65535:
            raise SidelightError(
                f"{what} must hold whole numbers from 0 to 65535, and is {array.dtype}"
            )
        mode = "1" if array.dtype == np.bool_ else "L" if array.dtype == np.uint8 else "I;16"
        return cls(name, np.array(array, np.uint16, order="C"), PageFormat(mode))

    @classmethod
    def read(cls, path: Path) -> Self:
        data = read_limited(path, 5 * MAX_VIDEO_SIDE**2)
        magic, width, height, bits, kind = _HEAD.unpack(data[: _HEAD.size].ljust(_HEAD.size))
        if magic != b"\x89PNG\r\n\x1a\n":
            raise SidelightError(f"{path} is not a PNG file, whatever its name says")
        if max(width, height) > MAX_VIDEO_SIDE:
            raise SidelightError(
                f"{path} is {width}x{height}, over the limit of {MAX_VIDEO_SIDE} a side"
            )
        if bits == 16 and kind:
            raise SidelightError(f"{path} has several channels of 16 bits; save it with one")
        try:
            with (
                warnings.catch_warnings(action="ignore"),
                Image.open(io.BytesIO(data), formats=["PNG"]) as image,
            ):
                check_png(io.BytesIO(data))
                pixels, clear = np.asarray(image), image.info.get("transparency", b"")
        except (OSError, SyntaxError, ValueError, zlib.error):
            raise SidelightError(f"{path} is damaged or cut short") from None
        if getattr(image, "is_animated", False):
            raise SidelightError(f"{path} is animated; save each frame as a file")
        own = cls.of(pixels, str(path))
        if image.mode != "P":
            return cls(path.name, own.samples, own.format)
        opacities = b"\xff" * clear + b"\0" if isinstance(clear, int) else clear
        return cls(
            path.name, own.samples, PageFormat("P", bytes(image.getpalette() or ()), opacities)
        )

    @property
    def array(self) -> NDArray[Any]:
        """As it was given. Of a palette, the places in it."""
        mode = self.format.mode
        if mode in MODES[4:]:
            return np.frombuffer(self.format.colours, np.uint8).reshape(-1, len(mode))[self.samples]
        return self.samples.astype({"1": np.bool_, "I;16": np.uint16}.get(mode, np.uint8))

    def check(self) -> Self:
        """Raises ValueError if its samples do not fit its look."""
        mode, colours, opacities = self.format
        count = {"1": 2, "I;16": 65536, "L": 256, "P": 256}.get(mode, len(colours) // len(mode))
        is_whole = len(colours) % (3 if mode == "P" else len(mode)) == 0
        if (
            self.samples.max() >= count
            or not is_whole
            or (mode == "P" and max(len(colours) // 3, len(opacities)) > 256)
        ):
            raise ValueError("its samples do not fit its palette")
        return self

    def png(self) -> bytes:
        image, file, options = Image.fromarray(self.array), io.BytesIO(), dict[str, Any]()
        if self.format.mode == "P":
            image.putpalette(self.format.colours)
            options = {"bits": 8} | (
                {"transparency": self.format.opacities} if self.format.opacities else {}
            )
        image.save(file, "PNG", compress_level=1, **options)
        return file.getvalue()


def read_folder(folder: str | os.PathLike[str]) -> Iterator[Page]:
    """Its PNG files, in natural order. Anything else in it is an error."""
    return map_ahead(Page.read, files.list_pictures(Path(folder), [".png"]))


def write_folder(
    pages: Iterable[Page], folder: str | os.PathLike[str], may_replace: bool = False
) -> int:
    """Returns how many there were."""
    count, folder = 0, Path(folder)
    for name, data in map_ahead(lambda page: (page.name, page.png()), pages):
        folder.mkdir(parents=True, exist_ok=True)
        if (path := folder / name).exists() and not may_replace and path.read_bytes() != data:
            raise SidelightError(f"{path} exists already: choose another folder, or add --force")
        (draft := folder / f".{os.getpid()}.draft").write_bytes(data)
        draft.replace(path)
        count += 1
    return count


def _by_colour(pixels: NDArray[Any], what: str) -> tuple[Map, PageFormat]:
    channels = pixels.shape[2]
    if pixels.dtype != np.uint8 or not 2 <= channels <= 4:
        raise SidelightError(
            f"{what} is {pixels.dtype}{list(pixels.shape)}, and colours are 2 to 4 of uint8"
        )
    wide = np.zeros((*pixels.shape[:2], 4), np.uint8)
    wide[..., :channels] = pixels
    packed = wide.view(np.uint32).ravel()
    colours = np.unique(packed[np.append(True, packed[1:] != packed[:-1])])
    if len(colours) > 65536:
        raise SidelightError(f"{what} has {len(colours)} colours, and a mask may have 65536")
    places = np.searchsorted(colours, packed).astype(np.uint16).reshape(pixels.shape[:2])
    return places, PageFormat(
        MODES[2 + channels], colours.view(np.uint8).reshape(-1, 4)[:, :channels].tobytes()
    )
