"""Bits and CPU of real cameras and a real server, beside x264's presets and MJPEG."""

import os
import time
from itertools import count

import matplotlib.pyplot as plt
import psutil

from sidelight_server.tools.simulation.websocket_link import OPENING_DOWN, OPENING_UP
from tests.benchmarks import peers
from tests.benchmarks.curves import Point, cpu_ratio, extra_bits, quality_of, table
from tests.support.footage import read, write_y4m

QPS = 22, 27, 32, 37
PRESETS = "ultrafast", "veryfast", "medium"
OPENING_BYTES = OPENING_UP + OPENING_DOWN  # which the server's statistics leave out
_names = map("camera{}".format, count())


def stream(server, path, *flags):
    """The camera's name, then seconds: of its CPU, of the server's, and of the clock."""
    name, watched = next(_names), psutil.Process(server.process.popen.pid)
    before, began = sum(watched.cpu_times()[:2]), time.monotonic()
    camera = server.camera(name, path, "--pace", "fast", *flags)
    _, camera.popen.returncode, usage = os.wait4(camera.popen.pid, 0)
    assert camera.popen.returncode == 0, camera.log
    spent = sum(watched.cpu_times()[:2]) - before
    return name, usage.ru_utime + usage.ru_stime, spent, time.monotonic() - began


def sidelight(server, clip):
    """Start-up is the median of three streams of one frame, and is taken off."""
    originals, points = clip.frames(), []
    single = write_y4m(server.folder / "single.y4m", originals[:1])
    idle = [
        sorted(column)[1]
        for column in zip(*(stream(server, single)[1:] for _ in range(3)), strict=True)
    ]
    for qp in QPS:
        name, *seconds = stream(server, clip.path, "--qp", qp)
        camera, decoder, wall = (
            max(a - b, 1e-3) / clip.count for a, b in zip(seconds, idle, strict=True)
        )
        stats, psnr = (
            server.state(name)["stats"],
            quality_of(read(server.dump(name)), originals).psnr,
        )
        kbps = clip.kbps(stats["bytes_up"] + stats["bytes_down"] + OPENING_BYTES)
        points.append(Point(kbps, psnr, 1000 * camera, 1000 * decoder, 1 / wall))
        server.dump(name).unlink()
    return points


def run(clips, server, output):
    results, rows = {}, []
    for clip in clips:
        ours, others = (
            sidelight(server, clip),
            {preset: peers.x264(clip, preset) for preset in PRESETS},
        )
        others["MJPEG"] = peers.mjpeg(clip)
        results[clip.name] = {"Sidelight": ours} | others
        bits = [f"{extra_bits(ours, peer):+.0f}%" for peer in others.values()]
        camera, decoder = (
            cpu_ratio(ours, "encode_ms", others["ultrafast"]),
            cpu_ratio(ours, "decode_ms", others["medium"]),
        )
        speeds = " to ".join(f"{point.fps / clip.rate:.1f}" for point in (ours[0], ours[-1]))
        rows.append([clip.name, *bits, f"{camera:.2f}", f"{decoder:.1f}", speeds])
    _plot(results, output)
    heads = [f"bits vs {name}" for name in (*PRESETS, "MJPEG")]
    return table(
        ["clip", *heads, "camera CPU vs ultrafast", "server CPU vs medium", "times real time"], rows
    )


def _plot(results, output):
    figure, axes = plt.subplots(
        2, len(results), figsize=(3.1 * len(results), 6), squeeze=False, layout="constrained"
    )
    for (name, curves), (above, below) in zip(results.items(), axes.T, strict=True):
        for label, curve in curves.items():
            style = {
                "label": label,
                "linewidth": 2.5 if label == "Sidelight" else 1,
                "markersize": 4,
            }
            above.semilogx([p.kbps for p in curve], [p.psnr for p in curve], "o-", **style)
            place = (
                cpu_ratio(curve, "encode_ms", curves["ultrafast"]),
                1 + extra_bits(curve, curves["ultrafast"]) / 100,
            )
            below.loglog(*place, "o", markersize=9 if label == "Sidelight" else 6)
        above.set(title=name, xlabel="kbit/s", ylabel="PSNR, dB")
        below.set(
            xlabel="encoder CPU / ultrafast's",
            ylabel="bits / ultrafast's",
            xlim=(0.3, 20),
            ylim=(0.15, 30),
        )
        for axis in (below.xaxis, below.yaxis):
            axis.set_major_formatter("{x:g}")
        for plot in (above, below):
            plot.grid(alpha=0.3)
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=5)
    figure.savefig(output / "rates.png", dpi=90)
