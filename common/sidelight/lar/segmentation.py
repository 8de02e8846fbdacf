"""Finds the objects in a still from its flat layer alone, so that they cost no extra bits.

After Babel, sections 2.2.3, 5.2 and 5.3. The quadtree's leaves are the first regions. In each
round, a region merges with its most similar neighbour, if they differ by less than a limit that
rises with the rounds. So the regions of each coarseness nest in those of the next.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sidelight.errors import SidelightError
from sidelight.kernels.native import Flags, Floats
from sidelight.lar.decoder import Decoder, DecodeReport
from sidelight.rect import Rect
from sidelight.regions import bounding_box

type _Labels = NDArray[np.intp]  # numbers of regions, from 0 up

MAX_COARSENESS = 10
DEFAULT_COARSENESS = 5
WORKING_PIXELS = 1 << 18  # regions are found at the finest level that has no more
_ROUNDS_PER_COARSENESS = 3
_FIRST_LIMIT = 7.0  # of the difference between regions that merge, in 8-bit values
_LIMIT_GROWTH = 1.22  # with each coarseness
_SMALL_AREA = 48  # pixels; a region well under this size counts as similar to any neighbour


@dataclass(frozen=True, eq=False)
class Selection:
    """The region of a picture that was found around a point."""

    box: Rect  # in the pixels of level 0
    level: int  # at which it was found
    mask: Flags  # over `box`, at that level


class Segmentation(NamedTuple):
    """A whole level, divided into regions."""

    level: int
    labels: _Labels  # (height, width): the region of each pixel


def select(
    decoder: Decoder, x: int, y: int, coarseness: int = DEFAULT_COARSENESS, finest: int = 0
) -> Selection:
    """Return the region around a point of level 0. No level below `finest` is read."""
    bounds = decoder.layout.bounds(0)
    if not (0 <= x < bounds.width and 0 <= y < bounds.height):
        raise SidelightError(
            f"the point {x},{y} is outside the picture of {bounds.width}x{bounds.height}"
        )
    level, labels = segment(decoder, coarseness, finest)
    mask = labels == labels[y >> level, x >> level]
    box = bounding_box(mask)
    return Selection(box.doubled(level).intersection(bounds), level, mask[box.slices])


def segment(decoder: Decoder, coarseness: int, finest: int = 0) -> Segmentation:
    """Divide a picture into regions. No level below `finest` is read."""
    if coarseness not in range(MAX_COARSENESS + 1):
        raise SidelightError(f"coarseness must be from 0 to {MAX_COARSENESS}: {coarseness}")
    level = max(decoder.layout.level_for(WORKING_PIXELS), finest)
    colours, split = _decode_flat_layer(decoder, level)
    leaves = _label_leaves(split, *colours.shape[:2])
    graph = _RegionGraph(leaves, colours)
    for degree in range(coarseness + 1):
        for _ in range(_ROUNDS_PER_COARSENESS):
            graph.merge(_FIRST_LIMIT * _LIMIT_GROWTH**degree)
    return Segmentation(level, graph.region_of_leaf[leaves])


def _decode_flat_layer(decoder: Decoder, level: int) -> tuple[Floats, Flags]:
    """Return a level's colours without its texture, scaled to 8 bits, and its split nodes.

    If any of the flat layer is missing, return the best picture there is, with every node split.
    """
    bounds = decoder.layout.bounds(level)
    nodes = bounds.halved(2)
    form = decoder.header.sample_format
    pixels = np.empty((bounds.height, bounds.width, form.channels), form.dtype)
    split = np.ones((nodes.height, nodes.width), np.bool_)
    for rect, patch in decoder.patches(level, bounds, DecodeReport(), flat_only=True):
        if patch is None:
            pixels = np.atleast_3d(decoder.decode(level).picture.pixels)
            split[:] = True
            break
        pixels[rect.slices] = form.to_pixels(patch.samples[: rect.height, : rect.width])
        split[rect.halved(2).slices] = patch.split
    colours = pixels.astype(np.float32)
    brightest = np.maximum(colours.max(), np.float32(255))
    return colours * (np.float32(255) / brightest), split


def _label_leaves(split: Flags, height: int, width: int) -> _Labels:
    """Number the leaves. An unsplit node is one; in a split node, at an edge, each pixel is one."""
    y, x = np.indices((height, width))
    pixel_index = y * width + x
    node_corner_index = (y & ~3) * width + (x & ~3)
    leaves = np.where(split[y >> 2, x >> 2], pixel_index, node_corner_index)
    return _renumbered(leaves).reshape(height, width)


class _RegionGraph:
    """The region adjacency graph. Its edges are the borders between regions."""

    def __init__(self, leaves: _Labels, colours: Floats) -> None:
        self.region_of_leaf = np.arange(leaves.max() + 1)
        self._areas = np.bincount(leaves.ravel()).astype(np.float64)
        self._colour_sums = _sum_by(leaves.ravel(), colours.reshape(leaves.size, -1).T)

        # At first, every pair of adjacent pixels is a border of length 1.
        neighbours = [(np.s_[:, :-1], np.s_[:, 1:]), (np.s_[:-1, :], np.s_[1:, :])]
        self._border_regions = np.concatenate(  # (2, borders)
            [np.stack([leaves[here].ravel(), leaves[there].ravel()]) for here, there in neighbours],
            axis=1,
        )
        self._border_contrasts: NDArray[np.floating] = np.concatenate(  # summed along each border
            [
                np.linalg.norm(colours[here] - colours[there], axis=2).ravel()
                for here, there in neighbours
            ]
        )
        self._border_lengths: NDArray[np.floating] = np.ones_like(self._border_contrasts)
        self._combine_borders()

    def merge(self, limit: float) -> None:
        """Run one round of merging."""
        targets = self._merge_targets(limit)
        while True:  # follow each sequence of merges to its end
            further = targets[targets]
            if (further == targets).all():
                break
            targets = further
        new_labels = _renumbered(targets)
        self.region_of_leaf = new_labels[self.region_of_leaf]
        self._border_regions = new_labels[self._border_regions]
        self._areas = np.bincount(new_labels, self._areas).astype(np.float64)
        self._colour_sums = _sum_by(new_labels, self._colour_sums)
        self._combine_borders()

    def _merge_targets(self, limit: float) -> _Labels:
        """Return the region that each one merges into, which is itself if it stays."""
        areas = self._areas
        count = len(areas)
        first, second = self._border_regions
        means = self._colour_sums / areas
        # A smooth ramp has distant means and a faint border; a thin line has the reverse.
        mean_distances = np.linalg.norm(means[:, first] - means[:, second], axis=0)
        contrasts = self._border_contrasts / self._border_lengths
        differences = (mean_distances + contrasts) / 2 / np.sqrt(len(means))

        # Each border is considered from both of its sides.
        sources = np.concatenate([first, second])
        sinks = np.concatenate([second, first])
        differences = np.concatenate([differences, differences])
        min_differences = np.full(count, np.inf)
        np.minimum.at(min_differences, sources, differences)
        is_most_similar = differences == min_differences[sources]
        # The smaller of two merges into the larger, and the more readily the smaller that it is.
        weighted = differences * np.sqrt(areas[sources] / (areas[sources] + _SMALL_AREA))
        size_order = areas * count + np.arange(count)  # with no ties, so there are no cycles
        merges = is_most_similar & (weighted < limit) & (size_order[sources] < size_order[sinks])
        targets = np.arange(count)
        targets[sources[merges]] = sinks[merges]
        return targets

    def _combine_borders(self) -> None:
        """Drop the borders inside a region, and make one of all those between the same two."""
        count = len(self._areas)
        first, second = self._border_regions
        is_outer = first != second
        pair_codes = (np.minimum(first, second) * count + np.maximum(first, second))[is_outer]
        pair_codes, new_border = np.unique(pair_codes, return_inverse=True)
        self._border_regions = np.stack(np.divmod(pair_codes, count))
        self._border_lengths = np.bincount(new_border, self._border_lengths[is_outer])
        self._border_contrasts = np.bincount(new_border, self._border_contrasts[is_outer])


def _renumbered(labels: _Labels) -> _Labels:
    """Number the distinct labels from 0 up, in their order."""
    _, numbers = np.unique(labels, return_inverse=True)
    return numbers


def _sum_by(labels: _Labels, rows: NDArray[np.floating]) -> NDArray[np.floating]:
    """Add up, in each row, the columns that have the same label."""
    return np.stack([np.bincount(labels, row) for row in rows])
