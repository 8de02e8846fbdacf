"""The server's keys for private regions, and the regions that admins have drawn."""

import logging
from pathlib import Path
from typing import Annotated

import msgspec
from msgspec import Meta

from sidelight.errors import SidelightError
from sidelight.files import locked_folder
from sidelight.keys import Keyring, read_keys, write_keys
from sidelight.protocol import privacy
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
    cameras: dict[str, list[DrawnRegion]] = msgspec.field(default_factory=dict)


class KeyStore:
    """A `key_file` that is named has to exist. The default one is made on the first start."""

    def __init__(self, data: Path, key_file: str | None) -> None:
        self._path, self._drawn = (
            Path(key_file or data / PRIVATE_KEY_FILE),
            JsonDocument(data / "regions.json", _RegionsFile),
        )
        with locked_folder(data):
            if not key_file and not self._path.exists():
                write_keys(Keyring.new(), self._path)
                log.info("made %s; private regions cannot be restored without it", self._path)
        self._stamp, self._keys = file_signature(self._path), self._load()
        self._terms: dict[str, tuple[object, object, bytes]] = {}

    @property
    def keys(self) -> Keyring:
        """The same object for as long as the file is the same."""
        if (now := file_signature(self._path)) != self._stamp:
            self._stamp = now
            try:
                self._keys = self._load()
            except (OSError, SidelightError) as error:
                log.error("the keys that were read before stay in use: %s", error)
        return self._keys

    def rotate(self) -> None:
        with locked_folder(self._path.parent):
            write_keys(self._load().rotated(), self._path)

    def drawn_regions(self, camera: str) -> list[DrawnRegion]:
        return self._drawn.read().cameras.get(camera, [])

    def set_drawn_regions(self, camera: str, regions: list[DrawnRegion]) -> None:
        with self._drawn.edit() as stored:
            stored.cameras[camera] = regions

    def policy_message(self, camera: str) -> bytes:
        """The message that tells a camera."""
        keys, stored, known = self.keys, self._drawn.read(), self._terms.get(camera)
        if known is None or known[0] is not keys or known[1] is not stored:
            terms = privacy.PrivacyPolicy(
                keys.for_sealing(camera),
                tuple(own.region for own in self.drawn_regions(camera)),
                accepts_status=True,
            )
            known = self._terms[camera] = keys, stored, privacy.write(terms)
        return known[2]

    def _load(self) -> Keyring:
        keys = read_keys(self._path)
        if all(key.camera is not None for key in keys.keys):
            raise SidelightError(f"{self._path} holds no root key; `sidelight key new` makes one")
        return keys
