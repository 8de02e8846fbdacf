"""Routes for a camera's depth maps and object masks, live or recorded, as exact PNG files."""

from typing import Annotated

import msgspec
from aiohttp import web
from msgspec import Meta

from sidelight.errors import ProtocolError
from sidelight.media.tracks import CodedMap, Track
from sidelight_server.api.context import requested_feed
from sidelight_server.api.guard import Authorization, authorization_of
from sidelight_server.api.openapi import RouteTable, parse_query, parse_time_parameter
from sidelight_server.api.recordings import is_calendar_time, recorded_camera
from sidelight_server.api.responses import capture_time_header, send_body
from sidelight_server.auth.rights import Permission
from sidelight_server.live import tracks
from sidelight_server.recording import clips
from sidelight_server.recording.clips import CapturedMap

routes = RouteTable()

_DECODING_BYTES_PER_SAMPLE = 12
_DECODER_MODEL_BYTES = 4 << 20  # at any size of map


class _TrackQuery(msgspec.Struct):
    """Which of a track's maps to return."""

    time: Annotated[str, Meta(description="RFC 3339; without it, the newest map is given")] = ""


@routes.add(
    "GET /api/v1/cameras/{name}/depth.png",
    Permission.VIEW_PIXELS,
    {200: ("image/png",)},
    errors=(404, 502),
    query=_TrackQuery,
    runs_at_decoder=True,
)
async def depth_map(request: web.Request) -> web.StreamResponse:
    """Get a depth map, as a grey PNG of 8 or 16 bits.

    A sample of 0 has no reading. Sidelight-Time says when the map was captured.
    """
    return await _send_map(request, Track.DEPTH)


@routes.add(
    "GET /api/v1/cameras/{name}/mask.png",
    Permission.VIEW_PIXELS,
    {200: ("image/png",)},
    errors=(404, 502),
    query=_TrackQuery,
    runs_at_decoder=True,
)
async def object_mask(request: web.Request) -> web.StreamResponse:
    """Get an object mask, as a grey PNG of 8 or 16 bits.

    Each sample is its pixel's label. Sidelight-Time says when the mask was captured.
    """
    return await _send_map(request, Track.MASK)


def check_may_view_tracks(authorization: Authorization) -> None:
    """Raise 403 for a role whose limit on quality could not be applied to a map."""
    if not tracks.are_visible(authorization.view_limits):
        role = authorization.rights.role
        raise web.HTTPForbidden(
            text=f'the role "{role}" has a limit on quality, and depth and masks are exact'
        )


def map_memory(coded: CodedMap) -> int:
    """Return the most bytes that decoding a map, and encoding it as a PNG, can take."""
    return coded.width * coded.height * _DECODING_BYTES_PER_SAMPLE + _DECODER_MODEL_BYTES


async def _send_map(request: web.Request, track: Track) -> web.StreamResponse:
    authorization = authorization_of(request)
    query = parse_query(request, _TrackQuery)
    check_may_view_tracks(authorization)
    if query.time:
        found = await _recorded_map(request, track, parse_time_parameter("time", query.time))
    else:
        found = _live_map(request, track)
    if found is None:
        which = f"{track} of that time" if query.time else track
        raise web.HTTPNotFound(text=f"{request.match_info['name']} has no {which}")

    coded = found.coded
    limits = authorization.view_limits
    allowed_level = limits.level(coded.width, coded.height)
    authorization.is_response_limited = limits.withholds(allowed_level, 0)
    headers = capture_time_header(found.captured_us)
    work = authorization.context.work
    async with work.reserve(map_memory(coded), held_bytes=len(coded.data)) as job:
        try:
            body = await job.run(lambda: tracks.decode_within_limits(coded, limits).png())
        except ProtocolError as error:
            raise web.HTTPBadGateway(text=str(error)) from None
        return await send_body(request, job, body, "image/png", headers)


def _live_map(request: web.Request, track: Track) -> CapturedMap | None:
    authorization = authorization_of(request)
    cached = requested_feed(request).pictures.latest_for(authorization.view_limits)
    if cached is None:
        return None
    coded = cached.track(track)
    if coded is None:
        return None
    # Maps may come less often than frames, so this one may be older than its frame.
    age_us = cached.decoded.frame.time_us - coded.time_us
    captured_us = cached.captured_us - age_us
    authorization.check_may_view(captured_us, is_live=True)
    return CapturedMap(coded, captured_us)


async def _recorded_map(request: web.Request, track: Track, time_us: int) -> CapturedMap | None:
    authorization = authorization_of(request)
    context = authorization.context
    camera = await recorded_camera(request)
    if not is_calendar_time(time_us):
        return None
    authorization.check_may_view(time_us)
    access = authorization.viewer_access()
    return await context.work.run_fixed_size(
        lambda: clips.track_at(context.archive, camera, track, time_us, access)
    )
