"""Reads and writes key files, which are JSON documents of three kinds.

- A plain key file lists keys of the hierarchy.
- A *person's key* is an X25519 key pair. Its public half is given out as text.
- A *grant* is a plain key file that is encrypted by HPKE to a person's public key.
"""

import base64
import json
import os
import re
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives import hpke
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey

from sidelight.errors import SidelightError
from sidelight.files import atomic_write, read_text
from sidelight.keys.hierarchy import RANKS, ROOT_BYTES, SECRET_BYTES, TIME_BITS, Keyring, PrivacyKey
from sidelight.names import check_name

VERSION = 1
PUBLIC_PREFIX = "slk_"
_HPKE_INFO = b"sidelight grant 1"
_SCOPE_FIELDS = ("camera", "region", "rank", "time")  # what a key may be narrowed to, in order
_MAX_FILE_BYTES = 64 << 20


@dataclass(frozen=True)
class _KeyFile:
    """The content of a key file of any kind."""

    keys: Keyring
    person: X25519PrivateKey | None
    grant: dict[str, Any] | None  # the document, still encrypted


def read_keys(*paths: str | os.PathLike[str]) -> Keyring:
    """Return all the keys in these files. A grant needs its person's key file among them."""
    key_files = [_read_file(Path(path)) for path in paths]
    people = {public_text(file.person): file.person for file in key_files if file.person}
    keys = Keyring()
    for path, file in zip(paths, key_files, strict=True):
        try:
            keys += _parse(_decrypt_grant(file.grant, people)).keys if file.grant else file.keys
        except SidelightError as error:
            raise SidelightError(f"{path}: {error}") from error
    if paths and not keys.keys:
        raise SidelightError(f"{paths[0]}: it is a person's key; give the grant to it as well")
    return keys


def write_keys(keys: Keyring, path: str | os.PathLike[str], to: str | None = None) -> None:
    """Write a key file that only its owner can read.

    With `to`, a person's public key, write a grant that only this person can use.
    """
    _write_file(Path(path), as_document(keys, to))


def as_document(keys: Keyring, to: str | None = None) -> dict[str, Any]:
    """Return the JSON document of a key file or, with a person's public key, of a grant."""
    document = {"sidelight_keys": VERSION, "keys": [_key_to_json(key) for key in keys.keys]}
    if to is None:
        return document
    try:
        wrapped = _hpke().encrypt(json.dumps(document).encode(), _parse_public_key(to), _HPKE_INFO)
    except ValueError:
        raise SidelightError("the public key is not a usable one") from None
    return {
        "sidelight_keys": VERSION,
        "to": to.strip(),
        "wrapped": base64.b64encode(wrapped).decode(),
    }


def write_person(path: Path) -> str:
    """Write a new person's key to a file, and return its public half."""
    key = X25519PrivateKey.generate()
    public = public_text(key)
    document = {
        "sidelight_keys": VERSION,
        "public": public,
        "person": key.private_bytes_raw().hex(),
    }
    _write_file(path, document)
    return public


def read_public_key(path: Path) -> str | None:
    """Return the public half of a person's key file, or None for a file of another kind."""
    person = _read_file(path).person
    return public_text(person) if person else None


def public_text(key: X25519PrivateKey) -> str:
    """Return the public half of a person's key, as the text that they give out."""
    return _format_public_key(key.public_key().public_bytes_raw())


def _format_public_key(raw: bytes) -> str:
    """Append 16 bits of checksum, which catch a mistake in copying the text."""
    checksum = zlib.crc32(raw).to_bytes(4)[2:]
    return PUBLIC_PREFIX + (raw + checksum).hex()


def _parse_public_key(text: str) -> X25519PublicKey:
    text = text.strip()
    match = re.fullmatch(f"{PUBLIC_PREFIX}([0-9a-f]{{64}})[0-9a-f]{{4}}", text)
    if not match or _format_public_key(bytes.fromhex(match[1])) != text:
        raise SidelightError(
            "the public key is cut short or mistyped; `sidelight key person` makes one"
        )
    return X25519PublicKey.from_public_bytes(bytes.fromhex(match[1]))


