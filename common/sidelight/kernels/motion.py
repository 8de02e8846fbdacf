"""Motion search and compensation.

A field is (rows, columns, 2): each block's x and y, in quarter samples. `active` flags the blocks
to work on. Phases are (4, height, width): luma at the whole, half-right, half-down and centre
positions, with MARGIN samples all round.
"""

from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from sidelight.kernels.native import (
    BANDS,
    Flags,
    Floats,
    Ints,
    check_range,
    ffi,
    index_pointer,
    lib,
    pointer,
)
from sidelight.kernels.picture import BlockPicture
from sidelight.media.frame import Plane

MotionField: TypeAlias = NDArray[np.int16]

MARGIN: int = lib.SL_MARGIN
MAX_REACH = MARGIN - 4


@dataclass(frozen=True, slots=True)
class MotionReference:
    """A picture that is read at each block's place plus `share` times its vector."""

    phases: NDArray[np.uint8]
    share: float

    def checked(self, rows: int, columns: int) -> Any:
        check_range("share", self.share, -64, 64)
        shape = 4, 8 * rows + 2 * MARGIN, 8 * columns + 2 * MARGIN
        phases = pointer(self.phases, np.uint8, *shape)
        return ffi.new("sl_reference *", [phases, rows, columns, round(256 * self.share)])


@dataclass(frozen=True, slots=True)
class MotionSearchSettings:
    outer: int  # weight of the error in the 16x16 window around a block
    inner: int  # and of the error in the block itself
    smoothness: int  # cost of each quarter sample between neighbouring vectors
    passes: int


def search_coarse(target: Plane, source: Plane, active: Flags, reach: int) -> MotionField:
    """Full search within `reach` samples, on luma a quarter the size with MARGIN all round."""
    check_range("reach", reach, 0, MAX_REACH)
    rows, columns = active.shape
    shape = 2 * rows + 2 * MARGIN, 2 * columns + 2 * MARGIN
    field = np.zeros((rows, columns, 2), np.int16)
    lib.sl_search_coarse(
        pointer(target, np.uint8, *shape),
        pointer(source, np.uint8, *shape),
        pointer(active, np.bool_, rows, columns),
        rows,
        columns,
        reach,
        pointer(field, np.int16, rows, columns, 2),
    )
    return field


def search_fine(
    a: MotionReference,
    b: MotionReference,
    active: Flags,
    start: MotionField,
    hints: list[MotionField],
    search: MotionSearchSettings,
) -> tuple[MotionField, Ints]:
    """The field near `start` or `hints` that makes a and b agree, and each block's error."""
    rows, columns = active.shape
    fields = np.stack([start, *hints, np.zeros_like(start)])
    errors = np.zeros((rows, columns), np.int32)
    lib.sl_search_fine(
        a.checked(rows, columns),
        b.checked(rows, columns),
        pointer(active, np.bool_, rows, columns),
        pointer(fields[1:], np.int16, len(hints) + 1, rows, columns, 2),
        len(hints) + 1,
        ffi.new("sl_search *", [search.outer, search.inner, search.smoothness, search.passes]),
        pointer(fields[0], np.int16, rows, columns, 2),
        pointer(errors, np.int32, rows, columns),
    )
    return fields[0], errors


def weighted_median(
    a: MotionReference, b: MotionReference, active: Flags, field: MotionField
) -> MotionField:
    rows, columns = active.shape
    smoothed = field.copy()
    lib.sl_weighted_median(
        a.checked(rows, columns),
        b.checked(rows, columns),
        pointer(active, np.bool_, rows, columns),
        pointer(field, np.int16, rows, columns, 2),
        pointer(smoothed, np.int16, rows, columns, 2),
    )
    return smoothed


def compensate(
    luma: MotionReference, picture: BlockPicture, active: Flags, field: MotionField, blocks: Ints
) -> Floats:
    """Overlapped predictions of `blocks`, as tiles centred on mid-grey."""
    rows, columns = picture.grid
    tiles = np.empty((len(blocks), BANDS), np.float32)
    lib.sl_compensate(
        luma.checked(rows, columns),
        picture.c,
        pointer(active, np.bool_, rows, columns),
        pointer(field, np.int16, rows, columns, 2),
        index_pointer(blocks, rows * columns),
        len(blocks),
        pointer(tiles, np.float32, len(blocks), BANDS),
    )
    return tiles


def refine_dense(before: Plane, after: Plane, position: float, blocks: Ints, flow: Floats) -> None:
    """Refine `flow`, (blocks, 64, 2) in samples from `after` to `before`, in place."""
    rows, columns = before.shape[0] // 8, before.shape[1] // 8
    lib.sl_refine_dense(
        pointer(before, np.uint8, 8 * rows, 8 * columns),
        pointer(after, np.uint8, 8 * rows, 8 * columns),
        rows,
        columns,
        position,
        index_pointer(blocks, rows * columns),
        len(blocks),
        pointer(flow, np.float32, len(blocks), 64, 2),
    )
