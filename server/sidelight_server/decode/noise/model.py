"""Two small nets of one shape, from evidence to a mixture of two logistics for each coefficient.

`coding` runs before a band is decoded, and gives its bit likelihoods and their entropy. `final`
runs when all bands are in, for the last reconstruction. `sidelight fit` makes their weights.
"""

from dataclasses import dataclass, fields
from functools import cache
from pathlib import Path
from typing import Self

import numpy as np

from sidelight.errors import SidelightError
from sidelight.kernels.native import Floats, Ints
from sidelight_server.decode.estimate import Estimate
from sidelight_server.decode.noise import evidence
from sidelight_server.decode.noise.evidence import DIRECTIONS, Evidence

SHIPPED = Path(__file__).with_name("weights.npz")

FIRST, SECOND = 32, 24  # hidden units
OUTPUTS = 3 + 2 * DIRECTIONS  # the weight's logit, two log scales, and each part's moves
LOG_SCALES = -5.0, 6.0
_CHUNK = 4096  # coefficients at a time, so that the hidden units stay in the cache


@dataclass(frozen=True, slots=True, eq=False)
class Net:
    of_coefficient: Floats
    of_band: Floats
    of_block: Floats
    first_bias: Floats
    second: Floats
    second_bias: Floats
    last: Floats
    last_bias: Floats

    SHAPES = (
        (FIRST, evidence.OF_COEFFICIENT),
        (FIRST, evidence.OF_BAND),
        (FIRST, evidence.OF_BLOCK),
        (FIRST, 1),
        (SECOND, FIRST),
        (SECOND, 1),
        (OUTPUTS, SECOND),
        (OUTPUTS, 1),
    )

    @property
    def arrays(self) -> dict[str, Floats]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def __call__(self, seen: Evidence) -> Floats:
        """Mixtures as `kernels.mixture` holds them, in the estimate's units."""
        bands, blocks = seen.guess.shape
        by_band = self.of_band @ seen.of_band + self.first_bias
        by_block = self.of_block @ seen.of_block
        mixtures = np.empty((5, bands, blocks), np.float32)
        height = max(_CHUNK // blocks, 1)
        for left in range(0, blocks, _CHUNK):
            for top in range(0, bands, height):
                rows, columns = slice(top, top + height), slice(left, left + _CHUNK)
                inputs = seen.of_coefficient[:, rows, columns]
                shape = -1, *inputs.shape[1:]
                first = self.of_coefficient @ inputs.reshape(len(inputs), -1)
                by_place = first.reshape(shape)
                by_place += by_band[:, rows, None]
                by_place += by_block[:, None, columns]
                second = self.second @ np.maximum(first, 0, out=first)
                second += self.second_bias
                outputs = self.last @ np.maximum(second, 0, out=second)
                outputs += self.last_bias
                mixtures[:, rows, columns] = mixture_of(
                    outputs.reshape(shape), seen.guess[rows, columns], seen.directions[:, rows, columns]
                )
        return mixtures


def mixture_of(outputs: Floats, guess: Floats, directions: Floats) -> Floats:
    mixture = np.empty((5, *guess.shape), np.float32)
    mixture[0] = 0.5 + 0.4999 * np.tanh(outputs[0] / 2)
    moves = outputs[3:].reshape(2, DIRECTIONS, *guess.shape)
    mixture[1:3] = guess + np.einsum("kd...,d...->k...", moves, directions)
    mixture[3:] = np.exp(outputs[1:3].clip(*LOG_SCALES))
    return mixture


@dataclass(frozen=True, eq=False)
class NoiseModel:
    coding: Net
    final: Net

    def predict(self, estimate: Estimate, bands: Ints, *, final: bool = False) -> Floats:
        return (self.final if final else self.coding)(evidence.gather(estimate, bands))

    @classmethod
    def load(cls, path: Path) -> Self:
        try:
            with np.load(path) as stored:
                nets = [
                    Net(*(stored[f"{name}.{f.name}"].astype(np.float32) for f in fields(Net)))
                    for name in ("coding", "final")
                ]
        except (OSError, ValueError, KeyError, EOFError, TypeError) as error:
            raise SidelightError(f"{path} is not a noise model: {error}") from error
        for net in nets:
            arrays = net.arrays.values()
            if tuple(a.shape for a in arrays) != Net.SHAPES or not all(np.isfinite(a).all() for a in arrays):
                raise SidelightError(f"{path} does not fit this version: run `sidelight fit` again")
        return cls(*nets)

    def save(self, path: Path) -> None:
        nets = {"coding": self.coding, "final": self.final}
        arrays = {f"{name}.{k}": v for name, net in nets.items() for k, v in net.arrays.items()}
        with path.open("wb") as file:
            np.savez(file, allow_pickle=False, **arrays)


@cache
def shipped() -> NoiseModel:
    return NoiseModel.load(SHIPPED)
