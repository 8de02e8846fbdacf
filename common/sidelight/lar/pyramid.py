"""A picture as the encoder sees it: the samples of every level."""

import enum
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sidelight.kernels.lar import LevelPatch, Pixels, SampleFormat, Samples, halve
from sidelight.kernels.native import Flags
from sidelight.lar.layout import PyramidLayout, Tile
from sidelight.rect import Rect

# Samples take 16 bytes a pixel, so level 0 is worked out again for each tile, and so is a level 1
# that is larger than this.
_KEPT_PIXELS = 1 << 20
_PIECE = 256  # pixels a side, which stay in the processor's cache


class Pyramid:
    def __init__(self, pixels: Pixels, form: SampleFormat, tile_side: int) -> None:
        self.pixels, self.form = pixels, form
        self.layout = layout = PyramidLayout(pixels.shape[1], pixels.shape[0], tile_side)
        self._kept: dict[int, Samples] = {}
        lowest = min(1 if layout.bounds(0).halved().area <= _KEPT_PIXELS else 2, layout.top_level)
        whole = layout.bounds(lowest)
        samples = np.empty((whole.height, whole.width, 4), np.int32)
        for rect in whole.tiles(_PIECE >> lowest):
            samples[rect.slices] = self.samples(lowest, rect)
        for level in range(lowest, layout.top_level + 1):
            self._kept[level] = samples = halve(samples) if level > lowest else samples

    def samples(self, level: int, rect: Rect) -> Samples:
        """A new array."""
        if level in self._kept:
            return self._kept[level][rect.slices].copy()
        samples = self.form.to_samples(self.pixels[rect.doubled(level).slices])
        for _ in range(level):
            samples = halve(samples)
        return samples


def part_above(layout: PyramidLayout, tile: Tile, parent: LevelPatch) -> LevelPatch:
    """What a tile is coded from, out of its parent's patch."""
    rect = layout.tile_rect(tile).halved().relative_to(layout.tile_rect(layout.parent(tile)))
    return LevelPatch(parent.samples[rect.slices], parent.split[rect.halved(2).slices])


# MERGED: The quadtree: a node is split if the pixels under it differ by more than a threshold.

_STRIP_PIXELS = 1 << 20
_LAB_SCALE = 2.55  # takes lightness to the scale of an 8-bit grey, and so of the threshold
# Linear sRGB to XYZ, as shares of the white of D65.
_TO_XYZ = np.array(
    [[0.4339, 0.3762, 0.1899], [0.2126, 0.7152, 0.0722], [0.0178, 0.1095, 0.8727]], np.float32
)


class Criterion(enum.StrEnum):
    GRADIENT = "gradient"  # the greatest value less the least, in any channel
    CIELAB = "cielab"  # the length of those differences in L*, a* and b*; slower


def partition(
    pixels: Pixels, most: int, levels: int, threshold: int, criterion: Criterion
) -> list[Flags]:
    """For each level, whether each of its 4x4 squares is split."""
    rows = 4 * max(_STRIP_PIXELS // 4 // pixels.shape[1], 1)
    highs, lows = [], []
    for at in range(0, len(pixels), rows):
        strip = pixels[at : at + rows]
        values = _cielab(strip, most) if criterion is Criterion.CIELAB else strip
        highs.append(_by_square(values, np.maximum))
        lows.append(_by_square(values, np.minimum))
    high, low, splits = np.concatenate(highs, axis=1), np.concatenate(lows, axis=1), []
    for _ in range(levels):
        spans = high - low
        if criterion is Criterion.CIELAB:
            splits.append(np.linalg.norm(spans, axis=0) * (most / 255) > threshold)
        else:
            splits.append(spans.max(axis=0) > threshold)
        high, low = _halved(high, np.maximum), _halved(low, np.minimum)
    return splits


def _by_square(values: NDArray[Any], extreme: np.ufunc) -> NDArray[Any]:
    """From (height, width, channels) to (channels, height / 4, width / 4)."""
    rows = _paired(_paired(values, extreme), extreme)
    return _paired(_paired(rows.transpose(1, 2, 0).copy(), extreme), extreme).transpose(1, 2, 0)


def _halved(planes: NDArray[Any], extreme: np.ufunc) -> NDArray[Any]:
    return _paired(_paired(planes.T, extreme).swapaxes(0, 1), extreme).transpose(2, 0, 1)


def _paired(values: NDArray[Any], extreme: np.ufunc) -> NDArray[Any]:
    """Halves the first axis."""
    even, odd = values[::2].copy("K"), values[1::2]
    extreme(even[: len(odd)], odd, out=even[: len(odd)])
    return even


def _cielab(pixels: Pixels, most: int) -> NDArray[np.float32]:
    """Takes the pixels for sRGB. Alpha stays, as a fourth channel."""
    shares = np.arange(most + 1, dtype=np.float32) / most
    linear = np.where(shares > 0.04045, ((shares + 0.055) / 1.055) ** 2.4, shares / 12.92)
    colours = 3 if pixels.shape[2] > 2 else 1
    light = np.broadcast_to(linear[pixels[..., :colours]], (*pixels.shape[:2], 3)) @ _TO_XYZ.T
    x, y, z = np.moveaxis(np.where(light > 0.008856, np.cbrt(light), 7.787 * light + 4 / 29), 2, 0)
    lab = _LAB_SCALE * np.stack([116 * y - 16, 500 * (x - y), 200 * (y - z)], axis=2)
    return np.concatenate([lab, pixels[..., colours:] * (255 / most)], axis=2, dtype=np.float32)
