"""A fragment: a few seconds of recorded H.264 that decode by themselves.

A fragment is a key frame and then plain P frames. x264 outputs each frame as soon as it is given,
so a fragment can be closed at any frame.

A recording segment is an ordinary fragmented MP4 file. In it, each fragment is these boxes:

    uuid              its descriptor: whose frames these are, and a checksum of the boxes below
    prft, moof, mdat  the frames, as in any fragmented MP4
    uuid              its encrypted private regions, if it has any
    uuid              its depth maps and masks, if it has any

Players skip the `uuid` boxes. A reader finds fragments by searching for descriptors, so damage
costs only the fragments that it touches, and the catalogue can be rebuilt from the files.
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

VERSION = 1  # of the descriptor

_DESCRIPTOR_LAYOUT = struct.Struct(">BQQqIHHBiiHII")  # the fields of _FragmentDescriptor
_CRC_BYTES = 4
_DESCRIPTOR_BYTES = _DESCRIPTOR_LAYOUT.size + _CRC_BYTES
_DESCRIPTOR_TYPE = b"uuid" + bytes.fromhex("6f1c5d0e9b7a4c3e8d21a47c53b0e9f4")
_TRACKS_TYPE = b"uuid" + bytes.fromhex("3e8a61c7f04d4b9295d0c2b7a81f5e36")
# Every descriptor box starts with the same size and type, so those serve as a sync word.
_SYNC_WORD = (4 + len(_DESCRIPTOR_TYPE) + _DESCRIPTOR_BYTES).to_bytes(4) + _DESCRIPTOR_TYPE
_SEARCH_BYTES = 4096  # that are read at a time to find a sync word
_MOTION_PEAK_SCALE = 65535  # the stored value of a peak of 1
_MAX_START_US = 1 << 57  # since 1970; a date can still be made of this

_X264_PARAMETERS = "keyint=infinite:scenecut=0:repeat-headers=1:force-cfr=1"
_MAX_NOMINAL_RATE = 120  # frames a second
_LIMITED_RANGE = 1  # FFmpeg's AVCOL_RANGE_MPEG


class FragmentMotion(NamedTuple):
    """The motion in a fragment. Its times are counted from the fragment's start."""

    from_us: int
    until_us: int
    peak: float  # the greatest share of a frame's blocks that moved


_NO_MOTION = FragmentMotion(from_us=-1, until_us=-1, peak=0)  # as a descriptor stores it


class RecordingFormat(NamedTuple):
    """The size and colour space of recorded frames."""

    width: int
    height: int
    colours: Colours


class _FragmentDescriptor(NamedTuple):
    """The fields of the box that goes before a fragment in a segment. Their CRC-32 follows them."""

    version: int
    session_id: int
    first_us: int
    start_us: int
    frame_count: int
    width: int
    height: int
    colours: int
    motion_from_us: int
    motion_until_us: int
    motion_peak: int
    boxes_size: int
    boxes_crc: int

    def to_box(self) -> bytes:
        fields = _DESCRIPTOR_LAYOUT.pack(*self)
        return _SYNC_WORD + fields + zlib.crc32(fields).to_bytes(_CRC_BYTES)

    def motion(self) -> FragmentMotion | None:
        if self.motion_from_us < 0:
            return None
        peak = self.motion_peak / _MOTION_PEAK_SCALE
        return FragmentMotion(self.motion_from_us, self.motion_until_us, peak)

    def is_in_range(self) -> bool:
        return (
            self.frame_count > 0
            and self.session_id < 1 << SESSION_ID_BITS
            and self.first_us < NEVER_US
            and 0 <= self.start_us < _MAX_START_US
        )


