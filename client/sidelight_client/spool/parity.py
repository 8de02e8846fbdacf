"""Corrects one wrong byte, or two flipped bits, in data whose CRC-32 is known.

A CRC is linear: the XOR of the expected and the actual checksum, the *syndrome*, depends on the
error alone. When the CRC's register is run backwards from the syndrome, it holds nothing but the
error once it reaches the byte that is wrong.
"""

import errno
import os
import struct
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np

from sidelight.kernels.galois import Bytes, multiply_matrices
from sidelight.transport.erasure import Generation, source_coefficients

# What each value of the register's low byte adds to the register in one step.
_STEPS = [zlib.crc32(bytes([value])) ^ zlib.crc32(b"\0") for value in range(256)]
# No two of those have the same high byte, so the high byte tells how to undo a step.
_UNDO = {step >> 24: (step << 8 | value) & 0xFFFFFFFF for value, step in enumerate(_STEPS)}
# In more bytes than this, over 500 pairs of bits fit any checksum by chance.
_LONGEST_FOR_PAIRS = 256 << 10


def single_byte_corrections(data: bytes, checksum: int) -> Iterator[bytes]:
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


# MERGED: The parity file beside each spool segment, from which lost sectors of the segment are rebuilt.
# MERGED:
# MERGED: The segment is cut into *blocks* of 4 KiB, and those into *stripes* of 96. For each stripe the
# MERGED: parity file has a header with every block's CRC-32, and up to five parity blocks of a Cauchy
# MERGED: Reed-Solomon code. Any n parity blocks make up for any n blocks that are lost.
# MERGED:
# MERGED: Each header also repeats the segment's own header and its number of frames so far, so that what
# MERGED: cannot be rebuilt can still be counted.
# MERGED:
# MERGED: The parity of the last stripe is rewritten in place with every record, and synced only when the
# MERGED: segment is closed. Until then the kernel writes it out at its own pace, about twice a minute. So a
# MERGED: camera that is killed leaves a protected segment, and the card is spared a write for each record.

SUFFIX = ".parity"
BLOCK = 4096  # bytes: a page of the kernel's cache, which is read whole or not at all
STRIPE_BLOCKS = 96
STRIPE = STRIPE_BLOCKS * BLOCK

_VERSION = 1
_MOST_PARITY_BLOCKS = 5
# The version, the segment's length and frames so far, its header, and the CRC-32 of each block and
# each parity block. The CRC-32 of these fields follows.
_HEADER = struct.Struct(f">BQQ87p{STRIPE_BLOCKS + _MOST_PARITY_BLOCKS}I")
_HEADER_BYTES = _HEADER.size + 4
_SLOT = _HEADER_BYTES + _MOST_PARITY_BLOCKS * BLOCK  # bytes of the parity file for a whole stripe
# What Linux reports for a bad sector, a checksum that fails, and a corrupt file system.
_MEDIA_ERRORS = (errno.EIO, errno.ENODATA, errno.EBADMSG, getattr(errno, "EUCLEAN", errno.EIO))


@dataclass(frozen=True, slots=True)
class StripeHeader:
    end: int  # the offset in the segment up to which the stripe was written
    frames: int  # that the segment holds for the server, up to there
    label_record: bytes
    block_checksums: tuple[int, ...]
    parity_checksums: tuple[int, ...]


def size_for(segment_size: int) -> int:
    """Return the size in bytes of the parity file for a segment of this size."""
    stripes, rest = divmod(segment_size, STRIPE)
    last_slot = _HEADER_BYTES + _parity_blocks(rest) * min(rest, BLOCK) if rest else 0
    return stripes * _SLOT + last_slot


def protect(segment: Path, label_record: bytes, frames: int) -> None:
    """Write the parity file of a finished segment, which holds this many frames for the server."""
    with segment.open("rb") as file, closing(ParityFileWriter(segment, label_record)) as writer:
        while stripe := file.read(STRIPE):
            writer.append(stripe, frames if file.tell() <= STRIPE else 0)


