"""The start of a .lar file: all that is needed to find and to decode any of its substreams."""

import os
import struct
import threading
import zlib
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from io import BytesIO
from pathlib import Path
from typing import IO, TypeAlias

import numpy as np

from sidelight.bitstream import BitReader, BitWriter
from sidelight.errors import ProtocolError, SidelightError
from sidelight.images.picture import MAX_PROFILE, check_size
from sidelight.kernels import lar
from sidelight.kernels.lar import ColourTransform, LevelParameters, LevelPatch, Models, SampleFormat
from sidelight.lar.layout import TILE_SIDES, PyramidLayout
from sidelight.limits import MAX_STILL_PIXELS

MAGIC = b"\x89LAR"
VERSION = 1
PREAMBLE = struct.Struct(">4sBH")  # the magic, the version, and the whole header's size
CHECKSUM_BYTES = 4  # bytes
PRIORS = Path(__file__).with_name("priors.npy")
PRIOR_LEVELS = 3  # higher levels share the last one's
_MOST_DETAIL_BYTES = 13  # a symbol, its escape and its raw bits


class FormatError(SidelightError):
    """The bytes are not a LAR picture, or too little of one is left to show anything."""


@cache
def priors() -> Models:
    """What the coders know before they start, by [lossy, level, layer]. Part of the format."""
    models: Models = np.load(PRIORS)
    return models


