"""Who a camera is: its name, and the token that holds its keys."""

import base64
import re
import zlib
from dataclasses import dataclass, field
from typing import Self

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey

from sidelight.errors import SidelightError

CAMERA_PREFIX = "slc_"
KEY_BYTES = 32
_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9._-]{0,63}")


def check_name(name: str) -> str:
    """Names appear in paths and URLs as they are."""
    if not _NAME.fullmatch(name):
        raise SidelightError(
            f"the name {name[:80]!r} will not do: use up to 64 letters, digits, dots, dashes and "
            "underscores, starting with a letter or a digit"
        )
    return name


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
        keys = self.secret + self.server
        check = zlib.crc32(keys).to_bytes(4, "little")[:2]
        return CAMERA_PREFIX + base64.urlsafe_b64encode(keys + check).decode()

    @classmethod
    def parse(cls, text: str) -> Self:
        text = text.strip()
        if not text.startswith(CAMERA_PREFIX):
            raise _bad_token("is not a camera's")
        try:
            raw = base64.urlsafe_b64decode(text.removeprefix(CAMERA_PREFIX))
        except ValueError:
            raw = b""
        token = cls(raw[:KEY_BYTES], raw[KEY_BYTES : 2 * KEY_BYTES])
        if len(token.server) != KEY_BYTES or token.text != text:
            raise _bad_token("is cut short or mistyped")
        return token


def _bad_token(fault: str) -> SidelightError:
    return SidelightError(
        f"the token {fault}; `sidelight token add NAME --role camera` on the server makes one"
    )
