"""A few seconds of a recording that decode by themselves, and how they lie in a segment's file.

A segment is an ordinary fragmented MP4. Before each fragment is a note, in a `uuid` box that
players skip, which says whose frames they are and has their checksum. So damage costs only the
fragments that it touches, and the catalogue can be rebuilt from the files.
"""

import struct
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from fractions import Fraction
from io import BytesIO
from itertools import accumulate
from typing import IO, NamedTuple

import av
import numpy as np
from av.video.frame import PictureType

from sidelight.errors import SidelightError
from sidelight.media import tracks
from sidelight.media.frame import Colours, Frame, check_size, planes_of, to_av
from sidelight.media.tracks import CodedMap
from sidelight.privacy.mp4 import SealedBox, read_sealed_boxes
from sidelight.privacy.payload import GopPayload
from sidelight.protocol.recording import NEVER_US, SESSION_ID_BITS
from sidelight_server.recording import mp4
from sidelight_server.recording.mp4 import Mp4Sample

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


class FragmentMotion(NamedTuple):
    """From a fragment's start."""

    from_us: int
    until_us: int
    peak: float  # the greatest share of a frame's blocks


class RecordingFormat(NamedTuple):
    width: int
    height: int
    colours: Colours


@dataclass(frozen=True, slots=True)
class Fragment:
    session_id: int
    first_us: int  # its first frame's time in the camera's run
    start_us: int  # and since 1970
    format: RecordingFormat
    samples: tuple[Mp4Sample, ...]
    motion: FragmentMotion | None = None
    # If its frames have private regions: those of their bundles that no earlier fragment has.
    gop_payloads: tuple[GopPayload, ...] | None = None
    tracks: tuple[CodedMap, ...] = ()  # these are in segments alone, and never in a clip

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

    def with_duration(self, duration_us: int) -> "Fragment":
        """Return it with its last frame shown for longer or shorter, so that it has this length."""
        final = self.samples[-1]
        held = Mp4Sample(final.data, final.duration_us + duration_us - self.duration_us)
        return replace(self, samples=(*self.samples[:-1], held))

    def header(self, duration_us: int = 0) -> bytes:
        """`duration_us` is that of the whole file, if it is known."""
        return mp4.header(self.samples[0].data, self.format.width, self.format.height, duration_us)

    def boxes(self, number: int, time_us: int) -> bytes:
        boxes = mp4.fragment(self.samples, number, time_us, self.start_us)
        if self.gop_payloads is None:
            return boxes
        return (
            boxes
            + SealedBox(
                self.session_id, self.first_us, time_us, self.duration_us, self.gop_payloads
            ).to_bytes()
        )

    def to_segment_bytes(self, number: int, time_us: int) -> bytes:
        """As it is in a segment."""
        boxes, motion = self.boxes(number, time_us), self.motion or FragmentMotion(-1, -1, 0)
        if data := tracks.write_maps(self.tracks):
            boxes += (4 + len(_TRACKS) + len(data)).to_bytes(4) + _TRACKS + data
        who = (
            VERSION,
            self.session_id,
            self.first_us,
            self.start_us,
            len(self.samples),
            *self.format,
        )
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
        RecordingFormat(width, height, Colours(colours)),
        tuple(mp4.samples_in(boxes, count)),
        FragmentMotion(moved_from, moved_until, peak / 65535) if moved_from >= 0 else None,
        next((box.payloads for box in read_sealed_boxes(BytesIO(boxes))), None),
        _tracks_in(boxes),
    )
    if (
        not count
        or run >> SESSION_ID_BITS
        or first_us >= NEVER_US
        or not 0 <= start_us < _LATEST_US
    ):
        raise ValueError("its note is out of range")
    fragment.header()
    return fragment


def _tracks_in(boxes: bytes) -> tuple[CodedMap, ...]:
    at = 0
    while (size := int.from_bytes(boxes[at : at + 4])) >= 8:
        if boxes.startswith(_TRACKS, at + 4):
            return tuple(tracks.read_maps(boxes[at + 4 + len(_TRACKS) : at + size]))
        at += size
    return ()


# MERGED: The recording's H.264: plain P frames after a key, which come out of x264 as they go in.

_PARAMETERS = "keyint=infinite:scenecut=0:repeat-headers=1:force-cfr=1"


def recording_format(frame: Frame) -> RecordingFormat:
    """H.264's 4:2:0 has even sides, so an odd one gains a pixel."""
    return RecordingFormat(
        frame.width + frame.width % 2, frame.height + frame.height % 2, frame.colours
    )


class RecordingEncoder:
    def __init__(self, shape: RecordingFormat, rate: Fraction, crf: int) -> None:
        self.format, self._count = shape, 0
        self._context = context = av.CodecContext.create("libx264", "w")
        context.width, context.height, context.pix_fmt = shape.width, shape.height, "yuv420p"
        # The real times are in the MP4. This rate only sets how much x264 spends on each frame.
        nominal = Fraction(min(max(round(rate), 1), 120))
        context.framerate, context.time_base, context.thread_count = nominal, 1 / nominal, 1
        context.colorspace = context.color_primaries = context.color_trc = int(shape.colours)
        context.color_range = 1
        options = {"preset": "veryfast", "tune": "zerolatency", "forced-idr": "1"}
        context.options = options | {"crf": str(crf), "x264-params": _PARAMETERS}

    def encode(self, frame: Frame, is_key: bool) -> bytes:
        luma = frame.y
        if luma.shape != (self.format.height, self.format.width):
            luma = np.pad(luma, [(0, side % 2) for side in luma.shape], "edge")
        picture = to_av((luma, frame.u, frame.v))
        picture.pts, self._count = self._count, self._count + 1
        picture.pict_type = PictureType.I if is_key else PictureType.NONE
        (packet,) = self._context.encode(picture)
        return mp4.from_annex_b(bytes(packet))


def decode_fragment(fragment: Fragment) -> Iterator[Frame]:
    """Their times are since 1970."""
    context = av.CodecContext.create("h264", "r")
    context.thread_count, context.options = 1, {"flags": "low_delay"}
    for sample, start_us in zip(fragment.samples, fragment.starts_us, strict=True):
        (picture,) = context.decode(av.Packet(mp4.to_annex_b(sample.data)))
        yield Frame(*planes_of(picture), start_us, fragment.format.colours)
