"""Depth that is meant for rendering other views may be wrong wherever that would not show
(Cagnazzo, "Codage des données visuelles", section 1.5.3).
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from sidelight.errors import ProtocolError, SidelightError
from sidelight.kernels.native import Floats
from sidelight.kernels.shapes import Map
from sidelight.shape import objects, raster

DEFAULT_TOLERANCE = 5.0
_REACH = 4  # pixels of parallax. A larger error tears the picture, however flat its colour


@dataclass(frozen=True, kw_only=True)
class Synthesis:
    """A sample of value v moves sideways by `parallax` / v pixels, or if it `is_disparity`, times
    v.
    """

    parallax: float
    is_disparity: bool = False
    tolerance: float = DEFAULT_TOLERANCE  # levels of the picture's luma

    def __post_init__(self) -> None:
        if not (0 < self.parallax < 1e12 and 0 <= self.tolerance <= 255):
            raise SidelightError("parallax must be over 0, and the tolerance from 0 to 255")

    def per_unit(self, depths: Map) -> Floats:
        """The pixels by which each sample moves, for a change of 1."""
        values = np.maximum(depths, 1).astype(np.float32)
        return np.asarray(
            np.full_like(values, self.parallax) / (1 if self.is_disparity else values**2)
        )

    def slack(self, depths: Map, luma: NDArray[np.uint8]) -> Floats:
        """By how much each sample may be off: its don't-care range."""
        wide, width = (
            np.pad(luma, ((0, 0), (_REACH, _REACH)), "edge").astype(np.float32),
            luma.shape[1],
        )
        pixels, worst = np.zeros((2, *luma.shape), np.float32)
        for reach in range(1, _REACH + 1):
            left, right = (
                np.abs(wide[:, _REACH + by :][:, :width] - luma) for by in (-reach, reach)
            )
            further = np.maximum(np.maximum(left, right), worst)
            pixels += ((self.tolerance - worst) / (further - worst + 1e-3)).clip(0, 1)
            worst = further
        return np.asarray(pixels / self.per_unit(depths), np.float32)


# MERGED: One depth map to bytes and back. Each stands alone. 0 means "no reading", and stays so.

_RASTER, _OBJECTS = b"\0", b"\1"
_NEAR_ENOUGH = 0.98  # of the size that is wanted
_PLANS, _TRIES = 4, 10


@dataclass(frozen=True, kw_only=True)
class DepthQuality:
    """Lossless, unless one of these is given."""

    max_error: int = 0
    bpp: float | None = None
    synthesis: Synthesis | None = None  # each map must come with its picture

    def __post_init__(self) -> None:
        if not (isinstance(self.max_error, int) and 0 <= self.max_error <= 65535):
            raise SidelightError(
                f"the largest error must be a whole number from 0 to 65535: {self.max_error}"
            )
        if self.bpp is not None and not 0 < self.bpp <= 32:
            raise SidelightError(f"bits a pixel must be over 0, and at most 32: {self.bpp}")
        if sum(map(bool, (self.max_error, self.bpp, self.synthesis))) > 1:
            raise SidelightError("give one of a largest error, a rate, and pictures for synthesis")


def encode(depths: Map, quality: DepthQuality, luma: NDArray[np.uint8] | None = None) -> bytes:
    """At a rate it may come out larger, as where there are readings is never given up."""
    slack = (
        quality.synthesis.slack(depths, luma) if quality.synthesis and luma is not None else None
    )
    exact = _RASTER + raster.encode(depths, quality.max_error, slack)
    if (
        not quality.bpp
        or not depths.any()
        or len(exact) <= (wanted := quality.bpp * depths.size / 8)
    ):
        return exact
    step = objects.FINE * max(float(np.ptp(depths[depths > 0])) / 40, 1)
    tried = list[tuple[float, float, bytes]]()
    for _ in range(_PLANS):
        data, fitting = _filling(objects.ObjectDecomposition.of(depths, _whole(step)), step, wanted)
        error = np.square(decode(data, depths.shape) - depths.astype(np.float32)).sum()
        tried.append((max(len(data), wanted), float(error), data))
        if 0.75 < fitting / step < 1.33:
            break
        step *= np.clip(fitting / step, 1 / 8, 8) ** 0.7
    return min([*tried, (len(exact), 0.0, exact)])[2]


def _filling(plan: objects.ObjectDecomposition, step: float, wanted: float) -> tuple[bytes, float]:
    """The code that comes nearest to that size from below, and its step. If none can, the least."""
    over, under, best = 0.0, math.inf, None
    for _ in range(_TRIES):
        if len(data := _OBJECTS + plan.encode(_whole(step))) > wanted:
            over = step
        elif len(best := data) >= _NEAR_ENOUGH * wanted:
            return best, step
        else:
            under = step
        step = 3 * step if under == math.inf else math.sqrt(over * under) if over else step / 3
    return (best, under) if best else (data, over)


def decode(data: bytes, shape: tuple[int, int]) -> Map:
    """Raises ValueError for what is plainly damaged."""
    if data[:1] not in (_RASTER, _OBJECTS):
        raise ValueError("a depth map is of an unknown kind")
    try:
        return (raster.decode if data[:1] == _RASTER else objects.decode)(data[1:], shape)
    except ProtocolError as error:
        raise ValueError(str(error)) from None


def _whole(step: float) -> int:
    return min(max(round(step), 1), objects.LARGEST_STEP)
