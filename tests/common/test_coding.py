import argparse

import pytest

from sidelight.coding import Coding
from sidelight.errors import SidelightError
from sidelight.units import parse_bitrate


def test_bit_rates_are_read_as_people_type_them():
    texts = "200k", "200K", "0.2M", "200 kbit/s", "200kbps", "200000"
    assert {parse_bitrate(text) for text in texts} == {200_000}
    with pytest.raises(argparse.ArgumentTypeError):
        parse_bitrate("fast")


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
