"""A link over either end of an aiohttp WebSocket."""

from typing import TYPE_CHECKING

from aiohttp import ClientWebSocketResponse, WebSocketError, WSCloseCode, WSMsgType

from sidelight.errors import LinkError, ProtocolError
from sidelight.limits import MAX_MESSAGE
from sidelight.protocol.framing import websocket_framing

if TYPE_CHECKING:
    from aiohttp.web import WebSocketResponse


class WebSocketLink:
    kind = "websocket"

    def __init__(self, socket: "ClientWebSocketResponse | WebSocketResponse") -> None:
        self._socket = socket

    def framing(self, size: int, up: bool) -> int:
        return websocket_framing(size, up)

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
