"""The sealed layer in MP4 files: exported clips and recording segments.

A `uuid` box, which players skip, follows each fragment that has private regions. This module
writes and reads those boxes, and restores a file's frames from them.
"""

import os
import struct
from collections.abc import Iterable, Iterator
from fractions import Fraction
from pathlib import Path
from typing import IO, NamedTuple

import av

from sidelight.errors import ProtocolError, SidelightError
from sidelight.keys import Keyring, SealError
from sidelight.media.frame import Frame, FrameConverter, resize, to_av
from sidelight.privacy.payload import MAX_REGION_STREAM_BYTES, GopPayload
from sidelight.privacy.restorer import RegionRestorer, RestoredFrame

VERSION = 1
_BOX_TYPE = b"uuid" + bytes.fromhex("b2d47e0a53c14f6e9a0c8e15d3f7624b")
_SIZE_BYTES = 4  # every box begins with its size
_MIN_BOX_BYTES = 8  # a size and a type
_MAX_BODY_BYTES = 16 * MAX_REGION_STREAM_BYTES
_FIELDS = struct.Struct(">BQQQQ")  # the version, and the first four fields of `SealedBox`
_PAYLOAD_HEADER = struct.Struct(">QI")  # a GOP payload's time and size

_MICROSECOND = Fraction(1, 10**6)
_X264_OPTIONS = {"crf": "16", "preset": "veryfast", "bf": "0"}


class SealedBox(NamedTuple):
    """States that every frame of a fragment has a sealed layer, here or in an earlier box."""

    session_id: int
    first_us: int  # the time of the fragment's first frame in the capture session
    track_us: int  # the time of that frame in the MP4 track
    duration_us: int
    payloads: tuple[GopPayload, ...]

    def to_bytes(self) -> bytes:
        parts = [
            _BOX_TYPE,
            _FIELDS.pack(VERSION, self.session_id, self.first_us, self.track_us, self.duration_us),
        ]
        for payload in self.payloads:
            data = payload.to_bytes()
            parts += [_PAYLOAD_HEADER.pack(payload.until_us, len(data)), data]
        size = _SIZE_BYTES + sum(map(len, parts))
        return size.to_bytes(_SIZE_BYTES) + b"".join(parts)


def read_sealed_boxes(file: IO[bytes]) -> Iterator[SealedBox]:
    """Yield a file's sealed boxes, and skip all others. Raise SealError at a damaged one."""
    while True:
        header = file.read(_SIZE_BYTES + len(_BOX_TYPE))
        size = int.from_bytes(header[:_SIZE_BYTES])
        if len(header) < _MIN_BOX_BYTES or size < _MIN_BOX_BYTES:
            return
        body_size = size - len(header)
        if header[_SIZE_BYTES:] != _BOX_TYPE:
            file.seek(body_size, os.SEEK_CUR)
            continue
        body = file.read(min(max(body_size, 0), _MAX_BODY_BYTES))
        try:
            yield _parse_box(body)
        except struct.error, ProtocolError:
            raise SealError("a sealed layer is damaged, or the file is cut short") from None


def _parse_box(body: bytes) -> SealedBox:
    version, session_id, first_us, track_us, duration_us = _FIELDS.unpack_from(body)
    if version != VERSION:
        raise SealError("a sealed layer is damaged, or a newer Sidelight wrote it")
    payloads = []
    offset = _FIELDS.size
    while offset < len(body):
        until_us, size = _PAYLOAD_HEADER.unpack_from(body, offset)
        offset += _PAYLOAD_HEADER.size
        payloads.append(GopPayload.parse(body[offset : offset + size], until_us))
        offset += size
    return SealedBox(session_id, first_us, track_us, duration_us, tuple(payloads))


def restored_frames(path: Path, keys: Keyring) -> Iterator[RestoredFrame]:
    """Yield a file's frames, at their times in the track, with their regions restored.

    From a damaged box on, each frame comes unrestored, with that error.
    """
    with path.open("rb") as file:
        boxes = read_sealed_boxes(file)
        box: SealedBox | None = None
        restorer: RegionRestorer | None = None
        frames = _decode_frames(path)
        for frame in frames:
            # Read on to the first box whose fragment has not ended by this frame.
            while box is None or frame.time_us >= box.track_us + box.duration_us:
                try:
                    box = next(boxes, None)
                except SealError as error:
                    yield RestoredFrame(frame, errors=[error])
                    for later_frame in frames:
                        yield RestoredFrame(later_frame, errors=[error])
                    return
                if box is None:
                    break
                if restorer is None or restorer.session_id != box.session_id:
                    restorer = RegionRestorer(box.session_id)
                restorer.add(box.payloads)
            if box is None or restorer is None or frame.time_us < box.track_us:
                yield RestoredFrame(frame)
            else:
                session_time_us = frame.time_us - box.track_us + box.first_us
                yield restorer.restore(frame, session_time_us, keys)


def _decode_frames(path: Path) -> Iterator[Frame]:
    convert = FrameConverter(str(path))
    try:
        with path.open("rb") as file, av.open(file, "r", "mp4") as container:
            for picture in container.decode(container.streams.video[:1] or ()):
                assert isinstance(picture, av.VideoFrame)
                yield convert(picture, round(1e6 * (picture.time or 0)))
    except av.FFmpegError, AssertionError:
        raise SidelightError("it is not a sound MP4 clip or LAR still") from None


def write_mp4(frames: Iterable[Frame], file: IO[bytes]) -> None:
    """Write frames as plain H.264 in MP4, all scaled to the size of the first."""
    with av.open(file, "w", "mp4") as container:
        stream = container.add_stream("libx264", rate=15, options=dict(_X264_OPTIONS))
        assert isinstance(stream, av.VideoStream)
        context = stream.codec_context
        context.time_base = _MICROSECOND
        stream.time_base = _MICROSECOND
        size = None
        for frame in frames:
            if size is None:
                size = frame.width, frame.height
                context.width, context.height = size
                context.colorspace = int(frame.colours)
            scaled = frame if (frame.width, frame.height) == size else resize(frame, *size)
            picture = to_av(scaled.planes)
            picture.pts = frame.time_us
            picture.time_base = _MICROSECOND
            container.mux(stream.encode(picture))
        container.mux(stream.encode(None))
