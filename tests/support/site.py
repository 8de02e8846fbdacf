"""A whole site as real processes, and the faults that can happen to it.

With decoders it has the topology of docker-compose.yml. Without, it is one server on SQLite, which
the cameras reach by WebSocket. Either way their link runs through a cable that can be cut.
"""

import os
import re
import subprocess
import sys
import time
from collections import Counter
from pathlib import Path

from sidelight_server.recording.fragment import read_fragments
from tests.support.cable import Cable
from tests.support.footage import INTERVAL_US
from tests.support.numbered import numbers_in, recorded
from tests.support.processes import QUICK, Broker, Server, eventually, tool

ROOT = Path(__file__).parents[2]
# Each process of a camera numbers its frames from the next multiple of this.
NUMBERS_PER_PROCESS = 1 << 14


class FakeCalendar:
    """The wall clock of the processes that are given its environment."""

    def __init__(self, path):
        tool("faketime", package="faketime")
        self._path = path
        self.set_offset(0)
        self.environment = {
            "LD_PRELOAD": str(next(Path("/usr/lib").glob("*/faketime/libfaketimeMT.so.1"))),
            "FAKETIME_TIMESTAMP_FILE": str(path),
            "FAKETIME_CACHE_DURATION": "1",
            "FAKETIME_DONT_FAKE_MONOTONIC": "1",
            "FAKETIME_FORCE_MONOTONIC_FIX": "0",
            "NO_FAKE_STAT": "1",
        }

    def set_offset(self, seconds):
        temporary = self._path.with_suffix(".new")
        temporary.write_text(f"{seconds:+d}\n")
        temporary.replace(self._path)


