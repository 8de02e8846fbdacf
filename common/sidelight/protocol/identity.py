"""Who a camera is: its name, and the token that holds its keys."""

import base64
import hmac
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Self

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey

from sidelight.errors import SidelightError

CAMERA_PREFIX, PASS_PREFIX = "slc_", "slr_"
KEY_BYTES = 32


@dataclass(frozen=True, slots=True)
class CameraToken:
    """The camera's private key and the server's public one. The server keeps the other halves."""

    secret: bytes = field(repr=False)
    server: bytes

    @property
    def key(self) -> X25519PrivateKey:
        return X25519PrivateKey.from_private_bytes(self.secret)

    @property
    def text(self) -> str:
        return _text(CAMERA_PREFIX, self.secret + self.server)

    @classmethod
    def parse(cls, text: str) -> Self:
        text = text.strip()
        if not text.startswith(CAMERA_PREFIX):
            raise _bad_token("is not a camera's")
        raw = _keys_in(text.removeprefix(CAMERA_PREFIX))
        token = cls(raw[:KEY_BYTES], raw[KEY_BYTES : 2 * KEY_BYTES])
        if len(token.server) != KEY_BYTES or token.text != text:
            raise _bad_token("is cut short or mistyped")
        return token


def hop_key(own: X25519PrivateKey, other: bytes) -> bytes:
    """A camera and its server both come to this. It tags their datagrams, and opens nothing."""
    return hmac.digest(own.exchange(X25519PublicKey.from_public_bytes(other)), b"hop", "sha256")


def write_pass(hop_keys: Sequence[bytes]) -> str:
    """What lets a relay carry these cameras."""
    return _text(PASS_PREFIX, b"".join(hop_keys))


def read_pass(text: str) -> list[bytes]:
    raw = _keys_in((text := text.strip()).removeprefix(PASS_PREFIX))
    keys = [raw[at : at + KEY_BYTES] for at in range(0, len(raw), KEY_BYTES)]
    if not keys or len(raw) % KEY_BYTES or write_pass(keys) != text:
        fault = "is cut short or mistyped" if text.startswith(PASS_PREFIX) else "is not a relay's"
        raise SidelightError(f"the pass {fault}; `sidelight token pass CAMERA` makes one")
    return keys


def _text(prefix: str, keys: bytes) -> str:
    check = zlib.crc32(keys).to_bytes(4, "little")[:2]
    return prefix + base64.urlsafe_b64encode(keys + check).decode()


def _keys_in(text: str) -> bytes:
    try:
        return base64.urlsafe_b64decode(text)[:-2]
    except ValueError:
        return b""


def _bad_token(fault: str) -> SidelightError:
    return SidelightError(
        f"the token {fault}; `sidelight token add NAME --role camera` on the server makes one"
    )
