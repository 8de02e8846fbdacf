"""The handshake: Noise_IK_25519_ChaChaPoly_SHA256, from the Noise Protocol Framework.

    initiation   camera -> server   version, e, es, s, ss   payload: the camera's name
    response     server -> camera   version, e, ee, se      payload: nothing, or why it is refused

A server that cannot read the initiation answers with a zero and its reason, in the clear. An
initiation can be replayed, so the server trusts a camera only once a sealed message from it opens.

On a link with no return path, the camera sends the same initiation under the one-way pattern X.
"""

import hashlib
from typing import NamedTuple

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from sidelight.errors import ProtocolError, RefusedError
from sidelight.keys.sealing import TAG_BYTES
from sidelight.protocol.identity import KEY_BYTES, CameraToken
from sidelight.protocol.text import printable_text
from sidelight.transport.link import Cipher, CipherPair

VERSION = b"\x01"
PROLOGUE = b"sidelight" + VERSION
PATTERN = b"Noise_IK_25519_ChaChaPoly_SHA256"
ONE_WAY_PATTERN = b"Noise_X_25519_ChaChaPoly_SHA256\0"  # padded to the length of a hash
_CLEARTEXT_REFUSAL = b"\x00"  # in place of the version
_STAMP_BYTES = 8
_SEALED_KEY_BYTES = KEY_BYTES + TAG_BYTES
_INITIATION_SIZES = range(1 + KEY_BYTES + _SEALED_KEY_BYTES + TAG_BYTES, 1024)  # bytes


class UnauthenticatedRefusalError(RefusedError):
    """A refusal in the clear, which anyone on the way could have written."""


class CameraHandshake:
    """The camera's side. Send `initiation`, and give the server's response to `finish`."""

    def __init__(self, token: CameraToken, name: str) -> None:
        self._static_key = token.key
        self._ephemeral_key = X25519PrivateKey.generate()
        self._state = _SymmetricState(token.server, PATTERN)
        self.initiation = _write_initiation(self._state, token, self._ephemeral_key, name.encode())

    def finish(self, response: bytes) -> CipherPair:
        """Return the camera's ciphers. Raise RefusedError if the server has turned it away."""
        version = response[:1]
        if version == _CLEARTEXT_REFUSAL:
            raise UnauthenticatedRefusalError(
                f"the server refused this camera: {printable_text(response[1:])}"
            )
        if version != VERSION:
            raise ProtocolError("the other end does not speak Sidelight's protocol")
        server_ephemeral = response[1 : 1 + KEY_BYTES]
        self._state.mix_hash(server_ephemeral)
        self._state.mix_key(self._ephemeral_key, server_ephemeral)
        self._state.mix_key(self._static_key, server_ephemeral)
        refusal = self._state.decrypt_and_hash(response[1 + KEY_BYTES :])
        if refusal:
            raise RefusedError(f"the server refused this camera: {printable_text(refusal)}")
        uplink, downlink = self._state.split()
        return CipherPair(outgoing=uplink, incoming=downlink)


class ServerHandshake:
    """The server's side. It reads an initiation, which gives the camera's `name` and `camera_key`.

    An initiation that cannot be read raises ProtocolError. Answer it with `cleartext_refusal`.
    """

    def __init__(self, key: X25519PrivateKey, initiation: bytes) -> None:
        self._state = _SymmetricState(public_bytes(key), PATTERN)
        fields = _read_initiation(self._state, key, initiation)
        self._camera_ephemeral = fields.ephemeral_key
        self.camera_key = fields.static_key
        self.name = printable_text(fields.payload)

    def respond(self, refusal: str = "") -> tuple[bytes, CipherPair]:
        """Return the response and the server's ciphers. A `refusal` turns the camera away."""
        ephemeral_key = X25519PrivateKey.generate()
        ephemeral_public = public_bytes(ephemeral_key)
        self._state.mix_hash(ephemeral_public)
        self._state.mix_key(ephemeral_key, self._camera_ephemeral)
        self._state.mix_key(ephemeral_key, self.camera_key)
        response = VERSION + ephemeral_public + self._state.encrypt_and_hash(refusal.encode())
        uplink, downlink = self._state.split()
        return response, CipherPair(outgoing=downlink, incoming=uplink)


