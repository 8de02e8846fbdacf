"""Wyner-Ziv coding at the camera: skip what matches, and hold the rest as bit planes."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from sidelight.kernels import tiles
from sidelight.kernels.native import BANDS
from sidelight.kernels.picture import MAX_ENERGY, Mode, Modes, Picture, choose_modes, gather
from sidelight.protocol.messages import Layer
from sidelight.wz.bands import CLASSES, Transform, basis, classes
from sidelight.wz.quantiser import Quantiser, step_of

# A block is skipped if its error, less SKIP_FLOOR in each band, sums to under SKIP_LIMIT. Both
# are energies, in steps squared.
SKIP_FLOOR = 0.15
SKIP_LIMIT = 0.7
# Neither is let fall below this many times the sensor's variance, which noise seldom reaches.
NOISE_MARGIN = 10.0


@dataclass(frozen=True, slots=True)
class HeldLayer:
    """What the camera keeps of a layer until the server is done with it."""

    header: Layer
    planes: NDArray[np.uint32]  # (blocks, depth, 3)


class ChooseQps(Protocol):
    def __call__(self, coefficients: NDArray[np.int16]) -> Sequence[int]:
        """A QP for each class, given a layer's (blocks, 96) coefficients in eighths."""


def skip_blocks(picture: Picture, before: Picture, after: Picture, qp: int, noise: float) -> Modes:
    """`noise` is the sensor's variance."""
    energy, noise = step_of(qp) ** 2, NOISE_MARGIN * noise
    floor = max(SKIP_FLOOR * energy, noise)
    in_eighths = (min(round(64 * x), MAX_ENERGY) for x in (floor, SKIP_LIMIT * max(energy, noise)))
    return choose_modes(picture, before, after, basis(Transform.DCT8), *in_eighths)


def code_layer(
    pictures: Sequence[Picture], maps: Sequence[Modes], transform: Transform, choose: ChooseQps
) -> HeldLayer | None:
    """Transform and quantise the coded blocks of a layer's frames, if there are any."""
    blocks = [np.flatnonzero(modes == Mode.CODED.value).astype(np.int32) for modes in maps]
    if not (count := sum(map(len, blocks))):
        return None
    coefficients, first = np.empty((count, BANDS), np.int16), 0
    for picture, own in zip(pictures, blocks, strict=True):
        gather(picture, own, coefficients[first : first + len(own)])
        first += len(own)
    tiles.transform(coefficients, basis(transform))
    qps = tuple(choose(coefficients))
    quantiser = Quantiser.of(transform, qps)
    codes, seen = tiles.quantise(coefficients, quantiser.scale, quantiser.rounding)
    widest = np.zeros(CLASSES, np.uint16)
    np.maximum.at(widest, classes(transform), seen)
    depths = tuple(code.bit_length() for code in widest.tolist())
    return HeldLayer(Layer(qps, depths), tiles.pack(codes, max(depths)))
