"""Cameras that connect to the server's own port."""

from aiohttp import web

from sidelight.limits import MAX_MESSAGE
from sidelight.links.websocket import WebSocketLink
from sidelight_server.ingest.reception import Reception


async def accept(request: web.Request, reception: Reception) -> web.StreamResponse:
    # aiohttp refuses a message that reaches its limit, and ours may be reached.
    socket = web.WebSocketResponse(max_msg_size=MAX_MESSAGE + 1, compress=False, timeout=1)
    socket.headers["Server"] = "Sidelight"
    await socket.prepare(request)
    await reception.attend(WebSocketLink(socket), request.remote or "an unknown address")
    await socket.close()
    return socket
