"""The .lar file: a header, the ICC profile, an index, and the substreams, coarsest first.

The header has all that is needed to find and decode any substream. The index gives the offset at
which each one ends, and has no checksum. A substream's checksum covers the header's checksum and
its own number too, so a wrong index entry, or another file's substream, shows as damage.
docs/lar.md has the bit layout.
"""

import os
import struct
import threading
import zlib
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from io import BytesIO
from pathlib import Path
from typing import IO

import numpy as np

from sidelight.bitstream import BitReader, BitWriter
from sidelight.errors import ProtocolError, SidelightError
from sidelight.images.picture import MAX_PROFILE_BYTES, check_size
from sidelight.kernels import lar
from sidelight.kernels.lar import ColourTransform, LevelParameters, LevelPatch, Models, SampleFormat
from sidelight.lar.layout import TILE_SIDES, PyramidLayout
from sidelight.limits import MAX_STILL_PIXELS

type LarSource = bytes | IO[bytes]

MAGIC = b"\x89LAR"
VERSION = 1
CHECKSUM_BYTES = 4
MAX_THRESHOLD = 1 << 16
PRIORS = Path(__file__).with_name("priors.npy")
_PRIOR_LEVELS = 3  # higher levels share the priors of the last of these
_PREAMBLE = struct.Struct(">4sBH")  # the magic, the version, and the whole header's size
_MAX_DETAIL_BYTES = 13  # to code one detail: a symbol, its escape and its raw bits
_READ_BLOCK_BYTES = 1 << 20


class FormatError(SidelightError):
    """The bytes are not a LAR picture, or too little of one is left to show anything."""


@cache
def priors() -> Models:
    """Return the models that each substream starts from, indexed by [is lossy, level, layer].

    They are part of the format.
    """
    models: Models = np.load(PRIORS)
    return models