class OneWayHandshake:
    """An initiation that needs no response, as the server reads it.

    The server contributes nothing to its `key`, so everything that follows it could be replayed.
    To let the server detect that, `stamp` rises from each capture session to the next.
    """

    def __init__(self, key: X25519PrivateKey, initiation: bytes) -> None:
        state = _SymmetricState(public_bytes(key), ONE_WAY_PATTERN)
        fields = _read_initiation(state, key, initiation)
        uplink, _ = state.split()
        self.key = uplink.key
        self.camera_key = fields.static_key
        self.stamp = int.from_bytes(fields.payload[:_STAMP_BYTES])
        self.name = printable_text(fields.payload[_STAMP_BYTES:])

    @staticmethod
    def make(token: CameraToken, name: str, stamp: int) -> tuple[bytes, bytes]:
        """On the camera, return the initiation and the key for what follows it."""
        state = _SymmetricState(token.server, ONE_WAY_PATTERN)
        payload = stamp.to_bytes(_STAMP_BYTES) + name.encode()
        initiation = _write_initiation(state, token, X25519PrivateKey.generate(), payload)
        uplink, _ = state.split()
        return initiation, uplink.key


def cleartext_refusal(reason: str) -> bytes:
    """Return the answer to an initiation that cannot be read."""
    return _CLEARTEXT_REFUSAL + reason.encode()


def public_bytes(key: X25519PrivateKey) -> bytes:
    return key.public_key().public_bytes_raw()


class _SymmetricState:
    """Noise's SymmetricState, with the specification's names for its methods."""

    def __init__(self, server_key: bytes, pattern: bytes) -> None:
        self._hash = pattern
        self._chaining_key = pattern
        self._cipher = Cipher(bytes(KEY_BYTES))  # `mix_key` replaces it before its first use.
        self.mix_hash(PROLOGUE)
        self.mix_hash(server_key)

    def mix_hash(self, data: bytes) -> None:
        self._hash = hashlib.sha256(self._hash + data).digest()

    def mix_key(self, private_key: X25519PrivateKey, peer_key: bytes) -> None:
        """Mix in the Diffie-Hellman secret of these two keys."""
        try:
            shared_secret = private_key.exchange(X25519PublicKey.from_public_bytes(peer_key))
        except ValueError:
            raise ProtocolError("the handshake holds a key that is not valid") from None
        self._chaining_key, cipher_key = self._derive_two_keys(shared_secret)
        self._cipher = Cipher(cipher_key)

    def encrypt_and_hash(self, payload: bytes) -> bytes:
        sealed = self._cipher.seal(payload, self._hash)
        self.mix_hash(sealed)
        return sealed

    def decrypt_and_hash(self, sealed: bytes) -> bytes:
        payload = self._cipher.open(sealed, self._hash)
        self.mix_hash(sealed)
        return payload

    def split(self) -> tuple[Cipher, Cipher]:
        """Return the ciphers of the uplink and the downlink."""
        uplink_key, downlink_key = self._derive_two_keys(b"")
        return Cipher(uplink_key), Cipher(downlink_key)

    def _derive_two_keys(self, secret: bytes) -> tuple[bytes, bytes]:
        keys = HKDF(SHA256(), 2 * KEY_BYTES, salt=self._chaining_key, info=b"").derive(secret)
        return keys[:KEY_BYTES], keys[KEY_BYTES:]


class _InitiationFields(NamedTuple):
    """The camera's two public keys and its payload, decrypted."""

    ephemeral_key: bytes
    static_key: bytes
    payload: bytes


def _write_initiation(
    state: _SymmetricState, token: CameraToken, ephemeral_key: X25519PrivateKey, payload: bytes
) -> bytes:
    ephemeral_public = public_bytes(ephemeral_key)
    state.mix_hash(ephemeral_public)
    state.mix_key(ephemeral_key, token.server)
    sealed_static_key = state.encrypt_and_hash(public_bytes(token.key))
    state.mix_key(token.key, token.server)
    return VERSION + ephemeral_public + sealed_static_key + state.encrypt_and_hash(payload)


def _read_initiation(
    state: _SymmetricState, server_key: X25519PrivateKey, initiation: bytes
) -> _InitiationFields:
    if initiation[:1] != VERSION or len(initiation) not in _INITIATION_SIZES:
        raise ProtocolError(f"that is not a handshake in version {VERSION[0]} of the protocol")
    ephemeral_key = initiation[1 : 1 + KEY_BYTES]
    sealed = initiation[1 + KEY_BYTES :]
    state.mix_hash(ephemeral_key)
    try:
        state.mix_key(server_key, ephemeral_key)
        static_key = state.decrypt_and_hash(sealed[:_SEALED_KEY_BYTES])
        state.mix_key(server_key, static_key)
        payload = state.decrypt_and_hash(sealed[_SEALED_KEY_BYTES:])
    except ProtocolError:
        raise ProtocolError("the token was not made by this server") from None
    return _InitiationFields(ephemeral_key, static_key, payload)
