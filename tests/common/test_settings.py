"""The mechanism itself. Each side's own settings are tested with its `config` module."""

import argparse
from dataclasses import dataclass, field

import pytest

from sidelight.errors import SidelightError
from sidelight.settings import Settings, setting


@dataclass(frozen=True)
class Lamp:
    watts: int = setting(default=40, flag="--watts N", parse=int, help="its power")
    is_on: bool = setting(default=True, flag="--off", action="store_false", help="turn it off")


@dataclass(frozen=True)
class Porch:
    name: str = "porch"
    password: str = setting(default="", is_secret=True)
    folder: str = setting(default="", is_path=True, flag="--folder DIR", help="where to write")
    visitors: tuple = setting(
        default=(),
        accumulates=True,
        read=lambda _, raw: raw.value.split(),
        flag="--visitor NAME",
        action="append",
        help="who may come",
    )
    lamp: Lamp = field(default_factory=Lamp)


SETTINGS = Settings(Porch)


@pytest.fixture
def load(tmp_path):
    def load(text, *flags):
        path = tmp_path / "porch.toml"
        path.write_text(text)
        parser = argparse.ArgumentParser()
        SETTINGS.add_flags(parser)
        return SETTINGS.load(path, vars(parser.parse_args(flags)))

    return load


def test_every_field_is_a_key_and_a_nested_dataclass_is_a_section():
    assert SETTINGS.keys == [
        ("", "name"),
        ("", "password"),
        ("", "folder"),
        ("", "visitors"),
        ("lamp", "watts"),
        ("lamp", "is_on"),
    ]


def test_a_flag_overrides_the_environment_which_overrides_the_file(load, monkeypatch):
    assert load("") == Porch()
    assert load("lamp.watts = 60").lamp.watts == 60
    monkeypatch.setenv("SIDELIGHT_LAMP_WATTS", "75")
    assert load("lamp.watts = 60").lamp.watts == 75
    assert load("lamp.watts = 60", "--watts", "0").lamp.watts == 0


def test_a_switch_that_is_not_given_leaves_the_file_in_force(load):
    assert not load("lamp.is_on = false").lamp.is_on
    assert not load("lamp.is_on = true", "--off").lamp.is_on


def test_an_accumulating_setting_keeps_what_every_place_gives(load, monkeypatch):
    monkeypatch.setenv("SIDELIGHT_VISITORS", "ben cy")
    assert load("visitors = 'ana'", "--visitor", "di").visitors == ["ana", "ben", "cy", "di"]


def test_a_path_is_relative_to_the_file_that_gives_it(load, tmp_path):
    assert load("folder = 'out'").folder == str(tmp_path / "out")
    assert load("", "--folder", "out").folder == "out"


def test_only_a_secret_may_be_in_a_file_of_its_own_and_it_is_never_printed(load, tmp_path):
    (tmp_path / "secret").write_text("hunter2\n")
    porch = load("password_file = 'secret'")
    assert porch.password == "hunter2"
    assert "hunter2" not in repr(porch)
    with pytest.raises(SidelightError, match='unknown key "name_file"'):
        load("name_file = 'secret'")


def test_an_error_names_the_file_or_the_variable_that_gave_the_value(load, monkeypatch):
    with pytest.raises(SidelightError, match=r'porch\.toml: lamp\.watts: "many" is not a whole'):
        load("lamp.watts = 'many'")
    monkeypatch.setenv("SIDELIGHT_LAMP_IS_ON", "perhaps")
    with pytest.raises(SidelightError, match="SIDELIGHT_LAMP_IS_ON must be true or false"):
        load("")
