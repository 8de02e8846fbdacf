"""Routes for the cameras' present state and statistics, and for boosting regions of their video."""

import asyncio
import time
from datetime import datetime
from typing import Annotated, Literal

import aiohttp
import msgspec
from aiohttp import web
from msgspec import Meta

from sidelight.coding import MAX_QP
from sidelight.errors import SidelightError
from sidelight.media.tracks import Track
from sidelight.rect import Rect
from sidelight.times import DurationError, duration_in, to_datetime
from sidelight.wz.bit_planes import MAX_BOOSTS
from sidelight_server.api.context import CONTEXT, connected_session, requested_feed
from sidelight_server.api.guard import Authorization, authorization_of, now_us
from sidelight_server.api.openapi import RouteTable, parse_body
from sidelight_server.api.relay import credential_headers
from sidelight_server.api.responses import json_response
from sidelight_server.auth.rights import Permission
from sidelight_server.cluster import RELAYED_HEADER, Cluster
from sidelight_server.health import Trouble
from sidelight_server.live import tracks
from sidelight_server.live.boosts import ActiveBoost
from sidelight_server.live.camera_health import State
from sidelight_server.live.feed import CameraFeed, InboundPaths

routes = RouteTable()

_DECODER_LIST_TIMEOUT_S = 3.0
_MAX_BOOST_S = 3600


class BoostRequest(msgspec.Struct, forbid_unknown_fields=True):
    """A region to encode more finely, in the pixels of the video."""

    x: Annotated[int, Meta(ge=0)]
    y: Annotated[int, Meta(ge=0)]
    width: Annotated[int, Meta(ge=1)]
    height: Annotated[int, Meta(ge=1)]
    qp: Annotated[int, Meta(ge=1, le=MAX_QP, description="On the scale of the camera's qp")] = 16
    seconds: (
        Annotated[float, Meta(gt=0, le=_MAX_BOOST_S)]
        | Annotated[str, Meta(description="A duration such as 90s or 10m")]
    ) = 30


class BoostDescription(msgspec.Struct):
    """A boost that is in force, and what it has cost."""

    id: str
    x: int
    y: int
    width: int
    height: int
    qp: int
    seconds_left: float
    bytes: Annotated[int, Meta(description="All of the video's bytes since the boost began")]
    extra_bytes: Annotated[int, Meta(description="Those beyond the video's rate just before it")]


class BoostList(msgspec.Struct):
    """A camera's boosts that have not lapsed."""

    boosts: list[BoostDescription]


class PrivateRegionDescription(msgspec.Struct):
    """A region that the camera masks. `custody` says who has its key."""

    name: str
    custody: Literal["server", "owner"]
    restored: Annotated[bool, Meta(description="Whether this role sees it unmasked")]


class PathDescription(msgspec.Struct):
    """One of the network paths over which a camera sends datagrams."""

    number: Annotated[int, Meta(description="Counted from 1, in the order of the camera's servers")]
    link: str
    alive: bool
    loss: Annotated[float, Meta(description="The share of datagrams lost, over about 5 s")]
    round_trip_s: float | None
    bytes_up: int


class CameraDescription(msgspec.Struct):
    """A camera's state and statistics."""

    name: str
    title: str
    online: bool
    link: str | None
    since: datetime | None
    reason: str | None
    width: int | None
    height: int | None
    motion: bool
    private: list[PrivateRegionDescription]
    boosts: list[BoostDescription]
    stats: dict[str, float]
    one_way: bool = False
    tracks: Annotated[
        list[Track], Meta(description="Those that it sends and the role may see")
    ] = []
    paths: Annotated[
        list[PathDescription], Meta(description="Empty unless it sends datagrams")
    ] = []
    group: Annotated[str | None, Meta(description="Its group of cameras on one scene")] = None
    reference: Annotated[bool, Meta(description="Whether it is its group's reference view")] = False
    state: State = State.OFFLINE
    source_error: Annotated[
        str | None, Meta(description="The last error that the camera reported, if any")
    ] = None
    last_frame: Annotated[
        datetime | None, Meta(description="When its newest frame was captured")
    ] = None
    troubles: dict[Trouble, str] = {}


class CameraList(msgspec.Struct):
    """The cameras that the role may know of."""

    cameras: list[CameraDescription]
    troubles: Annotated[list[str], Meta(description="What is wrong on any node, in words")]


