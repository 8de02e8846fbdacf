"""Cuts a depth map into objects, along the jumps that are cheaper as contours than as wavelets."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from sidelight.bitstream import BitReader, BitWriter
from sidelight.kernels import shapes
from sidelight.kernels.shapes import Map
from sidelight.shape.contours import ContourCoder

_PATCH = 8  # samples a side, so that a gentle way round an edge does not join its two sides
# A border stays if log2(1 + jump / step), less a fixed cost, averages this along it.
_WORTH, _FIXED = 0.65, 6.0
_SEED = 0.25  # of the step: the largest change within a patch
_MOST_OBJECTS = 60_000
Numbers = NDArray[np.int64]


def objects_in(depths: Map, step: float) -> Map:
    """Labels from 1, in the order of their first samples, and 0 where there is no reading."""
    whole = fill_missing_depths(depths)
    firsts = shapes.patches(whole, _PATCH, max(round(_SEED * step), 2))
    patches = (np.cumsum(firsts.ravel() == np.arange(firsts.size)) - 1)[firsts]
    ends, jumps = [], []
    for here, there in ((np.s_[:, 1:], np.s_[:, :-1]), (np.s_[1:], np.s_[:-1])):
        differs = patches[here] != patches[there]
        ends.append(np.stack([patches[here][differs], patches[there][differs]]))
        jumps.append(np.abs(whole[here][differs].astype(np.int64) - whole[there][differs]))
    worth = np.log2(1 + np.concatenate(jumps) / step)
    owners = _merged(np.hstack(ends), worth, int(patches.max()) + 1)[patches]
    found, first_places, labels = np.unique(
        owners[depths > 0], return_index=True, return_inverse=True
    )
    if len(found) > _MOST_OBJECTS:
        return objects_in(depths, 4 * step)
    objects = np.zeros(depths.shape, np.uint16)
    objects[depths > 0] = 1 + np.argsort(np.argsort(first_places))[labels]
    return objects


def fill_missing_depths(depths: Map) -> Map:
    """Each sample without a reading takes the nearest along its row, or else its column."""
    for _ in range(2):
        places = np.arange(depths.shape[1])
        far = 2 * len(places)
        left = np.maximum.accumulate(np.where(depths > 0, places, -far), axis=1)
        right = np.minimum.accumulate(np.where(depths > 0, places, far)[:, ::-1], axis=1)[:, ::-1]
        nearest = np.where(places - left <= right - places, left, right).clip(0, places[-1])
        depths = np.take_along_axis(depths, nearest, axis=1).T
    return np.ascontiguousarray(depths)


def _merged(ends: Numbers, worth: NDArray[np.float64], count: int) -> Numbers:
    """Each patch's object. In every round, objects join across their least worthy borders."""
    owners, lengths = np.arange(count), np.ones(len(worth))
    random = np.random.default_rng(0)
    while True:
        is_border = ends[0] != ends[1]
        pairs, which = np.unique(
            np.sort(ends[:, is_border], axis=0).T @ [count, 1], return_inverse=True
        )
        ends = np.stack(np.divmod(pairs, count))
        worth, lengths = (
            np.bincount(which, own[is_border]).astype(float) for own in (worth, lengths)
        )
        # The fixed cost is a loop's, so it is shared among the borders of the smaller side.
        around = np.bincount(ends.ravel(), np.tile(lengths, 2), count)[ends].min(axis=0)
        scores = worth / lengths - _FIXED / around
        if not (is_weak := scores < _WORTH).any():
            return owners
        order = np.argsort(-(worth / lengths)[is_weak], kind="stable")
        weak, wanted = ends[:, is_weak][:, order].T, np.arange(count)
        wanted[weak.ravel()] = weak[:, ::-1].ravel()  # the last, which is the weakest, stands
        # Only half may move, and only to those that stay, so that no chain forms in one round.
        moves = random.random(count) < 0.5
        targets = np.where(moves & ~moves[wanted], wanted, np.arange(count))
        owners, ends = targets[owners], targets[ends]


# MERGED: Lossy depth: lossless contours, and within each object a plane and a shape-adaptive wavelet
# MERGED: (Cagnazzo, "Codage des données visuelles", section 2.1).
# MERGED:
# MERGED: The best way to share bits out is to give every object the same slope of error against bits, and
# MERGED: one step for all does that. Decoding is in integers.

LEVELS, FINE = 6, 16  # values are held in sixteenths
LARGEST_STEP = FINE << 18
# The root of the energy that a coefficient spreads along one axis, in 256ths, by level.
_LOW, _HIGH = (314, 425, 594, 837, 1183, 1672), (217, 246, 322, 447, 628, 887)
_LARGE = 200  # samples, from which an object's plane may slope
_ROUNDING = 0.22
_MOST = 1 << 28  # of any number, so that no sum overflows
Longs = NDArray[np.int64]


