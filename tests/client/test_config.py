import argparse

import pytest

from sidelight.errors import SidelightError
from sidelight_client import command
from sidelight_client.config import CAMERA_SETTINGS

TEXT = """source = "clip.mp4"
name = "porch"
token_file = "token.txt"
scale = "640x360"
[source_options]
framerate = 15
[coding]
qp = 30
bitrate = "200k"
[stills]
enabled = false
[spool]
folder = "spool"
size = 2_000_000
"""


@pytest.fixture
def load(tmp_path):
    """Return a function that saves a settings file as Windows would, and loads it under flags."""

    def load(text, *flags, encoding="utf-8"):
        path = tmp_path / "camera.toml"
        path.write_bytes(text.replace("\n", "\r\n").encode(encoding))
        (tmp_path / "token.txt").write_bytes("slc_secret\r\n".encode(encoding))
        parser = argparse.ArgumentParser()
        command.configure(parser)
        arguments = parser.parse_args(["--config", str(path), *flags])
        return CAMERA_SETTINGS.load(arguments.config, vars(arguments))

    return load


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le"])
def test_files_are_read_however_they_were_saved(load, tmp_path, encoding):
    config = load(TEXT, encoding=encoding)
    assert config.source == str(tmp_path / "clip.mp4")
    assert config.token == "slc_secret"
    assert config.scale == (640, 360)
    assert config.source_options == [("framerate", "15")]
    assert config.coding.bitrate == 200_000
    assert config.stills.enabled is False
    assert config.spool.folder == str(tmp_path / "spool")
    assert config.spool.size == 2_000_000
    assert config.pace == "live"
    assert config.loop is False


def test_flags_override_the_environment_which_overrides_the_file(load, monkeypatch):
    variables = {"CODING_QP": "35", "PACE": "fast", "TOKEN": "other", "NAME": "", "BIND": "x"}
    for name, value in variables.items():
        monkeypatch.setenv(f"SIDELIGHT_{name}", value)
    config = load(TEXT, "--pace", "live")
    assert config.coding.qp == 35
    assert config.pace == "live"
    assert config.token == "other"
    assert config.name == "porch"


def test_a_misspelt_variable_is_refused(load, monkeypatch):
    monkeypatch.setenv("SIDELIGHT_CODING_BITRAT", "1M")
    with pytest.raises(SidelightError, match="did you mean SIDELIGHT_CODING_BITRATE"):
        load(TEXT)


def test_no_flag_or_variable_removes_a_private_region_of_the_file(load, monkeypatch):
    monkeypatch.setenv("SIDELIGHT_PRIVATE_REGIONS", "b=0,0,8,8;c=8,8,8,8")
    config = load("private.regions = ['a=1,2,30,20']", "--private", "d=0,0,4,4")
    assert [region.name for region in config.private.parsed_regions] == ["a", "b", "c", "d"]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (
            "[coding]\nbitrat = 1",
            r'unknown key "bitrat" under \[coding\]; did you mean "bitrate"\?',
        ),
        ("qp = 30", r"it belongs under \[coding\]"),
        ("[coding]\nname = 'a'", "it belongs at the top"),
        ("[codings]\nqp = 1", 'did you mean "coding"'),
        ("coding = 1", "must be a section"),
        ("[coding]\nqp = 2.5", 'coding.qp: "2.5" is not a whole number'),
        ("pace = 'slow'", "not one of live, fast"),
        ("loop = 'maybe'", "true or false"),
        ("name = ['a']", "a number or text"),
        ("token = 'a'\ntoken_file = 'token.txt'", "and so is its file"),
        ("token_file = 'absent'", "No such file"),
        ('ca_file = "C:\\Users\\ca.pem"', "single quotes"),
    ],
)
def test_a_mistake_is_named(load, text, cause):
    with pytest.raises(SidelightError, match=rf"camera\.toml: .*{cause}"):
        load(text)
