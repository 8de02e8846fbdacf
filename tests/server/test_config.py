import pytest

from sidelight.errors import SidelightError
from sidelight_server.config import SERVER_SETTINGS, Config, ignored_settings, load

TEXT = 'data = "store"\nlisten = "0.0.0.0:9000"\n[decoder]\nstages = 2\n'


@pytest.fixture
def load_text(tmp_path):
    def load_text(text, encoding="utf-8"):
        path = tmp_path / "server.toml"
        path.write_bytes(text.encode(encoding))
        return load(path)

    return load_text


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_file_is_read_however_it_was_saved(load_text, tmp_path, encoding):
    config = load_text(TEXT.replace("\n", "\r\n"), encoding)
    assert config.data == str(tmp_path / "store")
    assert config.address == ("0.0.0.0", 9000)
    assert config.decoder.stages == 2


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
def test_a_mistake_is_named(load_text, text, cause):
    with pytest.raises(SidelightError, match=rf"server\.toml: .*({cause})"):
        load_text(text)


def test_the_environment_overrides_the_file(load_text, monkeypatch):
    monkeypatch.setenv("SIDELIGHT_RECORDING_DAYS", "0.5")
    monkeypatch.setenv("SIDELIGHT_HOME_ASSISTANT_ENABLED", "true")
    config = load_text('[recording]\ndays = 3\nmode = "off"')
    assert config.recording.days == 0.5
    assert config.recording.mode == "off"
    assert config.home_assistant.enabled is True

    monkeypatch.setenv("SIDELIGHT_RECORDING_DAYS", "-1")
    with pytest.raises(SidelightError, match="SIDELIGHT_RECORDING_DAYS: Expected"):
        load(None)


def test_a_secret_may_be_in_a_file_and_is_never_printed(load_text, tmp_path, monkeypatch):
    (tmp_path / "url").write_text("mqtt://a:secret@b\n")
    monkeypatch.setenv("SIDELIGHT_DATABASE_FILE", str(tmp_path / "url"))
    config = load_text('mqtt_file = "url"')
    assert config.mqtt == "mqtt://a:secret@b"
    assert config.database == "mqtt://a:secret@b"
    assert "secret" not in repr(config)


def test_the_server_stays_on_loopback_unless_a_host_is_given():
    for config in (Config(), Config(listen="80"), Config(listen=":80")):
        assert config.address[0] == "127.0.0.1"
    assert Config(listen="[::]:80").address == ("::", 80)


def test_durations_are_accepted_in_files_and_variables(load_text, monkeypatch):
    monkeypatch.setenv("SIDELIGHT_LIMITS_SILENCE_S", "10m")
    monkeypatch.setenv("SIDELIGHT_AUDIT_DAYS", "30")
    config = load_text(
        "recording = { days = '36h', floor_hours = '2d', fragment_s = 2 }\n"
        "groups.yard = { cameras = ['a', 'b'], references = ['a'], wait_s = '250ms' }"
    )
    assert config.recording.days == 1.5
    assert config.recording.floor_hours == 48
    assert config.recording.fragment_s == 2
    assert config.groups["yard"].wait_s == 0.25
    assert config.limits.silence_s == 600
    assert config.audit.days == 30


@pytest.mark.parametrize(
    ("text", "cause"), [("2h", "<= 3600"), ("soon", "not a number of seconds"), ("nan", ">= 1")]
)
def test_a_bad_duration_is_refused_with_its_variable(monkeypatch, text, cause):
    monkeypatch.setenv("SIDELIGHT_LIMITS_SILENCE_S", text)
    with pytest.raises(SidelightError, match=f"SIDELIGHT_LIMITS_SILENCE_S: .*{cause}"):
        load(None)


@pytest.mark.parametrize(
    ("name", "suggestion"),
    [
        ("SIDELIGHT_RETENTION_DAYS", "SIDELIGHT_RECORDING_DAYS"),
        ("SIDELIGHT_DAYS", "SIDELIGHT_AUDIT_DAYS or SIDELIGHT_RECORDING_DAYS"),
        ("SIDELIGHT_DATA_DIR", "SIDELIGHT_DATA"),
        ("SIDELIGHT_LISTNE", "SIDELIGHT_LISTEN"),
        ("sidelight_mqtt", "SIDELIGHT_MQTT"),
        ("SIDELIGHT_ZEBRA", None),
    ],
)
def test_an_unknown_variable_is_named_without_its_value(monkeypatch, caplog, name, suggestion):
    monkeypatch.setenv(name, "hunter2")
    SERVER_SETTINGS.warn_of_unknown_variables()
    hint = f"; did you mean {suggestion}?" if suggestion else ""
    assert caplog.messages == [f"{name} is ignored, because this command has no such setting{hint}"]


@pytest.mark.parametrize(
    ("text", "warning", "remedy"),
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
def test_a_setting_is_named_for_as_long_as_it_has_no_effect(load_text, text, warning, remedy):
    (found,) = ignored_settings(load_text(text))
    assert warning in found
    assert not list(ignored_settings(load_text(f"{text}\n{remedy}")))
