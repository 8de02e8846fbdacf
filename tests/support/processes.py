"""Starts real servers, cameras and brokers on loopback, and waits for what they do."""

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

import pytest

from sidelight_server.auth.tokens import BuiltInRole, TokenStore

SIDELIGHT = [sys.executable, "-m", "sidelight"]
# The timeout of every wait. It is long, so that only a fault reaches it, even on a busy machine.
PATIENCE_S = 60
# A server's default environment. Short fragments are acknowledged sooner, so tests wait less.
QUICK = {"SIDELIGHT_RECORDING_FRAGMENT_S": "1"}

_POLL_INTERVAL_S = 0.03
_OPENER_WITHOUT_PROXY = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def tool(*names, package):
    """Return the path of the first of these system programs that is installed.

    If there is none, the test is skipped. In CI it fails.
    """
    search_path = os.pathsep.join([os.environ["PATH"], "/usr/sbin"])
    for name in names:
        if path := shutil.which(name, path=search_path):
            return path
    reason = f"needs: sudo apt-get install {package}"
    if os.environ.get("CI"):
        pytest.fail(reason)
    pytest.skip(reason)


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def listening(port):
    """Return whether a TCP port on loopback accepts connections."""
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def eventually(condition):
    """Call `condition` until it returns something true, and return that."""
    deadline = time.monotonic() + PATIENCE_S
    while not (result := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(_POLL_INTERVAL_S)
    return result


def sidelight(*arguments, **options):
    """Run the command in a new process until it ends, and capture its output."""
    command = [*SIDELIGHT, *map(str, arguments)]
    return subprocess.run(
        command, capture_output=True, text=True, timeout=2 * PATIENCE_S, **options
    )


def open_url(url, token=None, headers=None, **request_options):
    """Make an HTTP request, and return the response whatever its status."""
    headers = dict(headers or {})
    if token:
        headers["Authorization"] = f"Bearer {token}"
    request = urllib.request.Request(url, headers=headers, **request_options)
    try:
        return _OPENER_WITHOUT_PROXY.open(request, timeout=PATIENCE_S)
    except urllib.error.HTTPError as error:
        return error


class Process:
    """A child process whose standard output and standard error go to one log file."""

    def __init__(self, command, log_path, **options):
        self._log_path = log_path
        arguments = [str(argument) for argument in command]
        with log_path.open("wb") as log:
            self.popen = subprocess.Popen(arguments, stdout=log, stderr=log, **options)

    @property
    def log(self):
        return self._log_path.read_text()

    def says(self, text, times=1):
        """Wait until the log holds the text this many times. Fail if the process ends first."""

        def is_logged():
            # The order matters: a process may log the text and end between these two lines.
            has_ended = self.popen.poll() is not None
            is_found = self.log.count(text) >= times
            assert is_found or not has_ended, self.log
            return is_found

        return eventually(is_logged)

    def wait(self):
        """Wait for the process to end, and return its exit status."""
        return self.popen.wait(PATIENCE_S)

    def kill(self):
        self.popen.kill()
        self.popen.wait()


@contextmanager
def spawner(folder):
    """Yield a function that starts a `Process`. Those still running at the end are killed."""
    processes = []

    def spawn(*command, **options):
        process = Process(command, folder / f"{len(processes)}.log", **options)
        processes.append(process)
        return process

    try:
        yield spawn
    finally:
        for process in processes:
            process.kill()


class Server:
    """A `sidelight serve` process, which can be started again on the same port and data.

    Servers that are given the same folder share their data, as the nodes of a cluster do.
    """

    def __init__(self, folder, spawn):
        self.folder = folder
        self.port = free_port()
        self.url = f"http://127.0.0.1:{self.port}"
        self.ws = f"ws://127.0.0.1:{self.port}"
        self.tokens = TokenStore(folder / "data")
        self.viewer = self.tokens.add("vera", BuiltInRole.VIEWER)
        self._spawn = spawn

    def start(self, *flags, **options):
        """Launch the server, and wait until it listens."""
        self.launch(*flags, **options)
        self.process.says("listening on")
        return self

    def launch(self, *flags, config="", env=QUICK, through=(), dumps=True):
        """Start the server's process, without waiting for it.

        `config` is the text of its settings file, and `through` is a command that runs it. With
        `dumps` it writes each camera's live frames to the file that `dump` names.
        """
        config_path = self.folder / f"{self.port}.toml"
        config_path.write_text(config)
        command = [*SIDELIGHT, "serve", "--listen", self.port]
        command += ["--data", self.folder / "data", "--config", config_path]
        if dumps:
            command += ["--dump", self.folder / "dump"]
        self.process = self._spawn(*through, *command, *flags, env=os.environ | env)
        return self

    def token(self, name):
        """Return a new token for the camera of this name."""
        return self.tokens.add(name, BuiltInRole.CAMERA)

    def camera(self, name, source, *flags, url=None, token=None, **options):
        """Start a `sidelight camera` process that streams to this server, or else to `url`."""
        token = token or self.token(name)
        identity = ["--name", name, "--token", token, "--server", url or self.ws]
        return self._spawn(*SIDELIGHT, "camera", source, *identity, *flags, **options)

    def dump(self, name):
        """Return the path of the Y4M file that holds a camera's live frames."""
        return self.folder / "dump" / f"{name}.y4m"

    def get(self, path, **request_options):
        """Make an HTTP request, with a viewer's token unless another is given."""
        request_options.setdefault("token", self.viewer)
        return open_url(self.url + path, **request_options)

    def state(self, name):
        """Return what the API says of a camera."""
        return json.load(self.get(f"/api/v1/cameras/{name}"))

    def health(self):
        """Return what /healthz says to a client that has no token."""
        return json.load(self.get("/healthz", token=None))

    def has_frames(self, name, count=1):
        """Wait until the server has decoded this many of a camera's frames."""
        return eventually(lambda: self.state(name)["stats"]["frames"] >= count)


class Broker:
    """A Mosquitto process, which can be started again on the same port."""

    def __init__(self, folder, spawn):
        self.folder = folder
        self.port = free_port()
        self.url = f"mqtt://127.0.0.1:{self.port}"
        self._spawn = spawn

    def start(self, settings="allow_anonymous true"):
        """Start the broker with these lines of mosquitto.conf, and wait until it listens."""
        lines = [f"listener {self.port} 127.0.0.1", "set_tcp_nodelay true", settings]
        if os.geteuid() == 0:
            lines.insert(0, "user root")  # or it becomes a user who cannot read the test's files
        config_path = self.folder / "mosquitto.conf"
        config_path.write_text("\n".join(lines) + "\n")
        self.process = self._spawn(tool("mosquitto", package="mosquitto"), "-c", config_path)
        eventually(lambda: listening(self.port))
        return self
