"""The container and systemd set-ups, checked and run as plain processes. No image is built."""

import configparser
import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest
import yaml

from sidelight_server.auth.tokens import BuiltInRole, TokenStore
from tests.support.builds import ROOT, run
from tests.support.footage import sample_path
from tests.support.processes import QUICK, eventually, free_port, listening, open_url, tool

BIN = Path(sys.executable).parent
ENVIRONMENT = os.environ | {"PATH": f"{BIN}:{os.environ['PATH']}:/usr/sbin"}


class LocalCompose:
    """Runs the services of docker-compose.yml as processes, on loopback and under one folder."""

    def __init__(self, root, spawn, database_url):
        self.root = root
        self.web_port = free_port()
        self.mqtt_port = free_port()
        self.services = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"]
        self._spawn = spawn
        self._database_address = database_url.partition("@")[2]
        self._copy_bind_mounts()
        (root / "opt").mkdir()
        shutil.copy(sample_path(), root / "opt/sample.mp4")

    def start(self, name, **overrides):
        """Start a service, with these environment variables in addition to its own."""
        service = self.services[name]
        environment = ENVIRONMENT | QUICK | service.get("environment", {}) | overrides
        return self._spawn(*map(self._localize, service["command"]), env=environment)

    def succeeds(self, command):
        """Run a health check, and return whether it passes."""
        arguments = [self._localize(argument) for argument in command]
        return subprocess.run(arguments, env=ENVIRONMENT, capture_output=True).returncode == 0

    def _localize(self, text):
        """Replace the containers' paths, hosts and ports with this test's."""
        ports = {"8750": self.web_port, "1883": self.mqtt_port}
        text = text.replace("database:5432/postgres", self._database_address)
        text = re.sub(r"(?<![\w.])/(data|secrets|etc|opt)\b", rf"{self.root}/\1", text)
        text = text.replace("$$", "$")  # Compose's escape
        text = re.sub(r"0\.0\.0\.0|(?<=@)broker", "127.0.0.1", text)
        return re.sub(r"\b(8750|1883)\b", lambda match: str(ports[match[0]]), text)

    def _copy_bind_mounts(self):
        volumes = [volume for service in self.services.values() for volume in service["volumes"]]
        for volume in volumes:
            if not volume.startswith("."):
                continue
            host_path, container_path, *_ = volume.split(":")
            source = ROOT / host_path
            target = Path(self._localize(container_path))
            files = source.iterdir() if source.is_dir() else [source]
            for file in files:
                copy = target / file.relative_to(source)
                copy.parent.mkdir(parents=True, exist_ok=True)
                copy.write_text(self._localize(file.read_text()))


@pytest.fixture
def container_root():
    """Yield a folder that stands for the containers' root. Mosquitto's user has to reach it."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder).chmod(0o755)
        yield Path(folder)


def run_checker(*command):
    return run(*command, cwd=ROOT, env=ENVIRONMENT)


def dockerfile_health_check():
    dockerfile = (ROOT / "deploy/Dockerfile").read_text()
    match = re.search(r"HEALTHCHECK.*?CMD (\[.*?\])\n", dockerfile, re.DOTALL)
    return json.loads(match[1])


def test_the_dockerfile_and_the_compose_file_pass_their_checkers():
    run_checker("hadolint", "deploy/Dockerfile")
    run_checker("check-jsonschema", "--builtin-schema", "vendor.compose-spec", "docker-compose.yml")
    resolved = run_checker(tool("docker-compose", package="docker-compose"), "config")
    published_ports = re.findall(r"(?m)^ +- (\S*\d+:\d+/(?:tcp|udp))$", resolved)
    assert len(published_ports) == 3
    assert all(port.startswith("127.0.0.1:") for port in published_ports)


def test_the_compose_services_bring_up_live_video_and_recording(container_root, spawn, postgres):
    tool("mosquitto", package="mosquitto")
    compose = LocalCompose(container_root, spawn, postgres.new_database())
    server_health_check = dockerfile_health_check()
    broker_health_check = compose.services["broker"]["healthcheck"]["test"][1:]

    compose.start("broker")
    eventually(lambda: compose.succeeds(broker_health_check) and listening(compose.mqtt_port))
    assert not compose.succeeds(server_health_check)
    # The decoder shares a host with the server here, so it needs another port.
    decoder = compose.start("decoder", SIDELIGHT_LISTEN="127.0.0.1:0")
    compose.start("server").says("#token=")
    assert compose.succeeds(server_health_check)

    camera = compose.start("demo-camera")
    camera.says("connected to mqtt://")
    viewer = TokenStore(container_root / "data").add("vera", BuiltInRole.VIEWER)
    camera_url = f"http://127.0.0.1:{compose.web_port}/api/v1/cameras/demo"
    assert eventually(lambda: open_url(f"{camera_url}/snapshot.jpg", viewer).status == 200)
    assert eventually(lambda: open_url(f"{camera_url}/clip.mp4", viewer).status == 200)

    decoder.kill()
    camera.says("the server is gone")


def test_the_systemd_units_command_streams_and_stops_cleanly(server, spawn, clip):
    unit = configparser.ConfigParser(interpolation=None)
    unit.read(ROOT / "deploy/sidelight-camera.service")
    environment_file = (ROOT / "deploy/camera.env").read_text()
    settings = dict(re.findall(r"^(\w+)=(.*)", environment_file, re.MULTILINE))
    overrides = {
        "SIDELIGHT_SOURCE": str(clip),
        "SIDELIGHT_SERVER": server.ws,
        "SIDELIGHT_TOKEN": server.token("porch"),
    }
    assert set(overrides) < set(settings)

    command = unit["Service"]["ExecStart"].replace("/opt/sidelight/bin", str(BIN))
    camera = spawn("sh", "-c", f"exec {command} --loop", env=ENVIRONMENT | settings | overrides)
    server.has_frames("porch")
    camera.popen.terminate()
    assert camera.wait() == int(unit["Service"]["SuccessExitStatus"])
