"""A camera's recording: clips of it, and its frame at any time."""

import asyncio
from typing import Annotated

import msgspec
from aiohttp import web
from msgspec import Meta

from sidelight.times import to_datetime
from sidelight_server.api.clip_sender import ClipSender, still_rebuilding
from sidelight_server.api.context import (
    CONTEXT,
    heavy,
    no_such_camera,
)
from sidelight_server.api.guard import Authorization, authorization_of
from sidelight_server.api.openapi import RouteTable, query_of, time_parameter
from sidelight_server.api.sending import time_header
from sidelight_server.api.streams import WidthQuery
from sidelight_server.auth.rights import Permission
from sidelight_server.iiif.protocol import ParameterError
from sidelight_server.live import jpeg
from sidelight_server.recording import clips
from sidelight_server.recording.catalogue import ALL_TIME

routes = RouteTable()

FARTHEST_US = 10**17  # past what a calendar can be asked about

Time = Annotated[str, Meta(description="RFC 3339")]


class TimeSpanQuery(msgspec.Struct):
    start: Time = ""
    end: Time = ""


class _At(WidthQuery, kw_only=True):
    time: Time


@routes(
    "GET /api/v1/cameras/{name}/clip.mp4",
    Permission.EXPORT,
    {200: ("video/mp4",), 206: ("video/mp4",), 304: None},
    fails=(404, 410, 412, 416, 503),
    query=TimeSpanQuery,
)
async def clip(request: web.Request) -> web.StreamResponse:
    """The recording between two times, or all of it, as fragmented MP4.

    It has a length, a duration and byte ranges, unless it is too long to be measured in time.
    """
    name = await recorded_camera(request)
    span = span_of(request)
    label = f"-{to_datetime(span[0]):%Y%m%d-%H%M%S}Z" if 0 <= span[0] < FARTHEST_US else ""
    headers = {
        "Content-Type": "video/mp4",
        "Content-Disposition": f'inline; filename="{name}{label}.mp4"',
    }
    response = await ClipSender(request, name, span, headers).answer()
    if response is None:
        raise web.HTTPNotFound(
            text=f"{name} has no recording{' of that time' * (span != ALL_TIME)}"
        )
    return response


@routes(
    "GET /api/v1/cameras/{name}/frame.jpg",
    Permission.VIEW_PIXELS,
    {200: ("image/jpeg",)},
    fails=(404,),
    query=_At,
)
async def recorded_frame(request: web.Request) -> web.Response:
    """The frame that was showing at a time. Sidelight-Time says when it was captured."""
    permit, name, wanted = (
        authorization_of(request),
        await recorded_camera(request),
        query_of(request, _At),
    )
    shown, width, _ = await moment_at(permit, name, time_parameter("time", wanted.time))
    frame, asked = shown.frame, jpeg.halvings_for(width, wanted.width)
    body = await heavy(permit.context, lambda: jpeg.encode(frame, max(asked - shown.level, 0)))
    permit.is_limited = permit.sight.withholds(shown.level, asked)
    headers = time_header(frame.time_us)
    return web.Response(
        body=body, content_type="image/jpeg", headers=headers | await permit.headers_for(shown)
    )


async def moment_at(permit: Authorization, camera: str, time_us: int) -> clips.RecordedFrame:
    context, viewing = permit.context, permit.viewing
    if 0 <= time_us < FARTHEST_US:
        permit.check_time(time_us)
        if moment := await heavy(
            context, lambda: clips.frame_at(context.archive, camera, time_us, viewing)
        ):
            return moment
        if await asyncio.to_thread(context.archive.is_awaiting_rebuild, camera, time_us, time_us):
            raise still_rebuilding()
    raise web.HTTPNotFound(text=f"{camera} has no recording of that time")


async def recorded_camera(request: web.Request) -> str:
    """Footage outlives its camera's token."""
    context, name = request.app[CONTEXT], request.match_info["name"]
    if name in context.tokens.camera_titles() or name in await asyncio.to_thread(
        context.archive.catalogue.sizes
    ):
        return name
    raise no_such_camera(name)


def span_of(request: web.Request) -> tuple[int, int]:
    wanted = query_of(request, TimeSpanQuery)
    start_us = time_parameter("start", wanted.start) if wanted.start else ALL_TIME[0]
    end_us = time_parameter("end", wanted.end) if wanted.end else ALL_TIME[1]
    if end_us <= start_us:
        raise ParameterError("end", wanted.end, "is not after the start")
    return start_us, end_us
