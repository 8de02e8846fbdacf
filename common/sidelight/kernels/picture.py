"""Pictures as the kernels see them, and the kernels that work on their blocks.

A *block* is 8x8 luma samples with the 4x4 of each chroma plane under them. A *grid* is the rows and
columns of a picture's blocks, which are numbered in raster order. A *tile* is a block's 96 samples
as 12 rows of 8: luma, then U and V side by side. Tiles, and the coefficients and codes that are
made from them, are arrays of (blocks, 96).

The file goes from whole pictures, through relighting and the statistics of sampled blocks, to the
steps from tiles to bit planes.
"""

import enum
from functools import lru_cache
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from sidelight.kernels.native import (
    BANDS,
    Flags,
    Ints,
    active_kernels,
    check_range,
    ffi,
    index_pointer,
    lib,
    pointer,
)
from sidelight.media.frame import Colours, Frame, Plane
from sidelight.rect import Rect

type ModeMap = NDArray[np.uint8]  # a BlockMode for each block, as (rows, columns)
type BlockErrors = NDArray[np.uint32]  # the squared error of each block, as (rows, columns)
type Basis = NDArray[np.int16]  # (2, 8, 8): the luma and chroma transforms, times 8192

MAX_ENERGY = 1 << 29  # of the thresholds of `choose_modes`
MAX_GAIN = 256  # of a `Lighting`
MAX_OFFSET = 1024  # likewise
MAX_DEPTH = 14  # the bit planes that a code can have
MAX_SAMPLED_BLOCKS: int = lib.SL_SAMPLED_BLOCKS

_BLOCK_SIDES = 8, 4, 4  # in each plane
_GOLDEN_FRACTION = 0.6180339887


class BlockMode(enum.IntEnum):
    """Where a block of a WZ frame comes from. All but `CODED` mean that it is skipped."""

    MEAN = 0  # of the two references
    BEFORE = 1
    AFTER = 2
    CODED = 3


def block_grid(width: int, height: int) -> tuple[int, int]:
    """Return the rows and columns of blocks that cover a frame."""
    return (height + 7) // 8, (width + 7) // 8