@dataclass(frozen=True, kw_only=True)
class LarHeader:
    """The fields at the start of a .lar file."""

    width: int
    height: int
    sample_format: SampleFormat
    tile_side: int
    threshold: int  # of the quadtree, in pixel values
    lossless_shift: int  # the predictor's shift for components whose step is 1
    top_samples: tuple[int, ...]  # the one pixel at the top of the pyramid
    steps: tuple[tuple[int, ...], ...]  # the quantiser's, by level and then by coded component
    profile_size: int = 0  # bytes, compressed
    body_size: int = 0  # bytes of all substreams
    digest: int = 0  # a checksum of the content, so that different pictures differ in their headers
    seal_table: bytes = b""  # a serialised `SealTable`, if anything is encrypted
    region_substreams: int = 0  # after the picture's own; they hold its private regions

    @cached_property
    def layout(self) -> PyramidLayout:
        return PyramidLayout(self.width, self.height, self.tile_side)

    @property
    def substream_count(self) -> int:
        return self.layout.substream_count + self.region_substreams

    @property
    def max_substream_bytes(self) -> int:
        """No encoder makes a tile's substream of more bytes than this, sealed or not."""
        details = 3 * (self.tile_side // 2) ** 2 * self.sample_format.channels
        return _MAX_DETAIL_BYTES * details + 256

    @property
    def bits(self) -> int:
        """The depth of each channel."""
        return self.sample_format.max_value.bit_length()

    @property
    def is_lossy(self) -> bool:
        """Whether details are quantised. A file with a bound on each pixel's error is not lossy."""
        return self.sample_format.fraction > 0

    @property
    def top_patch(self) -> LevelPatch:
        """The top level, as the kernels take it."""
        samples = np.zeros((1, 1, 4), np.int32)
        samples[0, 0, : len(self.top_samples)] = self.top_samples
        return LevelPatch(samples, np.ones((1, 1), np.bool_))

    def level_parameters(self, level: int) -> LevelParameters:
        steps = self.steps[level]
        shifts = tuple(
            min(step.bit_length() - 2, lar.MAX_SHIFT) if step > 1 else self.lossless_shift
            for step in steps
        )
        threshold = self.threshold << self.sample_format.fraction
        models = priors()[int(self.is_lossy), min(level, _PRIOR_LEVELS - 1)]
        return LevelParameters(steps, shifts, threshold, models)

    def to_bytes(self) -> bytes:
        out = BitWriter()
        for value in (self.width, self.height, self.body_size, self.profile_size):
            out.number(value, 8)
        for value in (
            self.sample_format.channels,
            self.bits,
            self.sample_format.colour,
            self.sample_format.fraction,
            self.sample_format.slack,
            self.lossless_shift,
            TILE_SIDES.index(self.tile_side),
            self.threshold,
        ):
            out.number(value, 2)
        for sample in self.top_samples:
            out.signed(sample)
        for level_steps in self.steps:
            out.bits(len(level_steps) - 1, 2)
            for step in level_steps:
                out.number(step - 1, 3)
        out.bits(self.digest, 32)
        if self.seal_table:
            out.number(self.region_substreams)
            out.blob(self.seal_table, 6)
        fields = out.finish()
        size = _PREAMBLE.size + len(fields) + CHECKSUM_BYTES
        data = _PREAMBLE.pack(MAGIC, VERSION, size) + fields
        return data + zlib.crc32(data).to_bytes(CHECKSUM_BYTES)

    @staticmethod
    def size_from(preamble: bytes) -> int:
        """Return the header's size, given a file's first bytes. Raise FormatError."""
        if not preamble or not MAGIC.startswith(preamble[: len(MAGIC)]):
            raise FormatError("it is not a LAR picture")
        if len(preamble) < _PREAMBLE.size:
            raise FormatError("it is cut short inside its header")
        _, _, size = _PREAMBLE.unpack_from(preamble)
        return int(size)

    @staticmethod
    def parse(data: bytes) -> LarHeader:
        """Parse exactly one header. Raise FormatError if it is damaged or out of range."""
        if len(data) < LarHeader.size_from(data):
            raise FormatError("it is cut short inside its header")
        if zlib.crc32(data[:-CHECKSUM_BYTES]).to_bytes(CHECKSUM_BYTES) != data[-CHECKSUM_BYTES:]:
            raise FormatError("its header is damaged")
        _, version, _ = _PREAMBLE.unpack_from(data)
        if version != VERSION:
            raise FormatError(f"it is in version {version} of the format: upgrade Sidelight")
        try:
            return _read_header_fields(BitReader(data[_PREAMBLE.size : -CHECKSUM_BYTES]))
        except ProtocolError:
            raise FormatError("its header is malformed") from None


def _read_header_fields(reader: BitReader) -> LarHeader:
    def checked(name: str, value: int, low: int, high: int) -> int:
        if not low <= value <= high:
            raise FormatError(f"its header has {name} of {value}, outside {low} to {high}")
        return value

    def read(name: str, low: int, high: int, golomb_order: int = 2) -> int:
        return checked(name, reader.number(golomb_order), low, high)

    width = read("a side", 1, MAX_STILL_PIXELS, golomb_order=8)
    height = read("a side", 1, MAX_STILL_PIXELS, golomb_order=8)
    check_size(width, height)
    body_size = read("a size", 0, 1 << 40, golomb_order=8)
    profile_size = read("a profile", 0, 2 * MAX_PROFILE_BYTES, golomb_order=8)
    channels = read("a number of channels", 1, 4)
    bits = read("a depth", 8, 16)
    colour = read("a colour space", 0, max(ColourTransform) if channels > 2 else 0)
    fraction = read("a fraction", 0, lar.MAX_FRACTION)
    slack = read("slack", 0, lar.MAX_SLACK)
    lossless_shift = read("a shift", 0, lar.MAX_SHIFT)
    tile_side = TILE_SIDES[read("a tile size", 0, len(TILE_SIDES) - 1)]
    threshold = read("a threshold", 1, MAX_THRESHOLD)
    top_samples = tuple(
        checked("a sample", reader.signed(), -lar.SAMPLE_LIMIT, lar.SAMPLE_LIMIT)
        for _ in range(channels)
    )
    steps = []
    for _ in range(PyramidLayout(width, height, tile_side).top_level):
        components = checked("a number of components", reader.bits(2) + 1, 1, channels)
        level_steps = [
            read("a step", 0, lar.MAX_STEP - 1, golomb_order=3) + 1 for _ in range(components)
        ]
        steps.append(tuple(level_steps))
    digest = reader.bits(32)
    region_substreams = 0
    seal_table = b""
    if reader.left >= 8:  # more than padding follows, so the file is encrypted
        region_substreams = read("extra substreams", 0, 1 << 16, golomb_order=0)
        seal_table = reader.blob(6)
    return LarHeader(
        width=width,
        height=height,
        sample_format=SampleFormat(
            channels, (1 << bits) - 1, ColourTransform(colour), fraction, slack
        ),
        tile_side=tile_side,
        threshold=threshold,
        lossless_shift=lossless_shift,
        top_samples=top_samples,
        steps=tuple(steps),
        profile_size=profile_size,
        body_size=body_size,
        digest=digest,
        seal_table=seal_table,
        region_substreams=region_substreams,
    )


def assemble(header: LarHeader, icc_profile: bytes | None, substreams: Sequence[bytes]) -> bytes:
    """Return a whole file. The header's two sizes and its digest are filled in here."""
    profile = zlib.compress(icc_profile) if icc_profile else b""
    digest = zlib.crc32(profile)
    body_size = 0
    ends = []
    for substream in substreams:
        digest = zlib.crc32(substream, digest)
        body_size += len(substream) + CHECKSUM_BYTES
        ends.append(body_size)
    header = replace(header, profile_size=len(profile), body_size=body_size, digest=digest)
    header_bytes = header.to_bytes()
    tag = header_bytes[-CHECKSUM_BYTES:]
    index = [end.to_bytes(_index_entry_bytes(body_size)) for end in ends]
    parts = [header_bytes, profile, *index]
    for number, substream in enumerate(substreams):
        parts += [substream, _substream_checksum(tag, number, substream)]
    return b"".join(parts)


class LarContainer:
    """Random access to a .lar file, which may be incomplete. Several threads may share it.

    Only the header is read at first. Offsets count from where the source was positioned.
    """

    def __init__(self, source: LarSource) -> None:
        self._file = BytesIO(source) if isinstance(source, bytes | bytearray) else source
        self._lock = threading.Lock()
        self._origin = self._file.tell()
        self.length = self._file.seek(0, os.SEEK_END) - self._origin  # the bytes that are present
        self.bytes_read = 0

        header_bytes = self.read(range(_PREAMBLE.size))
        header_bytes += self.read(range(_PREAMBLE.size, LarHeader.size_from(header_bytes)))
        self.header = LarHeader.parse(header_bytes)
        self.tag = header_bytes[-CHECKSUM_BYTES:]  # the header's checksum, which names the file

        self._entry_bytes = _index_entry_bytes(self.header.body_size)
        self.index_start = len(header_bytes) + self.header.profile_size
        self.body_start = self.index_start + self._entry_bytes * self.header.substream_count
        self.size = self.body_start + self.header.body_size  # the bytes of the complete file

    def read(self, span: range) -> bytes:
        """Return as much of a span of bytes as is present."""
        size = min(span.stop, self.length) - span.start
        if size <= 0:
            return b""
        with self._lock:
            self._file.seek(self._origin + span.start)
            data = self._file.read(size)
            self.bytes_read += len(data)
        return data

    def icc_profile(self) -> bytes | None:
        """Return the ICC profile, or None if there is none or it is damaged."""
        compressed = self.read(range(self.index_start - self.header.profile_size, self.index_start))
        inflater = zlib.decompressobj()
        try:
            profile = inflater.decompress(compressed, MAX_PROFILE_BYTES + 1)
        except zlib.error:
            return None
        return profile if inflater.eof and len(profile) <= MAX_PROFILE_BYTES else None

    def span(self, first: int, last: int | None = None) -> range:
        """Return the bytes of one substream, or of consecutive ones. A bad index gives none."""
        start = self._substream_end(first - 1)
        stop = self._substream_end(first if last is None else last)
        return range(start, stop) if start + CHECKSUM_BYTES <= stop <= self.size else range(0)

    def substream(self, number: int) -> bytes | None:
        """Return a substream without its checksum, or None if it is missing or damaged."""
        span = self.span(number)
        if len(span) > self._max_bytes_of(number):
            return None
        data = self.read(span)
        payload = data[:-CHECKSUM_BYTES]
        is_intact = _substream_checksum(self.tag, number, payload) == data[-CHECKSUM_BYTES:]
        return payload if is_intact else None

    def has_intact_substream(self, number: int) -> bool:
        """Check a substream, with little of it in memory at once."""
        span = self.span(number)
        if len(span) > self._max_bytes_of(number):
            return False
        payload = span[:-CHECKSUM_BYTES]
        checksum = int.from_bytes(_substream_checksum(self.tag, number, b""))
        for start in range(0, len(payload), _READ_BLOCK_BYTES):
            checksum = zlib.crc32(self.read(payload[start : start + _READ_BLOCK_BYTES]), checksum)
        return checksum.to_bytes(CHECKSUM_BYTES) == self.read(span[-CHECKSUM_BYTES:])

    def index_entry_offset(self, number: int) -> int:
        return self.index_start + number * self._entry_bytes

    def _max_bytes_of(self, number: int) -> int:
        """Return the most bytes that a substream can have. A private region's may have any."""
        is_tile = number < self.header.layout.substream_count
        return self.header.max_substream_bytes if is_tile else self.size

    def _substream_end(self, number: int) -> int:
        if number < 0:
            return self.body_start
        offset = self.index_entry_offset(number)
        entry = self.read(range(offset, offset + self._entry_bytes))
        return self.body_start + int.from_bytes(entry)


def merge_adjacent(spans: Iterable[range]) -> Iterator[range]:
    """Join each span of bytes with the next if that starts where it stops. Drop empty ones."""
    merged = range(0)
    for span in spans:
        if not merged:
            merged = span
        elif span.start == merged.stop:
            merged = range(merged.start, span.stop)
        else:
            yield merged
            merged = span
    if merged:
        yield merged


def _index_entry_bytes(body_size: int) -> int:
    return (body_size.bit_length() + 7) // 8


def _substream_checksum(tag: bytes, number: int, payload: bytes) -> bytes:
    return zlib.crc32(payload, zlib.crc32(tag + number.to_bytes(4))).to_bytes(CHECKSUM_BYTES)
