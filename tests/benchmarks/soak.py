"""Looks for leaks in a server that stays up for half an hour, as cameras and viewers come and go.

The environment variable SOAK_MINUTES sets another duration.
"""

import os
import random
import socket
import statistics
import subprocess
import sys
import time
from collections import Counter
from contextlib import ExitStack, suppress
from typing import NamedTuple

import psutil
from websockets.exceptions import WebSocketException
from websockets.sync.client import connect

from tests.benchmarks.harness import open_stalled_viewer, paragraphs, table, temporary_workspace
from tests.support.api import Api
from tests.support.cable import Cable
from tests.support.footage import crossing, write_y4m
from tests.support.pictures import photo, saved
from tests.support.processes import Broker, Server, eventually
from tests.support.shapes import tracks_in
from tests.support.site import ROOT
from tests.support.wireless import LossyUdpProxy, udp_socket

MINUTES = float(os.environ.get("SOAK_MINUTES", 30))
PERIODS = 6  # The table has a row for each.
MAX_EVENT_INTERVAL_S = 2
MAX_STALLED_VIEWERS = 3
CLIP_FRAMES = 60
# The limits are low, so that eviction and time-outs happen often.
SERVER_SETTINGS = "recording.gigabytes = 0.004\nstills.keep = 20\nlimits.silence_s = 8"


class CameraKind(NamedTuple):
    """One of the cameras that come and go."""

    name: str
    url: str
    flags: tuple


class ProcessFootprint(NamedTuple):
    """What a process holds that it could leak."""

    megabytes: float
    descriptors: int
    threads: int

    @classmethod
    def of(cls, process):
        status = psutil.Process(process.popen.pid)
        return cls(status.memory_info().rss / 1e6, status.num_fds(), status.num_threads())


