"""Measures what a server can carry with recording on. It uses the first clip, and two cores."""

import os
import time
from contextlib import ExitStack
from dataclasses import replace
from itertools import count
from typing import NamedTuple

from sidelight_client import Camera, Spool
from tests.benchmarks.harness import (
    cpu_seconds,
    open_stalled_viewer,
    paragraphs,
    resident_megabytes,
    start_default_server,
    table,
    temporary_workspace,
)
from tests.support.api import Api
from tests.support.footage import crossing
from tests.support.postgres import running_postgres
from tests.support.processes import Broker, eventually

MAX_LATE_SHARE = 0.01  # With more of its frames late, a server counts as overloaded.
THROUGHPUT_S = 25  # for how long each layout of decoders is measured
QUIET_CAMERAS = 200
QUIET_RATE = 2  # frames a second
QUIET_S = 30
STALLED_VIEWERS = 20

FIRST_CORE = min(os.sched_getaffinity(0))
SECOND_CORE = max(os.sched_getaffinity(0))


class ServerCounters(NamedTuple):
    """A server's totals at one moment."""

    time_s: float
    frames: int
    late_frames: int  # degraded or shed
    cpu_s: float
    recorded_bytes: int


class LiveLoad(NamedTuple):
    """What some live cameras cost a server."""

    late_share: float  # of the frames
    cpu_share: float  # of one core
    megabytes: float
    recorded_bps: float  # for each camera


def pinned_to(core):
    """Return the command that runs another on this core only."""
    return "taskset", "-c", core


def all_cameras(server):
    return Api(server).get("cameras").json["cameras"]


def read_counters(server):
    stats = [camera["stats"] for camera in all_cameras(server)]
    segments = server.folder.glob("data/recordings/*/*/*")
    recorded_bytes = sum(path.stat().st_size for path in segments)
    return ServerCounters(
        time_s=time.monotonic(),
        frames=sum(each["frames"] for each in stats),
        late_frames=sum(each["degraded_frames"] + each["shed_frames"] for each in stats),
        cpu_s=cpu_seconds(server),
        recorded_bytes=recorded_bytes,
    )


def live_load(clip, camera_count):
    """Measure one pass of the clip, with the server on one core and the cameras on the other."""
    with temporary_workspace() as (folder, spawn):
        server = start_default_server(folder, spawn, through=pinned_to(FIRST_CORE))
        for number in range(camera_count):
            camera = server.camera(f"c{number}", clip.path, "--loop")
            os.sched_setaffinity(camera.popen.pid, [SECOND_CORE])
            server.has_frames(f"c{number}")
            time.sleep(clip.seconds / 12)  # so that their busy moments differ

        before = read_counters(server)
        time.sleep(clip.seconds)
        after = read_counters(server)
        seconds = after.time_s - before.time_s
        recorded_bits = 8 * (after.recorded_bytes - before.recorded_bytes)
        return LiveLoad(
            late_share=(after.late_frames - before.late_frames) / (after.frames - before.frames),
            cpu_share=(after.cpu_s - before.cpu_s) / seconds,
            megabytes=resident_megabytes(server),
            recorded_bps=recorded_bits / seconds / camera_count,
        )


def one_core_table(clip):
    """Add live cameras, one for each row, until the server is overloaded."""
    rows = []
    for camera_count in count(1):
        load = live_load(clip, camera_count)
        rows.append(
            [
                camera_count,
                f"{load.late_share:.1%}",
                f"{load.cpu_share:.0%}",
                round(load.megabytes),
                round(load.recorded_bps / 1000),
            ]
        )
        if load.late_share > MAX_LATE_SHARE:
            break
    titles = [
        f"live cameras of {clip.name}",
        "late frames",
        "of one processor",
        "server's MB",
        "recorded kbit/s each",
    ]
    return table(titles, rows)


