"""A whole site as processes, and the faults that can befall it.

With decoders it is the topology of docker-compose.yml. Without, it is one server on SQLite, which
the cameras reach by WebSocket. Either way their link runs through a cable that can be cut.
"""

import os
import re
import subprocess
import sys
import time
from collections import Counter
from pathlib import Path

from sidelight_server.recording.fragment import fragments_in
from tests.support.cable import Cable
from tests.support.footage import INTERVAL_US
from tests.support.numbered import numbers_in, recorded
from tests.support.processes import QUICK, Broker, Server, eventually, tool

ROOT = Path(__file__).parents[2]
EACH_RUN = 1 << 14  # numbers


class Clock:
    """The calendar of the processes that have its environment."""

    def __init__(self, path):
        tool("faketime", package="faketime")
        self._path = path
        self.set(0)
        self.environment = {
            "LD_PRELOAD": str(next(Path("/usr/lib").glob("*/faketime/libfaketimeMT.so.1"))),
            "FAKETIME_TIMESTAMP_FILE": str(path),
            "FAKETIME_CACHE_DURATION": "1",
            "FAKETIME_DONT_FAKE_MONOTONIC": "1",
            "FAKETIME_FORCE_MONOTONIC_FIX": "0",
            "NO_FAKE_STAT": "1",
        }

    def set(self, seconds):
        self._path.with_suffix(".new").write_text(f"{seconds:+d}\n")
        self._path.with_suffix(".new").replace(self._path)


class Site:
    """The camera "steady" is never killed, so all its frames are owed. "fragile" is."""

    def __init__(self, folder, spawn, random, decoders=0, postgres=None):
        self.folder, self._spawn, self._random, self._postgres = folder, spawn, random, postgres
        self.clocks = {side: Clock(folder / f"{side}.clock") for side in ("server", "camera")}
        self.api, self.flags, self.broker = Server(folder, spawn), (), None
        self.decoders = [Server(folder, spawn) for _ in range(decoders)]
        if decoders:
            self.broker = Broker(folder, spawn).start()
            self.flags = "--mqtt", self.broker.url, "--database", postgres.new_database()
        for node in (self.api, *self.decoders):
            self.launch(node)
        for node in (self.api, *self.decoders):
            node.process.says("listening on")
        self.cable = Cable((self.broker or self.api).port)
        self._url = f"{'mqtt' if decoders else 'ws'}://127.0.0.1:{self.cable.port}"
        self.runs = {"steady": [], "fragile": []}
        self._tokens = {name: self.api.token(name) for name in self.runs}
        self.damaged = {name: set() for name in self.runs}
        for name in self.runs:
            self._film(name)
        self.faults = [
            self.kill_a_decoder,
            self.stop_a_decoder,
            self.kill_the_camera,
            self.cut_the_link,
        ]
        self.faults += [
            self.step_the_servers_clock,
            self.step_the_cameras_clock,
            self.damage_a_segment,
        ]
        if decoders:
            self.faults += [self.kill_the_broker, self.kill_the_api_node, self.crash_the_database]

    def decoder_of(self, name):
        def last_connection(node):
            log = node.process.log
            came = log.rfind(f"INFO {name} connected")
            return came >= 0 and f" {name}: " not in log[came:].replace(f"{name}: part of", "")

        return next(
            filter(last_connection, self.decoders), self.decoders[0] if self.decoders else self.api
        )

    def wait_until_live(self):
        for name in self.runs:
            before = eventually(lambda name=name: self._frames(name))
            eventually(lambda name=name, before=before: self._frames(name) not in (0, before))

    def kill_a_decoder(self):
        (node := self.decoder_of("steady")).process.kill()
        self.launch(node)

    def stop_a_decoder(self):
        (node := self.decoder_of("fragile")).process.says("listening on")
        node.process.popen.terminate()
        assert node.process.wait() == 0
        self.launch(node)

    def kill_the_api_node(self):
        self.api.process.kill()
        self.launch(self.api)

    def kill_the_broker(self):
        self.broker.process.kill()
        self.broker.start()

    def crash_the_database(self):
        self._postgres.stop()
        time.sleep(self._random.uniform(0.5, 2))
        self._postgres.start()
        for node in (self.api, *self.decoders):  # as a supervisor would, if one was just starting
            if node.process.popen.poll() is not None:
                self.launch(node)

    def kill_the_camera(self):
        self.runs["fragile"][-1].kill()
        self._film("fragile")

    def cut_the_link(self):
        self.cable.cut()
        time.sleep(self._random.uniform(0.2, 2.5))
        self.cable.is_cut = False

    def step_the_servers_clock(self):
        self.clocks["server"].set(self._random.choice([-3600, -20, 20, 86400]))

    def step_the_cameras_clock(self):
        self.clocks["camera"].set(self._random.choice([-86400, -20, 20, 3600]))

    def damage_a_segment(self):
        """The frames of that one fragment are no longer owed."""
        name = self._random.choice(list(self.runs))
        files = sorted(self.folder.glob(f"data/recordings/{name}/*/*.mp4"))
        for path in self._random.sample(files, len(files)):
            if parts := list(fragments_in(path.read_bytes()))[:-1]:
                fragment, end = self._random.choice(parts)
                self.damaged[name] |= set(numbers_in(fragment.header() + fragment.boxes(1, 0)))
                with path.open("r+b") as file:
                    file.seek(end - 40)
                    file.write(b"rot" * 9)
                return

    def reckon(self):
        """End the cameras, and count the frames: acknowledged, lost and doubled."""
        totals = Counter()
        for node in (self.api, *self.decoders):
            node.process.says("listening on")
        for runs in self.runs.values():
            runs[-1].says("this is run")
            runs[-1].popen.stdin.close()
        for name, runs in self.runs.items():
            assert runs[-1].wait() == 0, runs[-1].log
            logs = "".join(run.log for run in runs)
            firsts = {
                m[1]: EACH_RUN * n
                for n, run in enumerate(runs)
                if (m := re.search(r"is run (\w+)", run.log))
            }
            owed = {
                firsts[run] + number
                for run, first, last in re.findall(r"kept: run (\w+) from (\d+) to (\d+)", logs)
                for number in range(int(first) // INTERVAL_US, int(last) // INTERVAL_US + 1)
            }
            filmed, start = (
                int(re.search(r"filmed (\d+), dropped 0", runs[-1].log)[1]),
                EACH_RUN * (len(runs) - 1),
            )
            assert owed >= set(range(start, start + filmed))
            found = Counter(recorded(self.api, name))
            totals.update(
                acknowledged=len(owed),
                damaged=len(self.damaged[name]),
                lost=len(owed - self.damaged[name] - found.keys()),
                doubled=found.total() - len(found),
            )
        return totals

    def _frames(self, name):
        try:
            state = self.api.state(name)
        except OSError:
            return 0
        return state.get("online") and state["stats"]["frames"]

    def launch(self, node):
        role = ("--role", "api" if node is self.api else "decoder") if self.decoders else ()
        node.launch(*self.flags, *role, env=QUICK | self.clocks["server"].environment)

    def _film(self, name):
        words = (
            self._url,
            name,
            self._tokens[name],
            self.folder / "spool",
            EACH_RUN * len(self.runs[name]),
        )
        environment = os.environ | self.clocks["camera"].environment
        command = sys.executable, "-m", "tests.support.numbered", *words
        self.runs[name].append(
            self._spawn(*command, stdin=subprocess.PIPE, cwd=ROOT, env=environment)
        )