@dataclass(frozen=True, slots=True)
class Fragment:
    """Encoded frames that begin with a key frame, and their side data."""

    session_id: int
    first_us: int  # the first frame's time in the camera's capture session
    start_us: int  # the first frame's time since 1970
    format: RecordingFormat
    samples: tuple[Mp4Sample, ...]
    motion: FragmentMotion | None = None
    # None if the frames have no private regions. Otherwise, those of the payloads that they need
    # which no earlier fragment has.
    gop_payloads: tuple[GopPayload, ...] | None = None
    tracks: tuple[CodedMap, ...] = ()  # these are stored in segments, and never go into a clip

    @property
    def duration_us(self) -> int:
        return sum(sample.duration_us for sample in self.samples)

    @property
    def last_us(self) -> int:
        """The last frame's time in the camera's capture session."""
        return self.first_us + self.duration_us - self.samples[-1].duration_us

    @property
    def end_us(self) -> int:
        """When the last frame ends, since 1970."""
        return self.start_us + self.duration_us

    @property
    def starts_us(self) -> list[int]:
        """When each frame starts, since 1970."""
        durations_us = (sample.duration_us for sample in self.samples[:-1])
        return list(accumulate(durations_us, initial=self.start_us))

    def with_duration(self, duration_us: int) -> Fragment:
        """Return a copy whose last frame is lengthened or shortened to give this duration."""
        last = self.samples[-1]
        adjusted = Mp4Sample(last.data, last.duration_us + duration_us - self.duration_us)
        return replace(self, samples=(*self.samples[:-1], adjusted))

    def header(self, duration_us: int = 0) -> bytes:
        """Return the header of an MP4 file that begins with this fragment.

        `duration_us` is that of the whole file, or 0 if it is not known.
        """
        return mp4.header(self.samples[0].data, self.format.width, self.format.height, duration_us)

    def boxes(self, number: int, time_us: int) -> bytes:
        """Return the fragment as it is in a clip, with this sequence number and track time."""
        boxes = mp4.fragment(self.samples, number, time_us, self.start_us)
        if self.gop_payloads is None:
            return boxes
        private_regions = SealedBox(
            self.session_id, self.first_us, time_us, self.duration_us, self.gop_payloads
        )
        return boxes + private_regions.to_bytes()

    def to_segment_bytes(self, number: int, time_us: int) -> bytes:
        """Return the fragment as it is in a segment: `boxes`, with its descriptor and tracks."""
        boxes = self.boxes(number, time_us)
        if maps := tracks.write_maps(self.tracks):
            boxes += (4 + len(_TRACKS_TYPE) + len(maps)).to_bytes(4) + _TRACKS_TYPE + maps
        motion = self.motion or _NO_MOTION
        descriptor = _FragmentDescriptor(
            version=VERSION,
            session_id=self.session_id,
            first_us=self.first_us,
            start_us=self.start_us,
            frame_count=len(self.samples),
            width=self.format.width,
            height=self.format.height,
            colours=self.format.colours,
            motion_from_us=motion.from_us,
            motion_until_us=motion.until_us,
            motion_peak=round(_MOTION_PEAK_SCALE * motion.peak),
            boxes_size=len(boxes),
            boxes_crc=zlib.crc32(boxes),
        )
        return descriptor.to_box() + boxes


# Encoding and decoding the frames.


def recording_format(frame: Frame) -> RecordingFormat:
    """Return the format to record a frame in. H.264's 4:2:0 needs even sides, so odd ones grow."""
    width = frame.width + frame.width % 2
    height = frame.height + frame.height % 2
    return RecordingFormat(width, height, frame.colours)


class RecordingEncoder:
    """Encodes frames of one format as H.264, with no delay."""

    def __init__(self, format: RecordingFormat, rate: Fraction, crf: int) -> None:
        self.format = format
        self._frame_count = 0
        # The real times are in the MP4. This rate only sets how much x264 spends on each frame.
        nominal_rate = Fraction(min(max(round(rate), 1), _MAX_NOMINAL_RATE))
        context = av.CodecContext.create("libx264", "w")
        context.width = format.width
        context.height = format.height
        context.pix_fmt = "yuv420p"
        context.framerate = nominal_rate
        context.time_base = 1 / nominal_rate
        context.thread_count = 1
        context.colorspace = int(format.colours)
        context.color_primaries = int(format.colours)
        context.color_trc = int(format.colours)
        context.color_range = _LIMITED_RANGE
        context.options = {
            "preset": "veryfast",
            "tune": "zerolatency",
            "forced-idr": "1",
            "crf": str(crf),
            "x264-params": _X264_PARAMETERS,
        }
        self._context = context

    def encode(self, frame: Frame, is_key: bool) -> bytes:
        """Return the frame as the data of an MP4 sample."""
        luma = frame.y
        if luma.shape != (self.format.height, self.format.width):
            luma = np.pad(luma, [(0, side % 2) for side in luma.shape], "edge")
        picture = to_av((luma, frame.u, frame.v))
        picture.pts = self._frame_count
        picture.pict_type = PictureType.I if is_key else PictureType.NONE
        self._frame_count += 1
        (packet,) = self._context.encode(picture)
        return mp4.from_annex_b(bytes(packet))


