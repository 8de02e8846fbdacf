"""Fit the noise model to footage."""

import argparse
import logging
from dataclasses import dataclass, field
from fractions import Fraction
from itertools import cycle, islice
from pathlib import Path

import numpy as np

from sidelight.coding import Coding, Profile
from sidelight.errors import SidelightError
from sidelight.kernels.native import Floats, Ints
from sidelight.kernels.picture import BlockPicture
from sidelight.media.frame import Frame
from sidelight.wz.quantiser import ROUNDING, bin_edges
from sidelight_server.decoder import noise_model
from sidelight_server.decoder.layer import LayerEstimate
from sidelight_server.decoder.noise_model import NoiseModel
from sidelight_server.decoder.options import DecoderOptions
from sidelight_server.decoder.side_information import frames as tiles
from sidelight_server.decoder.wyner_ziv import WynerZivDecoder
from sidelight_server.tools.fitting import excerpts, inter_view
from sidelight_server.tools.fitting.syndrome_prices import enhanced_at_random, play_amply
from sidelight_server.tools.fitting.training import BITS_ALONE, TrainingSamples, train, untrained
from sidelight_server.tools.simulation.simulator import Simulation
from sidelight_server.tools.simulation.websocket_link import TcpConditions

log = logging.getLogger(__name__)

_KINDS = "frames", "over_a_base", "across_views"
KEPT = 25_000  # coefficients from each excerpt, for each net
# The weight of bits in each net's loss. The final net codes nothing; a little keeps it steady.
RATES = {False: 1.0, True: 0.02}


@dataclass(frozen=True, eq=False)
class _Recorder(NoiseModel):
    """Stands in the real decoder, and notes the truth beside what the model is shown."""

    originals: dict[int, BlockPicture]
    random: np.random.Generator
    seen: dict[bool, list[TrainingSamples]] = field(default_factory=lambda: {False: [], True: []})

    def predict(self, estimate: LayerEstimate, bands: Ints, *, final: bool = False) -> Floats:
        e, shown = estimate, noise_model.extract_features(estimate, bands)
        originals = [tiles.read_tiles(self.originals[gap.time_us], gap.blocks) for gap in e.frames]
        truth = (tiles.transform_matrix(e.transform) @ np.concatenate(originals).T)[bands] / e.unit
        if final:
            low, high = e.low[bands], e.high[bands]
        else:
            steps = e.steps[bands, None]
            indices = np.trunc(truth / steps + np.copysign(ROUNDING, truth)).astype(np.int32)
            low, high = (edge * steps for edge in bin_edges(indices))
        # Most coefficients are in high bands and near zero, so a sample of them is plenty.
        chosen = np.asarray(self.random.random(truth.shape) < 0.15)
        self.seen[final].append(TrainingSamples.of(shown, chosen, truth, low, high))
        return (self.final if final else self.coding)(shown)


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
    random = np.random.default_rng(arguments.seed)
    clips = [excerpts.load(name) for name in arguments.clips]
    is_across = arguments.kind == "across_views"
    model = NoiseModel(untrained(random, has_prior=is_across), untrained(random))
    if arguments.start:
        model = NoiseModel.load(arguments.start)
    if is_across:
        scenes = (inter_view.record(clips, random) for _ in range(arguments.excerpts))
        if not (parts := [_some(own, random) for own in scenes if own]):
            raise SidelightError("these clips have too little detail to fit to")
        log.info(
            "loss %.4f",
            train(model.coding, TrainingSamples.joined(parts), arguments.steps, BITS_ALONE, 0),
        )
        model.save(arguments.output)
        return 0
    for number in range(1, arguments.rounds + 1):
        # What the decoder shows the model depends on the model, hence the rounds.
        recorded = []
        for clip in islice(cycle(clips), arguments.excerpts):
            other = clips[random.integers(len(clips))]
            frames = excerpts.excerpt(clip, other[random.integers(len(other))], random)
            recorded.append(_record(model, frames, random, arguments.kind == "over_a_base"))
        for final, net in ((False, model.coding), (True, model.final)):
            if not (parts := [kept[final] for kept in recorded if final in kept]):
                raise SidelightError("nothing moves in these clips, so there is nothing to fit")
            loss = train(net, TrainingSamples.joined(parts), arguments.steps, RATES[final], number)
            log.info("round %d: %s loss %.4f", number, "final" if final else "coding", loss)
        model.save(arguments.output)
    return 0


def _record(
    model: NoiseModel, frames: list[Frame], random: np.random.Generator, over_a_base: bool
) -> dict[bool, TrainingSamples]:
    originals = {frame.time_us: BlockPicture.of(frame) for frame in frames}
    recorder = _Recorder(model.coding, model.final, originals, random)
    if over_a_base:
        play_amply(frames[:7], enhanced_at_random(random), recorder)
    else:
        _play(frames, recorder, random)
    return {final: _some(parts, random) for final, parts in recorder.seen.items() if parts}


def _some(parts: list[TrainingSamples], random: np.random.Generator) -> TrainingSamples:
    joined = TrainingSamples.joined(parts)
    return joined.rows(random.permutation(len(joined.truth))[:KEPT])


def _play(frames: list[Frame], recorder: _Recorder, random: np.random.Generator) -> None:
    profile = list(Profile)[random.choice(3, p=[0.72, 0.14, 0.14])]  # robust is as efficient
    group = int(random.choice([2, 4] if profile is Profile.CLASSIC else [4, 8, 12, 16]))
    coding = Coding(qp=int(random.integers(16, 36)), profile=profile, group=group)
    options = DecoderOptions(
        side_information=str(
            random.choice(
                ["discover", "discover+flow", "dense+flow", "flow"], p=[0.55, 0.3, 0.08, 0.07]
            )
        ),
        stages=int(random.choice([1, 2, 3, 3, 4, 4])),
    )
    if profile is Profile.CLASSIC:
        frames = frames[:5]  # it skips nothing, so a few frames give many samples
    simulation = Simulation(
        coding,
        Fraction(1_000_000, excerpts.INTERVAL_US),
        WynerZivDecoder(options, recorder),
        TcpConditions(),
        live=False,
    )
    for _ in simulation.play(frames):
        pass
