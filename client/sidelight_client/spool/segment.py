"""A reel: a file of groups that decodes by itself, from the first key frame of their chain on.

It is a row of records, each with its length and CRC-32. The first record is a label, and each other
is a group with the bit planes that syndromes are made from, and then the bundles of private regions
that it takes along. The readers here stop at the first fault; `salvage` carries on from there.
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
RECORD_PREFIX = struct.Struct(">II")  # a record's length and checksum
_LABEL = struct.Struct(">BQQdd")  # the version, and the numbers of `Label`. Its format follows
_GROUP = struct.Struct(">Q?I")  # the last frame's time, whether it is wanted, the message's length
_LEANED = struct.Struct(">QI")  # a bundle's time and length
LARGEST_RECORD = 16 * MAX_MESSAGE
_PLANES_SIGNATURE = b"\x78\x01"  # zlib's header at level 1
# How a group's record begins: a length, a checksum, a time, a flag, the message's length, and the
# type of message. The high bits of each number are zero, so other data seldom looks like it.
_ENTRY_SIGNATURE = re.compile(rb"(?=[\0-\x0f].{7}\0.{7}[\0\1]\0.{3}[\x40-\x5f])", re.DOTALL)
ENTRY_SIGNATURE_BYTES = RECORD_PREFIX.size + _GROUP.size + 1


class ReadableFile(Protocol):
    def read(self, count: int, /) -> bytes: ...


class SpoolSegmentError(SidelightError):
    """A reel cannot be read from here on."""


class NewerSpoolSegmentError(SpoolSegmentError):
    """A later Sidelight wrote it."""


@dataclass(frozen=True, slots=True)
class SpoolSegmentHeader:
    session_id: int
    format: StreamFormat
    from_us: int  # the time of the first frame that is wanted
    wall_s: float  # when that was captured, by the camera's calendar and by its steady clock
    monotonic_s: float


class SpoolEntry(NamedTuple):
    gop: CodedGop
    is_wanted: bool  # if not, the server has it, and it is here for others to lean on
    region_references: tuple[
        ReferencePayload, ...
    ] = ()  # earlier bundles that its own needs, and the reel lacks

    @property
    def wanted_frames(self) -> tuple[int, int]:
        """Key frames, and Wyner-Ziv frames."""
        keys, frames = int(self.gop.message.is_hierarchical), len(self.gop.message.time_offsets_us)
        return (keys, frames - keys) if self.is_wanted else (0, 0)

    def key_frame_only(self) -> "SpoolEntry | None":
        """Return the entry without its Wyner-Ziv frames, or None if it has no key frame."""
        key = self.gop.key_frame_only(with_sealed=self.is_wanted)
        return self._replace(gop=key) if key else None


def header_record(label: SpoolSegmentHeader) -> bytes:
    fields = _LABEL.pack(VERSION, label.session_id, label.from_us, label.wall_s, label.monotonic_s)
    return record(fields + video.write_uplink_batch([label.format]))


def entry_record(entry: SpoolEntry) -> bytes:
    group = entry.gop.with_independent_modes()
    message = video.write_uplink_batch([group.message])
    held = (layer.planes for layer in group.layers if layer)
    planes = (zlib.compress(own.tobytes(), 1) + len(own).to_bytes(4) for own in held)
    head = _GROUP.pack(group.time_us, entry.is_wanted, len(message))
    leaned = (
        _LEANED.pack(own.until_us, len(own.data)) + own.data for own in entry.region_references
    )
    return record(b"".join([head, message, *planes, *leaned]))


def read_header(file: ReadableFile) -> SpoolSegmentHeader:
    """What comes from a reel is not live, whatever it was when it was coded."""
    if not (payload := _read_record(file)):
        raise SpoolSegmentError("it is empty")
    if payload[0] != VERSION:
        raise NewerSpoolSegmentError("a newer Sidelight wrote it")
    with _parsing():
        _, run, from_us, *clocks = _LABEL.unpack_from(payload)
        (format,) = video.read_uplink_batch(payload[_LABEL.size :])
        is_timed = from_us < NEVER_US and all(abs(own) < NEVER_US / 1e6 for own in clocks)
        if not (isinstance(format, StreamFormat) and is_timed) or run >> SESSION_ID_BITS:
            raise ValueError
        return SpoolSegmentHeader(run, replace(format, live=False), from_us, *clocks)


def read_entries(file: ReadableFile, format: StreamFormat) -> Iterator[SpoolEntry]:
    """After the label. Raises ReelError where the good records end, if the file does not."""
    last_us = -1
    while payload := _read_record(file):
        entry = parse_entry(payload, format)
        if entry.gop.first_us <= last_us:
            raise SpoolSegmentError("its groups are out of order")
        last_us = entry.gop.time_us
        yield entry


def parse_entry(payload: bytes, format: StreamFormat) -> SpoolEntry:
    """Return the entry that a record's payload holds, or raise ReelError."""
    entry, message_end = parse_message(payload, format)
    with _parsing():
        layers, rest = _layers(payload[message_end:], entry.gop.message, format)
        leaned = tuple(_leaned(rest, entry.gop.first_us))
    return SpoolEntry(replace(entry.gop, layers=layers), entry.is_wanted, leaned)


