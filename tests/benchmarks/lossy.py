"""Measures the robust profile on lossy links, beside x264 with Reed-Solomon packets.

Each figure is the mean of the PSNRs of one loss pattern for each of `SEEDS`. All headers and repair
packets are counted.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np

from sidelight.coding import Coding, Enhancement, KeyCodec, Profile
from sidelight.kernels.picture import BlockPicture
from sidelight.media.frame import Frame
from sidelight_server.decoder.concealment import Concealment, conceal
from sidelight_server.decoder.options import DecoderOptions
from sidelight_server.decoder.profiles import create_decoder
from sidelight_server.decoder.side_information.frames import ReferenceFrame
from sidelight_server.tools.simulation.datagram_link import DatagramConditions, PathOutage
from sidelight_server.tools.simulation.simulator import Simulation
from sidelight_server.tools.simulation.websocket_link import TcpConditions
from tests.benchmarks.curves import quality_of
from tests.benchmarks.fec_peer import PeerRateSearch
from tests.benchmarks.harness import paragraphs, table

SEEDS = range(10)
LOSSES = 0.1, 0.2, 0.3, 0.4
FADES_S = 0.05, 0.2  # mean lengths
PEER_OVERHEADS = 0.15, 0.3, 0.5, 0.75, 1.0, 1.5
PEER_TUNING_LOSS = 0.1  # The peer takes the overhead that suits it best at this loss.

CONCEALMENTS = Concealment.SPATIAL, Concealment.TEMPORAL, Concealment.HYBRID
CONCEALED_FRAMES = 25
KEY_FRAME_DISTANCE = 4  # in frames, from a damaged key frame to the one before it

BASE_CODECS = {"H.264": KeyCodec.H264, "JPEG": KeyCodec.JPEG}
ENHANCED_FRAMES = 50

ROBUST = Coding(profile=Profile.ROBUST)


@dataclass(frozen=True, kw_only=True)
class Playback:
    """What a viewer sees of one live simulation."""

    frames: list[Frame]  # A frame that was never output is replaced by the one before it.
    psnr: float
    missing_frames: int
    delay_s: float  # the 95th percentile
    size: int  # bytes, in both directions


class FadeComparison(NamedTuple):
    """Both systems' PSNRs under fades of one length: with no loss, and then at each of `LOSSES`."""

    fade_s: float
    our_psnrs: list[float]
    peer_psnrs: list[float]
    peer_overhead: float

    @property
    def label(self):
        return f"{1000 * self.fade_s:.0f} ms"


def play(originals, rate, link, coding=ROBUST, options=None):
    decoder = create_decoder(coding.profile, options or DecoderOptions())
    simulation = Simulation(coding, rate, decoder, link, live=True)
    frames_by_number = {}
    delays_s = []
    for decoded in simulation.play(originals):
        time_us = decoded.frame.time_us
        frames_by_number[round(time_us * rate / 1e6)] = decoded.frame
        delays_s.append(simulation.now - simulation.start_s - time_us / 1e6)

    frames = [frames_by_number[min(frames_by_number)]]
    for number in range(1, len(originals)):
        frames.append(frames_by_number.get(number, frames[-1]))
    return Playback(
        frames=frames,
        psnr=quality_of(frames, originals).psnr,
        missing_frames=len(originals) - len(frames_by_number),
        delay_s=np.percentile(delays_s, 95),
        size=simulation.up.size + simulation.down.size,
    )


def mean(values):
    return float(np.mean(list(values)))


def loss_patterns(loss, fade_s=0.0):
    """Return a link for each seed, or only one if nothing is lost."""
    seeds = SEEDS if loss else SEEDS[:1]
    return [DatagramConditions(loss=loss, burst_s=fade_s, seed=seed) for seed in seeds]


