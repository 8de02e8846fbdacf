"""Pictures as the kernels see them, and the kernels that work on whole pictures."""

import enum
from functools import lru_cache
from typing import Any, NamedTuple, Self, TypeAlias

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

ModeMap: TypeAlias = NDArray[np.uint8]  # a Mode for each block, (rows, columns)
Basis: TypeAlias = NDArray[np.int16]  # (2, 8, 8): the luma and chroma transforms, times 8192
BlockErrors: TypeAlias = NDArray[np.uint32]  # squared error of each block, (rows, columns)

MAX_ENERGY = 1 << 29


class BlockMode(enum.IntEnum):
    """Where a block of a Wyner-Ziv frame comes from."""

    MEAN = 0  # of the two references
    BEFORE = 1
    AFTER = 2
    CODED = 3


def block_grid(width: int, height: int) -> tuple[int, int]:
    """The rows and columns of blocks that cover a frame."""
    return -(-height // 8), -(-width // 8)


class BlockPicture:
    """Three 4:2:0 planes that hold a whole number of blocks."""

    __slots__ = ("c", "columns", "grid", "planes", "rows")

    def __init__(self, y: Plane, u: Plane, v: Plane) -> None:
        self.planes = y, u, v
        self.grid = self.rows, self.columns = y.shape[0] // 8, y.shape[1] // 8
        for plane, side in zip(self.planes, (8, 4, 4), strict=True):
            shape = self.rows * side, self.columns * side
            if plane.dtype.type is not np.uint8 or plane.shape != shape or plane.strides[1] != 1:
                raise ValueError(f"a kernel needs a plane of uint8{list(shape)} in whole blocks")
        # A plane's first row is contiguous, even if its rows are padded.
        starts = [ffi.from_buffer("uint8_t[]", plane[0]) for plane in self.planes]
        strides = [plane.strides[0] for plane in self.planes]
        self.c = ffi.new("sl_picture *", (starts, strides, self.rows, self.columns))

    @classmethod
    def blank(cls, rows: int, columns: int) -> Self:
        return cls(*(np.empty((rows * side, columns * side), np.uint8) for side in (8, 4, 4)))

    @classmethod
    def of(cls, frame: Frame) -> Self:
        """The frame's own samples if they fill whole blocks, else a copy, edges repeated."""
        if frame.width % 8 == frame.height % 8 == 0:
            return cls(*frame.planes)
        return cls(
            *(
                np.pad(plane, [(0, -size % side) for size in plane.shape], "edge")
                for plane, side in zip(frame.planes, (8, 4, 4), strict=True)
            )
        )

    def part(self, blocks: Rect) -> "BlockPicture":
        """A view."""
        y, u, v = self.planes
        return BlockPicture(
            y[blocks.doubled(3).slices], *(p[blocks.doubled(2).slices] for p in (u, v))
        )

    def cropped(self, width: int, height: int, time_us: int, colours: Colours) -> Frame:
        y, u, v = self.planes
        half = slice((height + 1) // 2), slice((width + 1) // 2)
        return Frame(y[:height, :width], u[half], v[half], time_us, colours)


def _common_grid(first: BlockPicture, *others: BlockPicture) -> tuple[int, int]:
    if any(other.grid != first.grid for other in others):
        raise ValueError("a kernel needs pictures of one size")
    return first.grid


def compare(picture: BlockPicture, before: BlockPicture, after: BlockPicture) -> BlockErrors:
    """Each block's squared error from the mean of `before` and `after`."""
    shape = _common_grid(picture, before, after)
    errors = np.empty(shape, np.uint32)
    active_kernels().compare(picture.c, before.c, after.c, pointer(errors, np.uint32, *shape))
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
    modes = np.empty(shape := _common_grid(picture, before, after), np.uint8)
    lib.sl_choose_modes(
        active_kernels(),
        picture.c,
        before.c,
        after.c,
        ffi.cast("sl_basis *", pointer(basis, np.int16, 2, 8, 8)),
        floor,
        limit,
        pointer(modes, np.uint8, *shape),
    )
    return modes


def compose(modes: ModeMap, before: BlockPicture, after: BlockPicture) -> BlockPicture:
    """A new picture with each block filled as its mode says. Coded blocks get the mean."""
    out = BlockPicture.blank(*_common_grid(before, after))
    lib.sl_compose(pointer(modes, np.uint8, *out.grid), before.c, after.c, out.c)
    return out


def scale_luma(picture: BlockPicture, scale: int, bias: int) -> BlockPicture:
    """A picture with luma (y * scale + bias) // 128, clipped, that shares the chroma planes."""
    check_range("scale", scale, 0, 1 << 10)
    check_range("bias", bias, -1 << 20, 1 << 20)
    out = BlockPicture(np.empty(picture.planes[0].shape, np.uint8), *picture.planes[1:])
    lib.sl_scale_luma(picture.c, scale, bias, out.c)
    return out


def gather_tiles(picture: BlockPicture, blocks: Ints, tiles: NDArray[np.int16]) -> None:
    """Copy the numbered blocks into `tiles`, (blocks, 96), centred on mid-grey."""
    lib.sl_gather(
        picture.c,
        index_pointer(blocks, picture.rows * picture.columns),
        len(blocks),
        pointer(tiles, np.int16, len(blocks), BANDS),
    )


# MERGED: Exposure, flicker and fades change every block at once. So a Wyner-Ziv frame may state how each
# MERGED: of its references has to be relit, and is then compared with, and built from, the relit ones.

MAX_GAIN = 256
MAX_OFFSET = 1024


class Lighting(NamedTuple):
    """Luma y becomes y + (y - 128) * gain / 128 + offset / 4."""

    gain: int = 0
    offset: int = 0

    def applied_to(self, picture: BlockPicture) -> BlockPicture:
        if self == UNCHANGED:
            return picture
        return scale_luma(picture, 128 + self.gain, 32 * self.offset - 128 * self.gain + 64)


UNCHANGED = Lighting()


# MERGED: What a few blocks say about a whole picture.

MAX_SAMPLED_BLOCKS: int = lib.SL_SURVEY


@lru_cache(maxsize=4)
def spread_evenly(blocks: int, count: int) -> Ints:
    """Up to `count` of the blocks. Steps of the golden ratio fall evenly, at any width."""
    chosen = {int(step * 0.6180339887 % 1 * blocks) for step in range(count)}
    return np.array(sorted(chosen), np.int32)


class FrameStatistics:
    """Changes are mean squared differences of a block's luma from the picture before, less what
    all blocks have in common, which is the exposure.
    """

    __slots__ = ("_c", "median", "moving", "quiet")

    def __init__(self, found: Any) -> None:
        self._c = found
        self.quiet: float = found.quiet  # the change that a sixth of the blocks stay under
        self.median: float = found.median
        self.moving: float = found.moving  # the share whose change is over the threshold

    def light_from(self, reference: "FrameStatistics") -> tuple[float, float, float]:
        """The gain and shift that take the reference's levels, centred on mid-grey, to these, and
        the share of the typical error that they leave.
        """
        fit = lib.sl_fit_light(self._c, reference._c)
        return fit.gain, fit.shift, fit.error_left


class BlockSampler:
    """Looks at the same blocks of one picture after another, and at none that is `left_out`."""

    def __init__(self, grid: tuple[int, int], left_out: Flags | None = None) -> None:
        self._grid = grid
        blocks = spread_evenly(grid[0] * grid[1], MAX_SAMPLED_BLOCKS)
        if left_out is not None and len(others := np.flatnonzero(~left_out).astype(np.int32)):
            blocks = others[spread_evenly(len(others), MAX_SAMPLED_BLOCKS)]
        self._count, self._blocks = len(blocks), index_pointer(blocks, grid[0] * grid[1])
        self._kept = ffi.new("uint8_t[]", 64 * len(blocks))

    def __call__(self, picture: BlockPicture, threshold: float = 0) -> FrameStatistics:
        if picture.grid != self._grid:
            raise ValueError("a kernel needs pictures of one size")
        found = ffi.new("sl_survey *")
        lib.sl_survey_picture(picture.c, self._blocks, self._count, threshold, self._kept, found)
        return FrameStatistics(found)


# MERGED: From tiles of samples to bit planes. Tiles, coefficients and codes are all (blocks, 96).

MAX_DEPTH = 14  # bit planes in a code


def transform_tiles(tiles: NDArray[np.int16], basis: Basis) -> None:
    """Turn samples into orthonormal coefficients, in eighths, in place."""
    c_basis = ffi.cast("sl_basis *", pointer(basis, np.int16, 2, 8, 8))
    active_kernels().transform(pointer(tiles, np.int16, len(tiles), BANDS), len(tiles), c_basis)


def quantise_tiles(
    coefficients: NDArray[np.int16], scale: NDArray[np.uint16], rounding: NDArray[np.uint16]
) -> tuple[NDArray[np.uint16], NDArray[np.uint16]]:
    """Gray codes, in the memory of `coefficients`, and the OR of each band's codes."""
    seen = np.zeros(BANDS, np.uint16)
    active_kernels().quantise(
        pointer(coefficients, np.int16, len(coefficients), BANDS),
        len(coefficients),
        pointer(scale, np.uint16, BANDS),
        pointer(rounding, np.uint16, BANDS),
        pointer(seen, np.uint16, BANDS),
    )
    return coefficients.view(np.uint16), seen


def pack_bit_planes(codes: NDArray[np.uint16], depth: int) -> NDArray[np.uint32]:
    """The lowest `depth` bit planes of each block, (blocks, depth, 3), a bit for each band."""
    check_range("depth", depth, 0, MAX_DEPTH)
    packed = np.empty((len(codes), depth, 3), np.uint32)
    active_kernels().pack(
        pointer(codes, np.uint16, len(codes), BANDS),
        len(codes),
        depth,
        pointer(packed, np.uint32, *packed.shape),
    )
    return packed
