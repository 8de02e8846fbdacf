"""Routes with which an admin controls access: tokens, roles, the audit log, regions and keys."""

import asyncio
import shlex
from datetime import datetime
from itertools import islice
from typing import Annotated, Any

import msgspec
from aiohttp import web
from msgspec import Meta

from sidelight.errors import SidelightError
from sidelight.keys.files import as_document
from sidelight.keys.hierarchy import minutes_between, rank_of
from sidelight.names import check_name
from sidelight.regions import MAX_REGIONS
from sidelight_server.api.context import CONTEXT, public_url, requested_feed
from sidelight_server.api.guard import authorization_of
from sidelight_server.api.openapi import RouteTable, parse_body, parse_query, parse_time_parameter
from sidelight_server.api.responses import json_response, stream
from sidelight_server.auth.audit import AuditEntry, as_csv
from sidelight_server.auth.key_store import DrawnRegion
from sidelight_server.auth.rights import Permission
from sidelight_server.auth.roles import BUILT_IN_ROLES, FixedRoleError, RoleDefinition, RoleStore
from sidelight_server.auth.tokens import BuiltInRole, TokenRecord, parse_expiry

routes = RouteTable()

_CHECKED_AUDIT_FILES = 2  # the newest; checking the whole log would take too long for a request
_MAX_LISTED_AUDIT_FAULTS = 20
_CSV_LINES_PER_WRITE = 1000


# Tokens.


class TokenDescription(msgspec.Struct):
    """One token of a camera or a person, without its secret."""

    id: str
    name: Annotated[str, Meta(description="Used in URLs, topics and folders; it never changes")]
    title: Annotated[str, Meta(description="The name that people see")]
    role: str
    created: datetime
    expires: datetime | None


class TokenList(msgspec.Struct):
    """Every token, including expired ones."""

    tokens: list[TokenDescription]


class IssuedToken(TokenDescription):
    """A new token, with its secret."""

    token: Annotated[str, Meta(description="The secret, which cannot be shown again")]
    command: Annotated[str | None, Meta(description="For a camera, the command to run on it")]


class NewToken(msgspec.Struct, forbid_unknown_fields=True):
    """The token to make."""

    name: str
    role: str
    expires: Annotated[str, Meta(description="A duration such as 30d, or an RFC 3339 time")] = ""


class TokenRenaming(msgspec.Struct, forbid_unknown_fields=True):
    """A new title for a camera or a person."""

    title: Annotated[
        str,
        Meta(max_length=80, pattern=r"^[^\x00-\x1f\x7f]*$", description="If empty, it is the name"),
    ]


@routes.add("GET /api/v1/tokens", Permission.ADMIN, {200: TokenList})
async def list_tokens(request: web.Request) -> web.Response:
    """List who has a token."""
    records = request.app[CONTEXT].tokens.records()
    return json_response(TokenList([_describe_token(record) for record in records]))


@routes.add("POST /api/v1/tokens", Permission.ADMIN, {201: IssuedToken}, body=NewToken)
async def add_token(request: web.Request) -> web.Response:
    """Make a token for a camera or a person. Those that the name already has stay valid."""
    context = request.app[CONTEXT]
    body = await parse_body(request, NewToken)
    try:
        check_name(body.name)
        context.roles.check_known(body.role)
        expires = parse_expiry(body.expires) if body.expires else None
    except SidelightError as error:
        raise web.HTTPBadRequest(text=str(error)) from error
    secret, record = await asyncio.to_thread(context.tokens.issue, body.name, body.role, expires)
    authorization_of(request).amend_audit_entry(subject=record.name, detail=record.role)
    command = _camera_command(request, record.name, secret) if record.is_camera else None
    fields = msgspec.structs.asdict(_describe_token(record))
    return json_response(IssuedToken(**fields, token=secret, command=command), 201)


@routes.add(
    "PATCH /api/v1/tokens/{id}",
    Permission.ADMIN,
    {200: TokenDescription},
    errors=(404,),
    body=TokenRenaming,
)
async def rename_holder(request: web.Request) -> web.Response:
    """Change the title of a camera or a person. Nothing needs to change on the camera."""
    record = _requested_token(request)
    body = await parse_body(request, TokenRenaming)
    await asyncio.to_thread(request.app[CONTEXT].tokens.rename, record, body.title.strip())
    return json_response(_describe_token(_requested_token(request)))


@routes.add("DELETE /api/v1/tokens/{id}", Permission.ADMIN, {204: None}, errors=(404, 409))
async def revoke_token(request: web.Request) -> web.Response:
    """Revoke one token, and end its connections. A camera's recordings stay until they expire."""
    tokens = request.app[CONTEXT].tokens
    record = _requested_token(request)
    if _unexpired_tokens(request, BuiltInRole.ADMIN) == [record]:
        raise web.HTTPConflict(text="that is the last admin's token; add another first")
    await asyncio.to_thread(tokens.withdraw, record)
    return web.Response(status=204)


