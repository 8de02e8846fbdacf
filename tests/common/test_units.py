import argparse

import pytest

from sidelight.units import parse_bitrate, parse_size


def test_bit_rates_are_read_as_people_type_them():
    texts = ["200k", "200K", "0.2M", "200 kbit/s", "200kbps", "200000"]
    assert {parse_bitrate(text) for text in texts} == {200_000}
    with pytest.raises(argparse.ArgumentTypeError):
        parse_bitrate("fast")


@pytest.mark.parametrize(
    ("text", "size"),
    [("90000", 90_000), ("200k", 200_000), ("1.5 MB", 1_500_000), ("64MiB", 64 << 20)],
)
def test_sizes_are_decimal_unless_they_are_written_as_binary(text, size):
    assert parse_size(text) == size
