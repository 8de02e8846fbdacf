"""The sealed layer inside an MP4: a `uuid` box after each fragment, which players skip."""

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
_KIND = b"uuid" + bytes.fromhex("b2d47e0a53c14f6e9a0c8e15d3f7624b")
_FIELDS, _ENTRY = struct.Struct(">BQQQQ"), struct.Struct(">QI")
_LARGEST = 16 * MAX_REGION_STREAM_BYTES


class SealedBox(NamedTuple):
    """It says that every frame of its fragment has a sealed layer, here or in an earlier box."""

    session_id: int
    first_us: int  # the first frame's time in the run,
    track_us: int  # and in the track
    duration_us: int
    payloads: tuple[GopPayload, ...]

    def to_bytes(self) -> bytes:
        parts = [_KIND, _FIELDS.pack(VERSION, *self[:4])]
        for bundle in self.payloads:
            data = bundle.to_bytes()
            parts += _ENTRY.pack(bundle.until_us, len(data)), data
        return (4 + sum(map(len, parts))).to_bytes(4) + b"".join(parts)


def read_sealed_boxes(file: IO[bytes]) -> Iterator[SealedBox]:
    """Raises SealError for one that cannot be read."""
    while len(head := file.read(4 + len(_KIND))) >= 8 and (size := int.from_bytes(head[:4])) >= 8:
        if head[4:] != _KIND:
            file.seek(size - len(head), os.SEEK_CUR)
            continue
        body = file.read(min(max(size - len(head), 0), _LARGEST))
        try:
            yield _parse(body)
        except (struct.error, ProtocolError):
            raise SealError("a sealed layer is damaged, or the file is cut short") from None


def _parse(body: bytes) -> SealedBox:
    (version, run, first_us, track_us, duration_us), bundles = _FIELDS.unpack_from(body), []
    if version != VERSION:
        raise SealError("a sealed layer is damaged, or a newer Sidelight wrote it")
    at = _FIELDS.size
    while at < len(body):
        until_us, size = _ENTRY.unpack_from(body, at)
        at += _ENTRY.size + size
        bundles.append(GopPayload.parse(body[at - size : at], until_us))
    return SealedBox(run, first_us, track_us, duration_us, tuple(bundles))


# MERGED: Restores the private regions of an exported clip, or of a segment's own file.

_MICROSECOND = Fraction(1, 10**6)
_CRF = 16


def restored_frames(path: Path, keys: Keyring) -> Iterator[RestoredFrame]:
    """Their times are those of the clip."""
    with path.open("rb") as file:
        boxes, veil, fault = read_sealed_boxes(file), RegionRestorer(-1), None
        box: SealedBox | None = None
        for frame in _frames(path):
            while not fault and (box is None or frame.time_us >= box.track_us + box.duration_us):
                try:
                    if (box := next(boxes, None)) is None:
                        break
                except SealError as error:
                    fault = error
                else:
                    veil = (
                        veil
                        if veil.session_id == box.session_id
                        else RegionRestorer(box.session_id)
                    )
                    veil.add(box.payloads)
            if fault or box is None or frame.time_us < box.track_us:
                yield RestoredFrame(frame, errors=[fault] if fault else [])
            else:
                yield veil.restore(frame, frame.time_us - box.track_us + box.first_us, keys)


def write_mp4(frames: Iterable[Frame], file: IO[bytes]) -> None:
    """At the first frame's size."""
    with av.open(file, "w", "mp4") as container:
        stream, size = (
            container.add_stream(
                "libx264", rate=15, options={"crf": str(_CRF), "preset": "veryfast", "bf": "0"}
            ),
            None,
        )
        assert isinstance(stream, av.VideoStream)
        context = stream.codec_context
        stream.time_base = context.time_base = _MICROSECOND
        for frame in frames:
            if size is None:
                size = context.width, context.height = frame.width, frame.height
                context.colorspace = int(frame.colours)
            picture = to_av(
                (frame if size == (frame.width, frame.height) else resize(frame, *size)).planes
            )
            picture.pts, picture.time_base = frame.time_us, _MICROSECOND
            container.mux(stream.encode(picture))
        container.mux(stream.encode(None))


def _frames(path: Path) -> Iterator[Frame]:
    convert = FrameConverter(str(path))
    try:
        with path.open("rb") as file, av.open(file, "r", "mp4") as container:
            for picture in container.decode(container.streams.video[:1] or ()):
                assert isinstance(picture, av.VideoFrame)
                yield convert(picture, round(1e6 * (picture.time or 0)))
    except (av.FFmpegError, AssertionError):
        raise SidelightError("it is not a sound MP4 clip or LAR still") from None
