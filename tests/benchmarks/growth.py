"""Measures CPU and memory at the usual size of a job, and at ten times that.

Each job is a function that takes a scale, 1 or `LARGE`, and returns its `ResourceUse`.
"""

import random
import tempfile
import time
import tracemalloc
from contextlib import ExitStack
from dataclasses import replace

import numpy as np

from sidelight import lar, shape
from sidelight.coding import Coding, Profile
from sidelight_client import Camera, Spool
from sidelight_server.decoder.options import DecoderOptions
from sidelight_server.decoder.profiles import create_decoder
from sidelight_server.tools.simulation.datagram_link import DatagramConditions
from sidelight_server.tools.simulation.simulator import Simulation
from sidelight_server.tools.simulation.websocket_link import TcpConditions
from tests.benchmarks.clips import forwards_and_backwards
from tests.benchmarks.harness import (
    ResourceUse,
    cpu_seconds,
    resident_megabytes,
    start_default_server,
    table,
    temporary_workspace,
)
from tests.support.api import Api
from tests.support.archives import MINUTE_US, NOON_US, open_archive
from tests.support.footage import INTERVAL_US, RATE, carphone, crossing
from tests.support.pictures import photo
from tests.support.processes import eventually
from tests.support.shapes import room, swaying

LARGE = 10

# The usual sizes.
VIDEO_FRAMES = 40
MAP_FRAMES = 16
CAMERAS = 10
SEGMENTS = 300

CAMERA_RATE = 2  # frames a second
CAMERA_S = 10
QUERIES = 100


def measure(work):
    """Return the CPU, and the peak of Python's and NumPy's allocations.

    Tracing allocations is slow, so the work is done twice.
    """
    started_at = time.process_time()
    work()
    cpu_s = time.process_time() - started_at
    tracemalloc.start()
    work()
    _, peak_bytes = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return ResourceUse(cpu_s, peak_bytes / 1e6)


def enlarge(picture, scale):
    """Return the picture, tiled if need be so that it has `scale` times the pixels."""
    if scale == 1:
        return picture
    repeats = 2, scale // 2, 1  # down, across, and over any channels
    return np.tile(picture, repeats[: picture.ndim])


def video(profile, pixel_scale=1, frame_scale=1):
    """Measure a camera and a server together, in the simulator."""
    footage = [
        replace(
            frame,
            y=enlarge(frame.y, pixel_scale),
            u=enlarge(frame.u, pixel_scale),
            v=enlarge(frame.v, pixel_scale),
        )
        for frame in carphone(21)
    ]
    frame_count = VIDEO_FRAMES * frame_scale
    link = DatagramConditions(loss=0.1) if profile is Profile.ROBUST else TcpConditions()

    def work():
        decoder = create_decoder(profile, DecoderOptions())
        simulation = Simulation(Coding(profile=profile, group=8), RATE, decoder, link, live=True)
        frames = forwards_and_backwards(footage, frame_count, INTERVAL_US)
        assert sum(1 for _ in simulation.play(frames)) == frame_count

    return measure(work)


def still(scale):
    pixels = enlarge(photo(1200, 816), scale)
    return measure(lambda: lar.decode(lar.encode(pixels, threads=1), threads=1))


def masks(pixel_scale=1, frame_scale=1):
    first = enlarge(swaying(1, 480, 360)[0], pixel_scale)
    return sliding_maps(shape.encode_masks, shape.decode_masks, first, MAP_FRAMES * frame_scale)


def depth(pixel_scale=1, frame_scale=1):
    first = enlarge(room(320, 240), pixel_scale)
    return sliding_maps(shape.encode_depth, shape.decode_depth, first, MAP_FRAMES * frame_scale)


def sliding_maps(encode, decode, first, count):
    """Measure the coding and decoding of a map that moves by one sample in each frame."""

    def work():
        with tempfile.TemporaryFile() as file:
            encode((np.roll(first, shift, axis=1) for shift in range(count)), file)
            file.seek(0)
            assert sum(1 for _ in decode(file)) == count

    return measure(work)