class Site:
    """A server or a cluster, with two cameras.

    The camera "steady" is never killed, so all of its frames must be recorded. "fragile" is killed.
    """

    def __init__(self, folder, spawn, random, decoders=0, postgres=None):
        self.folder = folder
        self._spawn = spawn
        self._random = random
        self._postgres = postgres
        self._server_calendar = FakeCalendar(folder / "server.clock")
        self._camera_calendar = FakeCalendar(folder / "camera.clock")

        self.api = Server(folder, spawn)
        self.decoders = [Server(folder, spawn) for _ in range(decoders)]
        self._nodes = [self.api, *self.decoders]
        self.broker = None
        self._cluster_flags = []
        if decoders:
            self.broker = Broker(folder, spawn).start()
            self._cluster_flags = ["--mqtt", self.broker.url, "--database", postgres.new_database()]
        for node in self._nodes:
            self.launch(node)
        self._wait_until_listening()

        self.cable = Cable((self.broker or self.api).port)
        scheme = "mqtt" if decoders else "ws"
        self._camera_url = f"{scheme}://127.0.0.1:{self.cable.port}"
        self.cameras = {"steady": [], "fragile": []}  # each one's processes, oldest first
        self._tokens = {name: self.api.token(name) for name in self.cameras}
        self._damaged_numbers = {name: set() for name in self.cameras}
        for name in self.cameras:
            self._start_camera(name)

        self.faults = [
            self.kill_a_decoder,
            self.stop_a_decoder,
            self.kill_the_camera,
            self.cut_the_link,
            self.step_the_servers_clock,
            self.step_the_cameras_clock,
            self.damage_a_segment,
        ]
        if decoders:
            self.faults += [self.kill_the_broker, self.kill_the_api_node, self.crash_the_database]

    def launch(self, node):
        flags = list(self._cluster_flags)
        if self.decoders:
            flags += ["--role", "api" if node is self.api else "decoder"]
        node.launch(*flags, env=QUICK | self._server_calendar.environment)

    def decoder_of(self, name):
        """Return the node that a camera is connected to, going by the logs; or else the first."""
        for node in self.decoders:
            log = node.process.log
            connected_at = log.rfind(f"INFO {name} connected")
            since = log[connected_at:].replace(f"{name}: part of", "")
            if connected_at >= 0 and f" {name}: " not in since:
                return node
        return self.decoders[0] if self.decoders else self.api

    def wait_until_live(self):
        for name in self.cameras:
            self._wait_for_new_frames(name)

    def kill_a_decoder(self):
        node = self.decoder_of("steady")
        node.process.kill()
        self.launch(node)

    def stop_a_decoder(self):
        node = self.decoder_of("fragile")
        node.process.says("listening on")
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
        # A node that was just starting has failed, and a supervisor would start it again.
        for node in self._nodes:
            if node.process.popen.poll() is not None:
                self.launch(node)

    def kill_the_camera(self):
        self.cameras["fragile"][-1].kill()
        self._start_camera("fragile")

    def cut_the_link(self):
        self.cable.cut()
        time.sleep(self._random.uniform(0.2, 2.5))
        self.cable.is_cut = False

    def step_the_servers_clock(self):
        self._server_calendar.set_offset(self._random.choice([-3600, -20, 20, 86400]))

    def step_the_cameras_clock(self):
        self._camera_calendar.set_offset(self._random.choice([-86400, -20, 20, 3600]))

    def damage_a_segment(self):
        """Overwrite part of one fragment, whose frames then do not count as lost."""
        name = self._random.choice(list(self.cameras))
        paths = sorted(self.folder.glob(f"data/recordings/{name}/*/*.mp4"))
        for path in self._random.sample(paths, len(paths)):
            with path.open("r+b") as file:
                all_but_last = list(read_fragments(file, path.stat().st_size))[:-1]
                if not all_but_last:
                    continue
                fragment, end = self._random.choice(all_but_last)
                numbers = numbers_in(fragment.header() + fragment.boxes(1, 0))
                self._damaged_numbers[name].update(numbers)
                file.seek(end - 40)
                file.write(b"rot" * 9)
                return

    def stop_and_count_frames(self):
        """End the cameras, and count the frames: acknowledged, damaged, lost and doubled."""
        self._wait_until_listening()
        for processes in self.cameras.values():
            processes[-1].says("this is run")
            processes[-1].popen.stdin.close()
        totals = Counter()
        for name, processes in self.cameras.items():
            last = processes[-1]
            assert last.wait() == 0, last.log
            acknowledged = _acknowledged_numbers(processes)
            captured = int(re.search(r"filmed (\d+), dropped 0", last.log)[1])
            first_number = NUMBERS_PER_PROCESS * (len(processes) - 1)
            assert acknowledged >= set(range(first_number, first_number + captured))

            found = Counter(recorded(self.api, name))
            damaged = self._damaged_numbers[name]
            totals.update(
                acknowledged=len(acknowledged),
                damaged=len(damaged),
                lost=len(acknowledged - damaged - found.keys()),
                doubled=found.total() - len(found),
            )
        return totals

    def _wait_until_listening(self):
        for node in self._nodes:
            node.process.says("listening on")

    def _wait_for_new_frames(self, name):
        before = eventually(lambda: self._frame_count(name))
        eventually(lambda: self._frame_count(name) not in (0, before))

    def _frame_count(self, name):
        """Return the frames of a camera's present connection, or 0 if it is offline."""
        try:
            state = self.api.state(name)
        except OSError:
            return 0
        return state["stats"]["frames"] if state.get("online") else 0

    def _start_camera(self, name):
        first_number = NUMBERS_PER_PROCESS * len(self.cameras[name])
        process = self._spawn(
            *(sys.executable, "-m", "tests.support.numbered"),
            *(self._camera_url, name, self._tokens[name], self.folder / "spool", first_number),
            stdin=subprocess.PIPE,
            cwd=ROOT,
            env=os.environ | self._camera_calendar.environment,
        )
        self.cameras[name].append(process)


def _acknowledged_numbers(processes):
    """Return the numbers of the frames that a camera's logs say the server has stored."""
    first_number_of_session = {}
    for position, process in enumerate(processes):
        if match := re.search(r"is run (\w+)", process.log):
            first_number_of_session[match[1]] = NUMBERS_PER_PROCESS * position
    logs = "".join(process.log for process in processes)
    return {
        first_number_of_session[session] + number
        for session, first_us, last_us in re.findall(r"kept: run (\w+) from (\d+) to (\d+)", logs)
        for number in range(int(first_us) // INTERVAL_US, int(last_us) // INTERVAL_US + 1)
    }
