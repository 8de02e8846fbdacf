"""Quantities as people type them."""

import argparse
import math
import re


def parse_size(text: str) -> int:
    """Read `200k`, `1.5 MB`, `64MiB` or `90000` as bytes."""
    match = re.fullmatch(r"\s*([0-9]{1,15}(?:\.[0-9]+)?)\s*(?:([kmg])(i?))?b?\s*", text.lower())
    if not match:
        raise argparse.ArgumentTypeError(f'"{text}" is not a size such as 200k or 64M')
    power = "kmg".index(match[2]) + 1 if match[2] else 0
    return round(float(match[1]) * math.pow(1024 if match[3] else 1000, power))


def parse_bitrate(text: str) -> int:
    """Read `200k`, `1.5M`, `64 kbit/s` or `90000` as bits a second."""
    match = re.fullmatch(r"\s*(\d+(?:\.\d+)?)\s*([kKmM]?)(?:bps|bit/s|b/s)?\s*", text)
    if not match:
        raise argparse.ArgumentTypeError(f'"{text}" is not a bit rate such as 200k or 1.5M')
    return round(float(match[1]) * {"": 1, "k": 1e3, "m": 1e6}[match[2].lower()])
