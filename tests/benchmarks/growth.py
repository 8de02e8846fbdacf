"""Time and memory at the usual size of a job, and at ten times that."""

import random
import tempfile
import time
import tracemalloc
from contextlib import ExitStack
from dataclasses import replace

import numpy as np

from sidelight import lar, shape
from sidelight.coding import Coding
from sidelight_client import Camera, Spool
from sidelight_server.decoder.options import DecoderOptions
from sidelight_server.decoder.robust.decoder import RobustDecoder
from sidelight_server.decoder.wyner_ziv import WynerZivDecoder
from sidelight_server.tools.simulation.datagram_link import DatagramConditions
from sidelight_server.tools.simulation.simulator import Simulation
from sidelight_server.tools.simulation.websocket_link import TcpConditions
from tests.benchmarks.capacity import cpu_seconds, megabytes, plain_server, workshop
from tests.benchmarks.curves import table
from tests.support.api import Api
from tests.support.archives import NOON_US, open_archive
from tests.support.footage import INTERVAL_US, RATE, carphone, crossing
from tests.support.pictures import photo
from tests.support.processes import eventually
from tests.support.shapes import room, swaying


def cost(work):
    """CPU seconds, and the peak of Python's and NumPy's MB. Tracing is slow, so it runs twice."""
    began = time.process_time()
    work()
    seconds = time.process_time() - began
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return seconds, peak / 1e6


def tiled(array, times):
    return np.tile(array, (2, 5, 1)[: array.ndim]) if times > 1 else array


def video(pixels=1, frames=1, profile="efficient"):
    there = [
        replace(f, y=tiled(f.y, pixels), u=tiled(f.u, pixels), v=tiled(f.v, pixels))
        for f in carphone(21)
    ]
    loop, is_robust = there + there[-2:0:-1], profile == "robust"

    def work():
        decoder = (RobustDecoder if is_robust else WynerZivDecoder)(DecoderOptions())
        link = DatagramConditions(loss=0.1) if is_robust else TcpConditions()
        source = (replace(loop[n % 40], time_us=n * INTERVAL_US) for n in range(40 * frames))
        simulation = Simulation(Coding(profile=profile, group=8), RATE, decoder, link, True)
        assert sum(1 for _ in simulation.play(source)) == 40 * frames

    return cost(work)


def still(times):
    pixels = tiled(photo(1200, 816), times)
    return cost(lambda: lar.decode(lar.encode(pixels, threads=1), threads=1))


def maps(encode, decode, one, pixels=1, frames=1):
    own = tiled(one, pixels)

    def work():
        with tempfile.TemporaryFile() as file:
            encode((np.roll(own, n, 1) for n in range(16 * frames)), file)
            file.seek(0)
            assert sum(1 for _ in decode(file)) == 16 * frames

    return cost(work)


def cameras(times):
    """The server's CPU for 10 s of live video, and the memory that it adds."""
    frames = crossing(20, 160, 120)
    with workshop() as (folder, spawn), ExitStack() as stack:
        server = plain_server(folder, spawn)
        before, options = (
            (cpu_seconds(server), megabytes(server)),
            {"rate": 2, "spool": Spool(folder=folder)},
        )
        each = [
            stack.enter_context(Camera(server.ws, name=name, token=server.token(name), **options))
            for name in (f"c{number}" for number in range(10 * times))
        ]
        eventually(lambda: all(own.wait_connected(0) for own in each))
        for tick, frame in enumerate(frames):
            for own in each:
                own.send(frame.y, tick / 2, "gray")
                time.sleep(0.5 / len(each))
        for own in each:
            own.flush()
        assert all(own.drain(60) for own in each)
        return cpu_seconds(server) - before[0], megabytes(server) - before[1]


def recordings(times):
    """The server's CPU for 100 timelines of an hour and 100 frames, and all its memory."""
    with workshop() as (folder, spawn):
        (data := folder / "data").mkdir()
        with open_archive(data) as shelf:
            for minute in range(count := 300 * times):
                shelf.record(range(2), run=minute + 1, offset_us=NOON_US + 60_000_000 * minute)
        api, chance = Api(server := plain_server(folder, spawn)), random.Random(0)
        server.token("porch")
        before = cpu_seconds(server)
        for _ in range(100):
            start_s = NOON_US // 10**6 + 60 * chance.randrange(count - 60)
            start, end = (time.strftime("%FT%TZ", time.gmtime(start_s + s)) for s in (0, 3590))
            assert (
                len(api.get(f"cameras/porch/timeline?start={start}&end={end}").json["spans"]) == 60
            )
            assert api.get(f"cameras/porch/frame.jpg?time={start}").status == 200
        return cpu_seconds(server) - before, megabytes(server)


def run(clips, server, output):
    masks = shape.encode_masks, shape.decode_masks, swaying(1, 480, 360)[0]
    depth = shape.encode_depth, shape.decode_depth, room(320, 240)
    jobs = {
        "video: pixels": lambda times: video(pixels=times),
        "video: frames": lambda times: video(frames=times),
        "robust video: pixels": lambda times: video(pixels=times, profile="robust"),
        "robust video: frames": lambda times: video(frames=times, profile="robust"),
        "a still: pixels": still,
        "masks: pixels": lambda times: maps(*masks, pixels=times),
        "masks: frames": lambda times: maps(*masks, frames=times),
        "depth: pixels": lambda times: maps(*depth, pixels=times),
        "depth: frames": lambda times: maps(*depth, frames=times),
        "cameras, from 10": cameras,
        "stored segments, from 300": recordings,
    }
    video()  # tables are made on first use
    rows = []
    for name, job in jobs.items():
        before, (more_seconds, more_memory), after = job(1), job(10), job(1)
        seconds, memory = np.mean([before, after], axis=0)
        rows.append(
            [name, f"{more_seconds / seconds:.1f}", f"{more_memory / memory:.1f}", f"{memory:.1f}"]
        )
    return table(
        ["ten times the", "times the CPU", "times the memory", "MB at the usual size"], rows
    )
