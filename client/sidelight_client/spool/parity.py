"""Error correction for spool segments: parity files, and the correction of small errors by CRC.

**Parity.** Beside each segment is a parity file, from which lost sectors are rebuilt. The segment
is cut into *blocks* of 4 KiB, and those are grouped into *stripes* of 96. For each stripe the
parity file has a header with every block's CRC-32, and up to five parity blocks of a Cauchy
Reed-Solomon code. Any n parity blocks make up for any n blocks that are lost.

Each stripe header also repeats the segment's header and its number of frames so far, so that what
cannot be rebuilt can still be counted.

The parity of the last stripe is rewritten in place with every record, and synced only when the
segment is closed. Until then the kernel writes it out at its own pace, about twice a minute. So a
camera that is killed leaves a protected segment, and the card is spared a write for each record.

**CRC correction.** One wrong byte, or two flipped bits, can be corrected from a CRC-32 alone. A CRC
is linear: the XOR of the expected and the actual checksum, the *syndrome*, depends only on the
error. When the CRC's register is run backwards from the syndrome, it holds nothing but the error
once it reaches the byte that is wrong.
"""

import errno
import math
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

SUFFIX = ".parity"
BLOCK_BYTES = 4096  # a page of the kernel's cache, which is read whole or not at all
STRIPE_BLOCKS = 96
STRIPE_BYTES = STRIPE_BLOCKS * BLOCK_BYTES

_VERSION = 1
_MAX_PARITY_BLOCKS = 5
# The version, the segment's length and frames so far, its header, and the CRC-32 of each block and
# each parity block. The CRC-32 of these fields follows.
_HEADER = struct.Struct(f">BQQ87p{STRIPE_BLOCKS + _MAX_PARITY_BLOCKS}I")
_CRC_BYTES = 4
_HEADER_BYTES = _HEADER.size + _CRC_BYTES
# What a whole stripe takes in the parity file.
_SLOT_BYTES = _HEADER_BYTES + _MAX_PARITY_BLOCKS * BLOCK_BYTES
# What Linux reports for a bad sector, a checksum that fails, and a corrupt file system.
_MEDIA_ERRORS = (errno.EIO, errno.ENODATA, errno.EBADMSG, getattr(errno, "EUCLEAN", errno.EIO))

# What each value of the register's low byte adds to the register in one step.
_CRC_STEPS = [zlib.crc32(bytes([value])) ^ zlib.crc32(b"\0") for value in range(256)]
# No two of those have the same high byte, so the high byte tells how to undo a step.
_CRC_UNDO_STEPS = {
    step >> 24: (step << 8 | value) & 0xFFFFFFFF for value, step in enumerate(_CRC_STEPS)
}
# In more bytes than this, over 500 pairs of bits fit any checksum by chance.
_MAX_BYTES_FOR_BIT_PAIRS = 256 << 10


@dataclass(frozen=True, slots=True)
class StripeHeader:
    """What the parity file says about one stripe, and about the segment up to its end."""

    end: int  # the offset in the segment up to which the stripe was written
    frames: int  # that the segment holds for the server, up to there
    header_record: bytes  # a copy of the segment's first record
    block_checksums: tuple[int, ...]
    parity_checksums: tuple[int, ...]


def size_for(segment_size: int) -> int:
    """Return the size in bytes of the parity file for a segment of this size."""
    stripes, rest = divmod(segment_size, STRIPE_BYTES)
    size = stripes * _SLOT_BYTES
    if rest:
        size += _HEADER_BYTES + _parity_block_count(rest) * min(rest, BLOCK_BYTES)
    return size


def protect(segment: Path, header_record: bytes, frames: int) -> None:
    """Write the parity file of a finished segment, which holds this many frames for the server."""
    with segment.open("rb") as file, closing(ParityFileWriter(segment, header_record)) as writer:
        while stripe := file.read(STRIPE_BYTES):
            is_first_stripe = file.tell() <= STRIPE_BYTES
            writer.append(stripe, frames if is_first_stripe else 0)


