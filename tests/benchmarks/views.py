"""Measures joint decoding with reference views, its fusion rules, and the wavelet profile.

Clips are taken in pairs, by name: a camera, and then its neighbour. A rendered scene is added, with
one neighbour and with two. A camera's pictures are the same with neighbours and without, so bits
are compared at equal QP.
"""

import time
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple
from unittest import mock

import matplotlib.pyplot as plt
import numpy as np

from sidelight.coding import Coding, Profile
from sidelight.kernels.native import BANDS
from sidelight.kernels.picture import BlockPicture
from sidelight_server.decoder.multiview.fusion import FUSION_RULES, InterViewModel
from sidelight_server.decoder.multiview.geometry import align_frame, estimate_homography
from sidelight_server.decoder.multiview.prediction import INTER_VIEW_METHODS
from sidelight_server.decoder.multiview.reference_views import ReferenceViews
from sidelight_server.decoder.options import DecoderOptions
from sidelight_server.decoder.side_information import discover
from sidelight_server.decoder.side_information.frames import (
    LUMA_SAMPLES,
    ReferenceFrame,
    block_numbers,
    read_tiles,
)
from sidelight_server.decoder.wyner_ziv import WynerZivDecoder
from sidelight_server.tools.simulation.simulator import ReferenceCamera, Simulation
from sidelight_server.tools.simulation.websocket_link import TcpConditions
from tests.benchmarks.clips import Clip
from tests.benchmarks.curves import quality_of
from tests.benchmarks.harness import paragraphs, table
from tests.support.footage import RATE, write_y4m
from tests.support.scenes import rendered_view

QPS = 24, 32  # for the first table
QP = 28  # for the others
WAVELET_GOP_LENGTHS = 2, 4, 8, 16
# A scene is studied further only if its neighbours save more than this share of the syndromes.
MIN_SAVING = 0.03
RENDERED_FRAMES = 32
RENDERED_SIZE = 512, 288

frames_of = cache(Clip.frames)


class Scene(NamedTuple):
    """The clip of the camera that is measured, and those of its neighbours."""

    clip: Clip
    neighbours: list[Clip]

    @property
    def name(self):
        neighbours = " and ".join(neighbour.name for neighbour in self.neighbours)
        return f"{self.clip.name} with {neighbours}"

    @property
    def without_neighbours(self):
        return Scene(self.clip, [])


@dataclass(frozen=True, kw_only=True)
class SceneResult:
    """One simulation of a scene. Nothing of the neighbours' own streams is counted."""

    size: int  # bytes, in both directions
    syndrome_bits: int
    luma_psnr: float
    decoder_cpu_s: float


class JointGain(NamedTuple):
    """Decoding with the neighbours against decoding alone, as means over `QPS`."""

    syndrome_share: float  # of all bits, when decoding alone
    syndrome_ratio: float
    size_ratio: float
    cpu_ratio: float


class ReplayedSimulation:
    """Stands in for a neighbour's simulation, with frames that were decoded beforehand."""

    def play(self, decoded_frames, tracks):
        return iter(decoded_frames)


class TimedDecoder(WynerZivDecoder):
    """A decoder that adds up the CPU time of its tasks."""

    cpu_s = 0.0

    def work(self, now):
        started_at = time.process_time()
        has_worked = super().work(now)
        self.cpu_s += time.process_time() - started_at
        return has_worked


@cache
def decode_alone(clip, qp):
    decoder = WynerZivDecoder(DecoderOptions())
    simulation = Simulation(Coding(qp=qp), clip.rate, decoder, TcpConditions(), live=False)
    return list(simulation.play(frames_of(clip)))


def simulate_scene(scene, coding, options=None, inter_view_model=InterViewModel):
    """Simulate the scene's camera. Its neighbours use the default profile, at the same QP."""
    references = [
        ReferenceCamera(ReplayedSimulation(), decode_alone(neighbour, coding.qp))
        for neighbour in scene.neighbours
    ]
    buffers = [reference.view_buffer for reference in references]
    decoder = TimedDecoder(
        options or DecoderOptions(),
        reference_views=ReferenceViews(buffers) if buffers else None,
        inter_view_model=inter_view_model,
    )
    simulation = Simulation(
        coding, scene.clip.rate, decoder, TcpConditions(), live=False, references=references
    )
    originals = frames_of(scene.clip)
    frames = [decoded.frame for decoded in simulation.play(originals)]
    return SceneResult(
        size=simulation.up.size + simulation.down.size,
        syndrome_bits=decoder.stats.syndrome_bits,
        luma_psnr=quality_of(frames, originals).psnr_y,
        decoder_cpu_s=decoder.cpu_s,
    )


def joint_gain(scene, **coding_options):
    gains = []
    for qp in QPS:
        coding = Coding(qp=qp, **coding_options)
        alone = simulate_scene(scene.without_neighbours, coding)
        joint = simulate_scene(scene, coding)
        assert alone.luma_psnr == joint.luma_psnr
        gain = JointGain(
            syndrome_share=alone.syndrome_bits / 8 / alone.size,
            syndrome_ratio=joint.syndrome_bits / alone.syndrome_bits,
            size_ratio=joint.size / alone.size,
            cpu_ratio=joint.decoder_cpu_s / alone.decoder_cpu_s,
        )
        gains.append(gain)
    return JointGain(*np.mean(gains, axis=0))


