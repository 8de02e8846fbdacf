"""What a private tenth of the picture costs, at equal PSNR of the restored video."""

from concurrent.futures import ThreadPoolExecutor
from itertools import cycle, islice, pairwise

import numpy as np

from sidelight.keys import read_keys
from sidelight.privacy.restorer import RegionRestorer
from sidelight_server.recording.fragment import fragments_in
from tests.benchmarks.capacity import plain_server, workshop
from tests.benchmarks.curves import Point, extra_bits, quality_of, table
from tests.benchmarks.rates import OPENING_BYTES, QPS, stream
from tests.support.footage import read, write_y4m

SIDE = 0.1**0.5
REPEATS, LENGTH = 3, 900  # for CPU: runs, and frames in each


def placings(frames):
    """The middle; and of 25 places, those where least and most changes."""
    change = sum(np.abs(a.y.astype(np.int16) - b.y) > 12 for a, b in pairwise(frames))
    size = [round(SIDE * side / 2) * 2 for side in change.shape[::-1]]
    starts = [
        [round(share * (side - own) / 2) * 2 for share in np.linspace(0, 1, 5)]
        for side, own in zip(change.shape[::-1], size, strict=True)
    ]
    ranked = sorted(
        (change[y : y + size[1], x : x + size[0]].sum(), x, y) for x in starts[0] for y in starts[1]
    )
    corners = {
        "calmest": ranked[0][1:],
        "middle": (starts[0][2], starts[1][2]),
        "busiest": ranked[-1][1:],
    }
    return {name: ",".join(map(str, (*corner, *size))) for name, corner in corners.items()} | {
        "following motion": "motion"
    }


def restored(server, name):
    """The frames that left the decoder, with the sealed layer that was recorded."""
    keys, data = read_keys(server.folder / "data/private.key"), server.folder / "data"
    files = sorted(data.glob(f"recordings/{name}/*/*.mp4"))
    fragments = [own for path in files for own, _ in fragments_in(path.read_bytes())]
    veil, times = RegionRestorer(fragments[0].session_id), []
    for own in fragments:
        veil.add(own.gop_payloads or ())
        times += [start - own.start_us + own.first_us for start in own.starts_us]
    frames = read(server.dump(name))
    return [veil.restore(frame, at, keys).frame for frame, at in zip(frames, times, strict=True)]


def curve(server, clip, originals, *flags):
    points = []
    for qp in QPS:
        name, *_ = stream(server, clip.path, "--qp", qp, *flags)
        stats, psnr = (
            server.state(name)["stats"],
            quality_of(restored(server, name), originals).psnr,
        )
        points.append(
            Point(clip.kbps(stats["bytes_up"] + stats["bytes_down"] + OPENING_BYTES), psnr)
        )
        server.dump(name).unlink()
    return points


def cpu_seconds(server, path, flags):
    """All at once, at the default QP, so that the machine's changes of pace reach them alike."""
    with ThreadPoolExecutor(len(flags)) as pool:
        return np.array(list(pool.map(lambda own: stream(server, path, *own)[1], flags)))


def cpu_growth(frames, rate, flags):
    """Against the first flags, in each run. Start-up is taken off."""
    with workshop() as (folder, spawn):
        server, to_and_fro = (
            plain_server(folder, spawn),
            islice(cycle(frames + frames[::-1]), LENGTH),
        )
        paths = (
            write_y4m(folder / "a.y4m", to_and_fro, rate),
            write_y4m(folder / "b.y4m", frames[:1]),
        )
        idle = np.median([cpu_seconds(server, paths[1], flags) for _ in range(REPEATS)], axis=0)
        runs = [cpu_seconds(server, paths[0], flags) - idle for _ in range(REPEATS)]
    return np.transpose([own / own[0] - 1 for own in runs])


def run(clips, server, output):
    rows = []
    for clip in clips:
        originals = clip.frames()
        flags = {"none": ()} | {
            name: ("--private", own) for name, own in placings(originals).items()
        }
        cpu = cpu_growth(originals, clip.rate, list(flags.values()))
        plain, *others = (curve(server, clip, originals, *own) for own in flags.values())
        for name, own, runs in zip(list(flags)[1:], others, cpu[1:], strict=True):
            spread = "{:+.0%} ({:+.0%} to {:+.0%})".format(*np.percentile(runs, (50, 0, 100)))
            rows.append([clip.name, name, f"{extra_bits(own, plain):+.0f}%", spread])
    return table(["clip", "region", "bits", "camera CPU"], rows)