def live_cameras(scale):
    """Return the CPU and the memory that small live cameras add to a real server."""
    frames = crossing(CAMERA_S * CAMERA_RATE, 160, 120)
    with temporary_workspace() as (folder, spawn), ExitStack() as stack:
        server = start_default_server(folder, spawn)
        before = ResourceUse(cpu_seconds(server), resident_megabytes(server))
        spool = Spool(folder=folder)
        cameras = []
        for number in range(CAMERAS * scale):
            name = f"c{number}"
            token = server.token(name)
            camera = Camera(server.ws, name=name, token=token, rate=CAMERA_RATE, spool=spool)
            cameras.append(stack.enter_context(camera))
        eventually(lambda: all(camera.wait_connected(0) for camera in cameras))

        for number, frame in enumerate(frames):
            for camera in cameras:
                camera.send(frame.y, number / CAMERA_RATE, "gray")
                time.sleep(1 / CAMERA_RATE / len(cameras))
        for camera in cameras:
            camera.flush()
        assert all(camera.drain(60) for camera in cameras)
        return ResourceUse(
            cpu_s=cpu_seconds(server) - before.cpu_s,
            megabytes=resident_megabytes(server) - before.megabytes,
        )


def stored_segments(scale):
    """Return a real server's CPU for the queries, and its whole memory.

    The archive has a segment for each minute. A query is for the timeline of an hour, and a frame.
    """
    minutes = SEGMENTS * scale
    with temporary_workspace() as (folder, spawn):
        data_folder = folder / "data"
        data_folder.mkdir()
        with open_archive(data_folder) as archive:
            for minute in range(minutes):
                offset_us = NOON_US + MINUTE_US * minute
                archive.record(range(2), session_id=minute + 1, offset_us=offset_us)
        server = start_default_server(folder, spawn)
        server.token("porch")
        api = Api(server)
        rng = random.Random(0)

        cpu_before_s = cpu_seconds(server)
        for _ in range(QUERIES):
            start_s = NOON_US // 10**6 + 60 * rng.randrange(minutes - 60)
            start = _iso_time(start_s)
            end = _iso_time(start_s + 3590)
            timeline = api.get(f"cameras/porch/timeline?start={start}&end={end}").json
            assert len(timeline["spans"]) == 60
            assert api.get(f"cameras/porch/frame.jpg?time={start}").status == 200
        return ResourceUse(cpu_seconds(server) - cpu_before_s, resident_megabytes(server))


def _iso_time(unix_s):
    return time.strftime("%FT%TZ", time.gmtime(unix_s))


JOBS = {
    "video: pixels": lambda scale: video(Profile.EFFICIENT, pixel_scale=scale),
    "video: frames": lambda scale: video(Profile.EFFICIENT, frame_scale=scale),
    "robust video: pixels": lambda scale: video(Profile.ROBUST, pixel_scale=scale),
    "robust video: frames": lambda scale: video(Profile.ROBUST, frame_scale=scale),
    "a still: pixels": still,
    "masks: pixels": lambda scale: masks(pixel_scale=scale),
    "masks: frames": lambda scale: masks(frame_scale=scale),
    "depth: pixels": lambda scale: depth(pixel_scale=scale),
    "depth: frames": lambda scale: depth(frame_scale=scale),
    f"cameras, from {CAMERAS}": live_cameras,
    f"stored segments, from {SEGMENTS}": stored_segments,
}


def run(setup):
    video(Profile.EFFICIENT)  # The codec makes its tables on first use, which must not be counted.
    rows = []
    for name, job in JOBS.items():
        # The usual size runs on either side of the large one, in case the machine's speed drifts.
        before = job(1)
        large = job(LARGE)
        after = job(1)
        usual = ResourceUse(*np.mean([before, after], axis=0))
        rows.append(
            [
                name,
                f"{large.cpu_s / usual.cpu_s:.1f}",
                f"{large.megabytes / usual.megabytes:.1f}",
                f"{usual.megabytes:.1f}",
            ]
        )
    titles = ["ten times the", "times the CPU", "times the memory", "MB at the usual size"]
    return table(titles, rows)