def gain_row(scene, coding_name, gain):
    return [
        scene.name,
        coding_name,
        f"{gain.syndrome_share:.0%}",
        f"{gain.syndrome_ratio - 1:+.1%}",
        f"{gain.size_ratio - 1:+.1%}",
        f"{gain.cpu_ratio:.2f}",
    ]


class Originals:
    """A clip's original pictures, which only a benchmark can show to a decoder."""

    def __init__(self, clip):
        self._pictures = {frame.time_us: BlockPicture.of(frame) for frame in frames_of(clip)}

    def tiles_of(self, frame):
        """Return the true tiles of a WZ frame's coded blocks."""
        return read_tiles(self._pictures[frame.time_us], frame.blocks)

    def fuse_ideally(self, frame, prediction, temporal, inter_view):
        """Take whichever sample is closer to the original. No fusion rule can do better."""
        truth = self.tiles_of(frame)
        return np.abs(inter_view - truth) < np.abs(temporal - truth)


def observed_model(rule, originals, squared_errors):
    """Return an inter-view model that measures each layer's prediction before any bits have come.

    It fuses by `rule`, or by the network if that is None. It appends the mean squared luma error of
    each block to `squared_errors`.
    """

    class ObservedModel(InterViewModel):
        def __init__(self, estimate, views, settings):
            super().__init__(estimate, views, replace(settings, rule=rule))

        def sharpen(self, bands, distribution):
            estimate = self.estimate
            if not estimate.known_bands.any():
                truth = np.concatenate([originals.tiles_of(frame) for frame in estimate.frames])
                errors = estimate.to_tiles(self._fused_prediction()) - truth
                squared_errors.append(np.square(errors)[:, :LUMA_SAMPLES].mean(axis=1))
            return super().sharpen(bands, distribution)

        def _fused_prediction(self):
            """Return the rule's result, or without a rule the mean of the network's mixture."""
            all_bands = np.arange(BANDS, dtype=np.int32)
            single_view = DecoderOptions().load_model().predict(self.estimate, all_bands)
            joint = super().sharpen(all_bands, single_view)  # This also makes the candidates.
            if rule:
                return self.candidates[0]
            weight, first_mean, second_mean = joint[:3]
            return second_mean + weight * (first_mean - second_mean)

    return ObservedModel


def fusion_column(scene):
    """Return, by row, the PSNR of a fusion's first prediction, and the change in all bits."""
    originals = Originals(scene.clip)
    rules = {
        **FUSION_RULES,
        "temporal alone": lambda *_: np.False_,
        "inter-view alone": lambda *_: np.True_,
        "ideal": originals.fuse_ideally,
        "model": None,
    }
    alone = simulate_scene(scene.without_neighbours, Coding(qp=QP))
    column = {}
    # Without this patch, the decoder would stop using a neighbour when a poor rule saves nothing.
    with mock.patch.object(ReferenceViews, "record_saving"):
        for name, rule in rules.items():
            squared_errors = []
            model = observed_model(rule, originals, squared_errors)
            coding = Coding(qp=QP, fusion_mask=name == "mask")
            joint = simulate_scene(scene, coding, inter_view_model=model)
            psnr = 10 * np.log10(255**2 / np.concatenate(squared_errors).mean())
            column[name] = f"{psnr:.1f} dB, {joint.size / alone.size - 1:+.1%}"
        for name in INTER_VIEW_METHODS:
            joint = simulate_scene(scene, Coding(qp=QP), DecoderOptions(across_views=name))
            column[f"model, with {name} alone"] = f"{joint.size / alone.size - 1:+.1%}"
    return column


def fusion_table(scenes):
    columns = [fusion_column(scene) for scene in scenes]
    rows = [[name, *(column[name] for column in columns)] for name in columns[0]]
    return table(["fusion", *(scene.name for scene in scenes)], rows)


def saving_bound(gop_length, correlation_db, residual_db=-30.0, inaccuracy=-1.0):
    """Return the bits a sample that a neighbour can save at high rates.

    This is Flierl and Vandergheynst's model, for pictures with a correlation of 0.93 between
    adjacent samples. `inaccuracy` is the log2 of the motion's precision, so -1 is half a sample.
    """
    frequencies = (np.arange(128) + 0.5) * np.pi / 128
    radius = np.hypot(*np.meshgrid(frequencies, frequencies))
    corner_frequency = -np.log(0.93)
    spectrum = 2 * np.pi / corner_frequency**2 * (1 + (radius / corner_frequency) ** 2) ** -1.5
    residual_noise = 10 ** (residual_db / 10)
    # The part of the spectrum that two frames still share after motion compensation.
    coherence = np.exp(-((2**inaccuracy * radius) ** 2) / 24)
    inter_view_noise = (1 + residual_noise) / 10 ** (correlation_db / 10)

    # A GOP has one temporal low band, and all its other bands are high.
    low_band = spectrum * (1 + (gop_length - 1) * coherence) + residual_noise
    high_band = spectrum * (1 - coherence) + residual_noise
    low_saving = np.log2(1 + low_band / inter_view_noise)
    high_saving = np.log2(1 + high_band / inter_view_noise)
    return float(np.mean(low_saving + (gop_length - 1) * high_saving)) / 2 / gop_length


