"""Routes for signing in from a browser, which keeps its token in a cookie hidden from scripts."""

import asyncio
import hashlib
import secrets
from dataclasses import replace
from typing import Annotated

import msgspec
from aiohttp import web
from msgspec import Meta

from sidelight_server.api import authentication
from sidelight_server.api.context import CONTEXT, ApiContext
from sidelight_server.api.guard import authorization_of, now_us
from sidelight_server.api.openapi import RouteTable, parse_body
from sidelight_server.api.responses import json_response
from sidelight_server.auth.audit import AuditEntry
from sidelight_server.auth.rights import ForbiddenError, Permission, Rights
from sidelight_server.auth.sign_ins import SignInCookie
from sidelight_server.auth.tokens import TokenRecord

routes = RouteTable()

_SIGN_IN_LIFETIME_S = 90 * 24 * 3600


class SignInRequest(msgspec.Struct):
    """A person's token, to exchange for a cookie."""

    token: str


class RolePreview(msgspec.Struct):
    """The role that an admin wants to be treated as."""

    role: Annotated[str, Meta(description="An empty role ends the preview")]


class SessionDescription(msgspec.Struct):
    """Who is signed in, and what they may do."""

    name: str
    role: str
    as_role: Annotated[str | None, Meta(description="The role that an admin is previewing")]
    may: Annotated[list[Permission], Meta(description="What that role may do besides watching")]
    stamp: Annotated[
        str, Meta(description="It changes with the token, the role's rights and its hours")
    ]


@routes.add(
    "GET /api/v1/session", Permission.TOKEN, {200: SessionDescription}, ignores_role_preview=True
)
async def who(request: web.Request) -> web.Response:
    """Find out whose token this is."""
    token = authorization_of(request).token
    previewed_role = authentication.previewed_role(request)
    return json_response(_describe_session(request.app[CONTEXT], token, previewed_role))


@routes.add(
    "POST /api/v1/session",
    Permission.PUBLIC,
    {200: SessionDescription},
    errors=(401, 403, 413, 429),
    body=SignInRequest,
)
async def sign_in(request: web.Request) -> web.Response:
    """Exchange a token for a cookie. The streams of the cookie that it replaces end."""
    context = request.app[CONTEXT]
    authentication.refuse_cross_site(request)
    body = await parse_body(request, SignInRequest)
    secret = body.token.strip()
    authentication.refuse_if_throttled(request)
    token = authentication.authenticate(request, secret)
    address = authentication.address_of(request)
    await context.audit_writer.record(
        AuditEntry(who=token.name, role=token.role, address=address, action="sign_in")
    )

    current = _valid_sign_in(request)
    if current is None or not _can_keep(request, current, secret):
        await _end_sign_in(context, current)
        current = SignInCookie(secret, secrets.token_hex(8))
    response = json_response(_describe_session(context, token, previewed_role=""))
    _set_sign_in_cookie(request, response, current.cookie)
    _set_role_cookie(request, response, "")
    return response


@routes.add(
    "PUT /api/v1/session/role",
    Permission.ADMIN,
    {200: SessionDescription},
    errors=(413,),
    body=RolePreview,
    ignores_role_preview=True,
)
async def view_as(request: web.Request) -> web.Response:
    """Treat an admin's browser as another role. Programs send a Sidelight-As-Role header."""
    context = request.app[CONTEXT]
    authorization = authorization_of(request)
    preview = await parse_body(request, RolePreview)
    if preview.role and preview.role not in context.roles.definitions():
        raise web.HTTPBadRequest(text=f'there is no role "{preview.role[:80]}"')
    authorization.amend_audit_entry(subject=preview.role)
    if authorization.sign_in:
        await asyncio.to_thread(context.sign_outs.end_streams, authorization.sign_in, now_us())
    response = json_response(_describe_session(context, authorization.token, preview.role))
    _set_role_cookie(request, response, preview.role)
    return response


@routes.add("DELETE /api/v1/session", Permission.PUBLIC, {204: None}, errors=(403,))
async def sign_out(request: web.Request) -> web.Response:
    """Delete the cookie, and end the streams that were opened with it."""
    authentication.refuse_cross_site(request)
    await _end_sign_in(request.app[CONTEXT], _valid_sign_in(request))
    response = web.Response(status=204)
    _set_sign_in_cookie(request, response, "")
    _set_role_cookie(request, response, "")
    return response


def _valid_sign_in(request: web.Request) -> SignInCookie | None:
    """Return the request's sign-in, if it is valid. An invalid one has no streams to end."""
    context = request.app[CONTEXT]
    current = authentication.sign_in_of(request)
    if current is None or context.tokens.find_person(current.token) is None:
        return None
    if context.sign_outs.has_ended(current, now_us()):
        return None
    return current


def _can_keep(request: web.Request, current: SignInCookie, secret: str) -> bool:
    """Return whether signing in with this token changes nothing, so that streams may go on."""
    is_same_token = current.token == secret
    return is_same_token and bool(current.nonce) and not authentication.previewed_role(request)


async def _end_sign_in(context: ApiContext, current: SignInCookie | None) -> None:
    if current:
        await asyncio.to_thread(context.sign_outs.end, current, now_us())


def _set_sign_in_cookie(request: web.Request, response: web.Response, value: str) -> None:
    name = authentication.sign_in_cookie_name(request)
    _set_cookie(request, response, name, value, lifetime_s=_SIGN_IN_LIFETIME_S)


def _set_role_cookie(request: web.Request, response: web.Response, role: str) -> None:
    _set_cookie(request, response, authentication.role_cookie_name(request), role, lifetime_s=None)


def _set_cookie(
    request: web.Request, response: web.Response, name: str, value: str, lifetime_s: int | None
) -> None:
    """Set a cookie, or delete it if the value is empty."""
    if value:
        is_secure = request.secure or request.headers.get("X-Forwarded-Proto") == "https"
        response.set_cookie(
            name, value, max_age=lifetime_s, httponly=True, samesite="Strict", secure=is_secure
        )
    elif name in request.cookies:
        response.del_cookie(name)


def _describe_session(
    context: ApiContext, token: TokenRecord, previewed_role: str
) -> SessionDescription:
    rights = _rights_if_defined(context, token.role)
    as_role = None
    if previewed_role and rights and Permission.ADMIN in rights.permissions:
        as_role = previewed_role
        rights = _rights_if_defined(context, previewed_role)
    return SessionDescription(
        name=token.name,
        role=token.role,
        as_role=as_role,
        may=sorted(rights.permissions) if rights else [],
        stamp=_stamp(token, rights),
    )


def _rights_if_defined(context: ApiContext, role: str) -> Rights | None:
    try:
        return context.roles.rights(role)
    except ForbiddenError:
        return None


def _stamp(token: TokenRecord, rights: Rights | None) -> str:
    """Return a digest of who is asking and what they may see now. Every node gives the same."""
    facts: list[object] = [token.id]
    if rights:
        # A set's order differs between processes, so the permissions are listed separately.
        facts.append(replace(rights, permissions=frozenset()))
        facts.append(sorted(rights.permissions))
        facts.append(rights.hours.contains(now_us()))
    return hashlib.sha256(repr(facts).encode()).hexdigest()[:16]
