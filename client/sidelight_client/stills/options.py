"""The user's choices about stills, and their command-line flags."""

import argparse
import logging
import math
from dataclasses import dataclass
from pathlib import Path

from sidelight.coding import MAX_QP
from sidelight.errors import SidelightError
from sidelight.times import duration_argument
from sidelight.units import parse_size

log = logging.getLogger(__name__)

DEFAULT_STORE_BYTES = 64_000_000
_LEAST_STORE = 10_000


@dataclass(frozen=True, kw_only=True)
class Stills:
    """By default, a camera takes lossless stills when asked, and holds them in memory."""

    every: float | None = None  # seconds
    on_motion: float | None = None  # seconds, at the least, between those that motion sets off
    qp: int | None = None  # on the video's scale; None is lossless
    store_size: int = DEFAULT_STORE_BYTES  # bytes; the oldest are dropped to stay under it
    folder: Path | str | None = None  # holds them here instead, across restarts
    enabled: bool = True
    public_level: int = 0  # what is finer is sealed, with the key of the private regions

    def __post_init__(self) -> None:
        for name in ("every", "on_motion"):
            if (seconds := getattr(self, name)) is None:
                continue
            if not (math.isfinite(seconds) and seconds > 0):
                raise SidelightError(f"the seconds between stills must be over 0: {seconds}")
            if not self.enabled:
                raise SidelightError("stills are turned off, yet a timer or motion is to take them")
        if self.qp is not None and not (isinstance(self.qp, int) and 1 <= self.qp <= MAX_QP):
            raise SidelightError(
                f"a still's qp must be a whole number from 1 to {MAX_QP}: {self.qp}"
            )
        if self.public_level not in range(8):
            raise SidelightError(f"a still's public level must be from 0 to 7: {self.public_level}")
        if self.store_size < _LEAST_STORE:
            raise SidelightError(
                f"{self.store_size} bytes hold no still; did you mean {self.store_size}M?"
            )


def add_still_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group(
        "stills", "The server can ask for one at any time."
    ).add_argument
    seconds = duration_argument("s")
    add("--stills-every", type=seconds, metavar="SECONDS", help="on a timer, such as 90 or 10m")
    add(
        "--stills-on-motion",
        type=seconds,
        metavar="SECONDS",
        help="take them when something moves, at least this far apart",
    )
    add("--stills-qp", type=int, metavar="N", help="default: lossless")
    add(
        "--stills-store-size",
        type=parse_size,
        default=DEFAULT_STORE_BYTES,
        metavar="BYTES",
        help=f"room for the fine layers; default {DEFAULT_STORE_BYTES // 10**6}M",
    )
    add("--stills-folder", type=Path, metavar="DIR", help="hold them here, and not in memory")
    add("--stills-public-level", type=int, default=0, metavar="N", help="seal what is finer")
    add(
        "--no-stills",
        dest="stills_enabled",
        action="store_false",
        help="refuse the server's requests",
    )


def stills_from_flags(arguments: argparse.Namespace) -> Stills:
    stills = Stills(
        every=arguments.stills_every,
        on_motion=arguments.stills_on_motion,
        qp=arguments.stills_qp,
        store_size=arguments.stills_store_size,
        folder=arguments.stills_folder,
        enabled=arguments.stills_enabled,
        public_level=arguments.stills_public_level,
    )
    for name in () if stills.enabled else ("qp", "store_size", "folder", "public_level"):
        if getattr(stills, name) != getattr(Stills, name):
            flag = f"--stills-{name.replace('_', '-')}"
            log.warning("%s is ignored, because stills are turned off", flag)
    return stills
