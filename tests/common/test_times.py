import pytest

from sidelight.times import DurationError, duration_in, parse_duration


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
def test_ambiguous_text_is_not_a_duration(text):
    with pytest.raises(DurationError, match="not a number of days, or a duration such as"):
        duration_in("d", text)
