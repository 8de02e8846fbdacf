"""The flags that describe a simulated link."""

import argparse
import contextlib
import math
import re

from sidelight.coding import Coding
from sidelight.errors import SidelightError
from sidelight.times import DurationError, duration_argument, duration_in
from sidelight.transport.datagram.packets import MAX_PATHS
from sidelight.units import parse_bitrate
from sidelight_client.encoder.profiles import is_feedback_free
from sidelight_server.tools.simulation.datagram_link import DatagramConditions, PathOutage
from sidelight_server.tools.simulation.websocket_link import TcpConditions

_MAX_ROUND_TRIP_MS = 60_000
_MAX_BURST_MS = 60_000
_MIN_BURST_MS = 0.1  # shorter fades would take very long to simulate
_MAX_JITTER_MS = 10_000
_MAX_LOSS = 0.9
_MAX_RELAYS = 8
_OUTAGE = re.compile(r"(?P<path>[1-9])(?::(?P<start>[^-]+)-(?P<end>[^-]+)?)?")


def add_link_flags(parser: argparse.ArgumentParser) -> None:
    milliseconds = duration_argument("ms")
    add = parser.add_argument_group("the link").add_argument
    add("--rtt", type=milliseconds, default=0, metavar="MS", help="the round trip")
    add("--loss", type=float, default=0, metavar="SHARE", help="of packets, on each hop")
    add("--uplink", type=parse_bitrate, metavar="RATE", help="a path's capacity, such as 200k")
    add("--seed", type=int, default=0, metavar="N", help="for the losses")

    add = parser.add_argument_group(
        "datagrams",
        "The robust profile, or any of these, makes the link UDP. Otherwise it is a WebSocket.",
    ).add_argument
    add("--udp", action="store_true", help="for a profile that asks for bits")
    add("--feedback", action="store_true", help="give the robust profile a return path")
    add(
        "--burst",
        type=milliseconds,
        default=0,
        metavar="MS",
        help="lose in fades of this mean length",
    )
    add(
        "--jitter",
        type=milliseconds,
        default=0,
        metavar="MS",
        help="delay each by up to this much more",
    )
    add("--paths", type=int, default=1, metavar="N", help="that lose independently")
    add(
        "--outage",
        type=_parse_outage,
        action="append",
        metavar="PATH[:FROM-UNTIL]",
        help="a path, from 1, is dead for good, or between these seconds; may be repeated",
    )
    add("--relays", type=int, default=0, metavar="N", help="in a row, on each path")
    add("--no-recoding", action="store_true", help="relays only pass on what they get")


def link_from_flags(
    flags: argparse.Namespace, coding: Coding
) -> TcpConditions | DatagramConditions:
    """Return the network that the flags describe, or raise SidelightError."""
    _check_ranges(flags)
    capacity = flags.uplink or math.inf
    if not (is_feedback_free(coding) or _has_datagram_flags(flags)):
        return TcpConditions(
            round_trip_s=flags.rtt / 1000,
            loss=flags.loss,
            seed=flags.seed,
            uplink=lambda _: capacity,
        )
    return DatagramConditions(
        round_trip_s=flags.rtt / 1000,
        loss=flags.loss,
        burst_s=max(flags.burst, _MIN_BURST_MS) / 1000 if flags.burst else 0,
        jitter_s=flags.jitter / 1000,
        uplink=capacity,
        paths=flags.paths,
        outages=tuple(flags.outage or ()),
        relays=flags.relays,
        recodes=not flags.no_recoding,
        has_return=flags.feedback or not is_feedback_free(coding),
        seed=flags.seed,
    )


def _has_datagram_flags(flags: argparse.Namespace) -> bool:
    given = [flags.udp, flags.feedback, flags.burst, flags.jitter, flags.outage, flags.relays]
    return any(given) or flags.paths > 1


def _check_ranges(flags: argparse.Namespace) -> None:
    _check_range("--rtt", flags.rtt, 0, _MAX_ROUND_TRIP_MS, unit=" ms")
    _check_range("--burst", flags.burst, 0, _MAX_BURST_MS, unit=" ms")
    _check_range("--jitter", flags.jitter, 0, _MAX_JITTER_MS, unit=" ms")
    _check_range("--paths", flags.paths, 1, MAX_PATHS)
    _check_range("--relays", flags.relays, 0, _MAX_RELAYS)
    if not 0 <= flags.loss <= _MAX_LOSS:
        raise SidelightError(
            f"--loss is a share from 0 to {_MAX_LOSS}, such as 0.05 for 5%: {flags.loss:g}"
        )
    for outage in flags.outage or ():
        if outage.path >= flags.paths:
            raise SidelightError(
                f"--outage names path {outage.path + 1}, and --paths is {flags.paths}"
            )


def _check_range(flag: str, value: float, low: int, high: int, unit: str = "") -> None:
    if not low <= value <= high:
        raise SidelightError(f"{flag} must be from {low} to {high}{unit}: {value:g}")


def _parse_outage(text: str) -> PathOutage:
    if match := _OUTAGE.fullmatch(text.strip()):
        with contextlib.suppress(DurationError):
            from_s = duration_in("s", match["start"] or "0")
            until_s = duration_in("s", match["end"] or "inf")
            if from_s < until_s:
                return PathOutage(int(match["path"]) - 1, from_s, until_s)
    raise argparse.ArgumentTypeError(
        f'"{text}" is not a path and its times, such as 2, 1:3-5.5 or 1:30s-2m'
    )
