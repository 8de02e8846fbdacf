"""Signing in from a browser, which then holds its token in a cookie that scripts cannot read."""

import asyncio
import hashlib
import secrets
from dataclasses import replace
from typing import Annotated

import msgspec
from aiohttp import web

from sidelight_server.api import identity
from sidelight_server.api.context import (
    CONTEXT,
)
from sidelight_server.api.guard import authorization_of, now_us
from sidelight_server.api.openapi import RouteTable, answer, body_of
from sidelight_server.auth import sign_ins
from sidelight_server.auth.audit import AuditEntry
from sidelight_server.auth.rights import ForbiddenError, Permission, Rights
from sidelight_server.auth.tokens import TokenRecord

routes = RouteTable()

_REMEMBER_S = 90 * 24 * 3600


class SignIn(msgspec.Struct):
    token: str


class Trial(msgspec.Struct):
    role: Annotated[str, msgspec.Meta(description="Empty: one's own again")]


class Person(msgspec.Struct):
    name: str
    role: str
    as_role: Annotated[str | None, msgspec.Meta(description="That an admin is viewing as")]
    may: Annotated[list[Permission], msgspec.Meta(description="Beyond watching, in that role")]
    stamp: Annotated[
        str, msgspec.Meta(description="Changes with the token, the role's rights and its hours")
    ]


@routes("GET /api/v1/session", Permission.TOKEN, {200: Person}, is_as_oneself=True)
async def who(request: web.Request) -> web.Response:
    """Whose token this is."""
    return _described(request, authorization_of(request).grant, identity.role_tried(request))


@routes(
    "POST /api/v1/session",
    Permission.PUBLIC,
    {200: Person},
    fails=(401, 403, 413, 429),
    body=SignIn,
)
async def sign_in(request: web.Request) -> web.Response:
    """Exchange a token for a cookie. The streams of the cookie that it replaces end."""
    identity.refuse_other_sites(request)
    token = (await body_of(request, SignIn)).token.strip()
    identity.refuse_guessers(request)
    grant, address = identity.person_with(request, token), identity.address_of(request)
    await request.app[CONTEXT].audit_writer.record(
        AuditEntry(who=grant.name, role=grant.role, address=address, action="sign_in")
    )
    current = _live_sign_in(request)
    is_same = current and current.nonce and current.token == token
    if not (current and is_same) or identity.role_tried(request):
        await _end(request, current)
        current = sign_ins.SignInCookie(token, secrets.token_hex(8))
    return _with_cookies(request, _described(request, grant, ""), current.cookie, "")


@routes(
    "PUT /api/v1/session/role",
    Permission.ADMIN,
    {200: Person},
    fails=(413,),
    body=Trial,
    is_as_oneself=True,
)
async def view_as(request: web.Request) -> web.Response:
    """An admin's browser is treated as another role. Programs send a Sidelight-As-Role header."""
    permit, role = authorization_of(request), (await body_of(request, Trial)).role
    if role and role not in request.app[CONTEXT].roles.definitions():
        raise web.HTTPBadRequest(text=f'there is no role "{role[:80]}"')
    permit.note(subject=role)
    if permit.sign_in:
        await asyncio.to_thread(permit.context.sign_outs.end_streams, permit.sign_in, now_us())
    return _with_cookies(request, _described(request, permit.grant, role), None, role)


@routes("DELETE /api/v1/session", Permission.PUBLIC, {204: None}, fails=(403,))
async def sign_out(request: web.Request) -> web.Response:
    """Forget the cookie, and end the streams that were opened with it."""
    identity.refuse_other_sites(request)
    await _end(request, _live_sign_in(request))
    return _with_cookies(request, web.Response(status=204), "", "")


def _live_sign_in(request: web.Request) -> sign_ins.SignInCookie | None:
    """Return the request's sign-in, if it is valid. Others have no streams to end."""
    current = identity.sign_in_of(request)
    if current is None or request.app[CONTEXT].tokens.find_person(current.token) is None:
        return None
    return None if request.app[CONTEXT].sign_outs.has_ended(current, now_us()) else current


async def _end(request: web.Request, current: sign_ins.SignInCookie | None) -> None:
    if current:
        await asyncio.to_thread(request.app[CONTEXT].sign_outs.end, current, now_us())


def _with_cookies(
    request: web.Request, response: web.Response, cookie: str | None, role: str
) -> web.Response:
    """What is empty is deleted."""
    name, is_secure = (
        identity.cookie_name(request),
        request.secure or request.headers.get("X-Forwarded-Proto") == "https",
    )
    for own, value, lasts_s in ((name, cookie, _REMEMBER_S), (f"{name}-as", role, None)):
        if value:
            response.set_cookie(
                own, value, max_age=lasts_s, httponly=True, samesite="Strict", secure=is_secure
            )
        elif value is not None and own in request.cookies:
            response.del_cookie(own)
    return response


def _described(request: web.Request, grant: TokenRecord, tried: str) -> web.Response:
    def rights_of(role: str) -> Rights | None:
        try:
            return request.app[CONTEXT].roles.rights(role)
        except ForbiddenError:
            return None

    granted = rights_of(grant.role)
    as_role = tried if tried and granted and Permission.ADMIN in granted.permissions else None
    rights = rights_of(as_role) if as_role else granted
    may = sorted(rights.permissions) if rights else []
    return answer(Person(grant.name, grant.role, as_role, may, _stamp(grant, rights)))


def _stamp(grant: TokenRecord, rights: Rights | None) -> str:
    """Return a digest of who is asking and what they may see now. Every node gives the same."""
    facts: list[object] = [grant.id]
    if rights:
        # A set's order differs between processes, so the acts are listed apart.
        facts += [
            replace(rights, permissions=frozenset()),
            sorted(rights.permissions),
            rights.hours.contains(now_us()),
        ]
    return hashlib.sha256(repr(facts).encode()).hexdigest()[:16]
