"""Codes one depth map, independently of any other. 0 means "no reading", and is always kept exact.

A map is coded as a `raster` if it is lossless, has a bound on its error, or is meant for view
synthesis. At a target rate it is coded as `objects`, unless the lossless raster is small enough.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sidelight.errors import ProtocolError, SidelightError
from sidelight.kernels.native import Floats
from sidelight.kernels.shapes import Map
from sidelight.shape import objects, raster

DEFAULT_TOLERANCE = 5.0  # levels of luma
_MAX_PARALLAX_ERROR = 4  # pixels; a larger error tears the picture, however flat its colour

# The first byte of a code says which of the two it is.
_RASTER = b"\0"
_OBJECTS = b"\1"

_FIRST_STEPS_IN_RANGE = 40  # the first step to try divides the range of depths by this
_MAX_DECOMPOSITIONS = 4  # of one map
_MAX_STEP_SEARCHES = 10  # encodings of one decomposition
_CLOSE_ENOUGH = 0.98  # of the target size


@dataclass(frozen=True, kw_only=True)
class Synthesis:
    """Describes the views that will be rendered from a depth map, so that it can be coded for them.

    The depth may then be wrong wherever that would not show in those views (Cagnazzo, "Codage des
    données visuelles", section 1.5.3). A sample of value v moves sideways by `parallax` / v pixels
    or, with `is_disparity`, by `parallax` * v.
    """

    parallax: float
    is_disparity: bool = False
    tolerance: float = DEFAULT_TOLERANCE  # by how many levels a view's luma may change

    def __post_init__(self) -> None:
        if not (0 < self.parallax < 1e12 and 0 <= self.tolerance <= 255):
            raise SidelightError("parallax must be over 0, and the tolerance from 0 to 255")

    def slack(self, depths: Map, luma: NDArray[np.uint8]) -> Floats:
        """Return by how much each sample may be off: its don't-care range."""
        return np.asarray(self._unseen_shifts(luma) / self._shift_per_unit(depths), np.float32)

    def _unseen_shifts(self, luma: NDArray[np.uint8]) -> Floats:
        """Return how many pixels each sample may move before the luma changes by the tolerance."""
        width = luma.shape[1]
        margin = _MAX_PARALLAX_ERROR
        padded = np.pad(luma, ((0, 0), (margin, margin)), "edge").astype(np.float32)
        shifts = np.zeros(luma.shape, np.float32)
        change = np.zeros(luma.shape, np.float32)  # the largest within the distance so far
        for distance in range(1, margin + 1):
            left = np.abs(padded[:, margin - distance :][:, :width] - luma)
            right = np.abs(padded[:, margin + distance :][:, :width] - luma)
            next_change = np.maximum(np.maximum(left, right), change)
            # Add the fraction of this pixel that lies before the tolerance is reached.
            shifts += ((self.tolerance - change) / (next_change - change + 1e-3)).clip(0, 1)
            change = next_change
        return shifts

    def _shift_per_unit(self, depths: Map) -> Floats:
        """Return how many pixels each sample moves if its value changes by 1."""
        parallax = np.full(depths.shape, self.parallax, np.float32)
        if self.is_disparity:
            return parallax
        return np.asarray(parallax / np.maximum(depths, 1).astype(np.float32) ** 2)


@dataclass(frozen=True, kw_only=True)
class DepthQuality:
    """How to code depth maps. It is lossless, unless one of the fields is given."""

    max_error: int = 0
    bpp: float | None = None
    synthesis: Synthesis | None = None  # each map must then come with its picture

    def __post_init__(self) -> None:
        if not (isinstance(self.max_error, int) and 0 <= self.max_error <= 65535):
            raise SidelightError(
                f"the largest error must be a whole number from 0 to 65535: {self.max_error}"
            )
        if self.bpp is not None and not 0 < self.bpp <= 32:
            raise SidelightError(f"bits a pixel must be over 0, and at most 32: {self.bpp}")
        given = [value for value in (self.max_error, self.bpp, self.synthesis) if value]
        if len(given) > 1:
            raise SidelightError("give one of a largest error, a rate, and pictures for synthesis")


def encode(depths: Map, quality: DepthQuality, luma: NDArray[np.uint8] | None = None) -> bytes:
    """Code a map. It may exceed a target rate, as the places without a reading are kept exactly."""
    slack = None
    if quality.synthesis and luma is not None:
        slack = quality.synthesis.slack(depths, luma)
    as_raster = _RASTER + raster.encode(depths, quality.max_error, slack)
    if not quality.bpp or not depths.any():
        return as_raster
    target_bytes = quality.bpp * depths.size / 8
    if len(as_raster) <= target_bytes:
        return as_raster
    lossless = _DepthCandidate(len(as_raster), 0.0, as_raster)
    return min([*_lossy_candidates(depths, target_bytes), lossless]).data


def decode(data: bytes, shape: tuple[int, int]) -> Map:
    """Decode a map. Raise ValueError if it is plainly damaged."""
    try:
        if data.startswith(_RASTER):
            return raster.decode(data[1:], shape)
        if data.startswith(_OBJECTS):
            return objects.decode(data[1:], shape)
    except ProtocolError as error:
        raise ValueError(str(error)) from None
    raise ValueError("a depth map is of an unknown kind")


class _DepthCandidate(NamedTuple):
    """One code for a map. The best sorts first: that with the least error, of those that fit."""

    size_or_target: float  # bytes; the larger of the two, so that all codes that fit are equal here
    squared_error: float
    data: bytes


def _lossy_candidates(depths: Map, target_bytes: float) -> list[_DepthCandidate]:
    """Code a map as objects a few times.

    The best objects depend on the step, and the step that meets the target depends on the objects.
    So the two are found in turn, until they about agree.
    """
    depth_range = float(np.ptp(depths[depths > 0]))
    step = objects.SUBUNITS * max(depth_range / _FIRST_STEPS_IN_RANGE, 1)
    candidates = []
    for _ in range(_MAX_DECOMPOSITIONS):
        decomposition = objects.ObjectDecomposition.of(depths, _valid_step(step))
        data, found_step = _encode_to_size(decomposition, step, target_bytes)
        error = np.square(decode(data, depths.shape) - depths.astype(np.float32)).sum()
        candidates.append(_DepthCandidate(max(len(data), target_bytes), float(error), data))
        ratio = found_step / step
        if 0.75 < ratio < 1.33:
            break
        step *= np.clip(ratio, 1 / 8, 8) ** 0.7  # damped, so that the two do not oscillate
    return candidates


def _encode_to_size(
    decomposition: objects.ObjectDecomposition, step: float, target_bytes: float
) -> tuple[bytes, float]:
    """Search from a step for the largest code that fits, and return it with its step.

    If none fits, return the smallest.
    """
    too_fine: float | None = None  # the latest step on each side of the target
    too_coarse: float | None = None
    fitting: tuple[bytes, float] | None = None
    for _ in range(_MAX_STEP_SEARCHES):
        data = _OBJECTS + decomposition.encode(_valid_step(step))
        latest = data, step
        if len(data) > target_bytes:
            too_fine = step
        elif len(data) >= _CLOSE_ENOUGH * target_bytes:
            return latest
        else:
            too_coarse = step
            fitting = latest

        if too_coarse is None:
            step *= 3
        elif too_fine is None:
            step /= 3
        else:
            step = math.sqrt(too_fine * too_coarse)
    return fitting or latest


def _valid_step(step: float) -> int:
    return min(max(round(step), 1), objects.MAX_STEP)
