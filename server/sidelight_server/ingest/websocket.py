"""Cameras that connect by WebSocket, to the same port as the API."""

from aiohttp import WebSocketError, WSCloseCode, WSMsgType, web

from sidelight.errors import LinkError, ProtocolError
from sidelight.limits import MAX_MESSAGE
from sidelight.transport.link import websocket_framing
from sidelight_server.ingest.acceptor import Acceptor
from sidelight_server.ingest.session import CameraRoute

_CLOSE_TIMEOUT_S = 1.0  # for the camera's half of the WebSocket's closing handshake


class InboundWebSocketLink:
    """The server's end of a camera's WebSocket, as a `Link`."""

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
        if not isinstance(message.data, WebSocketError):
            raise LinkError("the connection was closed")
        if message.data.code == WSCloseCode.MESSAGE_TOO_BIG:
            raise ProtocolError(f"a message is over the limit of {MAX_MESSAGE >> 20} MiB")
        raise ProtocolError(f"a WebSocket frame is malformed: {message.data}")


async def accept(request: web.Request, acceptor: Acceptor) -> web.StreamResponse:
    """Upgrade a request to a WebSocket, and serve the camera on it until the connection ends."""
    socket = web.WebSocketResponse(
        # aiohttp refuses a message that reaches its limit, but the protocol allows MAX_MESSAGE.
        max_msg_size=MAX_MESSAGE + 1,
        compress=False,
        timeout=_CLOSE_TIMEOUT_S,
    )
    socket.headers["Server"] = "Sidelight"
    await socket.prepare(request)
    route = CameraRoute("websocket", request.remote or "an unknown address", websocket_framing)
    await acceptor.serve_link(InboundWebSocketLink(socket), route)
    await socket.close()
    return socket
