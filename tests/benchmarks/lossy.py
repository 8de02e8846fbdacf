"""The robust profile on links that lose, beside x264 with Reed-Solomon packets.

Each figure is the mean of the PSNRs of `SEEDS` loss patterns. All headers and repairs are counted.
"""

from itertools import pairwise

import matplotlib.pyplot as plt
import numpy as np

from sidelight.coding import Coding, Enhancement, KeyCodec, Profile
from sidelight.kernels.picture import BlockPicture
from sidelight_server.decoder.concealment import Concealment, conceal
from sidelight_server.decoder.options import DecoderOptions
from sidelight_server.decoder.robust.decoder import RobustDecoder
from sidelight_server.decoder.side_information.frames import ReferenceFrame
from sidelight_server.decoder.wyner_ziv import WynerZivDecoder
from sidelight_server.tools.simulation.datagram_link import DatagramConditions, PathOutage
from sidelight_server.tools.simulation.simulator import Simulation
from sidelight_server.tools.simulation.websocket_link import TcpConditions
from tests.benchmarks import fec_peer
from tests.benchmarks.curves import quality_of, table

SEEDS = range(10)
LOSSES = 0.1, 0.2, 0.3, 0.4
BURSTS_S = 0.05, 0.2
OVERHEADS = 0.15, 0.3, 0.5, 0.75, 1.0, 1.5


class Run:
    """A frame that is never put out counts as the one before it."""

    def __init__(self, frames, rate, link, options=None, **coding):
        coding = Coding(**{"profile": Profile.ROBUST} | coding)
        is_robust = coding.profile is Profile.ROBUST
        decoder = (RobustDecoder if is_robust else WynerZivDecoder)(options or DecoderOptions())
        simulation, shown, delays = Simulation(coding, rate, decoder, link, True), {}, []
        for own in simulation.play(frames):
            shown[round(own.frame.time_us * rate / 1e6)] = own.frame
            delays.append(simulation.now - simulation.start_s - own.frame.time_us / 1e6)
        self.missing, self.delay_s = len(frames) - len(shown), np.percentile(delays, 95)
        self.frames = [shown[min(shown)]]
        for number in range(1, len(frames)):
            self.frames.append(shown.get(number, self.frames[-1]))
        self.psnr = quality_of(self.frames, frames).psnr
        self.size = simulation.up.size + simulation.down.size


def mean(values):
    return float(np.mean(list(values)))


def by_loss(clip, frames):
    efficient = Run(frames, clip.rate, TcpConditions(), profile=Profile.EFFICIENT)
    clean = Run(frames, clip.rate, DatagramConditions())
    runs = []
    for loss in LOSSES:
        own = (Run(frames, clip.rate, DatagramConditions(loss=loss, seed=seed)) for seed in SEEDS)
        runs.append([(run.psnr, run.missing) for run in own])
    psnrs = [clean.psnr, *(mean(psnr for psnr, _ in own) for own in runs)]
    row = [f"{efficient.psnr:.2f}", f"{clean.size / efficient.size:.2f}", f"{clean.psnr:.2f}"]
    row += [f"{psnr - clean.psnr:+.2f}" for psnr in psnrs[1:]]
    return clean, psnrs, [*row, sum(n for own in runs for _, n in own), f"{clean.delay_s:.1f} s"]


def against_the_peer(clip, frames, clean, burst_s, peers):
    """The curves of both, by loss. The peer takes the overhead that suits it best at 10%."""

    def radios(loss):
        return [
            DatagramConditions(loss=loss, burst_s=burst_s, seed=seed)
            for seed in SEEDS[: 10 if loss else 1]
        ]

    def theirs(overhead, loss):
        peer = fec_peer.matched(frames, clip.rate, clean.size, overhead, peers)
        return mean(quality_of(peer.through(own, overhead), frames).psnr for own in radios(loss))

    best, losses = max(OVERHEADS, key=lambda overhead: theirs(overhead, 0.1)), (0, *LOSSES)
    ours = [mean(Run(frames, clip.rate, own).psnr for own in radios(loss)) for loss in losses]
    return ours, [theirs(best, loss) for loss in losses], best


def with_two_paths(clip, frames):
    both = Run(frames, clip.rate, DatagramConditions(paths=2))
    row = [f"{clip.kbps(both.size):.0f}", f"{both.psnr:.2f}"]
    for dead in (1, 0):
        run = Run(frames, clip.rate, DatagramConditions(paths=2, outages=(PathOutage(dead),)))
        first, count = 1 - dead, len(frames)
        repeated = [run.frames[max(n - (n - first) % 2, first)] for n in range(count)]
        row += [f"{run.psnr:.2f}", f"{run.psnr - quality_of(repeated, frames).psnr:+.2f}"]
    return row


