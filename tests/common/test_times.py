import argparse

import pytest

from sidelight.times import DurationError, duration_in, parse_duration
from sidelight_client.stills.options import add_still_flags, stills_from_flags
from sidelight_server.tools.simulation.datagram_link import PathOutage
from sidelight_server.tools.simulation.link_flags import add_link_flags


@pytest.mark.parametrize(
    ("text", "seconds"),
    [
        ("250ms", 0.25),
        ("10m", 600),
        (" 10 Min ", 600),
        ("1h30m", 5400),
        (".5h", 1800),
        ("30 days", 2_592_000),
        ("2w", 1_209_600),
        ("604800s", 604_800),
    ],
)
def test_a_duration_is_read_as_people_write_it(text, seconds):
    assert parse_duration(text) == seconds * 10**6


@pytest.mark.parametrize("text", ["", "m", "1h30", "1,5h", "-5m", "3 months", "1:30"])
def test_what_is_ambiguous_is_no_duration(text):
    with pytest.raises(DurationError, match="not a number of days, or a duration such as"):
        duration_in("d", text)


def test_flags_take_durations_and_bare_numbers_keep_their_unit():
    parser = argparse.ArgumentParser()
    add_still_flags(parser)
    add_link_flags(parser)
    line = "--stills-every 10m --stills-on-motion 5 --rtt 1.5s --burst 40 --jitter 20ms"
    flags = parser.parse_args([*line.split(), "--outage", "2:3-1m", "--outage", "1:500ms-"])
    stills = stills_from_flags(flags)
    assert (stills.every, stills.on_motion) == (600, 5)
    assert (flags.rtt, flags.burst, flags.jitter) == (1500, 40, 20)
    assert flags.outage == [PathOutage(1, 3, 60), PathOutage(0, 0.5, float("inf"))]
