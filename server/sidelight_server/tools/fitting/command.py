"""`sidelight fit`, which fits the noise model to footage.

The real encoder and decoder run over random excerpts of the clips. A recorder takes the model's
place in the decoder, and pairs the features that it is given with the true coefficients.
"""

import argparse
import logging
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import cycle, islice
from pathlib import Path

import numpy as np

from sidelight.coding import Coding, Profile
from sidelight.errors import SidelightError
from sidelight.kernels.native import Floats, Ints
from sidelight.kernels.picture import BlockPicture
from sidelight.media.frame import Frame
from sidelight.wz.bit_planes import ROUNDING, bin_edges
from sidelight_server.decoder.layer import LayerEstimate
from sidelight_server.decoder.noise_model import NoiseModel, extract_features
from sidelight_server.decoder.options import DecoderOptions
from sidelight_server.decoder.side_information.frames import read_tiles, transform_matrix
from sidelight_server.decoder.wyner_ziv import WynerZivDecoder
from sidelight_server.tools.fitting import excerpts, inter_view
from sidelight_server.tools.fitting.syndrome_prices import (
    decode_from_whole_syndromes,
    random_enhanced_coding,
)
from sidelight_server.tools.fitting.training import BITS_ONLY, TrainingSamples, train, untrained

log = logging.getLogger(__name__)

_KINDS = "frames", "over_a_base", "across_views"
# Most coefficients are in high bands and near zero, so a sample of them is plenty.
_SAMPLED_SHARE = 0.15
_MAX_SAMPLES = 25_000  # from each excerpt, for each network
# The weight of bits in each network's loss. The final one codes nothing, but a little steadies it.
_BITS_WEIGHTS = {"coding": 1.0, "final": 0.02}
# These codings skip few blocks or none, so a few frames give many samples.
_CLASSIC_FRAMES = 5
_ENHANCED_FRAMES = 7

# How often each is drawn. The robust profile's WZ frames are like those of the efficient one.
_PROFILE_SHARES = {Profile.EFFICIENT: 0.72, Profile.LOW_DELAY: 0.14, Profile.CLASSIC: 0.14}
_METHOD_SHARES = {"discover": 0.55, "discover+flow": 0.3, "dense+flow": 0.08, "flow": 0.07}


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("clips", nargs="+", metavar="CLIP")
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        required=True,
        metavar="MODEL.npz",
        help="for `serve --noise-model`",
    )
    parser.add_argument("--start", type=Path, metavar="MODEL.npz", help="go on from this model")
    parser.add_argument("--rounds", type=int, default=3, help="of decoding, then training")
    parser.add_argument("--excerpts", type=int, default=96, help="decoded in each round")
    parser.add_argument("--steps", type=int, default=50_000, help="of training in each round")
    parser.add_argument("--kind", choices=_KINDS, default=_KINDS[0], help="which model to fit")
    parser.add_argument("--seed", type=int, default=0, metavar="N", help="for the excerpts")


def run(arguments: argparse.Namespace) -> int:
    if min(arguments.rounds, arguments.excerpts, arguments.steps) < 1:
        raise SidelightError("rounds, excerpts and steps must each be at least 1")
    rng = np.random.default_rng(arguments.seed)
    clips = [excerpts.load_clip(name) for name in arguments.clips]
    is_inter_view = arguments.kind == "across_views"
    model = NoiseModel(untrained(rng, has_prior=is_inter_view), untrained(rng))
    if arguments.start:
        model = NoiseModel.load(arguments.start)

    if is_inter_view:
        _fit_inter_view(model, clips, arguments, rng)
        model.save(arguments.output)
    else:
        # The features that the decoder computes depend on the model, hence the rounds.
        for number in range(1, arguments.rounds + 1):
            _fit_round(number, model, clips, arguments, rng)
            model.save(arguments.output)
    return 0


def _fit_inter_view(
    model: NoiseModel,
    clips: Sequence[Sequence[Frame]],
    arguments: argparse.Namespace,
    rng: np.random.Generator,
) -> None:
    per_scene = []
    for _ in range(arguments.excerpts):
        if per_stage := inter_view.collect_samples(clips, rng):
            per_scene.append(_subsample(per_stage, rng))
    if not per_scene:
        raise SidelightError("these clips have too little detail to fit to")
    samples = TrainingSamples.concatenate(per_scene)
    log.info("loss %.4f", train(model.coding, samples, arguments.steps, BITS_ONLY, seed=0))