def parse_message(payload: bytes, format: StreamFormat) -> tuple[SpoolEntry, int]:
    """Return a payload's entry without bit planes and bundles, and the offset where those begin."""
    time_us, is_wanted, message, message_end = _head_and_message(payload)
    group = CodedGop(format, message, (), time_us)
    with _parsing():
        if message.private_regions:
            GopPayload.parse(message.private_regions, time_us)
        if not 0 <= group.first_us <= time_us < NEVER_US:
            raise ValueError
    return SpoolEntry(group, is_wanted, ()), message_end


def wanted_frames_in(payload: bytes) -> int:
    """Count the frames in a payload that the server wants. This needs no label."""
    _, is_wanted, message, _ = _head_and_message(payload)
    return len(message.time_offsets_us) if is_wanted else 0


def has_bad_planes(payload: bytes, format: StreamFormat) -> bool:
    """Say whether a payload's bit planes begin as they should, and then fail their checksums."""
    entry, message_end = parse_message(payload, format)
    try:
        with _parsing():
            _layers(payload[message_end:], entry.gop.message, format)
    except SpoolSegmentError:
        return payload.startswith(_PLANES_SIGNATURE, message_end)
    return False


def unverified_header_fields(data: bytes) -> tuple[int, float, StreamFormat | None]:
    """Return the run, the time of day and the format in a label's record, none of them verified."""
    fields = data[RECORD_PREFIX.size :].ljust(_LABEL.size, b"\0")
    _, run, _, wall_s, _ = _LABEL.unpack_from(fields)
    with suppress(SpoolSegmentError), _parsing():
        (format,) = video.read_uplink_batch(fields[_LABEL.size :])
        if isinstance(format, StreamFormat):
            return run, wall_s, replace(format, live=False)
    return run, wall_s, None


def entry_signatures(data: bytes) -> Iterator[int]:
    """Yield the offsets at which a group's record seems to begin. No checksum is tested."""
    for match in _ENTRY_SIGNATURE.finditer(data):
        length, _ = RECORD_PREFIX.unpack_from(data, match.start())
        *_, message_size = _GROUP.unpack_from(data, match.start() + RECORD_PREFIX.size)
        if 0 < message_size <= length - _GROUP.size:
            yield match.start()


def time_in(signature: bytes) -> int:
    """Return the time of a group's last frame, from the first bytes of its record."""
    time_us: int = _GROUP.unpack_from(signature, RECORD_PREFIX.size)[0]
    return time_us


def _head_and_message(payload: bytes) -> tuple[int, bool, Gop, int]:
    """Return a group's time, whether it is wanted, its message, and where that ends."""
    with _parsing():
        time_us, is_wanted, size = _GROUP.unpack_from(payload)
        (message,) = video.read_uplink_batch(payload[_GROUP.size : _GROUP.size + size])
        if not isinstance(message, Gop):
            raise ValueError
    return time_us, is_wanted, message, _GROUP.size + size


