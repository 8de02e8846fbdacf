"""A camera's pictures: the latest, an MJPEG stream, and the viewer's WebSocket."""

import asyncio
import base64
import contextlib
import json
from collections.abc import AsyncIterator
from typing import Annotated, Literal

import numpy as np
from aiohttp import web
from msgspec import Meta

from sidelight.kernels.picture import block_grid
from sidelight.media.tracks import Track
from sidelight.times import format_time
from sidelight_server.api.feeds import named_feed
from sidelight_server.api.guard import Authorization, authorization_of
from sidelight_server.api.openapi import RouteTable, query_of
from sidelight_server.api.sending import time_header
from sidelight_server.api.streams import WidthQuery, stream
from sidelight_server.api.tracks import check_allowed
from sidelight_server.auth.rights import Permission, ViewLimits
from sidelight_server.live.feed import CameraFeed
from sidelight_server.live.jpeg import CachedFrame, halvings_for, with_capture_time

routes = RouteTable()


class _Picture(WidthQuery, kw_only=True):
    track: Annotated[Literal["", "depth", "mask"], Meta(description="Show it, in colour")] = ""


FRAMES_AHEAD = 4  # that a viewer's WebSocket is sent before it has to ask for more


@routes(
    "GET /api/v1/cameras/{name}/snapshot.jpg",
    Permission.VIEW_PIXELS,
    {200: ("image/jpeg",)},
    fails=(404,),
    query=_Picture,
    is_at_decoder=True,
)
async def snapshot(request: web.Request) -> web.Response:
    """The newest frame. Sidelight-Time and its Exif say when it was captured."""
    feed, permit, (width, track) = named_feed(request), authorization_of(request), _wanted(request)
    if (shot := feed.latest_for(permit.sight)) is None:
        raise web.HTTPNotFound(text=f"{feed.name} has not sent a frame yet")
    permit.check_time(shot.captured_us, is_live=True)
    body, shown = await shot.jpeg(permit.sight, permit.viewing.keys, width, track)
    permit.is_limited = permit.sight.withholds(
        shown.level, halvings_for(shot.decoded.frame.width, width)
    )
    headers = await permit.headers_for(shown) | time_header(shot.captured_us)
    body = with_capture_time(body, shot.captured_us)
    return web.Response(body=body, content_type="image/jpeg", headers=headers)


@routes(
    "GET /api/v1/cameras/{name}/stream.mjpg",
    Permission.VIEW_PIXELS,
    {200: ("multipart/x-mixed-replace",)},
    fails=(404, 503),
    query=_Picture,
    is_at_decoder=True,
    is_stream=True,
)
async def mjpeg(request: web.Request) -> web.StreamResponse:
    """Live video as Motion JPEG. Each picture's Exif says when it was captured."""
    pictures = _pictures(named_feed(request), authorization_of(request), _wanted(request))
    response = web.StreamResponse(
        headers={"Content-Type": "multipart/x-mixed-replace; boundary=frame"}
    )

    async def show() -> None:
        # Browsers draw a part only when the next boundary comes, so each part brings its own.
        await response.write(b"--frame\r\n")
        async for shot, jpeg in pictures:
            # Simple clients count the lines of a part's header, so the time is not put there.
            body = with_capture_time(jpeg, shot.captured_us)
            head = f"Content-Type: image/jpeg\r\nContent-Length: {len(body)}\r\n\r\n"
            await response.write(head.encode() + body + b"\r\n--frame\r\n")

    return await stream(request, response, show)


@routes(
    "GET /api/v1/cameras/{name}/live",
    Permission.VIEW_PIXELS,
    {101: None},
    fails=(404, 503),
    query=_Picture,
    is_at_decoder=True,
    is_stream=True,
)
async def live(request: web.Request) -> web.StreamResponse:
    """Live video over a WebSocket, with the blocks that were sent."""
    permit = authorization_of(request)
    pictures = _pictures(named_feed(request), permit, _wanted(request))
    socket = web.WebSocketResponse(compress=False, heartbeat=30, max_msg_size=1024, timeout=1)
    credit = asyncio.BoundedSemaphore(FRAMES_AHEAD)

    async def show() -> None:
        while await credit.acquire():
            shot, jpeg = await anext(pictures)
            await socket.send_bytes(_preface(shot, permit.sight) + jpeg)

    async def listen() -> None:
        async for _ in socket:
            with contextlib.suppress(ValueError):
                credit.release()

    return await stream(request, socket, show, listen)


async def _pictures(
    feed: CameraFeed, permit: Authorization, wanted: tuple[int | None, Track | None]
) -> AsyncIterator[tuple[CachedFrame, bytes]]:
    shot, sight = None, permit.sight
    while shot := await feed.next_after(shot, sight):
        if permit.allows(shot.captured_us, is_live=True):
            jpeg, shown = await shot.jpeg(sight, permit.viewing.keys, *wanted)
            await permit.disclose(shown.unmasked)
            yield shot, jpeg


def _preface(shot: CachedFrame, sight: ViewLimits) -> bytes:
    """The blocks are detail too, and of frames that may have been left out."""
    decoded = shot.decoded
    frame, sent = decoded.frame, None if sight.active_limits else decoded.sent
    rows, columns = block_grid(frame.width, frame.height)
    flags = None if sent is None else base64.b64encode(np.packbits(sent).tobytes()).decode()
    about = {"width": frame.width, "height": frame.height, "rows": rows, "columns": columns}
    times = {
        "time_us": frame.time_us,
        "scene_us": decoded.scene_us,
        "captured": format_time(shot.captured_us),
    }
    text = json.dumps(about | times | {"sent": flags}).encode()
    return len(text).to_bytes(4) + text


def _wanted(request: web.Request) -> tuple[int | None, Track | None]:
    if (wanted := query_of(request, _Picture)).track:
        check_allowed(authorization_of(request))
    return wanted.width or None, Track(wanted.track) if wanted.track else None
