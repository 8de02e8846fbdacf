"""Regions for no extra bits, from the flat layer alone. After Babel, sections 2.2.3, 5.2 and 5.3.

The quadtree's leaves are the first regions. In each round a region joins its closest neighbour, if
they differ by less than a limit that rises with the rounds. So each coarseness nests in the next.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from sidelight.errors import SidelightError
from sidelight.images.picture import Picture
from sidelight.kernels.native import Flags, Floats
from sidelight.lar.decoder import Decoder, DecodeReport
from sidelight.rect import Rect

MAX_COARSENESS = 10
DEFAULT_COARSENESS = 5
WORKING_PIXELS = 1 << 18  # regions are found at the finest level that has no more
_ROUNDS = 3  # to each coarseness
_FIRST_LIMIT, _GROWTH = 7.0, 1.22  # of a difference, in 8-bit values
_SMALL = 48  # pixels; a region well under this size counts as close to any neighbour


@dataclass(frozen=True, eq=False)
class Selection:
    box: Rect  # in the whole picture's pixels
    level: int
    mask: Flags  # over `box`, at that level


def select(
    decoder: Decoder, x: int, y: int, coarseness: int = DEFAULT_COARSENESS, finest: int = 0
) -> Selection:
    """The region around a point, found from no level under `finest`."""
    whole = decoder.layout.bounds(0)
    if not (0 <= x < whole.width and 0 <= y < whole.height):
        raise SidelightError(
            f"the point {x},{y} is outside the picture of {whole.width}x{whole.height}"
        )
    level, labels = segment(decoder, coarseness, finest)
    mask = labels == labels[y >> level, x >> level]
    rows, columns = (np.flatnonzero(mask.any(axis)).tolist() for axis in (1, 0))
    box = Rect.from_edges(columns[0], rows[0], columns[-1] + 1, rows[-1] + 1)
    return Selection(box.doubled(level).intersection(whole), level, mask[box.slices])


def segment(decoder: Decoder, coarseness: int, finest: int = 0) -> tuple[int, NDArray[np.intp]]:
    """The level that was used, and the number of the region that each of its pixels is in."""
    if coarseness not in range(MAX_COARSENESS + 1):
        raise SidelightError(f"coarseness must be from 0 to {MAX_COARSENESS}: {coarseness}")
    level = max(decoder.layout.level_for(WORKING_PIXELS), finest)
    colours, split = _flat_picture(decoder, level)
    labels = _leaves(split, *colours.shape[:2])
    graph = _RegionGraph(labels, colours)
    for number in range(_ROUNDS * (coarseness + 1)):
        graph.merge(_FIRST_LIMIT * _GROWTH ** (number // _ROUNDS))
    return level, graph.region_of[labels]


def _flat_picture(decoder: Decoder, level: int) -> tuple[Floats, Flags]:
    """Where the flat layer is missing, the best picture that there is, with every node split."""
    whole, header = decoder.layout.bounds(level), decoder.header
    pixels = np.empty((whole.height, whole.width, header.form.channels), header.form.dtype)
    split = np.ones((whole.halved(2).height, whole.halved(2).width), np.bool_)
    for rect, patch in decoder.patches(level, whole, DecodeReport(), flat_only=True):
        if patch is None:
            pixels, split[:] = decoder.decode(level).picture.pixels, True
            break
        pixels[rect.slices] = header.form.to_pixels(patch.samples[: rect.height, : rect.width])
        split[rect.halved(2).slices] = patch.split
    colours = np.atleast_3d(Picture(pixels).pixels).astype(np.float32)
    return colours * np.float32(255 / max(colours.max(), 255)), split


def _leaves(split: Flags, height: int, width: int) -> NDArray[np.intp]:
    """A whole node is one leaf. In a split one, where the edges are, each pixel is its own."""
    y, x = np.indices((height, width))
    corner = np.where(split[y >> 2, x >> 2], y * width + x, (y & ~3) * width + (x & ~3))
    return np.unique(corner, return_inverse=True)[1].reshape(height, width)


class _RegionGraph:
    """Regions, and the borders between them: each has a length and a summed contrast."""

    def __init__(self, labels: NDArray[np.intp], colours: Floats) -> None:
        self.region_of = np.arange(labels.max() + 1)
        across, down = (np.s_[:, :-1], np.s_[:, 1:]), (np.s_[:-1], np.s_[1:])
        ends = [np.stack([labels[a].ravel(), labels[b].ravel()]) for a, b in (across, down)]
        steps = [np.linalg.norm(colours[a] - colours[b], axis=2).ravel() for a, b in (across, down)]
        contrast = np.concatenate(steps)
        self._ends = np.concatenate(ends, axis=1)
        self._borders = np.stack([np.ones_like(contrast), contrast])
        flat = colours.reshape(labels.size, -1).T
        self._totals = _summed(labels.ravel(), np.vstack([np.ones(labels.size), flat]))
        self._join_borders()

    def merge(self, limit: float) -> None:
        areas, (a, b) = self._totals[0], self._ends
        means = self._totals[1:] / areas
        # A smooth ramp has far means and a faint border; a thin line, the reverse.
        apart = np.linalg.norm(means[:, a] - means[:, b], axis=0)
        apart = (apart + self._borders[1] / self._borders[0]) / 2 / np.sqrt(len(means))
        source, sink, apart = np.r_[a, b], np.r_[b, a], np.r_[apart, apart]
        # The smaller of two joins the larger, and the more readily the smaller that it is.
        weighed = apart * np.sqrt(areas[source] / (areas[source] + _SMALL))
        rank = areas * len(areas) + np.arange(len(areas))
        least = np.full(len(areas), np.inf)
        np.minimum.at(least, source, apart)
        willing = (apart == least[source]) & (weighed < limit) & (rank[source] < rank[sink])
        joins = np.arange(len(areas))
        joins[source[willing]] = sink[willing]
        while ((further := joins[joins]) != joins).any():
            joins = further
        joins = np.unique(joins, return_inverse=True)[1]
        self.region_of, self._ends = joins[self.region_of], joins[self._ends]
        self._totals = _summed(joins, self._totals)
        self._join_borders()

    def _join_borders(self) -> None:
        count, (a, b) = self._totals.shape[1], self._ends
        kept = a != b
        keys = (np.minimum(a, b) * count + np.maximum(a, b))[kept]
        keys, border = np.unique(keys, return_inverse=True)
        self._ends = np.stack(np.divmod(keys, count))
        self._borders = _summed(border, self._borders[:, kept])


def _summed(groups: NDArray[np.intp], rows: np.ndarray) -> np.ndarray:
    return np.stack([np.bincount(groups, row) for row in rows])
