"""Plugs the .lar format into Pillow, and into Sidelight's reader of image files."""

import warnings
from typing import IO, Any

from PIL import Image, ImageFile

from sidelight.images.picture import PILLOW_MODES, Picture, choose_page, from_pillow, to_pillow
from sidelight.images.reading import SizeCheck
from sidelight.lar.container import MAGIC, FormatError
from sidelight.lar.decoder import Decoder, decode
from sidelight.lar.encoder import encode

# `Image.save` passes these on to `encode`.
_SAVE_OPTIONS = ("bpp", "size", "psnr", "max_error", "tile", "criterion", "threshold", "threads")


def read(file: IO[bytes], page: int | None, check_size: SizeCheck) -> Picture:
    """Decode a whole file. This makes the module an `images.reading.ImageFormatPlugin`."""
    header = Decoder(file).header
    check_size(header.width, header.height)
    choose_page(page, count=1)
    file.seek(0)
    return decode(file)


def register_with_pillow() -> None:
    Image.register_open("LAR", LarImageFile, lambda start: start.startswith(MAGIC))
    Image.register_decoder("lar", _PillowDecoder)
    Image.register_save("LAR", _save)
    Image.register_extension("LAR", ".lar")
    Image.register_mime("LAR", "image/x-lar")


class LarImageFile(ImageFile.ImageFile):
    """A .lar file as Pillow opens it.

    Pillow has no mode for colour of more than 8 bits, so that is reduced, with a warning.
    """

    format = "LAR"
    format_description = "Locally adaptive resolution"

    def _open(self) -> None:
        assert self.fp is not None
        try:
            decoder = Decoder(self.fp)
        except FormatError as error:
            raise OSError(f"a LAR file cannot be opened: {error}") from error
        header = decoder.header
        channels = header.sample_format.channels
        self._mode = "I;16" if header.bits > 8 and channels == 1 else PILLOW_MODES[channels - 1]
        if header.profile_size and (profile := decoder.file.icc_profile()):
            self.info["icc_profile"] = profile
        self._layout = header.layout
        self._select_level(0)

    def draft(
        self, mode: str | None, size: tuple[int, int] | None
    ) -> tuple[str, tuple[int, int, float, float]] | None:
        """Choose the coarsest level that is at least this size, as `thumbnail` asks."""
        is_loaded = not self.tile
        if not size or is_loaded or self._level > 0:
            return None
        width, height = self.size
        scale = min(width // max(size[0], 1), height // max(size[1], 1))
        level = min(max(scale.bit_length() - 1, 0), self._layout.top_level)
        self._select_level(level)
        return self.mode, (0, 0, width / 2**level, height / 2**level)

    def _select_level(self, level: int) -> None:
        """Make this the level that Pillow will load."""
        bounds = self._layout.bounds(level)
        self._level = level
        self._size = bounds.width, bounds.height
        self.tile = [ImageFile._Tile("lar", (0, 0, *self.size), 0, (level,))]


class _PillowDecoder(ImageFile.PyDecoder):
    """Decodes one level for `LarImageFile`, reading from the file itself."""

    _pulls_fd = True

    def decode(self, buffer: Any) -> tuple[int, int]:
        assert self.fd is not None
        (level,) = self.args
        decoded = Decoder(self.fd).decode(level)
        decoded.warn_if_incomplete()
        if decoded.picture.bits > 8 and decoded.picture.channels > 1:
            warnings.warn(
                "Pillow holds 8 bits of each colour; use sidelight.lar for all", stacklevel=2
            )
        self.set_as_raw(to_pillow(decoded.picture).tobytes())
        return -1, 0  # finished, without an error


def _save(image: Image.Image, file: IO[bytes], _filename: str | bytes) -> None:
    given = image.encoderinfo
    picture = from_pillow(image)
    profile = given.get("icc_profile", picture.icc_profile)
    options = {name: given[name] for name in _SAVE_OPTIONS if name in given}
    file.write(encode(Picture(picture.pixels, profile), **options))