@routes.add("GET /api/v1/cameras", Permission.VIEW_METADATA, {200: CameraList})
async def list_cameras(request: web.Request) -> web.Response:
    """List the cameras that have a token."""
    context = request.app[CONTEXT]
    authorization = authorization_of(request)
    is_from_another_node = RELAYED_HEADER in request.headers
    feeds = context.feeds_visible_to(authorization.rights)
    if is_from_another_node:
        # That node wants only the cameras that have been connected to this one.
        feeds = [feed for feed in feeds if feed.connection.since]
    listing = CameraList([_describe_camera(feed, authorization) for feed in feeds], troubles=[])
    # The text of a node's trouble may name any camera.
    if "*" in authorization.rights.cameras:
        listing.troubles += context.health.troubles().values()
    if not is_from_another_node:
        if context.cluster:
            await _merge_lists_of_decoders(listing, context.cluster, credential_headers(request))
        for camera in listing.cameras:
            listing.troubles += camera.troubles.values()
    return json_response(listing)


@routes.add(
    "GET /api/v1/cameras/{name}",
    Permission.VIEW_METADATA,
    {200: CameraDescription},
    errors=(404,),
    runs_at_decoder=True,
)
async def one_camera(request: web.Request) -> web.Response:
    """Get a camera's state and statistics."""
    return json_response(_describe_camera(requested_feed(request), authorization_of(request)))


@routes.add(
    "GET /api/v1/cameras/{name}/boosts",
    Permission.VIEW_METADATA,
    {200: BoostList},
    errors=(404,),
    runs_at_decoder=True,
)
async def list_boosts(request: web.Request) -> web.Response:
    """List the boosts that have not lapsed."""
    authorization_of(request).check_may_view(now_us(), is_live=True)
    return json_response(BoostList(_describe_boosts(requested_feed(request))))


@routes.add(
    "POST /api/v1/cameras/{name}/boosts",
    Permission.BOOST,
    {201: BoostDescription},
    errors=(404, 409, 413),
    body=BoostRequest,
    runs_at_decoder=True,
)
async def add_boost(request: web.Request) -> web.Response:
    """Have the camera encode a region of its video more finely, until the boost lapses."""
    requested_feed(request)  # an unknown camera is refused before the body is read
    authorization_of(request).check_may_view(now_us(), is_live=True)
    body = await parse_body(request, BoostRequest)
    seconds = _parse_boost_seconds(body.seconds)
    feed = requested_feed(request)
    session = connected_session(request, feed)
    if session.is_one_way:
        raise web.HTTPConflict(text=f"{feed.name}'s link is one-way, so it cannot be asked")
    region = _clip_to_video(Rect(body.x, body.y, body.width, body.height), feed)
    now = time.monotonic()
    if len(feed.boosts.active(now)) >= MAX_BOOSTS:
        raise web.HTTPConflict(text=f"{feed.name} is at its limit of {MAX_BOOSTS} boosts")
    boost = feed.boosts.start(region, body.qp, seconds, now)
    session.send_boosts()
    return json_response(_describe_boost(boost, now), 201)


@routes.add(
    "DELETE /api/v1/cameras/{name}/boosts/{id}",
    Permission.BOOST,
    {204: None},
    errors=(404,),
    runs_at_decoder=True,
)
async def end_boost(request: web.Request) -> web.Response:
    """End a boost now."""
    feed = requested_feed(request)
    feed.boosts.active(time.monotonic())  # this forgets those that have lapsed
    if not feed.boosts.remove(request.match_info["id"]):
        raise web.HTTPNotFound(text="there is no such boost; it may have lapsed")
    if session := request.app[CONTEXT].acceptor.sessions.get(feed.name):
        session.send_boosts()
    return web.Response(status=204)


async def _merge_lists_of_decoders(
    listing: CameraList, cluster: Cluster, headers: dict[str, str]
) -> None:
    """Replace each camera that is offline here with what its decoder says, and add the troubles."""
    try:
        node_of_camera = await cluster.decoders()
    except SidelightError as error:
        listing.troubles.append(str(error))
        return
    names = [camera.name for camera in listing.cameras]
    nodes = sorted({node_of_camera[name] for name in names if name in node_of_camera})
    replies = await asyncio.gather(*(_list_of_node(cluster, node, headers) for node in nodes))
    remote_cameras = {
        (node, camera.name): camera
        for node, reply in zip(nodes, replies, strict=True)
        for camera in reply.cameras
    }
    for position, camera in enumerate(listing.cameras):
        if camera.online or camera.name not in node_of_camera:
            continue
        if remote := remote_cameras.get((node_of_camera[camera.name], camera.name)):
            listing.cameras[position] = remote
        else:
            camera.reason = "its decoder is down, or has restarted"
    remote_troubles = {trouble for reply in replies for trouble in reply.troubles}
    listing.troubles = sorted(remote_troubles.union(listing.troubles))


async def _list_of_node(cluster: Cluster, node_url: str, headers: dict[str, str]) -> CameraList:
    """Return another node's list of cameras, which is empty if that node does not answer."""
    try:
        async with (
            asyncio.timeout(_DECODER_LIST_TIMEOUT_S),
            cluster.client.get(f"{node_url}/api/v1/cameras", headers=headers) as reply,
        ):
            return msgspec.json.decode(await reply.read(), type=CameraList)
    except aiohttp.ClientError, TimeoutError, msgspec.DecodeError:
        return CameraList(cameras=[], troubles=[])


