"""The HTTP side: JSON, live video and the viewer. docs/api.md lists the routes."""

import logging
from collections.abc import Awaitable, Callable
from pathlib import Path

from aiohttp import web

from sidelight.errors import SidelightError
from sidelight.limits import MAX_JSON_BODY
from sidelight_server.access.tokens import Tokens
from sidelight_server.api import cameras, session, video
from sidelight_server.api.context import CONTEXT, Context
from sidelight_server.config import Limits
from sidelight_server.ingest import websocket
from sidelight_server.ingest.mqtt import Broker
from sidelight_server.ingest.reception import Reception
from sidelight_server.live.feed import Feeds

log = logging.getLogger(__name__)

WEB = Path(__file__).parent.parent / "web"
_BROWSER_HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": "default-src 'self'; base-uri 'none'; frame-ancestors 'none'",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
}


def make_app(
    limits: Limits, tokens: Tokens, feeds: Feeds, reception: Reception, broker: Broker | None
) -> web.Application:
    async def root(request: web.Request) -> web.StreamResponse:
        """Cameras and browsers share this address, so a camera's URL needs no path."""
        if request.headers.get("Upgrade", "").lower() == "websocket":
            return await websocket.accept(request, reception)
        return web.FileResponse(WEB / "index.html")

    async def health(_: web.Request) -> web.Response:
        mqtt = {"mqtt": "connected" if broker.is_connected else "disconnected"} if broker else {}
        return web.json_response({"status": "ok", **mqtt})

    app = web.Application(middlewares=[_errors_as_json], client_max_size=MAX_JSON_BODY)
    app[CONTEXT] = Context(limits, tokens, feeds)
    app.on_response_prepare.append(_add_headers)
    app.add_routes([web.get("/", root), web.get("/healthz", health), web.static("/web", WEB)])
    for module in (session, cameras, video):
        app.add_routes(module.routes)
    return app


@web.middleware
async def _errors_as_json(
    request: web.Request, handler: Callable[[web.Request], Awaitable[web.StreamResponse]]
) -> web.StreamResponse:
    try:
        return await handler(request)
    except web.HTTPError as error:
        kept = {k: v for k, v in error.headers.items() if k in ("Allow", "WWW-Authenticate")}
        return web.json_response({"error": error.text}, status=error.status, headers=kept)
    except SidelightError as error:
        log.error("%s", error)
        return web.json_response(
            {"error": "the server's files are at fault; see its log"}, status=500
        )


async def _add_headers(_: web.Request, response: web.StreamResponse) -> None:
    if not isinstance(response, web.WebSocketResponse):
        response.headers.update(_BROWSER_HEADERS)
