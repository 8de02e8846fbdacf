"""The server's key and the tokens that it accepts, as files in the data folder.

No token can be rebuilt from those files. A camera's token holds a private key, of which the server
keeps the public half. A person's token is a random text, of which the server keeps a hash.
"""

import enum
import hashlib
import hmac
import secrets
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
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

SERVER_KEY_FILE = "server.key"
TOKENS_FILE = "tokens.json"
PERSON_PREFIX = "slp_"  # begins a person's token
_PERSON_SECRET_BYTES = 24
_MAX_EXPIRY_US = 10**17  # in the year 5138, which a datetime can still hold
_INVALID_TOKEN = "the token is not valid: it was revoked, has expired, or was never made here"


class BuiltInRole(enum.StrEnum):
    """The roles that every server has."""

    CAMERA = "camera"
    VIEWER = "viewer"
    OPERATOR = "operator"
    ADMIN = "admin"


class TokenRecord(msgspec.Struct, frozen=True):
    """What the server keeps of one token. A camera or a person may have several."""

    name: str
    role: str
    proof: str  # a camera's public key, or the SHA-256 of a person's token, in hexadecimal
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

    def has_same_holder(self, other: TokenRecord) -> bool:
        """Return whether both are of one camera or person. A camera may have a person's name."""
        return self.name == other.name and self.is_camera == other.is_camera


class _TokensFile(VersionedContent):
    """The content of tokens.json."""

    grants: list[TokenRecord] = msgspec.field(default_factory=list)


@dataclass(frozen=True)
class _TokenIndex:
    """Look-up tables for one version of tokens.json."""

    stored: _TokensFile
    by_proof: dict[str, TokenRecord]
    camera_titles: dict[str, str]

    @staticmethod
    def of(stored: _TokensFile) -> _TokenIndex:
        cameras = [record for record in stored.grants if record.is_camera]
        return _TokenIndex(
            stored,
            by_proof={record.proof: record for record in stored.grants},
            camera_titles={record.name: record.title or record.name for record in cameras},
        )


