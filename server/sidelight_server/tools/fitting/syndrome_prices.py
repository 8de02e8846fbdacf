"""Fits the prices in `sidelight_client.robust.prices`, and prints them.

    python -m sidelight_server.lab.fitting.syndrome_prices CLIP...

Excerpts are decoded from whole syndromes, to learn what each block needed under the server's model.
"""

import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from itertools import cycle, islice
from unittest import mock

import numpy as np

from sidelight.coding import Coding, Enhancement, KeyCodec, Profile
from sidelight.kernels.native import Floats, Ints
from sidelight.media.frame import Frame
from sidelight.wz.quantiser import band_classes
from sidelight_client.encoder.coded_gop import CodedLayer
from sidelight_client.encoder.forecast import SPANS
from sidelight_client.encoder.robust import description, enhancement
from sidelight_client.encoder.robust.rate_allocation import RateModel, allocate_layer
from sidelight_server.decoder.layer import LayerEstimate
from sidelight_server.decoder.noise_model import NoiseModel, shipped_model
from sidelight_server.decoder.options import DecoderOptions
from sidelight_server.decoder.robust.decoder import RobustDecoder
from sidelight_server.decoder.stages import ideal_bits
from sidelight_server.tools.fitting import excerpts
from sidelight_server.tools.simulation.simulator import Simulation
from sidelight_server.tools.simulation.websocket_link import TcpConditions


@dataclass(frozen=True, eq=False)
class _Recorder(NoiseModel):
    beliefs: dict[LayerEstimate, list[tuple[Ints, Floats]]] = field(default_factory=dict)

    def predict(self, estimate: LayerEstimate, bands: Ints, *, final: bool = False) -> Floats:
        belief = super().predict(estimate, bands, final=final)
        self.beliefs.setdefault(estimate, []).extend([(bands, belief)] * (not final))
        return belief

    def needs(self) -> Iterator[Floats]:
        """For each layer, the bits of each span of each block."""
        for estimate, stages in self.beliefs.items():
            bits = np.zeros((len(SPANS), estimate.count), np.float32)
            for bands, belief in stages:
                for place, span in enumerate(SPANS):
                    within = np.isin(band_classes(estimate.transform)[bands], span)
                    bits[place] += ideal_bits(belief[:, within], estimate, bands[within])
            yield bits


def play_amply(frames: Sequence[Frame], coding: Coding, model: NoiseModel) -> list[Floats]:
    """Decode from whole syndromes, with this model for the enhancement if there is one, and
    otherwise for the frames between keys. Returns the clues of each layer that it saw.
    """
    clues = list[Floats]()

    def amply(layer: CodedLayer, group: int, number: int, pricing: RateModel) -> list[list[bytes]]:
        assert layer.features is not None
        clues.append(layer.features)
        return allocate_layer(
            layer, group, number, RateModel(pricing.weights, 1e4, may_go_alone=False)
        )

    models = (None, model) if coding.enhance else (model, None)
    decoder, rate = RobustDecoder(DecoderOptions(), *models), Fraction(10**6, excerpts.INTERVAL_US)
    with mock.patch.object(enhancement if coding.enhance else description, "cover", amply):
        list(Simulation(coding, rate, decoder, TcpConditions(), live=False).play(frames))
    return clues


def enhanced_at_random(random: np.random.Generator) -> Coding:
    kind, codec = list(Enhancement)[random.integers(2)], list(KeyCodec)[random.integers(2)]
    qp = int(random.integers(18, 35))
    return Coding(qp=qp, profile=Profile.ROBUST, enhance=kind, key_codec=codec)


def observe(frames: Sequence[Frame], coding: Coding) -> list[tuple[Floats, Floats]]:
    """Each layer's clues and needs."""
    own = shipped_model("over_a_base") if coding.enhance else shipped_model()
    model = _Recorder(own.coding, own.final)
    return list(zip(play_amply(frames, coding, model), model.needs(), strict=True))


def fit(layers: Sequence[tuple[Floats, Floats]]) -> Floats:
    """Least squares, in which a busy block may be further off."""
    clues, needs = (np.concatenate(side, axis=1) for side in zip(*layers, strict=True))
    weights = []
    for seen, needed in zip(clues, needs, strict=True):
        scale = np.sqrt(seen[:, 1] + 10)
        weights.append(np.linalg.lstsq(seen / scale[:, None], needed / scale)[0])
    return np.array(weights, np.float32)


def main(names: Sequence[str], count: int = 80) -> None:
    random, clips = np.random.default_rng(0), [excerpts.load(name) for name in names]
    for name, is_enhanced in (("BETWEEN_FRAMES", False), ("OVER_A_BASE", True)):
        layers = []
        for clip in islice(cycle(clips), count // (1 + is_enhanced)):
            other = clips[random.integers(len(clips))]
            frames = excerpts.excerpt(clip, other[random.integers(len(other))], random)
            plain = Coding(qp=int(random.integers(20, 35)), profile=Profile.ROBUST)
            coding = enhanced_at_random(random) if is_enhanced else plain
            layers += observe(frames[: 9 if is_enhanced else None], coding)
        print(f"{name} = np.array({fit(layers).astype(float).round(3).tolist()}, np.float32)")


if __name__ == "__main__":
    main(sys.argv[1:])
