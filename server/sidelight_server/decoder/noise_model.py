"""The noise model: how far each coefficient is likely to be from its side information.

`extract_features` describes each coefficient, each band and each block of a layer. A small neural
network turns those features into a mixture of two logistic distributions for each coefficient.

There are two networks of one shape. `coding` runs before a band is decoded, and gives its bit
likelihoods and their entropy. `final` runs when all bands are decoded, for the last reconstruction.
`sidelight fit` makes their weights, which depend on the order of the features here.

Magnitudes are in quantiser steps and enter as logarithms, so one model serves every QP.
"""

from dataclasses import dataclass, fields
from functools import cache
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from sidelight.errors import SidelightError
from sidelight.kernels.estimation import (
    FIRST_LAYER_WIDTH,
    INPUTS,
    OUTPUTS,
    SECOND_LAYER_WIDTH,
    CoefficientNetwork,
    MotionField,
)
from sidelight.kernels.native import BANDS, Floats, Ints
from sidelight.wz.bit_planes import IS_CHROMA, Transform, band_frequencies
from sidelight_server.decoder.layer import LayerEstimate
from sidelight_server.decoder.side_information.frames import (
    LUMA_SAMPLES,
    QUARTERS_PER_BLOCK,
    transform_matrix,
)

BAND_FEATURES = 9
BLOCK_FEATURES = 22
_EDGE_SAMPLES = 16  # along one side of a tile: 8 of luma, and 4 of each chroma plane
_MIN_WEIGHT = 1e-4  # of either component of a mixture


@dataclass(frozen=True, slots=True, eq=False)
class NoiseFeatures:
    """The inputs of a network, for some bands of a layer."""

    side_information: Floats  # (bands, blocks): what the mixture's means are offset from
    # (INPUTS, bands, blocks). The first DIRECTIONS are also the directions in which the network may
    # move its means. It sees the magnitudes of them all through `on_log_scale`.
    of_coefficient: Floats
    of_band: Floats  # (BAND_FEATURES, bands)
    of_block: Floats  # (BLOCK_FEATURES, blocks)


@dataclass(frozen=True, slots=True, eq=False)
class MixtureNetwork:
    """The weights of a network with two hidden layers. Model files use these field names."""

    # The first layer's weights, for each kind of feature.
    of_coefficient: Floats
    of_band: Floats
    of_block: Floats
    first_bias: Floats
    second: Floats
    second_bias: Floats
    last: Floats
    last_bias: Floats

    SHAPES = (
        (FIRST_LAYER_WIDTH, INPUTS),
        (FIRST_LAYER_WIDTH, BAND_FEATURES),
        (FIRST_LAYER_WIDTH, BLOCK_FEATURES),
        (FIRST_LAYER_WIDTH, 1),
        (SECOND_LAYER_WIDTH, FIRST_LAYER_WIDTH),
        (SECOND_LAYER_WIDTH, 1),
        (OUTPUTS, SECOND_LAYER_WIDTH),
        (OUTPUTS, 1),
    )

    @property
    def arrays(self) -> dict[str, Floats]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @property
    def is_valid(self) -> bool:
        """Whether the arrays have this version's shapes, and hold only finite numbers."""
        arrays = self.arrays.values()
        has_shapes = tuple(array.shape for array in arrays) == self.SHAPES
        return has_shapes and all(np.isfinite(array).all() for array in arrays)

    def __call__(self, features: NoiseFeatures) -> Floats:
        """Return a distribution, (5, bands, blocks), in the estimate's units."""
        kernel = CoefficientNetwork(
            self.of_coefficient, self.second, self.second_bias, self.last, self.last_bias
        )
        # These parts of the first layer are the same along a band or a block, so they are computed
        # once here, and the kernel adds them in.
        by_band = features.of_band.T @ self.of_band.T + self.first_bias.T
        by_block = self.of_block @ features.of_block
        return kernel(features.side_information, features.of_coefficient, by_band, by_block)


