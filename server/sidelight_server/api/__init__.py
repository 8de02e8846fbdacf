"""The HTTP side: JSON, IIIF, live video and the viewer. docs/api.md lists the routes."""

from pathlib import Path
from typing import Any

from aiohttp import web

from sidelight.limits import MAX_JSON_BODY
from sidelight_server.api import (
    between,
    boosts,
    cameras,
    guard,
    hls,
    iiif,
    images,
    layers,
    privacy,
    recordings,
    roles,
    sending,
    session,
    sources,
    status,
    timeline,
    tokens,
    tracks,
    video,
)
from sidelight_server.api.context import CONTEXT, ApiContext
from sidelight_server.api.openapi import RouteTable, answer, document
from sidelight_server.api.problems import as_problems
from sidelight_server.api.relay import at_decoder
from sidelight_server.auth.rights import Permission
from sidelight_server.ingest import websocket

WEB = Path(__file__).parent.parent / "web"
_BROWSER_HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": "default-src 'self'; base-uri 'none'; frame-ancestors 'none'",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
}
# Pages anywhere may read images, with a token of their own. The sign-in cookie is not for them.
_SHARED_PATHS = ("/iiif/", "/api/v1/images")
_EXPOSED = (
    "ETag",
    "Link",
    "Content-Range",
    sources.PARTIAL,
    sources.LEVEL,
    sources.PULLED,
    sending.TIME,
    guard.LIMITED,
    guard.UNMASKED,
    guard.FAULT,
)
_SHARING = {
    "Access-Control-Allow-Origin": "*",
    "Access-Control-Expose-Headers": ", ".join(_EXPOSED),
}
_PREFLIGHT = {
    "Access-Control-Allow-Methods": "GET, HEAD",
    "Access-Control-Allow-Headers": "Accept, Authorization, If-None-Match, If-Range, Range",
    "Access-Control-Max-Age": "7200",
}

routes = RouteTable()


@routes("GET /", Permission.PUBLIC, {200: ("text/html",), 101: None})
async def root(request: web.Request) -> web.StreamResponse:
    """The viewer; and as a WebSocket, where cameras connect, so that their URL needs no path."""
    if request.headers.get("Upgrade", "").lower() == "websocket":
        return await websocket.accept(request, request.app[CONTEXT].acceptor)
    return web.FileResponse(WEB / "index.html")


@routes("GET /api/v1/openapi.json", Permission.PUBLIC, {200: dict[str, Any]})
async def openapi_document(_: web.Request) -> web.Response:
    """This document."""
    return answer(document(OPERATIONS))


_MODULES = (
    status,
    session,
    timeline,
    tokens,
    roles,
    privacy,
    cameras,
    video,
    tracks,
    between,
    hls,
    recordings,
    boosts,
    images,
    layers,
    iiif,
)
OPERATIONS = routes.operations + [own for module in _MODULES for own in module.routes.operations]


def make_app(context: ApiContext) -> web.Application:
    app = web.Application(middlewares=[_preflights, as_problems], client_max_size=MAX_JSON_BODY)
    app[CONTEXT] = context
    app.on_response_prepare.extend([_add_headers, guard.before_answering])
    app.add_routes([web.static("/web", WEB)])
    app.add_routes(
        own.route(guard.guarded(own, at_decoder(own) if own.is_at_decoder else own.handler))
        for own in OPERATIONS
    )
    return app


@web.middleware
async def _preflights(request: web.Request, handler: Any) -> Any:
    if request.method == "OPTIONS" and request.path.startswith(_SHARED_PATHS):
        return web.Response(status=204, headers=_PREFLIGHT)
    return await handler(request)


async def _add_headers(request: web.Request, response: web.StreamResponse) -> None:
    if not isinstance(response, web.WebSocketResponse):
        shared = _SHARING if request.path.startswith(_SHARED_PATHS) else {}
        for name, value in (_BROWSER_HEADERS | shared).items():
            response.headers.setdefault(name, value)
