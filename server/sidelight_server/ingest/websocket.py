"""Cameras that connect to the server's own port."""

from aiohttp import WebSocketError, WSCloseCode, WSMsgType, web

from sidelight.errors import LinkError, ProtocolError
from sidelight.limits import MAX_MESSAGE
from sidelight.transport.link import websocket_framing
from sidelight_server.ingest.acceptor import Acceptor
from sidelight_server.ingest.route import CameraRoute


class InboundWebSocketLink:
    def __init__(self, socket: web.WebSocketResponse) -> None:
        self._socket = socket

    async def send(self, message: bytes) -> None:
        try:
            await self._socket.send_bytes(message)
        except ConnectionError:
            raise LinkError("the connection was lost") from None

    async def receive(self) -> bytes:
        message = await self._socket.receive()
        if message.type is WSMsgType.BINARY:
            return bytes(message.data)
        if message.type is WSMsgType.TEXT:
            raise ProtocolError("a message is text, not binary")
        if isinstance(fault := message.data, WebSocketError):
            too_big = fault.code == WSCloseCode.MESSAGE_TOO_BIG
            limit = f"a message is over the limit of {MAX_MESSAGE >> 20} MiB"
            raise ProtocolError(limit if too_big else f"a WebSocket frame is malformed: {fault}")
        raise LinkError("the connection was closed")


async def accept(request: web.Request, reception: Acceptor) -> web.StreamResponse:
    # aiohttp refuses a message that reaches its limit, and ours may be reached.
    socket = web.WebSocketResponse(max_msg_size=MAX_MESSAGE + 1, compress=False, timeout=1)
    socket.headers["Server"] = "Sidelight"
    await socket.prepare(request)
    route = CameraRoute("websocket", request.remote or "an unknown address", websocket_framing)
    await reception.serve_link(InboundWebSocketLink(socket), route)
    await socket.close()
    return socket
