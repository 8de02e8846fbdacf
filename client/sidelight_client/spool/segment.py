"""The format of a spool segment: a file of GOPs that can be decoded without any other file.

A segment is a sequence of records, each behind its length and CRC-32. The first record is the
segment header. Every other record is an *entry*, which holds, in this order:

1. the time of the GOP's last frame, and whether the server wants the GOP;
2. the GOP's message, as it goes on the wire;
3. the bit planes of each layer, compressed. Syndromes are made from them when the server asks;
4. any earlier payloads of private regions that the GOP's own payload refers to.

A segment has to hold everything that its GOPs refer to. So it repeats the key frames since the last
IDR frame, as entries that the server does not want. For the same reason a GOP takes along the
earlier payloads of its region stream that the segment lacks. The server may have stored none of
them, because it also acknowledges frames that it has no use for.

The readers here stop at the first fault. `recovery` carries on from there.
"""

import re
import struct
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np

from sidelight.errors import ProtocolError, SidelightError
from sidelight.kernels.picture import block_grid
from sidelight.limits import MAX_MESSAGE
from sidelight.privacy.payload import GopPayload, starts_region_stream
from sidelight.protocol import video
from sidelight.protocol.recording import NEVER_US, SESSION_ID_BITS, ReferencePayload
from sidelight.protocol.video import MAX_GOP_BLOCKS, Gop, StreamFormat
from sidelight_client.encoder.coded_gop import CodedGop, CodedLayer

VERSION = 1
MAX_RECORD_BYTES = 16 * MAX_MESSAGE

# A record's length and checksum.
RECORD_PREFIX = struct.Struct(">II")
# The version, and the numbers of `SpoolSegmentHeader`. The stream format follows.
_HEADER_FIELDS = struct.Struct(">BQQdd")
# The time of the GOP's last frame, whether the GOP is wanted, and the length of its message.
_ENTRY_FIELDS = struct.Struct(">Q?I")
# The time and the length of a region reference.
_REFERENCE_FIELDS = struct.Struct(">QI")

_PLANE_WORDS = 3  # words of 32 bits in one bit plane of a block, which has 96 coefficients
_BLOCK_COUNT_BYTES = 4  # after each layer's bit planes
_PLANES_SIGNATURE = b"\x78\x01"  # zlib's header at level 1

# How an entry's record begins: a length, a checksum, a time, a flag, the message's length, and the
# type of message. The high bits of each number are zero, so other data seldom looks like it.
_ENTRY_SIGNATURE = re.compile(rb"(?=[\0-\x0f].{7}\0.{7}[\0\1]\0.{3}[\x40-\x5f])", re.DOTALL)
ENTRY_SIGNATURE_BYTES = RECORD_PREFIX.size + _ENTRY_FIELDS.size + 1


class ReadableFile(Protocol):
    """The part of a binary file that the readers here need."""

    def read(self, count: int, /) -> bytes: ...


class SpoolSegmentError(SidelightError):
    """A segment cannot be read from here on."""


class NewerSpoolSegmentError(SpoolSegmentError):
    """A later release of Sidelight wrote the segment."""


@dataclass(frozen=True, slots=True)
class SpoolSegmentHeader:
    """Says which capture session a segment's frames belong to, and when they were captured."""

    session_id: int
    format: StreamFormat
    from_us: int  # the time of the first frame that the server wants
    # When that frame was captured, by the camera's wall clock and by its monotonic clock.
    wall_s: float
    monotonic_s: float


class UnverifiedHeader(NamedTuple):
    """What a damaged header seems to say. Any of it may be wrong."""

    session_id: int
    wall_s: float
    format: StreamFormat | None


class SpoolEntry(NamedTuple):
    """One GOP of a segment."""

    gop: CodedGop
    # If it is not wanted, the server has it already, and it is here as a reference for others.
    is_wanted: bool
    # Earlier payloads of private regions that the GOP's payload needs, and the segment lacks.
    region_references: tuple[ReferencePayload, ...] = ()

    @property
    def wanted_frames(self) -> int:
        return len(self.gop.message.time_offsets_us) if self.is_wanted else 0

    @property
    def wanted_key_frames(self) -> int:
        return 1 if self.is_wanted and self.gop.message.is_hierarchical else 0

    @property
    def wanted_wz_frames(self) -> int:
        return self.wanted_frames - self.wanted_key_frames

    def key_frame_only(self) -> SpoolEntry | None:
        """Return the entry without its WZ frames, or None if it has no key frame."""
        key_gop = self.gop.key_frame_only(with_private_regions=self.is_wanted)
        return self._replace(gop=key_gop) if key_gop else None


