"""Measures what a private tenth of the picture costs, at equal PSNR of the restored video."""

from concurrent.futures import ThreadPoolExecutor
from itertools import cycle, islice, pairwise, product

import numpy as np

from sidelight.keys import read_keys
from sidelight.privacy.restorer import RegionRestorer
from sidelight_server.recording.fragment import read_fragments
from tests.benchmarks.curves import OperatingPoint, extra_bits, quality_of
from tests.benchmarks.harness import start_default_server, table, temporary_workspace
from tests.benchmarks.rates import QPS, bytes_on_link, new_camera_name, stream
from tests.support.footage import read, write_y4m

REGION_SIDE = 0.1**0.5  # as a share of the picture's side
CHANGE_THRESHOLD = 12  # A luma sample has changed if it differs by more from the frame before.
CPU_RUNS = 3
CPU_RUN_FRAMES = 900


def regions_for(frames):
    """Return the values of `--private` to measure, by name.

    The calmest and the busiest rectangle are chosen from a grid of 5 by 5 places.
    """
    change_counts = np.zeros(frames[0].y.shape, np.int64)
    for earlier, later in pairwise(frames):
        change_counts += np.abs(earlier.y.astype(np.int16) - later.y) > CHANGE_THRESHOLD
    picture_height, picture_width = change_counts.shape
    width = _nearest_even(REGION_SIDE * picture_width)
    height = _nearest_even(REGION_SIDE * picture_height)
    shares = np.linspace(0, 1, 5)
    lefts = [_nearest_even(share * (picture_width - width)) for share in shares]
    tops = [_nearest_even(share * (picture_height - height)) for share in shares]

    def changes_at(corner):
        left, top = corner
        return change_counts[top : top + height, left : left + width].sum()

    def rectangle_at(left, top):
        return f"{left},{top},{width},{height}"

    corners = sorted(product(lefts, tops), key=changes_at)
    return {
        "calmest": rectangle_at(*corners[0]),
        "middle": rectangle_at(lefts[2], tops[2]),
        "busiest": rectangle_at(*corners[-1]),
        "following motion": "motion",
    }


def _nearest_even(value):
    return round(value / 2) * 2


def recorded_fragments(server, name):
    fragments = []
    for path in sorted(server.folder.glob(f"data/recordings/{name}/*/*.mp4")):
        with path.open("rb") as file:
            fragments += [fragment for fragment, _ in read_fragments(file, path.stat().st_size)]
    return fragments


def restored_frames(server, name):
    """Return the decoder's output, with the private regions restored from the recording."""
    keys = read_keys(server.folder / "data/private.key")
    fragments = recorded_fragments(server, name)
    restorer = RegionRestorer(fragments[0].session_id)
    stream_times_us = []
    for fragment in fragments:
        restorer.add(fragment.gop_payloads or ())
        to_stream_time_us = fragment.first_us - fragment.start_us
        stream_times_us += [start_us + to_stream_time_us for start_us in fragment.starts_us]
    return [
        restorer.restore(frame, time_us, keys).frame
        for frame, time_us in zip(read(server.dump(name)), stream_times_us, strict=True)
    ]


def restored_curve(server, clip, originals, *flags):
    curve = []
    for qp in QPS:
        name = new_camera_name()
        stream(server, name, clip.path, "--qp", qp, *flags)
        kbps = clip.kbps(bytes_on_link(server, name))
        psnr = quality_of(restored_frames(server, name), originals).psnr
        curve.append(OperatingPoint(kbps, psnr))
        server.dump(name).unlink()
    return curve


def cameras_cpu_seconds(server, path, flags_by_camera):
    """Return each camera's CPU, at the default QP.

    They all run at once, so that changes in the machine's speed affect them alike.
    """
    with ThreadPoolExecutor(len(flags_by_camera)) as pool:
        futures = [
            pool.submit(stream, server, new_camera_name(), path, *flags)
            for flags in flags_by_camera
        ]
    return np.array([future.result().camera_cpu_s for future in futures])


def extra_cpu(frames, rate, regions):
    """Return the share of CPU that each region adds, as (regions, runs). Start-up is taken off."""
    flags_by_camera = [(), *(("--private", region) for region in regions)]
    with temporary_workspace() as (folder, spawn):
        server = start_default_server(folder, spawn)
        looped = islice(cycle(frames + frames[::-1]), CPU_RUN_FRAMES)
        long_clip = write_y4m(folder / "long.y4m", looped, rate)
        one_frame = write_y4m(folder / "single.y4m", frames[:1])

        def measure(path):
            runs = [cameras_cpu_seconds(server, path, flags_by_camera) for _ in range(CPU_RUNS)]
            return np.transpose(runs)

        start_up_s = np.median(measure(one_frame), axis=1, keepdims=True)
        cpu_s = measure(long_clip) - start_up_s
    return cpu_s[1:] / cpu_s[0] - 1


def run(setup):
    rows = []
    for clip in setup.clips:
        originals = clip.frames()
        regions = regions_for(originals)
        cpu_by_region = extra_cpu(originals, clip.rate, regions.values())
        baseline = restored_curve(setup.server, clip, originals)
        for (name, region), cpu in zip(regions.items(), cpu_by_region, strict=True):
            curve = restored_curve(setup.server, clip, originals, "--private", region)
            bits_cell = f"{extra_bits(curve, baseline):+.0f}%"
            cpu_cell = f"{np.median(cpu):+.0%} ({cpu.min():+.0%} to {cpu.max():+.0%})"
            rows.append([clip.name, name, bits_cell, cpu_cell])
    return table(["clip", "region", "bits", "camera CPU"], rows)
