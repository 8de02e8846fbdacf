"""Lossy, object-based coding of a depth map.

After Cagnazzo, "Codage des données visuelles", section 2.1. The map is cut into objects, along the
jumps in depth that are cheaper as contours than as wavelet coefficients. The contours are coded
losslessly. Each object gets a plane, and what remains goes through a shape-adaptive wavelet.

The best allocation of bits gives every object the same slope of error against rate, and one
quantiser step for all of them does that. Decoding is in integers.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from sidelight.bitstream import BitReader, BitWriter
from sidelight.kernels import shapes
from sidelight.kernels.shapes import Map
from sidelight.shape.contours import ContourCoder

type _Int64s = NDArray[np.int64]

SUBUNITS = 16  # depths and steps are held in sixteenths of a unit of depth
MAX_STEP = SUBUNITS << 18
_MAX_MAGNITUDE = 1 << 28  # of any number, so that no sum overflows

# Segmentation
_PATCH_SIDE = 8  # samples; limited, so that a gentle way round an edge does not join its two sides
_PATCH_TOLERANCE = 0.25  # of the step: the largest change between neighbours within a patch
# A border stays if its gain, log2(1 + jump / step), averages this along it after a fixed cost.
_MIN_BORDER_GAIN = 0.65
_CONTOUR_FIXED_COST = 6.0
_MAX_OBJECTS = 60_000  # their labels have 16 bits

# Planes
_MIN_SLOPED_SAMPLES = 200  # a smaller object's plane is level
_SLOPE_SHIFT = 6  # a slope is the change over 2^6 samples

# The wavelet
_WAVELET_LEVELS = 6
# The root of the energy that a coefficient spreads along one axis, in 256ths, by level.
_LOW_PASS_GAINS = (314, 425, 594, 837, 1183, 1672)
_HIGH_PASS_GAINS = (217, 246, 322, 447, 628, 887)
_ROUNDING_OFFSET = 0.22  # of a step; being under a half, it widens the zero bin


@dataclass(frozen=True, eq=False)
class ObjectDecomposition:
    """A depth map before quantisation. It suits the steps near the one that it was made for."""

    objects: Map  # each sample's label, which is 0 where there is no reading
    header: bytes  # the coded contours and planes
    coefficients: _Int64s  # the wavelet transform of what the planes leave

    @classmethod
    def of(cls, depths: Map, step: int) -> ObjectDecomposition:
        """Decompose a map that has at least one reading. `step` is in subunits."""
        objects = _segment(depths, step / SUBUNITS)
        out = BitWriter()
        contours = ContourCoder().encode(objects)
        out.bits(contours.is_raster, 1)
        out.blob(contours.data, 10)

        readings = depths[depths > 0]
        plane_step = max(step // 2, SUBUNITS)
        for value in (int(readings.min()), int(readings.max()), plane_step):
            out.number(value, 8)
        planes = _fit_planes(depths, objects, plane_step)
        # Each mean is coded as the change from the previous object's.
        terms = np.column_stack([np.diff(planes[:, 0]), planes[1:, 1:]])
        for value in terms[_coded_terms(objects)].tolist():
            out.signed(value)

        residual = SUBUNITS * depths.astype(np.int64) - _render_planes(objects, planes, plane_step)
        residual[objects == 0] = 0
        coefficients = shapes.transform(residual.astype(np.int32), objects, _WAVELET_LEVELS)
        return cls(objects, out.finish(), coefficients.astype(np.int64))

    def encode(self, step: int) -> bytes:
        """Return the whole code at a step, in subunits."""
        scaled = self.coefficients / _coefficient_steps(step, self.objects.shape)
        indices = np.trunc(scaled + np.copysign(_ROUNDING_OFFSET, scaled)).astype(np.int32)
        out = BitWriter()
        out.number(step, 8)
        bands = shapes.encode_bands(indices, self.objects, _WAVELET_LEVELS)
        return self.header + out.finish() + bands


def decode(data: bytes, shape: tuple[int, int]) -> Map:
    """Decode a depth map. Raise ValueError or ProtocolError if it is plainly damaged."""
    reader = BitReader(data)
    is_raster = bool(reader.bits(1))
    objects, _ = ContourCoder().decode(is_raster, reader.blob(10), shape)
    lowest = reader.number(8)
    highest = reader.number(8)
    plane_step = reader.number(8)
    is_coded = _coded_terms(objects)
    planes = np.zeros((len(is_coded) + 1, 3), np.int64)
    planes[1:][is_coded] = [reader.signed() for _ in range(is_coded.sum())]
    reader.take(0)  # skip to a byte boundary
    step = reader.number(8)
    if (
        not 0 < lowest <= highest <= 65535
        or max(step, plane_step) > MAX_STEP
        or int(np.abs(planes).max()) > _MAX_MAGNITUDE
    ):
        raise ValueError("a depth map's numbers are out of range")
    planes[:, 0] = planes[:, 0].cumsum()

    indices = shapes.decode_bands(reader.rest(), objects, _WAVELET_LEVELS)
    coefficients = (indices * _coefficient_steps(step, shape)).clip(-_MAX_MAGNITUDE, _MAX_MAGNITUDE)
    residual = shapes.transform(
        coefficients.astype(np.int32), objects, _WAVELET_LEVELS, is_inverse=True
    )
    in_subunits = _render_planes(objects, planes, plane_step) + residual
    depths = ((in_subunits + SUBUNITS // 2) // SUBUNITS).clip(lowest, highest)
    return np.where(objects > 0, depths, 0).astype(np.uint16)


def fill_missing_depths(depths: Map) -> Map:
    """Give each sample without a reading the nearest one in its row, or else in its column."""
    filled_rows = _fill_along_rows(depths)
    return np.ascontiguousarray(_fill_along_rows(filled_rows.T).T)


def _fill_along_rows(depths: Map) -> Map:
    columns = np.arange(depths.shape[1])
    far = 2 * len(columns)  # further than any reading
    left = np.maximum.accumulate(np.where(depths > 0, columns, -far), axis=1)
    right = np.minimum.accumulate(np.where(depths > 0, columns, far)[:, ::-1], axis=1)[:, ::-1]
    nearest = np.where(columns - left <= right - columns, left, right).clip(0, columns[-1])
    return np.take_along_axis(depths, nearest, axis=1)


def _segment(depths: Map, step: float) -> Map:
    """Label the objects from 1, in the order of their first samples. No reading has the label 0.

    The map is first cut into small, smooth *patches*, and those are merged into objects.
    """
    filled = fill_missing_depths(depths)
    # Each sample gets the index of its patch's first sample, and from that the patch's number.
    first_samples = shapes.patches(filled, _PATCH_SIDE, max(round(_PATCH_TOLERANCE * step), 2))
    starts_patch = first_samples.ravel() == np.arange(first_samples.size)
    patches = (np.cumsum(starts_patch) - 1)[first_samples]

    borders = []
    jumps = []
    for here, there in ((np.s_[:, 1:], np.s_[:, :-1]), (np.s_[1:], np.s_[:-1])):
        differs = patches[here] != patches[there]
        borders.append(np.stack([patches[here][differs], patches[there][differs]]))
        jumps.append(np.abs(filled[here][differs].astype(np.int64) - filled[there][differs]))
    gains = np.log2(1 + np.concatenate(jumps) / step)
    merged = _merge_patches(np.hstack(borders), gains, int(patches.max()) + 1)[patches]

    has_reading = depths > 0
    _, first_indices, labels = np.unique(
        merged[has_reading], return_index=True, return_inverse=True
    )
    if len(first_indices) > _MAX_OBJECTS:
        return _segment(depths, 4 * step)
    objects = np.zeros(depths.shape, np.uint16)
    objects[has_reading] = 1 + np.argsort(np.argsort(first_indices))[labels]
    return objects


def _merge_patches(borders: _Int64s, gains: NDArray[np.float64], count: int) -> _Int64s:
    """Return each patch's object. In every round, objects merge across their weakest borders.

    `borders` is (2, n): the patches on both sides of each crack between two samples. `gains` is
    what a contour would save at each of those.
    """
    object_of = np.arange(count)
    lengths = np.ones(len(gains))
    random = np.random.default_rng(0)
    while True:
        # Drop the borders inside an object, and make one of all those between the same two.
        is_outer = borders[0] != borders[1]
        pair_codes = np.sort(borders[:, is_outer], axis=0).T @ [count, 1]
        pair_codes, new_border = np.unique(pair_codes, return_inverse=True)
        borders = np.stack(np.divmod(pair_codes, count))
        gains = np.bincount(new_border, gains[is_outer]).astype(float)
        lengths = np.bincount(new_border, lengths[is_outer]).astype(float)

        # The fixed cost is a closed contour's, so it is shared along all of the smaller side.
        perimeters = np.bincount(borders.ravel(), np.tile(lengths, 2), count)
        mean_gains = gains / lengths
        net_gains = mean_gains - _CONTOUR_FIXED_COST / perimeters[borders].min(axis=0)
        is_weak = net_gains < _MIN_BORDER_GAIN
        if not is_weak.any():
            return object_of

        # Of several assignments to one object the last holds, so the weakest border goes last.
        weak_borders = borders[:, is_weak][:, np.argsort(-mean_gains[is_weak], kind="stable")].T
        partners = np.arange(count)
        partners[weak_borders.ravel()] = weak_borders[:, ::-1].ravel()
        # A random half may move, and only into those that stay, so no merge leads to another.
        may_move = random.random(count) < 0.5
        targets = np.where(may_move & ~may_move[partners], partners, np.arange(count))
        object_of = targets[object_of]
        borders = targets[borders]


def _coded_terms(objects: Map) -> NDArray[np.bool_]:
    """Return, for each object from 1 on, whether its mean and its two slopes are coded."""
    sizes = np.bincount(objects.ravel())[1:, None]
    return np.asarray(sizes >= [0, _MIN_SLOPED_SAMPLES, _MIN_SLOPED_SAMPLES])


def _centred_coordinates(objects: Map) -> list[_Int64s]:
    """Return each sample's x and y, measured from its object's centre."""
    labels = objects.ravel()
    sizes = np.maximum(np.bincount(labels), 1)
    centred = []
    for coordinates in np.indices(objects.shape)[::-1]:
        # These sums are floats, but under 2^53, and so exact.
        sums = np.bincount(labels, coordinates.ravel()).astype(np.int64)
        centred.append(coordinates - (sums // sizes)[objects])
    return centred


def _fit_planes(depths: Map, objects: Map, plane_step: int) -> _Int64s:
    """Return each label's mean and two slopes by least squares, in multiples of `plane_step`."""
    labels = objects.ravel()
    values = SUBUNITS * depths.ravel().astype(np.float64) / plane_step
    may_slope = (np.bincount(labels) >= _MIN_SLOPED_SAMPLES)[labels]
    basis = [np.ones(labels.shape)]
    for coordinates in _centred_coordinates(objects):
        basis.append(np.where(may_slope, coordinates.ravel(), 0) / (1 << _SLOPE_SHIFT))
    normal_matrices = np.array([[np.bincount(labels, a * b) for a in basis] for b in basis]).T
    projections = np.array([np.bincount(labels, vector * values) for vector in basis]).T
    regularised = normal_matrices + np.diag([1e-9, 0.1, 0.1])
    planes = np.linalg.solve(regularised, projections[..., None])[..., 0]
    return np.asarray(np.rint(planes), np.int64)