class RegionStreamHistory:
    """The payloads of private regions since the last one that refers to no other."""

    def __init__(self) -> None:
        self._payloads: dict[int, ReferencePayload] = {}  # by their times

    def add(self, payload: ReferencePayload) -> None:
        """Add a payload. One that is empty, or starts a region stream, ends the stream before."""
        if not payload.data or starts_region_stream(payload.data):
            self._payloads = {
                time_us: later
                for time_us, later in self._payloads.items()
                if time_us > payload.until_us
            }
        if payload.data:
            self._payloads[payload.until_us] = payload

    def add_gop(self, gop: CodedGop) -> None:
        self.add(ReferencePayload(gop.time_us, gop.message.private_regions))

    def references_for(self, gop: CodedGop, after_us: int) -> tuple[ReferencePayload, ...]:
        """Return the payloads that the next GOP needs, in a segment that has all up to a time."""
        payload = gop.message.private_regions
        if not payload or starts_region_stream(payload):
            return ()
        missing_us = sorted(time_us for time_us in self._payloads if time_us > after_us)
        return tuple(self._payloads[time_us] for time_us in missing_us)


def reduce_entries(
    entries: Iterable[SpoolEntry], reduce: Callable[[SpoolEntry], SpoolEntry | None]
) -> Iterator[SpoolEntry]:
    """Yield what `reduce` leaves of each entry.

    The entries that are still wanted take along the region payloads of those that are not.
    """
    history = RegionStreamHistory()
    last_wanted_us = -1
    for entry in entries:
        for payload in entry.region_references:
            history.add(payload)
        reduced = reduce(entry)
        if reduced and reduced.is_wanted:
            references = history.references_for(reduced.gop, after_us=last_wanted_us)
            yield reduced._replace(region_references=references)
            last_wanted_us = reduced.gop.time_us
        elif reduced:
            yield reduced._replace(region_references=())
        if entry.is_wanted:
            history.add_gop(entry.gop)


# Writing


def record(payload: bytes) -> bytes:
    """Return the payload behind its length and its checksum."""
    return RECORD_PREFIX.pack(len(payload), zlib.crc32(payload)) + payload


def header_record(header: SpoolSegmentHeader) -> bytes:
    fields = _HEADER_FIELDS.pack(
        VERSION, header.session_id, header.from_us, header.wall_s, header.monotonic_s
    )
    return record(fields + video.write_uplink_batch([header.format]))


def entry_record(entry: SpoolEntry) -> bytes:
    gop = entry.gop.with_independent_modes()
    message = video.write_uplink_batch([gop.message])
    parts = [_ENTRY_FIELDS.pack(gop.time_us, entry.is_wanted, len(message)), message]
    for layer in filter(None, gop.layers):
        parts.append(zlib.compress(layer.planes.tobytes(), level=1))
        parts.append(len(layer.planes).to_bytes(_BLOCK_COUNT_BYTES))
    for reference in entry.region_references:
        parts.append(_REFERENCE_FIELDS.pack(reference.until_us, len(reference.data)))
        parts.append(reference.data)
    return record(b"".join(parts))


# Reading


def read_header(file: ReadableFile) -> SpoolSegmentHeader:
    """Read a segment's first record. Spooled video is never live, whatever it was when coded."""
    payload = _read_record(file)
    if not payload:
        raise SpoolSegmentError("it is empty")
    if payload[0] != VERSION:
        raise NewerSpoolSegmentError("a newer Sidelight wrote it")
    with _parsing():
        _, session_id, from_us, wall_s, monotonic_s = _HEADER_FIELDS.unpack_from(payload)
        format = _parse_format(payload[_HEADER_FIELDS.size :])
        are_clocks_in_range = abs(wall_s) < NEVER_US / 1e6 and abs(monotonic_s) < NEVER_US / 1e6
        if from_us >= NEVER_US or not are_clocks_in_range or session_id >> SESSION_ID_BITS:
            raise ValueError
    return SpoolSegmentHeader(session_id, format, from_us, wall_s, monotonic_s)


def read_entries(file: ReadableFile, format: StreamFormat) -> Iterator[SpoolEntry]:
    """Yield the entries after the header. Raise SpoolSegmentError at the first bad record."""
    last_us = -1
    while payload := _read_record(file):
        entry = parse_entry(payload, format)
        if entry.gop.first_us <= last_us:
            raise SpoolSegmentError("its GOPs are out of order")
        last_us = entry.gop.time_us
        yield entry


def parse_entry(payload: bytes, format: StreamFormat) -> SpoolEntry:
    """Return the entry that a record's payload holds, or raise SpoolSegmentError."""
    entry, message_end = parse_message(payload, format)
    with _parsing():
        layers, rest = _parse_layers(payload[message_end:], entry.gop.message, format)
        references = tuple(_parse_region_references(rest, before_us=entry.gop.first_us))
    return SpoolEntry(replace(entry.gop, layers=layers), entry.is_wanted, references)


def parse_message(payload: bytes, format: StreamFormat) -> tuple[SpoolEntry, int]:
    """Return a payload's entry without bit planes and references, and where those begin."""
    with _parsing():
        time_us, is_wanted, message_size = _ENTRY_FIELDS.unpack_from(payload)
        message = _parse_gop(payload, message_size)
        gop = CodedGop(format, message, (), time_us)
        if message.private_regions:
            GopPayload.parse(message.private_regions, time_us)
        if not 0 <= gop.first_us <= time_us < NEVER_US:
            raise ValueError
    return SpoolEntry(gop, is_wanted), _ENTRY_FIELDS.size + message_size


