"""Answers that go on for a while: each counts as a viewer, and ends with its permit."""

import asyncio
import contextlib
from collections.abc import Callable, Coroutine
from typing import Annotated, Any

import msgspec
from aiohttp import web

from sidelight.limits import MAX_VIDEO_SIDE
from sidelight.transport.waiting import first_of
from sidelight_server.api.context import (
    CONTEXT,
)
from sidelight_server.api.guard import CHECK_EVERY_S, authorization_of


class WidthQuery(msgspec.Struct, kw_only=True):
    width: Annotated[int, msgspec.Meta(ge=1, le=MAX_VIDEO_SIDE, description="At least this")] = 0


async def stream(
    request: web.Request,
    response: web.StreamResponse,
    *jobs: Callable[[], Coroutine[Any, Any, None]],
    has_end: bool = False,
) -> web.StreamResponse:
    """Run the jobs for as long as the viewer is there and is allowed.

    If it `has_end`, the job writes that, and otherwise the connection is broken off, so that part
    of an answer cannot pass for the whole.
    """
    context, permit = request.app[CONTEXT], authorization_of(request)
    if context.viewers >= context.limits.viewers:
        raise web.HTTPServiceUnavailable(
            text=f"the server is at its limit of {context.viewers} viewers"
        )
    is_finished = False

    async def watch() -> None:
        while request.transport and permit.still_holds:  # noqa: ASYNC110
            await asyncio.sleep(CHECK_EVERY_S)

    async def work() -> None:
        nonlocal is_finished
        await first_of(*(job() for job in jobs))
        is_finished = True

    context.viewers += 1
    try:
        with contextlib.suppress(ConnectionError, web.HTTPError):
            await response.prepare(request)
            await first_of(work(), watch())
    finally:
        context.viewers -= 1
        if has_end and not is_finished and request.transport:
            request.transport.abort()
    if not response.prepared:
        raise ConnectionResetError
    return response