def _requested_token(request: web.Request) -> TokenRecord:
    """Return the token that the path names, and make its holder the audit entry's subject."""
    for record in request.app[CONTEXT].tokens.records():
        if record.id == request.match_info["id"]:
            authorization_of(request).amend_audit_entry(subject=record.name)
            return record
    raise web.HTTPNotFound(text="there is no such token")


def _unexpired_tokens(request: web.Request, role: str) -> list[TokenRecord]:
    records = request.app[CONTEXT].tokens.records()
    return [record for record in records if record.role == role and not record.has_expired]


def _describe_token(record: TokenRecord) -> TokenDescription:
    return TokenDescription(
        id=record.id,
        name=record.name,
        title=record.title or record.name,
        role=record.role,
        created=record.created,
        expires=record.expires,
    )


def _camera_command(request: web.Request, name: str, secret: str) -> str:
    configured_url = request.app[CONTEXT].config.camera_url
    server = shlex.quote(configured_url or public_url(request, "/").replace("http", "ws", 1))
    return f"sidelight camera /dev/video0 --name {name} --server {server} --token {secret}"


# Roles.


class NamedRole(msgspec.Struct):
    """A role, and where it is defined."""

    name: str
    source: Annotated[str, Meta(description="One of built-in, config and api")]
    definition: RoleDefinition


class RoleList(msgspec.Struct):
    """Every role that a person can have."""

    roles: list[NamedRole]


@routes.add("GET /api/v1/roles", Permission.ADMIN, {200: RoleList})
async def list_roles(request: web.Request) -> web.Response:
    """List the roles that a person can have."""
    roles = request.app[CONTEXT].roles
    return json_response(RoleList([_describe_role(roles, name) for name in roles.definitions()]))


@routes.add(
    "PUT /api/v1/roles/{role}",
    Permission.ADMIN,
    {200: NamedRole},
    errors=(409, 413),
    body=RoleDefinition,
)
async def put_role(request: web.Request) -> web.Response:
    """Make or replace a role. Open streams end, for it and for the roles that inherit from it."""
    roles = request.app[CONTEXT].roles
    name = request.match_info["role"]
    definition = await parse_body(request, RoleDefinition)
    try:
        await asyncio.to_thread(roles.put, name, definition)
    except FixedRoleError as error:
        raise web.HTTPConflict(text=str(error)) from error
    except SidelightError as error:
        raise web.HTTPBadRequest(text=str(error)) from error
    authorization_of(request).amend_audit_entry(detail=msgspec.json.encode(definition).decode())
    return json_response(_describe_role(roles, name))


@routes.add("DELETE /api/v1/roles/{role}", Permission.ADMIN, {204: None}, errors=(404, 409))
async def delete_role(request: web.Request) -> web.Response:
    """Delete a role that nobody has. A built-in role goes back to its default."""
    roles = request.app[CONTEXT].roles
    name = request.match_info["role"]
    if name not in roles.definitions():
        raise web.HTTPNotFound(text="there is no such role")
    holders = _unexpired_tokens(request, name)
    if holders and name not in BUILT_IN_ROLES:
        raise web.HTTPConflict(text=f"{holders[0].name} has a token with that role")
    try:
        await asyncio.to_thread(roles.delete, name)
    except FixedRoleError as error:
        raise web.HTTPConflict(text=str(error)) from error
    return web.Response(status=204)


def _describe_role(roles: RoleStore, name: str) -> NamedRole:
    return NamedRole(str(name), roles.source(name), roles.definitions()[name])


# The audit log.


class AuditExcerpt(msgspec.Struct):
    """The latest entries of the audit log."""

    entries: list[AuditEntry]
    faults: Annotated[
        list[str],
        Meta(description="Signs of tampering in the latest entries; `sidelight audit` checks all"),
    ]


class _AuditQuery(msgspec.Struct):
    """How many entries to return."""

    limit: Annotated[int, Meta(ge=1, le=5000)] = 100


@routes.add("GET /api/v1/audit", Permission.ADMIN, {200: AuditExcerpt}, query=_AuditQuery)
async def latest_audit(request: web.Request) -> web.Response:
    """List who saw, unmasked or changed what, newest first."""
    audit_log = request.app[CONTEXT].audit_writer.log
    limit = parse_query(request, _AuditQuery).limit

    def read_excerpt() -> AuditExcerpt:
        entries = audit_log.latest(limit)
        faults = islice(audit_log.faults(_CHECKED_AUDIT_FILES), _MAX_LISTED_AUDIT_FAULTS)
        return AuditExcerpt(entries, list(faults))

    return json_response(await asyncio.to_thread(read_excerpt))


