"""The handshake: Noise_IK_25519_ChaChaPoly_SHA256, from the Noise Protocol Framework.

    camera -> server   version, e, es, s, ss   payload: the camera's name
    server -> camera   version, e, ee, se      payload: nothing, or why the camera is refused

A server that cannot read the greeting answers with a zero and its reason, in the clear. A greeting
can be replayed, so the server believes a camera only once a sealed message from it opens.
"""

import hashlib

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from sidelight.errors import ProtocolError, RefusedError
from sidelight.protocol.identity import KEY_BYTES, CameraToken
from sidelight.protocol.messages import readable
from sidelight.protocol.sealing import TAG_BYTES, Cipher, Ciphers

VERSION = b"\x01"
PATTERN = b"Noise_IK_25519_ChaChaPoly_SHA256"
PROLOGUE = b"sidelight" + VERSION
_UNREADABLE = b"\x00"
_SEALED_KEY = KEY_BYTES + TAG_BYTES
_GREETING_BYTES = range(1 + KEY_BYTES + _SEALED_KEY + TAG_BYTES, 1024)


class UnprovenRefusalError(RefusedError):
    """A refusal in the clear, which anyone on the way could have written."""


class _Transcript:
    """Noise's SymmetricState."""

    def __init__(self, server: bytes) -> None:
        self._hash = self._chain = PATTERN
        self._cipher = Cipher(bytes(KEY_BYTES))  # replaced before its first use
        self.absorb(PROLOGUE)
        self.absorb(server)

    def absorb(self, data: bytes) -> bytes:
        self._hash = hashlib.sha256(self._hash + data).digest()
        return data

    def agree(self, own: X25519PrivateKey, other: bytes) -> None:
        try:
            shared = own.exchange(X25519PublicKey.from_public_bytes(other))
        except ValueError:
            raise ProtocolError("the handshake holds a key that is not valid") from None
        self._chain, key = self._derive(shared)
        self._cipher = Cipher(key)

    def seal(self, payload: bytes) -> bytes:
        return self.absorb(self._cipher.seal(payload, self._hash))

    def open(self, sealed: bytes) -> bytes:
        payload = self._cipher.open(sealed, self._hash)
        self.absorb(sealed)
        return payload

    def split(self) -> tuple[Cipher, Cipher]:
        up, down = self._derive(b"")
        return Cipher(up), Cipher(down)

    def _derive(self, secret: bytes) -> tuple[bytes, bytes]:
        keys = HKDF(SHA256(), 2 * KEY_BYTES, salt=self._chain, info=b"").derive(secret)
        return keys[:KEY_BYTES], keys[KEY_BYTES:]


def public(key: X25519PrivateKey) -> bytes:
    return key.public_key().public_bytes_raw()


class CameraHandshake:
    def __init__(self, token: CameraToken, name: str) -> None:
        self._static, self._ephemeral = token.key, X25519PrivateKey.generate()
        self._transcript = transcript = _Transcript(token.server)
        greeting = transcript.absorb(public(self._ephemeral))
        transcript.agree(self._ephemeral, token.server)
        greeting += transcript.seal(public(self._static))
        transcript.agree(self._static, token.server)
        self.greeting = VERSION + greeting + transcript.seal(name.encode())

    def finish(self, reply: bytes) -> Ciphers:
        if reply[:1] == _UNREADABLE:
            raise UnprovenRefusalError(f"the server refused this camera: {readable(reply[1:])}")
        if reply[:1] != VERSION:
            raise ProtocolError("the other end does not speak Sidelight's protocol")
        transcript = self._transcript
        ephemeral = transcript.absorb(reply[1 : 1 + KEY_BYTES])
        transcript.agree(self._ephemeral, ephemeral)
        transcript.agree(self._static, ephemeral)
        if reason := transcript.open(reply[1 + KEY_BYTES :]):
            raise RefusedError(f"the server refused this camera: {readable(reason)}")
        return Ciphers(*transcript.split())


class ServerHandshake:
    """Raises ProtocolError for a greeting that it cannot read; answer that with `unreadable`."""

    def __init__(self, key: X25519PrivateKey, greeting: bytes) -> None:
        if greeting[:1] != VERSION or len(greeting) not in _GREETING_BYTES:
            raise ProtocolError(f"that is not a greeting in version {VERSION[0]} of the protocol")
        self._transcript = transcript = _Transcript(public(key))
        self._ephemeral = transcript.absorb(greeting[1 : 1 + KEY_BYTES])
        sealed = greeting[1 + KEY_BYTES :]
        try:
            transcript.agree(key, self._ephemeral)
            self.camera_key = transcript.open(sealed[:_SEALED_KEY])
            transcript.agree(key, self.camera_key)
            self.name = readable(transcript.open(sealed[_SEALED_KEY:]))
        except ProtocolError:
            raise ProtocolError("the token was not made by this server") from None

    def reply(self, refusal: str = "") -> tuple[bytes, Ciphers]:
        transcript, ephemeral = self._transcript, X25519PrivateKey.generate()
        reply = VERSION + transcript.absorb(public(ephemeral))
        transcript.agree(ephemeral, self._ephemeral)
        transcript.agree(ephemeral, self.camera_key)
        reply += transcript.seal(refusal.encode())
        up, down = transcript.split()
        return reply, Ciphers(down, up)


def unreadable(reason: str) -> bytes:
    return _UNREADABLE + reason.encode()
