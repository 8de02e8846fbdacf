"""The container set-up, checked and run as plain processes. No image is built."""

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
from tests.support.footage import sample_path
from tests.support.processes import QUICK, eventually, free_port, listening, open_url, tool

ROOT = Path(__file__).parents[2]
BIN = Path(sys.executable).parent
ENVIRONMENT = os.environ | {"PATH": f"{BIN}:{os.environ['PATH']}:/usr/sbin"}


def output(*command):
    done = subprocess.run(command, cwd=ROOT, env=ENVIRONMENT, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_the_dockerfile_and_the_compose_file_pass_their_checkers():
    output("hadolint", "deploy/Dockerfile")
    output("check-jsonschema", "--builtin-schema", "vendor.compose-spec", "docker-compose.yml")
    resolved = output(tool("docker-compose", package="docker-compose"), "config")
    published = re.findall(r"(?m)^ +- (\S*\d+:\d+/(?:tcp|udp))$", resolved)
    assert len(published) == 3
    assert all(port.startswith("127.0.0.1:") for port in published)


@pytest.fixture
def containers():
    """A folder that stands for the containers' root. Mosquitto's own user has to reach it."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder).chmod(0o755)
        yield Path(folder)


def test_the_services_commands_bring_up_live_video(containers, spawn, postgres):
    tool("mosquitto", package="mosquitto")
    web, mqtt = free_port(), free_port()
    database = postgres.new_database().partition("@")[2]

    def local(text):
        text = text.replace("database:5432/postgres", database)
        text = re.sub(r"(?<![\w.])/(data|secrets|etc|opt)\b", rf"{containers}/\1", text)
        text = re.sub(r"0\.0\.0\.0|(?<=@)broker", "127.0.0.1", text.replace("$$", "$"))
        return re.sub(
            r"\b(8750|1883)\b", lambda port: str(web if port[0] == "8750" else mqtt), text
        )

    services = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"]
    for volume in (v for service in services.values() for v in service["volumes"] if v[0] == "."):
        source, target = (
            Path(part) for part in (ROOT / volume.split(":")[0], local(volume.split(":")[1]))
        )
        for file in source.iterdir() if source.is_dir() else [source]:
            copy = target / file.relative_to(source)
            copy.parent.mkdir(parents=True, exist_ok=True)
            copy.write_text(local(file.read_text()))
    (containers / "opt").mkdir()
    shutil.copy(sample_path(), containers / "opt/sample.mp4")

    def start(name, **more):
        environment = ENVIRONMENT | QUICK | services[name].get("environment", {}) | more
        return spawn(*map(local, services[name]["command"]), env=environment)

    def passes(command):
        return not subprocess.run(
            list(map(local, command)), env=ENVIRONMENT, capture_output=True
        ).returncode

    health = json.loads(
        re.search(r"HEALTHCHECK.*?CMD (\[.*?\])\n", (ROOT / "deploy/Dockerfile").read_text(), re.S)[
            1
        ]
    )
    start("broker")
    eventually(lambda: passes(services["broker"]["healthcheck"]["test"][1:]) and listening(mqtt))
    assert not passes(health)
    decoder = start("decoder", SIDELIGHT_LISTEN="127.0.0.1:0")  # it has no host of its own here
    start("server").says("#token=")
    assert passes(health)
    (camera := start("demo-camera")).says("connected to mqtt://")
    viewer = TokenStore(containers / "data").add("vera", BuiltInRole.VIEWER)
    snapshot = f"http://127.0.0.1:{web}/api/v1/cameras/demo/snapshot.jpg"
    assert eventually(lambda: open_url(snapshot, viewer).status == 200)
    recording = snapshot.replace("snapshot.jpg", "clip.mp4")
    assert eventually(lambda: open_url(recording, viewer).status == 200)
    decoder.kill()
    camera.says("the server is gone")


def test_the_systemd_units_command_streams_and_stops_cleanly(server, spawn, clip):
    unit = configparser.ConfigParser(interpolation=None)
    unit.read(ROOT / "deploy/sidelight-camera.service")
    settings = dict(re.findall(r"^(\w+)=(.*)", (ROOT / "deploy/camera.env").read_text(), re.M))
    own = {
        "SIDELIGHT_SOURCE": str(clip),
        "SIDELIGHT_SERVER": server.ws,
        "SIDELIGHT_TOKEN": server.token("porch"),
    }
    assert set(own) < set(settings)
    command = unit["Service"]["ExecStart"].replace("/opt/sidelight/bin", str(BIN))
    camera = spawn("sh", "-c", f"exec {command} --loop", env=ENVIRONMENT | settings | own)
    server.has_frames("porch")
    camera.popen.terminate()
    assert camera.wait() == int(unit["Service"]["SuccessExitStatus"])
