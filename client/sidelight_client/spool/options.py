"""Where the spool is, and how large it may grow."""

import hashlib
import os
from dataclasses import dataclass
from pathlib import Path

from sidelight.errors import SidelightError

DEFAULT_SPOOL_BYTES = 500_000_000
_LEAST_SIZE = 10_000


@dataclass(frozen=True, kw_only=True)
class Spool:
    """Nothing is written while the link is good."""

    folder: Path | str | None = None  # by default, under the user's or the service's state folder
    size: int = DEFAULT_SPOOL_BYTES  # bytes

    def __post_init__(self) -> None:
        if self.size < _LEAST_SIZE:
            raise SidelightError(
                f"a spool of {self.size} bytes holds no footage; did you mean {self.size}M?"
            )

    def folder_for(self, name: str, server_key: bytes) -> Path:
        """One for each camera and server, so that footage never goes to the wrong one."""
        state = os.environ.get("XDG_STATE_HOME") or os.path.expanduser("~/.local/state")  # noqa: PTH111
        usual = os.environ.get("STATE_DIRECTORY", "").split(":")[0] or Path(state, "sidelight")
        return Path(self.folder or usual, f"{name}-{hashlib.sha256(server_key).hexdigest()[:8]}")
