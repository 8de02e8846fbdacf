"""A few seconds of a recording that decode by themselves, and how they lie in a segment's file.

A segment is an ordinary fragmented MP4. Before each fragment is a note, in a `uuid` box that
players skip, which says whose frames they are and has their checksum. So damage costs only the
fragments that it touches, and the catalogue can be rebuilt from the files.
"""

import struct
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from io import BytesIO
from itertools import accumulate
from typing import IO, NamedTuple

from sidelight.errors import SidelightError
from sidelight.media.frame import Colours, check_size
from sidelight.privacy.box import SealedBox, boxes_in
from sidelight.privacy.bundle import Bundle
from sidelight.protocol import tracks
from sidelight.protocol.recording import NEVER_US, RUN_BITS
from sidelight.protocol.tracks import Coded
from sidelight_server.record import mp4
from sidelight_server.record.mp4 import Sample

VERSION = 1
_FIELDS = struct.Struct(">BQQqIHHBiiHII")
_MARK = (
    (8 + 16 + _FIELDS.size + 4).to_bytes(4)
    + b"uuid"
    + bytes.fromhex("6f1c5d0e9b7a4c3e8d21a47c53b0e9f4")
)
_TRACKS = b"uuid" + bytes.fromhex("3e8a61c7f04d4b9295d0c2b7a81f5e36")
_LATEST_US = 1 << 57  # since 1970: a date can still be made of it
_NOTE = _FIELDS.size + 4  # bytes, after the mark
_SEARCH_BYTES = 4096  # that are read at a time to find a mark


class Motion(NamedTuple):
    """From a fragment's start."""

    from_us: int
    until_us: int
    peak: float  # the greatest share of a frame's blocks


class Shape(NamedTuple):
    width: int
    height: int
    colours: Colours


@dataclass(frozen=True, slots=True)
class Fragment:
    run: int
    first_us: int  # its first frame's time in the camera's run
    start_us: int  # and since 1970
    shape: Shape
    samples: tuple[Sample, ...]
    motion: Motion | None = None
    # If its frames have private regions: those of their bundles that no earlier fragment has.
    bundles: tuple[Bundle, ...] | None = None
    tracks: tuple[Coded, ...] = ()  # these are in segments alone, and never in a clip

    @property
    def duration_us(self) -> int:
        return sum(sample.duration_us for sample in self.samples)

    @property
    def last_us(self) -> int:
        return self.first_us + self.duration_us - self.samples[-1].duration_us

    @property
    def end_us(self) -> int:
        return self.start_us + self.duration_us

    @property
    def starts_us(self) -> list[int]:
        """Of each frame, since 1970."""
        return list(
            accumulate((own.duration_us for own in self.samples[:-1]), initial=self.start_us)
        )

    def lasting(self, duration_us: int) -> "Fragment":
        """Return it with its last frame shown for longer or shorter, so that it has this length."""
        final = self.samples[-1]
        held = Sample(final.data, final.duration_us + duration_us - self.duration_us)
        return replace(self, samples=(*self.samples[:-1], held))

    def header(self, duration_us: int = 0) -> bytes:
        """`duration_us` is that of the whole file, if it is known."""
        return mp4.header(self.samples[0].data, self.shape.width, self.shape.height, duration_us)

    def boxes(self, number: int, time_us: int) -> bytes:
        boxes = mp4.fragment(self.samples, number, time_us, self.start_us)
        if self.bundles is None:
            return boxes
        return (
            boxes
            + SealedBox(self.run, self.first_us, time_us, self.duration_us, self.bundles).to_bytes()
        )

    def noted(self, number: int, time_us: int) -> bytes:
        """As it is in a segment."""
        boxes, motion = self.boxes(number, time_us), self.motion or Motion(-1, -1, 0)
        if data := tracks.write(self.tracks):
            boxes += (4 + len(_TRACKS) + len(data)).to_bytes(4) + _TRACKS + data
        who = VERSION, self.run, self.first_us, self.start_us, len(self.samples), *self.shape
        fields = _FIELDS.pack(
            *who, *motion[:2], round(65535 * motion.peak), len(boxes), zlib.crc32(boxes)
        )
        return _MARK + fields + zlib.crc32(fields).to_bytes(4) + boxes


def fragments_in(segment: bytes) -> Iterator[tuple[Fragment, int]]:
    """Yield the sound fragments, each with the offset of its end."""
    return read_fragments(BytesIO(segment), len(segment))


def read_fragments(file: IO[bytes], size: int) -> Iterator[tuple[Fragment, int]]:
    """Do as `fragments_in` does for a file's first `size` bytes, holding one fragment at a time."""
    at = 0
    while (mark_at := _find_mark(file, at, size)) is not None:
        at = file.seek(mark_at + len(_MARK))
        note = file.read(min(_NOTE, size - at))
        if len(note) < _NOTE or zlib.crc32(note[:-4]).to_bytes(4) != note[-4:]:
            continue
        if note[0] != VERSION:
            raise SidelightError("a newer Sidelight wrote it")
        *fields, boxes_size, checksum = _FIELDS.unpack(note[:-4])[1:]
        end = at + _NOTE + boxes_size
        if end > size or zlib.crc32(boxes := file.read(boxes_size)) != checksum:
            continue
        try:
            fragment = _parse(boxes, *fields)
        except (ValueError, struct.error, SidelightError):
            continue
        at = end
        yield fragment, end


def _find_mark(file: IO[bytes], start: int, end: int) -> int | None:
    for at in range(start, end, _SEARCH_BYTES - len(_MARK)):
        file.seek(at)
        if (found := file.read(min(_SEARCH_BYTES, end - at)).find(_MARK)) >= 0:
            return at + found
    return None


def _parse(
    boxes: bytes, run: int, first_us: int, start_us: int, count: int, *rest: int
) -> Fragment:
    width, height, colours, moved_from, moved_until, peak = rest
    check_size(width, height)
    fragment = Fragment(
        run,
        first_us,
        start_us,
        Shape(width, height, Colours(colours)),
        tuple(mp4.samples_in(boxes, count)),
        Motion(moved_from, moved_until, peak / 65535) if moved_from >= 0 else None,
        next((box.bundles for box in boxes_in(BytesIO(boxes))), None),
        _tracks_in(boxes),
    )
    if not count or run >> RUN_BITS or first_us >= NEVER_US or not 0 <= start_us < _LATEST_US:
        raise ValueError("its note is out of range")
    fragment.header()
    return fragment


def _tracks_in(boxes: bytes) -> tuple[Coded, ...]:
    at = 0
    while (size := int.from_bytes(boxes[at : at + 4])) >= 8:
        if boxes.startswith(_TRACKS, at + 4):
            return tuple(tracks.read(boxes[at + 4 + len(_TRACKS) : at + size]))
        at += size
    return ()
