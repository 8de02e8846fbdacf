"""Whatever is set and has no effect is named, and stops nothing from starting."""

import json
import re
from pathlib import Path

import pytest

from sidelight import settings
from sidelight_client.config import FLAGS
from sidelight_server import config
from sidelight_server.config import ignored_settings

ROOT = Path(__file__).parents[2]


def warnings_about(tmp_path, text):
    path = tmp_path / "server.toml"
    path.write_text(text)
    return list(ignored_settings(config.load(path)))


@pytest.mark.parametrize(
    ("name", "meant"),
    [
        ("SIDELIGHT_RETENTION_DAYS", "SIDELIGHT_RECORDING_DAYS"),
        ("SIDELIGHT_DAYS", "SIDELIGHT_AUDIT_DAYS or SIDELIGHT_RECORDING_DAYS"),
        ("SIDELIGHT_DATA_DIR", "SIDELIGHT_DATA"),
        ("SIDELIGHT_LISTNE", "SIDELIGHT_LISTEN"),
        ("sidelight_mqtt", "SIDELIGHT_MQTT"),
        ("SIDELIGHT_ZEBRA", None),
    ],
)
def test_an_unknown_variable_is_named_without_its_value(monkeypatch, caplog, name, meant):
    monkeypatch.setenv(name, "hunter2")
    config.warn_of_unknown_variables()
    hint = f"; did you mean {meant}?" if meant else ""
    assert caplog.messages == [f"{name} is ignored, because this command has no such setting{hint}"]


def test_what_the_deployment_files_set_gets_no_warning(tmp_path, monkeypatch, caplog):
    files = [ROOT / "docker-compose.yml", *filter(Path.is_file, (ROOT / "deploy").rglob("*"))]
    names = {name for file in files for name in re.findall(r"SIDELIGHT_\w+", file.read_text())}
    assert {"SIDELIGHT_BIND", "SIDELIGHT_FLAGS"} < names
    assert not warnings_about(tmp_path, (ROOT / "deploy/server.toml").read_text())
    for name in names:
        monkeypatch.setenv(name, "x")
    config.warn_of_unknown_variables()
    settings.warn_of_unknown_variables(FLAGS)
    assert not caplog.messages


@pytest.mark.parametrize(
    ("text", "warning", "cure"),
    [
        ("home_assistant.mqtt = 'mqtt://a'", "enabled = true", "home_assistant.enabled = true"),
        ("mqtt_ca_file = 'ca.pem'", "mqtt_ca_file is ignored", "mqtt = 'mqtts://a'"),
        (
            "home_assistant.enabled = true\nhome_assistant.mqtt_ca_file = 'ca.pem'",
            "home_assistant.mqtt_ca_file is ignored",
            "mqtt = 'mqtts://a'",
        ),
        ("advertise = 'http://a'", "advertise is ignored", "role = 'decoder'"),
        (
            "decoder.across_views = 'depth'",
            "across_views is ignored",
            "groups.yard = { cameras = ['a', 'b'], references = ['a'] }",
        ),
    ],
)
def test_a_setting_is_named_for_as_long_as_it_has_no_effect(tmp_path, text, warning, cure):
    (found,) = warnings_about(tmp_path, text)
    assert warning in found
    assert not warnings_about(tmp_path, f"{text}\n{cure}")


def test_a_server_warns_in_its_logs_format_and_starts(own_server):
    text = "home_assistant.mqtt = 'mqtt://user:hunter2@127.0.0.1'\nlog.format = 'json'"
    log = own_server.start(config=text, env={"SIDELIGHT_LEVEL": "debug"}).process.log
    variable, section = (json.loads(line)["message"] for line in log.splitlines()[:2])
    assert variable.endswith("did you mean SIDELIGHT_LOG_LEVEL?")
    assert section.startswith("[home_assistant] has mqtt, but is not enabled")
    assert "hunter2" not in log


def test_the_other_commands_warn_too(command, tmp_path, clip, monkeypatch, caplog):
    monkeypatch.setenv("SIDELIGHT_DATA_DIR", "elsewhere")
    command("token", "list", "--data", tmp_path)
    command("simulate", clip, "-o", clip, "--concealment", "spatial", "--across-views", "depth")
    command(
        "camera", "-", "--name=a", "--server=ws://a", "--token=a", "--no-stills", "--stills-qp=9"
    )
    for words in (
        "SIDELIGHT_DATA?",
        "without --with",
        "--profile robust",
        "--stills-qp is ignored",
    ):
        assert words in caplog.text
