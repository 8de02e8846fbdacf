"""The handshake: Noise_IK_25519_ChaChaPoly_SHA256, from the Noise Protocol Framework.

    camera -> server   version, e, es, s, ss   payload: the camera's name
    server -> camera   version, e, ee, se      payload: nothing, or why the camera is refused

A server that cannot read the greeting answers with a zero and its reason, in the clear. A greeting
can be replayed, so the server believes a camera only once a sealed message from it opens.

Where nothing can come back, the camera sends the same first message under the one-way pattern X.
"""

import hashlib

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from sidelight.errors import ProtocolError, RefusedError
from sidelight.keys.hierarchy import TAG_BYTES
from sidelight.protocol.identity import KEY_BYTES, CameraToken
from sidelight.protocol.video import printable_text
from sidelight.transport.link import Cipher, CipherPair

VERSION = b"\x01"
PATTERN = b"Noise_IK_25519_ChaChaPoly_SHA256"
ONE_WAY_PATTERN = b"Noise_X_25519_ChaChaPoly_SHA256\0"  # padded to the length of a hash
_STAMP_BYTES = 8
PROLOGUE = b"sidelight" + VERSION
_UNREADABLE = b"\x00"
_SEALED_KEY = KEY_BYTES + TAG_BYTES
_GREETING_BYTES = range(1 + KEY_BYTES + _SEALED_KEY + TAG_BYTES, 1024)


class UnauthenticatedRefusalError(RefusedError):
    """A refusal in the clear, which anyone on the way could have written."""


class _SymmetricState:
    """Noise's SymmetricState."""

    def __init__(self, server: bytes, pattern: bytes) -> None:
        self._hash = self._chain = pattern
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


def public_bytes(key: X25519PrivateKey) -> bytes:
    return key.public_key().public_bytes_raw()


def _greet(
    transcript: _SymmetricState, token: CameraToken, ephemeral: X25519PrivateKey, payload: bytes
) -> bytes:
    greeting = transcript.absorb(public_bytes(ephemeral))
    transcript.agree(ephemeral, token.server)
    greeting += transcript.seal(public_bytes(token.key))
    transcript.agree(token.key, token.server)
    return VERSION + greeting + transcript.seal(payload)


def _read(transcript: _SymmetricState, key: X25519PrivateKey, greeting: bytes) -> tuple[bytes, ...]:
    """The camera's ephemeral key, its own key, and the payload."""
    if greeting[:1] != VERSION or len(greeting) not in _GREETING_BYTES:
        raise ProtocolError(f"that is not a greeting in version {VERSION[0]} of the protocol")
    ephemeral, sealed = transcript.absorb(greeting[1 : 1 + KEY_BYTES]), greeting[1 + KEY_BYTES :]
    try:
        transcript.agree(key, ephemeral)
        camera_key = transcript.open(sealed[:_SEALED_KEY])
        transcript.agree(key, camera_key)
        return ephemeral, camera_key, transcript.open(sealed[_SEALED_KEY:])
    except ProtocolError:
        raise ProtocolError("the token was not made by this server") from None


class OneWayHandshake:
    """A greeting that needs no reply, as the server reads it.

    Nothing of the server's goes into its key, so all that follows it could be played again. Its
    `stamp` rises from run to run, for the server to tell.
    """

    def __init__(self, key: X25519PrivateKey, greeting: bytes) -> None:
        transcript = _SymmetricState(public_bytes(key), ONE_WAY_PATTERN)
        _, self.camera_key, payload = _read(transcript, key, greeting)
        self.stamp = int.from_bytes(payload[:_STAMP_BYTES])
        self.name, self.key = printable_text(payload[_STAMP_BYTES:]), transcript.split()[0].key

    @staticmethod
    def make(token: CameraToken, name: str, stamp: int) -> tuple[bytes, bytes]:
        """The greeting, and the key for what follows it."""
        transcript = _SymmetricState(token.server, ONE_WAY_PATTERN)
        payload = stamp.to_bytes(_STAMP_BYTES) + name.encode()
        greeting = _greet(transcript, token, X25519PrivateKey.generate(), payload)
        return greeting, transcript.split()[0].key


class CameraHandshake:
    def __init__(self, token: CameraToken, name: str) -> None:
        self._static, self._ephemeral = token.key, X25519PrivateKey.generate()
        self._transcript = _SymmetricState(token.server, PATTERN)
        self.initiation = _greet(self._transcript, token, self._ephemeral, name.encode())

    def finish(self, reply: bytes) -> CipherPair:
        if reply[:1] == _UNREADABLE:
            raise UnauthenticatedRefusalError(
                f"the server refused this camera: {printable_text(reply[1:])}"
            )
        if reply[:1] != VERSION:
            raise ProtocolError("the other end does not speak Sidelight's protocol")
        transcript = self._transcript
        ephemeral = transcript.absorb(reply[1 : 1 + KEY_BYTES])
        transcript.agree(self._ephemeral, ephemeral)
        transcript.agree(self._static, ephemeral)
        if reason := transcript.open(reply[1 + KEY_BYTES :]):
            raise RefusedError(f"the server refused this camera: {printable_text(reason)}")
        return CipherPair(*transcript.split())


class ServerHandshake:
    """Raises ProtocolError for a greeting that it cannot read; answer that with `unreadable`."""

    def __init__(self, key: X25519PrivateKey, greeting: bytes) -> None:
        self._transcript = _SymmetricState(public_bytes(key), PATTERN)
        self._ephemeral, self.camera_key, name = _read(self._transcript, key, greeting)
        self.name = printable_text(name)

    def reply(self, refusal: str = "") -> tuple[bytes, CipherPair]:
        transcript, ephemeral = self._transcript, X25519PrivateKey.generate()
        reply = VERSION + transcript.absorb(public_bytes(ephemeral))
        transcript.agree(ephemeral, self._ephemeral)
        transcript.agree(ephemeral, self.camera_key)
        reply += transcript.seal(refusal.encode())
        up, down = transcript.split()
        return reply, CipherPair(down, up)


def cleartext_refusal(reason: str) -> bytes:
    return _UNREADABLE + reason.encode()
