"""Assembles the web application from the route modules, and adds the headers that browsers need."""

from pathlib import Path
from typing import Any

from aiohttp import web
from aiohttp.typedefs import Handler

from sidelight.limits import MAX_JSON_BODY
from sidelight_server.api import (
    admin,
    cameras,
    guard,
    hls,
    iiif,
    image_sources,
    images,
    layers,
    recordings,
    responses,
    session,
    status,
    tracks,
    video,
)
from sidelight_server.api.context import CONTEXT, ApiContext
from sidelight_server.api.openapi import Operation, RouteTable, document
from sidelight_server.api.problems import problem_middleware
from sidelight_server.api.relay import is_websocket, relayed_to_decoder
from sidelight_server.api.responses import json_response
from sidelight_server.auth.rights import Permission
from sidelight_server.ingest import websocket

VIEWER_FOLDER = Path(__file__).parent.parent / "web"

_DEFAULT_HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": "default-src 'self'; base-uri 'none'; frame-ancestors 'none'",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
}
# A page on any origin may read images, with a bearer token. It cannot use the sign-in cookie.
_CORS_PATHS = ("/iiif/", "/api/v1/images")
_CORS_EXPOSED_HEADERS = (
    "ETag",
    "Link",
    "Content-Range",
    image_sources.PARTIAL_HEADER,
    image_sources.LEVEL_HEADER,
    image_sources.PULLED_BYTES_HEADER,
    responses.TIME_HEADER,
    guard.LIMITED_HEADER,
    guard.UNMASKED_HEADER,
    guard.PRIVATE_FAULT_HEADER,
)
_CORS_HEADERS = {
    "Access-Control-Allow-Origin": "*",
    "Access-Control-Expose-Headers": ", ".join(_CORS_EXPOSED_HEADERS),
}
_CORS_PREFLIGHT_HEADERS = {
    "Access-Control-Allow-Methods": "GET, HEAD",
    "Access-Control-Allow-Headers": "Accept, Authorization, If-None-Match, If-Range, Range",
    "Access-Control-Max-Age": "7200",
}

routes = RouteTable()


@routes.add("GET /", Permission.PUBLIC, {200: ("text/html",), 101: None})
async def root(request: web.Request) -> web.StreamResponse:
    """Get the viewer. Cameras open their WebSocket here too, so that their URL needs no path."""
    if is_websocket(request):
        return await websocket.accept(request, request.app[CONTEXT].acceptor)
    return web.FileResponse(VIEWER_FOLDER / "index.html")


@routes.add("GET /api/v1/openapi.json", Permission.PUBLIC, {200: dict[str, Any]})
async def openapi_document(_: web.Request) -> web.Response:
    """Get this document."""
    return json_response(document(OPERATIONS))


OPERATIONS: list[Operation] = [
    *routes.operations,
    *status.routes.operations,
    *session.routes.operations,
    *admin.routes.operations,
    *cameras.routes.operations,
    *video.routes.operations,
    *tracks.routes.operations,
    *hls.routes.operations,
    *recordings.routes.operations,
    *images.routes.operations,
    *layers.routes.operations,
    *iiif.routes.operations,
]


def make_app(context: ApiContext) -> web.Application:
    """Return the application, with every operation behind the guard."""
    app = web.Application(
        middlewares=[_cors_preflight_middleware, problem_middleware], client_max_size=MAX_JSON_BODY
    )
    app[CONTEXT] = context
    app.on_response_prepare.extend([_add_default_headers, guard.on_response_prepare])
    app.add_routes([web.static("/web", VIEWER_FOLDER)])
    app.add_routes(_guarded_route(operation) for operation in OPERATIONS)
    return app


def _guarded_route(operation: Operation) -> web.RouteDef:
    handler = operation.handler
    if operation.runs_at_decoder:
        handler = relayed_to_decoder(handler)
    handler = guard.guarded(operation, handler)
    if operation.method == "GET":
        return web.get(operation.path, handler, allow_head=not operation.is_stream)
    return web.route(operation.method, operation.path, handler)


@web.middleware
async def _cors_preflight_middleware(request: web.Request, handler: Handler) -> web.StreamResponse:
    if request.method == "OPTIONS" and request.path.startswith(_CORS_PATHS):
        return web.Response(status=204, headers=_CORS_PREFLIGHT_HEADERS)
    return await handler(request)


async def _add_default_headers(request: web.Request, response: web.StreamResponse) -> None:
    if isinstance(response, web.WebSocketResponse):
        return
    headers = _DEFAULT_HEADERS
    if request.path.startswith(_CORS_PATHS):
        headers = headers | _CORS_HEADERS
    for name, value in headers.items():
        response.headers.setdefault(name, value)
