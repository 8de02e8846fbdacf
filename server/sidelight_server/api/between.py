"""The view from a point between two cameras of a group."""

import asyncio
import time
from typing import Annotated

import msgspec
from aiohttp import web
from msgspec import Meta

from sidelight.errors import ProtocolError
from sidelight.media.frame import Frame
from sidelight.media.tracks import CodedMap, Track
from sidelight_server.api.context import CONTEXT, no_such_camera
from sidelight_server.api.feeds import named_feed
from sidelight_server.api.guard import Authorization, authorization_of
from sidelight_server.api.openapi import RouteTable, query_of
from sidelight_server.api.sending import time_header
from sidelight_server.api.tracks import memory_for
from sidelight_server.auth.rights import Permission, Resource, ViewLimits
from sidelight_server.decoder.multiview.geometry import Homography
from sidelight_server.live import jpeg, tracks, view_synthesis
from sidelight_server.live.feed import CameraFeed

routes = RouteTable()

_LEARN_EVERY_S = 5.0


class _Viewpoint(msgspec.Struct, kw_only=True):
    towards: Annotated[str, Meta(description="Another camera of its group")]
    position: Annotated[float, Meta(ge=0, le=1, description="The share of the way there")] = 0.5


@routes(
    "GET /api/v1/cameras/{name}/between.jpg",
    Permission.VIEW_PIXELS,
    {200: ("image/jpeg",)},
    fails=(404, 409),
    query=_Viewpoint,
    is_at_decoder=True,
)
async def view_between(request: web.Request) -> web.Response:
    """A live picture, from both cameras' as the role may see them. No region is restored."""
    context, permit, wanted = (
        request.app[CONTEXT],
        authorization_of(request),
        query_of(request, _Viewpoint),
    )
    own, groups = named_feed(request), context.feeds.groups
    if wanted.towards not in context.tokens.camera_titles() or not permit.rights.may_access(
        Resource(wanted.towards, True)
    ):
        raise no_such_camera(wanted.towards)
    if not (group := groups.name_for(own.name)) or group != groups.name_for(wanted.towards):
        raise web.HTTPConflict(text=f"{own.name} and {wanted.towards} are not in one group")
    permit.is_masked = True
    permit.note(detail=f"towards {wanted.towards}")
    sources = await asyncio.gather(
        *(_source(feed, permit) for feed in (own, context.feeds.get_or_create(wanted.towards)))
    )
    frames = [frame for frame, _, _ in sources]
    depths = [depth for _, depth, _ in sources if depth]
    # The depth maps are decoded first, and only their samples of two bytes are kept for the view.
    samples = sum(2 * depth.width * depth.height for depth in depths)
    memory = samples + max([view_synthesis.peak_memory(*frames), *map(memory_for, depths)])
    held = sum(plane.nbytes for frame in frames for plane in frame.planes)
    # What is learned from one sight of the cameras is kept from those who have another.
    sight = permit.sight
    key = wanted.towards, sight, view_synthesis.working_size(frames[0])

    def render(homography: Homography) -> bytes:
        first, second = (_side(frame, depth, sight) for frame, depth, _ in sources)
        return jpeg.encode(
            view_synthesis.synthesise_view(first, second, homography, wanted.position)
        )

    async with context.work.reserve(memory, holding=held) as job:
        now = time.monotonic()
        own.bearings = {
            k: known for k, known in own.bearings.items() if now < known[0] + _LEARN_EVERY_S
        }
        if (known := own.bearings.get(key)) is None:
            known = own.bearings[key] = (
                now,
                await job.run(lambda: view_synthesis.estimate_homography(*frames)),
            )
        if (homography := known[1]) is None:
            raise web.HTTPConflict(text=f"{own.name} and {wanted.towards} see too little in common")
        body = await job.run(lambda: render(homography))
    headers = time_header(min(captured_us for _, _, captured_us in sources))
    return web.Response(body=body, content_type="image/jpeg", headers=headers)


async def _source(feed: CameraFeed, permit: Authorization) -> tuple[Frame, CodedMap | None, int]:
    """Return the frame as the role sees it, its depth if the role may have that, and its time."""
    sight = permit.sight
    if (shot := feed.latest_for(sight) if sight.frame_rate else feed.showing) is None:
        raise web.HTTPNotFound(text=f"{feed.name} has not sent a frame to this decoder yet")
    permit.check_time(shot.captured_us, is_live=True)
    frame = (await shot.view(sight, permit.viewing.keys)).frame
    depth = shot.track(Track.DEPTH)
    is_usable = depth is not None and depth.time_us == frame.time_us and tracks.are_visible(sight)
    return frame, depth if is_usable else None, shot.captured_us


def _side(frame: Frame, depth: CodedMap | None, sight: ViewLimits) -> view_synthesis.SourceView:
    try:
        return view_synthesis.SourceView(
            frame, tracks.decode_within_limits(depth, sight).samples if depth else None
        )
    except ProtocolError:
        return view_synthesis.SourceView(frame)
