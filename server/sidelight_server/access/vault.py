"""The server's keys for private regions, and the regions that admins have drawn."""

import logging
from pathlib import Path
from typing import Annotated

import msgspec
from msgspec import Meta

from sidelight.errors import SidelightError
from sidelight.keys import Keyring, read_keys, write_keys
from sidelight.privacy.region import DEFAULT_NAME, MOST_POINTS, Region
from sidelight.protocol import privacy
from sidelight.saving import locked_folder
from sidelight_server.store.document import Document, Versioned, stamp

log = logging.getLogger(__name__)

KEY_FILE = "private.key"
Share = Annotated[float, Meta(ge=0, le=1)]


class Drawn(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """A polygon, in shares of the picture's width and height."""

    points: Annotated[tuple[tuple[Share, Share], ...], Meta(min_length=3, max_length=MOST_POINTS)]
    name: str = DEFAULT_NAME

    @property
    def region(self) -> Region:
        return Region.polygon(self.points, self.name, in_shares=True)


class _Stored(Versioned):
    cameras: dict[str, list[Drawn]] = msgspec.field(default_factory=dict)


class Vault:
    """A `key_file` that is named has to exist. The default one is made on the first start."""

    def __init__(self, data: Path, key_file: str | None) -> None:
        self._path, self._drawn = (
            Path(key_file or data / KEY_FILE),
            Document(data / "regions.json", _Stored),
        )
        with locked_folder(data):
            if not key_file and not self._path.exists():
                write_keys(Keyring.new(), self._path)
                log.info("made %s; private regions cannot be restored without it", self._path)
        self._stamp, self._keys = stamp(self._path), self._load()
        self._terms: dict[str, tuple[object, object, bytes]] = {}

    @property
    def keys(self) -> Keyring:
        """The same object for as long as the file is the same."""
        if (now := stamp(self._path)) != self._stamp:
            self._stamp = now
            try:
                self._keys = self._load()
            except (OSError, SidelightError) as error:
                log.error("the keys that were read before stay in use: %s", error)
        return self._keys

    def rotate(self) -> None:
        with locked_folder(self._path.parent):
            write_keys(self._load().rotated(), self._path)

    def drawn(self, camera: str) -> list[Drawn]:
        return self._drawn.read().cameras.get(camera, [])

    def draw(self, camera: str, regions: list[Drawn]) -> None:
        with self._drawn.changing() as stored:
            stored.cameras[camera] = regions

    def terms(self, camera: str) -> bytes:
        """The message that tells a camera."""
        keys, stored, known = self.keys, self._drawn.read(), self._terms.get(camera)
        if known is None or known[0] is not keys or known[1] is not stored:
            terms = privacy.Terms(
                keys.for_sealing(camera),
                tuple(own.region for own in self.drawn(camera)),
                takes_status=True,
            )
            known = self._terms[camera] = keys, stored, privacy.write(terms)
        return known[2]

    def _load(self) -> Keyring:
        keys = read_keys(self._path)
        if all(key.camera is not None for key in keys.keys):
            raise SidelightError(f"{self._path} holds no root key; `sidelight key new` makes one")
        return keys
