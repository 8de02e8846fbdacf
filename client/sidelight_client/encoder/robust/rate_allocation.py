"""Decides which bits to send for a layer, where there is no server to ask for them.

The camera cannot compute the server's side information, which follows motion. So it forecasts each
block's syndrome bits from *features* that it can see, with a linear model for each of three spans
of classes. A syndrome that is too short is worth nothing, so the forecast gets a margin. A block
that costs less than that when it is entropy-coded, with no side information, is sent that way.
"""

import math
from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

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
from sidelight.wz.bit_planes import (
    BoostedArea,
    StageLayout,
    Transform,
    band_classes,
    finer_by_block,
    indices_of,
    step_of,
)
from sidelight_client.encoder.coded_gop import CodedLayer, StageSyndromes
from sidelight_client.encoder.gop_coder import PlannedFrame, coded_blocks, transform_blocks

CLASS_SPANS = STAGE_CLASSES[-1]

# The bits that each feature is worth, as (spans, features), for WZ frames between key frames and
# for an enhancement layer. The server's `tools/fitting/syndrome_prices.py` fits them.
BETWEEN_FRAMES = np.array(
    [
        [2.426, 0.411, 0.175, -0.034, 0.123],
        [-0.102, 0.47, 0.078, -0.303, 0.288],
        [-1.043, 0.217, -0.019, -0.22, 0.504],
    ],
    np.float32,
)
OVER_A_BASE = np.array(
    [
        [5.702, 0.544, 0.0, 0.075],
        [2.252, 0.912, 1.496, -0.101],
        [-1.357, 0.497, 0.069, 0.564],
    ],
    np.float32,
)

_MIN_BLOCK_BITS = 0.3  # that are forecast in each span
# Each span's forecast is multiplied by this, for list decoding's own loss and for the forecast's
# errors. A stage that fails leaves a ghost if it is the first, and only a blur if it is later.
_SPAN_MARGINS = np.array([[2.25], [2.0], [1.85]], np.float32)
# A syndrome gets this many more bits, times the square root of its length: short ones vary more.
_LENGTH_SLACK = 5.0
_STAGE_OVERHEAD_BITS = 64  # a checksum and a unit's header
_BLOCKS_FOR_MORE_STAGES = 40, 250  # from which a second and a third stage pay for their overhead

# The bits that entropy coding takes: for a block, for each coefficient that is not zero, and for
# each doubling of such a coefficient's magnitude.
ENTROPY_CODED_BLOCK_BITS = 3.0
_ENTROPY_CODED_COEFFICIENT_BITS = 4.6
_ENTROPY_CODED_DOUBLING_BITS = 1.7


@dataclass(frozen=True, slots=True)
class RateModel:
    """How to turn a layer's features into syndrome lengths."""

    weights: Floats  # (spans, features): the bits that each feature is worth
    margin: float  # times the usual
    allows_entropy_coding: bool = True  # if not, every block gets syndromes


class AllocatedLayer(NamedTuple):
    """A layer as the units of a FEC block."""

    coarse: list[bytes]  # those that the coarse classes need
    fine: list[bytes]


def temporal_features(
    frames: Sequence[PlannedFrame], qp: int, boosts: Sequence[BoostedArea]
) -> Floats:
    """Return the features of the coded blocks of WZ frames that lie between two references.

    They say how far a block is from its references where those stand, how far the references are
    from each other, and how much detail there is to get wrong.
    """
    blocks = coded_blocks([frame.modes for frame in frames])
    finer = finer_by_block(boosts, frames[0].picture.grid).ravel()[np.concatenate(blocks), None]
    to_steps = np.asarray(2 ** (finer / 6) / 8 / step_of(qp), np.float32)
    actual = transform_blocks([frame.picture for frame in frames], blocks) * to_steps
    before = transform_blocks([frame.before for frame in frames], blocks) * to_steps
    after = transform_blocks([frame.after for frame in frames], blocks) * to_steps
    from_before = actual - before
    from_after = actual - after
    from_mean = (from_before + from_after) / 2
    from_nearest = np.minimum(np.abs(from_before), np.abs(from_after))
    return features_of([from_mean, from_nearest, (after - before) / 2, without_dc(actual)])


def without_dc(coefficients: NDArray[np.floating]) -> NDArray[np.floating]:
    """Return (blocks, 96) coefficients with the luma and chroma means set to zero."""
    return np.where(_is_dc_band(), 0, coefficients)


def features_of(signals: Sequence[NDArray[np.floating]]) -> Floats:
    """Return (spans, blocks, features): a constant, and then roughly the bits of each signal.

    Each signal is (blocks, 96), in quantiser steps.
    """
    features = [np.ones((len(signals[0]), len(CLASS_SPANS)), np.float32)]
    for signal in signals:
        band_bits = np.log2(1 + 4 * np.square(signal, dtype=np.float32))
        features.append(band_bits @ _span_membership())
    return np.stack(features).T


