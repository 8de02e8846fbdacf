"""Routes for a camera's live pictures as JPEG: the newest, a stream, or a view between two cameras.

The viewer plays the WebSocket. Each of its messages is one frame: the length of a JSON header in 4
bytes, that header, and a JPEG. The viewer sends any message once it has drawn a frame, and the
server stays at most `MAX_UNACKNOWLEDGED_FRAMES` ahead. So a slow viewer misses frames, and never
falls behind.
"""

import asyncio
import base64
import contextlib
import json
from collections.abc import AsyncIterator
from typing import Annotated, Literal, NamedTuple

import msgspec
import numpy as np
from aiohttp import web
from msgspec import Meta

from sidelight.errors import ProtocolError
from sidelight.kernels.picture import block_grid
from sidelight.keys import Keyring
from sidelight.media.frame import Frame
from sidelight.media.tracks import CodedMap, Track
from sidelight.times import format_time
from sidelight_server.api.context import CONTEXT, requested_feed
from sidelight_server.api.guard import Authorization, authorization_of
from sidelight_server.api.openapi import RouteTable, WidthQuery, parse_query
from sidelight_server.api.problems import no_such_camera
from sidelight_server.api.responses import capture_time_header, stream, viewer_websocket
from sidelight_server.api.tracks import check_may_view_tracks, map_memory
from sidelight_server.auth.rights import Permission, Resource, ViewLimits
from sidelight_server.decoder.multiview.geometry import Homography
from sidelight_server.live import tracks, view_synthesis
from sidelight_server.live.feed import CameraFeed
from sidelight_server.live.pictures import CachedFrame, encode_jpeg, halvings_for, with_capture_time

routes = RouteTable()

MAX_UNACKNOWLEDGED_FRAMES = 4  # on a viewer's WebSocket
_MJPEG_BOUNDARY = b"--frame\r\n"
_NO_KEYS = Keyring()


class _LivePictureQuery(WidthQuery, kw_only=True):
    """How wide a live picture should be, and which track to draw on it."""

    track: Annotated[
        Literal["", "depth", "mask"], Meta(description="Draw this track, in colour")
    ] = ""


class _JpegOptions(NamedTuple):
    """A `_LivePictureQuery` that the role may have."""

    width: int | None
    track: Track | None


@routes.add(
    "GET /api/v1/cameras/{name}/snapshot.jpg",
    Permission.VIEW_PIXELS,
    {200: ("image/jpeg",)},
    errors=(404,),
    query=_LivePictureQuery,
    runs_at_decoder=True,
)
async def snapshot(request: web.Request) -> web.Response:
    """Get the newest frame. Sidelight-Time and its Exif say when it was captured."""
    authorization = authorization_of(request)
    limits = authorization.view_limits
    feed = requested_feed(request)
    options = _parse_jpeg_options(request)
    cached = feed.pictures.latest_for(limits)
    if cached is None:
        raise web.HTTPNotFound(text=f"{feed.name} has not sent a frame yet")
    authorization.check_may_view(cached.captured_us, is_live=True)

    data, view = await cached.jpeg(limits, authorization.keys, options.width, options.track)
    requested_level = halvings_for(cached.decoded.frame.width, options.width)
    authorization.is_response_limited = limits.withholds(view.level, requested_level)
    headers = await authorization.audit_view(view)
    headers |= capture_time_header(cached.captured_us)
    body = with_capture_time(data, cached.captured_us)
    return web.Response(body=body, content_type="image/jpeg", headers=headers)


@routes.add(
    "GET /api/v1/cameras/{name}/stream.mjpg",
    Permission.VIEW_PIXELS,
    {200: ("multipart/x-mixed-replace",)},
    errors=(404, 503),
    query=_LivePictureQuery,
    is_stream=True,
    runs_at_decoder=True,
)
async def mjpeg(request: web.Request) -> web.StreamResponse:
    """Watch live video as Motion JPEG. Each picture's Exif says when it was captured."""
    feed = requested_feed(request)
    pictures = _live_jpegs(feed, authorization_of(request), _parse_jpeg_options(request))
    response = web.StreamResponse(
        headers={"Content-Type": "multipart/x-mixed-replace; boundary=frame"}
    )

    async def send_frames() -> None:
        # Browsers draw a part only when the next boundary comes, so each part ends with one.
        await response.write(_MJPEG_BOUNDARY)
        async for cached, data in pictures:
            # Simple clients count the lines of a part's header, so the time is not put there.
            body = with_capture_time(data, cached.captured_us)
            header = f"Content-Type: image/jpeg\r\nContent-Length: {len(body)}\r\n\r\n"
            await response.write(header.encode() + body + b"\r\n" + _MJPEG_BOUNDARY)

    return await stream(request, response, send_frames)


