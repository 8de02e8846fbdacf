"""Private regions that are drawn on the server, and the server's keys. For admins."""

import asyncio
from typing import Annotated, Any

import msgspec
from aiohttp import web
from msgspec import Meta

from sidelight.errors import SidelightError
from sidelight.keys.files import as_document
from sidelight.keys.hierarchy import minutes_between, rank_of
from sidelight.names import check_name
from sidelight.regions import MAX_REGIONS
from sidelight_server.api.context import CONTEXT
from sidelight_server.api.feeds import named_feed
from sidelight_server.api.guard import authorization_of
from sidelight_server.api.openapi import RouteTable, answer, body_of, time_parameter
from sidelight_server.auth.key_store import DrawnRegion
from sidelight_server.auth.rights import Permission

routes = RouteTable()

Time = Annotated[str, Meta(description="RFC 3339; out to whole minutes of the camera's clock")]


class DrawnRegions(msgspec.Struct, forbid_unknown_fields=True):
    regions: Annotated[list[DrawnRegion], Meta(max_length=MAX_REGIONS)]


class NewGrant(msgspec.Struct, forbid_unknown_fields=True):
    to: Annotated[str, Meta(description="A person's public key, from `sidelight key person`")]
    camera: str
    regions: Annotated[list[str], Meta(min_length=1, max_length=64)]
    start: Time
    end: Time
    level: Annotated[int, Meta(ge=0, le=7, description="Of stills; video needs 0")] = 0


class Root(msgspec.Struct):
    root: str


@routes("GET /api/v1/cameras/{name}/private", Permission.ADMIN, {200: DrawnRegions}, fails=(404,))
async def drawn_regions(request: web.Request) -> web.Response:
    """The regions that the camera is asked to hide, besides its own."""
    return answer(
        DrawnRegions(request.app[CONTEXT].key_store.drawn_regions(named_feed(request).name))
    )


@routes(
    "PUT /api/v1/cameras/{name}/private",
    Permission.ADMIN,
    {200: DrawnRegions},
    fails=(404, 409, 413),
    body=DrawnRegions,
)
async def draw_regions(request: web.Request) -> web.Response:
    """Replace those. The camera hears within a second, or when it next connects."""
    name, wanted = named_feed(request).name, await body_of(request, DrawnRegions)
    try:
        names = [own.region.name for own in wanted.regions]
    except SidelightError as error:
        raise web.HTTPBadRequest(text=str(error)) from error
    session = request.app[CONTEXT].acceptor.sessions.get(name)
    if names and session and session.is_one_way:
        raise web.HTTPConflict(text=f"{name}'s link is one-way: set its regions on the camera")
    await asyncio.to_thread(request.app[CONTEXT].key_store.set_drawn_regions, name, wanted.regions)
    authorization_of(request).note(detail=", ".join(names) or "none")
    return answer(wanted)


@routes("POST /api/v1/keys/rotation", Permission.ADMIN, {201: Root})
async def rotate_keys(request: web.Request) -> web.Response:
    """Seal from now on under a new root. The old ones stay, so old footage still opens."""
    await asyncio.to_thread((vault := request.app[CONTEXT].key_store).rotate)
    return answer(Root(vault.keys.keys[-1].root.hex()), 201)


@routes(
    "POST /api/v1/keys/grants",
    Permission.ADMIN,
    {201: dict[str, Any]},
    fails=(413, 503),
    body=NewGrant,
)
async def grant_keys(request: web.Request) -> web.Response:
    """A key file for `sidelight open`, which only one person can use. It cannot be taken back."""
    permit, wanted = authorization_of(request), await body_of(request, NewGrant)
    span = time_parameter("start", wanted.start), time_parameter("end", wanted.end)

    def wrapped() -> dict[str, Any]:
        names = check_name(wanted.camera), map(check_name, wanted.regions)
        keys = request.app[CONTEXT].key_store.keys.narrowed(
            *names, rank_of(wanted.level), minutes_between(*span)
        )
        return as_document(keys, wanted.to)

    try:
        document = await asyncio.to_thread(wrapped)
    except SidelightError as error:
        raise web.HTTPBadRequest(text=str(error)) from error
    permit.note(
        subject=wanted.camera,
        detail=f"{wanted.start} to {wanted.end}, level {wanted.level}, for {document['to']}",
    )
    await permit.disclose(wanted.regions)
    return answer(document, 201)
