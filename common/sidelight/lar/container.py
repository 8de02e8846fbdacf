"""The .lar file: a header, the ICC profile, an index, and the substreams, coarsest first.

The index has no checksum. Each substream's covers the header and its own number, so a wrong entry
shows as a damaged substream.
"""

import os
import threading
import zlib
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from io import BytesIO
from typing import IO, TypeAlias

from sidelight.lar.header import CHECKSUM, PREAMBLE, Header
from sidelight.lar.picture import MAX_PROFILE

Source: TypeAlias = bytes | IO[bytes]

_READ_AT_ONCE = 1 << 20  # bytes


def assemble(header: Header, icc_profile: bytes | None, substreams: Sequence[bytes]) -> bytes:
    profile = zlib.compress(icc_profile) if icc_profile else b""
    digest, end, ends = zlib.crc32(profile), 0, []
    for substream in substreams:
        digest, end = zlib.crc32(substream, digest), end + len(substream) + CHECKSUM
        ends.append(end)
    start = replace(header, profile_size=len(profile), body_size=end, digest=digest).to_bytes()
    pieces = [start, profile, *(own.to_bytes(_entry_size(end)) for own in ends)]
    for number, substream in enumerate(substreams):
        pieces += substream, _checksum(start[-CHECKSUM:], number, substream)
    return b"".join(pieces)


class Container:
    """Reads only what it is asked for. Several threads may share it."""

    def __init__(self, source: Source) -> None:
        self._file = BytesIO(source) if isinstance(source, bytes | bytearray) else source
        self._lock, self.bytes_read = threading.Lock(), 0
        self._origin = self._file.tell()
        self.length = self._file.seek(0, os.SEEK_END) - self._origin  # what there is of it
        start = self.read(range(PREAMBLE.size))
        start += self.read(range(PREAMBLE.size, Header.size_from(start)))
        self.header, self.tag = Header.parse(start), start[-CHECKSUM:]
        self._entry = _entry_size(self.header.body_size)
        self.index_start = len(start) + self.header.profile_size
        self.body_start = self.index_start + self._entry * self.header.substreams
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
        return range(start, stop) if start + CHECKSUM <= stop <= self.size else range(0)

    def substream(self, number: int) -> bytes | None:
        """None if it is missing or damaged."""
        span = self.span(number)
        if len(span) > self._longest(number):
            return None
        data = self.read(span)
        payload = data[:-CHECKSUM]
        return payload if _checksum(self.tag, number, payload) == data[-CHECKSUM:] else None

    def holds(self, number: int) -> bool:
        """Return whether a substream is there and sound, with little of it in memory at once."""
        span = self.span(number)
        if len(span) > self._longest(number):
            return False
        payload = span[:-CHECKSUM]
        checksum = int.from_bytes(_checksum(self.tag, number, b""))
        for at in range(0, len(payload), _READ_AT_ONCE):
            checksum = zlib.crc32(self.read(payload[at : at + _READ_AT_ONCE]), checksum)
        return checksum.to_bytes(CHECKSUM) == self.read(span[-CHECKSUM:])

    def entry_at(self, number: int) -> int:
        """Where a substream's entry in the index starts."""
        return self.index_start + number * self._entry

    def _longest(self, number: int) -> int:
        """Return the most bytes that a substream can have. A private region's may have any."""
        is_tile = number < self.header.layout.substreams
        return self.header.longest_layer if is_tile else self.size

    def _end_of(self, number: int) -> int:
        if number < 0:
            return self.body_start
        at = self.entry_at(number)
        return self.body_start + int.from_bytes(self.read(range(at, at + self._entry)))


def joined(spans: Iterable[range]) -> Iterator[range]:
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
    return zlib.crc32(payload, zlib.crc32(tag + number.to_bytes(4))).to_bytes(CHECKSUM)
