"""Live video as HLS, for players such as VLC that can be given nothing but an address."""

import asyncio
import contextlib
import time
from functools import partial
from pathlib import Path
from typing import Annotated
from urllib.parse import urlencode

import msgspec
from aiohttp import web

from sidelight.transport.waiting import within
from sidelight_server.api.context import CONTEXT, ApiContext, public_url
from sidelight_server.api.feeds import named_feed
from sidelight_server.api.guard import Authorization, authorization_of
from sidelight_server.api.identity import key_holder, link_key
from sidelight_server.api.openapi import RouteTable, answer, query_of
from sidelight_server.auth.rights import Permission
from sidelight_server.live.feed import CameraFeed
from sidelight_server.live.hls import MediaSegment, target_duration_s
from sidelight_server.live.hls_position import read_position, write_position

routes = RouteTable()

_FIRST_PART_WITHIN_S = 15.0
PLAYLIST = "application/vnd.apple.mpegurl"


class Link(msgspec.Struct):
    url: str


class _Keyed(msgspec.Struct, kw_only=True):
    key: Annotated[str, msgspec.Meta(description="From hls-link, in place of a token")] = ""


class _Masked(_Keyed):
    masked: Annotated[bool, msgspec.Meta(description="Restore no private region")] = False


@routes("GET /api/v1/cameras/{name}/hls-link", Permission.EXPORT, {200: Link}, fails=(404,))
async def hls_link(request: web.Request) -> web.Response:
    """An address that plays this camera, and nothing else, for as long as the token is valid."""
    name = named_feed(request).name
    if (permit := authorization_of(request)).rights.role != permit.grant.role:
        raise web.HTTPForbidden(
            text="the address would have your own role, not the one you view as"
        )
    key = link_key(request.app[CONTEXT].tokens, permit.grant, name)
    return answer(Link(f"{public_url(request, f'/api/v1/cameras/{name}/live.m3u8')}?key={key}"))


@routes(
    "GET /api/v1/cameras/{name}/live.m3u8",
    Permission.VIEW_METADATA,
    {200: (PLAYLIST,)},
    fails=(404, 503),
    query=_Masked,
    takes_key=True,
    is_at_decoder=True,
)
async def hls_playlist(request: web.Request) -> web.Response:
    """The live playlist."""
    feed, permit = named_feed(request), authorization_of(request)
    carried = {"key": request.query["key"]} if key_holder(request) else {}
    carried |= {"masked": "true"} if query_of(request, _Masked).masked else {}
    query = f"?{urlencode(carried)}" if carried else ""
    feed.hls.mark_watched()
    await _publish(permit.context, feed)
    if feed.link and not feed.hls.listed:
        with contextlib.suppress(TimeoutError):
            await within(_FIRST_PART_WITHIN_S, feed.hls.has_arrivals.wait())
        await _publish(permit.context, feed)
    if not feed.hls.listed:
        raise web.HTTPNotFound(text=f"{feed.name} has not sent any video yet")
    newest = feed.hls.listed[-1].fragment
    for captured_us in (newest.start_us, newest.end_us):
        permit.check_time(captured_us, is_live=True)
    playlist = feed.hls.playlist(query, partial(_allows, permit))
    if playlist is None:
        raise web.HTTPNotFound(text=f"{feed.name} has no recent video")
    return web.Response(body=playlist.encode(), content_type=PLAYLIST)


@routes(
    "GET /api/v1/cameras/{name}/hls/{file}",
    Permission.VIEW_PIXELS,
    {200: ("video/mp4",)},
    fails=(404, 503),
    query=_Keyed,
    takes_key=True,
    is_at_decoder=True,
)
async def hls_file(request: web.Request) -> web.Response:
    """A header or a fragment that the playlist names."""
    feed, permit, name = named_feed(request), authorization_of(request), request.match_info["file"]
    await _publish(permit.context, feed)
    segment = next(filter(partial(_allows, permit), feed.hls.segments_for(name)), None)
    if segment is None:
        raise web.HTTPNotFound(text="that part of the stream has gone by, or is not for this role")
    made = await feed.hls.adapted(
        segment, feed.name, permit.viewing, partial(permit.allows, is_live=True)
    )
    if name.endswith(".mp4"):
        return web.Response(body=made.fragment.header(), content_type="video/mp4")
    return web.Response(
        body=made.fragment.boxes(segment.number, segment.time_us),
        content_type="video/mp4",
        headers=await permit.disclose(made.unmasked),
    )


async def _publish(context: ApiContext, feed: CameraFeed) -> None:
    """Number what has arrived, and tell the other nodes before any player can learn of it."""
    data = Path(context.config.data)
    target_s = target_duration_s(context.config.recording.fragment_s)
    async with feed.hls.publishing:
        shared = await asyncio.to_thread(read_position, data, feed.name)
        connected_at = feed.since if feed.link else None
        if position := feed.hls.publish(shared, connected_at, target_s, time.monotonic()):
            await asyncio.to_thread(write_position, data, feed.name, position)


def _allows(permit: Authorization, segment: MediaSegment) -> bool:
    fragment = segment.fragment
    return all(permit.allows(own, is_live=True) for own in (fragment.start_us, fragment.end_us))