@dataclass(frozen=True, eq=False)
class ObjectDecomposition:
    """The contours and planes, which serve for steps near the one that they were made for."""

    objects: Map
    head: bytes
    bands: Longs

    @classmethod
    def of(cls, depths: Map, step: int) -> "ObjectDecomposition":
        """It must have a reading."""
        objects, out = objects_in(depths, step / FINE), BitWriter()
        is_raster, contours, _ = ContourCoder().encode(objects)
        out.bits(is_raster, 1)
        out.blob(contours, 10)
        readings, unit = depths[depths > 0], max(step // 2, FINE)
        for value in (int(readings.min()), int(readings.max()), unit):
            out.number(value, 8)
        terms = _fitted(depths, objects, unit)
        changes = np.column_stack([np.diff(terms[:, 0]), terms[1:, 1:]])
        for value in changes[_stated(objects)].tolist():
            out.signed(value)
        rest = (FINE * depths.astype(np.int64) - _planes(objects, terms, unit)) * (objects > 0)
        bands = shapes.transform(rest.astype(np.int32), objects, LEVELS)
        return cls(objects, out.finish(), bands.astype(np.int64))

    def encode(self, step: int) -> bytes:
        scaled, out = self.bands / _steps(step, self.objects.shape), BitWriter()
        indices = np.trunc(scaled + np.copysign(_ROUNDING, scaled)).astype(np.int32)
        out.number(step, 8)
        return self.head + out.finish() + shapes.encode_bands(indices, self.objects, LEVELS)


def decode(data: bytes, shape: tuple[int, int]) -> Map:
    reader = BitReader(data)
    objects, _ = ContourCoder().decode(bool(reader.bits(1)), reader.blob(10), shape)
    lowest, highest, unit = (reader.number(8) for _ in range(3))
    terms = np.zeros((len(stated := _stated(objects)) + 1, 3), np.int64)
    terms[1:][stated] = [reader.signed() for _ in range(stated.sum())]
    reader.take(0)
    step, largest = reader.number(8), int(np.abs(terms).max())
    if not 0 < lowest <= highest <= 65535 or max(step, unit) > LARGEST_STEP or largest > _MOST:
        raise ValueError("a depth map's numbers are out of range")
    terms[:, 0] = terms[:, 0].cumsum()
    bands = shapes.decode_bands(reader.rest(), objects, LEVELS) * _steps(step, shape)
    rest = shapes.transform(bands.clip(-_MOST, _MOST).astype(np.int32), objects, LEVELS, True)
    depths = ((_planes(objects, terms, unit) + rest + FINE // 2) // FINE).clip(lowest, highest)
    return np.asarray(depths * (objects > 0), np.uint16)


def _stated(objects: Map) -> NDArray[np.bool_]:
    """Which of each object's three terms are coded."""
    return np.asarray(np.bincount(objects.ravel())[1:, None] >= [0, _LARGE, _LARGE])


def _centred(objects: Map) -> list[Longs]:
    """Each sample's x and y from its object's centre."""
    sizes, places = np.maximum(np.bincount(objects.ravel()), 1), np.indices(objects.shape)[::-1]
    # These sums are under 2^53, and so exact.
    sums = (np.bincount(objects.ravel(), own.ravel()).astype(np.int64) for own in places)
    return [own - (total // sizes)[objects] for own, total in zip(places, sums, strict=True)]


def _fitted(depths: Map, objects: Map, unit: int) -> Longs:
    """For each object: its mean in units, and its slopes in units for 64 samples."""
    labels, values = objects.ravel(), FINE * depths.ravel().astype(np.float64) / unit
    is_large = (np.bincount(labels) >= _LARGE)[labels]
    columns = [np.ones(labels.shape), *(is_large * own.ravel() / 64 for own in _centred(objects))]
    normal = np.array([[np.bincount(labels, a * b) for a in columns] for b in columns]).T
    sums = np.array([np.bincount(labels, own * values) for own in columns]).T
    terms = np.linalg.solve(normal + np.diag([1e-9, 0.1, 0.1]), sums[..., None])[..., 0]
    return np.asarray(np.rint(terms), np.int64)


def _planes(objects: Map, terms: Longs, unit: int) -> Longs:
    (x, y), (mean, across, down) = _centred(objects), terms.T[:, objects]
    planes = (64 * mean + x * across + y * down).clip(-_MOST, _MOST) * unit >> 6
    return np.asarray(planes.clip(0, FINE << 16))


@lru_cache(maxsize=2)
def _weights(shape: tuple[int, ...]) -> Longs:
    """Of the coefficient at each place, in 65536ths."""
    weights = np.empty(shape, np.int64)
    for level, (low, high) in enumerate(zip(_LOW, _HIGH, strict=True)):
        own = weights[:: 1 << level, :: 1 << level]
        own[:], own[1::2, 1::2], own[::2, ::2] = low * high, high * high, low * low
    return weights


def _steps(step: int, shape: tuple[int, ...]) -> Longs:
    return np.asarray(np.maximum((step << 16) // _weights(shape), 1))