@routes.add(
    "GET /api/v1/audit.csv", Permission.ADMIN, {200: ("text/csv",)}, errors=(503,), is_stream=True
)
async def audit_csv(request: web.Request) -> web.StreamResponse:
    """Download the whole audit log, oldest first."""
    lines = as_csv(request.app[CONTEXT].audit_writer.log.entries())
    response = web.StreamResponse(headers={"Content-Type": "text/csv; charset=utf-8"})

    def read_chunk() -> bytes:
        return "".join(islice(lines, _CSV_LINES_PER_WRITE)).encode()

    async def send() -> None:
        while chunk := await asyncio.to_thread(read_chunk):
            await response.write(chunk)
        await response.write_eof()

    return await stream(request, response, send, has_end=True)


# Private regions that are drawn on the server, and the keys that they are sealed with.

_GrantTime = Annotated[
    str, Meta(description="RFC 3339; the span is widened to whole minutes of the camera's clock")
]


class DrawnRegions(msgspec.Struct, forbid_unknown_fields=True):
    """The private regions that the server asks a camera to mask."""

    regions: Annotated[list[DrawnRegion], Meta(max_length=MAX_REGIONS)]


class NewKeyGrant(msgspec.Struct, forbid_unknown_fields=True):
    """Who is to be given keys, and to which regions of which footage."""

    to: Annotated[str, Meta(description="A person's public key, from `sidelight key person`")]
    camera: str
    regions: Annotated[list[str], Meta(min_length=1, max_length=64)]
    start: _GrantTime
    end: _GrantTime
    level: Annotated[
        int, Meta(ge=0, le=7, description="The finest level of stills to open; video needs 0")
    ] = 0


class RootKeyDescription(msgspec.Struct):
    """The identifier of a root key."""

    root: str


@routes.add(
    "GET /api/v1/cameras/{name}/private", Permission.ADMIN, {200: DrawnRegions}, errors=(404,)
)
async def drawn_regions(request: web.Request) -> web.Response:
    """List the regions that the camera is asked to mask, besides those that are set on it."""
    camera = requested_feed(request).name
    return json_response(DrawnRegions(request.app[CONTEXT].key_store.drawn_regions(camera)))


@routes.add(
    "PUT /api/v1/cameras/{name}/private",
    Permission.ADMIN,
    {200: DrawnRegions},
    errors=(404, 409, 413),
    body=DrawnRegions,
)
async def draw_regions(request: web.Request) -> web.Response:
    """Replace the drawn regions. The camera gets them within a second, or when it next connects."""
    context = request.app[CONTEXT]
    camera = requested_feed(request).name
    body = await parse_body(request, DrawnRegions)
    try:
        names = [drawn.region.name for drawn in body.regions]  # `region` validates the outline
    except SidelightError as error:
        raise web.HTTPBadRequest(text=str(error)) from error
    session = context.acceptor.sessions.get(camera)
    if names and session and session.is_one_way:
        raise web.HTTPConflict(text=f"{camera}'s link is one-way: set its regions on the camera")
    await asyncio.to_thread(context.key_store.set_drawn_regions, camera, body.regions)
    authorization_of(request).amend_audit_entry(detail=", ".join(names) or "none")
    return json_response(body)


@routes.add("POST /api/v1/keys/rotation", Permission.ADMIN, {201: RootKeyDescription})
async def rotate_keys(request: web.Request) -> web.Response:
    """Seal from now on under a new root key. The old ones stay, so old footage still opens."""
    key_store = request.app[CONTEXT].key_store
    await asyncio.to_thread(key_store.rotate)
    newest = key_store.keys.keys[-1]
    return json_response(RootKeyDescription(newest.root.hex()), 201)


@routes.add(
    "POST /api/v1/keys/grants",
    Permission.ADMIN,
    {201: dict[str, Any]},
    errors=(413, 503),
    body=NewKeyGrant,
)
async def grant_keys(request: web.Request) -> web.Response:
    """Make a key file for `sidelight open`, which only one person can use. It cannot be revoked."""
    authorization = authorization_of(request)
    body = await parse_body(request, NewKeyGrant)
    start_us = parse_time_parameter("start", body.start)
    end_us = parse_time_parameter("end", body.end)

    def make_key_file() -> dict[str, Any]:
        keys = authorization.keys.narrowed(
            check_name(body.camera),
            map(check_name, body.regions),
            rank_of(body.level),
            minutes_between(start_us, end_us),
        )
        return as_document(keys, body.to)

    try:
        key_file = await asyncio.to_thread(make_key_file)
    except SidelightError as error:
        raise web.HTTPBadRequest(text=str(error)) from error
    authorization.amend_audit_entry(
        subject=body.camera,
        detail=f"{body.start} to {body.end}, level {body.level}, for {key_file['to']}",
    )
    await authorization.audit_unmasking(body.regions)
    return json_response(key_file, 201)
