"""A camera's timeline: what is recorded, and when something moved."""

import asyncio
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from datetime import datetime
from itertools import pairwise
from typing import Annotated

import msgspec
from aiohttp import web
from msgspec import Meta

from sidelight.times import to_datetime
from sidelight_server.api.context import CONTEXT
from sidelight_server.api.guard import authorization_of, now_us
from sidelight_server.api.openapi import RouteTable, answer
from sidelight_server.api.recordings import TimeSpanQuery, recorded_camera, span_of
from sidelight_server.auth.rights import Permission, Rights
from sidelight_server.recording.archive import Archive
from sidelight_server.recording.catalogue import RecordingSegment

routes = RouteTable()

MOST_LISTED = 5000  # spans, and events
# Within a run, a gap of this share of a frame's duration means that a frame is missing.
_MISSING_SHARE = 0.75
_SEAM_US = 250_000  # between two runs, a shorter gap does not end a span
_LONGEST_BRIDGED_US = 10_000_000


class Span(msgspec.Struct):
    start: datetime
    end: datetime
    frames: int
    bytes: int
    missing_s: Annotated[
        float, Meta(description="In short gaps, which are bridged only if there are too many")
    ] = 0.0


class MotionEvent(msgspec.Struct):
    start: datetime
    end: datetime
    peak: Annotated[float, Meta(description="The greatest share of a frame that moved")]


class Timeline(msgspec.Struct):
    spans: Annotated[
        list[Span], Meta(description="One ends where a frame is missing; they may pass the query")
    ]
    events: list[MotionEvent]
    is_cut: Annotated[bool, Meta(description="There were too many, and the oldest are left out")]
    now: datetime
    latest: Annotated[datetime | None, Meta(description="The end of the camera's whole recording")]
    is_incomplete: Annotated[
        bool, Meta(description="The catalogue is being rebuilt, and does not list all of this yet")
    ]


@dataclass(slots=True)
class _UnbrokenFootage:
    start_us: int
    end_us: int
    frames: int
    bytes: int
    missing_us: int = 0

    def extend(self, later: "_UnbrokenFootage") -> None:
        self.end_us = max(self.end_us, later.end_us)
        self.frames += later.frames
        self.bytes += later.bytes


@routes(
    "GET /api/v1/cameras/{name}/timeline",
    Permission.VIEW_METADATA,
    {200: Timeline},
    fails=(404,),
    query=TimeSpanQuery,
)
async def timeline(request: web.Request) -> web.Response:
    """What is recorded between two times, and when something moved."""
    name, span, rights = (
        await recorded_camera(request),
        span_of(request),
        authorization_of(request).rights,
    )
    archive = request.app[CONTEXT].archive
    return answer(await asyncio.to_thread(_timeline, archive, name, *span, rights))


def _timeline(
    archive: Archive, camera: str, start_us: int, end_us: int, rights: Rights
) -> Timeline:
    catalogue = archive.catalogue
    now = now_us()
    start_us = rights.earliest_visible(start_us, now)
    footage = _bridged(
        list(_unbroken(catalogue.segments_in(camera, start_us, end_us), rights, now))
    )
    spans = [
        Span(
            to_datetime(own.start_us),
            to_datetime(own.end_us),
            own.frames,
            own.bytes,
            own.missing_us / 1e6,
        )
        for own in footage[-MOST_LISTED:]
    ]
    events = [
        MotionEvent(to_datetime(first_us), to_datetime(last_us), round(own.peak, 4))
        for own in catalogue.events_in(camera, start_us, end_us, MOST_LISTED + 1)
        for first_us, last_us in rights.visible_spans(own.start_us, own.end_us, now)
    ]
    is_cut = max(len(footage), len(events)) > MOST_LISTED
    latest_us = catalogue.end_of(camera)
    latest = to_datetime(latest_us) if latest_us and rights.allows_footage(latest_us, now) else None
    is_incomplete = archive.is_awaiting_rebuild(camera, start_us, end_us)
    return Timeline(spans, events[-MOST_LISTED:], is_cut, to_datetime(now), latest, is_incomplete)


def _unbroken(
    segments: Iterable[RecordingSegment], rights: Rights, now: int
) -> Iterator[_UnbrokenFootage]:
    """Join the segments, as far as the role may see them, wherever no frame is missing."""
    current: _UnbrokenFootage | None = None
    previous: RecordingSegment | None = None
    for segment in segments:
        for first_us, last_us in rights.visible_spans(segment.start_us, segment.end_us, now):
            share = (last_us - first_us) / (segment.end_us - segment.start_us)
            frames, size = round(share * segment.frames), round(share * segment.bytes)
            piece = _UnbrokenFootage(first_us, last_us, frames, size)
            if current and previous and _follows(previous, segment, first_us - current.end_us):
                current.extend(piece)
            else:
                if current:
                    yield current
                current = piece
            previous = segment
    if current:
        yield current


def _follows(earlier: RecordingSegment, later: RecordingSegment, gap_us: int) -> bool:
    """Within a run the frames' own times tell, since two lanes may be dated a little apart."""
    if earlier.run != later.run or earlier is later:
        return gap_us <= _SEAM_US
    duration_us = earlier.end_us - earlier.start_us
    frame_us = max(
        duration_us - (earlier.last_us - earlier.first_us), duration_us // earlier.frames
    )
    missing_us = later.first_us - earlier.first_us - duration_us
    return missing_us < _MISSING_SHARE * frame_us and gap_us <= max(_SEAM_US, frame_us)


def _bridged(footage: list[_UnbrokenFootage]) -> list[_UnbrokenFootage]:
    """Bridge the shortest gaps if there are too many spans to list, and count what they hide."""
    if len(footage) <= MOST_LISTED:
        return footage
    gaps = sorted(later.start_us - earlier.end_us for earlier, later in pairwise(footage))
    longest_us = min(gaps[-MOST_LISTED], _LONGEST_BRIDGED_US)
    joined = footage[:1]
    for later in footage[1:]:
        if (gap_us := later.start_us - joined[-1].end_us) > longest_us:
            joined.append(later)
        else:
            joined[-1].missing_us += max(gap_us, 0)
            joined[-1].extend(later)
    return joined
