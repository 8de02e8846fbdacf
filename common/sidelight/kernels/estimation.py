"""The kernels with which the server estimates a frame: motion, and the noise model.

A motion field is (rows, columns, 2): each block's x and y, in quarter samples. `active` flags the
blocks to work on.

The noise model's network gives each coefficient a mixture of two logistic distributions. Mixtures
are arrays of (5, bands, blocks): the first component's weight, both means, and both scales. All
but the weight are in quantiser steps.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sidelight.kernels.native import (
    BANDS,
    Flags,
    Floats,
    Ints,
    active_kernels,
    check_range,
    ffi,
    index_pointer,
    lib,
    pointer,
)
from sidelight.kernels.picture import MAX_DEPTH, BlockPicture
from sidelight.media.frame import Plane

type MotionField = NDArray[np.int16]

MARGIN: int = lib.SL_MARGIN  # the samples by which a searched plane is padded on every side
MAX_REACH = MARGIN - 4  # of the coarse search, in its own samples


INPUTS: int = lib.SL_INPUTS  # the features of each coefficient
FIRST_LAYER_WIDTH: int = lib.SL_FIRST
SECOND_LAYER_WIDTH: int = lib.SL_SECOND
DIRECTIONS: int = lib.SL_DIRECTIONS  # along which a mean may move from the side information
# The weight's logit, two log scales, and how far each component moves in each direction.
OUTPUTS = 3 + 2 * DIRECTIONS

_MIXTURE_PARAMETERS = 5


@dataclass(frozen=True, slots=True)
class MotionReference:
    """A luma plane that is read at each block's position plus `share` times its vector."""

    # (4, height, width): the whole, half-right, half-down and centre positions, each with MARGIN.
    phases: NDArray[np.uint8]
    share: float

    def c_struct(self, rows: int, columns: int) -> Any:
        """Return it for a kernel, after checking that it has this grid."""
        check_range("share", self.share, -64, 64)
        shape = 4, 8 * rows + 2 * MARGIN, 8 * columns + 2 * MARGIN
        phases = pointer(self.phases, np.uint8, *shape)
        return ffi.new("sl_reference *", [phases, rows, columns, round(256 * self.share)])


@dataclass(frozen=True, slots=True)
class MotionSearchSettings:
    """The cost function and the effort of `search_fine`."""

    outer: int  # the weight of the error in the 16x16 window around a block
    inner: int  # the weight of the error in the block itself
    smoothness: int  # the cost of each quarter sample between neighbouring vectors
    passes: int


def search_coarse(target: Plane, source: Plane, active: Flags, reach: int) -> MotionField:
    """Try every vector within `reach`, on luma of a quarter the size that is padded by MARGIN."""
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
    first: MotionReference,
    second: MotionReference,
    active: Flags,
    start: MotionField,
    hints: list[MotionField],
    search: MotionSearchSettings,
) -> tuple[MotionField, Ints]:
    """Return the field near `start` or `hints` that makes both agree, and each block's error."""
    rows, columns = active.shape
    # The kernel improves the first of these in place. No motion is always among its hints.
    fields = np.stack([start, *hints, np.zeros_like(start)])
    errors = np.zeros((rows, columns), np.int32)
    lib.sl_search_fine(
        first.c_struct(rows, columns),
        second.c_struct(rows, columns),
        pointer(active, np.bool_, rows, columns),
        pointer(fields[1:], np.int16, len(hints) + 1, rows, columns, 2),
        len(hints) + 1,
        ffi.new("sl_search *", [search.outer, search.inner, search.smoothness, search.passes]),
        pointer(fields[0], np.int16, rows, columns, 2),
        pointer(errors, np.int32, rows, columns),
    )
    return fields[0], errors


def weighted_median(
    first: MotionReference, second: MotionReference, active: Flags, field: MotionField
) -> MotionField:
    """Replace each vector by the median of its 3x3 neighbours, weighted by how well they fit."""
    rows, columns = active.shape
    smoothed = field.copy()
    lib.sl_weighted_median(
        first.c_struct(rows, columns),
        second.c_struct(rows, columns),
        pointer(active, np.bool_, rows, columns),
        pointer(field, np.int16, rows, columns, 2),
        pointer(smoothed, np.int16, rows, columns, 2),
    )
    return smoothed


