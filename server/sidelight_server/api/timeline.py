"""A camera's timeline: what is recorded, and when something moved."""

import asyncio
from datetime import datetime
from typing import Annotated

import msgspec
from aiohttp import web
from msgspec import Meta

from sidelight.times import as_time
from sidelight_server.access.rights import Need, Rights
from sidelight_server.api.context import (
    CONTEXT,
)
from sidelight_server.api.guard import now_us, permit_of
from sidelight_server.api.openapi import Routes, answer
from sidelight_server.api.recordings import Between, recorded_camera, span_of
from sidelight_server.store.catalogue import Catalogue
from sidelight_server.store.verify import ALL_TIME

routes = Routes()

MOST_LISTED = 5000  # spans, and events
_SEAM_US = 250_000  # a shorter gap does not end a span


class Span(msgspec.Struct):
    start: datetime
    end: datetime
    frames: int
    bytes: int


class MotionEvent(msgspec.Struct):
    start: datetime
    end: datetime
    peak: Annotated[float, Meta(description="The greatest share of a frame that moved")]


class Timeline(msgspec.Struct):
    spans: Annotated[list[Span], Meta(description="Without gaps; they may reach past the query")]
    events: list[MotionEvent]
    is_cut: Annotated[bool, Meta(description="There were too many, and the oldest are left out")]
    now: datetime
    latest: Annotated[datetime | None, Meta(description="The end of the camera's whole recording")]


@routes(
    "GET /api/v1/cameras/{name}/timeline", Need.LOOK, {200: Timeline}, fails=(404,), query=Between
)
async def timeline(request: web.Request) -> web.Response:
    """What is recorded between two times, and when something moved."""
    name, span, rights = await recorded_camera(request), span_of(request), permit_of(request).rights
    catalogue = request.app[CONTEXT].archive.catalogue
    return answer(await asyncio.to_thread(_timeline, catalogue, name, *span, rights))


def _timeline(
    catalogue: Catalogue, camera: str, start_us: int, end_us: int, rights: Rights
) -> Timeline:
    spans: list[Span] = []
    reached_us, now = ALL_TIME[0], now_us()
    start_us = rights.earliest(start_us, now)
    for segment in catalogue.segments_in(camera, start_us, end_us):
        for first_us, last_us in rights.spans(segment.start_us, segment.end_us, now):
            if first_us > reached_us + _SEAM_US:
                spans.append(Span(as_time(first_us), as_time(last_us), 0, 0))
            reached_us, share = (
                max(reached_us, last_us),
                (last_us - first_us) / (segment.end_us - segment.start_us),
            )
            spans[-1].end = as_time(reached_us)
            spans[-1].frames += round(share * segment.frames)
            spans[-1].bytes += round(share * segment.bytes)
    events = [
        MotionEvent(as_time(first_us), as_time(last_us), round(own.peak, 4))
        for own in catalogue.events_in(camera, start_us, end_us, MOST_LISTED + 1)
        for first_us, last_us in rights.spans(own.start_us, own.end_us, now)
    ]
    is_cut, latest_us = max(len(spans), len(events)) > MOST_LISTED, catalogue.end_of(camera)
    latest = as_time(latest_us) if latest_us and rights.allows(latest_us, now) else None
    return Timeline(spans[-MOST_LISTED:], events[-MOST_LISTED:], is_cut, as_time(now), latest)
