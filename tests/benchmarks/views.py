"""Joint decoding, and the wavelet profile.

A camera's pictures are the same with neighbours and without, so bits are compared at one QP.
"""

import time
from dataclasses import dataclass
from functools import cache
from unittest import mock

import matplotlib.pyplot as plt
import numpy as np

from sidelight.coding import Coding
from sidelight.kernels.picture import BlockPicture
from sidelight_server.decoder import wyner_ziv
from sidelight_server.decoder.multiview import fusion, geometry, prediction
from sidelight_server.decoder.multiview.fusion import InterViewModel
from sidelight_server.decoder.multiview.reference_views import ReferenceViews
from sidelight_server.decoder.options import DecoderOptions
from sidelight_server.decoder.side_information import discover
from sidelight_server.decoder.side_information import frames as tiles
from sidelight_server.decoder.side_information.frames import ReferenceFrame
from sidelight_server.tools.simulation.simulator import ReferenceCamera, Simulation
from sidelight_server.tools.simulation.websocket_link import TcpConditions
from tests.benchmarks.clips import Clip
from tests.benchmarks.curves import quality_of, table
from tests.support.footage import RATE, write_y4m
from tests.support.scenes import rendered_view

QPS, GROUPS = (24, 32), (2, 4, 8, 16)
frames_of = cache(Clip.frames)


@cache
def decoded(clip, qp):
    simulation = Simulation(
        Coding(qp=qp),
        clip.rate,
        wyner_ziv.WynerZivDecoder(DecoderOptions()),
        TcpConditions(),
        False,
    )
    return list(simulation.play(frames_of(clip)))


class Replayed:
    """Stands for a reference's simulation, so that its CPU is not counted."""

    def play(self, frames, tracks):
        return iter(frames)


class Timed(wyner_ziv.WynerZivDecoder):
    seconds = 0.0

    def work(self, now):
        began, has_worked = time.process_time(), super().work(now)
        self.seconds += time.process_time() - began
        return has_worked


@dataclass
class Run:
    size: int
    syndromes: int
    psnr: float
    seconds: float

    @classmethod
    def of(cls, clip, others, qp=28, options=None, **coding):
        references = [ReferenceCamera(Replayed(), decoded(other, qp)) for other in others]
        neighbours = ReferenceViews([own.sightings for own in references]) if others else None
        decoder = Timed(options or DecoderOptions(), None, neighbours)
        simulation = Simulation(
            Coding(qp=qp, **coding), clip.rate, decoder, TcpConditions(), False, None, references
        )
        psnr = quality_of(
            [own.frame for own in simulation.play(frames_of(clip))], frames_of(clip)
        ).psnr_y
        return cls(
            simulation.up.size + simulation.down.size,
            decoder.stats.syndrome_bits,
            psnr,
            decoder.seconds,
        )


def compared(clip, others, **coding):
    alone, joint = ([Run.of(clip, own, qp, **coding) for qp in QPS] for own in ((), others))
    assert [run.psnr for run in alone] == [run.psnr for run in joint]
    ratios = {
        name: np.mean(
            [getattr(b, name) / getattr(a, name) for a, b in zip(alone, joint, strict=True)]
        )
        for name in ("size", "syndromes", "seconds")
    }
    share = np.mean([run.syndromes / 8 / run.size for run in alone])
    return [
        f"{share:.0%}",
        f"{ratios['syndromes'] - 1:+.1%}",
        f"{ratios['size'] - 1:+.1%}",
        f"{ratios['seconds']:.2f}",
    ]


def fusions(clip, others):
    """Each way's guess before any bits have come, and the syndrome bits that follow from it."""
    originals, errors = {frame.time_us: BlockPicture.of(frame) for frame in frames_of(clip)}, []

    def ideal(gap, temporal, own, other):
        truth = tiles.read_tiles(originals[gap.time_us], gap.blocks)
        return np.abs(other - truth) < np.abs(own - truth)

    class Noted(InterViewModel):
        def on(self, bands, belief):
            if not (e := self.estimate).known_bands.any():
                every = np.arange(96, dtype=np.int32)
                own = DecoderOptions().load_model().predict(e, every)
                mixed = super().sharpen(every, own)
                guess = (
                    self.candidates[0]
                    if self._manner.rule
                    else mixed[2] + mixed[0] * (mixed[1] - mixed[2])
                )
                truth = np.concatenate(
                    [tiles.read_tiles(originals[g.time_us], g.blocks) for g in e.frames]
                )
                errors.append(np.square(e.to_tiles(guess) - truth)[:, :64].mean(axis=1))
            return super().sharpen(bands, belief)

    rules = {
        "time alone": lambda *_: np.False_,
        "neighbour alone": lambda *_: np.True_,
        "ideal": ideal,
    }
    alone, column = Run.of(clip, ()), {}
    with (
        mock.patch.dict(fusion.FUSION_RULES, rules),
        mock.patch.object(wyner_ziv, "Opinion", Noted),
        mock.patch.object(ReferenceViews, "judge"),
    ):
        for name in (*fusion.FUSION_RULES, "model"):
            errors.clear()
            run = Run.of(clip, others, 28, DecoderOptions(fusion=name), fusion_mask=name == "mask")
            db = 10 * np.log10(255**2 / np.concatenate(errors).mean())
            column[name] = f"{db:.1f} dB, {run.size / alone.size - 1:+.1%}"
        for name in prediction.INTER_VIEW_METHODS:
            run = Run.of(clip, others, 28, DecoderOptions(across_views=name))
            column[f"model, with {name} alone"] = f"{run.size / alone.size - 1:+.1%}"
    return column


