"""The flags that describe a simulated link."""

import argparse
import contextlib
import math
import re

from sidelight.coding import Coding, Profile
from sidelight.errors import SidelightError
from sidelight.times import DurationError, duration_argument, duration_in
from sidelight.transport.datagram.packets import MAX_PATHS
from sidelight.units import parse_bitrate
from sidelight_server.tools.simulation.datagram_link import DatagramConditions, PathOutage
from sidelight_server.tools.simulation.websocket_link import TcpConditions

_MOST_RELAYS = 8
_milliseconds = duration_argument("ms")


def add_link_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the link").add_argument
    add("--rtt", type=_milliseconds, default=0, metavar="MS", help="the round trip")
    add("--loss", type=float, default=0, metavar="SHARE", help="of packets, on each hop")
    add("--uplink", type=parse_bitrate, metavar="RATE", help="a path's capacity, such as 200k")
    add("--seed", type=int, default=0, metavar="N", help="for the losses")
    about = "The robust profile, or any of these, makes the link UDP. Otherwise it is a WebSocket."
    add = parser.add_argument_group("datagrams", about).add_argument
    add("--udp", action="store_true", help="for a profile that asks for bits")
    add("--feedback", action="store_true", help="give the robust profile a return path")
    add(
        "--burst",
        type=_milliseconds,
        default=0,
        metavar="MS",
        help="lose in fades of this mean length",
    )
    add(
        "--jitter",
        type=_milliseconds,
        default=0,
        metavar="MS",
        help="delay each by up to this much more",
    )
    add("--paths", type=int, default=1, metavar="N", help="that lose independently")
    outage = "a path, from 1, is dead for good, or between these seconds; may be repeated"
    add("--outage", type=_outage, action="append", metavar="PATH[:FROM-UNTIL]", help=outage)
    add("--relays", type=int, default=0, metavar="N", help="in a row, on each path")
    add("--no-recoding", action="store_true", help="relays only pass on what they get")


def link_from_flags(a: argparse.Namespace, coding: Coding) -> TcpConditions | DatagramConditions:
    ranges = {"rtt": (0, 60_000), "burst": (0, 60_000), "jitter": (0, 10_000)}
    for name, (low, high) in (
        ranges | {"paths": (1, MAX_PATHS), "relays": (0, _MOST_RELAYS)}
    ).items():
        if not low <= (value := getattr(a, name)) <= high:
            raise SidelightError(
                f"--{name} must be from {low} to {high}{' ms' * (name in ranges)}: {value:g}"
            )
    if not 0 <= a.loss <= 0.9:
        raise SidelightError(f"--loss is a share from 0 to 0.9, such as 0.05 for 5%: {a.loss:g}")
    if beyond := [own.path + 1 for own in a.outage or () if own.path >= a.paths]:
        raise SidelightError(f"--outage names path {beyond[0]}, and --paths is {a.paths}")
    capacity, is_robust = a.uplink or math.inf, coding.profile is Profile.ROBUST
    if not any((is_robust, a.udp, a.feedback, a.burst, a.jitter, a.paths > 1, a.outage, a.relays)):
        return TcpConditions(
            round_trip_s=a.rtt / 1000, loss=a.loss, seed=a.seed, uplink=lambda _: capacity
        )
    return DatagramConditions(
        round_trip_s=a.rtt / 1000,
        loss=a.loss,
        burst_s=max(a.burst, 0.1) / 1000 if a.burst else 0,
        jitter_s=a.jitter / 1000,
        uplink=capacity,
        paths=a.paths,
        outages=tuple(a.outage or ()),
        relays=a.relays,
        recodes=not a.no_recoding,
        has_return=a.feedback or not is_robust,
        seed=a.seed,
    )


def _outage(text: str) -> PathOutage:
    if match := re.fullmatch(r"([1-9])(?::([^-]+)-([^-]+)?)?", text.strip()):
        with contextlib.suppress(DurationError):
            from_s = duration_in("s", match[2] or "0")
            until_s = duration_in("s", match[3] or "inf")
            if from_s < until_s:
                return PathOutage(int(match[1]) - 1, from_s, until_s)
    raise argparse.ArgumentTypeError(
        f'"{text}" is not a path and its times, such as 2, 1:3-5.5 or 1:30s-2m'
    )
