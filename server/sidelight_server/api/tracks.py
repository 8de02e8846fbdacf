"""A camera's depth maps and masks, as exact PNG files."""

from typing import Annotated

import msgspec
from aiohttp import web

from sidelight.errors import ProtocolError
from sidelight.media.tracks import CodedMap, Track
from sidelight_server.api.context import heavy
from sidelight_server.api.feeds import named_feed
from sidelight_server.api.guard import Authorization, authorization_of
from sidelight_server.api.openapi import RouteTable, query_of, time_parameter
from sidelight_server.api.recordings import FARTHEST_US, recorded_camera
from sidelight_server.api.sending import send_body, time_header
from sidelight_server.auth.rights import Permission
from sidelight_server.live import tracks
from sidelight_server.recording import clips

routes = RouteTable()
_ANSWERS = {200: ("image/png",)}
_DECODING_BYTES = 12  # for each sample
_CODER_BYTES = 4 << 20  # of the models, at any size


class _When(msgspec.Struct):
    time: Annotated[str, msgspec.Meta(description="RFC 3339; by default, the newest")] = ""


@routes(
    "GET /api/v1/cameras/{name}/depth.png",
    Permission.VIEW_PIXELS,
    _ANSWERS,
    fails=(404, 502),
    query=_When,
    is_at_decoder=True,
)
async def depth_map(request: web.Request) -> web.StreamResponse:
    """Grey, of 8 or 16 bits; 0 is no reading. Sidelight-Time says when it was captured."""
    return await _answer(request, Track.DEPTH)


@routes(
    "GET /api/v1/cameras/{name}/mask.png",
    Permission.VIEW_PIXELS,
    _ANSWERS,
    fails=(404, 502),
    query=_When,
    is_at_decoder=True,
)
async def object_mask(request: web.Request) -> web.StreamResponse:
    """Grey, of 8 or 16 bits: each pixel's label. Sidelight-Time says when it was captured."""
    return await _answer(request, Track.MASK)


def check_allowed(permit: Authorization) -> None:
    if not tracks.are_visible(permit.sight):
        role = permit.rights.role
        raise web.HTTPForbidden(
            text=f'the role "{role}" has a limit on quality, and depth and masks are exact'
        )


def memory_for(coded: CodedMap) -> int:
    """Return the most bytes that decoding a track's picture, and coding it as a PNG, can take."""
    return coded.width * coded.height * _DECODING_BYTES + _CODER_BYTES


async def _answer(request: web.Request, track: Track) -> web.StreamResponse:
    permit, when = authorization_of(request), query_of(request, _When).time
    check_allowed(permit)
    found = await (
        _recorded(request, track, time_parameter("time", when)) if when else _live(request, track)
    )
    if found is None:
        raise web.HTTPNotFound(
            text=f"{request.match_info['name']} has no {track}{' of that time' * bool(when)}"
        )
    coded, captured_us = found
    sight = permit.sight
    permit.is_limited = sight.withholds(sight.level(coded.width, coded.height), 0)
    headers = time_header(captured_us)
    async with permit.context.work.reserve(memory_for(coded), holding=len(coded.data)) as job:
        try:
            body = await job.run(lambda: tracks.decode_within_limits(coded, sight).png())
        except ProtocolError as error:
            raise web.HTTPBadGateway(text=str(error)) from None
        return await send_body(request, job, body, "image/png", headers)


async def _live(request: web.Request, track: Track) -> tuple[CodedMap, int] | None:
    permit = authorization_of(request)
    shot = named_feed(request).latest_for(permit.sight)
    if shot is None or (coded := shot.track(track)) is None:
        return None
    captured_us = shot.captured_us - shot.decoded.frame.time_us + coded.time_us
    permit.check_time(captured_us, is_live=True)
    return coded, captured_us


async def _recorded(
    request: web.Request, track: Track, time_us: int
) -> tuple[CodedMap, int] | None:
    permit, name = authorization_of(request), await recorded_camera(request)
    if not 0 <= time_us < FARTHEST_US:
        return None
    permit.check_time(time_us)
    context, viewing = permit.context, permit.viewing
    return await heavy(
        context, lambda: clips.track_at(context.archive, name, track, time_us, viewing)
    )
