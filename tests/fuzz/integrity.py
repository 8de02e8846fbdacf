"""Turns off checksums and authentication tags, so that fuzzed input reaches the parsers.

Those checks stop damage, but not somebody who can compute new ones. A fuzzer would never pass them.
"""

import zipfile  # noqa: F401  It binds the true CRC-32 when it is imported, and NumPy needs that.
import zlib
from contextlib import contextmanager
from unittest.mock import patch

from sidelight.keys import sealing
from sidelight.keys.sealing import TAG_BYTES
from sidelight.transport.datagram import packets


class NullCipher:
    """Stands in for ChaCha20Poly1305. It adds a tag of zeros, and accepts any tag."""

    def __init__(self, key):
        pass

    def encrypt(self, nonce, data, associated_data):
        return data + bytes(TAG_BYTES)

    def decrypt(self, nonce, data, associated_data):
        return data[:-TAG_BYTES]


@contextmanager
def checks_disabled():
    with (
        patch.object(zlib, "crc32", lambda *_: 0),
        patch.object(packets, "hop_tag", lambda *_: bytes(packets.HOP_TAG_BYTES)),
        patch.object(packets, "ChaCha20Poly1305", NullCipher),
        patch.object(sealing, "ChaCha20Poly1305", NullCipher),
    ):
        yield
