"""The user's choices about stills, with their flags."""

import math
from dataclasses import dataclass
from pathlib import Path

from sidelight.coding import MAX_QP
from sidelight.errors import SidelightError
from sidelight.settings import FlagGroup, setting
from sidelight.times import duration_argument
from sidelight.units import parse_size

DEFAULT_STORE_BYTES = 64_000_000
_MIN_STORE_BYTES = 10_000  # a smaller number was probably meant as megabytes
_PUBLIC_LEVELS = range(8)

STILL_FLAGS = FlagGroup(
    "stills", "A still is one frame at the source's full size. The server can ask for one any time."
)


@dataclass(frozen=True, kw_only=True)
class Stills:
    """How a camera takes stills. By default it takes lossless ones when asked, into memory."""

    every: float | None = setting(  # seconds
        default=None,
        flag="--stills-every SECONDS",
        parse=duration_argument("s"),
        help="also take one at this interval, such as 90 or 10m",
        group=STILL_FLAGS,
    )
    on_motion: float | None = setting(  # seconds
        default=None,
        flag="--stills-on-motion SECONDS",
        parse=duration_argument("s"),
        help="also take one when something moves, but at least this far apart",
        group=STILL_FLAGS,
    )
    qp: int | None = setting(
        default=None,
        flag="--stills-qp N",
        parse=int,
        help="their quality, on the scale of --qp; default: lossless",
        group=STILL_FLAGS,
    )
    store_size: int = setting(  # bytes
        default=DEFAULT_STORE_BYTES,
        flag="--stills-store-size BYTES",
        parse=parse_size,
        help="the room for them on the camera, beyond which the oldest are dropped; "
        f"default {DEFAULT_STORE_BYTES // 10**6}M",
        group=STILL_FLAGS,
    )
    folder: Path | str | None = setting(
        default=None,
        is_path=True,
        flag="--stills-folder DIR",
        parse=Path,
        help="keep them in this folder instead of memory, so that they survive a restart",
        group=STILL_FLAGS,
    )
    enabled: bool = setting(
        default=True,
        flag="--no-stills",
        action="store_false",
        help="take none, and refuse the server's requests",
        group=STILL_FLAGS,
    )
    public_level: int = setting(
        default=0,
        flag="--stills-public-level N",
        parse=int,
        help="encrypt all detail beyond the picture halved N times, with the key of the private "
        "regions; default 0, which encrypts none",
        group=STILL_FLAGS,
    )

    def __post_init__(self) -> None:
        for seconds in (self.every, self.on_motion):
            if seconds is None:
                continue
            if not (math.isfinite(seconds) and seconds > 0):
                raise SidelightError(f"the seconds between stills must be over 0: {seconds}")
            if not self.enabled:
                raise SidelightError("stills are turned off, yet a timer or motion is to take them")
        if self.qp is not None and not (isinstance(self.qp, int) and 1 <= self.qp <= MAX_QP):
            raise SidelightError(
                f"a still's qp must be a whole number from 1 to {MAX_QP}: {self.qp}"
            )
        if self.public_level not in _PUBLIC_LEVELS:
            raise SidelightError(f"a still's public level must be from 0 to 7: {self.public_level}")
        if self.store_size < _MIN_STORE_BYTES:
            raise SidelightError(
                f"{self.store_size} bytes hold no still; did you mean {self.store_size}M?"
            )
