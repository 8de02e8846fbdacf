"""What a step will cost in bits and in error, if prediction errors follow Laplace's law.

After Babel, section 3.3. One law for a whole level fits poorly, as edges and sky share it, so each
4x4 group of details has its own scale here. All is in units where the transform is orthonormal.
"""

import math
from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

from sidelight.lar.pyramid import Pyramid

_TILES = 12  # looked at in each level
_LEVELS = 5  # the others hold under a thousandth of the details
_ZERO_BIN = 0.68  # how far it reaches, in steps, once bits have been traded against error
_BITS_LEFT = 0.8  # the coder's predictions are better than the one here
_SCALES = np.geomspace(2.0**-4, 2.0**22, 131)


class LaplacianModel:
    def __init__(self, pyramid: Pyramid, weights: Sequence[float]) -> None:
        """`weights` is the squared error in the picture that an error of 1 in each colour makes."""
        layout, self._counts = pyramid.layout, np.zeros(len(_SCALES))
        for level in range(min(layout.top_level, _LEVELS)):
            tiles = layout.tiles_covering(level, layout.bounds(level))
            chosen = {tiles[int(n * 0.618034 % 1 * len(tiles))] for n in range(_TILES)}
            gain = np.sqrt(weights) * 2 ** (level - pyramid.form.fraction)
            found = np.zeros(len(_SCALES))
            for tile in chosen:
                samples = pyramid.samples(level, layout.tile_rect(tile))[..., : len(weights)]
                places = np.searchsorted(_SCALES[:-1], _local_scales(samples) * gain)
                found += np.bincount(places.ravel(), minlength=len(_SCALES))
            self._counts += found / found.sum() * 0.75 * layout.bounds(level).area * len(weights)

    def bits(self, step: float) -> float:
        sent = np.exp(-_ZERO_BIN * step / _SCALES)
        further = np.exp(-step / _SCALES)
        each = _entropy(sent) + sent * (1 + _entropy(further) / -np.expm1(-step / _SCALES))
        return _BITS_LEFT * float(self._counts @ each)

    def squared_error(self, step: float) -> float:
        b = np.minimum(_SCALES, 100 * step)  # beyond this the error is uniform, and digits cancel
        edge = _ZERO_BIN * step

        def second_moment(start: float) -> np.ndarray:
            """Of an exponential variable that begins at `start`."""
            return (start + b) ** 2 + b**2  # type: ignore[no-any-return]

        sent, further = np.exp(-edge / b), np.exp(-step / b)
        in_a_bin = (second_moment(edge - step) - further * second_moment(edge)) / (1 - further)
        return float(self._counts @ (second_moment(0) + sent * (in_a_bin - second_moment(edge))))


def _entropy(chance: np.ndarray) -> np.ndarray:
    both = np.clip([chance, 1 - chance], 1e-300, 1)
    return -(both * np.log2(both)).sum(axis=0)  # type: ignore[no-any-return]


def _local_scales(samples: np.ndarray) -> np.ndarray:
    """The mean size of each kind of detail, less a slope that its parents would predict."""
    padding = [(2, -side % 8 + 2) for side in samples.shape[:2]]
    padded = np.pad(samples.astype(np.float32), [*padding, (0, 0)], "edge")
    a, b, c, d = (padded[y::2, x::2] for y, x in ((0, 0), (1, 1), (0, 1), (1, 0)))
    mean, inner = (a + b + c + d) / 4, np.s_[1:-1, 1:-1]
    x, y = (mean[1:-1, :-2] - mean[1:-1, 2:]) / 4, (mean[:-2, 1:-1] - mean[2:, 1:-1]) / 4
    gradients = ((a - b)[inner] - y - x) * 0.5**0.5, ((c - d)[inner] - y + x) * 0.5**0.5
    sizes = np.abs([*gradients, (a + b - c - d)[inner] / 2])
    kinds, rows, columns, colours = sizes.shape
    return np.asarray(
        sizes.reshape(kinds, rows // 4, 4, columns // 4, 4, colours).sum(2).sum(3) / 16
    )


# MERGED: Finds the step that gives a size or an error, in as few trials as a model allows.

T = TypeVar("T")

_MOST_TRIALS = 12


def step_for(model: Callable[[float], float], goal: float, low: float, high: float) -> float:
    """Where a model that only rises or only falls comes closest to the goal."""
    rises = model(high) > model(low)
    for _ in range(24):
        middle = math.sqrt(low * high)
        low, high = (middle, high) if (model(middle) < goal) == rises else (low, middle)
    return math.sqrt(low * high)


def search(
    trial: Callable[[float], tuple[float, T]],
    model: Callable[[float], float],
    limit: float,
    tolerance: float,
    steps: tuple[float, float],
) -> tuple[float, T]:
    """The trial whose figure is nearest under the limit; if none is under it, the least.

    `steps` are those that give the least figure and the greatest. Each trial's figure corrects the
    model, until two lie on either side of the limit, and then the search closes in between them.
    """
    goal, bounds = limit * (1 - tolerance / 2), sorted(steps)
    step = step_for(model, goal, *bounds)
    under: tuple[float, float] | None = None  # the last step on each side, with its figure
    over: tuple[float, float] | None = None
    best: tuple[float, T] | None = None
    for count in range(1, _MOST_TRIALS + 1):
        figure, result = trial(step)
        if best is None or _rank(figure, limit) < _rank(best[0], limit):
            best = figure, result
        at_end = math.isclose(step, steps[figure <= limit], rel_tol=1e-3)
        if at_end or limit * (1 - tolerance) <= figure <= limit:
            break
        figure = max(figure, goal / 1e3)
        under, over = ((step, figure), over) if figure <= limit else (under, (step, figure))
        if under and over:
            share = math.log(goal / under[1]) / math.log(over[1] / under[1])
            step = under[0] * (over[0] / under[0]) ** min(max(share, 0.1), 0.9)
        elif count < _MOST_TRIALS - 2:
            # A model that keeps falling short is pushed harder each time.
            step = step_for(model, model(step) * (goal / figure) ** max(count - 1, 1), *bounds)
        else:
            step = steps[under is not None]
    assert best is not None
    return best


def _rank(figure: float, limit: float) -> tuple[bool, float]:
    return figure > limit, abs(figure - limit)
