"""What each side-information method, each stage and each profile is worth, in the simulator."""

import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

from sidelight.coding import Coding
from sidelight_server.decoder.options import DecoderOptions
from sidelight_server.decoder.side_information import METHODS
from sidelight_server.decoder.wyner_ziv import WynerZivDecoder
from sidelight_server.tools.simulation.simulator import Simulation
from sidelight_server.tools.simulation.websocket_link import TcpConditions
from tests.benchmarks.curves import Point, extra_bits, quality_of, table

QPS = 27, 35
# Each is compared with the first row of its table.
ALONE = {name: {"side_information": name, "stages": 1, "refine": False} for name in METHODS}
STAGED = {"default": {}, "1 stage, no final pass": {"stages": 1, "refine": False}}
STAGED |= {f"{count} stage{'s' * (count > 1)}": {"stages": count} for count in range(1, 5)}
STAGED |= {
    name: {"side_information": name} for name in ("high-order", "discover+flow", "high-order+flow")
}
CODINGS = {
    "efficient": {},
    "low-delay": {"profile": "low-delay"},
    "JPEG keys": {"key_codec": "jpeg"},
}


def simulate(clip, coding, options=None):
    """A point, its luma PSNR, and the decoder's statistics."""
    originals, decoder = clip.frames(), WynerZivDecoder(options or DecoderOptions())
    simulation, began = (
        Simulation(coding, clip.rate, decoder, TcpConditions(), live=False),
        time.process_time(),
    )
    decoded = [each.frame for each in simulation.play(originals)]
    spent, quality = (
        1000 * (time.process_time() - began) / clip.count,
        quality_of(decoded, originals),
    )
    kbps = clip.kbps(simulation.up.size + simulation.down.size)
    return Point(kbps, quality.psnr, decode_ms=spent), quality.psnr_y, decoder.stats


def run(clips, server, output):
    groups = {
        "method alone": {name: ({}, options) for name, options in ALONE.items()},
        "decoder": {name: ({}, options) for name, options in STAGED.items()},
        "coding": {name: (coding, {}) for name, coding in CODINGS.items()},
    }
    tables, jobs = [], {}
    with ProcessPoolExecutor(mp_context=get_context("fork")) as pool:

        def results(clip, coding, options):
            keys = [(clip, Coding(qp=qp, **coding), DecoderOptions(**options)) for qp in QPS]
            jobs.update({key: pool.submit(simulate, *key) for key in keys if key not in jobs})
            return [jobs[key] for key in keys]

        for title, variants in groups.items():
            pending = {
                name: [results(clip, *variant) for clip in clips]
                for name, variant in variants.items()
            }
            curves = {
                name: [[job.result()[0] for job in row] for row in rows]
                for name, rows in pending.items()
            }
            first = next(iter(curves.values()))
            rows = [
                [
                    name,
                    *(f"{extra_bits(a, b):+.1f}%" for a, b in zip(own, first, strict=True)),
                    f"{_cpu(own) / _cpu(first):.2f}",
                ]
                for name, own in curves.items()
            ]
            tables.append(table([title, *(clip.name for clip in clips), "CPU"], rows))
        stats = [[job.result()[2] for job in results(clip, {}, {})] for clip in clips]
    excess = (
        sum(s.syndrome_bits for s in own) / max(sum(s.ideal_bits for s in own), 1) for own in stats
    )
    tables.append(
        table(
            ["", *(c.name for c in clips)],
            [["syndrome bits / ideal", *(f"{x:.2f}" for x in excess)]],
        )
    )
    return "\n\n".join(tables)


def _cpu(curves):
    return sum(point.decode_ms for curve in curves for point in curve)