def bound(length, correlation_db, residual_db=-30.0, inaccuracy=-1.0):
    """The bits a sample that a neighbour can save at high rates, in Flierl and Vandergheynst's
    model: pictures with a correlation of 0.93 between samples, and half-sample motion.
    """
    x, y = np.meshgrid(*[(np.arange(128) + 0.5) * np.pi / 128] * 2)
    radius, corner = np.hypot(x, y), -np.log(0.93)
    picture = 2 * np.pi / corner**2 * (1 + (radius / corner) ** 2) ** -1.5
    noise, shared = 10 ** (residual_db / 10), np.exp(-((2**inaccuracy * radius) ** 2) / 24)
    apart = (1 + noise) / 10 ** (correlation_db / 10)
    low, high = (picture * (1 + count * shared) + noise for count in (length - 1, -1))
    return (
        float(np.mean(np.log2(1 + low / apart) + (length - 1) * np.log2(1 + high / apart)))
        / 2
        / length
    )


def correlation_db(clip, other):
    """Of the first frames, once the neighbour's is moved onto ours."""
    own, theirs = frames_of(clip)[0], frames_of(other)[0]
    ours = ReferenceFrame(BlockPicture.of(own), 0)
    aligned = ReferenceFrame(
        geometry.align_frame(
            theirs, geometry.estimate_homography(own.y, theirs.y), ours.picture.grid
        ),
        0,
    )
    every, blocks = (
        np.ones(ours.picture.grid, np.bool_),
        np.arange(ours.luma.size // 64, dtype=np.int32),
    )
    field = discover.forward_search(ours, aligned, every)[0]
    found = discover.motion.compensate(
        aligned.search_planes(), aligned.picture, every, field, blocks
    )[:, :64]
    truth = tiles.read_tiles(ours.picture, blocks)[:, :64]
    return 10 * np.log10(truth.var() / (found - truth).var(axis=1).mean())


def wavelets(clip, others, plot):
    samples, rows, saved = frames_of(clip)[0].y.size * clip.count, [], []
    for length in GROUPS:
        alone, joint = (Run.of(clip, own, profile="wavelet", group=length) for own in ((), others))
        saved.append(8 * (alone.size - joint.size) / samples)
        rows.append(
            [
                clip.name,
                length,
                f"{clip.kbps(alone.size):.0f}",
                f"{alone.psnr:.1f}",
                f"{joint.size / alone.size - 1:+.1%}",
            ]
        )
    db = correlation_db(clip, others[0])
    plot.plot(GROUPS, saved, "o-", label="measured")
    plot.plot(GROUPS, [bound(length, db) for length in GROUPS], "--", label=f"bound at {db:.0f} dB")
    plot.set(title=clip.name, xlabel="frames in a group", ylabel="bit/pixel saved", yscale="log")
    plot.set_xscale("log", base=2)
    plot.xaxis.set_major_formatter("{x:g}")
    plot.grid(alpha=0.3)
    plot.legend()
    return rows


def run(clips, server, output):
    """Clips are taken in pairs, by name: a camera, then its neighbour."""
    rendered = [
        Clip(
            "rendered",
            write_y4m(
                server.folder / f"{x}.y4m", rendered_view(x, 32, (512, 288), noise=1.5, seed=3)
            ),
            RATE,
            32,
        )
        for x in (0.0, 0.3, -0.3)
    ]
    cases = [(own, [other]) for own, other in zip(clips[::2], clips[1::2], strict=False)]
    cases += [(rendered[0], rendered[1:2]), (rendered[0], rendered[1:])]
    names = [f"{own.name} with {' and '.join(o.name for o in others)}" for own, others in cases]
    rows = [[name, "efficient", *compared(*case)] for name, case in zip(names, cases, strict=True)]
    helped = [
        (n, case)
        for n, case, row in zip(names, cases, rows, strict=True)
        if float(row[3][:-1]) < -3
    ]
    rows += [[name, "--group 8", *compared(*case, group=8)] for name, case in helped]
    columns = [fusions(*case) for _, case in helped]
    pairs = [case for _, case in helped if len(case[1]) == 1]
    figure, axes = plt.subplots(
        1, len(pairs), figsize=(4 * len(pairs), 3.4), squeeze=False, layout="constrained"
    )
    lifted = [
        row for case, plot in zip(pairs, axes[0], strict=True) for row in wavelets(*case, plot)
    ]
    figure.savefig(output / "wavelet.png", dpi=90)
    tables = (
        (["cameras", "coding", "syndromes' share", "syndromes", "all bits", "server CPU"], rows),
        (
            ["fusion", *(name for name, _ in helped)],
            [[n, *(own[n] for own in columns)] for n in columns[0]],
        ),
        (["clip", "group", "kbit/s alone", "dB", "with the neighbour"], lifted),
    )
    return "\n\n".join(table(*own) for own in tables)