def concealing(frames, gap=4):
    """A run of macroblocks, a fifth of the picture, is lost from frames that are `gap` apart."""
    pairs, row = list(pairwise(frames[::gap]))[:25], []
    for method in (Concealment.SPATIAL, Concealment.TEMPORAL, Concealment.HYBRID):
        psnrs = []
        for chance in map(np.random.default_rng, SEEDS):
            shown = [_concealed(*pair, method, chance) for pair in pairs]
            psnrs.append(quality_of(shown, [frame for _, frame in pairs]).psnr)
        row.append(f"{mean(psnrs):.2f}")
    return row


def _concealed(earlier, frame, method, chance):
    picture = BlockPicture(*(plane.copy() for plane in BlockPicture.of(frame).planes))
    rows, columns = picture.grid
    lost = np.zeros((-(-rows // 2), -(-columns // 2)), np.bool_)
    lost.ravel()[chance.integers(lost.size - lost.size // 5) :][: lost.size // 5] = True
    lost = lost.repeat(2, axis=0).repeat(2, axis=1)[:rows, :columns].copy()
    for plane, side in zip(picture.planes, (8, 4, 4), strict=True):
        plane[np.kron(lost, np.ones((side, side), np.bool_))] = 0
    conceal(picture, lost, ReferenceFrame(BlockPicture.of(earlier), 0), method)
    return picture.cropped(frame.width, frame.height, 0, frame.colours)


def enhancing(clip, frames):
    row, alone = [], DecoderOptions(enhancement=False)
    for kind in Enhancement:
        for codec in (KeyCodec.H264, KeyCodec.JPEG):
            base, full = (
                Run(frames, clip.rate, DatagramConditions(), options, enhance=kind, key_codec=codec)
                for options in (alone, None)
            )
            kbps = 8 * full.size * clip.rate / len(frames) / 1000
            row.append(f"{base.psnr:.1f} to {full.psnr:.1f}, {float(kbps):.0f} kbit/s")
    return row


def run(clips, server, output):
    losses, bursts, paths, holes, layers = ([] for _ in range(5))
    figure, axes = plt.subplots(
        1, len(clips), figsize=(3.6 * len(clips), 3.8), squeeze=False, layout="constrained"
    )
    for clip, plot in zip(clips, axes[0], strict=True):
        frames, percents, peers = clip.frames(), [0, *(100 * loss for loss in LOSSES)], {}
        clean, curve, row = by_loss(clip, frames)
        losses.append([clip.name, *row])
        plot.plot(percents, curve, "o-", color="C0", label="Sidelight, no fades")
        for burst_s, line in zip(BURSTS_S, ("--", ":"), strict=True):
            ours, theirs, overhead = against_the_peer(clip, frames, clean, burst_s, peers)
            name, gains = f"{1000 * burst_s:.0f} ms", np.subtract(ours, theirs)
            bursts.append([clip.name, name, f"{overhead:.0%}", *(f"{g:+.1f}" for g in gains)])
            plot.plot(percents, ours, f"o{line}", color="C0", label=f"Sidelight, {name}")
            plot.plot(percents, theirs, f"s{line}", color="C1", label=f"x264 + RS, {name}")
        plot.set(title=f"{clip.name}, {clip.kbps(clean.size):.0f} kbit/s", xlabel="loss, %")
        plot.set_ylabel("PSNR, dB")
        plot.grid(alpha=0.3)
        paths.append([clip.name, *with_two_paths(clip, frames)])
        holes.append([clip.name, *concealing(frames)])
        layers.append([clip.name, *enhancing(clip, frames[:50])])
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=5)
    figure.savefig(output / "lossy.png", dpi=90)
    at = [f"{loss:.0%}" for loss in LOSSES]
    tables = (
        (
            ["efficient, dB", "times its bits", "no loss, dB", *at, "frames missing", "delay"],
            losses,
        ),
        (["fades", "peer's parity", "0%", *at], bursts),
        (["kbit/s", "both, dB", "first alone", "gain", "second alone", "gain"], paths),
        (["spatial", "temporal", "hybrid"], holes),
        ([f"{kind} over {base}" for kind in Enhancement for base in ("H.264", "JPEG")], layers),
    )
    return "\n\n".join(table(["clip", *heads], rows) for heads, rows in tables)
