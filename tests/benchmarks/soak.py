"""Half an hour of cameras, viewers and faults that come and go, on one server that stays up."""

import os
import random
import socket
import statistics
import subprocess
import sys
import time
from collections import Counter
from contextlib import ExitStack, suppress

import psutil
from websockets.exceptions import WebSocketException
from websockets.sync.client import connect

from tests.benchmarks.capacity import workshop
from tests.benchmarks.curves import table
from tests.support.api import Api
from tests.support.cable import Cable
from tests.support.footage import crossing, write_y4m
from tests.support.pictures import photo, saved
from tests.support.processes import Broker, Server, eventually
from tests.support.shapes import tracks_in
from tests.support.site import ROOT
from tests.support.wireless import LossyUdpProxy, udp_socket

MINUTES = float(os.environ.get("SOAK_MINUTES", 30))
PARTS = 6
_SETTINGS = "recording.gigabytes = 0.004\nstills.keep = 20\nlimits.silence_s = 8"


class Churn:
    """The camera "steady" runs throughout, behind a cable that is often cut."""

    def __init__(self, folder, spawn, stack):
        self.random, self.broker = random.Random(0), Broker(folder, spawn).start()
        self.server = Server(folder, spawn).start(
            "--mqtt", self.broker.url, config=_SETTINGS, dumps=False
        )
        self.api, self.cable = Api(self.server), stack.enter_context(Cable(self.server.port))
        self.api.token = self.server.tokens.add("root", "admin")
        words = self.cable.ws, "steady", self.server.token("steady"), folder / "spool", 0
        self.steady = spawn(
            sys.executable, "-m", "tests.support.numbered", *words, stdin=subprocess.PIPE, cwd=ROOT
        )
        self._clip, radio = (
            write_y4m(folder / "a.y4m", crossing(60)),
            stack.enter_context(LossyUdpProxy(self.server.port, 0.15, 0.05)),
        )
        self._kinds = {
            "plain": (self.server.ws, "--private", "8,8,40,40", "--stills-every", 3),
            "brokered": (self.broker.url, "--profile", "low-delay", *tracks_in(folder, 60)),
            "radio": (radio.url, "--profile", "robust"),
            "wavelet": (self.server.ws, "--profile", "wavelet", "--scale", "80x48"),
        }
        self._tokens = {name: self.server.token(name) for name in self._kinds}
        self._spool, self._guest, self._viewers = folder / "spool", None, []
        self.events = (
            *(self.change_camera, self.cut_the_link, self.kill_the_broker, self.send_rubbish),
            *[self.watch, self.stall, self.ask] * 2,
        )

    def change_camera(self):
        if self._guest:
            self.random.choice([self._guest.popen.kill, self._guest.popen.terminate])()
            self._guest.wait()
        name, (url, *flags) = self.random.choice(list(self._kinds.items()))
        flags += "--loop", "--spool-folder", self._spool
        self._guest = self.server.camera(
            name, self._clip, *flags, url=url, token=self._tokens[name]
        )

    def cut_the_link(self):
        self.cable.cut()
        time.sleep(self.random.uniform(0.1, 2))
        self.cable.is_cut = False

    def kill_the_broker(self):
        self.broker.process.kill()
        self.broker.start()

    def send_rubbish(self):
        with udp_socket() as own, socket.create_connection(("127.0.0.1", self.server.port)) as link:
            own.sendto(self.random.randbytes(300), ("127.0.0.1", self.server.port))
            link.sendall(self.random.randbytes(300))
        with connect(self.server.ws, proxy=None) as link:
            link.send(self.random.randbytes(120))

    def watch(self):
        url, headers = (
            f"{self.server.ws}/api/v1/cameras/{self._any()}/live",
            {"Authorization": f"Bearer {self.api.token}"},
        )
        with (
            suppress(TimeoutError, WebSocketException),
            connect(url, additional_headers=headers, proxy=None) as link,
        ):
            link.recv(1)

    def stall(self):
        """A viewer that reads nothing, and vanishes later."""
        self._viewers.append(own := socket.create_connection(("127.0.0.1", self.server.port)))
        route, head = (
            self.random.choice(["stream.mjpg", "clip.mp4"]),
            f"Host: x\r\nAuthorization: Bearer {self.server.viewer}",
        )
        own.sendall(
            f"GET /api/v1/cameras/{self._any()}/{route} HTTP/1.1\r\n{head}\r\n\r\n".encode()
        )
        if len(self._viewers) > 3:
            self._viewers.pop(0).close()

    def ask(self):
        api, name = self.api, self._any()
        for route in ("snapshot.jpg", "timeline", "depth.png", "live.m3u8")[
            : self.random.randint(3, 4)
        ]:
            api.get(f"cameras/{name}/{route}")
        api(
            "POST",
            f"cameras/{name}/boosts",
            {"x": 0, "y": 0, "width": 32, "height": 32, "seconds": 3},
        )
        api.iiif(f"{name}:latest", rest="0/default.jpg?wait=1")
        api("PUT", "images/plan", saved(photo()[:99, :99]))
        api(
            "DELETE",
            f"tokens/{api('POST', 'tokens', {'name': 'guest', 'role': 'viewer'}).json['id']}",
        )

    def _any(self):
        return self.random.choice(
            [own["name"] for own in self.api.get("cameras").json["cameras"] if own["online"]]
            or ["steady"]
        )


def run(clips, server, output):
    with workshop() as (folder, spawn), ExitStack() as stack:
        churn, readings, counts = Churn(folder, spawn, stack), [[] for _ in range(PARTS)], Counter()
        churn.server.has_frames("steady")
        watched = [psutil.Process(own.popen.pid) for own in (churn.server.process, churn.steady)]
        began = time.monotonic()
        while (part := int(PARTS * (time.monotonic() - began) / (60 * MINUTES))) < PARTS:
            (event := churn.random.choice(churn.events))()
            counts[event.__name__.replace("_", " ")] += 1
            time.sleep(churn.random.uniform(0, 2))
            readings[part].append(
                [
                    n
                    for own in watched
                    for n in (own.memory_info().rss / 1e6, own.num_fds(), own.num_threads())
                ]
            )
        churn.steady.popen.stdin.close()
        eventually(lambda: churn.steady.popen.poll() is not None)
        ending = churn.steady.log.splitlines()[-1]
        (output / "soak.log").write_text(churn.server.process.log)
    heads = [
        f"{side}'s {own}"
        for side in ("server", "camera")
        for own in ("MB", "descriptors", "threads")
    ]
    rows = [
        [
            f"{MINUTES * (part + 1) / PARTS:g}",
            *(round(statistics.median(own)) for own in zip(*each, strict=True)),
        ]
        for part, each in enumerate(readings)
    ]
    return f"{table(['up to minute', *heads], rows)}\n\n{dict(counts)}; the steady camera {ending}"
