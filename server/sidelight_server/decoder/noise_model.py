"""The inputs of the noise model. Sizes are in steps and enter as logarithms, so one model serves
every QP.
"""

from dataclasses import dataclass, fields
from functools import cache
from pathlib import Path
from typing import Self

import numpy as np

from sidelight.errors import SidelightError
from sidelight.kernels.mixture import (
    DIRECTIONS,
    FIRST_LAYER_WIDTH,
    INPUTS,
    OUTPUTS,
    SECOND_LAYER_WIDTH,
    CoefficientNetwork,
)
from sidelight.kernels.native import BANDS, Floats, Ints
from sidelight.wz.quantiser import IS_CHROMA, Transform, band_frequencies
from sidelight_server.decoder.layer import LayerEstimate
from sidelight_server.decoder.side_information import frames

BAND_FEATURES = 9
BLOCK_FEATURES = 22


@dataclass(frozen=True, slots=True, eq=False)
class NoiseFeatures:
    side_information: Floats  # (bands, blocks)
    # (INPUTS, bands, blocks). The first DIRECTIONS are the ways in which the model may move its
    # mean from the guess. The net sees them all through `on_log_scale`.
    of_coefficient: Floats
    of_band: Floats  # (OF_BAND, bands)
    of_block: Floats  # (OF_BLOCK, blocks)


def extract_features(estimate: LayerEstimate, bands: Ints) -> NoiseFeatures:
    e, transform = estimate, estimate.transform
    known = np.flatnonzero(e.known_bands)
    detail = e.guess * is_detail(transform)[:, None]
    to_still, to_other = e.still - e.guess, e.other - e.guess
    error = e.values[known] - e.guess[known]
    outside = e.guess - np.minimum(np.maximum(e.guess, e.low), e.high)

    sizes = np.empty((INPUTS, len(bands), e.count), np.float32)
    for out, source in zip(sizes, (detail, e.split, to_still, to_other), strict=False):
        source.take(bands, 0, out, "clip")
    sizes[DIRECTIONS - 1] = _spread(error, known, bands, e)
    near = nearness(transform)[bands]
    np.matmul(averaging(near), np.abs(detail), out=sizes[-4])
    np.matmul(averaging(near), np.abs(e.split), out=sizes[-3])
    np.matmul(averaging(near[:, known]), np.abs(error), out=sizes[-2])
    outside.take(bands, 0, sizes[-1], "clip")

    split, missed, surprise = rms(e.split), rms(error), rms(outside[known])
    to_before, to_after = (
        np.concatenate(
            [f.reshape(-1, 2)[gap.blocks] for f, gap in zip(fields, e.frames, strict=True)]
        )
        for fields in ([p.to_before for p in e.predictions], [p.to_after for p in e.predictions])
    )
    speed = np.abs(to_before - to_after).sum(axis=1, dtype=np.float32)
    bend = np.abs(to_before + to_after).sum(axis=1, dtype=np.float32)
    block_sizes = [
        split,
        missed,
        surprise,
        *(around(own, e.neighbours) for own in (split, missed, surprise)),
    ]
    block_sizes += [rms(detail), rms(to_still), rms(to_other), rms(e.split[64:])]
    block_sizes += [speed / 32, bend / 32, np.abs(speed - around(speed, e.neighbours)) / 32]
    plain = [agreement(d[known], error) for d in (detail, to_still, to_other)]
    plain += [e.lean, np.abs(e.lean), e.asked, (e.neighbours < e.count).mean(axis=0)]
    plain += [e.by_block([gap.is_extrapolated for gap in e.frames])]
    plain += [e.by_block([np.sqrt(gap.coded.mean()) for gap in e.frames])]
    of_block = np.vstack([on_log_scale(np.stack(block_sizes)), *plain], dtype=np.float32)
    return NoiseFeatures(e.guess[bands], sizes, of_band(e)[:, bands], of_block)


def of_band(e: LayerEstimate) -> Floats:
    row, column = band_frequencies(e.transform)
    stretch = np.where(IS_CHROMA | (e.transform is Transform.DCT4), 2, 1)
    features = [np.log1p(stretch * (row + column)) - 1, np.minimum(row, column) * stretch / 4]
    features += [row + column == 0, IS_CHROMA, e.depths / 3 - 1, np.minimum(np.log(e.steps), 2)]
    features += [np.log(e.unit / 24), np.sqrt(e.known_bands.mean()), e.transform is Transform.DCT4]
    return np.array(np.broadcast_arrays(*features), np.float32)


def on_log_scale(sizes: Floats) -> Floats:
    """Of about unit spread. Under a thirtieth of a step, all is alike."""
    return np.log(np.abs(sizes) + np.float32(0.03)) + np.float32(2)


def around(values: Floats, neighbours: Ints) -> Floats:
    return np.asarray(np.append(values, np.float32(0))[neighbours].mean(axis=0))


def agreement(direction: Floats, error: Floats) -> Floats:
    """For each block, how far along the direction its error lies."""
    return np.asarray((_dot(direction, error) / (_dot(direction, direction) + 0.5)).clip(-1.5, 1.5))


def _dot(a: Floats, b: Floats) -> Floats:
    product: Floats = np.einsum("ij,ij->j", a, b)
    return product


def rms(values: Floats) -> Floats:
    return np.sqrt(_dot(values, values) / max(len(values), 1))


def averaging(weights: Floats) -> Floats:
    return np.asarray(weights / (weights.sum(axis=1, keepdims=True) + 1e-9))