@routes.add(
    "GET /api/v1/cameras/{name}/live",
    Permission.VIEW_PIXELS,
    {101: None},
    errors=(404, 503),
    query=_LivePictureQuery,
    is_stream=True,
    runs_at_decoder=True,
)
async def live(request: web.Request) -> web.StreamResponse:
    """Watch live video over a WebSocket, with a map of the blocks that the camera coded."""
    authorization = authorization_of(request)
    pictures = _live_jpegs(requested_feed(request), authorization, _parse_jpeg_options(request))
    socket = viewer_websocket()
    send_window = asyncio.BoundedSemaphore(MAX_UNACKNOWLEDGED_FRAMES)

    async def send_frames() -> None:
        while True:
            await send_window.acquire()
            cached, data = await anext(pictures)
            await socket.send_bytes(_frame_header(cached, authorization.view_limits) + data)

    async def receive_acknowledgements() -> None:
        async for _ in socket:
            with contextlib.suppress(ValueError):  # it acknowledged more than was sent
                send_window.release()

    return await stream(request, socket, send_frames, receive_acknowledgements)


def _parse_jpeg_options(request: web.Request) -> _JpegOptions:
    query = parse_query(request, _LivePictureQuery)
    track = None
    if query.track:
        check_may_view_tracks(authorization_of(request))
        track = Track(query.track)
    return _JpegOptions(query.width or None, track)


async def _live_jpegs(
    feed: CameraFeed, authorization: Authorization, options: _JpegOptions
) -> AsyncIterator[tuple[CachedFrame, bytes]]:
    """Yield each frame that is playing when the caller asks, with its JPEG for this viewer."""
    limits = authorization.view_limits
    cached = None
    while True:
        cached = await feed.pictures.next_after(cached, limits)
        if authorization.may_view(cached.captured_us, is_live=True):
            # Getting the keys checks their file, which is wasted on a viewer who unmasks nothing.
            keys = authorization.keys if limits.regions else _NO_KEYS
            data, view = await cached.jpeg(limits, keys, options.width, options.track)
            await authorization.audit_unmasking(view.unmasked)
            yield cached, data


def _frame_header(cached: CachedFrame, limits: ViewLimits) -> bytes:
    """Return what comes before the JPEG in a WebSocket message."""
    decoded = cached.decoded
    frame = decoded.frame
    rows, columns = block_grid(frame.width, frame.height)
    coded_blocks = decoded.activity.coded_blocks
    block_map = None
    # The map is detail too, and says something of frames that a limit may have left out.
    if coded_blocks is not None and not limits.active_limits:
        block_map = base64.b64encode(np.packbits(coded_blocks).tobytes()).decode()
    fields = {
        "width": frame.width,
        "height": frame.height,
        "rows": rows,
        "columns": columns,
        "time_us": frame.time_us,
        "scene_us": decoded.timing.scene_us,
        "captured": format_time(cached.captured_us),
        "sent": block_map,
    }
    header = json.dumps(fields).encode()
    return len(header).to_bytes(4) + header


# The view from a point between two cameras of a group.


class _ViewpointQuery(msgspec.Struct, kw_only=True):
    """A point on the way from the camera in the path to another."""

    towards: Annotated[str, Meta(description="Another camera of the same group")]
    position: Annotated[float, Meta(ge=0, le=1, description="The share of the way there")] = 0.5


class _SynthesisInput(NamedTuple):
    """One camera's live picture as the role sees it, and its depth if the role may have that."""

    frame: Frame
    depth: CodedMap | None
    captured_us: int


