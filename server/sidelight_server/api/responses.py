"""Sends responses: JSON, large bodies, streams, and byte ranges with their conditions (RFC 9110).

There are three ways to send a body. A small one is simply returned. A large one that is already in
memory goes through `send_body`, which keeps it charged to the work budget. One that is made as it
is sent goes through `stream`, which counts it as a viewer.
"""

import asyncio
import contextlib
import re
from collections.abc import Callable, Coroutine, Mapping
from typing import Any, NamedTuple

import msgspec
from aiohttp import web

from sidelight.times import format_time
from sidelight.transport.waiting import first_of
from sidelight_server.api.context import CONTEXT
from sidelight_server.api.guard import authorization_of
from sidelight_server.work import WorkReservation

TIME_HEADER = "Sidelight-Time"
CHUNK_BYTES = 1 << 18  # of a large body, written at a time

_SLOW_READER_CHECK_INTERVAL_S = 0.2
_SINGLE_RANGE = re.compile(r"bytes=\s*([0-9]{0,30})-([0-9]{0,30})", re.IGNORECASE)


def json_response(value: object, status: int = 200) -> web.Response:
    body = msgspec.json.encode(value)
    return web.Response(body=body, status=status, content_type="application/json")


def capture_time_header(captured_us: int) -> dict[str, str]:
    """Return the header that says when a picture was captured."""
    return {TIME_HEADER: format_time(captured_us)}


def check_connected(request: web.Request) -> None:
    """Raise ConnectionError if the client has left, so that no work is done for it."""
    if request.transport is None:
        raise ConnectionResetError


def abort_connection(request: web.Request) -> None:
    """Drop the connection, so that part of a response cannot pass for the whole."""
    if request.transport:
        request.transport.abort()


async def send_body(
    request: web.Request,
    job: WorkReservation,
    body: bytes,
    media_type: str,
    headers: Mapping[str, str],
) -> web.StreamResponse:
    """Send a body that `job` made. A slow reader is cut off only if others need the memory."""
    job.start_sending(len(body))
    if len(body) <= CHUNK_BYTES or request.method == "HEAD":
        return web.Response(body=body, content_type=media_type, headers=headers)
    response = web.StreamResponse(headers=headers)
    response.content_type = media_type
    response.content_length = len(body)

    async def send() -> None:
        with contextlib.suppress(ConnectionError):
            for offset in range(0, len(body), CHUNK_BYTES):
                await response.write(body[offset : offset + CHUNK_BYTES])
            await response.write_eof()

    async def abort_when_blocking_others() -> None:
        while not job.is_blocking_others:  # noqa: ASYNC110
            await asyncio.sleep(_SLOW_READER_CHECK_INTERVAL_S)
        request.app[CONTEXT].health.count("slow_readers_dropped", 1)
        abort_connection(request)

    await response.prepare(request)
    await first_of(send(), abort_when_blocking_others())
    return response


async def stream(
    request: web.Request,
    response: web.StreamResponse,
    *tasks: Callable[[], Coroutine[Any, Any, None]],
    has_end: bool = False,
) -> web.StreamResponse:
    """Run the tasks that write a response, until one ends or the client leaves or loses access.

    If the response `has_end`, a task writes that end. Should it stop short, the connection is
    aborted. The response counts against the limit on viewers for as long as it lasts.
    """
    context = request.app[CONTEXT]
    authorization = authorization_of(request)
    if context.is_at_viewer_limit:
        raise web.HTTPServiceUnavailable(
            text=f"the server is at its limit of {context.viewers} viewers"
        )
    is_finished = False

    async def run_tasks() -> None:
        nonlocal is_finished
        await first_of(*(task() for task in tasks))
        is_finished = True

    context.viewers += 1
    try:
        with contextlib.suppress(ConnectionError, web.HTTPError):
            await response.prepare(request)
            await first_of(run_tasks(), authorization.wait_until_ended(request))
    finally:
        context.viewers -= 1
        if has_end and not is_finished:
            abort_connection(request)
    if not response.prepared:
        raise ConnectionResetError
    return response


def viewer_websocket() -> web.WebSocketResponse:
    """Return a WebSocket for a viewer, which gets JPEGs and sends only short messages."""
    return web.WebSocketResponse(compress=False, heartbeat=30, max_msg_size=1024, timeout=1)


# Conditional requests and byte ranges. An `etag` here is without its quotes.


def revalidation_headers(etag: str) -> dict[str, str]:
    """Return headers that let a browser keep a response, but make it ask before each use.

    So a revoked token sees nothing from the cache.
    """
    return {"ETag": f'"{etag}"', "Cache-Control": "private, no-cache"}


def is_not_modified(request: web.Request, etag: str) -> bool:
    """Return whether the client has this version already."""
    return any(tag.value in (etag, "*") for tag in request.if_none_match or ())


def check_if_match(request: web.Request, etag: str) -> None:
    """Raise 412 if the client insists on another version."""
    if not request.if_match:
        return
    if not any(tag.value in (etag, "*") and not tag.is_weak for tag in request.if_match):
        raise web.HTTPPreconditionFailed(text="it has changed since that ETag was given")


def requested_range(request: web.Request, etag: str, size: int) -> range | None:
    """Return the bytes to send with 206, or None to send all of them with 200; or raise 416."""
    header = _parse_range_header(request)
    quoted_etag = f'"{etag}"'
    if header is None or request.headers.get("If-Range", quoted_etag) != quoted_etag:
        return None
    if header.first is None:
        suffix_bytes = header.last or 0
        byte_range = range(max(size - suffix_bytes, 0), size)
    elif header.last is None:
        byte_range = range(header.first, size)
    else:
        byte_range = range(header.first, min(header.last + 1, size))
    if not byte_range:
        raise web.HTTPRequestRangeNotSatisfiable(
            text=f"the Range is outside the file of {size} bytes",
            headers={"Content-Range": f"bytes */{size}"},
        )
    return byte_range


def content_range_header(byte_range: range, size: int) -> dict[str, str]:
    return {"Content-Range": f"bytes {byte_range.start}-{byte_range.stop - 1}/{size}"}


def is_continuation(request: web.Request) -> bool:
    """Return whether the client asks for later bytes of a body, without saying of which version."""
    header = _parse_range_header(request)
    return header is not None and header.first != 0 and "If-Range" not in request.headers


class _RangeHeader(NamedTuple):
    """The two numbers in `Range: bytes=FIRST-LAST`. Without `first`, `last` is a length."""

    first: int | None
    last: int | None


def _parse_range_header(request: web.Request) -> _RangeHeader | None:
    """Return the request's range. One that is malformed or has several parts is ignored."""
    match = _SINGLE_RANGE.fullmatch(request.headers.get("Range", "").strip())
    if not match or not any(match.groups()):
        return None
    first = int(match[1]) if match[1] else None
    last = int(match[2]) if match[2] else None
    if first is not None and last is not None and last < first:
        return None
    return _RangeHeader(first, last)