def _spread(error: Floats, known: np.ndarray, bands: Ints, e: LayerEstimate) -> Floats:
    """What would smooth away the steps that the errors found so far leave at the blocks' edges."""
    if not len(known):
        return np.zeros((len(bands), e.count), np.float32)
    edges, ramps = _edges(e.transform)
    values = np.zeros((4, 16, e.count + 1), np.float32)
    values[..., :-1] = edges[..., known] @ error
    # The neighbour on each side faces us with its opposite edge.
    facing = np.stack([values[side ^ 1].take(e.neighbours[side], axis=1) for side in range(4)])
    return np.asarray(ramps[bands] @ (facing - values[..., :-1]).reshape(64, -1))


@cache
def _edges(transform: Transform) -> tuple[Floats, Floats]:
    """Matrices from coefficients to the 16 samples along each side of a tile, (4, 16, 96), and
    from steps at those samples to the coefficients of ramps that fade inwards, (96, 64).
    """
    place = np.arange(BANDS).reshape(12, 8)
    read, ramps = np.zeros((2, 4, 16, BANDS), np.float32)
    for side in range(4):
        planes = (place[:8], place[8:, :4], place[8:, 4:])
        lines = [line for plane in planes for line in (plane if side < 2 else plane.T)]
        for index, line in enumerate(lines):
            inwards = line[::-1] if side % 2 else line
            read[side, index, inwards[0]] = 1
            ramps[side, index, inwards] = 0.5 * np.linspace(1, 0, len(line) + 2)[1:-1] ** 2.5
    whole = frames.transform_matrix(transform)
    return read @ whole.T, whole @ ramps.reshape(64, BANDS).T


@cache
def is_detail(transform: Transform) -> Floats:
    return np.asarray(np.add(*band_frequencies(transform)) > 0, np.float32)


@cache
def nearness(transform: Transform) -> Floats:
    """(96, 96): how much one band says about another. Those of another transform say less."""
    row, column = band_frequencies(transform)
    apart = np.abs(row[:, None] - row) + np.abs(column[:, None] - column)
    origin = np.arange(BANDS) - 8 * row - column
    apart = apart + (origin[:, None] != origin) + 2 * (IS_CHROMA[:, None] != IS_CHROMA)
    return np.asarray(np.exp(-1.0 * apart) * ~np.eye(BANDS, dtype=np.bool_), np.float32)


# MERGED: Two small nets of one shape, from evidence to a mixture of two logistics for each coefficient.
# MERGED:
# MERGED: `coding` runs before a band is decoded, and gives its bit likelihoods and their entropy. `final`
# MERGED: runs when all bands are in, for the last reconstruction. `sidelight fit` makes their weights.


@dataclass(frozen=True, slots=True, eq=False)
class MixtureNetwork:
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

    def __call__(self, seen: NoiseFeatures) -> Floats:
        """Mixtures as `kernels.mixture` holds them, in the estimate's units."""
        layers = CoefficientNetwork(
            self.of_coefficient, self.second, self.second_bias, self.last, self.last_bias
        )
        by_band = seen.of_band.T @ self.of_band.T + self.first_bias.T
        return layers(
            seen.side_information, seen.of_coefficient, by_band, self.of_block @ seen.of_block
        )


@dataclass(frozen=True, eq=False)
class NoiseModel:
    coding: MixtureNetwork
    final: MixtureNetwork

    def predict(self, estimate: LayerEstimate, bands: Ints, *, final: bool = False) -> Floats:
        return (self.final if final else self.coding)(extract_features(estimate, bands))

    @classmethod
    def load(cls, path: Path) -> Self:
        try:
            with np.load(path) as stored:
                nets = [
                    MixtureNetwork(
                        *(
                            stored[f"{name}.{f.name}"].astype(np.float32)
                            for f in fields(MixtureNetwork)
                        )
                    )
                    for name in ("coding", "final")
                ]
        except (OSError, ValueError, KeyError, EOFError, TypeError) as error:
            raise SidelightError(f"{path} is not a noise model: {error}") from error
        for net in nets:
            arrays = net.arrays.values()
            if tuple(a.shape for a in arrays) != MixtureNetwork.SHAPES or not all(
                np.isfinite(a).all() for a in arrays
            ):
                raise SidelightError(f"{path} does not fit this version: run `sidelight fit` again")
        return cls(*nets)

    def save(self, path: Path) -> None:
        nets = {"coding": self.coding, "final": self.final}
        arrays = {f"{name}.{k}": v for name, net in nets.items() for k, v in net.arrays.items()}
        with path.open("wb") as file:
            np.savez(file, allow_pickle=False, **arrays)


def laid_over(change: Floats, prior: Floats) -> Floats:
    """Mixtures whose odds and scales are the products of these two's, and means the sums."""
    first, second = change[0] * prior[0], (1 - change[0]) * (1 - prior[0])
    weight = (first / (first + second)).clip(1e-4, 1 - 1e-4)
    return np.concatenate([weight[None], change[1:3] + prior[1:3], change[3:] * prior[3:]])


@cache
def shipped_model(name: str = "frames") -> NoiseModel:
    """An enhancement has its own, `over_a_base`, as its guess errs by quantisation and not by
    motion. Of `across_views`, only the first net is used.
    """
    return NoiseModel.load(Path(__file__).with_name("weights") / f"{name}.npz")


# MERGED: The learned noise model: how far each coefficient is likely to be from the guess.
