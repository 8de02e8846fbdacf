"""Finds the quantiser step that meets a target size or error, in few encoding passes.

A model predicts the bits and the squared error at any step, and gives the first step to try. Each
pass then corrects the model, until the result is within a tolerance below the target.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sidelight.lar.pyramid import Pyramid

type _Reals = NDArray[np.floating]

_SAMPLED_TILES = 12  # in each level
_SAMPLED_LEVELS = 5  # the higher ones hold under a thousandth of the details
_GOLDEN_RATIO = 0.618034  # its multiples spread the sampled tiles evenly
_DETAILS_PER_PIXEL = 0.75  # a block of four pixels has three details
_DEAD_ZONE = 0.68  # steps that the zero bin reaches, once bits have been traded against error
_RATE_CORRECTION = 0.8  # the encoder's predictions are better than the one that is modelled here
_SCALES = np.geomspace(2.0**-4, 2.0**22, 131)  # of the Laplacians in the mixture

_MAX_PASSES = 12
_BISECTIONS = 24  # to invert a model


class LaplacianModel:
    """Predicts bits and error from a step, if prediction errors follow Laplace's law.

    After Babel, section 3.3. One law for a whole level fits poorly, as edges and sky share it, so
    each 4x4 group of details has its own scale here. All is in units where the transform is
    orthonormal. `weights` is the squared error in the picture that an error of 1 in each colour
    component makes.
    """

    def __init__(self, pyramid: Pyramid, weights: Sequence[float]) -> None:
        layout = pyramid.layout
        self._detail_counts = np.zeros(len(_SCALES))  # how many details have each scale
        for level in range(min(layout.top_level, _SAMPLED_LEVELS)):
            bounds = layout.bounds(level)
            tiles = layout.tiles_covering(level, bounds)
            sampled = {
                tiles[int(n * _GOLDEN_RATIO % 1 * len(tiles))] for n in range(_SAMPLED_TILES)
            }
            gain = np.sqrt(weights) * 2 ** (level - pyramid.sample_format.fraction)
            histogram = np.zeros(len(_SCALES))
            for tile in sampled:
                samples = pyramid.samples(level, layout.tile_rect(tile))[..., : len(weights)]
                bins = np.searchsorted(_SCALES[:-1], _local_scales(samples) * gain)
                histogram += np.bincount(bins.ravel(), minlength=len(_SCALES))
            shares = histogram / histogram.sum()
            self._detail_counts += shares * _DETAILS_PER_PIXEL * bounds.area * len(weights)

    def bits(self, step: float) -> float:
        p_nonzero = np.exp(-_DEAD_ZONE * step / _SCALES)
        p_next_bin = np.exp(-step / _SCALES)
        # A detail that is not zero has a sign, and a magnitude with a geometric distribution.
        magnitude_bits = _binary_entropy(p_next_bin) / -np.expm1(-step / _SCALES)
        bits_per_detail = _binary_entropy(p_nonzero) + p_nonzero * (1 + magnitude_bits)
        return _RATE_CORRECTION * float(self._detail_counts @ bits_per_detail)

    def squared_error(self, step: float) -> float:
        # At larger scales the error is uniform anyway, and the terms below would cancel.
        scales = np.minimum(_SCALES, 100 * step)
        edge = _DEAD_ZONE * step

        def second_moment(start: float) -> _Reals:
            """Return that of an exponential variable that begins at `start`."""
            return np.asarray((start + scales) ** 2 + scales**2)

        p_nonzero = np.exp(-edge / scales)
        p_next_bin = np.exp(-step / scales)
        in_bin = (second_moment(edge - step) - p_next_bin * second_moment(edge)) / (1 - p_next_bin)
        error_per_detail = second_moment(0) + p_nonzero * (in_bin - second_moment(edge))
        return float(self._detail_counts @ error_per_detail)


def _binary_entropy(probability: _Reals) -> _Reals:
    outcomes = np.clip([probability, 1 - probability], 1e-300, 1)
    return np.asarray(-(outcomes * np.log2(outcomes)).sum(axis=0))


def _local_scales(samples: NDArray[np.int32]) -> _Reals:
    """Return the mean magnitude of each kind of detail in each 4x4 group of blocks.

    The slope that a block's parents would predict is taken off first.
    """
    padding = [(2, -side % 8 + 2) for side in samples.shape[:2]]
    padded = np.pad(samples.astype(np.float32), [*padding, (0, 0)], "edge")
    top_left = padded[0::2, 0::2]
    top_right = padded[0::2, 1::2]
    bottom_left = padded[1::2, 0::2]
    bottom_right = padded[1::2, 1::2]
    parents = (top_left + bottom_right + top_right + bottom_left) / 4
    slope_x = (parents[1:-1, :-2] - parents[1:-1, 2:]) / 4
    slope_y = (parents[:-2, 1:-1] - parents[2:, 1:-1]) / 4
    inner = np.s_[1:-1, 1:-1]
    first_gradient = ((top_left - bottom_right)[inner] - slope_y - slope_x) * 0.5**0.5
    second_gradient = ((top_right - bottom_left)[inner] - slope_y + slope_x) * 0.5**0.5
    between_diagonals = (top_left + bottom_right - top_right - bottom_left)[inner] / 2
    magnitudes = np.abs([first_gradient, second_gradient, between_diagonals])
    kinds, rows, columns, colours = magnitudes.shape
    groups = magnitudes.reshape(kinds, rows // 4, 4, columns // 4, 4, colours)
    return np.asarray(groups.sum(2).sum(3) / 16)


class EncodingPass(NamedTuple):
    """A file, and its measure: whichever of its size and its squared error has a limit."""

    measure: float
    data: bytes


class _StepMeasure(NamedTuple):
    """A step that was tried, and the measure that it gave."""

    step: float
    measure: float


def search_step(
    encode: Callable[[float], EncodingPass],
    model: Callable[[float], float],
    *,
    limit: float,
    tolerance: float,
    step_for_min: float,
    step_for_max: float,
) -> EncodingPass:
    """Return the pass whose measure is nearest under the limit or, if none is under, the lowest.

    `model` predicts the measure from the step. The search keeps between the steps that give the
    minimum and the maximum measure. Each pass corrects the model, until two lie on either side of
    the limit, and then the search interpolates between them.
    """
    goal = limit * (1 - tolerance / 2)
    finest, coarsest = sorted((step_for_min, step_for_max))

    def badness(measure: float) -> tuple[bool, float]:
        return measure > limit, abs(measure - limit)

    step = _invert(model, goal, finest, coarsest)
    best: EncodingPass | None = None
    under: _StepMeasure | None = None  # the latest pass on each side of the limit
    over: _StepMeasure | None = None
    for count in range(1, _MAX_PASSES + 1):
        result = encode(step)
        if best is None or badness(result.measure) < badness(best.measure):
            best = result
        is_under = result.measure <= limit
        last_resort = step_for_max if is_under else step_for_min
        is_close_enough = is_under and result.measure >= limit * (1 - tolerance)
        if is_close_enough or math.isclose(step, last_resort, rel_tol=1e-3):
            break

        measure = max(result.measure, goal / 1e3)  # it is divided by, and may be zero
        if is_under:
            under = _StepMeasure(step, measure)
        else:
            over = _StepMeasure(step, measure)
        if under and over:
            step = _interpolate(under, over, goal)
        elif count < _MAX_PASSES - 2:
            # A model that keeps falling short is corrected more strongly each time.
            correction = (goal / measure) ** max(count - 1, 1)
            step = _invert(model, model(step) * correction, finest, coarsest)
        else:
            step = last_resort
    assert best is not None
    return best


def _invert(model: Callable[[float], float], goal: float, low: float, high: float) -> float:
    """Return the step between two others at which a monotonic model comes closest to the goal."""
    rises = model(high) > model(low)
    for _ in range(_BISECTIONS):
        middle = math.sqrt(low * high)
        if (model(middle) < goal) == rises:
            low = middle
        else:
            high = middle
    return math.sqrt(low * high)


def _interpolate(under: _StepMeasure, over: _StepMeasure, goal: float) -> float:
    """Return a step between two, on logarithmic scales, and not too near to either."""
    share = math.log(goal / under.measure) / math.log(over.measure / under.measure)
    return float(under.step * (over.step / under.step) ** min(max(share, 0.1), 0.9))