@dataclass(frozen=True)
class LarHeader:
    width: int
    height: int
    form: SampleFormat
    tile_side: int
    threshold: int  # of the quadtree, in pixel values
    shift: int  # for the predictor, in components that are coded exactly
    top: tuple[int, ...]  # the one pixel at the top of the pyramid, as samples
    steps: tuple[tuple[int, ...], ...]  # for each level below it, those of the coded components
    profile_size: int = 0  # these two are bytes in the file
    body_size: int = 0
    digest: int = 0  # a checksum of the content, which makes the header differ with it
    seal_table: bytes = b""  # what is encrypted; see `seals`
    extras: int = 0  # substreams after the picture's own, which hold its private regions

    @cached_property
    def layout(self) -> PyramidLayout:
        return PyramidLayout(self.width, self.height, self.tile_side)

    @property
    def substream_count(self) -> int:
        return self.layout.substream_count + self.extras

    @property
    def longest_layer(self) -> int:
        """No encoder makes a tile's substream of more bytes than this, sealed or not."""
        details = 3 * (self.tile_side // 2) ** 2 * self.form.channels
        return _MOST_DETAIL_BYTES * details + 256

    @property
    def bits(self) -> int:
        return self.form.max_value.bit_length()

    @property
    def is_lossy(self) -> bool:
        return self.form.fraction > 0

    @property
    def top_patch(self) -> LevelPatch:
        samples = np.array([[[*self.top, 0, 0, 0][:4]]], np.int32)
        return LevelPatch(samples, np.ones((1, 1), np.bool_))

    def level(self, number: int) -> LevelParameters:
        steps = self.steps[number]
        shifts = tuple(
            min(step.bit_length() - 2, lar.MAX_SHIFT) if step > 1 else self.shift for step in steps
        )
        threshold = self.threshold << self.form.fraction
        models = priors()[int(self.is_lossy), min(number, PRIOR_LEVELS - 1)]
        return LevelParameters(steps, shifts, threshold, models)

    def to_bytes(self) -> bytes:
        out, form = BitWriter(), self.form
        for value in (self.width, self.height, self.body_size, self.profile_size):
            out.number(value, 8)
        small = form.channels, self.bits, form.colour, form.fraction, form.slack, self.shift
        for value in (*small, TILE_SIDES.index(self.tile_side), self.threshold):
            out.number(value, 2)
        for value in self.top:
            out.signed(value)
        for steps in self.steps:
            out.bits(len(steps) - 1, 2)
            for step in steps:
                out.number(step - 1, 3)
        out.bits(self.digest, 32)
        if self.seal_table:
            out.number(self.extras)
            out.blob(self.seal_table, 6)
        fields = out.finish()
        start = PREAMBLE.pack(MAGIC, VERSION, PREAMBLE.size + len(fields) + CHECKSUM_BYTES) + fields
        return start + zlib.crc32(start).to_bytes(CHECKSUM_BYTES)

    @staticmethod
    def size_from(preamble: bytes) -> int:
        if not preamble or not MAGIC.startswith(preamble[: len(MAGIC)]):
            raise FormatError("it is not a LAR picture")
        if len(preamble) < PREAMBLE.size:
            raise FormatError("it is cut short inside its header")
        return int(PREAMBLE.unpack_from(preamble)[2])

    @staticmethod
    def parse(data: bytes) -> "LarHeader":
        if len(data) < LarHeader.size_from(data):
            raise FormatError("it is cut short inside its header")
        if zlib.crc32(data[:-CHECKSUM_BYTES]).to_bytes(CHECKSUM_BYTES) != data[-CHECKSUM_BYTES:]:
            raise FormatError("its header is damaged")
        if (version := PREAMBLE.unpack_from(data)[1]) != VERSION:
            raise FormatError(f"it is in version {version} of the format: upgrade Sidelight")
        try:
            return _read_fields(BitReader(data[PREAMBLE.size : -CHECKSUM_BYTES]))
        except ProtocolError:
            raise FormatError("its header is malformed") from None


def _read_fields(reader: BitReader) -> LarHeader:
    def checked(name: str, value: int, low: int, high: int) -> int:
        if not low <= value <= high:
            raise FormatError(f"its header has {name} of {value}, outside {low} to {high}")
        return value

    def field(name: str, low: int, high: int, order: int = 2) -> int:
        return checked(name, reader.number(order), low, high)

    width, height = (field("a side", 1, MAX_STILL_PIXELS, 8) for _ in range(2))
    check_size(width, height)
    body_size = field("a size", 0, 1 << 40, 8)
    profile_size = field("a profile", 0, 2 * MAX_PROFILE, 8)
    channels, bits = field("a number of channels", 1, 4), field("a depth", 8, 16)
    form = SampleFormat(
        channels,
        (1 << bits) - 1,
        ColourTransform(field("a colour space", 0, max(ColourTransform) if channels > 2 else 0)),
        field("a fraction", 0, lar.MAX_FRACTION),
        field("slack", 0, lar.MAX_SLACK),
    )
    shift = field("a shift", 0, lar.MAX_SHIFT)
    tile_side = TILE_SIDES[field("a tile size", 0, len(TILE_SIDES) - 1)]
    threshold, limit = field("a threshold", 1, 1 << 16), lar.SAMPLE_LIMIT
    top = tuple(checked("a sample", reader.signed(), -limit, limit) for _ in range(channels))
    steps = []
    for _ in range(PyramidLayout(width, height, tile_side).top_level):
        count = checked("a number of components", reader.bits(2) + 1, 1, channels)
        steps.append(tuple(field("a step", 0, lar.MAX_STEP - 1, 3) + 1 for _ in range(count)))
    shape = width, height, form, tile_side, threshold, shift, top, tuple(steps)
    digest = reader.bits(32)
    extras, seals = (
        (field("extra substreams", 0, 1 << 16, 0), reader.blob(6)) if reader.left >= 8 else (0, b"")
    )
    return LarHeader(*shape, profile_size, body_size, digest, seals, extras)


# MERGED: The .lar file: a header, the ICC profile, an index, and the substreams, coarsest first.
# MERGED:
# MERGED: The index has no checksum. Each substream's covers the header and its own number, so a wrong entry
# MERGED: shows as a damaged substream.

LarSource: TypeAlias = bytes | IO[bytes]

_READ_AT_ONCE = 1 << 20  # bytes


def assemble(header: LarHeader, icc_profile: bytes | None, substreams: Sequence[bytes]) -> bytes:
    profile = zlib.compress(icc_profile) if icc_profile else b""
    digest, end, ends = zlib.crc32(profile), 0, []
    for substream in substreams:
        digest, end = zlib.crc32(substream, digest), end + len(substream) + CHECKSUM_BYTES
        ends.append(end)
    start = replace(header, profile_size=len(profile), body_size=end, digest=digest).to_bytes()
    pieces = [start, profile, *(own.to_bytes(_entry_size(end)) for own in ends)]
    for number, substream in enumerate(substreams):
        pieces += substream, _checksum(start[-CHECKSUM_BYTES:], number, substream)
    return b"".join(pieces)


class LarContainer:
    """Reads only what it is asked for. Several threads may share it."""

    def __init__(self, source: LarSource) -> None:
        self._file = BytesIO(source) if isinstance(source, bytes | bytearray) else source
        self._lock, self.bytes_read = threading.Lock(), 0
        self._origin = self._file.tell()
        self.length = self._file.seek(0, os.SEEK_END) - self._origin  # what there is of it
        start = self.read(range(PREAMBLE.size))
        start += self.read(range(PREAMBLE.size, LarHeader.size_from(start)))
        self.header, self.tag = LarHeader.parse(start), start[-CHECKSUM_BYTES:]
        self._entry = _entry_size(self.header.body_size)
        self.index_start = len(start) + self.header.profile_size
        self.body_start = self.index_start + self._entry * self.header.substream_count
        self.size = self.body_start + self.header.body_size  # when it is whole

    def read(self, span: range) -> bytes:
        if not (size := min(span.stop, self.length) - span.start) > 0:
            return b""
        with self._lock:
            self._file.seek(self._origin + span.start)
            data = self._file.read(size)
            self.bytes_read += len(data)
        return data

    def icc_profile(self) -> bytes | None:
        """None if there is none, or if it is damaged."""
        packed = self.read(range(self.index_start - self.header.profile_size, self.index_start))
        unpacker = zlib.decompressobj()
        try:
            profile = unpacker.decompress(packed, MAX_PROFILE + 1)
        except zlib.error:
            return None
        return profile if unpacker.eof and len(profile) <= MAX_PROFILE else None

    def span(self, first: int, last: int | None = None) -> range:
        """Where a substream, or a run of them, lies in the file. Empty if the index is bad."""
        start, stop = self._end_of(first - 1), self._end_of(first if last is None else last)
        return range(start, stop) if start + CHECKSUM_BYTES <= stop <= self.size else range(0)

    def substream(self, number: int) -> bytes | None:
        """None if it is missing or damaged."""
        span = self.span(number)
        if len(span) > self._longest(number):
            return None
        data = self.read(span)
        payload = data[:-CHECKSUM_BYTES]
        return payload if _checksum(self.tag, number, payload) == data[-CHECKSUM_BYTES:] else None

    def has_intact_substream(self, number: int) -> bool:
        """Return whether a substream is there and sound, with little of it in memory at once."""
        span = self.span(number)
        if len(span) > self._longest(number):
            return False
        payload = span[:-CHECKSUM_BYTES]
        checksum = int.from_bytes(_checksum(self.tag, number, b""))
        for at in range(0, len(payload), _READ_AT_ONCE):
            checksum = zlib.crc32(self.read(payload[at : at + _READ_AT_ONCE]), checksum)
        return checksum.to_bytes(CHECKSUM_BYTES) == self.read(span[-CHECKSUM_BYTES:])

    def index_entry_offset(self, number: int) -> int:
        """Where a substream's entry in the index starts."""
        return self.index_start + number * self._entry

    def _longest(self, number: int) -> int:
        """Return the most bytes that a substream can have. A private region's may have any."""
        is_tile = number < self.header.layout.substream_count
        return self.header.longest_layer if is_tile else self.size

    def _end_of(self, number: int) -> int:
        if number < 0:
            return self.body_start
        at = self.index_entry_offset(number)
        return self.body_start + int.from_bytes(self.read(range(at, at + self._entry)))


def merge_adjacent(spans: Iterable[range]) -> Iterator[range]:
    """Spans that touch become one."""
    run = range(0)
    for span in spans:
        if run and span.start != run.stop:
            yield run
        run = range(run.start, span.stop) if run and span.start == run.stop else span
    if run:
        yield run


def _entry_size(body_size: int) -> int:
    return (body_size.bit_length() + 7) // 8


def _checksum(tag: bytes, number: int, payload: bytes) -> bytes:
    return zlib.crc32(payload, zlib.crc32(tag + number.to_bytes(4))).to_bytes(CHECKSUM_BYTES)
