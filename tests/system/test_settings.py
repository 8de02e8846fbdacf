"""Settings across the commands: what has no effect is named, and stops nothing from starting."""

import argparse
import json
import re
from pathlib import Path

from sidelight_client.config import CAMERA_SETTINGS
from sidelight_server import config
from sidelight_server.tools.simulation.datagram_link import PathOutage
from sidelight_server.tools.simulation.link_flags import add_link_flags

ROOT = Path(__file__).parents[2]


def test_what_the_deployment_files_set_gets_no_warning(monkeypatch, caplog):
    assert not list(config.ignored_settings(config.load(ROOT / "deploy/server.toml")))

    files = [ROOT / "docker-compose.yml", *filter(Path.is_file, (ROOT / "deploy").rglob("*"))]
    names = {name for file in files for name in re.findall(r"SIDELIGHT_\w+", file.read_text())}
    assert {"SIDELIGHT_BIND", "SIDELIGHT_FLAGS"} < names
    for name in names:
        monkeypatch.setenv(name, "x")
    config.SERVER_SETTINGS.warn_of_unknown_variables()
    CAMERA_SETTINGS.warn_of_unknown_variables()
    assert not caplog.messages


def test_a_server_warns_in_its_log_format_and_starts(own_server):
    text = "home_assistant.mqtt = 'mqtt://user:hunter2@127.0.0.1'\nlog.format = 'json'"
    log = own_server.start(config=text, env={"SIDELIGHT_LEVEL": "debug"}).process.log
    about_variable, about_section = (json.loads(line)["message"] for line in log.splitlines()[:2])
    assert about_variable.endswith("did you mean SIDELIGHT_LOG_LEVEL?")
    assert about_section.startswith("[home_assistant] has mqtt, but is not enabled")
    assert "hunter2" not in log


def test_the_other_commands_warn_too(command, tmp_path, clip, monkeypatch, caplog):
    monkeypatch.setenv("SIDELIGHT_DATA_DIR", "elsewhere")
    command("token", "list", "--data", tmp_path)
    assert "SIDELIGHT_DATA?" in caplog.text

    command("simulate", clip, "-o", clip, "--concealment", "spatial", "--across-views", "depth")
    assert "without --with" in caplog.text
    assert "--profile robust" in caplog.text

    identity = ["--name=a", "--server=ws://a", "--token=a"]
    command("camera", "-", *identity, "--no-stills", "--stills-qp=9")
    assert "--stills-qp is ignored" in caplog.text


def test_the_cameras_flags_take_durations_and_a_bare_number_is_seconds():
    parser = argparse.ArgumentParser()
    CAMERA_SETTINGS.add_flags(parser)
    arguments = parser.parse_args(["--stills-every", "10m", "--stills-on-motion", "5"])
    stills = CAMERA_SETTINGS.from_flags(arguments).stills
    assert (stills.every, stills.on_motion) == (600, 5)


def test_the_simulators_flags_take_durations_and_a_bare_number_keeps_its_unit():
    parser = argparse.ArgumentParser()
    add_link_flags(parser)
    line = "--rtt 1.5s --burst 40 --jitter 20ms --outage 2:3-1m --outage 1:500ms-"
    flags = parser.parse_args(line.split())
    assert (flags.rtt, flags.burst, flags.jitter) == (1500, 40, 20)
    assert flags.outage == [PathOutage(1, 3, 60), PathOutage(0, 0.5, float("inf"))]
