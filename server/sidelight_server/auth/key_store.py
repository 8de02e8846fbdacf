"""The server's keys for private regions, and the regions that admins have drawn in the viewer.

Together they make each camera's privacy policy, which tells it what to hide and with which keys.
"""

import logging
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import msgspec
from msgspec import Meta

from sidelight.errors import SidelightError
from sidelight.files import locked_folder
from sidelight.keys import Keyring, read_keys, write_keys
from sidelight.protocol.parser import serialize
from sidelight.protocol.privacy import PrivacyPolicy
from sidelight.regions import DEFAULT_REGION_NAME, MAX_POLYGON_POINTS, Region
from sidelight_server.storage import JsonDocument, VersionedContent, file_signature

log = logging.getLogger(__name__)

PRIVATE_KEY_FILE = "private.key"

Share = Annotated[float, Meta(ge=0, le=1)]


class DrawnRegion(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """A polygon, in shares of the picture's width and height."""

    points: Annotated[
        tuple[tuple[Share, Share], ...], Meta(min_length=3, max_length=MAX_POLYGON_POINTS)
    ]
    name: str = DEFAULT_REGION_NAME

    @property
    def region(self) -> Region:
        return Region.polygon(self.points, self.name, in_shares=True)


class _RegionsFile(VersionedContent):
    """The content of regions.json."""

    cameras: dict[str, list[DrawnRegion]] = msgspec.field(default_factory=dict)


@dataclass(frozen=True)
class _CachedPolicy:
    """A camera's serialized policy, with the versions of the two files that it was made from."""

    keys: Keyring
    regions: _RegionsFile
    message: bytes


class KeyStore:
    """The keys and the drawn regions of a data folder. A change to either file is seen at once.

    A `key_file` that is named has to exist. The default one is created on the first start.
    """

    def __init__(self, data: Path, key_file: str | None) -> None:
        self._key_path = Path(key_file or data / PRIVATE_KEY_FILE)
        self._regions = JsonDocument(data / "regions.json", _RegionsFile)
        with locked_folder(data):
            if not key_file and not self._key_path.exists():
                write_keys(Keyring.new(), self._key_path)
                log.info("made %s; private regions cannot be restored without it", self._key_path)
        self._key_signature = file_signature(self._key_path)
        self._keys = self._load_keys()
        self._policies: dict[str, _CachedPolicy] = {}  # by camera

    @property
    def keys(self) -> Keyring:
        """The keys in the file. This is one object until the file changes."""
        signature = file_signature(self._key_path)
        if signature != self._key_signature:
            self._key_signature = signature
            try:
                self._keys = self._load_keys()
            except (OSError, SidelightError) as error:
                log.error("the keys that were read before stay in use: %s", error)
        return self._keys

    def rotate(self) -> None:
        with locked_folder(self._key_path.parent):
            write_keys(self._load_keys().rotated(), self._key_path)

    def drawn_regions(self, camera: str) -> list[DrawnRegion]:
        return self._regions.read().cameras.get(camera, [])

    def set_drawn_regions(self, camera: str, regions: list[DrawnRegion]) -> None:
        with self._regions.edit() as stored:
            stored.cameras[camera] = regions

    def policy_message(self, camera: str) -> bytes:
        """Return the camera's privacy policy, as the message that is sent to it."""
        keys = self.keys
        regions = self._regions.read()
        cached = self._policies.get(camera)
        if cached is None or cached.keys is not keys or cached.regions is not regions:
            policy = PrivacyPolicy(
                keys.for_sealing(camera),
                tuple(drawn.region for drawn in self.drawn_regions(camera)),
                accepts_status=True,
            )
            cached = _CachedPolicy(keys, regions, serialize(policy))
            self._policies[camera] = cached
        return cached.message

    def _load_keys(self) -> Keyring:
        keyring = read_keys(self._key_path)
        if all(key.camera is not None for key in keyring.keys):
            raise SidelightError(
                f"{self._key_path} holds no root key; `sidelight key new` makes one"
            )
        return keyring