@dataclass(frozen=True, eq=False)
class NoiseModel:
    """The two networks, as one model file holds them."""

    coding: MixtureNetwork
    final: MixtureNetwork

    def predict(self, estimate: LayerEstimate, bands: Ints, *, final: bool = False) -> Floats:
        network = self.final if final else self.coding
        return network(extract_features(estimate, bands))

    @classmethod
    def load(cls, path: Path) -> Self:
        networks = []
        try:
            with np.load(path) as stored:
                for name in ("coding", "final"):
                    arrays = [stored[f"{name}.{field.name}"] for field in fields(MixtureNetwork)]
                    networks.append(MixtureNetwork(*(array.astype(np.float32) for array in arrays)))
        except (OSError, ValueError, KeyError, EOFError, TypeError) as error:
            raise SidelightError(f"{path} is not a noise model: {error}") from error
        if not all(network.is_valid for network in networks):
            raise SidelightError(f"{path} does not fit this version: run `sidelight fit` again")
        return cls(*networks)

    def save(self, path: Path) -> None:
        arrays = {}
        for name, network in (("coding", self.coding), ("final", self.final)):
            for field_name, array in network.arrays.items():
                arrays[f"{name}.{field_name}"] = array
        with path.open("wb") as file:
            np.savez(file, allow_pickle=False, **arrays)


@cache
def shipped_model(name: str = "frames") -> NoiseModel:
    """Load one of the models that come with Sidelight, named as for `sidelight fit --kind`.

    - `frames` is for WZ frames.
    - `over_a_base` is for an enhancement layer, whose side information errs by quantisation and not
      by motion.
    - `across_views` is for inter-view prediction, which uses only its first network.
    """
    return NoiseModel.load(Path(__file__).with_name("weights") / f"{name}.npz")


def apply_correction(correction: Floats, prior: Floats) -> Floats:
    """Combine two distributions: multiply their odds and their scales, and add their means."""
    first = correction[0] * prior[0]
    second = (1 - correction[0]) * (1 - prior[0])
    weight = (first / (first + second)).clip(_MIN_WEIGHT, 1 - _MIN_WEIGHT)
    return np.concatenate([weight[None], correction[1:3] + prior[1:3], correction[3:] * prior[3:]])


class _Differences(NamedTuple):
    """The arrays that most features are made from. Each is (96, blocks), unless it says so."""

    known: NDArray[np.intp]  # the numbers of the decoded bands
    detail: Floats  # the side information without its DC bands
    to_zero_motion: Floats  # from the side information
    to_alternative: Floats
    error: Floats  # (decoded bands, blocks): the decoded values less the side information
    overshoot: Floats  # how far the side information lies outside the known range


def extract_features(estimate: LayerEstimate, bands: Ints) -> NoiseFeatures:
    """Describe these bands of a layer, given what has been decoded of it so far."""
    known = np.flatnonzero(estimate.known_bands)
    predicted = estimate.side_information
    differences = _Differences(
        known=known,
        detail=predicted * ac_mask(estimate.transform)[:, None],
        to_zero_motion=estimate.zero_motion - predicted,
        to_alternative=estimate.alternative - predicted,
        error=estimate.values[known] - predicted[known],
        overshoot=predicted - np.minimum(np.maximum(predicted, estimate.low), estimate.high),
    )
    return NoiseFeatures(
        side_information=predicted[bands],
        of_coefficient=_coefficient_features(estimate, differences, bands),
        of_band=band_features(estimate)[:, bands],
        of_block=_block_features(estimate, differences),
    )


def _coefficient_features(
    estimate: LayerEstimate, differences: _Differences, bands: Ints
) -> Floats:
    # This is the largest array of a layer, so each feature is written straight into it. With the
    # mode "clip", `take` needs no buffer of its own.
    features = np.empty((INPUTS, len(bands), estimate.block_count), np.float32)

    # The directions in which the mean may move.
    differences.detail.take(bands, 0, features[0], "clip")
    estimate.half_difference.take(bands, 0, features[1], "clip")
    differences.to_zero_motion.take(bands, 0, features[2], "clip")
    differences.to_alternative.take(bands, 0, features[3], "clip")
    features[4] = _deblocking_direction(estimate, differences, bands)

    # Magnitudes in similar bands of the same block.
    similarity = band_similarity(estimate.transform)[bands]
    over_all = normalise_rows(similarity)
    over_known = normalise_rows(similarity[:, differences.known])
    np.matmul(over_all, np.abs(differences.detail), out=features[5])
    np.matmul(over_all, np.abs(estimate.half_difference), out=features[6])
    np.matmul(over_known, np.abs(differences.error), out=features[7])

    differences.overshoot.take(bands, 0, features[8], "clip")
    return features


