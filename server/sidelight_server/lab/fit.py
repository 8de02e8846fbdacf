"""Fit the noise model to footage."""

import argparse
import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from itertools import cycle, islice
from pathlib import Path

import numpy as np

from sidelight.coding import Coding, Profile
from sidelight.errors import SidelightError
from sidelight.kernels.native import Floats, Ints
from sidelight.kernels.network import DIRECTIONS
from sidelight.kernels.picture import Picture
from sidelight.media.convert import resize
from sidelight.media.frame import Frame
from sidelight.wz.quantiser import ROUNDING, bins
from sidelight_client.capture import open_source
from sidelight_server.decode import tiles
from sidelight_server.decode.decoder import Decoder
from sidelight_server.decode.estimate import Estimate
from sidelight_server.decode.noise import evidence
from sidelight_server.decode.noise.model import NoiseModel
from sidelight_server.decode.options import DecoderOptions
from sidelight_server.lab.simulator import Network, Simulation
from sidelight_server.lab.training import Samples, train, untrained

log = logging.getLogger(__name__)

FRAMES = 17  # in each excerpt
MOST_PIXELS = 360_000  # larger footage is scaled down
KEPT = 25_000  # coefficients from each excerpt, for each net
# The weight of bits in each net's loss. The final net codes nothing; a little keeps it steady.
RATES = {False: 1.0, True: 0.02}


@dataclass(frozen=True, eq=False)
class _Recorder(NoiseModel):
    """Stands in the real decoder, and notes the truth beside what the model is shown."""

    originals: dict[int, Picture]
    random: np.random.Generator
    seen: dict[bool, list[Samples]] = field(default_factory=lambda: {False: [], True: []})

    def predict(self, estimate: Estimate, bands: Ints, *, final: bool = False) -> Floats:
        e, shown = estimate, evidence.gather(estimate, bands)
        originals = [tiles.read(self.originals[gap.time_us], gap.blocks) for gap in e.gaps]
        truth = (tiles.matrix(e.transform) @ np.concatenate(originals).T)[bands] / e.unit
        if final:
            low, high = e.low[bands], e.high[bands]
        else:
            steps = e.steps[bands, None]
            indices = np.trunc(truth / steps + np.copysign(ROUNDING, truth)).astype(np.int32)
            low, high = (edge * steps for edge in bins(indices))
        # Most coefficients are in high bands and near zero, so a sample of them is plenty.
        band, block = np.nonzero(self.random.random(truth.shape) < 0.15)
        own = shown.of_coefficient[:, band, block]
        inputs = evidence.on_log_scale(own), shown.of_band[:, band], shown.of_block[:, block]
        values = (array[band, block] for array in (shown.guess, truth, low, high))
        self.seen[final].append(
            Samples(np.vstack(inputs).T, own[:DIRECTIONS].T, *values)
        )
        return (self.final if final else self.coding)(shown)


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("clips", nargs="+", metavar="CLIP")
    parser.add_argument("-o", "--output", type=Path, required=True, metavar="MODEL.npz")
    parser.add_argument("--start", type=Path, metavar="MODEL.npz", help="go on from this model")
    parser.add_argument("--rounds", type=int, default=3, help="of decoding, then training")
    parser.add_argument("--excerpts", type=int, default=100, help="decoded in each round")
    parser.add_argument("--steps", type=int, default=30_000, help="of training in each round")
    parser.add_argument("--seed", type=int, default=0)


def run(arguments: argparse.Namespace) -> int:
    if min(arguments.rounds, arguments.excerpts, arguments.steps) < 1:
        raise SidelightError("rounds, excerpts and steps must each be at least 1")
    random = np.random.default_rng(arguments.seed)
    clips = [_load(name) for name in arguments.clips]
    model = NoiseModel(untrained(random), untrained(random))
    if arguments.start:
        model = NoiseModel.load(arguments.start)
    for number in range(1, arguments.rounds + 1):
        # What the decoder shows the model depends on the model, hence the rounds.
        recorded = [_record(model, c, random) for c in islice(cycle(clips), arguments.excerpts)]
        for final, net in ((False, model.coding), (True, model.final)):
            if not (parts := [kept[final] for kept in recorded if final in kept]):
                raise SidelightError("nothing moves in these clips, so there is nothing to fit")
            loss = train(net, Samples.joined(parts), arguments.steps, RATES[final], number)
            log.info("round %d: %s loss %.4f", number, "final" if final else "coding", loss)
        model.save(arguments.output)
    return 0


def _load(name: str) -> list[Frame]:
    with open_source(name) as source:
        frames = []
        for frame in islice(source.frames, 600):
            shrink = min((MOST_PIXELS / frame.y.size) ** 0.5, 1)
            size = round(frame.width * shrink), round(frame.height * shrink)
            frames.append(resize(frame, *size) if shrink < 1 else frame)
    return frames


def _excerpt(clip: Sequence[Frame], random: np.random.Generator) -> Iterator[Frame]:
    """A stretch at a random speed and direction, with sensor noise if the dice say so."""
    stride = int(random.integers(1, min(max(len(clip) // FRAMES, 1), 3) + 1))
    first = int(random.integers(max(len(clip) - stride * FRAMES, 0) + 1))
    noise = random.choice([0, 0, 0, 1.5, 3])
    chosen = clip[first : first + stride * FRAMES : stride][:: random.choice([1, -1])]
    for index, frame in enumerate(chosen):
        y, u, v = (
            (p + 0.5 + noise * random.standard_normal(p.shape, np.float32)).clip(0, 255).astype(np.uint8)
            for p in frame.planes
        )
        yield Frame(y, u, v, 100_000 * index)


def _record(model: NoiseModel, clip: list[Frame], random: np.random.Generator) -> dict[bool, Samples]:
    frames = list(_excerpt(clip, random))
    profile = list(Profile)[random.choice(3, p=[0.72, 0.14, 0.14])]
    group = int(random.choice([2, 4] if profile is Profile.CLASSIC else [4, 8, 8, 16]))
    coding = Coding(qp=int(random.integers(17, 39)), profile=profile, group=group)
    options = DecoderOptions(
        side_information=str(random.choice(["discover", "discover+flow", "dense+flow", "flow"], p=[0.4, 0.4, 0.1, 0.1])),
        stages=int(random.integers(1, 5)),
    )
    if profile is Profile.CLASSIC:
        frames = frames[:5]  # it skips nothing, so a few frames give many samples
    recorder = _Recorder(model.coding, model.final, {f.time_us: Picture.of(f) for f in frames}, random)
    simulation = Simulation(coding, Fraction(10), Decoder(options, recorder), Network(), live=False)
    for _ in simulation.play(frames):
        pass
    joined = {final: Samples.joined(parts) for final, parts in recorder.seen.items() if parts}
    return {final: s.rows(random.permutation(len(s.truth))[:KEPT]) for final, s in joined.items()}
