"""Sealing with a leaf of the hierarchy: ChaCha20-Poly1305 under a key that is used for one thing.

Each lock has 128 random bits of salt, from which its keys are derived. So nonces can simply count
its pieces, and nothing has to be remembered across a crash.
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


class SealError(SidelightError):
    """Something sealed does not open, and gives no pixels."""


class LockedError(SealError):
    """None of the keys at hand reaches it."""


@dataclass(frozen=True, slots=True)
class SealHeader:
    """Goes in the clear, before the pieces that it seals."""

    address: KeyAddress
    salt: bytes = field(default_factory=lambda: secrets.token_bytes(SALT_BYTES))

    @staticmethod
    def new(key: PrivacyKey, region: str, minute: int) -> "SealHeader":
        """`key` is a camera's."""
        assert key.camera is not None
        return SealHeader(KeyAddress(key.root, check_name(key.camera), check_name(region), minute))

    def write(self, out: BitWriter) -> None:
        root, camera, region, minute = self.address
        out.bits(int.from_bytes(root + self.salt), 8 * (ROOT_BYTES + SALT_BYTES))
        out.bits(minute, TIME_BITS)
        out.blob(camera.encode(), 3)
        out.blob(region.encode(), 3)

    @staticmethod
    def read(reader: BitReader) -> "SealHeader":
        """Raises ProtocolError."""
        root, salt = (reader.bits(8 * size).to_bytes(size) for size in (ROOT_BYTES, SALT_BYTES))
        minute, names = reader.bits(TIME_BITS), [reader.blob(3).decode("latin-1") for _ in "cr"]
        try:
            return SealHeader(
                KeyAddress(root, check_name(names[0]), check_name(names[1]), minute), salt
            )
        except SidelightError:
            raise ProtocolError("a lock has a name that is not allowed") from None

    def cipher_for(self, keys: Keyring, rank: int = 0) -> "SealCipher":
        if (leaf := keys.leaf(self.address, rank)) is None:
            raise LockedError(f"there is no key for {self.address}")
        return SealCipher(self.address, expand(leaf, b"seal " + self.salt))


class SealCipher:
    """`number` must differ for each piece that is sealed. `context` ties it to its place."""

    def __init__(self, address: KeyAddress, key: bytes) -> None:
        self.address, self._aead = address, ChaCha20Poly1305(key)

    def seal(self, number: int, data: bytes, context: bytes) -> bytes:
        return self._aead.encrypt(number.to_bytes(12), data, context)

    def open(self, number: int, sealed: bytes, context: bytes) -> bytes:
        try:
            return self._aead.decrypt(number.to_bytes(12), sealed, context)
        except InvalidTag:
            raise SealError(
                f"{self.address} does not open: it was altered, cut or moved, or the key is wrong"
            ) from None
