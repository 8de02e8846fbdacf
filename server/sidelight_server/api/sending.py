"""Sends pictures. A large one stays charged to its job until the client has it."""

import asyncio
import contextlib
from collections.abc import Mapping

from aiohttp import web

from sidelight.times import format_time
from sidelight.transport.waiting import first_of
from sidelight_server.api.context import CONTEXT
from sidelight_server.work import WorkReservation

TIME = "Sidelight-Time"
_CHUNK = 1 << 18  # bytes
_CHECK_EVERY_S = 0.2


def time_header(captured_us: int) -> dict[str, str]:
    """Return the header that says when a picture was captured."""
    return {TIME: format_time(captured_us)}


def check_connected(request: web.Request) -> None:
    """Raise ConnectionError if the client has left, so that no work is done for it."""
    if request.transport is None:
        raise ConnectionResetError


async def send_body(
    request: web.Request,
    job: WorkReservation,
    body: bytes,
    media_type: str,
    headers: Mapping[str, str],
) -> web.StreamResponse:
    """Send the body. A slow reader is cut off only if others are waiting for the memory."""
    job.keep_only(len(body))
    if len(body) <= _CHUNK or request.method == "HEAD":
        return web.Response(body=body, content_type=media_type, headers=headers)
    response = web.StreamResponse(headers=headers)
    response.content_type = media_type
    response.content_length = len(body)

    async def send() -> None:
        with contextlib.suppress(ConnectionError):
            for at in range(0, len(body), _CHUNK):
                await response.write(body[at : at + _CHUNK])
            await response.write_eof()

    async def make_way() -> None:
        while not job.is_in_the_way:  # noqa: ASYNC110
            await asyncio.sleep(_CHECK_EVERY_S)
        request.app[CONTEXT].health.count("slow_readers_dropped", 1)
        if request.transport:
            request.transport.abort()

    await response.prepare(request)
    await first_of(send(), make_way())
    return response
