import argparse

import pytest

from sidelight.coding import Coding, Profile, add_coding_flags, coding_from_flags
from sidelight.errors import SidelightError


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"qp": 52}, "from 1 to 51"),
        ({"bitrate": 200}, "did you mean 200k"),
        ({"profile": "best"}, "not one of efficient"),
        ({"matrix": 4}, "classic"),
        ({"profile": "classic", "group": 3}, "2, 4 or 8"),
    ],
)
def test_impossible_settings_are_refused_by_name(settings, cause):
    with pytest.raises(SidelightError, match=cause):
        Coding(**settings)


def test_a_command_without_a_settings_file_takes_only_the_flags(monkeypatch):
    monkeypatch.setenv("SIDELIGHT_CODING_QP", "40")
    parser = argparse.ArgumentParser()
    add_coding_flags(parser)
    assert coding_from_flags(parser.parse_args([])) == Coding()
    arguments = parser.parse_args(["--profile", "robust", "--bitrate", "200k"])
    assert coding_from_flags(arguments) == Coding(profile=Profile.ROBUST, bitrate=200_000)