def allocate_layer(
    layer: CodedLayer, gop: int, number: int, rate_model: RateModel
) -> AllocatedLayer:
    """Return the units that carry the layer which has this `number` in this GOP of a FEC block."""
    assert layer.features is not None
    # This is (spans, blocks).
    bits = np.einsum("sbc,sc->sb", layer.features, rate_model.weights).clip(_MIN_BLOCK_BITS)
    bits *= rate_model.margin * _SPAN_MARGINS

    indices = _quantiser_indices(layer)
    if rate_model.allows_entropy_coding:
        is_entropy_coded = _choose_entropy_coded(indices, bits.sum(axis=0))
    else:
        is_entropy_coded = np.zeros(len(indices), np.bool_)
    syndrome_blocks = np.flatnonzero(~is_entropy_coded).astype(np.int32)
    stage_count = 1 + bisect_right(_BLOCKS_FOR_MORE_STAGES, len(syndrome_blocks))

    classes = band_classes(Transform.DCT8)
    is_coarse = classes < COARSE_CLASSES.stop
    chosen = indices[is_entropy_coded]
    coarse_bands = encode_indices(np.where(is_coarse, chosen, 0), classes)
    selection = encode_flags(is_entropy_coded)
    coarse_unit = CoarseBandsUnit(gop, number, stage_count, selection, coarse_bands)
    units = AllocatedLayer(coarse=[write_unit(coarse_unit)], fine=[])
    if is_entropy_coded.any():
        fine_bands = encode_indices(np.where(is_coarse, 0, chosen), classes)
        units.fine.append(write_unit(FineBandsUnit(gop, number, fine_bands)))

    for stage, stage_classes in enumerate(STAGE_CLASSES[stage_count - 1]):
        if syndromes := _forecast_syndromes(layer, syndrome_blocks, stage_classes, bits):
            window = units.coarse if stage == 0 else units.fine
            window.append(write_unit(ParityUnit(gop, number, stage, syndromes)))
    return units


def _forecast_syndromes(layer: CodedLayer, blocks: Ints, classes: range, bits: Floats) -> bytes:
    """Return a stage's checksums and the syndrome bytes that `bits` forecasts, if it has any."""
    stage = StageLayout(Transform.DCT8, layer.header.depths, classes, len(blocks))
    if not stage.codeword_count:
        return b""
    is_in_stage = [span.start in classes for span in CLASS_SPANS]
    codeword_bits = float(bits[is_in_stage][:, blocks].sum()) / stage.codeword_count
    size = math.ceil((codeword_bits + _LENGTH_SLACK * math.sqrt(codeword_bits)) / 8)
    return StageSyndromes(layer, blocks, stage).first_bytes(min(size, stage.codeword_bytes))


def _quantiser_indices(layer: CodedLayer) -> Ints:
    """Return the layer's signed indices, as (blocks, 96), from its bit planes."""
    bits = np.unpackbits(layer.planes.view(np.uint8), axis=2, bitorder="little")
    block_count, depth, band_count = bits.shape
    codes = np.zeros((block_count, band_count), np.int32)
    for plane in range(depth):
        codes |= bits[:, plane].astype(np.int32) << plane
    return indices_of(codes)


def _choose_entropy_coded(indices: Ints, syndrome_bits: Floats) -> Flags:
    """Flag the blocks to entropy-code: none, all, or those that gain, whichever saves the most."""
    magnitudes = np.abs(indices).astype(np.float32)
    # A block's means are coded as differences from those of the block before.
    is_dc = _is_dc_band()
    magnitudes[:, is_dc] = np.abs(np.diff(indices[:, is_dc], axis=0, prepend=0))
    doublings = np.log2(np.maximum(magnitudes, 1)).sum(axis=1)
    entropy_coded_bits = (
        ENTROPY_CODED_BLOCK_BITS
        + _ENTROPY_CODED_COEFFICIENT_BITS * np.count_nonzero(magnitudes, 1)
        + _ENTROPY_CODED_DOUBLING_BITS * doublings
    )
    savings = syndrome_bits - entropy_coded_bits
    # The savings are smoothed, because runs of flags are cheaper to code than single ones.
    gains = np.convolve(savings, [0.2, 0.6, 0.2])[1:-1] > 0

    syndrome_overhead = _STAGE_OVERHEAD_BITS + _LENGTH_SLACK * math.sqrt(syndrome_bits.sum())
    saved_by_all = savings.sum() + syndrome_overhead
    saved_by_some = savings[gains].sum() - 8 * len(encode_flags(gains))
    if saved_by_some > max(saved_by_all, 0):
        return gains
    return np.full_like(gains, saved_by_all > 0)


@cache
def _is_dc_band() -> Flags:
    return band_classes(Transform.DCT8) <= 1


@cache
def _span_membership() -> Floats:
    """Return (96, spans): 1 where the band's class is in the span, and otherwise 0."""
    classes = band_classes(Transform.DCT8)
    return np.array([np.isin(classes, span) for span in CLASS_SPANS], np.float32).T