class BlockPicture:
    """Three 4:2:0 planes that hold a whole number of blocks. `c` is the struct for the kernels."""

    __slots__ = ("c", "columns", "grid", "planes", "rows")

    def __init__(self, y: Plane, u: Plane, v: Plane) -> None:
        self.planes = y, u, v
        self.rows: int = y.shape[0] // 8
        self.columns: int = y.shape[1] // 8
        self.grid = self.rows, self.columns
        for plane, side in zip(self.planes, _BLOCK_SIDES, strict=True):
            shape = self.rows * side, self.columns * side
            if plane.dtype.type is not np.uint8 or plane.shape != shape or plane.strides[1] != 1:
                raise ValueError(f"a kernel needs a plane of uint8{list(shape)} in whole blocks")
        # A plane's first row is contiguous, even if its rows are padded.
        starts = [ffi.from_buffer("uint8_t[]", plane[0]) for plane in self.planes]
        strides = [plane.strides[0] for plane in self.planes]
        self.c = ffi.new("sl_picture *", (starts, strides, self.rows, self.columns))

    @classmethod
    def blank(cls, rows: int, columns: int) -> Self:
        """Return a picture whose samples are not initialised."""
        return cls(*(np.empty((rows * side, columns * side), np.uint8) for side in _BLOCK_SIDES))

    @classmethod
    def of(cls, frame: Frame) -> Self:
        """Share the frame's samples if they fill whole blocks. If not, pad a copy."""
        if frame.width % 8 == 0 and frame.height % 8 == 0:
            return cls(*frame.planes)
        padded = [
            np.pad(plane, [(0, -size % side) for size in plane.shape], "edge")
            for plane, side in zip(frame.planes, _BLOCK_SIDES, strict=True)
        ]
        return cls(*padded)

    def part(self, blocks: Rect) -> BlockPicture:
        """Return a view of a rectangle of blocks."""
        y, u, v = self.planes
        luma = blocks.doubled(3).slices
        chroma = blocks.doubled(2).slices
        return BlockPicture(y[luma], u[chroma], v[chroma])

    def cropped(self, width: int, height: int, time_us: int, colours: Colours) -> Frame:
        """Return a view as a frame of this size, without the padding to whole blocks."""
        y, u, v = self.planes
        chroma = slice((height + 1) // 2), slice((width + 1) // 2)
        return Frame(y[:height, :width], u[chroma], v[chroma], time_us, colours)


def common_grid(first: BlockPicture, *others: BlockPicture) -> tuple[int, int]:
    """Return the grid of pictures that must all have the same one."""
    for other in others:
        if other.grid != first.grid:
            raise ValueError("a kernel needs pictures of one size")
    return first.grid


def _basis_pointer(basis: Basis) -> Any:
    return ffi.cast("sl_basis *", pointer(basis, np.int16, 2, 8, 8))


def compare(picture: BlockPicture, before: BlockPicture, after: BlockPicture) -> BlockErrors:
    """Return each block's squared error from the mean of `before` and `after`."""
    grid = common_grid(picture, before, after)
    errors = np.empty(grid, np.uint32)
    active_kernels().compare(picture.c, before.c, after.c, pointer(errors, np.uint32, *grid))
    return errors


def choose_modes(
    picture: BlockPicture,
    before: BlockPicture,
    after: BlockPicture,
    basis: Basis,
    floor: int,
    limit: int,
) -> ModeMap:
    """Skip the blocks where the error's energy above `floor` in each band sums to under `limit`."""
    check_range("floor", floor, 0, MAX_ENERGY)
    check_range("limit", limit, 0, MAX_ENERGY)
    grid = common_grid(picture, before, after)
    modes = np.empty(grid, np.uint8)
    lib.sl_choose_modes(
        active_kernels(),
        picture.c,
        before.c,
        after.c,
        _basis_pointer(basis),
        floor,
        limit,
        pointer(modes, np.uint8, *grid),
    )
    return modes


def compose(modes: ModeMap, before: BlockPicture, after: BlockPicture) -> BlockPicture:
    """Return a new picture with each block filled as its mode says. Coded blocks get the mean."""
    result = BlockPicture.blank(*common_grid(before, after))
    lib.sl_compose(pointer(modes, np.uint8, *result.grid), before.c, after.c, result.c)
    return result


class Lighting(NamedTuple):
    """A change of exposure: luma y becomes y + (y - 128) * gain / 128 + offset / 4.

    Exposure, flicker and fades change every block at once. So a WZ frame may state how each of its
    references has to be relit, and is then compared with, and built from, the relit ones.
    """

    gain: int = 0
    offset: int = 0

    def applied_to(self, picture: BlockPicture) -> BlockPicture:
        """Return the picture relit. It shares the chroma planes."""
        if self == UNCHANGED:
            return picture
        # The kernel computes (y * scale + bias) // 128, and clips it.
        scale = 128 + self.gain
        bias = 32 * self.offset - 128 * self.gain + 64
        check_range("scale", scale, 0, 1 << 10)
        check_range("bias", bias, -1 << 20, 1 << 20)
        y, u, v = picture.planes
        relit = BlockPicture(np.empty(y.shape, np.uint8), u, v)
        lib.sl_scale_luma(picture.c, scale, bias, relit.c)
        return relit


UNCHANGED = Lighting()


class LightingFit(NamedTuple):
    """The line that takes one picture's block levels, centred on mid-grey, to another's."""

    gain: float  # its slope, less 1
    shift: float  # in luma levels
    error_left: float  # the share of the typical error that remains


class FrameStatistics:
    """What a sample of blocks says about a whole picture.

    A block's *change* is the mean squared difference of its luma from the picture before, without
    what all blocks have in common, which is the exposure.
    """

    __slots__ = ("_c", "median", "moving", "quiet")

    def __init__(self, c_statistics: Any) -> None:
        self._c = c_statistics
        self.quiet: float = c_statistics.quiet  # the change that a sixth of the blocks stay under
        self.median: float = c_statistics.median  # the median change
        self.moving: float = c_statistics.moving  # the share whose change is over the threshold

    def light_from(self, reference: FrameStatistics) -> LightingFit:
        """Fit the change of exposure from the reference to this picture."""
        fit = lib.sl_fit_light(self._c, reference._c)
        return LightingFit(fit.gain, fit.shift, fit.error_left)


@lru_cache(maxsize=4)
def spread_evenly(block_count: int, sample_size: int) -> Ints:
    """Choose up to `sample_size` blocks. Steps of the golden ratio fall evenly at any width."""
    chosen = {int(step * _GOLDEN_FRACTION % 1 * block_count) for step in range(sample_size)}
    return np.array(sorted(chosen), np.int32)


class BlockSampler:
    """Measures the same sample of blocks in one picture after another."""

    def __init__(self, grid: tuple[int, int], excluded: Flags | None = None) -> None:
        """It samples none of the `excluded` blocks, unless there are no others."""
        block_count = grid[0] * grid[1]
        if excluded is None or excluded.all():
            blocks = spread_evenly(block_count, MAX_SAMPLED_BLOCKS)
        else:
            allowed = np.flatnonzero(~excluded).astype(np.int32)
            blocks = allowed[spread_evenly(len(allowed), MAX_SAMPLED_BLOCKS)]
        self._grid = grid
        self._count = len(blocks)
        self._c_blocks = index_pointer(blocks, block_count)
        self._c_previous_luma = ffi.new("uint8_t[]", 64 * len(blocks))

    def __call__(self, picture: BlockPicture, threshold: float = 0) -> FrameStatistics:
        """Measure the next picture. A block whose change is over `threshold` counts as moving."""
        if picture.grid != self._grid:
            raise ValueError("a kernel needs pictures of one size")
        statistics = ffi.new("sl_frame_statistics *")
        lib.sl_measure_frame(
            picture.c, self._c_blocks, self._count, threshold, self._c_previous_luma, statistics
        )
        return FrameStatistics(statistics)


def gather_tiles(picture: BlockPicture, blocks: Ints, tiles: NDArray[np.int16]) -> None:
    """Copy the blocks with these numbers into `tiles`, centred on mid-grey."""
    lib.sl_gather(
        picture.c,
        index_pointer(blocks, picture.rows * picture.columns),
        len(blocks),
        pointer(tiles, np.int16, len(blocks), BANDS),
    )


def transform_tiles(tiles: NDArray[np.int16], basis: Basis) -> None:
    """Turn samples into orthonormal coefficients, in eighths, in place."""
    c_basis = _basis_pointer(basis)
    active_kernels().transform(pointer(tiles, np.int16, len(tiles), BANDS), len(tiles), c_basis)


def quantise_tiles(
    coefficients: NDArray[np.int16], scale: NDArray[np.uint16], rounding: NDArray[np.uint16]
) -> tuple[NDArray[np.uint16], NDArray[np.uint16]]:
    """Return Gray codes, in the memory of `coefficients`, and the OR of each band's codes."""
    bits_used = np.zeros(BANDS, np.uint16)
    active_kernels().quantise(
        pointer(coefficients, np.int16, len(coefficients), BANDS),
        len(coefficients),
        pointer(scale, np.uint16, BANDS),
        pointer(rounding, np.uint16, BANDS),
        pointer(bits_used, np.uint16, BANDS),
    )
    return coefficients.view(np.uint16), bits_used


def pack_bit_planes(codes: NDArray[np.uint16], depth: int) -> NDArray[np.uint32]:
    """Return each block's lowest `depth` bit planes as (blocks, depth, 3): a bit for each band."""
    check_range("depth", depth, 0, MAX_DEPTH)
    planes = np.empty((len(codes), depth, 3), np.uint32)
    active_kernels().pack(
        pointer(codes, np.uint16, len(codes), BANDS),
        len(codes),
        depth,
        pointer(planes, np.uint32, *planes.shape),
    )
    return planes