class ParityFileWriter:
    """Writes a segment's parity file, from the same bytes that are appended to the segment."""

    def __init__(self, segment: Path, label_record: bytes) -> None:
        self._file = segment.with_suffix(SUFFIX).open("wb", buffering=0)
        self._label_record = label_record
        self._end = 0
        self._frames = 0
        self._begin_stripe()

    def append(self, data: bytes, frames: int) -> None:
        """Take in the segment's next bytes, which hold this many frames for the server."""
        self._frames += frames
        rest = memoryview(data)
        while rest:
            room = BLOCK - self._end % BLOCK
            self._add_to_block(rest[:room])
            rest = rest[room:]
            if self._end % STRIPE == 0:
                self._write_stripe()
                self._begin_stripe()
            elif not rest:
                self._write_stripe()

    def close(self) -> None:
        with suppress(OSError), self._file:
            os.fsync(self._file.fileno())

    def _begin_stripe(self) -> None:
        self._checksums = [0] * STRIPE_BLOCKS
        self._parity = np.zeros((_MOST_PARITY_BLOCKS, BLOCK), np.uint8)

    def _add_to_block(self, data: memoryview) -> None:
        """Add bytes that lie within one block. The code is linear, so no block need be kept."""
        block, start = divmod(self._end % STRIPE, BLOCK)
        self._checksums[block] = zlib.crc32(data, self._checksums[block])
        factors = _cauchy_matrix()[:, block : block + 1].copy()
        row = np.frombuffer(data, np.uint8).reshape(1, -1)
        self._parity[:, start : start + len(data)] ^= multiply_matrices(factors, row)
        self._end += len(data)

    def _write_stripe(self) -> None:
        stripe = (self._end - 1) // STRIPE
        length = self._end - stripe * STRIPE
        blocks = [row[:length].tobytes() for row in self._parity[: _parity_blocks(length)]]
        unused = [0] * (_MOST_PARITY_BLOCKS - len(blocks))
        checksums = [*self._checksums, *map(zlib.crc32, blocks), *unused]
        header = _HEADER.pack(_VERSION, self._end, self._frames, self._label_record, *checksums)
        slot = b"".join([header, zlib.crc32(header).to_bytes(4), *blocks])
        if os.pwrite(self._file.fileno(), slot, stripe * _SLOT) < len(slot):
            raise OSError(errno.ENOSPC, "the disk is full")


