"""Forwards a request about a camera to the decoder node that the camera is connected to.

The forwarded request carries the client's own token, so the decoder's guard decides again, and it
is the decoder that writes the audit entry.
"""

import asyncio
import contextlib
from collections.abc import Mapping

import aiohttp
from aiohttp import web
from aiohttp.typedefs import Handler
from yarl import URL

from sidelight.errors import SidelightError
from sidelight.transport.waiting import first_of
from sidelight_server.api import authentication
from sidelight_server.api.context import CONTEXT, public_url
from sidelight_server.api.guard import authorization_of
from sidelight_server.api.responses import abort_connection, viewer_websocket
from sidelight_server.cluster import RELAYED_HEADER, Cluster

type _AnyWebSocket = aiohttp.ClientWebSocketResponse | web.WebSocketResponse

_FORWARDED_HEADERS = ("Accept", "Content-Type", "If-None-Match", "If-Range", "Range")
_HOP_BY_HOP_HEADERS = ("connection", "keep-alive", "transfer-encoding", "date", "server")
_RECHECK_INTERVAL_S = 1.0  # of where the camera is, and of the client's authorization


def relayed_to_decoder(handler: Handler) -> Handler:
    """Return a handler that forwards the request if its camera is elsewhere, or calls `handler`."""

    async def relay_or_handle(request: web.Request) -> web.StreamResponse:
        if forwarder := await _forwarder_for(request):
            authorization = authorization_of(request)
            # If the decoder is down, this node's own response says that the camera is offline.
            with contextlib.suppress(aiohttp.ClientConnectionError, TimeoutError):
                authorization.is_relayed = True
                return await forwarder.forward()
            authorization.is_relayed = False
        return await handler(request)

    return relay_or_handle


def credential_headers(request: web.Request) -> dict[str, str]:
    """Return the headers that make another node treat a request as this client's."""
    headers = {
        "Authorization": f"Bearer {authentication.presented_token(request).strip()}",
        authentication.AS_ROLE_HEADER: authentication.previewed_role(request),
        "X-Forwarded-For": authentication.address_of(request),
    }
    return {
        name: value
        for name, value in headers.items()
        if value and value.isascii() and value.isprintable()
    }


def is_websocket(request: web.Request) -> bool:
    return request.headers.get("Upgrade", "").lower() == "websocket"


class _RequestForwarder:
    """Forwards one request to a camera's decoder, and its response back."""

    def __init__(self, request: web.Request, cluster: Cluster, camera: str, node_url: str) -> None:
        self._request = request
        self._cluster = cluster
        self._camera = camera
        self._node_url = node_url

    async def forward(self) -> web.StreamResponse:
        url = URL(self._node_url + self._request.raw_path, encoded=True)
        headers = _headers_to_forward(self._request)
        if is_websocket(self._request):
            return await self._forward_websocket(url, headers)
        return await self._forward_http(url, headers)

    async def _forward_websocket(self, url: URL, headers: dict[str, str]) -> web.StreamResponse:
        client = self._cluster.client
        try:
            async with client.ws_connect(url, headers=headers, max_msg_size=0) as decoder:
                viewer = viewer_websocket()
                await viewer.prepare(self._request)
                with contextlib.suppress(ConnectionError, aiohttp.ClientError):
                    await first_of(
                        _copy_messages(decoder, viewer),
                        _copy_messages(viewer, decoder),
                        self._wait_until_stream_must_end(),
                    )
                return viewer
        except aiohttp.WSServerHandshakeError as error:
            cause = f"the camera's decoder answered {error.status}"
            raise web.HTTPServiceUnavailable(text=cause) from error

    async def _forward_http(self, url: URL, headers: dict[str, str]) -> web.StreamResponse:
        request = self._request
        body = await request.read() or None
        async with self._cluster.client.request(
            request.method, url, headers=headers, data=body, allow_redirects=False
        ) as reply:
            response = web.StreamResponse(status=reply.status, headers=_end_to_end(reply.headers))
            try:
                await response.prepare(request)
                if reply.content_length is None:
                    await first_of(_copy_body(reply, response), self._wait_until_stream_must_end())
                else:
                    await _copy_body(reply, response)
            except ConnectionError, aiohttp.ClientError:
                abort_connection(request)
            return response

    async def _wait_until_stream_must_end(self) -> None:
        """Return once the client has left or lost access, or the camera has moved to another node.

        After a move, the viewer connects again and so finds the camera.
        """
        while self._request.transport and authorization_of(self._request).is_valid():
            await asyncio.sleep(_RECHECK_INTERVAL_S)
            with contextlib.suppress(SidelightError):
                if await _decoder_url(self._cluster, self._camera) != self._node_url:
                    return


async def _forwarder_for(request: web.Request) -> _RequestForwarder | None:
    """Return a forwarder to the camera's decoder, or None if this node is to answer."""
    context = request.app[CONTEXT]
    resource = authorization_of(request).resource
    if not context.cluster or not resource or not resource.is_camera:
        return None
    camera = resource.name
    is_here = camera in context.acceptor.sessions or RELAYED_HEADER in request.headers
    if is_here or not context.has_camera(camera):
        return None
    node_url = await _decoder_url(context.cluster, camera)
    if not node_url:
        return None
    return _RequestForwarder(request, context.cluster, camera, node_url)


async def _decoder_url(cluster: Cluster, camera: str) -> str | None:
    decoders = await cluster.decoders(camera)
    return decoders.get(camera)


def _headers_to_forward(request: web.Request) -> dict[str, str]:
    base_url = URL(public_url(request, ""), encoded=True)
    headers = credential_headers(request)
    for name in _FORWARDED_HEADERS:
        if name in request.headers:
            headers[name] = request.headers[name]
    # With these, the links in the decoder's response point at this node.
    headers["X-Forwarded-Proto"] = base_url.scheme
    headers["X-Forwarded-Host"] = base_url.raw_authority
    headers["X-Forwarded-Prefix"] = base_url.raw_path
    return headers


def _end_to_end(headers: Mapping[str, str]) -> list[tuple[str, str]]:
    return [
        (name, value) for name, value in headers.items() if name.lower() not in _HOP_BY_HOP_HEADERS
    ]


async def _copy_body(source: aiohttp.ClientResponse, sink: web.StreamResponse) -> None:
    async for chunk in source.content.iter_any():
        await sink.write(chunk)


async def _copy_messages(source: _AnyWebSocket, sink: _AnyWebSocket) -> None:
    async for message in source:
        if message.type is aiohttp.WSMsgType.BINARY:
            await sink.send_bytes(message.data)
        elif message.type is aiohttp.WSMsgType.TEXT:
            await sink.send_str(message.data)
