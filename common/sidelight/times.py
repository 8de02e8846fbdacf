"""Times and durations as people give them, and as they are inside, in microseconds.

A time is in RFC 3339. A duration is such as 10m or 1h30m. Where a flag or a setting has a unit of
its own, a bare number is in that unit.
"""

import argparse
import re
from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from typing import TypeVar

from sidelight.errors import SidelightError

T = TypeVar("T")

NOT_A_TIME = "is not an RFC 3339 time, such as 2031-05-04T18:30:00Z"
_EPOCH, _MICROSECOND = datetime(1970, 1, 1, tzinfo=UTC), timedelta(microseconds=1)
_FORM = re.compile(
    r"(\d{4}-\d\d-\d\d)[T ](\d\d:\d\d:\d\d(?:\.\d{1,9})?)(Z|[-+ ]\d\d:\d\d)", re.ASCII
)
_SPELLINGS = {
    1_000: "ms msec millisecond milliseconds",
    1_000_000: "s sec secs second seconds",
    60_000_000: "m min mins minute minutes",
    3_600_000_000: "h hr hrs hour hours",
    86_400_000_000: "d day days",
    604_800_000_000: "w week weeks",
}
_UNITS_US = {word: length for length, words in _SPELLINGS.items() for word in words.split()}
_TERM = re.compile(r"([0-9]{1,12}(?:\.[0-9]{1,9})?|\.[0-9]{1,9})\s*([a-z]+)\s*")
# The unit of a setting or a parameter, by the last word of its name.
_UNIT_BY_LAST_WORD = {"s": "s", "seconds": "s", "wait": "s", "hours": "h", "days": "d"}


class DurationError(SidelightError):
    """Some text is neither a number nor a duration."""


def parse_time(text: str) -> int | None:
    """A + that was not escaped in a URL comes as a space, and is taken as meant."""
    try:
        if match := _FORM.fullmatch(text.upper()):
            moment = datetime.fromisoformat(f"{match[1]}T{match[2]}{match[3].replace(' ', '+')}")
            return (moment - _EPOCH) // _MICROSECOND
    except ValueError:
        pass
    return None


def parse_duration(text: str) -> int | None:
    """Return the microseconds in text such as 250ms, 90s, 1h30m, 7 days or 2w, or else None."""
    text = text.strip().lower()
    total_us = 0
    position = 0
    while (term := _TERM.match(text, position)) and term[2] in _UNITS_US:
        total_us += round(float(term[1]) * _UNITS_US[term[2]])
        position = term.end()
    return total_us if text and position == len(text) else None


def duration_in(unit: str, text: str) -> float:
    """Return a duration as a number of `unit`, such as "s". A bare number is in that unit."""
    if (duration_us := parse_duration(text)) is not None:
        return duration_us / _UNITS_US[unit]
    try:
        return float(text)
    except ValueError:
        unit_name = _SPELLINGS[_UNITS_US[unit]].split()[-1]
        raise DurationError(
            f'"{text[:80]}" is not a number of {unit_name}, or a duration such as 90s, 10m or 30d'
        ) from None


def duration_argument(unit: str) -> Callable[[str], float]:
    """Return an argparse type that reads a duration as a number of `unit`."""

    def read(text: str) -> float:
        try:
            return duration_in(unit, text)
        except DurationError as error:
            raise argparse.ArgumentTypeError(str(error)) from None

    return read


def in_named_unit(name: str, value: T) -> T | float:
    """Return text as a number, if it is for a name that ends in a unit, such as `wait_s`."""
    unit = _UNIT_BY_LAST_WORD.get(name.rpartition("_")[2])
    return duration_in(unit, value) if unit and isinstance(value, str) else value


def time_argument(text: str) -> int:
    if (time_us := parse_time(text.strip())) is None:
        raise argparse.ArgumentTypeError(f'"{text}" {NOT_A_TIME}')
    return time_us


def to_datetime(time_us: int) -> datetime:
    return _EPOCH + time_us * _MICROSECOND


def format_time(time_us: int) -> str:
    """Return the time in RFC 3339, in UTC."""
    return to_datetime(time_us).isoformat().replace("+00:00", "Z")
