"""Checksums and seals stop damage, but not someone who can make new ones. Nor would a fuzzer
ever get past them.
"""

import zipfile  # noqa: F401  It takes the true checksum when it is imported, and NumPy needs that.
import zlib
from contextlib import ExitStack, contextmanager
from unittest.mock import patch

from sidelight.keys import sealing
from sidelight.keys.hierarchy import TAG_BYTES
from sidelight.transport.datagram import packets


class _Clear:
    def __init__(self, key):
        pass

    def encrypt(self, nonce, data, context):
        return data + bytes(TAG_BYTES)

    def decrypt(self, nonce, data, context):
        return data[:-TAG_BYTES]


@contextmanager
def lifted():
    with ExitStack() as stack:
        stack.enter_context(patch.object(zlib, "crc32", lambda *_: 0))
        stack.enter_context(patch.object(packets, "_tag", lambda *_: bytes(packets.HOP_TAG_BYTES)))
        for module in (packets, sealing):
            stack.enter_context(patch.object(module, "ChaCha20Poly1305", _Clear))
        yield