def decode_fragment(fragment: Fragment) -> Iterator[Frame]:
    """Yield a fragment's frames, with their times since 1970."""
    context = av.CodecContext.create("h264", "r")
    context.thread_count = 1
    context.options = {"flags": "low_delay"}
    for sample, start_us in zip(fragment.samples, fragment.starts_us, strict=True):
        (picture,) = context.decode(av.Packet(mp4.to_annex_b(sample.data)))
        yield Frame(*planes_of(picture), start_us, fragment.format.colours)


# Reading segments.


def read_fragments(file: IO[bytes], size: int) -> Iterator[tuple[Fragment, int]]:
    """Yield intact fragments in a segment's first `size` bytes, each with the offset of its end.

    Only one fragment is in memory at a time.
    """
    search_from = 0
    while (sync_at := _find_sync_word(file, search_from, size)) is not None:
        # If this fragment is damaged, the search goes on from just after its sync word.
        search_from = file.seek(sync_at + len(_SYNC_WORD))
        descriptor = _parse_descriptor(file.read(min(_DESCRIPTOR_BYTES, size - search_from)))
        if descriptor is None:
            continue
        end = search_from + _DESCRIPTOR_BYTES + descriptor.boxes_size
        if end > size:
            continue
        boxes = file.read(descriptor.boxes_size)
        if zlib.crc32(boxes) != descriptor.boxes_crc:
            continue
        try:
            fragment = _parse_fragment(descriptor, boxes)
        except ValueError, struct.error, SidelightError:
            continue
        search_from = end
        yield fragment, end


def _find_sync_word(file: IO[bytes], start: int, end: int) -> int | None:
    # The reads overlap, so that a sync word is found where it straddles two of them.
    for offset in range(start, end, _SEARCH_BYTES - len(_SYNC_WORD)):
        file.seek(offset)
        index = file.read(min(_SEARCH_BYTES, end - offset)).find(_SYNC_WORD)
        if index >= 0:
            return offset + index
    return None


def _parse_descriptor(data: bytes) -> _FragmentDescriptor | None:
    """Return the descriptor in these bytes, or None if it is cut short or damaged."""
    fields = data[:-_CRC_BYTES]
    if len(data) < _DESCRIPTOR_BYTES or zlib.crc32(fields) != int.from_bytes(data[-_CRC_BYTES:]):
        return None
    descriptor = _FragmentDescriptor._make(_DESCRIPTOR_LAYOUT.unpack(fields))
    if descriptor.version != VERSION:
        raise SidelightError("a newer Sidelight wrote it")
    return descriptor


def _parse_fragment(descriptor: _FragmentDescriptor, boxes: bytes) -> Fragment:
    check_size(descriptor.width, descriptor.height)
    if not descriptor.is_in_range():
        raise ValueError("its descriptor is out of range")
    fragment = Fragment(
        session_id=descriptor.session_id,
        first_us=descriptor.first_us,
        start_us=descriptor.start_us,
        format=RecordingFormat(descriptor.width, descriptor.height, Colours(descriptor.colours)),
        samples=tuple(mp4.samples_in(boxes, descriptor.frame_count)),
        motion=descriptor.motion(),
        gop_payloads=next((box.payloads for box in read_sealed_boxes(BytesIO(boxes))), None),
        tracks=_tracks_in(boxes),
    )
    fragment.header()  # raises ValueError if the first frame lacks its parameter sets
    return fragment


def _tracks_in(boxes: bytes) -> tuple[CodedMap, ...]:
    offset = 0
    while (size := int.from_bytes(boxes[offset : offset + 4])) >= mp4.BOX_HEADER_BYTES:
        if boxes.startswith(_TRACKS_TYPE, offset + 4):
            return tuple(tracks.read_maps(boxes[offset + 4 + len(_TRACKS_TYPE) : offset + size]))
        offset += size
    return ()
