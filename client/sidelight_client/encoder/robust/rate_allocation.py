"""The bits that each of `forecast`'s clues is worth. `lab/fitting/syndrome_prices.py` fits them."""

import math
from dataclasses import dataclass

import numpy as np

from sidelight.kernels.entropy_coding import encode_flags, encode_indices
from sidelight.kernels.native import Flags, Floats, Ints
from sidelight.protocol.fec import (
    COARSE_CLASSES,
    STAGE_CLASSES,
    CoarseBandsUnit,
    FineBandsUnit,
    ParityUnit,
    write_unit,
)
from sidelight.wz.quantiser import Transform, band_classes, indices_of
from sidelight.wz.syndrome import StageLayout
from sidelight_client.encoder.coded_gop import CodedLayer, StageSyndromes
from sidelight_client.encoder.forecast import SPANS

BETWEEN_FRAMES = np.array(
    [
        [2.426, 0.411, 0.175, -0.034, 0.123],
        [-0.102, 0.47, 0.078, -0.303, 0.288],
        [-1.043, 0.217, -0.019, -0.22, 0.504],
    ],
    np.float32,
)
OVER_A_BASE = np.array(
    [[5.702, 0.544, 0.0, 0.075], [2.252, 0.912, 1.496, -0.101], [-1.357, 0.497, 0.069, 0.564]],
    np.float32,
)


# MERGED: Covers a layer's blocks unasked: each by itself, or by syndromes of a length that is forecast.
# MERGED:
# MERGED: A syndrome that is too short is worth nothing, so it carries a margin, and a block that costs less
# MERGED: than that by itself goes by itself.

# Times the forecast, by span, for list decoding's own loss and for the forecast's errors. A stage
# that fails leaves a ghost if it is the first, and a blur if it is a later one.
_MARGINS = np.array([[2.25], [2.0], [1.85]], np.float32)
_SLACK = 5.0  # times the square root of the length: short words vary more
_BLOCKS_FOR_STAGES = 40, 250  # that pay for a second and a third
_STAGE_BITS = 64  # a checksum and a unit's header
_LEAST_BITS = 0.3  # for a block, in each span
# Bits that a block takes by itself: a constant, and for each coefficient that is not zero, a
# constant and so many for each doubling of its size.
_ALONE = 3.0, 4.6, 1.7


@dataclass(frozen=True, slots=True)
class RateModel:
    weights: Floats  # (spans, clues): the bits that each clue is worth
    margin: float  # times the usual
    may_go_alone: bool = True


def allocate_layer(
    layer: CodedLayer, group: int, number: int, pricing: RateModel
) -> list[list[bytes]]:
    """The units that the coarse classes need, and the others."""
    assert layer.features is not None
    forecast = np.einsum("sbc,sc->sb", layer.features, pricing.weights).clip(_LEAST_BITS)
    forecast *= pricing.margin * _MARGINS
    indices = _indices(layer)
    alone = _cheaper_alone(indices, forecast.sum(axis=0)) & pricing.may_go_alone
    others = np.flatnonzero(~alone).astype(np.int32)
    stages = 1 + sum(len(others) >= enough for enough in _BLOCKS_FOR_STAGES)
    is_coarse = band_classes(Transform.DCT8) < COARSE_CLASSES.stop
    coarse, fine = (
        encode_indices(indices[alone] * own, band_classes(Transform.DCT8))
        for own in (is_coarse, ~is_coarse)
    )
    units = [[write_unit(CoarseBandsUnit(group, number, stages, encode_flags(alone), coarse))], []]
    units[1] += [write_unit(FineBandsUnit(group, number, fine))] * bool(alone.any())
    for place, span in enumerate(STAGE_CLASSES[stages - 1]):
        stage = StageLayout(Transform.DCT8, layer.header.depths, span, len(others))
        if stage.codeword_count:
            within = [own.start in span for own in SPANS]
            bits = float(forecast[within][:, others].sum()) / stage.codeword_count
            size = min(math.ceil((bits + _SLACK * math.sqrt(bits)) / 8), stage.codeword_bytes)
            data = StageSyndromes(layer, others, stage).first(size)
            units[place > 0].append(write_unit(ParityUnit(group, number, place, data)))
    return units


def _indices(layer: CodedLayer) -> Ints:
    """(blocks, 96)."""
    bits = np.unpackbits(layer.planes.view(np.uint8), axis=2, bitorder="little")
    codes = np.zeros((len(bits), bits.shape[2]), np.int32)
    for plane in range(bits.shape[1]):
        codes |= bits[:, plane].astype(np.int32) << plane
    return indices_of(codes)


def _cheaper_alone(indices: Ints, syndrome_bits: Floats) -> Flags:
    """The best of none, all, and those that gain."""
    sizes, means = np.abs(indices).astype(np.float32), band_classes(Transform.DCT8) <= 1
    sizes[:, means] = np.abs(np.diff(indices[:, means], axis=0, prepend=0))
    doublings = np.log2(np.maximum(sizes, 1)).sum(axis=1)
    gain = syndrome_bits - (
        _ALONE[0] + _ALONE[1] * np.count_nonzero(sizes, 1) + _ALONE[2] * doublings
    )
    some = np.convolve(gain, [0.2, 0.6, 0.2])[1:-1] > 0  # runs are cheaper to name
    fixed = _STAGE_BITS + _SLACK * math.sqrt(syndrome_bits.sum())
    options = [
        (0.0, np.zeros_like(some)),
        (gain.sum() + fixed, np.ones_like(some)),
        (gain[some].sum() - 8 * len(encode_flags(some)), some),
    ]
    return max(options, key=lambda option: option[0])[1]
