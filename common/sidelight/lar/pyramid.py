"""The encoder's analysis of a picture: the samples of every level, and each level's quadtree.

A node of a level's quadtree covers 4x4 of its pixels. The node is *split* if the picture's pixels
under it differ by more than a threshold. Split nodes are the edges, and go in the flat layer.
"""

import enum
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sidelight.kernels.lar import LevelPatch, Pixels, SampleFormat, Samples, halve
from sidelight.kernels.native import Flags
from sidelight.lar.layout import PyramidLayout, Tile
from sidelight.rect import Rect

# Samples take 16 bytes a pixel, so level 0 is computed again for each tile, and so is a level 1
# that has more pixels than this.
_MAX_STORED_PIXELS = 1 << 20
_BLOCK_SIDE = 256  # pixels of level 0 that are converted at once, and fit the processor's cache
_BAND_PIXELS = 1 << 20  # that are searched for their extremes at once
_LAB_SCALE = 2.55  # takes lightness to the scale of an 8-bit grey, and so of the threshold
# Linear sRGB to XYZ, relative to the white of D65.
_TO_XYZ = np.array(
    [[0.4339, 0.3762, 0.1899], [0.2126, 0.7152, 0.0722], [0.0178, 0.1095, 0.8727]], np.float32
)


class Pyramid:
    """The samples of a picture at every level. `pixels` is (height, width, channels)."""

    def __init__(self, pixels: Pixels, form: SampleFormat, tile_side: int) -> None:
        self.pixels = pixels
        self.sample_format = form
        self.layout = PyramidLayout(pixels.shape[1], pixels.shape[0], tile_side)
        self._stored: dict[int, Samples] = {}

        stores_level_1 = self.layout.bounds(0).halved().area <= _MAX_STORED_PIXELS
        finest = min(1 if stores_level_1 else 2, self.layout.top_level)
        bounds = self.layout.bounds(finest)
        samples = np.empty((bounds.height, bounds.width, 4), np.int32)
        for block in bounds.tiles(_BLOCK_SIDE >> finest):
            samples[block.slices] = self.samples(finest, block)
        self._stored[finest] = samples
        for level in range(finest + 1, self.layout.top_level + 1):
            self._stored[level] = halve(self._stored[level - 1])

    def samples(self, level: int, rect: Rect) -> Samples:
        """Return part of a level, as a new array."""
        if level in self._stored:
            return self._stored[level][rect.slices].copy()
        samples = self.sample_format.to_samples(self.pixels[rect.doubled(level).slices])
        for _ in range(level):
            samples = halve(samples)
        return samples


def patch_above(layout: PyramidLayout, tile: Tile, parent: LevelPatch) -> LevelPatch:
    """Return the part of its parent's patch that a tile is predicted from."""
    rect = layout.tile_rect(tile).halved().relative_to(layout.tile_rect(layout.parent(tile)))
    return LevelPatch(parent.samples[rect.slices], parent.split[rect.halved(2).slices])


class Criterion(enum.StrEnum):
    """How the quadtree measures the difference between the pixels under a node."""

    GRADIENT = "gradient"  # the maximum less the minimum, in any channel
    CIELAB = "cielab"  # the length of those differences in L*, a* and b*; slower


def split_flags(
    pixels: Pixels, max_value: int, levels: int, threshold: int, criterion: Criterion
) -> list[Flags]:
    """Return, for each level, whether each node of its quadtree is split."""
    band_rows = 4 * max(_BAND_PIXELS // 4 // pixels.shape[1], 1)
    band_maxima = []
    band_minima = []
    for y in range(0, len(pixels), band_rows):
        band = pixels[y : y + band_rows]
        if criterion is Criterion.CIELAB:
            band = _to_cielab(band, max_value)
        band_maxima.append(_node_extremes(band, np.maximum))
        band_minima.append(_node_extremes(band, np.minimum))
    maxima = np.concatenate(band_maxima, axis=1)
    minima = np.concatenate(band_minima, axis=1)

    splits = []
    for _ in range(levels):
        ranges = maxima - minima
        if criterion is Criterion.CIELAB:
            difference = np.linalg.norm(ranges, axis=0) * (max_value / 255)
        else:
            difference = ranges.max(axis=0)
        splits.append(difference > threshold)
        maxima = _parent_extremes(maxima, np.maximum)
        minima = _parent_extremes(minima, np.minimum)
    return splits


def _node_extremes(values: NDArray[Any], extreme: np.ufunc) -> NDArray[Any]:
    """Reduce (height, width, channels) to (channels, height / 4, width / 4)."""
    rows = _reduce_pairs(_reduce_pairs(values, extreme), extreme)
    columns_first = rows.transpose(1, 2, 0).copy()
    return _reduce_pairs(_reduce_pairs(columns_first, extreme), extreme).transpose(1, 2, 0)


def _parent_extremes(planes: NDArray[Any], extreme: np.ufunc) -> NDArray[Any]:
    """Reduce (channels, rows, columns) to (channels, rows / 2, columns / 2)."""
    rows_first = _reduce_pairs(planes.T, extreme).swapaxes(0, 1)
    return _reduce_pairs(rows_first, extreme).transpose(2, 0, 1)


def _reduce_pairs(values: NDArray[Any], extreme: np.ufunc) -> NDArray[Any]:
    """Halve the first axis, rounding up, by taking the extreme of each pair."""
    even = values[::2].copy("K")
    odd = values[1::2]
    extreme(even[: len(odd)], odd, out=even[: len(odd)])
    return even


def _to_cielab(pixels: Pixels, max_value: int) -> NDArray[np.float32]:
    """Convert pixels, which are assumed to be sRGB. Alpha stays, as a fourth channel."""
    encoded = np.arange(max_value + 1, dtype=np.float32) / max_value
    to_linear = np.where(encoded > 0.04045, ((encoded + 0.055) / 1.055) ** 2.4, encoded / 12.92)
    colours = 3 if pixels.shape[2] > 2 else 1
    xyz = np.broadcast_to(to_linear[pixels[..., :colours]], (*pixels.shape[:2], 3)) @ _TO_XYZ.T
    x, y, z = np.moveaxis(np.where(xyz > 0.008856, np.cbrt(xyz), 7.787 * xyz + 4 / 29), 2, 0)
    cielab = _LAB_SCALE * np.stack([116 * y - 16, 500 * (x - y), 200 * (y - z)], axis=2)
    alpha = pixels[..., colours:] * (255 / max_value)
    return np.concatenate([cielab, alpha], axis=2, dtype=np.float32)
