"""Roles, and the audit log. For admins."""

import asyncio
from itertools import islice
from typing import Annotated

import msgspec
from aiohttp import web
from msgspec import Meta

from sidelight.errors import SidelightError
from sidelight_server.api.context import CONTEXT
from sidelight_server.api.guard import authorization_of
from sidelight_server.api.openapi import RouteTable, answer, body_of, query_of
from sidelight_server.api.streams import stream
from sidelight_server.auth.audit import AuditEntry, as_csv
from sidelight_server.auth.rights import Permission
from sidelight_server.auth.roles import BUILT_IN_ROLES, FixedRoleError, RoleDefinition, RoleStore

routes = RouteTable()

_CHECKED_FILES = 2


class NamedRole(msgspec.Struct):
    name: str
    source: Annotated[str, Meta(description="built-in, config or api")]
    definition: RoleDefinition


class RoleList(msgspec.Struct):
    roles: list[NamedRole]


class Audit(msgspec.Struct):
    entries: list[AuditEntry]
    faults: Annotated[
        list[str], Meta(description="In the latest entries; `sidelight audit` checks all")
    ]


class _Latest(msgspec.Struct):
    limit: Annotated[int, Meta(ge=1, le=5000)] = 100


@routes("GET /api/v1/roles", Permission.ADMIN, {200: RoleList})
async def list_roles(request: web.Request) -> web.Response:
    """Every role that a person can have."""
    roles = request.app[CONTEXT].roles
    return answer(RoleList([_described(roles, name) for name in roles.definitions()]))


@routes(
    "PUT /api/v1/roles/{role}",
    Permission.ADMIN,
    {200: NamedRole},
    fails=(409, 413),
    body=RoleDefinition,
)
async def put_role(request: web.Request) -> web.Response:
    """Make or replace a role. Its holders' open streams end, and those of its heirs'."""
    roles, name = request.app[CONTEXT].roles, request.match_info["role"]
    definition = await body_of(request, RoleDefinition)
    try:
        await asyncio.to_thread(roles.put, name, definition)
    except SidelightError as error:
        raise (web.HTTPConflict if isinstance(error, FixedRoleError) else web.HTTPBadRequest)(
            text=str(error)
        ) from error
    authorization_of(request).note(detail=msgspec.json.encode(definition).decode())
    return answer(_described(roles, name))


@routes("DELETE /api/v1/roles/{role}", Permission.ADMIN, {204: None}, fails=(404, 409))
async def delete_role(request: web.Request) -> web.Response:
    """Delete a role that nobody has. A built-in one goes back to what it was."""
    context, name = request.app[CONTEXT], request.match_info["role"]
    if name not in context.roles.definitions():
        raise web.HTTPNotFound(text="there is no such role")
    holders = [
        own.name for own in context.tokens.records() if own.role == name and not own.has_expired
    ]
    if holders and name not in BUILT_IN_ROLES:
        raise web.HTTPConflict(text=f"{holders[0]} has a token with that role")
    try:
        await asyncio.to_thread(context.roles.delete, name)
    except FixedRoleError as error:
        raise web.HTTPConflict(text=str(error)) from error
    return web.Response(status=204)


@routes("GET /api/v1/audit", Permission.ADMIN, {200: Audit}, query=_Latest)
async def latest_audit(request: web.Request) -> web.Response:
    """Who saw, unmasked or changed what, newest first."""
    log, limit = request.app[CONTEXT].audit_writer.log, query_of(request, _Latest).limit
    return answer(
        await asyncio.to_thread(
            lambda: Audit(log.latest(limit), list(islice(log.faults(_CHECKED_FILES), 20)))
        )
    )


@routes(
    "GET /api/v1/audit.csv", Permission.ADMIN, {200: ("text/csv",)}, fails=(503,), is_stream=True
)
async def audit_csv(request: web.Request) -> web.StreamResponse:
    """The whole log, oldest first."""
    lines = as_csv(request.app[CONTEXT].audit_writer.log.entries())
    response = web.StreamResponse(headers={"Content-Type": "text/csv; charset=utf-8"})

    async def send() -> None:
        while chunk := await asyncio.to_thread(lambda: "".join(islice(lines, 1000))):
            await response.write(chunk.encode())
        await response.write_eof()

    return await stream(request, response, send, has_end=True)


def _described(roles: RoleStore, name: str) -> NamedRole:
    return NamedRole(str(name), roles.source(name), roles.definitions()[name])
