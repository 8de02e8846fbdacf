"""Lets Pillow open and save .lar, and converts between its images and pictures."""

import warnings
from typing import IO, Any

from PIL import Image, ImageFile

from sidelight.images.picture import PILLOW_MODES, Picture, from_pillow, to_pillow
from sidelight.lar.container import MAGIC, FormatError
from sidelight.lar.decoder import DamageWarning, Decoder
from sidelight.lar.encoder import encode

_OPTIONS = ("bpp", "size", "psnr", "max_error", "tile", "criterion", "threshold", "threads")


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
        self._mode = "I;16" if header.bits > 8 and channels == 1 else PILLOW_MODES[channels - 1]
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
        self._level = min(max(scale.bit_length() - 1, 0), self._layout.top_level)
        self._size = self._layout.bounds(self._level)[2:]
        self._plan()
        return self.mode, (0, 0, width / 2**self._level, height / 2**self._level)

    def _plan(self) -> None:
        self.tile = [ImageFile._Tile("lar", (0, 0, *self.size), 0, (self._level,))]


class _PillowDecoder(ImageFile.PyDecoder):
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
        self.set_as_raw(to_pillow(decoded.picture).tobytes())
        return -1, 0


def _save(image: Image.Image, file: IO[bytes], _: str | bytes) -> None:
    options = image.encoderinfo
    picture = from_pillow(image)
    profile = options.get("icc_profile", picture.icc_profile)
    chosen = {name: options[name] for name in _OPTIONS if name in options}
    file.write(encode(Picture(picture.pixels, profile), **chosen))


def register() -> None:
    Image.register_open("LAR", LarImageFile, lambda start: start.startswith(MAGIC))
    Image.register_decoder("lar", _PillowDecoder)
    Image.register_save("LAR", _save)
    Image.register_extension("LAR", ".lar")
    Image.register_mime("LAR", "image/x-lar")
