"""Key files, in JSON: keys, a grant that is wrapped to a person by HPKE, or that person's key."""

import base64
import json
import os
import re
import zlib
from collections.abc import Iterable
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
_INFO = b"sidelight grant 1"
_PLACE = "camera", "region", "rank", "time"
_LARGEST_FILE = 64 << 20


def read_keys(*paths: str | os.PathLike[str]) -> Keyring:
    """All that these files give. A wrapped grant needs its person's key among them."""
    documents = [(path, _read(Path(path))) for path in paths]
    people = {public_text(own): own for _, d in documents if (own := d.get("person"))}
    keys = Keyring()
    for path, document in documents:
        try:
            if "wrapped" in document:
                document = _parse(_unwrap(document, people))
            keys += document.get("keys", Keyring())
        except SidelightError as error:
            raise SidelightError(f"{path}: {error}") from error
    if paths and not keys.keys:
        raise SidelightError(f"{paths[0]}: it is a person's key; give the grant to it as well")
    return keys


def write_keys(keys: Keyring, path: str | os.PathLike[str], to: str | None = None) -> None:
    """Readable by its owner alone. With `to`, a public key, only that person can use it."""
    _write(Path(path), as_document(keys, to))


def as_document(keys: Keyring, to: str | None = None) -> dict[str, Any]:
    entries = [
        {"root": key.root.hex()}
        | {name: getattr(key, name) for name in _PLACE if getattr(key, name) is not None}
        | {"secret": key.secret.hex(), "check": _check(key)}
        for key in keys.keys
    ]
    document = {"sidelight_keys": VERSION, "keys": entries}
    if to is None:
        return document
    try:
        wrapped = _suite().encrypt(json.dumps(document).encode(), _public_key(to), _INFO)
    except ValueError:
        raise SidelightError("the public key is not a usable one") from None
    return {
        "sidelight_keys": VERSION,
        "to": to.strip(),
        "wrapped": base64.b64encode(wrapped).decode(),
    }


def write_person(path: Path) -> str:
    """Make a person's key, and return its public half."""
    key = X25519PrivateKey.generate()
    own = {"public": public_text(key), "person": key.private_bytes_raw().hex()}
    _write(path, {"sidelight_keys": VERSION, **own})
    return own["public"]


def person_in(path: Path) -> str | None:
    """The public key, if this is a person's file."""
    return public_text(key) if (key := _read(path).get("person")) else None


def public_text(key: X25519PrivateKey) -> str:
    return _checked_text(key.public_key().public_bytes_raw())


def _checked_text(public: bytes) -> str:
    return PUBLIC_PREFIX + (public + zlib.crc32(public).to_bytes(4)[2:]).hex()


def _public_key(text: str) -> X25519PublicKey:
    match = re.fullmatch(f"{PUBLIC_PREFIX}([0-9a-f]{{64}})[0-9a-f]{{4}}", text := text.strip())
    if not match or _checked_text(bytes.fromhex(match[1])) != text:
        raise SidelightError(
            "the public key is cut short or mistyped; `sidelight key person` makes one"
        )
    return X25519PublicKey.from_public_bytes(bytes.fromhex(match[1]))


def _suite() -> hpke.Suite:
    return hpke.Suite(hpke.KEM.X25519, hpke.KDF.HKDF_SHA256, hpke.AEAD.CHACHA20_POLY1305)


def _unwrap(document: dict[str, Any], people: dict[str, X25519PrivateKey]) -> str:
    if (person := people.get(to := str(document.get("to")))) is None:
        raise SidelightError(f"it is a grant to {to[:16]}...; give that person's key file as well")
    try:
        return _suite().decrypt(base64.b64decode(document["wrapped"]), person, _INFO).decode()
    except (InvalidTag, ValueError, TypeError):
        raise SidelightError("the grant is damaged") from None


def _write(path: Path, document: dict[str, Any]) -> None:
    with atomic_write(path, is_secret=True) as file:
        file.write(json.dumps(document, indent=1).encode() + b"\n")


def _read(path: Path) -> dict[str, Any]:
    if path.stat().st_size > _LARGEST_FILE:
        raise SidelightError(f"{path}: it is too large to be a key file")
    text = read_text(path)
    try:
        return _parse(text)
    except SidelightError as error:
        raise SidelightError(f"{path}: {error}") from error


def _parse(text: str) -> dict[str, Any]:
    try:
        document: dict[str, Any] = json.loads(text)
        if document["sidelight_keys"] != VERSION:
            raise SidelightError("a newer Sidelight wrote it")
        if "person" in document:
            document["person"] = X25519PrivateKey.from_private_bytes(_hex(document["person"]))
        if "keys" in document or not document.keys() & {"person", "wrapped"}:
            document["keys"] = Keyring(tuple(_keys_in(document["keys"])))
    except (ValueError, KeyError, TypeError, RecursionError):
        raise SidelightError("it is not a key file, or is damaged") from None
    return document


def _keys_in(entries: Iterable[dict[str, Any]]) -> Iterable[PrivacyKey]:
    for entry in entries:
        key = PrivacyKey(
            _hex(entry["root"], ROOT_BYTES), _hex(entry["secret"]), *map(entry.get, _PLACE)
        )
        given = [own is not None for own in (key.camera, key.region, key.rank, key.time)]
        for name in (key.camera, key.region):
            check_name("a" if name is None else name)
        if (
            given != sorted(given, reverse=True)
            or given[1] != given[2]
            or type(key.rank) not in (int, type(None))
            or (key.rank or 0) not in range(RANKS)
            or not (key.time is None or re.fullmatch(f"[01]{{1,{TIME_BITS}}}", key.time))
            or (key.camera is None and key != PrivacyKey.new_root(key.secret))
            or entry["check"] != _check(key)
        ):
            raise ValueError
        yield key


def _check(key: PrivacyKey) -> str:
    """A camera would seal under a damaged key without a word, and nothing could open that."""
    place = " ".join(str(own) for name in _PLACE if (own := getattr(key, name)) is not None)
    return f"{zlib.crc32(key.root + key.secret + place.encode()):08x}"


def _hex(text: str, size: int = SECRET_BYTES) -> bytes:
    if len(data := bytes.fromhex(text)) != size:
        raise ValueError
    return data
