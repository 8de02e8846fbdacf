"""The server's key and the tokens that it honours, as files in the data folder.

No token can be rebuilt from them: they hold cameras' public keys, and hashes of people's tokens.
"""

import enum
import hashlib
import hmac
import secrets
import sys
import time
from collections.abc import Callable, Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated

import msgspec
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey
from msgspec.structs import replace

from sidelight.errors import SidelightError
from sidelight.files import atomic_write, locked_folder
from sidelight.names import check_name
from sidelight.protocol.identity import KEY_BYTES, CameraToken, hop_key, write_pass
from sidelight.times import NOT_A_TIME, parse_duration, parse_time, to_datetime
from sidelight.transport.handshake import public_bytes
from sidelight_server.storage import JsonDocument, VersionedContent

PERSON_PREFIX = "slp_"
SERVER_KEY_FILE = "server.key"
_FARTHEST_US = 10**17  # in the year 5138


class BuiltInRole(enum.StrEnum):
    """The built-in ones."""

    CAMERA = "camera"
    VIEWER = "viewer"
    OPERATOR = "operator"
    ADMIN = "admin"


class TokenRecord(msgspec.Struct, frozen=True):
    name: str
    role: str
    proof: str  # hexadecimal
    created: datetime
    title: str = ""  # what people see, if it is not the name
    expires: Annotated[datetime, msgspec.Meta(tz=True)] | None = None

    @property
    def id(self) -> str:
        return self.proof[:12]

    @property
    def is_camera(self) -> bool:
        return self.role == BuiltInRole.CAMERA

    @property
    def has_expired(self) -> bool:
        return self.expires is not None and datetime.now(UTC) >= self.expires


class _TokensFile(VersionedContent):
    grants: list[TokenRecord] = msgspec.field(default_factory=list)


