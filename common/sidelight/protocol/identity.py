"""A camera's credentials as text: its token, and the pass that lets a relay carry its datagrams.

Each is a prefix and then, in URL-safe base64, some keys and a checksum that catches typing errors.
"""

import base64
import hmac
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Self

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey

from sidelight.errors import SidelightError

CAMERA_PREFIX = "slc_"
PASS_PREFIX = "slr_"
KEY_BYTES = 32
_CHECKSUM_BYTES = 2


@dataclass(frozen=True, slots=True)
class CameraToken:
    """The camera's private key and the server's public key. The server keeps the other halves."""

    secret: bytes = field(repr=False)
    server: bytes

    @property
    def key(self) -> X25519PrivateKey:
        return X25519PrivateKey.from_private_bytes(self.secret)

    @property
    def text(self) -> str:
        return _encode_keys(CAMERA_PREFIX, self.secret + self.server)

    @classmethod
    def parse(cls, text: str) -> Self:
        text = text.strip()
        if not text.startswith(CAMERA_PREFIX):
            raise _token_error("is not a camera's")
        keys = _decode_keys(text.removeprefix(CAMERA_PREFIX))
        token = cls(secret=keys[:KEY_BYTES], server=keys[KEY_BYTES : 2 * KEY_BYTES])
        if len(token.server) != KEY_BYTES or token.text != text:
            raise _token_error("is cut short or mistyped")
        return token


def hop_key(private_key: X25519PrivateKey, peer_key: bytes) -> bytes:
    """Derive the key that authenticates the datagrams between a camera and its server.

    Both ends get the same result. The key decrypts nothing, so a relay may be given it.
    """
    shared_secret = private_key.exchange(X25519PublicKey.from_public_bytes(peer_key))
    return hmac.digest(shared_secret, b"hop", "sha256")


def write_pass(hop_keys: Sequence[bytes]) -> str:
    """Return the pass that lets a relay carry the cameras with these hop keys."""
    return _encode_keys(PASS_PREFIX, b"".join(hop_keys))


def read_pass(text: str) -> list[bytes]:
    """Return the hop keys in a relay's pass."""
    text = text.strip()
    data = _decode_keys(text.removeprefix(PASS_PREFIX))
    keys = [data[start : start + KEY_BYTES] for start in range(0, len(data), KEY_BYTES)]
    if not keys or len(data) % KEY_BYTES or write_pass(keys) != text:
        fault = "is cut short or mistyped" if text.startswith(PASS_PREFIX) else "is not a relay's"
        raise SidelightError(f"the pass {fault}; `sidelight token pass CAMERA` makes one")
    return keys


def _encode_keys(prefix: str, keys: bytes) -> str:
    checksum = zlib.crc32(keys).to_bytes(4, "little")[:_CHECKSUM_BYTES]
    return prefix + base64.urlsafe_b64encode(keys + checksum).decode()


def _decode_keys(text: str) -> bytes:
    """Return the keys, or nothing if the text is not base64. Encode them again to verify them."""
    try:
        return base64.urlsafe_b64decode(text)[:-_CHECKSUM_BYTES]
    except ValueError:
        return b""


def _token_error(fault: str) -> SidelightError:
    return SidelightError(
        f"the token {fault}; `sidelight token add NAME --role camera` on the server makes one"
    )
