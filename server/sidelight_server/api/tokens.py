"""Adding, renaming and revoking cameras and people's tokens. For admins."""

import asyncio
import shlex
from datetime import datetime
from typing import Annotated

import msgspec
from aiohttp import web
from msgspec import Meta

from sidelight.errors import SidelightError
from sidelight.names import check_name
from sidelight_server.api.context import (
    CONTEXT,
    public_url,
)
from sidelight_server.api.guard import authorization_of
from sidelight_server.api.openapi import RouteTable, answer, body_of
from sidelight_server.auth.rights import Permission
from sidelight_server.auth.tokens import BuiltInRole, TokenRecord, parse_expiry

routes = RouteTable()


class Holder(msgspec.Struct):
    id: str
    name: Annotated[str, Meta(description="In addresses, topics and folders; it never changes")]
    title: Annotated[str, Meta(description="What people see")]
    role: str
    created: datetime
    expires: datetime | None


class HolderList(msgspec.Struct):
    tokens: list[Holder]


class Issued(Holder):
    token: Annotated[str, Meta(description="It cannot be shown again")]
    command: Annotated[str | None, Meta(description="For a camera: what to run on it")]


class NewToken(msgspec.Struct, forbid_unknown_fields=True):
    name: str
    role: str
    expires: Annotated[str, Meta(description="Such as 12h or 30d, or RFC 3339")] = ""


class Renaming(msgspec.Struct, forbid_unknown_fields=True):
    title: Annotated[
        str, Meta(max_length=80, pattern=r"^[^\x00-\x1f\x7f]*$", description="Empty: the name")
    ]


@routes("GET /api/v1/tokens", Permission.ADMIN, {200: HolderList})
async def list_tokens(request: web.Request) -> web.Response:
    """Who has a token."""
    return answer(
        HolderList([_described(grant) for grant in request.app[CONTEXT].tokens.records()])
    )


@routes("POST /api/v1/tokens", Permission.ADMIN, {201: Issued}, body=NewToken)
async def add_token(request: web.Request) -> web.Response:
    """Make a token for a camera or a person. Those that the name already has stay valid."""
    context, wanted = request.app[CONTEXT], await body_of(request, NewToken)
    try:
        check_name(wanted.name)
        context.roles.check_known(wanted.role)
        expires = parse_expiry(wanted.expires) if wanted.expires else None
    except SidelightError as error:
        raise web.HTTPBadRequest(text=str(error)) from error
    token, grant = await asyncio.to_thread(context.tokens.issue, wanted.name, wanted.role, expires)
    authorization_of(request).note(subject=grant.name, detail=grant.role)
    server = context.config.camera_url or public_url(request, "/").replace("http", "ws", 1)
    words = (
        f"sidelight camera /dev/video0 --name {grant.name} --server {shlex.quote(server)} --token "
    )
    command = words + token if grant.is_camera else None
    return answer(
        Issued(**msgspec.structs.asdict(_described(grant)), token=token, command=command), 201
    )


@routes("PATCH /api/v1/tokens/{id}", Permission.ADMIN, {200: Holder}, fails=(404,), body=Renaming)
async def rename_holder(request: web.Request) -> web.Response:
    """Change what a camera or a person is called. A camera goes on as it is set up."""
    grant, title = _named_grant(request), (await body_of(request, Renaming)).title.strip()
    await asyncio.to_thread(request.app[CONTEXT].tokens.rename, grant, title)
    return answer(_described(_named_grant(request)))


@routes("DELETE /api/v1/tokens/{id}", Permission.ADMIN, {204: None}, fails=(404, 409))
async def revoke_token(request: web.Request) -> web.Response:
    """Withdraw one token, and end its connections. A camera's recordings stay until they expire."""
    grant, tokens = _named_grant(request), request.app[CONTEXT].tokens
    if [
        own for own in tokens.records() if own.role == BuiltInRole.ADMIN and not own.has_expired
    ] == [grant]:
        raise web.HTTPConflict(text="that is the last admin's token; add another first")
    await asyncio.to_thread(tokens.withdraw, grant)
    return web.Response(status=204)


def _named_grant(request: web.Request) -> TokenRecord:
    for grant in request.app[CONTEXT].tokens.records():
        if grant.id == request.match_info["id"]:
            authorization_of(request).note(subject=grant.name)
            return grant
    raise web.HTTPNotFound(text="there is no such token")


def _described(grant: TokenRecord) -> Holder:
    return Holder(
        grant.id, grant.name, grant.title or grant.name, grant.role, grant.created, grant.expires
    )
