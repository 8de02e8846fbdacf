"""A reel: a file of groups that decodes by itself, from the first key frame of their chain on.

It is a row of records, each with its length and CRC-32. The first record is a label, and each other
is a group with the bit planes that syndromes are made from, and then the bundles of private regions
that it takes along. The readers here stop at the first fault; `salvage` carries on from there.
"""

import re
import struct
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np

from sidelight.errors import ProtocolError, SidelightError
from sidelight.kernels.picture import grid
from sidelight.limits import MAX_MESSAGE
from sidelight.privacy.bundle import Bundle
from sidelight.protocol import wire
from sidelight.protocol.messages import MAX_GROUP_BLOCKS, Format, Group
from sidelight.protocol.recording import NEVER_US, RUN_BITS, Leaned
from sidelight_client.encode.coded import CodedGroup
from sidelight_client.encode.layer import HeldLayer

VERSION = 1
FRAME = struct.Struct(">II")  # a record's length and checksum
_LABEL = struct.Struct(">BQQdd")  # the version, and the numbers of `Label`. Its format follows
_GROUP = struct.Struct(">Q?I")  # the last frame's time, whether it is wanted, the message's length
_LEANED = struct.Struct(">QI")  # a bundle's time and length
LARGEST_RECORD = 16 * MAX_MESSAGE
_PLANES_SIGNATURE = b"\x78\x01"  # zlib's header at level 1
# How a group's record begins: a length, a checksum, a time, a flag, the message's length, and the
# type of message. The high bits of each number are zero, so other data seldom looks like it.
_ENTRY_SIGNATURE = re.compile(rb"(?=[\0-\x0f].{7}\0.{7}[\0\1]\0.{3}[\x40-\x5f])", re.DOTALL)
ENTRY_SIGNATURE_BYTES = FRAME.size + _GROUP.size + 1


class Readable(Protocol):
    def read(self, count: int, /) -> bytes: ...


class ReelError(SidelightError):
    """A reel cannot be read from here on."""


class NewerReelError(ReelError):
    """A later Sidelight wrote it."""


@dataclass(frozen=True, slots=True)
class Label:
    run: int
    format: Format
    from_us: int  # the time of the first frame that is wanted
    wall_s: float  # when that was captured, by the camera's calendar and by its steady clock
    steady_s: float


class Entry(NamedTuple):
    group: CodedGroup
    is_wanted: bool  # if not, the server has it, and it is here for others to lean on
    leaned: tuple[Leaned, ...] = ()  # earlier bundles that its own needs, and the reel lacks

    @property
    def wanted_frames(self) -> tuple[int, int]:
        """Key frames, and Wyner-Ziv frames."""
        keys, frames = int(self.group.message.is_tree), len(self.group.message.lateness_us)
        return (keys, frames - keys) if self.is_wanted else (0, 0)

    def key_alone(self) -> "Entry | None":
        """Return the entry without its Wyner-Ziv frames, or None if it has no key frame."""
        key = self.group.key_alone(with_sealed=self.is_wanted)
        return self._replace(group=key) if key else None


def label_record(label: Label) -> bytes:
    fields = _LABEL.pack(VERSION, label.run, label.from_us, label.wall_s, label.steady_s)
    return record(fields + wire.write_up([label.format]))


def entry_record(entry: Entry) -> bytes:
    group = entry.group.on_its_own()
    message = wire.write_up([group.message])
    held = (layer.planes for layer in group.layers if layer)
    planes = (zlib.compress(own.tobytes(), 1) + len(own).to_bytes(4) for own in held)
    head = _GROUP.pack(group.time_us, entry.is_wanted, len(message))
    leaned = (_LEANED.pack(own.until_us, len(own.data)) + own.data for own in entry.leaned)
    return record(b"".join([head, message, *planes, *leaned]))


def read_label(file: Readable) -> Label:
    """What comes from a reel is not live, whatever it was when it was coded."""
    if not (payload := _read_record(file)):
        raise ReelError("it is empty")
    if payload[0] != VERSION:
        raise NewerReelError("a newer Sidelight wrote it")
    with _parsing():
        _, run, from_us, *clocks = _LABEL.unpack_from(payload)
        (format,) = wire.read_up(payload[_LABEL.size :])
        is_timed = from_us < NEVER_US and all(abs(own) < NEVER_US / 1e6 for own in clocks)
        if not (isinstance(format, Format) and is_timed) or run >> RUN_BITS:
            raise ValueError
        return Label(run, replace(format, live=False), from_us, *clocks)


def read_entries(file: Readable, format: Format) -> Iterator[Entry]:
    """After the label. Raises ReelError where the good records end, if the file does not."""
    last_us = -1
    while payload := _read_record(file):
        entry = parse_entry(payload, format)
        if entry.group.first_us <= last_us:
            raise ReelError("its groups are out of order")
        last_us = entry.group.time_us
        yield entry


def parse_entry(payload: bytes, format: Format) -> Entry:
    """Return the entry that a record's payload holds, or raise ReelError."""
    entry, message_end = parse_message(payload, format)
    with _parsing():
        layers, rest = _layers(payload[message_end:], entry.group.message, format)
        leaned = tuple(_leaned(rest, entry.group.first_us))
    return Entry(replace(entry.group, layers=layers), entry.is_wanted, leaned)


