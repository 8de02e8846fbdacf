"""A camera's depth maps and masks, as exact PNG files."""

from typing import Annotated

import msgspec
from aiohttp import web

from sidelight.errors import ProtocolError
from sidelight.protocol.tracks import Coded, Track
from sidelight_server.access.rights import Need
from sidelight_server.api.context import heavy
from sidelight_server.api.feeds import named_feed
from sidelight_server.api.guard import Permit, permit_of
from sidelight_server.api.openapi import Routes, parse_time, query_of
from sidelight_server.api.recordings import FARTHEST_US, recorded_camera
from sidelight_server.api.sending import send_body, time_header
from sidelight_server.live import tracks
from sidelight_server.record import clips

routes = Routes()
_ANSWERS = {200: ("image/png",)}
_DECODING_BYTES = 12  # for each sample
_CODER_BYTES = 4 << 20  # of the models, at any size


class _When(msgspec.Struct):
    time: Annotated[str, msgspec.Meta(description="RFC 3339; by default, the newest")] = ""


@routes(
    "GET /api/v1/cameras/{name}/depth.png",
    Need.WATCH,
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
    Need.WATCH,
    _ANSWERS,
    fails=(404, 502),
    query=_When,
    is_at_decoder=True,
)
async def object_mask(request: web.Request) -> web.StreamResponse:
    """Grey, of 8 or 16 bits: each pixel's label. Sidelight-Time says when it was captured."""
    return await _answer(request, Track.MASK)


def check_allowed(permit: Permit) -> None:
    if not tracks.allows(permit.sight):
        role = permit.rights.role
        raise web.HTTPForbidden(
            text=f'the role "{role}" has a limit on quality, and depth and masks are exact'
        )


def memory_for(coded: Coded) -> int:
    """Return the most bytes that decoding a track's picture, and coding it as a PNG, can take."""
    return coded.width * coded.height * _DECODING_BYTES + _CODER_BYTES


async def _answer(request: web.Request, track: Track) -> web.StreamResponse:
    permit, when = permit_of(request), query_of(request, _When).time
    check_allowed(permit)
    found = await (
        _recorded(request, track, parse_time("time", when)) if when else _live(request, track)
    )
    if found is None:
        raise web.HTTPNotFound(
            text=f"{request.match_info['name']} has no {track}{' of that time' * bool(when)}"
        )
    coded, captured_us = found
    sight = permit.sight
    permit.is_limited = sight.withholds(sight.level(coded.width, coded.height), 0)
    headers = time_header(captured_us)
    async with permit.context.work.job(memory_for(coded), holding=len(coded.data)) as job:
        try:
            body = await job.run(lambda: tracks.seen(coded, sight).png())
        except ProtocolError as error:
            raise web.HTTPBadGateway(text=str(error)) from None
        return await send_body(request, job, body, "image/png", headers)


async def _live(request: web.Request, track: Track) -> tuple[Coded, int] | None:
    permit = permit_of(request)
    shot = named_feed(request).latest_for(permit.sight)
    if shot is None or (coded := shot.track(track)) is None:
        return None
    captured_us = shot.captured_us - shot.decoded.frame.time_us + coded.time_us
    permit.check_time(captured_us, is_live=True)
    return coded, captured_us


async def _recorded(request: web.Request, track: Track, time_us: int) -> tuple[Coded, int] | None:
    permit, name = permit_of(request), await recorded_camera(request)
    if not 0 <= time_us < FARTHEST_US:
        return None
    permit.check_time(time_us)
    context, viewing = permit.context, permit.viewing
    return await heavy(
        context, lambda: clips.track_at(context.archive, name, track, time_us, viewing)
    )
