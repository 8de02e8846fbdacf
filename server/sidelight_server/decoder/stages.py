"""Decodes the coded blocks of one layer, a stage of bands at a time."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from sidelight.kernels.entropy_coding import encode_flags
from sidelight.kernels.mixture import likelihoods, mean_within
from sidelight.kernels.native import BANDS, Flags, Floats, Ints
from sidelight.protocol.video import SyndromeRequest
from sidelight.wz.quantiser import CLASSES, ROUNDING, Transform, band_classes, indices_of
from sidelight.wz.syndrome import StageLayout
from sidelight_server.decoder.layer import LayerEstimate
from sidelight_server.decoder.multiview.fusion import InterViewModel
from sidelight_server.decoder.noise_model import NoiseModel
from sidelight_server.decoder.output import LayerOutcome
from sidelight_server.decoder.slepian_wolf import (
    Requesting,
    SyndromeCounters,
    SyndromeRateControl,
    decode_stage,
    first_size,
)

# Where the classes are cut into one to four stages.
CUTS = {
    Transform.DCT8: ((), (5,), (3, 8), (2, 5, 9)),
    Transform.DCT4: ((), (1,), (1, 3), (1, 3, 6)),
}
# The squared error, in steps, that a bit has to remove to be worth asking for.
PRICE = 0.11
_STAGE_BITS = 150  # a request, a checksum and their framing
_SHARP_CLASS = 8  # a layer that is cut short before this is too blurred to keep
ALL_BANDS = np.arange(BANDS, dtype=np.int32)


@dataclass(frozen=True, slots=True)
class LayerEffort:
    stages: int  # with none, the frames are the side information alone
    refine: bool  # search for motion again between stages
    haste: float  # see `rationing`
    is_at_ease: bool = True  # there is time to consult neighbours
    classes: int = CLASSES  # the finer ones are left as they were guessed


def decode_layer(
    estimate: LayerEstimate,
    address: tuple[int, int],
    effort: LayerEffort,
    model: NoiseModel,
    calibration: SyndromeRateControl,
    tally: SyndromeCounters,
    opinion: InterViewModel | None = None,
) -> Requesting[LayerOutcome]:
    """Paint the layer's frames. Returns how much of it was decoded in time."""
    transform, depths = estimate.transform, estimate.header.depths
    cuts = (0, *CUTS[transform][effort.stages - 1], effort.classes) if effort.stages else ()
    in_time = bool(effort.stages)
    for span in (range(*ends) for ends in pairwise(cuts)):
        stage = StageLayout(transform, depths, span, estimate.count)
        if not stage.codeword_count:
            continue
        bands, steps = stage.bands, estimate.steps[stage.bands]
        belief = model.predict(estimate, bands)
        in_steps = estimate.as_coded(belief, bands)
        ratios, entropy, gain = likelihoods(in_steps, stage.depths, steps, ROUNDING)

        # Where the camera chose the blocks, the first stage asks about them all, so that nothing
        # that it saw goes unseen.
        asked, choice = np.ones(estimate.count, np.bool_), None
        if span.start or not estimate.was_chosen:
            asked, choice = _worth_asking(entropy, gain)
        if asked.any():
            stage = StageLayout(transform, depths, span, int(asked.sum()))
            coding, kind, spent = belief, (span.start, bool(opinion)), tally.syndrome_bits
            if opinion:
                in_steps = estimate.as_coded(coding := opinion.sharpen(bands, belief), bands)
                ratios, entropy, _ = likelihoods(in_steps, stage.depths, steps, ROUNDING)
            forecast = float(entropy[asked].sum())
            size = first_size(stage, calibration.expected(kind, forecast), effort.haste)
            request, ratios = (
                SyndromeRequest(*address, span, choice, size),
                ratios.compress(asked, 1),
            )
            codes = yield from decode_stage(stage, ratios, request, effort.haste, tally)
            if codes is None:
                in_time = False
                break
            estimate.settle(bands, asked, indices_of(codes))
            tally.ideal_bits += (ideal := float(ideal_bits(coding, estimate, bands)[asked].sum()))
            calibration.learn(kind, forecast, ideal)
            if opinion:
                alone = float(ideal_bits(belief, estimate, bands)[asked].sum())
                opinion.settled(bands, asked, alone, ideal)
                tally.spared_bits += (alone - ideal) * min(
                    (tally.syndrome_bits - spent) / (ideal + 1), 1.3
                )
        estimate.accept(bands, mean_within(belief, estimate.low[bands], estimate.high[bands]))
        if effort.refine and asked.any() and span.stop < CLASSES:
            estimate.refine()
    in_time &= effort.classes == CLASSES
    if effort.refine and in_time:
        belief = model.predict(estimate, ALL_BANDS, final=True)
        estimate.accept(ALL_BANDS, mean_within(belief, estimate.low, estimate.high))
    estimate.finish(in_time)
    is_sharp = estimate.known_bands[band_classes(transform) >= _SHARP_CLASS].any()
    return (
        LayerOutcome.WHOLE
        if in_time
        else LayerOutcome.PARTIAL
        if is_sharp
        else LayerOutcome.GUESSED
    )


def _worth_asking(entropy: Floats, gain: Floats) -> tuple[Flags, bytes | None]:
    """The best of asking about every block, about none, or about those that pay for their bits."""
    profit = gain / PRICE - entropy
    some = np.convolve(profit, [0.15, 0.7, 0.15])[1:-1] > 0  # runs are cheaper to name
    choice = encode_flags(some)
    options = [
        (profit.sum() - _STAGE_BITS, np.ones_like(some), None),
        (profit[some].sum() - _STAGE_BITS - 8 * len(choice), some, choice),
        (0, np.zeros_like(some), None),
    ]
    return max(options, key=lambda option: option[0])[1:]


def ideal_bits(belief: Floats, estimate: LayerEstimate, bands: Ints) -> Floats:
    """For each block, the length of an arithmetic code for its bins, under the same model."""
    weight, means, scales = belief[0], belief[1:3], belief[3:]
    low, high = (np.tanh((e[bands] - means) / (2 * scales)) for e in (estimate.low, estimate.high))
    first, second = (high - low) / 2
    return np.asarray(-np.log2(weight * first + (1 - weight) * second + 1e-7).sum(axis=0))
