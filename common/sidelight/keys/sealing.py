"""Authenticated encryption, with ChaCha20-Poly1305, under a leaf of the key hierarchy.

Each sealed object, such as a region stream or a still, has a `SealHeader` with 128 random bits of
salt. Its cipher keys are derived from the leaf and that salt, so they serve for nothing else.
Nonces can therefore simply count the object's messages, and no state has to survive a crash.
"""

import secrets
from dataclasses import dataclass, field

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305

from sidelight.bitstream import BitReader, BitWriter
from sidelight.errors import ProtocolError, SidelightError
from sidelight.keys.hierarchy import ROOT_BYTES, TIME_BITS, KeyAddress, Keyring, PrivacyKey, expand
from sidelight.names import check_name

SALT_BYTES = 16
_NONCE_BYTES = 12


class SealError(SidelightError):
    """Sealed data does not open, and so gives no pixels."""


class LockedError(SealError):
    """Sealed data does not open because none of the given keys covers it."""


@dataclass(frozen=True, slots=True)
class SealHeader:
    """Goes in the clear before sealed data, and says how to derive its cipher key."""

    address: KeyAddress
    salt: bytes = field(default_factory=lambda: secrets.token_bytes(SALT_BYTES))

    @staticmethod
    def new(key: PrivacyKey, region: str, minute: int) -> SealHeader:
        """Return a header with a new salt. `key` must be narrowed to a camera."""
        assert key.camera is not None
        return SealHeader(KeyAddress(key.root, check_name(key.camera), check_name(region), minute))

    def write(self, out: BitWriter) -> None:
        root, camera, region, minute = self.address
        out.bits(int.from_bytes(root + self.salt), 8 * (ROOT_BYTES + SALT_BYTES))
        out.bits(minute, TIME_BITS)
        out.blob(camera.encode(), 3)
        out.blob(region.encode(), 3)

    @staticmethod
    def read(reader: BitReader) -> SealHeader:
        """Read a header. Raise ProtocolError if it is malformed."""
        root = reader.bits(8 * ROOT_BYTES).to_bytes(ROOT_BYTES)
        salt = reader.bits(8 * SALT_BYTES).to_bytes(SALT_BYTES)
        minute = reader.bits(TIME_BITS)
        camera = reader.blob(3).decode("latin-1")
        region = reader.blob(3).decode("latin-1")
        try:
            address = KeyAddress(root, check_name(camera), check_name(region), minute)
        except SidelightError:
            raise ProtocolError("a seal header has a name that is not allowed") from None
        return SealHeader(address, salt)

    def cipher_for(self, keys: Keyring, rank: int = 0) -> SealCipher:
        """Derive the cipher for one rank of the data. Raise LockedError if no key covers it."""
        leaf = keys.leaf(self.address, rank)
        if leaf is None:
            raise LockedError(f"there is no key for {self.address}")
        return SealCipher(self.address, expand(leaf, b"seal " + self.salt))


class SealCipher:
    """Seals and opens the messages under one header and rank.

    `number` is the nonce, so it must differ for each message that is sealed. `associated_data`
    binds a message to its place: it is not stored, and must be the same when opening.
    """

    def __init__(self, address: KeyAddress, key: bytes) -> None:
        self.address = address
        self._aead = ChaCha20Poly1305(key)

    def seal(self, number: int, data: bytes, associated_data: bytes) -> bytes:
        return self._aead.encrypt(number.to_bytes(_NONCE_BYTES), data, associated_data)

    def open(self, number: int, sealed: bytes, associated_data: bytes) -> bytes:
        """Return the plaintext. Raise SealError if the message is not authentic."""
        try:
            return self._aead.decrypt(number.to_bytes(_NONCE_BYTES), sealed, associated_data)
        except InvalidTag:
            raise SealError(
                f"{self.address} does not open: it was altered, cut or moved, or the key is wrong"
            ) from None


TAG_BYTES = 16  # that ChaCha20-Poly1305 adds to whatever it seals