def compensate(
    luma: MotionReference, picture: BlockPicture, active: Flags, field: MotionField, blocks: Ints
) -> Floats:
    """Return the overlapped predictions of these blocks, as tiles centred on mid-grey."""
    rows, columns = picture.grid
    tiles = np.empty((len(blocks), BANDS), np.float32)
    lib.sl_compensate(
        luma.c_struct(rows, columns),
        picture.c,
        pointer(active, np.bool_, rows, columns),
        pointer(field, np.int16, rows, columns, 2),
        index_pointer(blocks, rows * columns),
        len(blocks),
        pointer(tiles, np.float32, len(blocks), BANDS),
    )
    return tiles


def refine_dense(before: Plane, after: Plane, position: float, blocks: Ints, flow: Floats) -> None:
    """Refine a vector for each sample of these blocks, in place.

    `flow` is (blocks, 64, 2), in samples from `after` to `before`. The frame that it is for lies
    `position` of the way from `before` to `after`.
    """
    rows = before.shape[0] // 8
    columns = before.shape[1] // 8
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


class CoefficientNetwork:
    """The layers that run once for each coefficient, with their weights copied for C to read."""

    def __init__(
        self, first: Floats, second: Floats, second_bias: Floats, last: Floats, last_bias: Floats
    ) -> None:
        self._c = ffi.new("sl_net *")
        for target, array, shape in (
            (self._c.first, first, (FIRST_LAYER_WIDTH, INPUTS)),
            (self._c.second, second, (SECOND_LAYER_WIDTH, FIRST_LAYER_WIDTH)),
            (self._c.second_bias, second_bias, (SECOND_LAYER_WIDTH, 1)),
            (self._c.last, last, (OUTPUTS, SECOND_LAYER_WIDTH)),
            (self._c.last_bias, last_bias, (OUTPUTS, 1)),
        ):
            ffi.memmove(target, pointer(array, np.float32, *shape), array.nbytes)

    def __call__(
        self, side_information: Floats, features: Floats, by_band: Floats, by_block: Floats
    ) -> Floats:
        """Return the mixtures for (bands, blocks) of side information.

        `by_band` and `by_block` are added to the first layer's sums.
        """
        bands, blocks = side_information.shape
        mixtures = np.empty((_MIXTURE_PARAMETERS, bands, blocks), np.float32)
        active_kernels().network(
            self._c,
            pointer(side_information, np.float32, bands, blocks),
            pointer(features, np.float32, INPUTS, bands, blocks),
            pointer(by_band, np.float32, bands, FIRST_LAYER_WIDTH),
            pointer(by_block, np.float32, FIRST_LAYER_WIDTH, blocks),
            bands,
            blocks,
            pointer(mixtures, np.float32, *mixtures.shape),
        )
        return mixtures


def likelihoods(
    mixtures: Floats, depths: Ints, steps: Floats, rounding: float
) -> tuple[Floats, Floats, Floats]:
    """Return what the mixtures predict for codes that have `depths` bit planes in each band.

    The three results are:
    - ln(P(0) / P(1)) of each bit, as (the planes of all bands, blocks);
    - the entropy of each block's bits;
    - the squared error that each block's bits would remove, in the unit of `steps`.
    """
    _, bands, blocks = mixtures.shape
    c_depths = index_pointer(depths.reshape(bands), MAX_DEPTH + 1)
    ratios = np.empty((int(depths.sum()), blocks), np.float32)
    entropy = np.zeros(blocks, np.float32)
    gain = np.zeros(blocks, np.float32)
    active_kernels().likelihoods(
        pointer(mixtures, np.float32, _MIXTURE_PARAMETERS, bands, blocks),
        bands,
        blocks,
        c_depths,
        pointer(steps, np.float32, bands),
        rounding,
        pointer(ratios, np.float32, *ratios.shape),
        pointer(entropy, np.float32, blocks),
        pointer(gain, np.float32, blocks),
    )
    return ratios, entropy, gain


def mean_within(mixtures: Floats, low: Floats, high: Floats) -> Floats:
    """Return each mixture's mean, given that the value lies between finite `low` and `high`."""
    shape = low.shape
    means = np.empty(shape, np.float32)
    active_kernels().mean_within(
        pointer(mixtures, np.float32, _MIXTURE_PARAMETERS, *shape),
        low.size,
        pointer(low, np.float32, *shape),
        pointer(high, np.float32, *shape),
        pointer(means, np.float32, *shape),
    )
    return means
