"""The user's choices about the spool: where it is, and how large it may grow."""

import hashlib
import os
from dataclasses import dataclass
from pathlib import Path

from sidelight.errors import SidelightError
from sidelight.settings import FlagGroup, setting
from sidelight.units import parse_size

DEFAULT_SPOOL_BYTES = 500_000_000
_MIN_SPOOL_BYTES = 10_000  # a smaller number was probably meant as megabytes

SPOOL_FLAGS = FlagGroup(
    "spool", "During an outage, footage waits on the camera's disk and is sent later."
)


@dataclass(frozen=True, kw_only=True)
class Spool:
    """Where footage waits during an outage. Nothing is written while the link is good."""

    folder: Path | str | None = setting(
        default=None,
        is_path=True,
        flag="--spool-folder DIR",
        help="where to keep it; default: the service's state folder, or ~/.local/state/sidelight",
        group=SPOOL_FLAGS,
    )
    size: int = setting(  # bytes
        default=DEFAULT_SPOOL_BYTES,
        flag="--spool-size BYTES",
        parse=parse_size,
        help=f"the most that it may take; default {DEFAULT_SPOOL_BYTES // 10**6}M",
        group=SPOOL_FLAGS,
    )

    def __post_init__(self) -> None:
        if self.size < _MIN_SPOOL_BYTES:
            raise SidelightError(
                f"a spool of {self.size} bytes holds no footage; did you mean {self.size}M?"
            )

    def folder_for(self, name: str, server_key: bytes) -> Path:
        """Return the folder of one camera and server, so footage never goes to the wrong one."""
        server_id = hashlib.sha256(server_key).hexdigest()[:8]
        return Path(self.folder or _default_folder(), f"{name}-{server_id}")


def _default_folder() -> Path:
    """Return the state folder that systemd gave the service, or else one in the user's."""
    if service_folder := os.environ.get("STATE_DIRECTORY", "").split(":")[0]:
        return Path(service_folder)
    # Path.expanduser would raise an error for a user who has no home folder.
    usual_state_folder = os.path.expanduser("~/.local/state")  # noqa: PTH111
    return Path(os.environ.get("XDG_STATE_HOME") or usual_state_folder, "sidelight")
