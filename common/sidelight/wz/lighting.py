"""Exposure, flicker and fades change every block at once. So a Wyner-Ziv frame may state how each
of its references has to be relit, and is then compared with, and built from, the relit ones.
"""

from typing import NamedTuple

from sidelight.kernels.picture import Picture, scale_luma

MAX_GAIN = 256
MAX_OFFSET = 1024


class Lighting(NamedTuple):
    """Luma y becomes y + (y - 128) * gain / 128 + offset / 4."""

    gain: int = 0
    offset: int = 0

    def applied_to(self, picture: Picture) -> Picture:
        if self == UNCHANGED:
            return picture
        return scale_luma(picture, 128 + self.gain, 32 * self.offset - 128 * self.gain + 64)


UNCHANGED = Lighting()