def _hpke() -> hpke.Suite:
    return hpke.Suite(hpke.KEM.X25519, hpke.KDF.HKDF_SHA256, hpke.AEAD.CHACHA20_POLY1305)


def _decrypt_grant(grant: dict[str, Any], people: dict[str, X25519PrivateKey]) -> str:
    """Return the text of the key file inside a grant. `people` is indexed by public key."""
    recipient = str(grant.get("to"))
    if recipient not in people:
        raise SidelightError(
            f"it is a grant to {recipient[:16]}...; give that person's key file as well"
        )
    try:
        wrapped = base64.b64decode(grant["wrapped"])
        return _hpke().decrypt(wrapped, people[recipient], _HPKE_INFO).decode()
    except InvalidTag, ValueError, TypeError:
        raise SidelightError("the grant is damaged") from None


def _write_file(path: Path, document: dict[str, Any]) -> None:
    with atomic_write(path, is_secret=True) as file:
        file.write(json.dumps(document, indent=1).encode() + b"\n")


def _read_file(path: Path) -> _KeyFile:
    if path.stat().st_size > _MAX_FILE_BYTES:
        raise SidelightError(f"{path}: it is too large to be a key file")
    text = read_text(path)
    try:
        return _parse(text)
    except SidelightError as error:
        raise SidelightError(f"{path}: {error}") from error


def _parse(text: str) -> _KeyFile:
    try:
        document = json.loads(text)
        if document["sidelight_keys"] != VERSION:
            raise SidelightError("a newer Sidelight wrote it")
        person = None
        if "person" in document:
            person = X25519PrivateKey.from_private_bytes(_from_hex(document["person"]))
        grant = document if "wrapped" in document else None
        keys = Keyring()
        if "keys" in document or not (person or grant):
            keys = Keyring(tuple(_key_from_json(entry) for entry in document["keys"]))
    except ValueError, KeyError, TypeError, RecursionError:
        raise SidelightError("it is not a key file, or is damaged") from None
    return _KeyFile(keys, person, grant)


def _key_to_json(key: PrivacyKey) -> dict[str, Any]:
    return {
        "root": key.root.hex(),
        **_scope(key),
        "secret": key.secret.hex(),
        "check": _checksum(key),
    }


def _key_from_json(entry: dict[str, Any]) -> PrivacyKey:
    """Return a key. Raise ValueError, KeyError or TypeError if the entry is damaged."""
    root = _from_hex(entry["root"], ROOT_BYTES)
    secret = _from_hex(entry["secret"])
    key = PrivacyKey(root, secret, **{name: entry.get(name) for name in _SCOPE_FIELDS})
    for name in (key.camera, key.region):
        if name is not None:
            check_name(name)
    if not _is_node_of_tree(key) or entry["check"] != _checksum(key):
        raise ValueError
    return key


def _is_node_of_tree(key: PrivacyKey) -> bool:
    """Return whether a key's fields name a place that the hierarchy has."""
    if key.camera is None:
        return key == PrivacyKey.new_root(key.secret)
    if key.region is None:
        return key.rank is None and key.time is None
    if type(key.rank) is not int or key.rank not in range(RANKS):
        return False
    return key.time is None or bool(re.fullmatch(f"[01]{{1,{TIME_BITS}}}", key.time))


def _scope(key: PrivacyKey) -> dict[str, str | int]:
    """Return the fields that a key is narrowed to."""
    fields = {name: getattr(key, name) for name in _SCOPE_FIELDS}
    return {name: value for name, value in fields.items() if value is not None}


def _checksum(key: PrivacyKey) -> str:
    """Guard against damage: a camera would seal under a damaged key, and nothing could open it."""
    scope = " ".join(map(str, _scope(key).values()))
    return f"{zlib.crc32(key.root + key.secret + scope.encode()):08x}"


def _from_hex(text: str, size: int = SECRET_BYTES) -> bytes:
    data = bytes.fromhex(text)
    if len(data) != size:
        raise ValueError
    return data
