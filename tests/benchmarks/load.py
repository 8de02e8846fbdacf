"""Measures a camera's memory, and how well the server spreads cameras over its cores."""

import os
import re
import time
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from tests.benchmarks.harness import table


class PeakMemory(NamedTuple):
    """The largest resident size of a process, in megabytes."""

    total: int
    private: int  # without the libraries' shared pages


def peak_memory(process):
    """Poll a process until it ends."""
    total_kb = 0
    private_kb = 0
    while process.popen.poll() is None:
        with suppress(OSError, ValueError):  # It may end at any moment.
            status = Path(f"/proc/{process.popen.pid}/status").read_text()
            total_kb, anonymous_kb = map(int, re.findall(r"(?:VmHWM|RssAnon):\s*(\d+)", status))
            private_kb = max(private_kb, anonymous_kb)
        time.sleep(0.01)
    return PeakMemory(total=round(total_kb / 1024), private=round(private_kb / 1024))


def seconds_to_stream(server, clip, camera_count):
    """Return how long this many cameras take to send the clip at once, as fast as they can."""
    names = [f"load{number}" for number in range(camera_count)]
    started_at = time.monotonic()
    cameras = [server.camera(name, clip.path, "--pace", "fast") for name in names]
    for camera in cameras:
        assert camera.popen.wait() == 0, camera.log
    for name in names:
        server.dump(name).unlink()
    return time.monotonic() - started_at


def run(setup):
    server = setup.server
    cores = os.cpu_count()
    rows = []
    for clip in setup.clips:
        memory = peak_memory(server.camera("memory", clip.path, "--pace", "fast"))
        server.dump("memory").unlink()
        one_camera_s = seconds_to_stream(server, clip, 1)
        all_cameras_s = seconds_to_stream(server, clip, cores)
        gain = cores * one_camera_s / all_cameras_s
        rows.append([clip.name, memory.total, memory.private, f"{gain:.1f}"])
    titles = ["clip", "camera's peak MB", "of which private", f"throughput of {cores} cameras / 1"]
    return table(titles, rows)
