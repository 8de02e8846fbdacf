"""Lets Pillow open and save .lar, and converts between its images and pictures."""

import io
import warnings
from typing import IO, Any

import numpy as np
from PIL import Image, ImageCms, ImageFile

from sidelight.errors import SidelightError
from sidelight.kernels.lar import Pixels
from sidelight.lar.decoder import DamageWarning, Decoder
from sidelight.lar.encoder import encode
from sidelight.lar.header import MAGIC, FormatError
from sidelight.lar.picture import Picture

MODES = ("L", "LA", "RGB", "RGBA")  # by the number of channels
_OPTIONS = ("bpp", "size", "psnr", "max_error", "tile", "criterion", "threshold", "threads")
_ORIENTATION = 0x0112
_STRIP_PIXELS = 1 << 20


class LarImageFile(ImageFile.ImageFile):
    """Pillow has no mode for colour of more than 8 bits, so that opens reduced, with a warning."""

    format, format_description = "LAR", "Locally adaptive resolution"

    def _open(self) -> None:
        assert self.fp is not None
        try:
            decoder = Decoder(self.fp)
        except FormatError as error:
            raise OSError(f"a LAR file cannot be opened: {error}") from error
        header, self._level = decoder.header, 0
        self._size, self._layout = (header.width, header.height), header.layout
        channels = header.form.channels
        self._mode = "I;16" if header.bits > 8 and channels == 1 else MODES[channels - 1]
        if header.profile_size and (profile := decoder.file.icc_profile()):
            self.info["icc_profile"] = profile
        self._plan()

    def draft(
        self, mode: str | None, size: tuple[int, int] | None
    ) -> tuple[str, tuple[int, int, float, float]] | None:
        """Choose the coarsest level that is at least this size, as `thumbnail` asks."""
        if not size or not self.tile or self._level:
            return None
        width, height = self.size
        scale = min(width // max(size[0], 1), height // max(size[1], 1))
        self._level = min(max(scale.bit_length() - 1, 0), self._layout.top)
        self._size = self._layout.whole(self._level)[2:]
        self._plan()
        return self.mode, (0, 0, width / 2**self._level, height / 2**self._level)

    def _plan(self) -> None:
        self.tile = [ImageFile._Tile("lar", (0, 0, *self.size), 0, (self._level,))]


class _LarDecoder(ImageFile.PyDecoder):
    _pulls_fd = True

    def decode(self, buffer: Any) -> tuple[int, int]:
        assert self.fd is not None
        decoded = Decoder(self.fd).decode(*self.args)
        if lack := decoded.damage or next(iter(decoded.locked), None):
            warnings.warn(lack, DamageWarning, stacklevel=2)
        if decoded.picture.bits > 8 and decoded.picture.channels > 1:
            warnings.warn(
                "Pillow holds 8 bits of each colour; use sidelight.lar for all", stacklevel=2
            )
        self.set_as_raw(to_image(decoded.picture).tobytes())
        return -1, 0


def _save(image: Image.Image, file: IO[bytes], _: str | bytes) -> None:
    options = image.encoderinfo
    picture = from_image(image)
    profile = options.get("icc_profile", picture.icc_profile)
    chosen = {name: options[name] for name in _OPTIONS if name in options}
    file.write(encode(Picture(picture.pixels, profile), **chosen))


def register() -> None:
    Image.register_open("LAR", LarImageFile, lambda start: start.startswith(MAGIC))
    Image.register_decoder("lar", _LarDecoder)
    Image.register_save("LAR", _save)
    Image.register_extension("LAR", ".lar")
    Image.register_mime("LAR", "image/x-lar")


def to_image(picture: Picture) -> Image.Image:
    """Grey keeps its values. Other pictures of over 8 bits are scaled to 8."""
    image = Image.fromarray((picture if picture.channels == 1 else picture.with_bits(8)).pixels)
    if picture.icc_profile:
        image.info["icc_profile"] = picture.icc_profile
    return image


def from_image(image: Image.Image) -> Picture:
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
