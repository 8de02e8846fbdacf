"""Real servers, cameras and brokers, on loopback."""

import json
import os
import shutil
import socket
import subprocess
import sys
import time
import urllib.error
import urllib.request
from contextlib import contextmanager
from itertools import count

import pytest

from sidelight_server.auth.tokens import BuiltInRole, TokenStore

SIDELIGHT = [sys.executable, "-m", "sidelight"]
PATIENCE_S = 60
_DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def tool(*names, package):
    """A system program's path. Without it the test is skipped, except in CI."""
    path = os.pathsep.join([os.environ["PATH"], "/usr/sbin"])
    for name in names:
        if found := shutil.which(name, path=path):
            return found
    (pytest.fail if os.environ.get("CI") else pytest.skip)(f"needs: sudo apt-get install {package}")
    return None


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def eventually(condition):
    deadline = time.monotonic() + PATIENCE_S
    while not (result := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.03)
    return result


def listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def sidelight(*words, **options):
    command = [*SIDELIGHT, *map(str, words)]
    return subprocess.run(
        command, capture_output=True, text=True, timeout=2 * PATIENCE_S, **options
    )


def open_url(url, token=None, headers=None, **request):
    headers = (headers or {}) | ({"Authorization": f"Bearer {token}"} if token else {})
    try:
        return _DIRECT.open(
            urllib.request.Request(url, headers=headers, **request), timeout=PATIENCE_S
        )
    except urllib.error.HTTPError as error:
        return error


class Process:
    def __init__(self, command, log_path, **options):
        self._log_path = log_path
        with log_path.open("wb") as log:
            self.popen = subprocess.Popen(
                list(map(str, command)), stdout=log, stderr=log, **options
            )

    @property
    def log(self):
        return self._log_path.read_text()

    def says(self, text, times=1):
        def said():
            ended = self.popen.poll() is not None
            assert not ended or self.log.count(text) >= times, self.log
            return self.log.count(text) >= times

        return eventually(said)

    def wait(self):
        return self.popen.wait(PATIENCE_S)

    def kill(self):
        self.popen.kill()
        self.popen.wait()


@contextmanager
def spawner(folder):
    """Starts processes, and ends those that are left."""
    started, numbers = [], count()

    def spawn(*command, **options):
        started.append(Process(command, folder / f"{next(numbers)}.log", **options))
        return started[-1]

    try:
        yield spawn
    finally:
        for process in started:
            process.kill()


# Short fragments are acknowledged sooner, which saves the tests some waiting.
QUICK = {"SIDELIGHT_RECORDING_FRAGMENT_S": "1"}


class Server:
    """Can be stopped and started again on the same port and data."""

    def __init__(self, folder, spawn):
        self.folder, self._spawn, self.port = folder, spawn, free_port()
        self.url, self.ws = f"http://127.0.0.1:{self.port}", f"ws://127.0.0.1:{self.port}"
        self.tokens = TokenStore(folder / "data")
        self.viewer = self.tokens.add("vera", BuiltInRole.VIEWER)

    def start(self, *flags, **options):
        self.launch(*flags, **options).process.says("listening on")
        return self

    def launch(self, *flags, config="", env=QUICK, through=(), dumps=True):
        """Without waiting for it. `through` is a command that runs it."""
        (settings := self.folder / f"{self.port}.toml").write_text(config)
        paths = ["--data", self.folder / "data", "--config", settings]
        paths += ["--dump", self.folder / "dump"] * dumps
        self.process = self._spawn(
            *through,
            *SIDELIGHT,
            "serve",
            "--listen",
            self.port,
            *paths,
            *flags,
            env=os.environ | env,
        )
        return self

    def token(self, name):
        return self.tokens.add(name, BuiltInRole.CAMERA)

    def camera(self, name, source, *flags, url=None, token=None, **options):
        identity = [
            "--name",
            name,
            "--token",
            token or self.token(name),
            "--server",
            url or self.ws,
        ]
        return self._spawn(*SIDELIGHT, "camera", source, *identity, *flags, **options)

    def dump(self, name):
        return self.folder / "dump" / f"{name}.y4m"

    def get(self, path, **request):
        return open_url(self.url + path, **{"token": self.viewer} | request)

    def state(self, name):
        return json.load(self.get(f"/api/v1/cameras/{name}"))

    def has_frames(self, name, count=1):
        return eventually(lambda: self.state(name)["stats"]["frames"] >= count)


class Broker:
    def __init__(self, folder, spawn):
        self.folder, self._spawn, self.port = folder, spawn, free_port()
        self.url = f"mqtt://127.0.0.1:{self.port}"

    def start(self, settings="allow_anonymous true"):
        config = self.folder / "mosquitto.conf"
        stay = "user root\n" if os.geteuid() == 0 else ""
        config.write_text(
            f"{stay}listener {self.port} 127.0.0.1\nset_tcp_nodelay true\n{settings}\n"
        )
        self.process = self._spawn(tool("mosquitto", package="mosquitto"), "-c", config)
        eventually(lambda: listening(self.port))
        return self
