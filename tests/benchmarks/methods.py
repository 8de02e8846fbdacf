"""Measures what each side-information method, stage and profile is worth, in the simulator."""

import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field, replace
from multiprocessing import get_context
from typing import NamedTuple

from sidelight.coding import Coding
from sidelight_server.decoder.options import DecoderOptions
from sidelight_server.decoder.output import DecoderStats
from sidelight_server.decoder.profiles import create_decoder
from sidelight_server.decoder.side_information import METHODS
from sidelight_server.tools.simulation.simulator import Simulation
from sidelight_server.tools.simulation.websocket_link import TcpConditions
from tests.benchmarks.curves import OperatingPoint, extra_bits, quality_of
from tests.benchmarks.harness import paragraphs, table

QPS = 27, 35


@dataclass(frozen=True)
class Variant:
    """The settings of a camera, apart from its QP, and of its decoder."""

    coding: Coding = field(default_factory=Coding)
    options: DecoderOptions = field(default_factory=DecoderOptions)


def decoding_with(**options):
    return Variant(options=DecoderOptions(**options))


# The rows of each table, by its title. Each row is compared with the first.
TABLES = {
    "method alone": {
        name: decoding_with(side_information=name, stages=1, refine=False) for name in METHODS
    },
    "decoder": {
        "default": Variant(),
        "1 stage, no final pass": decoding_with(stages=1, refine=False),
        "1 stage": decoding_with(stages=1),
        "2 stages": decoding_with(stages=2),
        "3 stages": decoding_with(stages=3),
        "4 stages": decoding_with(stages=4),
        "high-order": decoding_with(side_information="high-order"),
        "discover+flow": decoding_with(side_information="discover+flow"),
        "high-order+flow": decoding_with(side_information="high-order+flow"),
    },
    "coding": {
        "efficient": Variant(),
        "low-delay": Variant(Coding(profile="low-delay")),
        "JPEG key frames": Variant(Coding(key_codec="jpeg")),
    },
}


class SimulationResult(NamedTuple):
    """The outcome of one clip at one setting."""

    point: OperatingPoint  # Its `decode_ms` is the CPU of both ends.
    luma_psnr: float
    stats: DecoderStats


def simulate(clip, coding, options=None):
    """Send a clip over a perfect link, as fast as it is decoded."""
    originals = clip.frames()
    decoder = create_decoder(coding.profile, options or DecoderOptions())
    simulation = Simulation(coding, clip.rate, decoder, TcpConditions(), live=False)
    started_at = time.process_time()
    frames = [decoded.frame for decoded in simulation.play(originals)]
    ms_per_frame = 1000 * (time.process_time() - started_at) / clip.count
    quality = quality_of(frames, originals)
    kbps = clip.kbps(simulation.up.size + simulation.down.size)
    point = OperatingPoint(kbps, quality.psnr, decode_ms=ms_per_frame)
    return SimulationResult(point, quality.psnr_y, decoder.stats)


def simulate_all(clips):
    """Return the results at `QPS`, by variant and then by clip. They run in parallel.

    A variant that is in several tables runs only once.
    """
    variants = dict.fromkeys(variant for rows in TABLES.values() for variant in rows.values())
    with ProcessPoolExecutor(mp_context=get_context("fork")) as pool:
        futures = {
            (variant, clip, qp): pool.submit(
                simulate, clip, replace(variant.coding, qp=qp), variant.options
            )
            for variant in variants
            for clip in clips
            for qp in QPS
        }
    return {
        variant: {clip: [futures[variant, clip, qp].result() for qp in QPS] for clip in clips}
        for variant in variants
    }


def comparison_table(title, variants, clips, results):
    """Give each variant's bits at equal PSNR, and its CPU, against those of the first."""

    def curve(variant, clip):
        return [result.point for result in results[variant][clip]]

    def cpu_ms(variant):
        return sum(point.decode_ms for clip in clips for point in curve(variant, clip))

    baseline = next(iter(variants.values()))
    rows = []
    for name, variant in variants.items():
        percents = [extra_bits(curve(variant, clip), curve(baseline, clip)) for clip in clips]
        relative_cpu = cpu_ms(variant) / cpu_ms(baseline)
        rows.append([name, *(f"{percent:+.1f}%" for percent in percents), f"{relative_cpu:.2f}"])
    return table([title, *(clip.name for clip in clips), "CPU"], rows)


def syndrome_efficiency_table(clips, results_by_clip):
    row = ["syndrome bits / ideal"]
    for clip in clips:
        syndrome_bits = sum(result.stats.syndrome_bits for result in results_by_clip[clip])
        ideal_bits = sum(result.stats.ideal_bits for result in results_by_clip[clip])
        row.append(f"{syndrome_bits / max(ideal_bits, 1):.2f}")
    return table(["", *(clip.name for clip in clips)], [row])


def run(setup):
    clips = setup.clips
    results = simulate_all(clips)
    comparisons = [
        comparison_table(title, variants, clips, results) for title, variants in TABLES.items()
    ]
    return paragraphs(*comparisons, syndrome_efficiency_table(clips, results[Variant()]))
