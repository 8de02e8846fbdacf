"""Measures the bits and CPU of real cameras and a real server, beside x264's presets and MJPEG."""

import os
import time
from itertools import count
from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np

from sidelight_server.tools.simulation.websocket_link import OPENING_DOWN, OPENING_UP
from tests.benchmarks import peers
from tests.benchmarks.curves import OperatingPoint, cpu_ratio, extra_bits, quality_of
from tests.benchmarks.harness import cpu_seconds, table
from tests.support.footage import read, write_y4m

QPS = 22, 27, 32, 37
PRESETS = "ultrafast", "veryfast", "medium"
PEERS = *PRESETS, "MJPEG"
MIN_SECONDS = 1e-3  # A very short clip may seem to take less time than start-up alone.

_camera_numbers = count()


class StreamTimes(NamedTuple):
    """How many seconds one stream took."""

    camera_cpu_s: float
    server_cpu_s: float
    elapsed_s: float


def new_camera_name():
    """Return a name that no camera has had, so that its statistics and recordings start empty."""
    return f"camera{next(_camera_numbers)}"


def stream(server, name, path, *flags):
    """Run a camera that sends a file as fast as it is decoded, and return its `StreamTimes`."""
    server_cpu_before_s = cpu_seconds(server)
    started_at = time.monotonic()
    camera = server.camera(name, path, "--pace", "fast", *flags)
    _, status, usage = os.wait4(camera.popen.pid, 0)
    camera.popen.returncode = status  # Popen cannot wait for the process a second time.
    assert status == 0, camera.log
    return StreamTimes(
        camera_cpu_s=usage.ru_utime + usage.ru_stime,
        server_cpu_s=cpu_seconds(server) - server_cpu_before_s,
        elapsed_s=time.monotonic() - started_at,
    )


def bytes_on_link(server, name):
    """Return a camera's traffic in both directions, with the opening that statistics leave out."""
    stats = server.state(name)["stats"]
    return stats["bytes_up"] + stats["bytes_down"] + OPENING_UP + OPENING_DOWN


def sidelight_curve(server, clip):
    """Measure the clip at each of `QPS`.

    Start-up is taken off the times. It is the median of three streams of one frame.
    """
    originals = clip.frames()
    one_frame = write_y4m(server.folder / "single.y4m", originals[:1])
    start_up = np.median([stream(server, new_camera_name(), one_frame) for _ in range(3)], axis=0)
    curve = []
    for qp in QPS:
        name = new_camera_name()
        times = stream(server, name, clip.path, "--qp", qp)
        per_frame = StreamTimes(*np.maximum(times - start_up, MIN_SECONDS) / clip.count)
        point = OperatingPoint(
            kbps=clip.kbps(bytes_on_link(server, name)),
            psnr=quality_of(read(server.dump(name)), originals).psnr,
            encode_ms=1000 * per_frame.camera_cpu_s,
            decode_ms=1000 * per_frame.server_cpu_s,
            fps=1 / per_frame.elapsed_s,
        )
        curve.append(point)
        server.dump(name).unlink()
    return curve


def all_curves(server, clip):
    """Return the curves of Sidelight and of `PEERS`, by name."""
    curves = {"Sidelight": sidelight_curve(server, clip)}
    for preset in PRESETS:
        curves[preset] = peers.x264(clip, preset)
    curves["MJPEG"] = peers.mjpeg(clip)
    return curves


def clip_row(clip, curves):
    ours = curves["Sidelight"]
    camera_cpu = cpu_ratio(ours, "encode_ms", curves["ultrafast"])
    server_cpu = cpu_ratio(ours, "decode_ms", curves["medium"])
    return [
        clip.name,
        *(f"{extra_bits(ours, curves[peer]):+.0f}%" for peer in PEERS),
        f"{camera_cpu:.2f}",
        f"{server_cpu:.1f}",
        f"{ours[0].fps / clip.rate:.1f} to {ours[-1].fps / clip.rate:.1f}",
    ]


def plot_psnr_against_rate(axes, clip, curves):
    for name, curve in curves.items():
        rates = [point.kbps for point in curve]
        psnrs = [point.psnr for point in curve]
        width = 2.5 if name == "Sidelight" else 1
        axes.semilogx(rates, psnrs, "o-", label=name, linewidth=width, markersize=4)
    axes.set(title=clip.name, xlabel="kbit/s", ylabel="PSNR, dB")
    axes.grid(alpha=0.3)


def plot_bits_against_cpu(axes, curves):
    for name, curve in curves.items():
        relative_cpu = cpu_ratio(curve, "encode_ms", curves["ultrafast"])
        relative_bits = 1 + extra_bits(curve, curves["ultrafast"]) / 100
        axes.loglog(relative_cpu, relative_bits, "o", markersize=9 if name == "Sidelight" else 6)
    axes.set(xlabel="encoder CPU / ultrafast's", xlim=(0.3, 20))
    axes.set(ylabel="bits / ultrafast's", ylim=(0.15, 30))
    axes.xaxis.set_major_formatter("{x:g}")
    axes.yaxis.set_major_formatter("{x:g}")
    axes.grid(alpha=0.3)


def run(setup):
    clips = setup.clips
    figure, grid = plt.subplots(
        2, len(clips), figsize=(3.1 * len(clips), 6), squeeze=False, layout="constrained"
    )
    rows = []
    for clip, (upper_axes, lower_axes) in zip(clips, grid.T, strict=True):
        curves = all_curves(setup.server, clip)
        rows.append(clip_row(clip, curves))
        plot_psnr_against_rate(upper_axes, clip, curves)
        plot_bits_against_cpu(lower_axes, curves)
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=5)
    figure.savefig(setup.output_folder / "rates.png", dpi=90)
    titles = [
        "clip",
        *(f"bits vs {peer}" for peer in PEERS),
        "camera CPU vs ultrafast",
        "server CPU vs medium",
        "times real time",
    ]
    return table(titles, rows)
