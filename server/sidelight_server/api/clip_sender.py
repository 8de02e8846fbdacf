"""Answers a request for a clip: with a length and ranges if it can be measured, or as a stream."""

import asyncio
import contextlib
import logging
import time
from collections.abc import Generator, Hashable, Iterator
from dataclasses import dataclass

from aiohttp import web

from sidelight_server.api import ranges
from sidelight_server.api.context import CONTEXT, heavy
from sidelight_server.api.guard import authorization_of, now_us
from sidelight_server.api.sending import check_connected
from sidelight_server.api.streams import stream
from sidelight_server.recording import clips
from sidelight_server.recording.archive import FootageGoneError
from sidelight_server.recording.clip_index import (
    ClipFootage,
    ClipIndex,
    ClipTooLongError,
    LruCache,
    measure,
)
from sidelight_server.recording.clips import ClipChunk

log = logging.getLogger(__name__)

LOST_FRAMES = "Sidelight-Lost-Frames"
_PLAYING_S = 900.0  # for so long after its last request, a player may go on with the same bytes
_FORECAST_AFTER_S = 2.0  # of measuring, which is enough to tell that it would take too long
_TRIES = 3  # if retention takes a segment before anything is sent


@dataclass(frozen=True, slots=True)
class _Played:
    index: ClipIndex
    asked_at: float


# Every entry is found by all that its bytes depend on, so the servers of a process may share these.
_indexes = LruCache[ClipIndex](32 << 20)
_played = LruCache[_Played](32 << 20)
_transcoded = LruCache[bytes](48 << 20)


class ClipSender:
    """Serves one request."""

    def __init__(
        self, request: web.Request, camera: str, span: tuple[int, int], headers: dict[str, str]
    ) -> None:
        self._request = request
        self._camera = camera
        self._headers = headers
        self._context = request.app[CONTEXT]
        self._permit = permit = authorization_of(request)
        self._viewing = permit.viewing
        self._span = permit.rights.earliest_visible(span[0], now_us()), span[1]
        self._view = permit.rights, permit.is_masked, self._viewing.keys
        self._player = permit.grant.proof, camera, span, self._view
        self._index_key: Hashable = None
        self._started_at = time.monotonic()

    async def answer(self) -> web.StreamResponse | None:
        """Return None if there are no frames to send."""
        played = _played.get(self._player)
        # A recording grows, and retention shortens it. Most players never send If-Range, so a
        # later range is taken from the clip whose start they were given.
        is_continued = played and time.monotonic() < played.asked_at + _PLAYING_S
        try:
            if played and is_continued and ranges.is_continuation(self._request):
                return await self._send_measured(played.index)
            for _ in range(_TRIES - 1):
                with contextlib.suppress(FootageGoneError):
                    return await self._send_afresh()
            return await self._send_afresh()
        except FootageGoneError as error:
            raise web.HTTPGone(
                text=f"part of this clip is gone, as {error}; ask for it again from its start"
            ) from error

    async def _send_afresh(self) -> web.StreamResponse | None:
        archive = self._context.archive
        if await asyncio.to_thread(archive.is_awaiting_rebuild, self._camera, *self._span):
            raise still_rebuilding()
        try:
            index = await self._index()
        except ClipTooLongError:
            return await self._send_unmeasured()
        return None if index is None else await self._send_measured(index)

    async def _index(self) -> ClipIndex | None:
        archive = self._context.archive
        footage = await asyncio.to_thread(
            ClipFootage.find, archive, self._camera, *self._span, self._viewing
        )
        if footage is None:
            return None
        stamps = await asyncio.to_thread(archive.file_versions, footage.segments)
        self._index_key = footage, stamps, self._view
        index = _indexes.get(self._index_key)
        if index is None:
            index = await self._in_time(measure(archive, footage, self._viewing, _transcoded))
        if index:
            _indexes.put(self._index_key, index, index.weight)
        return index

    async def _in_time(self, steps: Generator[float, None, ClipIndex | None]) -> ClipIndex | None:
        """Measure a fragment at a time, so that others get their turn. Raises TooLongError."""

        def step() -> float | ClipIndex | None:
            try:
                return next(steps)
            except StopIteration as stop:
                index: ClipIndex | None = stop.value
                return index

        context = self._context
        if context.viewers >= context.limits.viewers:
            raise ClipTooLongError  # and `stream` then refuses it
        context.viewers += 1
        try:
            while isinstance(done := await heavy(context, step), float):
                check_connected(self._request)
                spent_s = time.monotonic() - self._started_at
                allowed_s = context.limits.work_s
                # This holds once the time is used up, and sooner if it is going to be.
                if done < 1 and spent_s > max(min(_FORECAST_AFTER_S, allowed_s), done * allowed_s):
                    raise ClipTooLongError
            return done
        finally:
            context.viewers -= 1

    async def _send_measured(self, index: ClipIndex) -> web.StreamResponse:
        request = self._request
        _played.put(self._player, _Played(index, time.monotonic()), index.weight)
        headers = {"Accept-Ranges": "bytes", "ETag": f'"{index.digest}"'}
        ranges.check_if_match(request, index.digest)
        if ranges.is_unchanged(request, index.digest):
            return web.Response(status=304, headers=headers)
        part = ranges.wanted_range(request, index.digest, index.size)
        wanted = part or range(index.size)
        if part:
            headers["Content-Range"] = f"bytes {part.start}-{part.stop - 1}/{index.size}"
        if index.lost_frames:
            headers[LOST_FRAMES] = str(index.lost_frames)
        response = web.StreamResponse(status=206 if part else 200, headers=self._headers | headers)
        response.content_length = len(wanted)
        if request.method == "HEAD":
            return response
        chunks = index.read(self._context.archive, self._viewing, _transcoded, wanted)
        first = await self._next(chunks)
        assert first
        return await self._send(response, first._replace(unmasked=index.unmasked(wanted)), chunks)

    async def _send_unmeasured(self) -> web.StreamResponse | None:
        chunks = clips.stream_clip(self._context.archive, self._camera, *self._span, self._viewing)
        if (first := await self._next(chunks)) is None:
            return None
        _played.discard(self._player)
        response = web.StreamResponse(headers=self._headers | {"Accept-Ranges": "none"})
        if self._request.method == "HEAD":
            return response
        return await self._send(response, first, chunks)

    async def _send(
        self, response: web.StreamResponse, first: ClipChunk, rest: Iterator[ClipChunk]
    ) -> web.StreamResponse:
        response.headers.update(await self._permit.disclose(first.unmasked))

        async def send() -> None:
            await response.write(first.data)
            try:
                while chunk := await self._next(rest):
                    await self._permit.disclose(chunk.unmasked)
                    await response.write(chunk.data)
            except FootageGoneError as error:
                log.warning("a clip of %s is broken off, as %s", self._camera, error)
                raise ConnectionAbortedError from error
            await response.write_eof()

        return await stream(self._request, response, send, has_end=True)

    async def _next(self, chunks: Iterator[ClipChunk]) -> ClipChunk | None:
        try:
            return await heavy(self._context, lambda: next(chunks, None))
        except FootageGoneError:
            _indexes.discard(self._index_key)
            raise


def still_rebuilding() -> web.HTTPError:
    return web.HTTPServiceUnavailable(
        text="the catalogue is being rebuilt, and does not yet list all the footage of that time",
        headers={"Retry-After": "10"},
    )
