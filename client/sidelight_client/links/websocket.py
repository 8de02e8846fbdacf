"""A WebSocket to the server's own port, or to a reverse proxy in front of it.

This uses `websockets`, not aiohttp's client, which would add 9 MB and eight packages to a camera.
"""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from websockets.asyncio.client import ClientConnection, connect
from websockets.exceptions import ConnectionClosed, WebSocketException
from websockets.headers import build_authorization_basic

from sidelight.errors import LinkError, ProtocolError
from sidelight.limits import MAX_MESSAGE
from sidelight.transport.address import ServerAddress
from sidelight.transport.link import SILENCE_S, Link


class WebSocketClientLink:
    """A `Link` that carries each message as one binary WebSocket message."""

    def __init__(self, socket: ClientConnection) -> None:
        self._socket = socket

    async def send(self, message: bytes) -> None:
        try:
            await self._socket.send(message)
        except ConnectionClosed:
            raise LinkError("the connection was closed") from None

    async def receive(self) -> bytes:
        try:
            message = await self._socket.recv()
        except ConnectionClosed:
            raise LinkError("the connection was closed") from None
        if isinstance(message, str):
            raise ProtocolError("the other end does not speak Sidelight's protocol")
        return message


@asynccontextmanager
async def open_websocket(server: ServerAddress, first_message: bytes) -> AsyncIterator[Link]:
    """Connect, and send the first message. A user and password in the URL are for the proxy."""
    headers = None
    if server.user:
        headers = {"Authorization": build_authorization_basic(server.user, server.password or "")}
    try:
        socket = await connect(
            str(server),
            ssl=server.tls,
            additional_headers=headers,
            user_agent_header=None,
            compression=None,
            proxy=None,
            max_size=MAX_MESSAGE,
            open_timeout=SILENCE_S / 2,
            ping_interval=None,
            close_timeout=1,
        )
    except (WebSocketException, OSError, EOFError) as error:
        raise LinkError(f"it cannot be reached: {error}") from None
    try:
        link = WebSocketClientLink(socket)
        await link.send(first_message)
        yield link
    finally:
        await socket.close()