def _layers(
    rest: bytes, message: Gop, format: StreamFormat
) -> tuple[tuple[CodedLayer | None, ...], bytes]:
    """And what follows them."""
    (rows, columns), layers = block_grid(format.width, format.height), list[CodedLayer | None]()
    if (len(message.time_offsets_us) - message.is_hierarchical) * rows * columns > MAX_GOP_BLOCKS:
        raise ValueError
    for header in message.layers:
        if header is None:
            layers.append(None)
            continue
        unpacker, depth = zlib.decompressobj(), max(header.depths)
        planes = unpacker.decompress(rest, 12 * depth * MAX_GOP_BLOCKS + 1)
        blocks, rest = int.from_bytes(unpacker.unused_data[:4]), unpacker.unused_data[4:]
        if not (unpacker.eof and 0 < blocks <= MAX_GOP_BLOCKS):
            raise ValueError
        layers.append(
            CodedLayer(header, np.frombuffer(planes, np.uint32).reshape(blocks, depth, 3))
        )
    return tuple(layers), rest


def _leaned(data: bytes, before_us: int) -> Iterator[ReferencePayload]:
    at = 0
    while at < len(data):
        until_us, size = _LEANED.unpack_from(data, at)
        at += _LEANED.size + size
        if until_us >= before_us or at > len(data):
            raise ValueError
        GopPayload.parse(own := data[at - size : at], until_us)
        yield ReferencePayload(until_us, own)


@contextmanager
def _parsing() -> Iterator[None]:
    try:
        yield
    except (ValueError, ProtocolError, struct.error, zlib.error):
        raise SpoolSegmentError("it is malformed") from None


def record(payload: bytes) -> bytes:
    """Return the payload behind its length and its checksum."""
    return RECORD_PREFIX.pack(len(payload), zlib.crc32(payload)) + payload


def _read_record(file: ReadableFile) -> bytes:
    """Empty at the end of the file."""
    if not (frame := file.read(RECORD_PREFIX.size)):
        return b""
    size, checksum = RECORD_PREFIX.unpack(frame.ljust(RECORD_PREFIX.size))
    payload = file.read(min(size, LARGEST_RECORD))
    if not payload or len(payload) != size or zlib.crc32(payload) != checksum:
        raise SpoolSegmentError("it is cut short or damaged")
    return payload


# MERGED: Keeps private regions readable in a reel that leaves some groups out.
# MERGED:
# MERGED: A bundle leans on those before it in its strip. The server may have stored none of them: frames
# MERGED: that nobody wants are acknowledged too. So a group takes along those that its reel lacks.


class RegionStreamHistory:
    """The bundles since the last that stood alone."""

    def __init__(self) -> None:
        self._held: dict[int, ReferencePayload] = {}

    def add(self, bundle: ReferencePayload) -> None:
        if not bundle.data or starts_region_stream(bundle.data):
            self._held = {time: own for time, own in self._held.items() if time > bundle.until_us}
        if bundle.data:
            self._held[bundle.until_us] = bundle

    def follow(self, group: CodedGop) -> None:
        self.add(ReferencePayload(group.time_us, group.message.private_regions))

    def before(self, group: CodedGop, after_us: int) -> tuple[ReferencePayload, ...]:
        """What the next group needs, in a reel that has all up to this time."""
        if not group.message.private_regions or starts_region_stream(group.message.private_regions):
            return ()
        return tuple(self._held[time] for time in sorted(self._held) if time > after_us)


def reduce_entries(
    entries: Iterable[SpoolEntry], reduce: Callable[[SpoolEntry], SpoolEntry | None]
) -> Iterator[SpoolEntry]:
    """What `reduce` leaves of each. Those that are still wanted get the bundles of the others."""
    strip, given_us = RegionStreamHistory(), -1
    for entry in entries:
        for bundle in entry.region_references:
            strip.add(bundle)
        if (own := reduce(entry)) and own.is_wanted:
            yield own._replace(region_references=strip.before(own.gop, given_us))
            given_us = own.gop.time_us
        elif own:
            yield own._replace(region_references=())
        if entry.is_wanted:
            strip.follow(entry.gop)
