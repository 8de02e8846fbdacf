"""Passes a request about a camera on to the decoder that has it, with the asker's own token."""

import asyncio
import contextlib
from collections.abc import Mapping

import aiohttp
from aiohttp import web
from yarl import URL

from sidelight.errors import SidelightError
from sidelight.transport.waiting import first_of
from sidelight_server.api.context import (
    CONTEXT,
    public_url,
)
from sidelight_server.api.guard import authorization_of
from sidelight_server.api.identity import AS_ROLE, address_of, role_tried, token_of
from sidelight_server.api.openapi import Handler, Operation
from sidelight_server.cluster import RELAYED_HEADER, Cluster

_ASKED = ("Accept", "Content-Type", "If-None-Match", "If-Range", "Range")
_HOP_BY_HOP = ("connection", "keep-alive", "transfer-encoding", "date", "server")
_CHECK_EVERY_S = 1.0


def at_decoder(operation: Operation) -> Handler:
    """The operation's handler, run here if the camera is here, and otherwise where it is."""

    async def handler(request: web.Request) -> web.StreamResponse:
        context, permit = request.app[CONTEXT], authorization_of(request)
        camera = permit.subject.name if permit.subject and permit.subject.is_camera else ""
        cluster = context.cluster
        is_here = camera in context.acceptor.sessions or RELAYED_HEADER in request.headers
        is_elsewhere = not is_here and camera in context.tokens.camera_titles()
        if cluster and is_elsewhere and (node := (await cluster.decoders(camera)).get(camera)):
            # If the decoder is down, this node's own answer says that the camera is offline.
            with contextlib.suppress(aiohttp.ClientConnectionError, TimeoutError):
                permit.is_relayed = True
                return await _relay(request, cluster, camera, node)
            permit.is_relayed = False
        return await operation.handler(request)

    return handler


def credentials(request: web.Request) -> dict[str, str]:
    given = {
        "Authorization": f"Bearer {token_of(request).strip()}",
        AS_ROLE: role_tried(request),
        "X-Forwarded-For": address_of(request),
    }
    return {name: own for name, own in given.items() if own and own.isascii() and own.isprintable()}


async def _relay(
    request: web.Request, cluster: Cluster, camera: str, node: str
) -> web.StreamResponse:
    seen, url = (
        URL(public_url(request, ""), encoded=True),
        URL(node + request.raw_path, encoded=True),
    )
    headers = credentials(request) | {
        name: request.headers[name] for name in _ASKED if name in request.headers
    }
    headers |= {
        "X-Forwarded-Proto": seen.scheme,
        "X-Forwarded-Host": seen.raw_authority,
        "X-Forwarded-Prefix": seen.raw_path,
    }

    async def watch() -> None:
        """A live stream ends when its camera moves, and the viewer then finds it again."""
        while request.transport and authorization_of(request).still_holds:
            await asyncio.sleep(_CHECK_EVERY_S)
            with contextlib.suppress(SidelightError):
                if (await cluster.decoders(camera)).get(camera) != node:
                    return

    if request.headers.get("Upgrade", "").lower() == "websocket":
        try:
            async with cluster.client.ws_connect(url, headers=headers, max_msg_size=0) as far:
                near = web.WebSocketResponse(
                    compress=False, heartbeat=30, max_msg_size=1024, timeout=1
                )
                await near.prepare(request)
                with contextlib.suppress(ConnectionError, aiohttp.ClientError):
                    await first_of(_carry(far, near), _carry(near, far), watch())
                return near
        except aiohttp.WSServerHandshakeError as error:
            raise web.HTTPServiceUnavailable(
                text=f"the camera's decoder answered {error.status}"
            ) from error

    body = await request.read() or None
    async with cluster.client.request(
        request.method, url, headers=headers, data=body, allow_redirects=False
    ) as reply:
        response = web.StreamResponse(status=reply.status, headers=_end_to_end(reply.headers))

        async def copy() -> None:
            async for chunk in reply.content.iter_any():
                await response.write(chunk)

        try:
            await response.prepare(request)
            await (copy() if reply.content_length is not None else first_of(copy(), watch()))
        except (ConnectionError, aiohttp.ClientError):
            if request.transport:
                request.transport.abort()
        return response


async def _carry(
    source: aiohttp.ClientWebSocketResponse | web.WebSocketResponse,
    sink: aiohttp.ClientWebSocketResponse | web.WebSocketResponse,
) -> None:
    async for message in source:
        if message.type is aiohttp.WSMsgType.BINARY:
            await sink.send_bytes(message.data)
        elif message.type is aiohttp.WSMsgType.TEXT:
            await sink.send_str(message.data)


def _end_to_end(headers: Mapping[str, str]) -> list[tuple[str, str]]:
    return [(name, value) for name, value in headers.items() if name.lower() not in _HOP_BY_HOP]