def _block_features(estimate: LayerEstimate, differences: _Differences) -> Floats:
    known = differences.known
    neighbours = estimate.neighbours
    disagreement = rms(estimate.half_difference)
    error = rms(differences.error)
    overshoot = rms(differences.overshoot[known])

    to_before = _coded_vectors(estimate, [each.to_before for each in estimate.predictions])
    to_after = _coded_vectors(estimate, [each.to_after for each in estimate.predictions])
    speed = np.abs(to_before - to_after).sum(axis=1, dtype=np.float32)
    curvature = np.abs(to_before + to_after).sum(axis=1, dtype=np.float32)

    magnitudes = [
        disagreement,
        error,
        overshoot,
        neighbour_mean(disagreement, neighbours),
        neighbour_mean(error, neighbours),
        neighbour_mean(overshoot, neighbours),
        rms(differences.detail),
        rms(differences.to_zero_motion),
        rms(differences.to_alternative),
        rms(estimate.half_difference[LUMA_SAMPLES:]),  # of chroma
        speed / QUARTERS_PER_BLOCK,
        curvature / QUARTERS_PER_BLOCK,
        np.abs(speed - neighbour_mean(speed, neighbours)) / QUARTERS_PER_BLOCK,
    ]
    linear = [
        projection(differences.detail[known], differences.error),
        projection(differences.to_zero_motion[known], differences.error),
        projection(differences.to_alternative[known], differences.error),
        estimate.reference_bias,
        np.abs(estimate.reference_bias),
        estimate.last_decoded_blocks,
        (neighbours < estimate.block_count).mean(axis=0),  # the share of them that are coded
        estimate.per_block([frame.is_extrapolated for frame in estimate.frames]),
        estimate.per_block([np.sqrt(frame.coded.mean()) for frame in estimate.frames]),
    ]
    return np.vstack([on_log_scale(np.stack(magnitudes)), *linear], dtype=np.float32)


def band_features(estimate: LayerEstimate) -> Floats:
    """Return the features of every band, (BAND_FEATURES, 96)."""
    row, column = band_frequencies(estimate.transform)
    is_4x4 = estimate.transform is Transform.DCT4
    # A frequency of a 4x4 transform, which chroma always has, equals twice that of an 8x8 one.
    scale = np.where(IS_CHROMA | is_4x4, 2, 1)
    features = [
        np.log1p(scale * (row + column)) - 1,  # how high the frequency is
        np.minimum(row, column) * scale / 4,  # how diagonal it is
        row + column == 0,
        IS_CHROMA,
        estimate.depths / 3 - 1,
        np.minimum(np.log(estimate.steps), 2),
        np.log(estimate.unit / 24),
        np.sqrt(estimate.known_bands.mean()),
        is_4x4,
    ]
    return np.array(np.broadcast_arrays(*features), np.float32)


def _coded_vectors(estimate: LayerEstimate, fields: list[MotionField]) -> MotionField:
    """Return the vector of each coded block, (blocks, 2), given a motion field for each frame."""
    pairs = zip(fields, estimate.frames, strict=True)
    return np.concatenate([field.reshape(-1, 2)[frame.blocks] for field, frame in pairs])


def _deblocking_direction(
    estimate: LayerEstimate, differences: _Differences, bands: Ints
) -> Floats:
    """Return what would smooth away the steps that the errors so far leave at block edges."""
    if not len(differences.known):
        return np.zeros((len(bands), estimate.block_count), np.float32)
    to_edges, from_steps = _edge_matrices(estimate.transform)
    # The extra column of zeros stands for neighbours that are not coded.
    edges = np.zeros((4, _EDGE_SAMPLES, estimate.block_count + 1), np.float32)
    edges[..., :-1] = to_edges[..., differences.known] @ differences.error
    # The neighbour on each side touches a block with its opposite edge.
    opposite_sides = 1, 0, 3, 2
    facing = [
        edges[opposite].take(estimate.neighbours[side], axis=1)
        for side, opposite in enumerate(opposite_sides)
    ]
    steps = np.stack(facing) - edges[..., :-1]
    return np.asarray(from_steps[bands] @ steps.reshape(4 * _EDGE_SAMPLES, -1))