def independent_losses(clip, frames, clean):
    """Return the PSNR at each of `LOSSES`, and the clip's row. `clean` is its lossless playback."""
    efficient = play(frames, clip.rate, TcpConditions(), Coding(profile=Profile.EFFICIENT))
    mean_psnrs = []
    missing_frames = 0
    for loss in LOSSES:
        psnrs = []
        for link in loss_patterns(loss):
            playback = play(frames, clip.rate, link)
            psnrs.append(playback.psnr)
            missing_frames += playback.missing_frames
        mean_psnrs.append(mean(psnrs))
    row = [
        clip.name,
        f"{efficient.psnr:.2f}",
        f"{clean.size / efficient.size:.2f}",
        f"{clean.psnr:.2f}",
        *(f"{psnr - clean.psnr:+.2f}" for psnr in mean_psnrs),
        missing_frames,
        f"{clean.delay_s:.1f} s",
    ]
    return mean_psnrs, row


def compare_under_fades(clip, frames, size):
    """Yield a comparison for each of `FADES_S`, with a peer that also sends `size` bytes."""
    search = PeerRateSearch(frames, clip.rate)

    def our_psnr(loss, fade_s):
        return mean(play(frames, clip.rate, link).psnr for link in loss_patterns(loss, fade_s))

    def peer_psnr(loss, fade_s, overhead):
        stream = search.nearest(size, overhead)
        links = loss_patterns(loss, fade_s)
        return mean(quality_of(stream.transmit(link, overhead), frames).psnr for link in links)

    for fade_s in FADES_S:
        psnr_by_overhead = {
            overhead: peer_psnr(PEER_TUNING_LOSS, fade_s, overhead) for overhead in PEER_OVERHEADS
        }
        best_overhead = max(psnr_by_overhead, key=psnr_by_overhead.get)
        yield FadeComparison(
            fade_s,
            our_psnrs=[our_psnr(loss, fade_s) for loss in (0, *LOSSES)],
            peer_psnrs=[peer_psnr(loss, fade_s, best_overhead) for loss in (0, *LOSSES)],
            peer_overhead=best_overhead,
        )


def fade_row(clip, comparison):
    gains = np.subtract(comparison.our_psnrs, comparison.peer_psnrs)
    parity = f"{comparison.peer_overhead:.0%}"
    return [clip.name, comparison.label, parity, *(f"{gain:+.1f}" for gain in gains)]


def two_paths_row(clip, frames):
    """Measure two descriptions on two paths, and each alone against repeating its frames."""
    both = play(frames, clip.rate, DatagramConditions(paths=2))
    row = [clip.name, f"{clip.kbps(both.size):.0f}", f"{both.psnr:.2f}"]
    for working_path in (0, 1):
        outage = PathOutage(path=1 - working_path)
        alone = play(frames, clip.rate, DatagramConditions(paths=2, outages=(outage,)))
        # A path carries every second frame, starting with the frame of its own number.
        repeated = []
        for number in range(len(frames)):
            last_received = number - (number - working_path) % 2
            repeated.append(alone.frames[max(last_received, working_path)])
        gain = alone.psnr - quality_of(repeated, frames).psnr
        row += [f"{alone.psnr:.2f}", f"{gain:+.2f}"]
    return row


def concealment_row(clip, frames):
    pairs = list(pairwise(frames[::KEY_FRAME_DISTANCE]))[:CONCEALED_FRAMES]
    originals = [frame for _, frame in pairs]
    row = [clip.name]
    for method in CONCEALMENTS:
        psnrs = []
        for seed in SEEDS:
            rng = np.random.default_rng(seed)
            concealed = [
                damage_and_conceal(frame, earlier, method, rng) for earlier, frame in pairs
            ]
            psnrs.append(quality_of(concealed, originals).psnr)
        row.append(f"{mean(psnrs):.2f}")
    return row


