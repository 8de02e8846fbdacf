"""Wyner-Ziv coding at the camera: skip what matches, and hold the rest as bit planes."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from sidelight.kernels import picture as tiles
from sidelight.kernels.native import BANDS, Ints
from sidelight.kernels.picture import (
    MAX_ENERGY,
    BlockMode,
    BlockPicture,
    ModeMap,
    choose_modes,
    gather_tiles,
)
from sidelight.protocol.video import LayerHeader
from sidelight.wz.quantiser import (
    CLASSES,
    BoostedArea,
    Quantiser,
    Transform,
    band_classes,
    boosted_qps,
    finer_by_block,
    step_of,
    transform_basis,
)
from sidelight_client.encoder.analysis import NoiseLevel
from sidelight_client.encoder.coded_gop import CodedLayer

# A block is skipped if its error's energy above a floor in each band sums to under a limit. The
# floor, in steps squared, is low in a calm picture, so that faint things are seen, and rises with
# the picture's unrest. It never falls to where the sensor's noise would reach it.
SKIP_FLOORS = 0.08, 0.2
UNREST_MARGIN = 15.0
NOISE_MARGIN = 10.0
SKIP_LIMIT = 4.0  # times the floor
NOISE_LIMIT = 0.7  # times the floor that noise sets


class ChooseQps(Protocol):
    def __call__(self, coefficients: NDArray[np.int16]) -> Sequence[int]:
        """A QP for each class, given a layer's (blocks, 96) coefficients in eighths."""


def skip_blocks(
    picture: BlockPicture,
    before: BlockPicture,
    after: BlockPicture,
    qp: int,
    grain: NoiseLevel,
    boosts: Sequence[BoostedArea] = (),
) -> ModeMap:
    low, high = (share * step_of(qp) ** 2 for share in SKIP_FLOORS)
    floor, noise = min(max(UNREST_MARGIN * grain.unrest, low), high), NOISE_MARGIN * grain.noise
    energies = max(floor, noise), max(SKIP_LIMIT * floor, NOISE_LIMIT * noise)
    in_eighths = (min(round(64 * energy), MAX_ENERGY) for energy in energies)
    modes = choose_modes(picture, before, after, transform_basis(Transform.DCT8), *in_eighths)
    for blocks, finer in sorted(boosts, key=lambda boost: boost.finer):
        parts = picture.part(blocks), before.part(blocks), after.part(blocks)
        modes[blocks.slices] = skip_blocks(*parts, qp - finer, grain)
    return modes


def code_layer(
    pictures: Sequence[BlockPicture],
    maps: Sequence[ModeMap],
    transform: Transform,
    choose: ChooseQps,
    boosts: Sequence[BoostedArea] = (),
) -> CodedLayer | None:
    """Transform and quantise the coded blocks of a layer's frames, if there are any."""
    blocks = coded_blocks(maps)
    if not sum(map(len, blocks)):
        return None
    coefficients = transformed(pictures, blocks, transform)
    qps = tuple(choose(coefficients))
    if boosts:
        finer = finer_by_block(boosts, pictures[0].grid).ravel()[np.concatenate(blocks)]
        codes, seen = np.empty(coefficients.shape, np.uint16), np.zeros(BANDS, np.uint16)
        for kind in set(finer.tolist()):
            alike = finer == kind
            codes[alike], also = _quantise(coefficients[alike], transform, boosted_qps(qps, kind))
            seen |= also
    else:
        codes, seen = _quantise(coefficients, transform, qps)
    widest = np.zeros(CLASSES, np.uint16)
    np.maximum.at(widest, band_classes(transform), seen)
    depths = tuple(code.bit_length() for code in widest.tolist())
    return CodedLayer(LayerHeader(qps, depths), tiles.pack_bit_planes(codes, max(depths)))


def coded_blocks(maps: Sequence[ModeMap]) -> list[Ints]:
    return [np.flatnonzero(modes == BlockMode.CODED.value).astype(np.int32) for modes in maps]


def transformed(
    pictures: Sequence[BlockPicture], blocks: Sequence[Ints], transform: Transform
) -> NDArray[np.int16]:
    """These blocks of each picture, as (blocks, 96) coefficients in eighths."""
    coefficients, first = np.empty((sum(map(len, blocks)), BANDS), np.int16), 0
    for picture, own in zip(pictures, blocks, strict=True):
        gather_tiles(picture, own, coefficients[first : first + len(own)])
        first += len(own)
    tiles.transform_tiles(coefficients, transform_basis(transform))
    return coefficients


def _quantise(
    coefficients: NDArray[np.int16], transform: Transform, qps: tuple[int, ...]
) -> tuple[NDArray[np.uint16], NDArray[np.uint16]]:
    quantiser = Quantiser.of(transform, qps)
    return tiles.quantise_tiles(coefficients, quantiser.scale, quantiser.rounding)