@cache
def _edge_matrices(transform: Transform) -> tuple[Floats, Floats]:
    """Return two matrices for the left, right, top and bottom edges of a tile.

    The first, (4, 16, 96), takes coefficients to the samples along each edge. The second, (96, 64),
    takes steps at those samples to the coefficients of ramps that fade towards the inside.
    """
    sample_numbers = np.arange(BANDS).reshape(12, 8)
    planes = sample_numbers[:8], sample_numbers[8:, :4], sample_numbers[8:, 4:]
    rows = [row for plane in planes for row in plane]
    columns = [column for plane in planes for column in plane.T]
    # For each side, the lines of samples that lead inwards from it.
    inward_lines = rows, [row[::-1] for row in rows], columns, [column[::-1] for column in columns]

    edges, ramps = np.zeros((2, 4, _EDGE_SAMPLES, BANDS), np.float32)
    for side, lines in enumerate(inward_lines):
        for index, line in enumerate(lines):
            edges[side, index, line[0]] = 1
            ramps[side, index, line] = 0.5 * np.linspace(1, 0, len(line) + 2)[1:-1] ** 2.5
    matrix = transform_matrix(transform)
    return edges @ matrix.T, matrix @ ramps.reshape(4 * _EDGE_SAMPLES, BANDS).T


@cache
def ac_mask(transform: Transform) -> Floats:
    """Return 0 for each DC band, and 1 for every other."""
    row, column = band_frequencies(transform)
    return np.asarray(row + column > 0, np.float32)


@cache
def band_similarity(transform: Transform) -> Floats:
    """Return how much each band says about each other band, (96, 96), with a zero diagonal.

    Bands say less the further apart their frequencies are. They say less again if they belong to
    different transform blocks of the tile, or if one is luma and the other chroma.
    """
    row, column = band_frequencies(transform)
    dc_band = np.arange(BANDS) - 8 * row - column
    distance = np.abs(row[:, None] - row) + np.abs(column[:, None] - column)
    is_other_block = dc_band[:, None] != dc_band
    is_other_plane = IS_CHROMA[:, None] != IS_CHROMA
    distance += is_other_block + 2 * is_other_plane
    similarity = np.exp(-1.0 * distance)
    np.fill_diagonal(similarity, 0)
    return np.asarray(similarity, np.float32)


def on_log_scale(magnitudes: Floats) -> Floats:
    """Compress magnitudes to a spread of about 1. All under a thirtieth of a step look alike."""
    return np.log(np.abs(magnitudes) + np.float32(0.03)) + np.float32(2)


def neighbour_mean(values: Floats, neighbours: Ints) -> Floats:
    """Return the mean over each block's four neighbours. Those that are not coded count as 0."""
    return np.asarray(np.append(values, np.float32(0))[neighbours].mean(axis=0))


def projection(direction: Floats, error: Floats) -> Floats:
    """Return, for each block, how far along the direction its error lies."""
    share = _dot_per_block(direction, error) / (_dot_per_block(direction, direction) + 0.5)
    return np.asarray(share.clip(-1.5, 1.5))


def rms(values: Floats) -> Floats:
    """Return each block's root mean square over the bands, or 0 if there are no bands."""
    return np.sqrt(_dot_per_block(values, values) / max(len(values), 1))


def normalise_rows(weights: Floats) -> Floats:
    """Scale each row to a sum of 1, so that multiplying by the result takes weighted means."""
    return np.asarray(weights / (weights.sum(axis=1, keepdims=True) + 1e-9))


def _dot_per_block(first: Floats, second: Floats) -> Floats:
    product: Floats = np.einsum("ij,ij->j", first, second)
    return product
