"""Routes for live video as HLS, for players such as VLC that can be given nothing but a URL.

That URL carries a link key in place of a token, and the playlist passes the key on to each file.
"""

import asyncio
import contextlib
import time
from functools import partial
from pathlib import Path
from typing import Annotated
from urllib.parse import urlencode

import msgspec
from aiohttp import web
from msgspec import Meta

from sidelight.transport.waiting import within
from sidelight_server.api.authentication import link_key_holder, make_link_key
from sidelight_server.api.context import CONTEXT, ApiContext, public_url, requested_feed
from sidelight_server.api.guard import Authorization, authorization_of
from sidelight_server.api.openapi import RouteTable, parse_query
from sidelight_server.api.responses import json_response
from sidelight_server.auth.rights import Permission
from sidelight_server.live.feed import CameraFeed
from sidelight_server.live.hls import MediaSegment, target_duration_s
from sidelight_server.live.hls_position import read_position, write_position

routes = RouteTable()

_PLAYLIST_MEDIA_TYPE = "application/vnd.apple.mpegurl"
_FIRST_SEGMENT_TIMEOUT_S = 15.0  # for a camera that is connected, but has no segment yet


class HlsLink(msgspec.Struct):
    """The URL of a camera's live playlist, with a key in it."""

    url: str


class _LinkKeyQuery(msgspec.Struct, kw_only=True):
    """The parameter of the routes that accept a link key."""

    key: Annotated[str, Meta(description="The key from hls-link, in place of a token")] = ""


class _PlaylistQuery(_LinkKeyQuery):
    """The parameters that a playlist passes on to its files."""

    masked: Annotated[bool, Meta(description="Leave every private region masked")] = False


@routes.add("GET /api/v1/cameras/{name}/hls-link", Permission.EXPORT, {200: HlsLink}, errors=(404,))
async def hls_link(request: web.Request) -> web.Response:
    """Get a URL that plays this camera, and nothing else, for as long as the token is valid."""
    camera = requested_feed(request).name
    authorization = authorization_of(request)
    if authorization.is_role_preview:
        raise web.HTTPForbidden(
            text="the address would have your own role, not the one you view as"
        )
    key = make_link_key(request.app[CONTEXT].tokens, authorization.token, camera)
    playlist_url = public_url(request, f"/api/v1/cameras/{camera}/live.m3u8")
    return json_response(HlsLink(f"{playlist_url}?key={key}"))


@routes.add(
    "GET /api/v1/cameras/{name}/live.m3u8",
    Permission.VIEW_METADATA,
    {200: (_PLAYLIST_MEDIA_TYPE,)},
    errors=(404, 503),
    query=_PlaylistQuery,
    accepts_link_key=True,
    runs_at_decoder=True,
)
async def hls_playlist(request: web.Request) -> web.Response:
    """Get the live playlist."""
    context = request.app[CONTEXT]
    authorization = authorization_of(request)
    feed = requested_feed(request)
    file_query = _query_for_files(request)
    feed.hls.mark_watched()
    await _publish_arrivals(context, feed)
    if feed.connection.is_online and not feed.hls.listed:
        with contextlib.suppress(TimeoutError):
            await within(_FIRST_SEGMENT_TIMEOUT_S, feed.hls.has_arrivals.wait())
        await _publish_arrivals(context, feed)
    if not feed.hls.listed:
        raise web.HTTPNotFound(text=f"{feed.name} has not sent any video yet")

    newest = feed.hls.listed[-1].fragment
    authorization.check_may_view(newest.start_us, is_live=True)
    authorization.check_may_view(newest.end_us, is_live=True)
    playlist = feed.hls.playlist(file_query, partial(_may_view_segment, authorization))
    if playlist is None:
        raise web.HTTPNotFound(text=f"{feed.name} has no recent video")
    return web.Response(body=playlist.encode(), content_type=_PLAYLIST_MEDIA_TYPE)


@routes.add(
    "GET /api/v1/cameras/{name}/hls/{file}",
    Permission.VIEW_PIXELS,
    {200: ("video/mp4",)},
    errors=(404, 503),
    query=_LinkKeyQuery,
    accepts_link_key=True,
    runs_at_decoder=True,
)
async def hls_file(request: web.Request) -> web.Response:
    """Get an initialization section or a media segment that the playlist names."""
    authorization = authorization_of(request)
    feed = requested_feed(request)
    file_name = request.match_info["file"]
    await _publish_arrivals(request.app[CONTEXT], feed)
    candidates = feed.hls.segments_for(file_name)
    segment = next((each for each in candidates if _may_view_segment(authorization, each)), None)
    if segment is None:
        raise web.HTTPNotFound(text="that part of the stream has gone by, or is not for this role")

    may_view = partial(authorization.may_view, is_live=True)
    adapted = await feed.hls.adapted(segment, feed.name, authorization.viewer_access(), may_view)
    if file_name.endswith(".mp4"):
        return web.Response(body=adapted.fragment.header(), content_type="video/mp4")
    body = adapted.fragment.boxes(segment.number, segment.time_us)
    headers = await authorization.audit_unmasking(adapted.unmasked)
    return web.Response(body=body, content_type="video/mp4", headers=headers)


def _query_for_files(request: web.Request) -> str:
    """Return the query, with its question mark, that goes after each URL in the playlist."""
    parameters = {}
    if link_key_holder(request):
        parameters["key"] = request.query["key"]
    if parse_query(request, _PlaylistQuery).masked:
        parameters["masked"] = "true"
    return f"?{urlencode(parameters)}" if parameters else ""


async def _publish_arrivals(context: ApiContext, feed: CameraFeed) -> None:
    """Number the new fragments, and share the position before any player can learn of them."""
    data_folder = Path(context.config.data)
    target_s = target_duration_s(context.config.recording.fragment_s)
    async with feed.hls.publishing:
        shared = await asyncio.to_thread(read_position, data_folder, feed.name)
        connected_at = feed.connection.since if feed.connection.is_online else None
        if position := feed.hls.publish(shared, connected_at, target_s, time.monotonic()):
            await asyncio.to_thread(write_position, data_folder, feed.name, position)


def _may_view_segment(authorization: Authorization, segment: MediaSegment) -> bool:
    ends_us = (segment.fragment.start_us, segment.fragment.end_us)
    return all(authorization.may_view(time_us, is_live=True) for time_us in ends_us)
