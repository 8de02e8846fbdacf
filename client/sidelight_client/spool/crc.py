"""Corrects one wrong byte, or two flipped bits, in data whose CRC-32 is known.

A CRC is linear: the XOR of the expected and the actual checksum, the *syndrome*, depends on the
error alone. When the CRC's register is run backwards from the syndrome, it holds nothing but the
error once it reaches the byte that is wrong.
"""

import zlib
from collections.abc import Iterator

import numpy as np

# What each value of the register's low byte adds to the register in one step.
_STEPS = [zlib.crc32(bytes([value])) ^ zlib.crc32(b"\0") for value in range(256)]
# No two of those have the same high byte, so the high byte tells how to undo a step.
_UNDO = {step >> 24: (step << 8 | value) & 0xFFFFFFFF for value, step in enumerate(_STEPS)}
# In more bytes than this, over 500 pairs of bits fit any checksum by chance.
_LONGEST_FOR_PAIRS = 256 << 10


def corrections(data: bytes, checksum: int) -> Iterator[bytes]:
    """Yield what the data may have been, if at most one byte of it or of its checksum is wrong.

    Worse damage is mistaken for a wrong byte with a chance of `255 * len(data)` in 2**32.
    """
    register = zlib.crc32(data) ^ checksum
    if register.to_bytes(4).count(0) >= 3:
        yield data
        return
    for position in reversed(range(len(data))):
        register = (register << 8 & 0xFFFFFFFF) ^ _UNDO[register >> 24]
        if register < 256:
            yield data[:position] + bytes([data[position] ^ register]) + data[position + 1 :]


def two_bit_candidates(data: bytes, checksum: int) -> Iterator[bytes]:
    """Yield the data with each pair of bits flipped that makes it fit the checksum.

    Some pairs fit by chance, so the caller needs a second checksum to choose by.
    """
    if len(data) > _LONGEST_FOR_PAIRS:
        return
    steps = np.array(_STEPS, np.uint32)
    # The syndrome of each bit of each byte, if that bit alone had flipped.
    syndromes = np.empty((len(data), 8), np.uint32)
    register = 1 << np.arange(8, dtype=np.uint32)
    for position in reversed(range(len(data))):
        register = register >> 8 ^ steps[register & 0xFF]
        syndromes[position] = register
    partners = syndromes ^ np.uint32(zlib.crc32(data) ^ checksum)
    _, firsts, seconds = np.intersect1d(syndromes, partners, return_indices=True)
    for first, second in zip(firsts.tolist(), seconds.tolist(), strict=True):
        if first < second:
            candidate = bytearray(data)
            candidate[first // 8] ^= 1 << first % 8
            candidate[second // 8] ^= 1 << second % 8
            yield bytes(candidate)
