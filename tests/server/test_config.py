import pytest

from sidelight.errors import SidelightError
from sidelight_server.config import Config, load

TEXT = 'data = "store"\nlisten = "0.0.0.0:9000"\n[decoder]\nstages = 2\n'


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_file_is_read_however_it_was_saved(tmp_path, encoding):
    (path := tmp_path / "s.toml").write_bytes(TEXT.replace("\n", "\r\n").encode(encoding))
    config = load(path)
    assert (config.data, config.address, config.decoder.stages) == (
        str(tmp_path / "store"),
        ("0.0.0.0", 9000),
        2,
    )


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("[decoder]\nstage = 2", r'unknown key "stage" under \[decoder\]; did you mean "stages"'),
        ("[limits]\ncameras = 'many'", "limits.cameras"),
        ("[limits]\ncameras = 0", ">= 1"),
        ("[decoder]\nside_information = 'magic'", "not one of discover"),
        ("data = ''", "is empty"),
        ("[recording]\ndays = 30d\n", 'in quotes, such as "30d"'),
        ("listen =\u00a0'80'\n", "non-breaking space"),
        ("listen = \u201c80\u201d\n", "curly quotes"),
        ("```toml\n", "remove the ```"),
        ("listen = ", "line 1|end of document"),
    ],
)
def test_a_mistake_is_named(tmp_path, text, cause):
    (path := tmp_path / "s.toml").write_text(text)
    with pytest.raises(SidelightError, match=rf"s\.toml: .*({cause})"):
        load(path)


def test_the_environment_overrides_the_file_and_a_secret_may_be_in_a_file(tmp_path, monkeypatch):
    (tmp_path / "s.toml").write_text('mqtt_file = "url"\n[recording]\ndays = 3\nmode = "off"')
    (tmp_path / "url").write_text("mqtt://a:secret@b\n")
    monkeypatch.setenv("SIDELIGHT_RECORDING_DAYS", "0.5")
    monkeypatch.setenv("SIDELIGHT_DATABASE_FILE", str(tmp_path / "url"))
    monkeypatch.setenv("SIDELIGHT_HOME_ASSISTANT_ENABLED", "true")
    config = load(tmp_path / "s.toml")
    assert (config.recording.days, config.recording.mode, config.home_assistant.enabled) == (
        0.5,
        "off",
        True,
    )
    assert (config.mqtt, config.database, "secret" in repr(config)) == (
        "mqtt://a:secret@b",
    ) * 2 + (False,)
    monkeypatch.setenv("SIDELIGHT_RECORDING_DAYS", "-1")
    with pytest.raises(SidelightError, match="SIDELIGHT_RECORDING_DAYS: Expected"):
        load(None)


def test_the_server_stays_on_loopback_unless_told_otherwise():
    assert {Config(**given).address[0] for given in ({}, {"listen": "80"}, {"listen": ":80"})} == {
        "127.0.0.1"
    }
    assert Config(listen="[::]:80").address == ("::", 80)


def test_durations_are_taken_in_files_and_variables(tmp_path, monkeypatch):
    (path := tmp_path / "s.toml").write_text(
        "recording = { days = '36h', floor_hours = '2d', fragment_s = 2 }\n"
        "groups.yard = { cameras = ['a', 'b'], references = ['a'], wait_s = '250ms' }"
    )
    monkeypatch.setenv("SIDELIGHT_LIMITS_SILENCE_S", "10m")
    monkeypatch.setenv("SIDELIGHT_AUDIT_DAYS", "30")
    config = load(path)
    recording = config.recording
    assert (recording.days, recording.floor_hours, recording.fragment_s) == (1.5, 48, 2)
    assert (config.groups["yard"].wait_s, config.limits.silence_s) == (0.25, 600)
    assert config.audit.days == 30
    for text, cause in (("2h", "<= 3600"), ("soon", "not a number of seconds"), ("nan", ">= 1")):
        monkeypatch.setenv("SIDELIGHT_LIMITS_SILENCE_S", text)
        with pytest.raises(SidelightError, match=f"SIDELIGHT_LIMITS_SILENCE_S: .*{cause}"):
            load(path)
