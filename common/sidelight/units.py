"""Sizes and bit rates as people type them. Both parsers are argparse types."""

import argparse
import math
import re

_SIZE = re.compile(
    r"\s*(?P<number>[0-9]{1,15}(?:\.[0-9]+)?)\s*(?:(?P<prefix>[kmg])(?P<binary>i?))?b?\s*"
)
_BITRATE = re.compile(r"\s*(?P<number>\d+(?:\.\d+)?)\s*(?P<prefix>[kKmM]?)(?:bps|bit/s|b/s)?\s*")
_PREFIX_POWERS = {"": 0, "k": 1, "m": 2, "g": 3}


def parse_size(text: str) -> int:
    """Return the bytes in text such as `200k`, `1.5 MB`, `64MiB` or `90000`."""
    match = _SIZE.fullmatch(text.lower())
    if not match:
        raise argparse.ArgumentTypeError(f'"{text}" is not a size such as 200k or 64M')
    base = 1024 if match["binary"] else 1000
    power = _PREFIX_POWERS[match["prefix"] or ""]
    return round(float(match["number"]) * math.pow(base, power))


def parse_bitrate(text: str) -> int:
    """Return the bits a second in text such as `200k`, `1.5M`, `64 kbit/s` or `90000`."""
    match = _BITRATE.fullmatch(text)
    if not match:
        raise argparse.ArgumentTypeError(f'"{text}" is not a bit rate such as 200k or 1.5M')
    power = _PREFIX_POWERS[match["prefix"].lower()]
    return round(float(match["number"]) * math.pow(1000, power))
