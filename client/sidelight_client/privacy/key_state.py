"""The key that seals private regions, and the regions that the server has added.

Both can come in the server's privacy policy. That is kept on disk while it matters, so that a
camera which starts during an outage masks and seals as it did before.
"""

import logging
import zlib
from pathlib import Path

from sidelight.errors import ProtocolError
from sidelight.files import atomic_write
from sidelight.keys import read_keys
from sidelight.keys.hierarchy import PrivacyKey
from sidelight.protocol.parser import parse_privacy_policy
from sidelight.regions import Region
from sidelight_client.privacy.options import Privacy

log = logging.getLogger(__name__)

POLICY_FILE = "terms"  # it holds the policy's payload, and then that payload's CRC-32
_CRC_BYTES = 4


def _with_crc(payload: bytes) -> bytes:
    return payload + zlib.crc32(payload).to_bytes(_CRC_BYTES)


class KeyState:
    """The privacy policy in force. One thread may update it while another reads and saves it."""

    def __init__(self, options: Privacy, camera: str, folder: Path) -> None:
        self._camera = camera
        self._path = folder / POLICY_FILE
        self._local_key = read_keys(options.key).for_sealing(camera) if options.key else None
        self._payload = b""  # of the latest policy
        self._saved_payload = b""

        self.key: PrivacyKey | None = self._local_key  # the camera's own, or else the server's
        self.remote_regions: tuple[Region, ...] = ()
        self.server_accepts_status = False
        # Unless this is set, `save` has nothing to do.
        self.has_unsaved_policy = False
        # Unless this is set, `save` has nothing to do for a camera that seals nothing.
        self.has_saved_policy = False
        self._load()

    def update_policy(self, payload: bytes) -> None:
        """Put the policy in this payload into force. Raises ProtocolError if it holds none."""
        if payload and payload == self._payload:
            return
        policy = parse_privacy_policy(payload, self._camera)
        # The regions go first: a thread that waits for the key must find them when it comes.
        self.remote_regions = policy.regions
        self.key = self._local_key or policy.key
        self.server_accepts_status = policy.accepts_status
        self._payload = payload
        self.has_unsaved_policy = True

    def save(self, is_sealing: bool) -> None:
        """Write the policy if it has changed. A camera that has never sealed writes nothing."""
        if not (is_sealing or self.has_saved_policy):
            return
        self.has_unsaved_policy = False  # before the payload is read, so that no update is missed
        payload = self._payload
        if payload == self._saved_payload:
            return
        self._saved_payload = payload
        self.has_saved_policy = True
        try:
            self._path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            with atomic_write(self._path, is_secret=True) as file:
                file.write(_with_crc(payload))
        except OSError as error:
            log.warning(
                "%s cannot be written, so it will not outlive this run: %s",
                self._path,
                error.strerror,
            )

    def _load(self) -> None:
        try:
            stored = self._path.read_bytes()
            payload = stored[:-_CRC_BYTES]
            if stored != _with_crc(payload):
                raise ProtocolError("it is damaged")
            self.update_policy(payload)
        except FileNotFoundError, NotADirectoryError:
            pass
        except (OSError, ProtocolError) as error:
            log.warning(
                "%s cannot be read, so remote regions wait for the server: %s", self._path, error
            )
        else:
            self._saved_payload = payload
            self.has_saved_policy = True
            self.has_unsaved_policy = False