def throughput(clip, postgres, launchers):
    """Return the frames a second of four cameras that send, by MQTT, as fast as they are decoded.

    There is one decoder for each launcher, which is a command that runs it.
    """
    with temporary_workspace() as (folder, spawn):
        broker = Broker(folder, spawn).start()
        flags = "--role", "decoder", "--mqtt", broker.url, "--database", postgres.new_database()
        decoders = [
            start_default_server(folder, spawn, *flags, through=launcher) for launcher in launchers
        ]
        node = decoders[0]  # Any node answers for the whole cluster.
        names = "a", "b", "c", "d"
        for name in names:
            node.camera(name, clip.path, "--loop", "--pace", "fast", url=broker.url)
        for name in names:
            node.has_frames(name)

        before = read_counters(node)
        time.sleep(THROUGHPUT_S)
        after = read_counters(node)
        return (after.frames - before.frames) / (after.time_s - before.time_s)


def decoders_table(clip):
    layouts = {
        "one, on one core": [pinned_to(FIRST_CORE)],
        "two, on a core each": [pinned_to(FIRST_CORE), pinned_to(SECOND_CORE)],
        "one, free to use both": [()],
    }
    with running_postgres() as postgres:
        rates = {name: throughput(clip, postgres, launchers) for name, launchers in layouts.items()}
    baseline = next(iter(rates.values()))
    rows = [[name, round(rate), f"{rate / baseline:.2f}"] for name, rate in rates.items()]
    return table(["decoders", "frames a second", "ratio"], rows)


def quiet_cameras_summary():
    """Measure many small cameras whose scene never changes. They send in turn, evenly spaced."""
    (frame,) = crossing(1, 160, 120)
    with temporary_workspace() as (folder, spawn), ExitStack() as stack:
        server = start_default_server(folder, spawn)
        spool = Spool(folder=folder / "spool")
        cameras = [
            Camera(server.ws, name=name, token=server.token(name), rate=QUIET_RATE, spool=spool)
            for name in (f"q{number}" for number in range(QUIET_CAMERAS))
        ]
        for camera in cameras:
            stack.callback(camera.close, 0)
            camera.wait_connected()

        frames_sent = QUIET_S * QUIET_RATE * len(cameras)
        started_at = time.monotonic()
        cpu_before_s = cpu_seconds(server)
        for turn in range(frames_sent):
            due_at = started_at + turn / len(cameras) / QUIET_RATE
            time.sleep(max(due_at - time.monotonic(), 0))
            frame_number, camera_number = divmod(turn, len(cameras))
            time_us = frame_number * 10**6 // QUIET_RATE
            cameras[camera_number].send_frame(replace(frame, time_us=time_us))
        cpu_share = (cpu_seconds(server) - cpu_before_s) / (time.monotonic() - started_at)
        online = [camera for camera in all_cameras(server) if camera["online"]]

        for camera in cameras:
            camera.flush()
        eventually(lambda: all(camera.drain(0) for camera in cameras))
        frames_recorded = sum(camera.frames_done for camera in cameras)
        return (
            f"{len(online)} quiet cameras of 160x120 at {QUIET_RATE} Hz: "
            f"{cpu_share:.0%} of a processor, {resident_megabytes(server):.0f} MB, "
            f"{frames_recorded} of {frames_sent} frames recorded"
        )


def stalled_viewers_summary(clip):
    """Measure whether the server's memory grows with viewers that read nothing."""
    with temporary_workspace() as (folder, spawn), ExitStack() as stack:
        server = start_default_server(folder, spawn)
        server.camera("porch", clip.path, "--loop")
        server.has_frames("porch", clip.count)
        before = resident_megabytes(server)
        for route in ("stream.mjpg", "clip.mp4") * (STALLED_VIEWERS // 2):
            stack.enter_context(open_stalled_viewer(server, "porch", route))
        time.sleep(clip.seconds)
        after_one_pass = resident_megabytes(server)
        time.sleep(clip.seconds)
        after_two_passes = resident_megabytes(server)
    return (
        f"{STALLED_VIEWERS} viewers that read nothing: {before:.0f} MB before, "
        f"{after_one_pass:.0f} after one pass of the clip, {after_two_passes:.0f} after two"
    )


def run(setup):
    clip = setup.clips[0]
    return paragraphs(
        one_core_table(clip),
        decoders_table(clip),
        quiet_cameras_summary(),
        stalled_viewers_summary(clip),
    )
