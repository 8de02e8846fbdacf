"""Fits the weights with which a robust camera forecasts syndrome lengths, and prints them.

    python -m sidelight_server.tools.fitting.syndrome_prices CLIP...

Excerpts are decoded from whole syndromes, to learn how many bits each block needs under the
server's noise model. Those are then regressed on the features that the camera computed. The result
belongs in `sidelight_client.encoder.robust.rate_allocation`.
"""

import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import cycle, islice
from typing import NamedTuple
from unittest import mock

import numpy as np

from sidelight.coding import Coding, Enhancement, KeyCodec, Profile
from sidelight.kernels.native import Floats, Ints
from sidelight.media.frame import Frame
from sidelight.wz.bit_planes import band_classes
from sidelight_client.encoder.coded_gop import CodedLayer
from sidelight_client.encoder.robust import description, enhancement
from sidelight_client.encoder.robust.rate_allocation import (
    CLASS_SPANS,
    AllocatedLayer,
    RateModel,
    allocate_layer,
)
from sidelight_server.decoder.layer import LayerEstimate
from sidelight_server.decoder.noise_model import NoiseModel, shipped_model
from sidelight_server.decoder.options import DecoderOptions
from sidelight_server.decoder.robust.decoder import RobustDecoder
from sidelight_server.tools.fitting import excerpts

_WHOLE_SYNDROME_MARGIN = 1e4  # So large a margin makes the camera send every syndrome whole.
_ENHANCED_FRAMES = 9  # An enhancement codes far more blocks, so a shorter excerpt is enough.


class LayerObservation(NamedTuple):
    """What the camera knew about one layer, and what the server needed for it."""

    features: Floats  # (spans, blocks, features)
    bits: Floats  # (spans, blocks)


class _StagePrediction(NamedTuple):
    bands: Ints
    distribution: Floats


@dataclass(frozen=True, eq=False)
class _PredictionRecorder(NoiseModel):
    """A noise model that keeps the distribution of every stage."""

    layers: dict[LayerEstimate, list[_StagePrediction]] = field(default_factory=dict)

    def predict(self, estimate: LayerEstimate, bands: Ints, *, final: bool = False) -> Floats:
        distribution = super().predict(estimate, bands, final=final)
        stages = self.layers.setdefault(estimate, [])
        if not final:
            stages.append(_StagePrediction(bands, distribution))
        return distribution

    def ideal_bits(self) -> Iterator[Floats]:
        """Yield each decoded layer's ideal bits, as (spans, blocks)."""
        for estimate, stages in self.layers.items():
            bits = np.zeros((len(CLASS_SPANS), estimate.block_count), np.float32)
            for bands, distribution in stages:
                for index, span in enumerate(CLASS_SPANS):
                    in_span = np.isin(band_classes(estimate.transform)[bands], span)
                    bits[index] += estimate.ideal_bits(distribution[:, in_span], bands[in_span])
            yield bits


def decode_from_whole_syndromes(
    frames: Sequence[Frame], coding: Coding, model: NoiseModel
) -> list[Floats]:
    """Run the robust profile so that no stage can fail, and return the features of each layer.

    That applies to the enhancement layer if the coding has one, and otherwise to the WZ frames.
    `model` decodes those same layers.
    """
    features: list[Floats] = []

    def allocate_whole(
        layer: CodedLayer, gop: int, number: int, usual: RateModel
    ) -> AllocatedLayer:
        assert layer.features is not None
        features.append(layer.features)
        generous = RateModel(usual.weights, _WHOLE_SYNDROME_MARGIN, allows_entropy_coding=False)
        return allocate_layer(layer, gop, number, generous)

    if coding.enhance:
        decoder = RobustDecoder(DecoderOptions(), enhancement_model=model)
    else:
        decoder = RobustDecoder(DecoderOptions(), model)
    encoder_module = enhancement if coding.enhance else description
    with mock.patch.object(encoder_module, "allocate_layer", allocate_whole):
        list(excerpts.simulation(coding, decoder).play(frames))
    return features


def random_enhanced_coding(rng: np.random.Generator) -> Coding:
    kind = list(Enhancement)[rng.integers(2)]
    key_codec = list(KeyCodec)[rng.integers(2)]
    qp = int(rng.integers(18, 35))
    return Coding(qp=qp, profile=Profile.ROBUST, enhance=kind, key_codec=key_codec)


def observe(frames: Sequence[Frame], coding: Coding) -> list[LayerObservation]:
    model = shipped_model("over_a_base") if coding.enhance else shipped_model()
    recorder = _PredictionRecorder(model.coding, model.final)
    features = decode_from_whole_syndromes(frames, coding, recorder)
    return [LayerObservation(*pair) for pair in zip(features, recorder.ideal_bits(), strict=True)]


def fit(layers: Sequence[LayerObservation]) -> Floats:
    """Return (spans, features), by weighted least squares in which a busy block may err more."""
    all_features = np.concatenate([layer.features for layer in layers], axis=1)
    all_bits = np.concatenate([layer.bits for layer in layers], axis=1)
    weights = []
    for features, bits in zip(all_features, all_bits, strict=True):
        tolerance = np.sqrt(features[:, 1] + 10)
        weights.append(np.linalg.lstsq(features / tolerance[:, None], bits / tolerance)[0])
    return np.array(weights, np.float32)


def main(clip_names: Sequence[str], excerpt_count: int = 80) -> None:
    rng = np.random.default_rng(0)
    clips = [excerpts.load_clip(name) for name in clip_names]
    for name, is_enhanced in (("BETWEEN_FRAMES", False), ("OVER_A_BASE", True)):
        layers = []
        for clip in islice(cycle(clips), excerpt_count // 2 if is_enhanced else excerpt_count):
            frames = excerpts.random_excerpt(clip, clips, rng)
            coding = Coding(qp=int(rng.integers(20, 35)), profile=Profile.ROBUST)
            if is_enhanced:
                coding = random_enhanced_coding(rng)
                frames = frames[:_ENHANCED_FRAMES]
            layers += observe(frames, coding)
        print(f"{name} = np.array({fit(layers).astype(float).round(3).tolist()}, np.float32)")


if __name__ == "__main__":
    main(sys.argv[1:])
