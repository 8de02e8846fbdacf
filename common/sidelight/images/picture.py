"""A still picture in memory, its limits, and its conversion to and from Pillow's images."""

import io
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageCms

from sidelight.errors import SidelightError
from sidelight.limits import MAX_STILL_PIXELS

type Pixels = NDArray[Any]  # (height, width[, channels]) of uint8 or uint16

MAX_PROFILE_BYTES = 16 << 20
PILLOW_MODES = ("L", "LA", "RGB", "RGBA")  # for one to four channels
# Images are converted in bands of this size, as Pillow would hold the whole picture twice more.
CONVERSION_BAND_PIXELS = 1 << 20
_EXIF_ORIENTATION = 0x0112


class TooLargeError(SidelightError):
    """A picture has more pixels than are allowed."""


class DamagedImageError(SidelightError):
    """An image file is cut short or corrupt."""

    def __init__(self, cause: object) -> None:
        super().__init__(f"the image is damaged: {cause}")


class NotAnImageError(SidelightError):
    """A file is in none of the formats that can be read."""


@dataclass(frozen=True, eq=False)
class Picture:
    """A still picture of 8 to 16 bits, with its ICC profile.

    `pixels` is (height, width) for grey. Otherwise its last axis is grey and alpha, RGB or RGBA.
    """

    pixels: Pixels
    icc_profile: bytes | None = None
    bits: int = 0  # of each channel, 8 to 16; by default, all that the array's type has

    def __post_init__(self) -> None:
        pixels = self.pixels
        if not isinstance(pixels, np.ndarray) or pixels.dtype.kind != "u" or pixels.itemsize > 2:
            given_type = getattr(pixels, "dtype", type(pixels).__name__)
            raise SidelightError(
                f"pixels must be a NumPy array of uint8 or uint16, not {given_type}"
            )
        if pixels.ndim < 2 or pixels.shape[2:] not in ((), (1,), (2,), (3,), (4,)):
            raise SidelightError(f"pixels must be (height, width[, 1 to 4]), not {pixels.shape}")
        check_size(self.width, self.height)
        stored_bits = 8 * pixels.itemsize
        bits = self.bits or stored_bits
        if bits not in range(8, stored_bits + 1):
            raise SidelightError(f"pixels of {pixels.dtype} cannot have {bits} bits")
        if bits < stored_bits:
            largest = int(pixels.max())
            if largest >= 1 << bits:
                raise SidelightError(f"a pixel of {largest} does not fit in {bits} bits")
        if len(self.icc_profile or b"") > MAX_PROFILE_BYTES:
            raise SidelightError(
                f"the ICC profile is over the limit of {MAX_PROFILE_BYTES >> 20} MiB"
            )

        pixels = pixels.astype(_dtype_for(bits), copy=False)
        if pixels.shape[2:] == (1,):
            pixels = pixels[..., 0]
        object.__setattr__(self, "pixels", pixels)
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

    @property
    def has_alpha(self) -> bool:
        return self.channels in (2, 4)

    @property
    def colour_channels(self) -> int:
        """The number of channels without alpha: 1 or 3."""
        return self.channels - 1 if self.has_alpha else self.channels

    @property
    def max_value(self) -> int:
        """The value of white, and of an opaque alpha."""
        return (1 << self.bits) - 1

    def with_bits(self, bits: int) -> Picture:
        """Return the picture at another depth, scaled so that white stays white."""
        if bits == self.bits:
            return self
        scale = ((1 << bits) - 1) / self.max_value
        table = (np.arange(1 << self.bits) * scale).round().astype(_dtype_for(bits))
        return Picture(table[self.pixels], self.icc_profile, bits)


def _dtype_for(bits: int) -> type[np.uint8] | type[np.uint16]:
    return np.uint8 if bits == 8 else np.uint16


def check_size(width: int, height: int, max_pixels: int = MAX_STILL_PIXELS) -> None:
    """Refuse a picture that is empty or too large."""
    if width < 1 or height < 1:
        raise SidelightError(f"a picture of {width}x{height} has no pixels")
    if width * height > max_pixels:
        raise TooLargeError(
            f"a picture of {width}x{height} is over the limit of {max_pixels / 1e6:g} megapixels"
        )


def choose_page(number: int | None, count: int) -> int:
    """Return the index of a file's page that is counted from 1. By default it is the first."""
    if number is None:
        if count > 1:
            warnings.warn(f"it holds {count} pictures; only the first is taken", stacklevel=3)
        return 0
    if not 1 <= number <= count:
        raise SidelightError(f"it has no page {number}, as it holds {count}")
    return number - 1


def to_pillow(picture: Picture) -> Image.Image:
    """Convert a picture. Grey keeps its values; other pictures of over 8 bits are scaled to 8."""
    reduced = picture if picture.channels == 1 else picture.with_bits(8)
    image = Image.fromarray(reduced.pixels)
    if picture.icc_profile:
        image.info["icc_profile"] = picture.icc_profile
    return image


def from_pillow(image: Image.Image) -> Picture:
    """Convert an image to upright grey or RGB, with alpha if any of it may be transparent."""
    image.load()  # for a TIFF, this applies the orientation and drops the tag
    profile = image.info.get("icc_profile") or None
    if image.mode.startswith(("I", "F")):
        pixels = _16_bit_grey(image)
    elif image.mode in ("CMYK", "LAB"):
        pixels = _8_bit_pixels(_to_srgb(image, profile))
        profile = None
    else:
        pixels = _8_bit_pixels(image)
    return Picture(apply_exif_orientation(pixels, image), profile)


def apply_exif_orientation(pixels: Pixels, image: Image.Image) -> Pixels:
    """Return a view of an image's pixels that is upright, as its EXIF data says."""
    return apply_orientation(pixels, image.getexif().get(_EXIF_ORIENTATION))


def apply_orientation(pixels: Pixels, orientation: int | None) -> Pixels:
    """Return a view that is upright, given a value of the TIFF and EXIF orientation tag."""
    if orientation in (5, 6, 7, 8):
        pixels = pixels.swapaxes(0, 1)
    if orientation in (3, 4, 7, 8):
        pixels = pixels[::-1]
    if orientation in (2, 3, 6, 7):
        pixels = pixels[:, ::-1]
    return pixels


def _8_bit_pixels(image: Image.Image) -> Pixels:
    mode = "L" if image.mode in ("1", "L", "LA", "La") else "RGB"
    if image.has_transparency_data:
        mode += "A"
    pixels = np.empty((image.height, image.width, len(mode)), np.uint8)
    band_rows = max(CONVERSION_BAND_PIXELS // image.width, 1)
    for y in range(0, image.height, band_rows):
        band = image.crop((0, y, image.width, min(y + band_rows, image.height)))
        pixels[y : y + band_rows] = np.atleast_3d(np.asarray(band.convert(mode)))
    return pixels


def _16_bit_grey(image: Image.Image) -> Pixels:
    values = np.asarray(image)
    if values.dtype.kind == "f" or values.min() < 0 or values.max() > 65535:
        raise SidelightError("its values are not whole numbers from 0 to 65535")
    grey = values.astype(np.uint16)
    transparent_value = image.info.get("transparency")
    if not isinstance(transparent_value, int):
        return grey
    alpha = np.where(grey == transparent_value, 0, 65535).astype(np.uint16)
    return np.dstack([grey, alpha])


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