class ParityFileWriter:
    """Writes a segment's parity file, from the same bytes that are appended to the segment."""

    def __init__(self, segment: Path, header_record: bytes) -> None:
        self._file = segment.with_suffix(SUFFIX).open("wb", buffering=0)
        self._header_record = header_record
        self._end = 0
        self._frames = 0
        self._begin_stripe()

    def append(self, data: bytes, frames: int) -> None:
        """Add the segment's next bytes, which hold this many frames for the server."""
        self._frames += frames
        rest = memoryview(data)
        while rest:
            room = BLOCK_BYTES - self._end % BLOCK_BYTES
            self._add_to_block(rest[:room])
            rest = rest[room:]
            if self._end % STRIPE_BYTES == 0:
                self._write_stripe()
                self._begin_stripe()
            elif not rest:
                self._write_stripe()

    def close(self) -> None:
        with suppress(OSError), self._file:
            os.fsync(self._file.fileno())

    def _begin_stripe(self) -> None:
        self._checksums = [0] * STRIPE_BLOCKS
        self._parity = np.zeros((_MAX_PARITY_BLOCKS, BLOCK_BYTES), np.uint8)

    def _add_to_block(self, data: memoryview) -> None:
        """Add bytes that lie within one block. The code is linear, so no block need be kept."""
        block, start = divmod(self._end % STRIPE_BYTES, BLOCK_BYTES)
        self._checksums[block] = zlib.crc32(data, self._checksums[block])
        factors = _cauchy_matrix()[:, block : block + 1].copy()
        row = np.frombuffer(data, np.uint8).reshape(1, -1)
        self._parity[:, start : start + len(data)] ^= multiply_matrices(factors, row)
        self._end += len(data)

    def _write_stripe(self) -> None:
        """Write the last stripe's header and parity over what was written for it before."""
        stripe = (self._end - 1) // STRIPE_BYTES
        length = self._end - stripe * STRIPE_BYTES
        blocks = [row[:length].tobytes() for row in self._parity[: _parity_block_count(length)]]
        unused = [0] * (_MAX_PARITY_BLOCKS - len(blocks))
        checksums = [*self._checksums, *map(zlib.crc32, blocks), *unused]
        header = _HEADER.pack(_VERSION, self._end, self._frames, self._header_record, *checksums)
        slot = b"".join([header, zlib.crc32(header).to_bytes(_CRC_BYTES), *blocks])
        if os.pwrite(self._file.fileno(), slot, stripe * _SLOT_BYTES) < len(slot):
            raise OSError(errno.ENOSPC, "the disk is full")


