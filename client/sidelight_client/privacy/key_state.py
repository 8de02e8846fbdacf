"""The key that seals, and the regions that the server has added. Any thread may use it.

The server's terms are kept on disk while they matter, so that a camera that starts during an outage
hides and seals as it did before.
"""

import logging
import zlib
from pathlib import Path

from sidelight.errors import ProtocolError
from sidelight.files import atomic_write
from sidelight.keys import read_keys
from sidelight.keys.hierarchy import PrivacyKey
from sidelight.protocol import privacy
from sidelight.protocol.privacy import PrivacyPolicy
from sidelight.regions import Region
from sidelight_client.privacy.options import Privacy

log = logging.getLogger(__name__)

POLICY_FILE = "terms"


def _checked(terms: bytes) -> bytes:
    return terms + zlib.crc32(terms).to_bytes(4)


class KeyState:
    def __init__(self, options: Privacy, camera: str, folder: Path) -> None:
        self._camera, self._path = camera, folder / POLICY_FILE
        self._own = read_keys(options.key).for_sealing(camera) if options.key else None
        self._terms: PrivacyPolicy | None = None
        self._heard = self._saved = b""
        try:
            if (stored := self._path.read_bytes()) != _checked(stored[:-4]):
                raise ProtocolError("it is damaged")
            self.update_policy(stored[:-4])
            self._saved = self._heard
        except (FileNotFoundError, NotADirectoryError):
            pass
        except (OSError, ProtocolError) as error:
            log.warning(
                "%s cannot be read, so remote regions wait for the server: %s", self._path, error
            )

    @property
    def key(self) -> PrivacyKey | None:
        return self._own or (self._terms.key if self._terms else None)

    @property
    def remote_regions(self) -> tuple[Region, ...]:
        return self._terms.regions if self._terms else ()

    @property
    def server_accepts_status(self) -> bool:
        return bool(self._terms and self._terms.accepts_status)

    def update_policy(self, payload: bytes) -> None:
        if payload != self._heard or not payload:
            self._terms, self._heard = privacy.read(payload, self._camera), payload

    def save(self, is_sealing: bool) -> None:
        """It writes only after a change, and nothing for a camera that hides nothing."""
        heard = self._heard
        if heard != self._saved and (self._saved or is_sealing):
            self._saved = heard
            try:
                self._path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
                with atomic_write(self._path, is_secret=True) as file:
                    file.write(_checked(heard))
            except OSError as error:
                log.warning(
                    "%s cannot be written, so it will not outlive this run: %s",
                    self._path,
                    error.strerror,
                )
