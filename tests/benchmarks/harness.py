"""What every benchmark is given, how it reports, and how it starts and observes real processes."""

import socket
import tempfile
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import psutil

from tests.benchmarks.clips import Clip
from tests.support.processes import Server, spawner


@dataclass(frozen=True, kw_only=True)
class BenchmarkSetup:
    """The inputs of a run, which all of its parts share."""

    clips: list[Clip]
    server: Server  # It is running, and dumps each camera's decoded frames to a file.
    stills_folder: Path | None
    shapes_folder: Path | None
    output_folder: Path  # for plots and logs


class ResourceUse(NamedTuple):
    """What a job has cost."""

    cpu_s: float
    megabytes: float


def table(titles, rows):
    """Return a Markdown table with these column titles."""
    lines = [titles, ["---"] * len(titles), *rows]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def paragraphs(*texts):
    return "\n\n".join(texts)


@contextmanager
def temporary_workspace():
    """Yield a new folder, and a function that starts processes. Both are cleaned up afterwards."""
    with tempfile.TemporaryDirectory() as folder, spawner(Path(folder)) as spawn:
        yield Path(folder), spawn


def start_default_server(folder, spawn, *flags, through=()):
    """Start a server with none of the tests' settings. `through` is a command that runs it."""
    return Server(folder, spawn).start(*flags, env={}, dumps=False, through=through)


def cpu_seconds(server):
    times = psutil.Process(server.process.popen.pid).cpu_times()
    return times.user + times.system


def resident_megabytes(server):
    return psutil.Process(server.process.popen.pid).memory_info().rss / 1e6


def open_stalled_viewer(server, camera, route):
    """Request one of a camera's routes, and return the socket without reading from it."""
    viewer = socket.create_connection(("127.0.0.1", server.port))
    request = (
        f"GET /api/v1/cameras/{camera}/{route} HTTP/1.1\r\n"
        "Host: x\r\n"
        f"Authorization: Bearer {server.viewer}\r\n\r\n"
    )
    viewer.sendall(request.encode())
    return viewer