class RepairedFile:
    """Reads a segment like a file, with its damaged blocks rebuilt as far as its parity allows.

    It never writes. A segment with no parity file is read as it is. Blocks that can neither be
    read nor rebuilt come as zeros, and a segment that is missing is taken as an empty one.
    """

    def __init__(self, segment: Path) -> None:
        with ExitStack() as files:
            self._segment = _open_if_present(segment, files)
            self._parity = _open_if_present(segment.with_suffix(SUFFIX), files)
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
        """The segment's size as it was written, which may be more than is there now."""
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
        return self._verified_blocks.issuperset(
            range(start // BLOCK_BYTES, math.ceil(end / BLOCK_BYTES))
        )

    def read(self, count: int, /) -> bytes:
        end = min(self._position + count, self.size)
        parts = []
        while self._position < end:
            stripe, start = divmod(self._position, STRIPE_BYTES)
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
        """Return the stripe headers that can be read, by the numbers of their stripes."""
        headers = {}
        for stripe in range(math.ceil(_size_of(self._parity) / _SLOT_BYTES)):
            stored = _read_blocks(self._parity, stripe * _SLOT_BYTES, _HEADER_BYTES)
            checksum = int.from_bytes(stored[-_CRC_BYTES:])
            fields = next(single_byte_corrections(stored[: _HEADER.size], checksum), None)
            if fields is None:
                continue
            version, end, frames, header_record, *checksums = _HEADER.unpack(fields)
            if version == _VERSION and (end - 1) // STRIPE_BYTES == stripe:
                block_crcs = tuple(checksums[:STRIPE_BLOCKS])
                parity_crcs = tuple(checksums[STRIPE_BLOCKS:])
                headers[stripe] = StripeHeader(end, frames, header_record, block_crcs, parity_crcs)
        return headers

    def _read_stripe(self, stripe: int) -> bytes:
        """Return a stripe's bytes after repair, and record which of its blocks are verified."""
        start = stripe * STRIPE_BYTES
        stored = _read_blocks(self._segment, start, min(STRIPE_BYTES, self.size - start))
        header = self._headers.get(stripe)
        if header is None:
            return stored
        # After a power cut, the segment may go on past what its parity covers.
        covered = stored[: header.end - start]
        blocks = [
            covered[offset : offset + BLOCK_BYTES] for offset in range(0, len(covered), BLOCK_BYTES)
        ]
        damaged = _damaged_blocks(blocks, header)
        if damaged:
            self._rebuild(stripe, blocks, damaged)
            still_damaged = _damaged_blocks(blocks, header)
            if still_damaged != damaged:
                self.was_repaired = True
            damaged = still_damaged
        # A block that goes on past the parity is verified only in part, which does not count.
        whole_blocks = len(blocks) if len(covered) == len(stored) else len(covered) // BLOCK_BYTES
        self._verified_blocks.update(
            stripe * STRIPE_BLOCKS + number
            for number in range(whole_blocks)
            if number not in damaged
        )
        return b"".join(blocks) + stored[len(covered) :]

    def _rebuild(self, stripe: int, blocks: list[bytes], damaged: set[int]) -> None:
        """Replace the damaged blocks in the list, as far as that can be done."""
        width = len(blocks[0])
        parity = self._intact_parity(stripe, width)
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

    def _intact_parity(self, stripe: int, width: int) -> dict[int, bytes]:
        """Return the stripe's parity blocks whose checksums hold, by their row in the matrix."""
        header = self._headers[stripe]
        intact = {}
        for row in range(_parity_block_count(header.end - stripe * STRIPE_BYTES)):
            block = _read_blocks(
                self._parity, stripe * _SLOT_BYTES + _HEADER_BYTES + row * width, width
            )
            if zlib.crc32(block) == header.parity_checksums[row]:
                intact[row] = block
        return intact


def _damaged_blocks(blocks: list[bytes], header: StripeHeader) -> set[int]:
    checksums = header.block_checksums
    return {number for number, block in enumerate(blocks) if zlib.crc32(block) != checksums[number]}


def _parity_block_count(stripe_length: int) -> int:
    """Return how many parity blocks a stripe of this many bytes has.

    The minimum is two, because the loss of a block's worth of bytes may straddle two blocks.
    """
    blocks = math.ceil(stripe_length / BLOCK_BYTES)
    return min(blocks, 2 + blocks // 32)


@cache
def _cauchy_matrix() -> Bytes:
    """Return the (parity blocks, blocks) factors. Every square part of them can be inverted."""
    powers = [1]  # of the field's generator, modulo the polynomial that the kernels use
    while len(powers) < 255:
        doubled = powers[-1] << 1
        powers.append(doubled ^ 0x11D if doubled > 0xFF else doubled)
    inverse = {power: powers[-exponent] for exponent, power in enumerate(powers)}
    rows = range(STRIPE_BLOCKS, STRIPE_BLOCKS + _MAX_PARITY_BLOCKS)
    factors = [[inverse[row ^ column] for column in range(STRIPE_BLOCKS)] for row in rows]
    return np.array(factors, np.uint8)


def _open_if_present(path: Path, files: ExitStack) -> int | None:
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
        step = min(BLOCK_BYTES - (start + done) % BLOCK_BYTES, count - done)
        try:
            block = os.pread(descriptor, step, start + done)
            data[done : done + len(block)] = block
        except OSError as error:
            if error.errno not in _MEDIA_ERRORS:
                raise
        done += step
    return bytes(data)


# Correction by CRC


def single_byte_corrections(data: bytes, checksum: int) -> Iterator[bytes]:
    """Yield what the data may have been, if at most one byte of it or of its checksum is wrong.

    Worse damage is mistaken for a wrong byte with a chance of `255 * len(data)` in 2**32.
    """
    register = zlib.crc32(data) ^ checksum
    if register.to_bytes(_CRC_BYTES).count(0) >= 3:  # at most a byte of the checksum is wrong
        yield data
        return
    for position in reversed(range(len(data))):
        register = (register << 8 & 0xFFFFFFFF) ^ _CRC_UNDO_STEPS[register >> 24]
        if register < 256:
            yield data[:position] + bytes([data[position] ^ register]) + data[position + 1 :]


def two_bit_candidates(data: bytes, checksum: int) -> Iterator[bytes]:
    """Yield the data with each pair of bits flipped that makes it fit the checksum.

    Some pairs fit by chance, so the caller needs a second checksum to choose by.
    """
    if len(data) > _MAX_BYTES_FOR_BIT_PAIRS:
        return
    steps = np.array(_CRC_STEPS, np.uint32)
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