class TokenStore:
    """Several processes may share the folder; each sees the others' changes at once."""

    def __init__(self, folder: Path, on_new_key: Callable[[str], object] | None = None) -> None:
        """Open the data folder. If that makes a new one, `tell` gets a sentence that says so."""
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        self._file, key_path = (
            JsonDocument(folder / "tokens.json", _TokensFile),
            folder / SERVER_KEY_FILE,
        )
        self._indexed: tuple[object, dict[str, TokenRecord], dict[str, str]] = None, {}, {}
        with locked_folder(folder):
            if not key_path.exists():
                if any(grant.is_camera for grant in self.records()):
                    raise SidelightError(
                        f"{key_path} is missing, and every camera's token depends on it: restore "
                        f"it, or delete {self._file.path.name} too and make new tokens"
                    )
                with atomic_write(key_path, is_secret=True) as file:
                    file.write(secrets.token_bytes(KEY_BYTES))
                if on_new_key:
                    on_new_key(_describe_new_key(folder))
        if len(secret := key_path.read_bytes()) != KEY_BYTES:
            raise SidelightError(f"{key_path} is damaged: restore it from a backup")
        self.key = X25519PrivateKey.from_private_bytes(secret)
        self.signing_key = hmac.digest(secret, b"signing", "sha256")
        self.site_id = public_bytes(self.key)[:4].hex()  # tells this server from others

    def add(self, name: str, role: str, expires: datetime | None = None) -> str:
        """A new token. Those that the name already has stay valid."""
        return self.issue(name, role, expires)[0]

    def issue(
        self, name: str, role: str, expires: datetime | None = None
    ) -> tuple[str, TokenRecord]:
        if role == BuiltInRole.CAMERA:
            camera = CameraToken(secrets.token_bytes(KEY_BYTES), public_bytes(self.key))
            token, proof = camera.text, public_bytes(camera.key).hex()
        else:
            token = PERSON_PREFIX + secrets.token_urlsafe(24)
            proof = _hash(token)
        grant = TokenRecord(
            check_name(name), str(role), proof, datetime.now(UTC).replace(microsecond=0)
        )
        with self._file.edit() as stored:
            title = next((own.title for own in stored.grants if _is_one(own, grant)), "")
            stored.grants.append(grant := replace(grant, title=title, expires=expires))
        return token, grant

    def rename(self, grant: TokenRecord, title: str) -> None:
        """With all the other tokens of the same camera or person."""
        with self._file.edit() as stored:
            stored.grants = [
                replace(own, title=title) if _is_one(own, grant) else own for own in stored.grants
            ]

    def withdraw(self, grant: TokenRecord) -> None:
        with self._file.edit() as stored:
            stored.grants = [own for own in stored.grants if own.proof != grant.proof]

    def revoke(self, name: str) -> int:
        """Withdraw all of a name's tokens, and say how many there were."""
        with self._file.edit() as stored:
            if not (count := sum(grant.name == name for grant in stored.grants)):
                raise SidelightError(f'there is no token for "{name}"')
            stored.grants = [grant for grant in stored.grants if grant.name != name]
        return count

    def records(self) -> list[TokenRecord]:
        """Return every token, including expired ones."""
        return list(self._file.read().grants)

    def camera_titles(self) -> dict[str, str]:
        """The title of each name."""
        return self._index()[1]

    def find_camera(self, public_key: bytes) -> TokenRecord | None:
        grant = self._index()[0].get(public_key.hex())
        return grant if grant and grant.is_camera and not grant.has_expired else None

    def authenticate_camera(self, public_key: bytes, name: str) -> tuple[TokenRecord | None, str]:
        """Its grant, or else why it is refused."""
        if (grant := self.find_camera(public_key)) is None:
            return (
                None,
                "the token is not valid: it was revoked, has expired, or was never made here",
            )
        return (
            (grant, "")
            if grant.name == name
            else (None, f'the token is for "{grant.name}", not "{name}"')
        )

    def relay_pass(self, names: Sequence[str]) -> str:
        """For a relay that is to carry these cameras, with any of the tokens that they have now."""
        grants = [own for own in self.records() if own.is_camera and own.name in names]
        if unknown := set(names) - {own.name for own in grants}:
            raise SidelightError(f'there is no camera named "{unknown.pop()}"')
        return write_pass([hop_key(self.key, bytes.fromhex(own.proof)) for own in grants])

    def find_person(self, token: str) -> TokenRecord | None:
        grant = self._index()[0].get(_hash(token.strip()))
        return grant if grant and not grant.is_camera and not grant.has_expired else None

    def is_valid(self, grant: TokenRecord) -> bool:
        return grant.proof in self._index()[0] and not grant.has_expired

    def _index(self) -> tuple[dict[str, TokenRecord], dict[str, str]]:
        if self._indexed[0] is not (stored := self._file.read()):
            titles = {own.name: own.title or own.name for own in stored.grants if own.is_camera}
            self._indexed = stored, {own.proof: own for own in stored.grants}, titles
        return self._indexed[1:]


def parse_expiry(text: str) -> datetime:
    """From a duration or a time."""
    now_us = time.time_ns() // 1000
    until_us = (
        parse_time(text.strip())
        if (lasts_us := parse_duration(text)) is None
        else now_us + lasts_us
    )
    if until_us is None:
        raise SidelightError(
            f'the expiry "{text[:80]}" is no duration such as 12h or 30d, and {NOT_A_TIME}'
        )
    if not now_us < until_us < _FARTHEST_US:
        raise SidelightError(f'the expiry "{text[:80]}" has passed already, or is too far off')
    return to_datetime(until_us)


def print_notice(sentence: str) -> None:
    """Tell a command's user, and leave standard output to the token or the report."""
    print(f"sidelight: {sentence}", file=sys.stderr)


def _describe_new_key(folder: Path) -> str:
    if any((folder / name).exists() for name in ("tokens.json", "recordings")):
        return f"made a new {SERVER_KEY_FILE} in {folder.resolve()}, which had none"
    return (
        f"made a new data folder at {folder.resolve()}. Its tokens work only with a server that "
        "uses this folder; if you meant another, give that with --data"
    )


def _is_one(a: TokenRecord, b: TokenRecord) -> bool:
    return (a.name, a.is_camera) == (b.name, b.is_camera)


def _hash(token: str) -> str:
    return hashlib.sha256(token.encode(errors="replace")).hexdigest()