class TokenStore:
    """The tokens of a data folder. Several processes may share it, and each sees changes at once.

    The folder and the server's key are created if they are missing. `on_new_key` is then called
    with a sentence that says so.
    """

    def __init__(self, folder: Path, on_new_key: Callable[[str], object] | None = None) -> None:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        self._document = JsonDocument(folder / TOKENS_FILE, _TokensFile)
        self._cached_index = _TokenIndex.of(_TokensFile())

        key_path = folder / SERVER_KEY_FILE
        with locked_folder(folder):
            if not key_path.exists():
                self._create_key(key_path)
                if on_new_key:
                    on_new_key(_describe_new_key(folder))
        secret = key_path.read_bytes()
        if len(secret) != KEY_BYTES:
            raise SidelightError(f"{key_path} is damaged: restore it from a backup")
        self.key = X25519PrivateKey.from_private_bytes(secret)
        self.signing_key = hmac.digest(secret, b"signing", "sha256")
        self.site_id = public_bytes(self.key)[:4].hex()  # distinguishes this server from others

    def _create_key(self, path: Path) -> None:
        if any(record.is_camera for record in self.records()):
            raise SidelightError(
                f"{path} is missing, and every camera's token depends on it: restore "
                f"it, or delete {TOKENS_FILE} too and make new tokens"
            )
        with atomic_write(path, is_secret=True) as file:
            file.write(secrets.token_bytes(KEY_BYTES))

    def add(self, name: str, role: str, expires: datetime | None = None) -> str:
        """Return a new token. Those that the name already has stay valid."""
        token, _ = self.issue(name, role, expires)
        return token

    def issue(
        self, name: str, role: str, expires: datetime | None = None
    ) -> tuple[str, TokenRecord]:
        """Do as `add` does, and return the token's record too."""
        if role == BuiltInRole.CAMERA:
            camera_token = CameraToken(secrets.token_bytes(KEY_BYTES), public_bytes(self.key))
            token = camera_token.text
            proof = public_bytes(camera_token.key).hex()
        else:
            token = PERSON_PREFIX + secrets.token_urlsafe(_PERSON_SECRET_BYTES)
            proof = _hash_token(token)
        record = TokenRecord(
            name=check_name(name),
            role=str(role),
            proof=proof,
            created=datetime.now(UTC).replace(microsecond=0),
            expires=expires,
        )
        with self._document.edit() as stored:
            titles = (other.title for other in stored.grants if other.has_same_holder(record))
            record = replace(record, title=next(titles, ""))
            stored.grants.append(record)
        return token, record

    def rename(self, record: TokenRecord, title: str) -> None:
        """Set the title of a token, and of all the others of the same camera or person."""
        with self._document.edit() as stored:
            stored.grants = [
                replace(other, title=title) if other.has_same_holder(record) else other
                for other in stored.grants
            ]

    def withdraw(self, record: TokenRecord) -> None:
        """Delete this one token."""
        with self._document.edit() as stored:
            stored.grants = [other for other in stored.grants if other.proof != record.proof]

    def revoke(self, name: str) -> int:
        """Delete all of a name's tokens, and return how many there were."""
        with self._document.edit() as stored:
            kept = [record for record in stored.grants if record.name != name]
            revoked_count = len(stored.grants) - len(kept)
            if not revoked_count:
                raise SidelightError(f'there is no token for "{name}"')
            stored.grants = kept
        return revoked_count

    def records(self) -> list[TokenRecord]:
        """Return every token, including expired ones."""
        return list(self._document.read().grants)

    def camera_titles(self) -> dict[str, str]:
        """Return what people see as each camera's name, by its real name."""
        return self._index().camera_titles

    def find_camera(self, public_key: bytes) -> TokenRecord | None:
        """Return the valid camera token that has this public key, if there is one."""
        record = self._index().by_proof.get(public_key.hex())
        if record and record.is_camera and not record.has_expired:
            return record
        return None

    def authenticate_camera(self, public_key: bytes, name: str) -> tuple[TokenRecord | None, str]:
        """Return the camera's record and "", or else None and the reason that it is refused."""
        record = self.find_camera(public_key)
        if record is None:
            return None, _INVALID_TOKEN
        if record.name != name:
            return None, f'the token is for "{record.name}", not "{name}"'
        return record, ""

    def find_person(self, token: str) -> TokenRecord | None:
        """Return the record of a person's token, if that is valid."""
        record = self._index().by_proof.get(_hash_token(token.strip()))
        if record and not record.is_camera and not record.has_expired:
            return record
        return None

    def is_valid(self, record: TokenRecord) -> bool:
        """Return whether a token that was found earlier is still neither revoked nor expired."""
        return record.proof in self._index().by_proof and not record.has_expired

    def relay_pass(self, names: Sequence[str]) -> str:
        """Return the pass that lets a relay carry these cameras, with any token they have now."""
        records = [record for record in self.records() if record.is_camera and record.name in names]
        unknown = set(names) - {record.name for record in records}
        if unknown:
            raise SidelightError(f'there is no camera named "{unknown.pop()}"')
        return write_pass([hop_key(self.key, bytes.fromhex(record.proof)) for record in records])

    def _index(self) -> _TokenIndex:
        stored = self._document.read()
        if self._cached_index.stored is not stored:
            self._cached_index = _TokenIndex.of(stored)
        return self._cached_index


def parse_expiry(text: str) -> datetime:
    """Return when a token expires, from a duration that starts now or from an RFC 3339 time."""
    now_us = time.time_ns() // 1000
    duration_us = parse_duration(text)
    expiry_us = parse_time(text.strip()) if duration_us is None else now_us + duration_us
    if expiry_us is None:
        raise SidelightError(
            f'the expiry "{text[:80]}" is no duration such as 12h or 30d, and {NOT_A_TIME}'
        )
    if not now_us < expiry_us < _MAX_EXPIRY_US:
        raise SidelightError(f'the expiry "{text[:80]}" has passed already, or is too far off')
    return to_datetime(expiry_us)


def _describe_new_key(folder: Path) -> str:
    if any((folder / name).exists() for name in (TOKENS_FILE, "recordings")):
        return f"made a new {SERVER_KEY_FILE} in {folder.resolve()}, which had none"
    return (
        f"made a new data folder at {folder.resolve()}. Its tokens work only with a server that "
        "uses this folder; if you meant another, give that with --data"
    )


def _hash_token(token: str) -> str:
    return hashlib.sha256(token.encode(errors="replace")).hexdigest()
