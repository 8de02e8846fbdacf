"""A still picture in memory."""

import io
import warnings
from dataclasses import dataclass

import numpy as np
from PIL import Image, ImageCms

from sidelight.errors import SidelightError
from sidelight.kernels.lar import Pixels
from sidelight.limits import MAX_STILL_PIXELS

MAX_PROFILE = 16 << 20  # bytes


class TooLargeError(SidelightError):
    """A picture has more pixels than are allowed."""


class DamagedImageError(SidelightError):
    """An image file is cut short or corrupt."""

    def __init__(self, cause: object) -> None:
        super().__init__(f"the image is damaged: {cause}")


@dataclass(frozen=True, eq=False)
class Picture:
    """`pixels` is (height, width) for grey, or has a last axis of grey and alpha, RGB or RGBA."""

    pixels: Pixels
    icc_profile: bytes | None = None
    bits: int = 0  # of each channel, 8 to 16; by default, all that the array's type has

    def __post_init__(self) -> None:
        pixels = self.pixels
        if not isinstance(pixels, np.ndarray) or pixels.dtype.kind != "u" or pixels.itemsize > 2:
            kind = getattr(pixels, "dtype", type(pixels).__name__)
            raise SidelightError(f"pixels must be a NumPy array of uint8 or uint16, not {kind}")
        if pixels.ndim < 2 or pixels.shape[2:] not in ((), (1,), (2,), (3,), (4,)):
            raise SidelightError(f"pixels must be (height, width[, 1 to 4]), not {pixels.shape}")
        check_size(self.width, self.height)
        bits = self.bits or 8 * pixels.itemsize
        if bits not in range(8, 8 * pixels.itemsize + 1):
            raise SidelightError(f"pixels of {pixels.dtype} cannot have {bits} bits")
        if bits < 8 * pixels.itemsize and (most := int(pixels.max())) >> bits:
            raise SidelightError(f"a pixel of {most} does not fit in {bits} bits")
        if len(self.icc_profile or b"") > MAX_PROFILE:
            raise SidelightError(f"the ICC profile is over the limit of {MAX_PROFILE >> 20} MiB")
        pixels = pixels.astype(np.uint8 if bits == 8 else np.uint16, copy=False)
        object.__setattr__(self, "pixels", pixels[..., 0] if pixels.shape[2:] == (1,) else pixels)
        object.__setattr__(self, "bits", bits)

    @property
    def width(self) -> int:
        return int(self.pixels.shape[1])

    @property
    def height(self) -> int:
        return int(self.pixels.shape[0])

    @property
    def channels(self) -> int:
        return int(self.pixels.shape[2]) if self.pixels.ndim == 3 else 1

    def with_bits(self, bits: int) -> "Picture":
        """Scaled so that white stays white."""
        if bits == self.bits:
            return self
        scaled = np.arange(1 << self.bits) * (((1 << bits) - 1) / ((1 << self.bits) - 1))
        table = scaled.round().astype(np.uint8 if bits == 8 else np.uint16)
        return Picture(table[self.pixels], self.icc_profile, bits)


def check_size(width: int, height: int, most: int = MAX_STILL_PIXELS) -> None:
    if width < 1 or height < 1:
        raise SidelightError(f"a picture of {width}x{height} has no pixels")
    if width * height > most:
        raise TooLargeError(
            f"a picture of {width}x{height} is over the limit of {most / 1e6:g} megapixels"
        )


def choose_page(number: int | None, count: int) -> int:
    """Return the index of a page that is counted from 1. With no number, it is the first."""
    if number is None:
        if count > 1:
            warnings.warn(f"it holds {count} pictures; only the first is taken", stacklevel=3)
        return 0
    if not 1 <= number <= count:
        raise SidelightError(f"it has no page {number}, as it holds {count}")
    return number - 1


PILLOW_MODES = ("L", "LA", "RGB", "RGBA")  # by the number of channels
_ORIENTATION = 0x0112
_STRIP_PIXELS = 1 << 20


def to_pillow(picture: Picture) -> Image.Image:
    """Grey keeps its values. Other pictures of over 8 bits are scaled to 8."""
    image = Image.fromarray((picture if picture.channels == 1 else picture.with_bits(8)).pixels)
    if picture.icc_profile:
        image.info["icc_profile"] = picture.icc_profile
    return image


def from_pillow(image: Image.Image) -> Picture:
    """Upright, in grey or RGB, with alpha if any of it may be transparent."""
    image.load()  # which turns a TIFF upright by itself
    profile, source = image.info.get("icc_profile") or None, image
    if image.mode.startswith(("I", "F")):
        return Picture(upright(_deep_grey(image), image), profile)
    if image.mode in ("CMYK", "LAB"):
        image, profile = _to_srgb(image, profile), None
    colours = "L" if image.mode in ("1", "L", "LA", "La") else "RGB"
    mode = colours + "A" * image.has_transparency_data
    # A strip at a time, as Pillow's own way holds the whole picture twice more.
    pixels = np.empty((image.height, image.width, len(mode)), np.uint8)
    rows = max(_STRIP_PIXELS // image.width, 1)
    for y in range(0, image.height, rows):
        strip = image.crop((0, y, image.width, min(y + rows, image.height)))
        pixels[y : y + rows] = np.atleast_3d(np.asarray(strip.convert(mode)))
    return Picture(upright(pixels, source), profile)


def upright(pixels: Pixels, image: Image.Image) -> Pixels:
    """Turned and mirrored as the image's EXIF orientation says."""
    return oriented(pixels, image.getexif().get(_ORIENTATION))


def oriented(pixels: Pixels, orientation: int | None) -> Pixels:
    """Return a view that is upright, given a value of the TIFF and EXIF orientation tag."""
    if orientation in (5, 6, 7, 8):
        pixels = pixels.swapaxes(0, 1)
    rows, columns = orientation in (3, 4, 7, 8), orientation in (2, 3, 6, 7)
    return pixels[:: -1 if rows else 1, :: -1 if columns else 1]


def _deep_grey(image: Image.Image) -> Pixels:
    values = np.asarray(image)
    if values.dtype.kind == "f" or values.min() < 0 or values.max() > 65535:
        raise SidelightError("its values are not whole numbers from 0 to 65535")
    grey = values.astype(np.uint16)
    if isinstance(clear := image.info.get("transparency"), int):
        return np.dstack([grey, np.where(grey == clear, 0, 65535).astype(np.uint16)])
    return grey


def _to_srgb(image: Image.Image, profile: bytes | None) -> Image.Image:
    if profile and image.mode == "CMYK":
        try:
            srgb = ImageCms.createProfile("sRGB")
            converted = ImageCms.profileToProfile(
                image, io.BytesIO(profile), srgb, outputMode="RGB"
            )
            assert converted is not None
            return converted
        except ImageCms.PyCMSError as error:
            warnings.warn(f"its ICC profile cannot be used: {error}", stacklevel=2)
    return image.convert("RGB")


class NotAnImageError(SidelightError):
    """The file is in none of the formats that can be read."""
