"""A camera's memory, and how the server spreads cameras over its cores."""

import os
import re
import time
from contextlib import suppress
from pathlib import Path

from tests.benchmarks.curves import table


def peak_memory(camera):
    """Megabytes resident at most: in all, and apart from the libraries' shared pages."""
    whole = private = 0
    while camera.popen.poll() is None:
        with suppress(OSError, ValueError):
            status = Path(f"/proc/{camera.popen.pid}/status").read_text()
            whole, anonymous = map(int, re.findall(r"(?:VmHWM|RssAnon):\s*(\d+)", status))
            private = max(private, anonymous)
        time.sleep(0.01)
    return round(whole / 1024), round(private / 1024)


def seconds_for(server, clip, count):
    began = time.monotonic()
    cameras = [server.camera(f"load{n}", clip.path, "--pace", "fast") for n in range(count)]
    assert not any(camera.popen.wait() for camera in cameras)
    for number in range(count):
        server.dump(f"load{number}").unlink()
    return time.monotonic() - began


def run(clips, server, output):
    rows, cores = [], os.cpu_count()
    for clip in clips:
        whole, private = peak_memory(server.camera("memory", clip.path, "--pace", "fast"))
        server.dump("memory").unlink()
        gain = cores * seconds_for(server, clip, 1) / seconds_for(server, clip, cores)
        rows.append([clip.name, whole, private, f"{gain:.1f}"])
    return table(
        ["clip", "camera's peak MB", "of which private", f"throughput of {cores} cameras / 1"], rows
    )