@routes.add(
    "GET /api/v1/cameras/{name}/between.jpg",
    Permission.VIEW_PIXELS,
    {200: ("image/jpeg",)},
    errors=(404, 409),
    query=_ViewpointQuery,
    runs_at_decoder=True,
)
async def view_between(request: web.Request) -> web.Response:
    """Get a live picture from a point between two cameras. No private region is restored."""
    context = request.app[CONTEXT]
    authorization = authorization_of(request)
    viewpoint = parse_query(request, _ViewpointQuery)
    feed = requested_feed(request)
    other_feed = _feed_in_same_group(feed, viewpoint.towards, authorization)
    authorization.keeps_regions_masked = True
    authorization.amend_audit_entry(detail=f"towards {viewpoint.towards}")
    limits = authorization.view_limits
    first, second = await asyncio.gather(
        _synthesis_input(feed, authorization), _synthesis_input(other_feed, authorization)
    )

    def estimate() -> Homography | None:
        return view_synthesis.estimate_homography(first.frame, second.frame)

    def render(homography: Homography) -> bytes:
        frame = view_synthesis.synthesise_view(
            _source_view(first, limits),
            _source_view(second, limits),
            homography,
            viewpoint.position,
        )
        return encode_jpeg(frame)

    # The limits are in the key, so that what is estimated from one role's view reaches no other.
    cache_key = (viewpoint.towards, limits, view_synthesis.working_size(first.frame))
    memory = _synthesis_memory(first, second)
    held_bytes = sum(plane.nbytes for plane in (*first.frame.planes, *second.frame.planes))
    async with context.work.reserve(memory, held_bytes=held_bytes) as job:
        homography = await feed.homographies.get_or_estimate(cache_key, lambda: job.run(estimate))
        if homography is None:
            raise web.HTTPConflict(
                text=f"{feed.name} and {viewpoint.towards} see too little in common"
            )
        body = await job.run(lambda: render(homography))
    headers = capture_time_header(min(first.captured_us, second.captured_us))
    return web.Response(body=body, content_type="image/jpeg", headers=headers)


def _feed_in_same_group(feed: CameraFeed, name: str, authorization: Authorization) -> CameraFeed:
    """Return the named camera's feed, if the role may see it and it is in this feed's group."""
    context = authorization.context
    may_access = authorization.rights.may_access(Resource(name, is_camera=True))
    if not context.has_camera(name) or not may_access:
        raise no_such_camera(name)
    group = context.feeds.groups.name_for(feed.name)
    if not group or group != context.feeds.groups.name_for(name):
        raise web.HTTPConflict(text=f"{feed.name} and {name} are not in one group")
    return context.feeds.get_or_create(name)


async def _synthesis_input(feed: CameraFeed, authorization: Authorization) -> _SynthesisInput:
    limits = authorization.view_limits
    # The frames that a group's cameras are playing show the same moment, unlike their newest.
    cached = feed.pictures.latest_for(limits) if limits.frame_rate else feed.pictures.current
    if cached is None:
        raise web.HTTPNotFound(text=f"{feed.name} has not sent a frame to this decoder yet")
    authorization.check_may_view(cached.captured_us, is_live=True)
    view = await cached.view(limits, authorization.keys)
    depth = cached.track(Track.DEPTH)
    if depth and (depth.time_us != view.frame.time_us or not tracks.are_visible(limits)):
        depth = None
    return _SynthesisInput(view.frame, depth, cached.captured_us)


def _synthesis_memory(first: _SynthesisInput, second: _SynthesisInput) -> int:
    """Return the peak bytes of decoding the depth maps, and then synthesising the view."""
    depths = [depth for depth in (first.depth, second.depth) if depth]
    steps = [*map(map_memory, depths), view_synthesis.peak_memory(first.frame, second.frame)]
    # Of a decoded depth map, only its samples of two bytes are kept for the later steps.
    kept_bytes = sum(2 * depth.width * depth.height for depth in depths)
    return kept_bytes + max(steps)


def _source_view(source: _SynthesisInput, limits: ViewLimits) -> view_synthesis.SourceView:
    depths = None
    if source.depth:
        with contextlib.suppress(ProtocolError):  # the view can do without a malformed map
            depths = tracks.decode_within_limits(source.depth, limits).samples
    return view_synthesis.SourceView(source.frame, depths)