def parse_message(payload: bytes, format: Format) -> tuple[Entry, int]:
    """Return a payload's entry without bit planes and bundles, and the offset where those begin."""
    time_us, is_wanted, message, message_end = _head_and_message(payload)
    group = CodedGroup(format, message, (), time_us)
    with _parsing():
        if message.sealed:
            Bundle.parse(message.sealed, time_us)
        if not 0 <= group.first_us <= time_us < NEVER_US:
            raise ValueError
    return Entry(group, is_wanted, ()), message_end


def wanted_frames_in(payload: bytes) -> int:
    """Count the frames in a payload that the server wants. This needs no label."""
    _, is_wanted, message, _ = _head_and_message(payload)
    return len(message.lateness_us) if is_wanted else 0


def has_bad_planes(payload: bytes, format: Format) -> bool:
    """Say whether a payload's bit planes begin as they should, and then fail their checksums."""
    entry, message_end = parse_message(payload, format)
    try:
        with _parsing():
            _layers(payload[message_end:], entry.group.message, format)
    except ReelError:
        return payload.startswith(_PLANES_SIGNATURE, message_end)
    return False


def remains_of_label(data: bytes) -> tuple[int, float, Format | None]:
    """Return the run, the time of day and the format in a label's record, none of them verified."""
    fields = data[FRAME.size :].ljust(_LABEL.size, b"\0")
    _, run, _, wall_s, _ = _LABEL.unpack_from(fields)
    with suppress(ReelError), _parsing():
        (format,) = wire.read_up(fields[_LABEL.size :])
        if isinstance(format, Format):
            return run, wall_s, replace(format, live=False)
    return run, wall_s, None


def entry_signatures(data: bytes) -> Iterator[int]:
    """Yield the offsets at which a group's record seems to begin. No checksum is tested."""
    for match in _ENTRY_SIGNATURE.finditer(data):
        length, _ = FRAME.unpack_from(data, match.start())
        *_, message_size = _GROUP.unpack_from(data, match.start() + FRAME.size)
        if 0 < message_size <= length - _GROUP.size:
            yield match.start()


def time_in(signature: bytes) -> int:
    """Return the time of a group's last frame, from the first bytes of its record."""
    time_us: int = _GROUP.unpack_from(signature, FRAME.size)[0]
    return time_us


def _head_and_message(payload: bytes) -> tuple[int, bool, Group, int]:
    """Return a group's time, whether it is wanted, its message, and where that ends."""
    with _parsing():
        time_us, is_wanted, size = _GROUP.unpack_from(payload)
        (message,) = wire.read_up(payload[_GROUP.size : _GROUP.size + size])
        if not isinstance(message, Group):
            raise ValueError
    return time_us, is_wanted, message, _GROUP.size + size


def _layers(
    rest: bytes, message: Group, format: Format
) -> tuple[tuple[HeldLayer | None, ...], bytes]:
    """And what follows them."""
    (rows, columns), layers = grid(format.width, format.height), list[HeldLayer | None]()
    if (len(message.lateness_us) - message.is_tree) * rows * columns > MAX_GROUP_BLOCKS:
        raise ValueError
    for header in message.layers:
        if header is None:
            layers.append(None)
            continue
        unpacker, depth = zlib.decompressobj(), max(header.depths)
        planes = unpacker.decompress(rest, 12 * depth * MAX_GROUP_BLOCKS + 1)
        blocks, rest = int.from_bytes(unpacker.unused_data[:4]), unpacker.unused_data[4:]
        if not (unpacker.eof and 0 < blocks <= MAX_GROUP_BLOCKS):
            raise ValueError
        layers.append(HeldLayer(header, np.frombuffer(planes, np.uint32).reshape(blocks, depth, 3)))
    return tuple(layers), rest


def _leaned(data: bytes, before_us: int) -> Iterator[Leaned]:
    at = 0
    while at < len(data):
        until_us, size = _LEANED.unpack_from(data, at)
        at += _LEANED.size + size
        if until_us >= before_us or at > len(data):
            raise ValueError
        Bundle.parse(own := data[at - size : at], until_us)
        yield Leaned(until_us, own)


@contextmanager
def _parsing() -> Iterator[None]:
    try:
        yield
    except (ValueError, ProtocolError, struct.error, zlib.error):
        raise ReelError("it is malformed") from None


def record(payload: bytes) -> bytes:
    """Return the payload behind its length and its checksum."""
    return FRAME.pack(len(payload), zlib.crc32(payload)) + payload


def _read_record(file: Readable) -> bytes:
    """Empty at the end of the file."""
    if not (frame := file.read(FRAME.size)):
        return b""
    size, checksum = FRAME.unpack(frame.ljust(FRAME.size))
    payload = file.read(min(size, LARGEST_RECORD))
    if not payload or len(payload) != size or zlib.crc32(payload) != checksum:
        raise ReelError("it is cut short or damaged")
    return payload