def _read_record(file: ReadableFile) -> bytes:
    """Return the next record's payload, which is empty at the end of the file."""
    prefix = file.read(RECORD_PREFIX.size)
    if not prefix:
        return b""
    size, checksum = RECORD_PREFIX.unpack(prefix.ljust(RECORD_PREFIX.size))
    payload = file.read(min(size, MAX_RECORD_BYTES))
    if not payload or len(payload) != size or zlib.crc32(payload) != checksum:
        raise SpoolSegmentError("it is cut short or damaged")
    return payload


def _parse_format(data: bytes) -> StreamFormat:
    (format,) = video.read_uplink_batch(data)
    if not isinstance(format, StreamFormat):
        raise ValueError
    return replace(format, live=False)


def _parse_gop(payload: bytes, message_size: int) -> Gop:
    start = _ENTRY_FIELDS.size
    (message,) = video.read_uplink_batch(payload[start : start + message_size])
    if not isinstance(message, Gop):
        raise ValueError
    return message


def _parse_layers(
    data: bytes, message: Gop, format: StreamFormat
) -> tuple[tuple[CodedLayer | None, ...], bytes]:
    """Return the layers whose bit planes the data begins with, and the rest of the data."""
    rows, columns = block_grid(format.width, format.height)
    wz_frames = len(message.time_offsets_us) - (1 if message.is_hierarchical else 0)
    if wz_frames * rows * columns > MAX_GOP_BLOCKS:
        raise ValueError
    layers: list[CodedLayer | None] = []
    for layer_header in message.layers:
        if layer_header is None:
            layers.append(None)
            continue
        depth = max(layer_header.depths)
        max_bytes = 4 * _PLANE_WORDS * depth * MAX_GOP_BLOCKS
        decompressor = zlib.decompressobj()
        plane_bytes = decompressor.decompress(data, max_bytes + 1)
        blocks = int.from_bytes(decompressor.unused_data[:_BLOCK_COUNT_BYTES])
        data = decompressor.unused_data[_BLOCK_COUNT_BYTES:]
        if not (decompressor.eof and 0 < blocks <= MAX_GOP_BLOCKS):
            raise ValueError
        planes = np.frombuffer(plane_bytes, np.uint32).reshape(blocks, depth, _PLANE_WORDS)
        layers.append(CodedLayer(layer_header, planes))
    return tuple(layers), data


def _parse_region_references(data: bytes, before_us: int) -> Iterator[ReferencePayload]:
    end = 0
    while end < len(data):
        until_us, size = _REFERENCE_FIELDS.unpack_from(data, end)
        start = end + _REFERENCE_FIELDS.size
        end = start + size
        if until_us >= before_us or end > len(data):
            raise ValueError
        payload = data[start:end]
        GopPayload.parse(payload, until_us)
        yield ReferencePayload(until_us, payload)


@contextmanager
def _parsing() -> Iterator[None]:
    """Turn whatever a parser raises into a SpoolSegmentError."""
    try:
        yield
    except ValueError, ProtocolError, struct.error, zlib.error:
        raise SpoolSegmentError("it is malformed") from None


# Inspecting damaged records


def unverified_header_fields(data: bytes) -> UnverifiedHeader:
    """Return what the remains of a header's record say."""
    fields = data[RECORD_PREFIX.size :].ljust(_HEADER_FIELDS.size, b"\0")
    _, session_id, _, wall_s, _ = _HEADER_FIELDS.unpack_from(fields)
    format = None
    with suppress(SpoolSegmentError), _parsing():
        format = _parse_format(fields[_HEADER_FIELDS.size :])
    return UnverifiedHeader(session_id, wall_s, format)


def wanted_frames_in(payload: bytes) -> int:
    """Count the frames in a payload that the server wants. This needs no segment header."""
    with _parsing():
        _, is_wanted, message_size = _ENTRY_FIELDS.unpack_from(payload)
        message = _parse_gop(payload, message_size)
    return len(message.time_offsets_us) if is_wanted else 0


def has_bad_planes(payload: bytes, format: StreamFormat) -> bool:
    """Say whether a payload's bit planes begin as they should, and then fail their checksums."""
    entry, message_end = parse_message(payload, format)
    try:
        with _parsing():
            _parse_layers(payload[message_end:], entry.gop.message, format)
    except SpoolSegmentError:
        return payload.startswith(_PLANES_SIGNATURE, message_end)
    return False


def entry_signatures(data: bytes) -> Iterator[int]:
    """Yield the offsets at which an entry's record seems to begin. No checksum is tested."""
    for match in _ENTRY_SIGNATURE.finditer(data):
        length, _ = RECORD_PREFIX.unpack_from(data, match.start())
        _, _, message_size = _ENTRY_FIELDS.unpack_from(data, match.start() + RECORD_PREFIX.size)
        if 0 < message_size <= length - _ENTRY_FIELDS.size:
            yield match.start()


def time_in(signature: bytes) -> int:
    """Return the time of a GOP's last frame, from the first bytes of its record."""
    time_us: int = _ENTRY_FIELDS.unpack_from(signature, RECORD_PREFIX.size)[0]
    return time_us