def _render_planes(objects: Map, planes: _Int64s, plane_step: int) -> _Int64s:
    """Return the depth that the planes predict for each sample, in subunits."""
    x, y = _centred_coordinates(objects)
    mean, slope_x, slope_y = planes.T[:, objects]
    scaled = (mean << _SLOPE_SHIFT) + x * slope_x + y * slope_y
    depths = (scaled.clip(-_MAX_MAGNITUDE, _MAX_MAGNITUDE) * plane_step) >> _SLOPE_SHIFT
    return np.asarray(depths.clip(0, SUBUNITS << 16))


def _coefficient_steps(step: int, shape: tuple[int, ...]) -> _Int64s:
    """Return the step for each coefficient, so that all add the same error to the map."""
    return np.asarray(np.maximum((step << 16) // _synthesis_gains(shape), 1))


@lru_cache(maxsize=2)
def _synthesis_gains(shape: tuple[int, ...]) -> _Int64s:
    """Return the gain of each coefficient, in 65536ths. The subbands are interleaved."""
    gains = np.empty(shape, np.int64)
    for level, (low, high) in enumerate(zip(_LOW_PASS_GAINS, _HIGH_PASS_GAINS, strict=True)):
        level_gains = gains[:: 1 << level, :: 1 << level]
        level_gains[:] = low * high
        level_gains[1::2, 1::2] = high * high
        level_gains[::2, ::2] = low * low
    return gains
