"""To the server's own port, or to a reverse proxy in front of it.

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
async def greet(server: ServerAddress, greeting: bytes) -> AsyncIterator[Link]:
    login = server.user and build_authorization_basic(server.user, server.password or "")
    try:
        socket = await connect(
            str(server),
            ssl=server.tls,
            additional_headers={"Authorization": login} if login else None,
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
        await link.send(greeting)
        yield link
    finally:
        await socket.close()
