"""The geometry of a LAR pyramid: its levels and tiles, and the order of their substreams.

Level 0 is the picture, each level is half the one below, and the top level is a single pixel,
which the header holds. Every other level is cut into tiles. A tile is predicted from the part of
its one parent tile that lies above it, and from nothing else, so any region can be decoded alone.

A tile is coded as two *substreams*. Its flat layer has the quadtree and the edges, and its texture
layer has the rest. Substreams are numbered from the coarsest level to the finest; within a level,
the flat layer comes first; within a layer, the tiles are in raster order.
"""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from itertools import groupby
from typing import NamedTuple

from sidelight.errors import SidelightError
from sidelight.rect import Rect

TILE_SIDES = tuple(1 << power for power in range(5, 12))
LAYERS = ("flat", "texture")
FLAT = 0  # these two are indices into LAYERS
TEXTURE = 1
BATCH_PIXELS = 1 << 18  # of the tiles that are in memory at once, for each thread


class Tile(NamedTuple):
    """The position of a tile in the pyramid."""

    level: int
    row: int
    column: int


class PyramidLayout:
    """Maps between the pixels, tiles and substreams of a picture of one size."""

    def __init__(self, width: int, height: int, tile_side: int) -> None:
        self.top_level = (max(width, height) - 1).bit_length()
        levels = range(self.top_level + 1)
        self._bounds = [Rect(0, 0, width, height).halved(level) for level in levels]
        # Tiles shrink with the first levels, so that a region needs little but its own pixels.
        # Higher up they stay one size, so that a thumbnail needs few.
        min_side = min(tile_side // 2, 64)
        self.sides = [max(tile_side >> level, min_side) for level in levels]
        self._grids = [self.grid(level, self._bounds[level]) for level in levels]
        self._first_substreams = [0] * self.top_level
        self.substream_count = 0
        for level in reversed(range(self.top_level)):
            self._first_substreams[level] = self.substream_count
            self.substream_count += len(LAYERS) * self._grids[level].area

    def bounds(self, level: int) -> Rect:
        """Return the whole picture at a level."""
        return self._bounds[level]

    def check_level(self, level: int) -> None:
        if level not in range(self.top_level + 1):
            raise SidelightError(
                f"level {level} is not one of this picture's: 0 to {self.top_level}"
            )

    def level_for(self, pixels: int) -> int:
        """Return the finest level that has at most this many pixels, or else the top one."""
        for level, bounds in enumerate(self._bounds):
            if bounds.area <= pixels:
                return level
        return self.top_level

    def tile_rect(self, tile: Tile) -> Rect:
        """Return a tile's pixels, in the coordinates of its level."""
        side = self.sides[tile.level]
        bounds = self._bounds[tile.level]
        x = tile.column * side
        y = tile.row * side
        return Rect(x, y, min(side, bounds.width - x), min(side, bounds.height - y))

    def parent(self, tile: Tile) -> Tile:
        children_per_side = 2 * self.sides[tile.level + 1] // self.sides[tile.level]
        return Tile(tile.level + 1, tile.row // children_per_side, tile.column // children_per_side)

    def grid(self, level: int, window: Rect) -> Rect:
        """Return the columns and rows of the tiles that cover a window of a level."""
        return window.halved(self.sides[level].bit_length() - 1)

    def tiles_covering(self, level: int, window: Rect) -> list[Tile]:
        """Return the tiles that cover a window of a level, in raster order."""
        grid = self.grid(level, window)
        return [
            Tile(level, row, column)
            for row in range(grid.y, grid.bottom)
            for column in range(grid.x, grid.right)
        ]

    def tiles_needed(self, level: int, window: Rect) -> list[Tile]:
        """Return every coded tile that a window of a level depends on, coarsest first."""
        return [
            tile
            for coarser in reversed(range(level, self.top_level))
            for tile in self.tiles_covering(coarser, window.halved(coarser - level))
        ]

    def layer_substreams(self, level: int, layer: int) -> range:
        """Return the numbers of a layer's substreams, one for each tile."""
        tile_count = self._grids[level].area
        first = self._first_substreams[level] + layer * tile_count
        return range(first, first + tile_count)

    def tile_substreams(self, tile: Tile) -> range:
        """Return the numbers of a tile's substreams, one for each layer."""
        grid = self._grids[tile.level]
        first = self._first_substreams[tile.level] + tile.row * grid.width + tile.column
        return range(first, first + len(LAYERS) * grid.area, grid.area)

    def descend[T](
        self, tiles: Iterable[Tile], top: T, process: Callable[[Tile, T], T], threads: int
    ) -> Iterator[tuple[Tile, T]]:
        """Walk down the pyramid to some tiles of one level, and yield each with its result.

        `process` is given a tile and its parent's result; `top` is the result of the top level.
        Each ancestor is processed once, and kept only while it has descendants to come.
        """
        paths = sorted(self._path_to(tile) for tile in tiles)
        side = self.sides[paths[0][-1].level]
        batch_size = threads * max(BATCH_PIXELS // side**2, 1)
        results = {Tile(self.top_level, 0, 0): top}

        def process_tile(tile: Tile) -> T:
            return process(tile, results[self.parent(tile)])

        def process_level(level_tiles: list[Tile], pool: ThreadPoolExecutor) -> dict[Tile, T]:
            if threads == 1 or len(level_tiles) == 1:
                return {tile: process_tile(tile) for tile in level_tiles}
            return dict(zip(level_tiles, pool.map(process_tile, level_tiles), strict=True))

        with ThreadPoolExecutor(threads, "lar") as pool:
            for start in range(0, len(paths), batch_size):
                batch = paths[start : start + batch_size]
                # The paths are sorted, so any earlier result that is still needed is on the first.
                results = {tile: results[tile] for tile in batch[0] if tile in results}
                pending = {tile for path in batch for tile in path} - results.keys()
                for _, grouped in groupby(sorted(pending, reverse=True), lambda tile: tile.level):
                    results.update(process_level(list(grouped), pool))
                for path in batch:
                    yield path[-1], results[path[-1]]

    def _path_to(self, tile: Tile) -> list[Tile]:
        """Return a tile's ancestors from the top down, and then the tile."""
        path = [tile]
        while path[-1].level < self.top_level:
            path.append(self.parent(path[-1]))
        return path[::-1]
