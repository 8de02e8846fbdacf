"""A pyramid's levels and tiles, and the order of their substreams.

Level 0 is the picture, each level is half the one below, and the top is a single pixel. A tile is
coded from the part of one tile that lies above it, and from nothing else.
"""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from itertools import groupby
from typing import NamedTuple, TypeVar

from sidelight.rect import Rect

T = TypeVar("T")

TILE_SIDES = tuple(1 << power for power in range(5, 12))
LAYERS = ("flat", "texture")
BATCH_PIXELS = 1 << 18  # of the tiles that are in hand at once, for each thread


class Tile(NamedTuple):
    level: int
    row: int
    column: int


class PyramidLayout:
    def __init__(self, width: int, height: int, tile_side: int) -> None:
        self.top_level = (max(width, height) - 1).bit_length()
        self._whole = [
            Rect(0, 0, width, height).halved(level) for level in range(self.top_level + 1)
        ]
        # Tiles shrink with the first levels, so that a region needs little but its own pixels.
        # Higher up they stay one size, so that a thumbnail needs few.
        self.sides = [
            max(tile_side >> n, min(tile_side // 2, 64)) for n in range(self.top_level + 1)
        ]
        self._grids = [
            (-(-whole.height // side), -(-whole.width // side))
            for whole, side in zip(self._whole, self.sides, strict=True)
        ]
        self.substream_count, self._first = 0, [0] * self.top_level
        for level in reversed(range(self.top_level)):
            self._first[level] = self.substream_count
            self.substream_count += len(LAYERS) * self._count(level)

    def bounds(self, level: int) -> Rect:
        return self._whole[level]

    def level_for(self, pixels: int) -> int:
        """The finest level that has at most so many."""
        return next(
            (n for n, whole in enumerate(self._whole) if whole.area <= pixels), self.top_level
        )

    def tile_rect(self, tile: Tile) -> Rect:
        """In its own level's pixels."""
        side, whole = self.sides[tile.level], self._whole[tile.level]
        x, y = tile.column * side, tile.row * side
        return Rect(x, y, min(side, whole.width - x), min(side, whole.height - y))

    def parent(self, tile: Tile) -> Tile:
        merged = 2 * self.sides[tile.level + 1] // self.sides[tile.level]
        return Tile(tile.level + 1, tile.row // merged, tile.column // merged)

    def grid(self, level: int, window: Rect) -> Rect:
        """Return the columns and rows of the tiles that cover a window."""
        return window.halved(self.sides[level].bit_length() - 1)

    def tiles_covering(self, level: int, window: Rect) -> list[Tile]:
        grid = self.grid(level, window)
        columns = range(grid.x, grid.right)
        return [
            Tile(level, row, column) for row in range(grid.y, grid.bottom) for column in columns
        ]

    def tiles_needed(self, level: int, window: Rect) -> list[Tile]:
        """Every coded tile that a window of a level depends on, coarsest first."""
        levels = reversed(range(level, self.top_level))
        return [tile for n in levels for tile in self.tiles_covering(n, window.halved(n - level))]

    def layer_substreams(self, level: int, layer: int) -> range:
        """The numbers of a layer's substreams, one for each tile, in raster order."""
        first = self._first[level] + layer * self._count(level)
        return range(first, first + self._count(level))

    def tile_substreams(self, tile: Tile) -> range:
        """The numbers of its flat and its texture substream."""
        count = self._count(tile.level)
        first = self._first[tile.level] + tile.row * self._grids[tile.level][1] + tile.column
        return range(first, first + len(LAYERS) * count, count)

    def descend(
        self, tiles: Iterable[Tile], top: T, step: Callable[[Tile, T], T], threads: int
    ) -> Iterator[tuple[Tile, T]]:
        """Yield what `step` makes of each tile, given what it made of the tile's parent.

        Each ancestor is stepped through once, and kept only while it has descendants to come.
        """
        lines = sorted(self._line_to(tile) for tile in tiles)
        size = threads * max(BATCH_PIXELS // self.sides[lines[0][-1].level] ** 2, 1)
        made = {Tile(self.top_level, 0, 0): top}

        def make(tile: Tile) -> T:
            return step(tile, made[self.parent(tile)])

        with ThreadPoolExecutor(threads, "lar") as pool:
            for batch in (lines[at : at + size] for at in range(0, len(lines), size)):
                made = {tile: made[tile] for tile in batch[0] if tile in made}
                due = sorted({tile for line in batch for tile in line} - made.keys(), reverse=True)
                for _, group in groupby(due, lambda tile: tile.level):
                    own = list(group)
                    results = pool.map(make, own) if min(threads, len(own)) > 1 else map(make, own)
                    made.update(list(zip(own, results, strict=True)))
                yield from ((line[-1], made[line[-1]]) for line in batch)

    def _line_to(self, tile: Tile) -> list[Tile]:
        line = [tile]
        while line[-1].level < self.top_level:
            line.append(self.parent(line[-1]))
        return line[::-1]

    def _count(self, level: int) -> int:
        return self._grids[level][0] * self._grids[level][1]