def inter_view_correlation_db(clip, neighbour):
    """Return the correlation SNR of the first frames, once the neighbour's is warped onto ours."""
    our_frame = frames_of(clip)[0]
    their_frame = frames_of(neighbour)[0]
    ours = ReferenceFrame(BlockPicture.of(our_frame), 0)
    homography = estimate_homography(our_frame.y, their_frame.y)
    theirs = ReferenceFrame(align_frame(their_frame, homography, ours.picture.grid), 0)

    everywhere = np.ones(ours.picture.grid, np.bool_)
    blocks = block_numbers(everywhere)
    disparities, _ = discover.forward_search(ours, theirs, everywhere)
    predicted = theirs.compensate(everywhere, disparities, blocks)[:, :LUMA_SAMPLES]
    truth = read_tiles(ours.picture, blocks)[:, :LUMA_SAMPLES]
    return 10 * np.log10(truth.var() / (predicted - truth).var(axis=1).mean())


def plot_wavelet_savings(axes, scene, saved_bpp):
    correlation_db = inter_view_correlation_db(scene.clip, scene.neighbours[0])
    bounds = [saving_bound(length, correlation_db) for length in WAVELET_GOP_LENGTHS]
    axes.plot(WAVELET_GOP_LENGTHS, saved_bpp, "o-", label="measured")
    axes.plot(WAVELET_GOP_LENGTHS, bounds, "--", label=f"bound at {correlation_db:.0f} dB")
    axes.set(title=scene.clip.name, xlabel="frames in a GOP", ylabel="bit/pixel saved")
    axes.set_xscale("log", base=2)
    axes.set_yscale("log")
    axes.xaxis.set_major_formatter("{x:g}")
    axes.grid(alpha=0.3)
    axes.legend()


def wavelet_table(scenes, plot_path):
    """Measure the wavelet profile with one neighbour, and plot its savings beside the bound."""
    figure, grid = plt.subplots(
        1, len(scenes), figsize=(4 * len(scenes), 3.4), squeeze=False, layout="constrained"
    )
    rows = []
    for scene, axes in zip(scenes, grid[0], strict=True):
        clip = scene.clip
        pixel_count = frames_of(clip)[0].y.size * clip.count
        saved_bpp = []
        for gop_length in WAVELET_GOP_LENGTHS:
            coding = Coding(qp=QP, profile=Profile.WAVELET, group=gop_length)
            alone = simulate_scene(scene.without_neighbours, coding)
            joint = simulate_scene(scene, coding)
            saved_bpp.append(8 * (alone.size - joint.size) / pixel_count)
            rows.append(
                [
                    clip.name,
                    gop_length,
                    f"{clip.kbps(alone.size):.0f}",
                    f"{alone.luma_psnr:.1f}",
                    f"{joint.size / alone.size - 1:+.1%}",
                ]
            )
        plot_wavelet_savings(axes, scene, saved_bpp)
    figure.savefig(plot_path, dpi=90)
    return table(["clip", "GOP", "kbit/s alone", "dB", "with the neighbour"], rows)


def rendered_scenes(folder):
    def clip_from(camera_x):
        frames = rendered_view(camera_x, RENDERED_FRAMES, RENDERED_SIZE, noise=1.5, seed=3)
        path = write_y4m(folder / f"{camera_x}.y4m", frames)
        return Clip("rendered", path, RATE, RENDERED_FRAMES)

    middle = clip_from(0.0)
    right = clip_from(0.3)
    left = clip_from(-0.3)
    return [Scene(middle, [right]), Scene(middle, [right, left])]


def run(setup):
    pairs = zip(setup.clips[::2], setup.clips[1::2], strict=False)
    scenes = [Scene(clip, [neighbour]) for clip, neighbour in pairs]
    scenes += rendered_scenes(setup.server.folder)

    gain_rows = []
    correlated = []
    for scene in scenes:
        gain = joint_gain(scene)
        gain_rows.append(gain_row(scene, "efficient", gain))
        if round(1 - gain.syndrome_ratio, 3) > MIN_SAVING:  # as the table prints it
            correlated.append(scene)
    gain_rows += [gain_row(scene, "--group 8", joint_gain(scene, group=8)) for scene in correlated]

    gain_titles = ["cameras", "coding", "syndromes' share", "syndromes", "all bits", "server CPU"]
    with_one_neighbour = [scene for scene in correlated if len(scene.neighbours) == 1]
    return paragraphs(
        table(gain_titles, gain_rows),
        fusion_table(correlated),
        wavelet_table(with_one_neighbour, setup.output_folder / "wavelet.png"),
    )