def _fit_round(
    number: int,
    model: NoiseModel,
    clips: Sequence[Sequence[Frame]],
    arguments: argparse.Namespace,
    rng: np.random.Generator,
) -> None:
    """Decode excerpts with the model as it is, and train both its networks on them."""
    per_excerpt: dict[str, list[TrainingSamples]] = {"coding": [], "final": []}
    for clip in islice(cycle(clips), arguments.excerpts):
        frames = excerpts.random_excerpt(clip, clips, rng)
        originals = {frame.time_us: BlockPicture.of(frame) for frame in frames}
        recorder = _SampleRecorder(model.coding, model.final, originals, rng)
        if arguments.kind == "over_a_base":
            coding = random_enhanced_coding(rng)
            decode_from_whole_syndromes(frames[:_ENHANCED_FRAMES], coding, recorder)
        else:
            _decode_with_random_settings(frames, recorder, rng)
        for name, per_stage in recorder.samples.items():
            if per_stage:
                per_excerpt[name].append(_subsample(per_stage, rng))

    for name, network in (("coding", model.coding), ("final", model.final)):
        if not per_excerpt[name]:
            raise SidelightError("nothing moves in these clips, so there is nothing to fit")
        samples = TrainingSamples.concatenate(per_excerpt[name])
        loss = train(network, samples, arguments.steps, _BITS_WEIGHTS[name], seed=number)
        log.info("round %d: %s loss %.4f", number, name, loss)


@dataclass(frozen=True, eq=False)
class _SampleRecorder(NoiseModel):
    """A noise model that records the true coefficients beside the features that it is given."""

    originals: dict[int, BlockPicture]  # by time
    rng: np.random.Generator
    samples: dict[str, list[TrainingSamples]] = field(
        default_factory=lambda: {"coding": [], "final": []}
    )

    def predict(self, estimate: LayerEstimate, bands: Ints, *, final: bool = False) -> Floats:
        features = extract_features(estimate, bands)
        tiles = [
            read_tiles(self.originals[frame.time_us], frame.blocks) for frame in estimate.frames
        ]
        coefficients = transform_matrix(estimate.transform) @ np.concatenate(tiles).T
        truth = coefficients[bands] / estimate.unit
        if final:
            low = estimate.low[bands]
            high = estimate.high[bands]
        else:  # The bins are not decoded yet, so quantise as the camera did.
            steps = estimate.steps[bands, None]
            indices = np.trunc(truth / steps + np.copysign(ROUNDING, truth)).astype(np.int32)
            low, high = (edge * steps for edge in bin_edges(indices))
        chosen = np.asarray(self.rng.random(truth.shape) < _SAMPLED_SHARE)
        recorded = TrainingSamples.of(features, chosen, truth, low, high)
        self.samples["final" if final else "coding"].append(recorded)
        network = self.final if final else self.coding
        return network(features)


def _decode_with_random_settings(
    frames: list[Frame], model: NoiseModel, rng: np.random.Generator
) -> None:
    profile_index = rng.choice(len(_PROFILE_SHARES), p=list(_PROFILE_SHARES.values()))
    profile = list(_PROFILE_SHARES)[profile_index]
    gop_lengths = [4, 8, 12, 16]
    if profile is Profile.CLASSIC:
        gop_lengths = [2, 4]
        frames = frames[:_CLASSIC_FRAMES]
    gop_frames = int(rng.choice(gop_lengths))
    coding = Coding(qp=int(rng.integers(16, 36)), profile=profile, group=gop_frames)
    options = DecoderOptions(
        side_information=str(rng.choice(list(_METHOD_SHARES), p=list(_METHOD_SHARES.values()))),
        stages=int(rng.choice([1, 2, 3, 3, 4, 4])),
    )
    for _ in excerpts.simulation(coding, WynerZivDecoder(options, model)).play(frames):
        pass


def _subsample(parts: list[TrainingSamples], rng: np.random.Generator) -> TrainingSamples:
    samples = TrainingSamples.concatenate(parts)
    return samples.rows(rng.permutation(len(samples.truth))[:_MAX_SAMPLES])
