"""Signing in from a browser, which then holds its token in a cookie that scripts cannot read."""

import msgspec
from aiohttp import web

from sidelight_server.access.tokens import Grant
from sidelight_server.api.context import cookie_name, person, person_with, refuse_other_sites

routes = web.RouteTableDef()

_REMEMBER_S = 90 * 24 * 3600


class _SignIn(msgspec.Struct):
    token: str


@routes.get("/api/v1/session")
async def who(request: web.Request) -> web.Response:
    return _described(person(request))


@routes.post("/api/v1/session")
async def sign_in(request: web.Request) -> web.Response:
    refuse_other_sites(request)
    try:
        token = msgspec.json.decode(await request.read(), type=_SignIn).token.strip()
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
        raise web.HTTPBadRequest(text=f'the body must be {{"token": "..."}}: {error}') from error
    response = _described(person_with(request, token))
    response.set_cookie(
        cookie_name(request),
        token,
        max_age=_REMEMBER_S,
        httponly=True,
        samesite="Strict",
        secure=request.secure or request.headers.get("X-Forwarded-Proto") == "https",
    )
    return response


@routes.delete("/api/v1/session")
async def sign_out(request: web.Request) -> web.Response:
    response = web.Response(status=204)
    response.del_cookie(cookie_name(request))
    return response


def _described(grant: Grant) -> web.Response:
    return web.json_response({"name": grant.name, "role": grant.role})
