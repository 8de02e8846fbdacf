"""Cameras and their statistics, as JSON."""

import asyncio
import time
from datetime import datetime
from typing import Annotated, Literal

import aiohttp
import msgspec
from aiohttp import web

from sidelight.errors import SidelightError
from sidelight.media.tracks import Track
from sidelight.times import to_datetime
from sidelight_server.api.boosts import Boost, boosts_of
from sidelight_server.api.context import (
    CONTEXT,
)
from sidelight_server.api.feeds import all_feeds, named_feed
from sidelight_server.api.guard import Authorization, authorization_of, now_us
from sidelight_server.api.openapi import RouteTable, answer
from sidelight_server.api.relay import credentials
from sidelight_server.auth.rights import Permission
from sidelight_server.cluster import RELAYED_HEADER, Cluster
from sidelight_server.health import Trouble
from sidelight_server.ingest.route import DatagramPaths
from sidelight_server.live import tracks
from sidelight_server.live.camera_health import State
from sidelight_server.live.feed import CameraFeed

routes = RouteTable()

_DECODER_ANSWERS_WITHIN_S = 3.0


class PrivateRegion(msgspec.Struct):
    name: str
    custody: Literal["server", "owner"]
    restored: Annotated[bool, msgspec.Meta(description="For this role")]


class Path(msgspec.Struct):
    number: Annotated[int, msgspec.Meta(description="From 1, in the order of the camera's servers")]
    link: str
    alive: bool
    loss: Annotated[float, msgspec.Meta(description="The share of datagrams, over about 5 s")]
    round_trip_s: float | None
    bytes_up: int


class Camera(msgspec.Struct):
    name: str
    title: str
    online: bool
    link: str | None
    since: datetime | None
    reason: str | None
    width: int | None
    height: int | None
    motion: bool
    private: list[PrivateRegion]
    boosts: list[Boost]
    stats: dict[str, float]
    one_way: bool = False
    tracks: Annotated[
        list[Track], msgspec.Meta(description="That it sends, and the role may see")
    ] = []
    paths: Annotated[list[Path], msgspec.Meta(description="If it sends datagrams")] = []
    group: Annotated[str | None, msgspec.Meta(description="Of cameras on one scene")] = None
    reference: Annotated[bool, msgspec.Meta(description="The others of its group lean on it")] = (
        False
    )
    state: State = State.OFFLINE
    source_error: Annotated[
        str | None, msgspec.Meta(description="The last that the camera reported, if any")
    ] = None
    last_frame: Annotated[
        datetime | None, msgspec.Meta(description="When its newest frame was captured")
    ] = None
    troubles: dict[Trouble, str] = {}


class CameraList(msgspec.Struct):
    cameras: list[Camera]
    troubles: Annotated[list[str], msgspec.Meta(description="What is wrong on any node, in words")]


@routes("GET /api/v1/cameras", Permission.VIEW_METADATA, {200: CameraList})
async def list_cameras(request: web.Request) -> web.Response:
    """Every camera that has a token."""
    feeds, context = all_feeds(request), request.app[CONTEXT]
    permit, is_relayed = authorization_of(request), RELAYED_HEADER in request.headers
    own = [_described(feed, permit) for feed in feeds if feed.since or not is_relayed]
    # Their words may name any camera.
    troubles = list(context.health.troubles().values()) if "*" in permit.rights.cameras else []
    found = CameraList(own, troubles)
    if context.cluster and not is_relayed:
        await _add_the_decoders(found, context.cluster, credentials(request))
    if not is_relayed:
        found.troubles += [words for camera in found.cameras for words in camera.troubles.values()]
    return answer(found)


@routes(
    "GET /api/v1/cameras/{name}",
    Permission.VIEW_METADATA,
    {200: Camera},
    fails=(404,),
    is_at_decoder=True,
)
async def one_camera(request: web.Request) -> web.Response:
    """A camera's state and statistics."""
    return answer(_described(named_feed(request), authorization_of(request)))


async def _add_the_decoders(found: CameraList, cluster: Cluster, headers: dict[str, str]) -> None:
    async def ask(node: str) -> CameraList:
        try:
            async with (
                asyncio.timeout(_DECODER_ANSWERS_WITHIN_S),
                cluster.client.get(f"{node}/api/v1/cameras", headers=headers) as reply,
            ):
                return msgspec.json.decode(await reply.read(), type=CameraList)
        except (aiohttp.ClientError, TimeoutError, msgspec.DecodeError):
            return CameraList([], [])

    try:
        decoders = await cluster.decoders()
    except SidelightError as error:
        found.troubles.append(str(error))
        return
    nodes = sorted({decoders[camera.name] for camera in found.cameras if camera.name in decoders})
    answers = dict(zip(nodes, await asyncio.gather(*map(ask, nodes)), strict=True))
    theirs = {(node, camera.name): camera for node in nodes for camera in answers[node].cameras}
    for place, camera in enumerate(found.cameras):
        if not camera.online and camera.name in decoders:
            camera.reason = "its decoder is down, or has restarted"
            found.cameras[place] = theirs.get((decoders[camera.name], camera.name), camera)
    found.troubles = sorted(
        {*found.troubles, *(own for node in nodes for own in answers[node].troubles)}
    )


def _described(feed: CameraFeed, permit: Authorization) -> Camera:
    context, is_open = permit.context, permit.allows(now_us(), is_live=True)
    title, roots = (
        context.tokens.camera_titles().get(feed.name),
        {key.root for key in context.key_store.keys.keys},
    )
    is_ours = {own.region: own.root in roots for own in feed.private}
    frame, now = feed.latest and feed.latest.decoded.frame, time.monotonic()
    paths = feed.paths if feed.link else None
    return Camera(
        name=feed.name,
        title=title or feed.name,
        online=feed.link is not None,
        link=feed.link,
        since=feed.since and feed.since.replace(microsecond=0),
        reason=feed.reason,
        width=frame.width if frame else None,
        height=frame.height if frame else None,
        motion=is_open and feed.is_moving(now),
        private=[
            PrivateRegion(
                name, "server" if ours else "owner", ours and permit.sight.may_unmask(name)
            )
            for name, ours in is_ours.items()
        ],
        boosts=boosts_of(feed) if is_open else [],
        stats={name: round(value, 4) * is_open for name, value in feed.figures(now).items()},
        tracks=[own.track for own in feed.latest.decoded.tracks]
        if feed.latest and tracks.are_visible(permit.sight)
        else [],
        one_way=bool(paths and paths.endpoint.is_one_way),
        paths=_paths(paths, now) if paths and is_open else [],
        group=context.feeds.groups.name_for(feed.name),
        reference=context.feeds.groups.is_reference(feed.name),
        state=feed.health.state(now),
        source_error=feed.health.source_error,
        last_frame=to_datetime(feed.latest.captured_us) if feed.latest and is_open else None,
        troubles=feed.health.troubles(now),
    )


def _paths(paths: DatagramPaths, now: float) -> list[Path]:
    return [
        Path(
            number + 1,
            paths.kinds[number],
            own.is_alive(now),
            round(own.loss_in, 3),
            None if own.loss_out is None else round(own.round_trip_s, 4),
            own.bytes_in,
        )
        for number, own in sorted(paths.endpoint.paths.items())
    ]
