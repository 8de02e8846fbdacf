"""To the server's own port, or to a reverse proxy in front of it."""

import base64
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

import aiohttp

from sidelight.errors import LinkError
from sidelight.limits import MAX_MESSAGE
from sidelight.links import SILENCE_S, Link
from sidelight.links.address import Address
from sidelight.links.websocket import WebSocketLink


@asynccontextmanager
async def greet(server: Address, greeting: bytes) -> AsyncIterator[Link]:
    headers = {}
    if server.user:
        credentials = f"{server.user}:{server.password or ''}".encode()
        headers["Authorization"] = f"Basic {base64.b64encode(credentials).decode()}"
    async with aiohttp.ClientSession(
        skip_auto_headers=("User-Agent", "Accept", "Accept-Encoding"),
        timeout=aiohttp.ClientTimeout(total=SILENCE_S / 2),
    ) as session:
        try:
            socket = await session.ws_connect(
                str(server),
                headers=headers,
                ssl=server.tls or True,
                max_msg_size=MAX_MESSAGE,
                timeout=aiohttp.ClientWSTimeout(ws_close=1),
            )
        except aiohttp.WSServerHandshakeError as error:
            raise LinkError(f"the answer was HTTP {error.status}, not a WebSocket") from None
        except (aiohttp.ClientError, OSError) as error:
            cause = getattr(error, "certificate_error", None) or getattr(error, "os_error", error)
            raise LinkError(f"it cannot be reached: {str(cause) or 'no answer'}") from None
        async with socket:
            link = WebSocketLink(socket)
            await link.send(greeting)
            yield link