class SoakSite:
    """A server and its broker, and the events that can happen to them.

    The camera "steady" runs throughout, behind a cable that is often cut. One other camera runs at
    a time.
    """

    def __init__(self, folder, spawn, stack, rng):
        self._rng = rng
        self._spool_folder = folder / "spool"
        self._broker = Broker(folder, spawn).start()
        self.server = Server(folder, spawn)
        self.server.start("--mqtt", self._broker.url, config=SERVER_SETTINGS, dumps=False)
        self._api = Api(self.server)
        self._api.token = self.server.tokens.add("root", "admin")

        self._cable = stack.enter_context(Cable(self.server.port))
        command = sys.executable, "-m", "tests.support.numbered"
        first_number = 0
        token = self.server.token("steady")
        arguments = self._cable.ws, "steady", token, self._spool_folder, first_number
        self.steady_camera = spawn(*command, *arguments, stdin=subprocess.PIPE, cwd=ROOT)

        self._clip_path = write_y4m(folder / "clip.y4m", crossing(CLIP_FRAMES))
        radio = stack.enter_context(LossyUdpProxy(self.server.port, 0.15, 0.05))
        track_flags = tracks_in(folder, CLIP_FRAMES)
        self._camera_kinds = [
            CameraKind("plain", self.server.ws, ("--private", "8,8,40,40", "--stills-every", 3)),
            CameraKind("brokered", self._broker.url, ("--profile", "low-delay", *track_flags)),
            CameraKind("radio", radio.url, ("--profile", "robust")),
            CameraKind("wavelet", self.server.ws, ("--profile", "wavelet", "--scale", "80x48")),
        ]
        self._tokens = {kind.name: self.server.token(kind.name) for kind in self._camera_kinds}
        self._other_camera = None
        self._stalled_viewers = []

        faults = [self.change_camera, self.cut_the_link, self.kill_the_broker, self.send_garbage]
        viewing = [self.watch, self.stall, self.make_requests]
        self.events = faults + 2 * viewing  # so each kind of viewing is twice as likely

    def change_camera(self):
        if self._other_camera:
            popen = self._other_camera.popen
            stop = self._rng.choice([popen.kill, popen.terminate])
            stop()
            self._other_camera.wait()
        kind = self._rng.choice(self._camera_kinds)
        flags = *kind.flags, "--loop", "--spool-folder", self._spool_folder
        self._other_camera = self.server.camera(
            kind.name, self._clip_path, *flags, url=kind.url, token=self._tokens[kind.name]
        )

    def cut_the_link(self):
        self._cable.cut()
        time.sleep(self._rng.uniform(0.1, 2))
        self._cable.is_cut = False

    def kill_the_broker(self):
        self._broker.process.kill()
        self._broker.start()

    def send_garbage(self):
        """Send random bytes to the server by UDP, by TCP and by WebSocket."""
        address = "127.0.0.1", self.server.port
        with udp_socket() as udp, socket.create_connection(address) as tcp:
            udp.sendto(self._rng.randbytes(300), address)
            tcp.sendall(self._rng.randbytes(300))
        with connect(self.server.ws, proxy=None) as websocket:
            websocket.send(self._rng.randbytes(120))

    def watch(self):
        """Open a live stream, and leave after its first message or a second."""
        url = f"{self.server.ws}/api/v1/cameras/{self._any_camera()}/live"
        headers = {"Authorization": f"Bearer {self._api.token}"}
        with (
            suppress(TimeoutError, WebSocketException),
            connect(url, additional_headers=headers, proxy=None) as websocket,
        ):
            websocket.recv(timeout=1)

    def stall(self):
        """Add a viewer that reads nothing. If there are too many, the oldest disconnects."""
        route = self._rng.choice(["stream.mjpg", "clip.mp4"])
        self._stalled_viewers.append(open_stalled_viewer(self.server, self._any_camera(), route))
        if len(self._stalled_viewers) > MAX_STALLED_VIEWERS:
            self._stalled_viewers.pop(0).close()

    def make_requests(self):
        api = self._api
        name = self._any_camera()
        routes = "snapshot.jpg", "timeline", "depth.png", "live.m3u8"
        route_count = self._rng.randint(3, 4)  # HLS is requested only half of the time.
        for route in routes[:route_count]:
            api.get(f"cameras/{name}/{route}")
        boost = {"x": 0, "y": 0, "width": 32, "height": 32, "seconds": 3}
        api("POST", f"cameras/{name}/boosts", boost)
        api.iiif(f"{name}:latest", rest="0/default.jpg?wait=1")
        api("PUT", "images/plan", saved(photo()[:99, :99]))
        token = api("POST", "tokens", {"name": "guest", "role": "viewer"}).json
        api("DELETE", f"tokens/{token['id']}")

    def stop_steady_camera(self):
        """Let the steady camera deliver all it has, and return the last line of its log."""
        self.steady_camera.popen.stdin.close()
        eventually(lambda: self.steady_camera.popen.poll() is not None)
        return self.steady_camera.log.splitlines()[-1]

    def _any_camera(self):
        cameras = self._api.get("cameras").json["cameras"]
        online = [camera["name"] for camera in cameras if camera["online"]]
        return self._rng.choice(online or ["steady"])


def footprint_table(readings_by_period):
    """Give the medians of each period. A reading is the server's footprint, then the camera's."""
    titles = ["up to minute"]
    for side in ("server", "camera"):
        titles += [f"{side}'s MB", f"{side}'s descriptors", f"{side}'s threads"]
    rows = []
    for period, readings in enumerate(readings_by_period, start=1):
        medians = [round(statistics.median(column)) for column in zip(*readings, strict=True)]
        rows.append([f"{MINUTES * period / PERIODS:g}", *medians])
    return table(titles, rows)


def run(setup):
    rng = random.Random(0)
    readings_by_period = [[] for _ in range(PERIODS)]
    event_counts = Counter()
    period_s = 60 * MINUTES / PERIODS
    with temporary_workspace() as (folder, spawn), ExitStack() as stack:
        site = SoakSite(folder, spawn, stack, rng)
        site.server.has_frames("steady")
        started_at = time.monotonic()
        while (period := int((time.monotonic() - started_at) / period_s)) < PERIODS:
            event = rng.choice(site.events)
            event()
            event_counts[event.__name__.replace("_", " ")] += 1
            time.sleep(rng.uniform(0, MAX_EVENT_INTERVAL_S))
            server = ProcessFootprint.of(site.server.process)
            camera = ProcessFootprint.of(site.steady_camera)
            readings_by_period[period].append([*server, *camera])
        camera_summary = site.stop_steady_camera()
        (setup.output_folder / "soak.log").write_text(site.server.process.log)
    return paragraphs(
        footprint_table(readings_by_period),
        f"{dict(event_counts)}; the steady camera {camera_summary}",
    )
