"""Matches private regions and tracks to their frames, and notices when some were lost.

Each description's FEC block carries the side data of all the frames that it spans, so either
description can supply it. A hole in a picture can be concealed, but lost side data cannot. The
block's manifest says how much there should be. Only a camera with a feedback channel sends one.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

from sidelight.media.tracks import CodedMap, Track, read_maps
from sidelight.privacy.payload import GopPayload
from sidelight.protocol.fec import FecManifest, FrameStamp
from sidelight_server.decoder.robust.contents import FecBlockContents
from sidelight_server.decoder.tracks import ITEM_OVERHEAD_BYTES, MAX_SIDE_DATA_BYTES

# Past this many spans, or MAX_SIDE_DATA_BYTES, the side data of the oldest counts as lost.
_MAX_SPANS = 1024


class ReceivedSideData(NamedTuple):
    """One frame's side data. Without a manifest, it counts as lacking."""

    gop_payload: GopPayload | None = None
    tracks: tuple[CodedMap, ...] = ()
    lacks_regions: bool = True
    lacks_tracks: bool = True


@dataclass(slots=True)
class _SpanSideData:
    """What arrived, in either description, for the frames that one FEC block spans."""

    manifest: FecManifest
    payloads: dict[int, GopPayload] = field(default_factory=dict)  # by their last frames' times
    tracks: dict[tuple[int, Track], CodedMap] = field(default_factory=dict)  # by time and track
    size: int = 0  # in bytes


class SideDataBuffer:
    """Holds side data from when its FEC block is decoded until its frames are output."""

    def __init__(self) -> None:
        # One more than the number of the last frame whose private regions reference a lost payload.
        self.damaged_until = 0
        self._spans: dict[int, _SpanSideData] = {}  # by the numbers of their last frames
        self._next_number = 0
        self._is_region_stream_intact = False

    def add(self, contents: FecBlockContents) -> None:
        header = contents.header
        assert header
        span = self._spans.setdefault(header.last_frame.number, _SpanSideData(header.manifest))
        for payload in contents.gop_payloads:
            span.payloads[payload.until_us] = payload
            span.size += payload.size + ITEM_OVERHEAD_BYTES
        for data in contents.tracks:
            for coded in read_maps(data):
                span.tracks[coded.time_us, coded.track] = coded
                span.size += len(coded.data) + ITEM_OVERHEAD_BYTES
        while len(self._spans) > _MAX_SPANS or self._size() > MAX_SIDE_DATA_BYTES:
            del self._spans[min(self._spans)]

    def take(self, frame: FrameStamp) -> ReceivedSideData:
        """Return a frame's side data. Frames must be asked for in order."""
        if frame.number != self._next_number:
            self._is_region_stream_intact = False
        self._next_number = frame.number + 1
        self._spans = {last: span for last, span in self._spans.items() if last >= frame.number}
        if not self._spans:
            self._is_region_stream_intact = False
            return ReceivedSideData()

        last_number = min(self._spans)
        span = self._spans[last_number]
        ends_us = [until_us for until_us in span.payloads if until_us >= frame.time_us]
        payload = span.payloads[min(ends_us)] if ends_us else None
        is_in_manifest = frame.number > last_number - span.manifest.frames
        if not is_in_manifest or len(span.payloads) < span.manifest.gop_payloads:
            self._is_region_stream_intact = False
        elif payload is None or payload.index == 0:  # Nothing earlier is referenced.
            self._is_region_stream_intact = True
        if is_in_manifest and not self._is_region_stream_intact:
            self.damaged_until = frame.number + 1

        tracks = (span.tracks.get((frame.time_us, track)) for track in Track)
        return ReceivedSideData(
            gop_payload=payload,
            tracks=tuple(coded for coded in tracks if coded is not None),
            lacks_regions=not self._is_region_stream_intact,
            lacks_tracks=not is_in_manifest or len(span.tracks) < span.manifest.tracks,
        )

    def _size(self) -> int:
        return sum(span.size for span in self._spans.values())