def _describe_camera(feed: CameraFeed, authorization: Authorization) -> CameraDescription:
    """Describe a camera. A role that may not see it at present learns nothing of its activity."""
    context = authorization.context
    may_view = authorization.may_view(now_us(), is_live=True)
    now = time.monotonic()
    connection = feed.connection
    paths = connection.paths if connection.is_online else None
    latest = feed.pictures.latest
    visible_tracks = []
    if latest and tracks.are_visible(authorization.view_limits):
        visible_tracks = [coded.track for coded in latest.decoded.side_data.tracks]
    return CameraDescription(
        name=feed.name,
        title=context.tokens.camera_titles().get(feed.name) or feed.name,
        online=connection.is_online,
        link=connection.link,
        since=connection.since.replace(microsecond=0) if connection.since else None,
        reason=connection.reason,
        width=latest.decoded.frame.width if latest else None,
        height=latest.decoded.frame.height if latest else None,
        motion=may_view and feed.motion.is_moving(now),
        private=_describe_private_regions(feed, authorization),
        boosts=_describe_boosts(feed) if may_view else [],
        stats=_describe_statistics(feed, now, may_view=may_view),
        one_way=paths is not None and paths.endpoint.is_one_way,
        tracks=visible_tracks,
        paths=_describe_paths(paths, now) if paths and may_view else [],
        group=context.feeds.groups.name_for(feed.name),
        reference=context.feeds.groups.is_reference(feed.name),
        state=feed.health.state(now),
        source_error=feed.health.source_error,
        last_frame=to_datetime(latest.captured_us) if latest and may_view else None,
        troubles=feed.health.troubles(now),
    )


def _describe_statistics(feed: CameraFeed, now: float, *, may_view: bool) -> dict[str, float]:
    statistics = {name: round(value, 4) for name, value in feed.public_statistics(now).items()}
    if may_view:
        return statistics
    return {name: 0 if isinstance(value, int) else 0.0 for name, value in statistics.items()}


def _describe_private_regions(
    feed: CameraFeed, authorization: Authorization
) -> list[PrivateRegionDescription]:
    server_roots = {key.root for key in authorization.keys.keys}
    root_of_region = {address.region: address.root for address in feed.pictures.masked_regions}
    return [
        PrivateRegionDescription(
            name=name,
            custody="server" if root in server_roots else "owner",
            restored=root in server_roots and authorization.view_limits.may_unmask(name),
        )
        for name, root in root_of_region.items()
    ]


def _describe_paths(paths: InboundPaths, now: float) -> list[PathDescription]:
    return [
        PathDescription(
            number=number + 1,
            link=paths.kinds[number],
            alive=path.is_alive(now),
            loss=round(path.loss_in, 3),
            # A path on which the camera has never reported its loss has no measured round trip.
            round_trip_s=None if path.loss_out is None else round(path.round_trip_s, 4),
            bytes_up=path.bytes_in,
        )
        for number, path in sorted(paths.endpoint.paths.items())
    ]


def _describe_boosts(feed: CameraFeed) -> list[BoostDescription]:
    now = time.monotonic()
    return [_describe_boost(boost, now) for boost in feed.boosts.active(now)]


def _describe_boost(boost: ActiveBoost, now: float) -> BoostDescription:
    baseline_bytes = boost.baseline_bytes_per_s * (now - boost.start)
    return BoostDescription(
        id=boost.id,
        x=boost.region.x,
        y=boost.region.y,
        width=boost.region.width,
        height=boost.region.height,
        qp=boost.qp,
        seconds_left=round(boost.end - now, 3),
        bytes=boost.video_bytes,
        extra_bytes=max(round(boost.video_bytes - baseline_bytes), 0),
    )


def _parse_boost_seconds(given: float | str) -> float:
    try:
        seconds = duration_in("s", given) if isinstance(given, str) else given
    except DurationError as error:
        raise web.HTTPBadRequest(text=f"seconds: {error}") from error
    if not 0 < seconds <= _MAX_BOOST_S:
        raise web.HTTPBadRequest(text=f"seconds must be over 0 and at most {_MAX_BOOST_S}: {given}")
    return seconds


def _clip_to_video(region: Rect, feed: CameraFeed) -> Rect:
    latest = feed.pictures.latest
    if latest is None:
        raise web.HTTPConflict(text=f"{feed.name} has not sent a frame yet")
    frame = latest.decoded.frame
    try:
        return region.clipped_to_picture(frame.width, frame.height)
    except SidelightError as error:
        raise web.HTTPBadRequest(text=str(error)) from error