def damage_and_conceal(frame, earlier, method, rng):
    """Lose a run of macroblocks that is a fifth of the frame, and return it concealed."""
    picture = BlockPicture(*(plane.copy() for plane in BlockPicture.of(frame).planes))
    rows, columns = picture.grid
    lost_macroblocks = np.zeros(((rows + 1) // 2, (columns + 1) // 2), np.bool_)
    run_length = lost_macroblocks.size // 5
    run_start = rng.integers(lost_macroblocks.size - run_length)
    lost_macroblocks.flat[run_start : run_start + run_length] = True
    lost_blocks = lost_macroblocks.repeat(2, axis=0).repeat(2, axis=1)[:rows, :columns].copy()
    for plane, block_side in zip(picture.planes, (8, 4, 4), strict=True):
        lost_samples = lost_blocks.repeat(block_side, axis=0).repeat(block_side, axis=1)
        plane[lost_samples] = 0
    conceal(picture, lost_blocks, ReferenceFrame(BlockPicture.of(earlier), 0), method)
    return picture.cropped(frame.width, frame.height, 0, frame.colours)


def enhancement_row(clip, frames):
    """Measure the base layer's PSNR, the enhanced PSNR, and the rate of both layers together."""
    link = DatagramConditions()
    row = [clip.name]
    for kind in Enhancement:
        for codec in BASE_CODECS.values():
            coding = Coding(profile=Profile.ROBUST, enhance=kind, key_codec=codec)
            base = play(frames, clip.rate, link, coding, DecoderOptions(enhancement=False))
            enhanced = play(frames, clip.rate, link, coding)
            kbps = float(8 * enhanced.size * clip.rate / len(frames) / 1000)
            row.append(f"{base.psnr:.1f} to {enhanced.psnr:.1f}, {kbps:.0f} kbit/s")
    return row


def plot_clip(axes, title, psnrs_without_fades, comparisons):
    percents = [0, *(100 * loss for loss in LOSSES)]
    axes.plot(percents, psnrs_without_fades, "o-", color="C0", label="Sidelight, no fades")
    for comparison, line in zip(comparisons, ("--", ":"), strict=True):
        fade = comparison.label
        axes.plot(
            percents, comparison.our_psnrs, f"o{line}", color="C0", label=f"Sidelight, {fade}"
        )
        axes.plot(
            percents, comparison.peer_psnrs, f"s{line}", color="C1", label=f"x264 + RS, {fade}"
        )
    axes.set(title=title, xlabel="loss, %", ylabel="PSNR, dB")
    axes.grid(alpha=0.3)


def run(setup):
    clips = setup.clips
    figure, grid = plt.subplots(
        1, len(clips), figsize=(3.6 * len(clips), 3.8), squeeze=False, layout="constrained"
    )
    loss_rows = []
    fade_rows = []
    path_rows = []
    concealment_rows = []
    enhancement_rows = []
    for clip, axes in zip(clips, grid[0], strict=True):
        frames = clip.frames()
        clean = play(frames, clip.rate, DatagramConditions())
        psnrs, loss_row = independent_losses(clip, frames, clean)
        comparisons = list(compare_under_fades(clip, frames, clean.size))
        title = f"{clip.name}, {clip.kbps(clean.size):.0f} kbit/s"
        plot_clip(axes, title, [clean.psnr, *psnrs], comparisons)

        loss_rows.append(loss_row)
        fade_rows += [fade_row(clip, comparison) for comparison in comparisons]
        path_rows.append(two_paths_row(clip, frames))
        concealment_rows.append(concealment_row(clip, frames))
        enhancement_rows.append(enhancement_row(clip, frames[:ENHANCED_FRAMES]))
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=5)
    figure.savefig(setup.output_folder / "lossy.png", dpi=90)

    losses = [f"{loss:.0%}" for loss in LOSSES]
    without_loss = ["efficient, dB", "times its bits", "no loss, dB"]
    path_titles = ["kbit/s", "both, dB", "first alone", "gain", "second alone", "gain"]
    layerings = [f"{kind} over {codec}" for kind in Enhancement for codec in BASE_CODECS]
    return paragraphs(
        table(["clip", *without_loss, *losses, "frames missing", "delay"], loss_rows),
        table(["clip", "fades", "peer's parity", "0%", *losses], fade_rows),
        table(["clip", *path_titles], path_rows),
        table(["clip", *CONCEALMENTS], concealment_rows),
        table(["clip", *layerings], enhancement_rows),
    )