class RepairedFile:
    """Reads a segment like a file, with its damaged blocks rebuilt as far as its parity allows.

    It never writes. A segment with no parity file is read as it is. Blocks that can neither be
    read nor rebuilt come as zeros, and a segment that is missing is taken as an empty one.
    """

    def __init__(self, segment: Path) -> None:
        with ExitStack() as files:
            self._segment = _open_if_there(segment, files)
            self._parity = _open_if_there(segment.with_suffix(SUFFIX), files)
            self._stored_size = _size_of(self._segment)
            self._headers = self._read_headers()
            self._files = files.pop_all()
        self._position = 0
        self._cached_stripe = -1
        self._cached_data = b""
        self._verified_blocks: set[int] = set()
        self.was_repaired = False

    @property
    def last_header(self) -> StripeHeader | None:
        return self._headers[max(self._headers)] if self._headers else None

    @property
    def size(self) -> int:
        """The segment's size as it was written, if its parity file tells of more than is there."""
        return max(self._stored_size, self.last_header.end if self.last_header else 0)

    def ignore_parity(self) -> None:
        """Read the segment as it is from now on, because the parity file is another segment's."""
        self._headers = {}
        self._cached_stripe = -1
        self._verified_blocks.clear()
        self.was_repaired = False

    def read_stored(self, count: int) -> bytes:
        """Return the segment's first bytes as they are on the disk."""
        return _read_blocks(self._segment, 0, count)

    def is_verified(self, start: int, end: int) -> bool:
        """Say whether these bytes, which have been read, lie in blocks whose checksums hold."""
        return self._verified_blocks.issuperset(range(start // BLOCK, -(-end // BLOCK)))

    def read(self, count: int, /) -> bytes:
        end = min(self._position + count, self.size)
        parts = []
        while self._position < end:
            stripe, start = divmod(self._position, STRIPE)
            if stripe != self._cached_stripe:
                self._cached_data = self._read_stripe(stripe)
                self._cached_stripe = stripe
            parts.append(self._cached_data[start : start + end - self._position])
            self._position += len(parts[-1])
        return b"".join(parts)

    def seek(self, position: int) -> None:
        self._position = position

    def tell(self) -> int:
        return self._position

    def close(self) -> None:
        self._files.close()

    def _read_headers(self) -> dict[int, StripeHeader]:
        headers = {}
        for stripe in range(-(-_size_of(self._parity) // _SLOT)):
            stored = _read_blocks(self._parity, stripe * _SLOT, _HEADER_BYTES)
            checksum = int.from_bytes(stored[-4:])
            fields = next(single_byte_corrections(stored[: _HEADER.size], checksum), None)
            if fields is None:
                continue
            version, end, frames, label_record, *checksums = _HEADER.unpack(fields)
            if version == _VERSION and (end - 1) // STRIPE == stripe:
                of_blocks = tuple(checksums[:STRIPE_BLOCKS])
                of_parity = tuple(checksums[STRIPE_BLOCKS:])
                headers[stripe] = StripeHeader(end, frames, label_record, of_blocks, of_parity)
        return headers

    def _read_stripe(self, stripe: int) -> bytes:
        start = stripe * STRIPE
        stored = _read_blocks(self._segment, start, min(STRIPE, self.size - start))
        if (header := self._headers.get(stripe)) is None:
            return stored
        # After a power cut, the segment may go on past what its parity covers.
        covered = stored[: header.end - start]
        blocks = [covered[at : at + BLOCK] for at in range(0, len(covered), BLOCK)]
        damaged = _failing(blocks, header)
        if damaged:
            self._rebuild(stripe, blocks, damaged)
            still_damaged = _failing(blocks, header)
            self.was_repaired |= still_damaged != damaged
            damaged = still_damaged
        # A block that goes on past the parity is verified only in part, which does not count.
        whole = len(blocks) if len(covered) == len(stored) else len(covered) // BLOCK
        self._verified_blocks.update(
            stripe * STRIPE_BLOCKS + number for number in range(whole) if number not in damaged
        )
        return b"".join(blocks) + stored[len(covered) :]

    def _rebuild(self, stripe: int, blocks: list[bytes], damaged: set[int]) -> None:
        """Replace the damaged blocks in the list, as far as that can be done."""
        width = len(blocks[0])
        parity = self._sound_parity(stripe, width)
        erased = set(damaged)
        if len(erased) > len(parity):
            # Scattered errors can touch more blocks than the parity covers, but need none of it.
            for number in damaged:
                checksum = self._headers[stripe].block_checksums[number]
                if block := next(single_byte_corrections(blocks[number], checksum), None):
                    blocks[number] = block
                    erased.remove(number)
        if not 0 < len(erased) <= len(parity):
            return
        equations = Generation(len(blocks), width)
        for number, block in enumerate(blocks):
            if number not in erased:
                equations.add(source_coefficients(number), block.ljust(width, b"\0"))
        for row, block in parity.items():
            equations.add(_cauchy_matrix()[row, : len(blocks)].tobytes(), block)
        for number, solved in enumerate(equations.symbols()):
            if number in erased and solved:
                blocks[number] = solved[: len(blocks[number])]

    def _sound_parity(self, stripe: int, width: int) -> dict[int, bytes]:
        """Return the stripe's parity blocks whose checksums hold, by their row in the matrix."""
        header = self._headers[stripe]
        sound = {}
        for row in range(_parity_blocks(header.end - stripe * STRIPE)):
            block = _read_blocks(self._parity, stripe * _SLOT + _HEADER_BYTES + row * width, width)
            if zlib.crc32(block) == header.parity_checksums[row]:
                sound[row] = block
        return sound


def _failing(blocks: list[bytes], header: StripeHeader) -> set[int]:
    checksums = header.block_checksums
    return {number for number, block in enumerate(blocks) if zlib.crc32(block) != checksums[number]}


def _parity_blocks(stripe_length: int) -> int:
    """Return how many parity blocks a stripe of this many bytes has.

    The least is two, because the loss of a block's worth of bytes may straddle two blocks.
    """
    blocks = -(-stripe_length // BLOCK)
    return min(blocks, 2 + blocks // 32)


@cache
def _cauchy_matrix() -> Bytes:
    """Return the (parity blocks, blocks) factors. Every square part of them can be inverted."""
    powers = [1]  # of the field's generator, modulo the polynomial that the kernels use
    while len(powers) < 255:
        doubled = powers[-1] << 1
        powers.append(doubled ^ 0x11D if doubled > 0xFF else doubled)
    inverse = {power: powers[-exponent] for exponent, power in enumerate(powers)}
    rows = range(STRIPE_BLOCKS, STRIPE_BLOCKS + _MOST_PARITY_BLOCKS)
    factors = [[inverse[row ^ column] for column in range(STRIPE_BLOCKS)] for row in rows]
    return np.array(factors, np.uint8)


def _open_if_there(path: Path, files: ExitStack) -> int | None:
    """Return a descriptor for reading, or None if the file is lost. Other errors may pass."""
    try:
        return files.enter_context(path.open("rb", buffering=0)).fileno()
    except OSError as error:
        if error.errno not in (errno.ENOENT, *_MEDIA_ERRORS):
            raise
        return None


def _size_of(descriptor: int | None) -> int:
    return 0 if descriptor is None else os.fstat(descriptor).st_size


def _read_blocks(descriptor: int | None, start: int, count: int) -> bytes:
    """Return exactly `count` bytes, with zeros for blocks that are unreadable or past the end."""
    data = bytearray(count)
    done = 0
    while descriptor is not None and done < count:
        step = min(BLOCK - (start + done) % BLOCK, count - done)
        try:
            block = os.pread(descriptor, step, start + done)
            data[done : done + len(block)] = block
        except OSError as error:
            if error.errno not in _MEDIA_ERRORS:
                raise
        done += step
    return bytes(data)
