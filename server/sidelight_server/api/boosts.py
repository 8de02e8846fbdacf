"""Regions of live video that the camera codes more finely for a while."""

import time
from typing import Annotated

import msgspec
from aiohttp import web
from msgspec import Meta

from sidelight.coding import MAX_QP
from sidelight.errors import SidelightError
from sidelight.rect import Rect
from sidelight.times import DurationError, duration_in
from sidelight.wz.quantiser import MAX_BOOSTS
from sidelight_server.api.context import (
    CONTEXT,
)
from sidelight_server.api.feeds import connected, named_feed
from sidelight_server.api.guard import authorization_of, now_us
from sidelight_server.api.openapi import RouteTable, answer, body_of
from sidelight_server.auth.rights import Permission
from sidelight_server.live.boosts import ActiveBoost
from sidelight_server.live.feed import CameraFeed

routes = RouteTable()

_LONGEST_S = 3600


class BoostRequest(msgspec.Struct, forbid_unknown_fields=True):
    """The rectangle is in the pixels of the video."""

    x: Annotated[int, Meta(ge=0)]
    y: Annotated[int, Meta(ge=0)]
    width: Annotated[int, Meta(ge=1)]
    height: Annotated[int, Meta(ge=1)]
    qp: Annotated[int, Meta(ge=1, le=MAX_QP, description="On the scale of the camera's qp")] = 16
    seconds: (
        Annotated[float, Meta(gt=0, le=_LONGEST_S)]
        | Annotated[str, Meta(description="A duration such as 90s or 10m")]
    ) = 30


class Boost(msgspec.Struct):
    id: str
    x: int
    y: int
    width: int
    height: int
    qp: int
    seconds_left: float
    bytes: Annotated[int, Meta(description="All the video's, since the boost began")]
    extra_bytes: Annotated[int, Meta(description="Those beyond the rate that it had just before")]


class BoostList(msgspec.Struct):
    boosts: list[Boost]


@routes(
    "GET /api/v1/cameras/{name}/boosts",
    Permission.VIEW_METADATA,
    {200: BoostList},
    fails=(404,),
    is_at_decoder=True,
)
async def list_boosts(request: web.Request) -> web.Response:
    """The boosts that have not lapsed."""
    authorization_of(request).check_time(now_us(), is_live=True)
    return answer(BoostList(boosts_of(named_feed(request))))


@routes(
    "POST /api/v1/cameras/{name}/boosts",
    Permission.BOOST,
    {201: Boost},
    fails=(404, 409, 413),
    body=BoostRequest,
    is_at_decoder=True,
)
async def add_boost(request: web.Request) -> web.Response:
    """Have a region of the video coded more finely, until the boost lapses."""
    named_feed(request)
    authorization_of(request).check_time(now_us(), is_live=True)
    wanted = await body_of(request, BoostRequest)
    seconds = _seconds(wanted.seconds)
    (feed, session), now = connected(request), time.monotonic()
    if session.is_one_way:
        raise web.HTTPConflict(text=f"{feed.name}'s link is one-way, so it cannot be asked")
    if feed.latest is None:
        raise web.HTTPConflict(text=f"{feed.name} has not sent a frame yet")
    frame, region = feed.latest.decoded.frame, Rect(wanted.x, wanted.y, wanted.width, wanted.height)
    try:
        region = region.clipped_to_picture(frame.width, frame.height)
    except SidelightError as error:
        raise web.HTTPBadRequest(text=str(error)) from error
    if len(feed.boosts.active(now)) >= MAX_BOOSTS:
        raise web.HTTPConflict(text=f"{feed.name} is at its limit of {MAX_BOOSTS} boosts")
    added = feed.boosts.add(region, wanted.qp, seconds, feed.meter, now)
    session.send_boosts()
    return answer(_described(added, now), 201)


@routes(
    "DELETE /api/v1/cameras/{name}/boosts/{id}",
    Permission.BOOST,
    {204: None},
    fails=(404,),
    is_at_decoder=True,
)
async def end_boost(request: web.Request) -> web.Response:
    """End a boost now."""
    feed = named_feed(request)
    feed.boosts.active(time.monotonic())
    if not feed.boosts.remove(request.match_info["id"]):
        raise web.HTTPNotFound(text="there is no such boost; it may have lapsed")
    if session := request.app[CONTEXT].acceptor.sessions.get(feed.name):
        session.send_boosts()
    return web.Response(status=204)


def boosts_of(feed: CameraFeed) -> list[Boost]:
    now = time.monotonic()
    return [_described(request, now) for request in feed.boosts.active(now)]


def _seconds(given: float | str) -> float:
    try:
        seconds = duration_in("s", given) if isinstance(given, str) else given
    except DurationError as error:
        raise web.HTTPBadRequest(text=f"seconds: {error}") from error
    if not 0 < seconds <= _LONGEST_S:
        raise web.HTTPBadRequest(text=f"seconds must be over 0 and at most {_LONGEST_S}: {given}")
    return seconds


def _described(request: ActiveBoost, now: float) -> Boost:
    size = request.video_bytes
    extra = max(round(size - request.baseline_bytes_per_s * (now - request.start)), 0)
    return Boost(request.id, *request.region, request.qp, round(request.end - now, 3), size, extra)
