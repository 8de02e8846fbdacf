"""Times and durations: as people type them, and in the microseconds that the code uses.

A time is written in RFC 3339, and a duration such as 10m or 1h30m. Where a flag or a setting has a
unit of its own, a bare number is in that unit.
"""

import argparse
import re
from collections.abc import Callable
from datetime import UTC, datetime, timedelta

from sidelight.errors import SidelightError

NOT_A_TIME = "is not an RFC 3339 time, such as 2031-05-04T18:30:00Z"

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MICROSECOND = timedelta(microseconds=1)
_RFC_3339 = re.compile(
    r"(?P<date>\d{4}-\d\d-\d\d)[T ](?P<time>\d\d:\d\d:\d\d(?:\.\d{1,9})?)"
    r"(?P<zone>Z|[-+ ]\d\d:\d\d)",
    re.ASCII,
)

# The spellings of each unit, by its microseconds. Error messages use the last.
_UNIT_SPELLINGS = {
    1_000: ("ms", "msec", "millisecond", "milliseconds"),
    1_000_000: ("s", "sec", "secs", "second", "seconds"),
    60_000_000: ("m", "min", "mins", "minute", "minutes"),
    3_600_000_000: ("h", "hr", "hrs", "hour", "hours"),
    86_400_000_000: ("d", "day", "days"),
    604_800_000_000: ("w", "week", "weeks"),
}
_UNIT_US = {
    spelling: unit_us for unit_us, spellings in _UNIT_SPELLINGS.items() for spelling in spellings
}
_DURATION_TERM = re.compile(
    r"(?P<number>[0-9]{1,12}(?:\.[0-9]{1,9})?|\.[0-9]{1,9})\s*(?P<unit>[a-z]+)\s*"
)
# The unit of a setting or a query parameter, by the last word of its name.
_UNIT_BY_LAST_WORD = {"s": "s", "seconds": "s", "wait": "s", "hours": "h", "days": "d"}


class DurationError(SidelightError):
    """Some text is neither a number nor a duration."""


def parse_time(text: str) -> int | None:
    """Return an RFC 3339 time as microseconds since 1970, or None if the text is not one.

    A space before the zone is taken as "+", because an unescaped "+" in a URL arrives as one.
    """
    match = _RFC_3339.fullmatch(text.upper())
    if not match:
        return None
    zone = match["zone"].replace(" ", "+")
    try:
        moment = datetime.fromisoformat(f"{match['date']}T{match['time']}{zone}")
    except ValueError:
        return None
    return (moment - _EPOCH) // _MICROSECOND


def time_argument(text: str) -> int:
    """Do as `parse_time` does, as an argparse type."""
    time_us = parse_time(text.strip())
    if time_us is None:
        raise argparse.ArgumentTypeError(f'"{text}" {NOT_A_TIME}')
    return time_us


def to_datetime(time_us: int) -> datetime:
    return _EPOCH + time_us * _MICROSECOND


def format_time(time_us: int) -> str:
    """Return the time in RFC 3339, in UTC."""
    return to_datetime(time_us).isoformat().replace("+00:00", "Z")


def parse_duration(text: str) -> int | None:
    """Return the microseconds in text such as 250ms, 90s, 1h30m, 7 days or 2w, or else None."""
    text = text.strip().lower()
    if not text:
        return None
    total_us = 0
    position = 0
    while position < len(text):
        term = _DURATION_TERM.match(text, position)
        if not term or term["unit"] not in _UNIT_US:
            return None
        total_us += round(float(term["number"]) * _UNIT_US[term["unit"]])
        position = term.end()
    return total_us


def duration_in(unit: str, text: str) -> float:
    """Return a duration as a number of `unit`, such as "s". A bare number is in that unit."""
    duration_us = parse_duration(text)
    if duration_us is not None:
        return duration_us / _UNIT_US[unit]
    try:
        return float(text)
    except ValueError:
        unit_name = _UNIT_SPELLINGS[_UNIT_US[unit]][-1]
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


def in_named_unit[ValueT](name: str, value: ValueT) -> ValueT | float:
    """Read text as a duration if its name ends in a unit, as `wait_s` does. Leave anything else."""
    unit = _UNIT_BY_LAST_WORD.get(name.rpartition("_")[2])
    if unit and isinstance(value, str):
        return duration_in(unit, value)
    return value
