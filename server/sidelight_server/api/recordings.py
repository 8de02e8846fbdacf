"""Routes for a camera's recording: its timeline, its frame at any time, and clips of it.

A clip is measured before it is sent, so that it has a length and byte ranges, and players can seek
in it. One that would take too long to measure is streamed without a length instead.
"""

import asyncio
import contextlib
import logging
import time
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from datetime import datetime
from typing import Annotated

import msgspec
from aiohttp import web
from msgspec import Meta

from sidelight.times import to_datetime
from sidelight_server.api import responses
from sidelight_server.api.context import CONTEXT
from sidelight_server.api.guard import Authorization, authorization_of, now_us
from sidelight_server.api.openapi import RouteTable, WidthQuery, parse_query, parse_time_parameter
from sidelight_server.api.problems import no_such_camera
from sidelight_server.auth.rights import Permission, Rights
from sidelight_server.iiif.protocol import ParameterError
from sidelight_server.live import pictures
from sidelight_server.recording import clips
from sidelight_server.recording.archive import Archive, FootageGoneError
from sidelight_server.recording.catalogue import ALL_TIME
from sidelight_server.recording.clip_index import (
    ClipFootage,
    ClipIndex,
    ClipMeasurer,
    ClipTooLongError,
    LruCache,
)
from sidelight_server.recording.clips import ClipChunk, RecordedFrame
from sidelight_server.recording.timeline import FootageSpan, bridge_shortest_gaps, continuous_spans

log = logging.getLogger(__name__)
routes = RouteTable()

LOST_FRAMES_HEADER = "Sidelight-Lost-Frames"

_MAX_TIMELINE_ITEMS = 5000  # of spans, and of events
_MAX_CALENDAR_US = 10**17  # a later time may have no date
# For this long after its last request, a player gets ranges of the clip that it began with.
_PLAYBACK_MEMORY_S = 900.0
_FORECAST_AFTER_S = 2.0  # of measuring, which is enough to forecast how long it will take
_MAX_CLIP_ATTEMPTS = 3  # in case retention deletes a segment before anything is sent

_Time = Annotated[str, Meta(description="RFC 3339")]


class _TimeSpanQuery(msgspec.Struct):
    """A span of capture times. An end that is left out is open."""

    start: _Time = ""
    end: _Time = ""


class _RecordedFrameQuery(WidthQuery, kw_only=True):
    """Which frame to return, and how wide."""

    time: _Time


class TimelineSpan(msgspec.Struct):
    """A continuous stretch of footage."""

    start: datetime
    end: datetime
    frames: int
    bytes: int
    missing_s: Annotated[
        float, Meta(description="The time in short gaps, which are bridged if there are too many")
    ] = 0.0


class MotionEvent(msgspec.Struct):
    """A stretch of footage in which something moved."""

    start: datetime
    end: datetime
    peak: Annotated[float, Meta(description="The greatest share of a frame that moved")]


class CameraTimeline(msgspec.Struct):
    """What is recorded between two times, and when something moved."""

    spans: Annotated[
        list[TimelineSpan],
        Meta(description="A span ends where a frame is missing, and may reach outside the query"),
    ]
    events: list[MotionEvent]
    is_cut: Annotated[bool, Meta(description="There were too many, and the oldest are left out")]
    now: datetime
    latest: Annotated[datetime | None, Meta(description="The end of the camera's whole recording")]
    is_incomplete: Annotated[
        bool, Meta(description="The catalogue is being rebuilt, and does not list all of this yet")
    ]


@routes.add(
    "GET /api/v1/cameras/{name}/timeline",
    Permission.VIEW_METADATA,
    {200: CameraTimeline},
    errors=(404,),
    query=_TimeSpanQuery,
)
async def timeline(request: web.Request) -> web.Response:
    """List what is recorded between two times, and when something moved."""
    archive = request.app[CONTEXT].archive
    rights = authorization_of(request).rights
    camera = await recorded_camera(request)
    start_us, end_us = _requested_span(request)
    found = await asyncio.to_thread(_read_timeline, archive, camera, start_us, end_us, rights)
    return responses.json_response(found)


@routes.add(
    "GET /api/v1/cameras/{name}/clip.mp4",
    Permission.EXPORT,
    {200: ("video/mp4",), 206: ("video/mp4",), 304: None},
    errors=(404, 410, 412, 416, 503),
    query=_TimeSpanQuery,
)
async def clip(request: web.Request) -> web.StreamResponse:
    """Download the recording between two times, or all of it, as fragmented MP4.

    It has a length, a duration and byte ranges, unless it is too long to be measured in time.
    """
    camera = await recorded_camera(request)
    span = _requested_span(request)
    response = await _ClipSender(request, camera, *span).send()
    if response is None:
        which = "recording" if span == ALL_TIME else "recording of that time"
        raise web.HTTPNotFound(text=f"{camera} has no {which}")
    return response


@routes.add(
    "GET /api/v1/cameras/{name}/frame.jpg",
    Permission.VIEW_PIXELS,
    {200: ("image/jpeg",)},
    errors=(404,),
    query=_RecordedFrameQuery,
)
async def recorded_frame(request: web.Request) -> web.Response:
    """Get the frame that was showing at a time. Sidelight-Time says when it was captured."""
    authorization = authorization_of(request)
    camera = await recorded_camera(request)
    query = parse_query(request, _RecordedFrameQuery)
    time_us = parse_time_parameter("time", query.time)
    recorded = await read_recorded_frame(authorization, camera, time_us)

    view = recorded.view
    requested_level = pictures.halvings_for(recorded.width, query.width)
    halvings = max(requested_level - view.level, 0)
    work = authorization.context.work
    body = await work.run_fixed_size(lambda: pictures.encode_jpeg(view.frame, halvings))
    limits = authorization.view_limits
    authorization.is_response_limited = limits.withholds(view.level, requested_level)
    headers = responses.capture_time_header(view.frame.time_us)
    headers |= await authorization.audit_view(view)
    return web.Response(body=body, content_type="image/jpeg", headers=headers)


async def recorded_camera(request: web.Request) -> str:
    """Return the camera that the path names, or raise 404. Its footage outlives its token."""
    context = request.app[CONTEXT]
    name = request.match_info["name"]
    if context.has_camera(name):
        return name
    if name in await asyncio.to_thread(context.archive.catalogue.sizes):
        return name
    raise no_such_camera(name)


async def read_recorded_frame(
    authorization: Authorization, camera: str, time_us: int
) -> RecordedFrame:
    """Return the frame that was showing at a time, as the client may see it, or raise."""
    archive = authorization.context.archive
    if is_calendar_time(time_us):
        authorization.check_may_view(time_us)
        access = authorization.viewer_access()
        recorded = await authorization.context.work.run_fixed_size(
            lambda: clips.frame_at(archive, camera, time_us, access)
        )
        if recorded:
            return recorded
        await _check_catalogued(archive, camera, time_us, time_us)
    raise web.HTTPNotFound(text=f"{camera} has no recording of that time")


def is_calendar_time(time_us: int) -> bool:
    """Return whether a time can be turned into a date, as a role's hours require."""
    return 0 <= time_us < _MAX_CALENDAR_US


def _requested_span(request: web.Request) -> tuple[int, int]:
    query = parse_query(request, _TimeSpanQuery)
    start_us, end_us = ALL_TIME
    if query.start:
        start_us = parse_time_parameter("start", query.start)
    if query.end:
        end_us = parse_time_parameter("end", query.end)
    if end_us <= start_us:
        raise ParameterError("end", query.end, "is not after the start")
    return start_us, end_us


async def _check_catalogued(archive: Archive, camera: str, start_us: int, end_us: int) -> None:
    """Raise 503 if the span may have footage that the catalogue does not list yet."""
    if await asyncio.to_thread(archive.is_awaiting_rebuild, camera, start_us, end_us):
        raise web.HTTPServiceUnavailable(
            text=(
                "the catalogue is being rebuilt, and does not yet list all the footage of that time"
            ),
            headers={"Retry-After": "10"},
        )


def _read_timeline(
    archive: Archive, camera: str, start_us: int, end_us: int, rights: Rights
) -> CameraTimeline:
    catalogue = archive.catalogue
    present_us = now_us()
    start_us = rights.earliest_visible(start_us, present_us)
    spans = continuous_spans(catalogue.segments_in(camera, start_us, end_us), rights, present_us)
    spans = bridge_shortest_gaps(spans, _MAX_TIMELINE_ITEMS)
    events = [
        MotionEvent(to_datetime(from_us), to_datetime(until_us), round(motion.peak, 4))
        for motion in catalogue.events_in(camera, start_us, end_us, _MAX_TIMELINE_ITEMS + 1)
        for from_us, until_us in rights.visible_spans(motion.start_us, motion.end_us, present_us)
    ]
    latest = None
    latest_us = catalogue.end_of(camera)
    if latest_us and rights.allows_footage(latest_us, present_us):
        latest = to_datetime(latest_us)
    return CameraTimeline(
        spans=[_describe_span(span) for span in spans[-_MAX_TIMELINE_ITEMS:]],
        events=events[-_MAX_TIMELINE_ITEMS:],
        is_cut=max(len(spans), len(events)) > _MAX_TIMELINE_ITEMS,
        now=to_datetime(present_us),
        latest=latest,
        is_incomplete=archive.is_awaiting_rebuild(camera, start_us, end_us),
    )


def _describe_span(span: FootageSpan) -> TimelineSpan:
    return TimelineSpan(
        start=to_datetime(span.start_us),
        end=to_datetime(span.end_us),
        frames=span.frames,
        bytes=span.bytes,
        missing_s=span.missing_us / 1e6,
    )


@dataclass(frozen=True, slots=True)
class _ClipPlayback:
    """The version of a clip that a player was last given."""

    index: ClipIndex
    requested_at: float  # on the monotonic clock


# Each key holds everything that its value depends on, so the servers of a process may share these.
_indexes = LruCache[ClipIndex](32 << 20)
_playbacks = LruCache[_ClipPlayback](32 << 20)
_transcoded_fragments = LruCache[bytes](48 << 20)


class _ClipSender:
    """Answers one request for a clip."""

    def __init__(self, request: web.Request, camera: str, start_us: int, end_us: int) -> None:
        authorization = authorization_of(request)
        self._request = request
        self._context = request.app[CONTEXT]
        self._authorization = authorization
        self._access = authorization.viewer_access()
        self._camera = camera
        self._start_us = authorization.rights.earliest_visible(start_us, now_us())
        self._end_us = end_us
        self._headers = {
            "Content-Type": "video/mp4",
            "Content-Disposition": f'inline; filename="{_clip_file_name(camera, start_us)}"',
        }
        self._started_at = time.monotonic()

        self._viewer_key = (
            authorization.rights,
            authorization.keeps_regions_masked,
            self._access.keys,
        )
        self._playback_key = (authorization.token.proof, camera, start_us, end_us, self._viewer_key)
        self._index_key: Hashable = None

    async def send(self) -> web.StreamResponse | None:
        """Send the clip. Return the response, or None if the clip has no frames."""
        try:
            if index := self._index_being_played():
                return await self._send_measured(index)
            for _ in range(_MAX_CLIP_ATTEMPTS - 1):
                with contextlib.suppress(FootageGoneError):
                    return await self._send_current_footage()
            return await self._send_current_footage()
        except FootageGoneError as error:
            raise web.HTTPGone(
                text=f"part of this clip is gone, as {error}; ask for it again from its start"
            ) from error

    def _index_being_played(self) -> ClipIndex | None:
        """Return the index of the clip that this player began, if it asks for more of that.

        A recording grows, and retention shortens it. Most players never send If-Range, so a later
        range is taken from the version whose start they were given.
        """
        playback = _playbacks.get(self._playback_key)
        if playback is None or time.monotonic() >= playback.requested_at + _PLAYBACK_MEMORY_S:
            return None
        return playback.index if responses.is_continuation(self._request) else None

    async def _send_current_footage(self) -> web.StreamResponse | None:
        await _check_catalogued(self._context.archive, self._camera, self._start_us, self._end_us)
        try:
            index = await self._find_or_measure()
        except ClipTooLongError:
            return await self._send_unmeasured()
        if index is None:
            return None
        return await self._send_measured(index)

    async def _find_or_measure(self) -> ClipIndex | None:
        archive = self._context.archive
        footage = await asyncio.to_thread(
            ClipFootage.find, archive, self._camera, self._start_us, self._end_us, self._access
        )
        if footage is None:
            return None
        file_versions = await asyncio.to_thread(archive.file_versions, footage.segments)
        self._index_key = (footage, file_versions, self._viewer_key)
        index = _indexes.get(self._index_key)
        if index is None:
            index = await self._measure(footage)
        if index is not None:
            _indexes.put(self._index_key, index, index.memory_bytes)
        return index

    async def _measure(self, footage: ClipFootage) -> ClipIndex | None:
        """Measure a fragment at a time, so that other work gets its turn. This counts as a viewer.

        Raise ClipTooLongError if it cannot be done within `work_s`.
        """
        context = self._context
        work = context.work
        if context.is_at_viewer_limit:
            raise ClipTooLongError  # the clip is then streamed, and `stream` refuses that
        context.viewers += 1
        try:
            measurer = await work.run_fixed_size(
                lambda: ClipMeasurer(context.archive, footage, self._access, _transcoded_fragments)
            )
            while (share_done := await work.run_fixed_size(measurer.step)) is not None:
                responses.check_connected(self._request)
                if self._will_take_too_long(share_done):
                    raise ClipTooLongError
            return await work.run_fixed_size(measurer.finish)
        finally:
            context.viewers -= 1

    def _will_take_too_long(self, share_done: float) -> bool:
        """Return whether the time for measuring is used up, or is going to be at this pace."""
        elapsed_s = time.monotonic() - self._started_at
        allowed_s = self._context.limits.work_s
        can_forecast = elapsed_s > min(_FORECAST_AFTER_S, allowed_s)
        return share_done < 1 and can_forecast and elapsed_s > share_done * allowed_s

    async def _send_measured(self, index: ClipIndex) -> web.StreamResponse:
        request = self._request
        playback = _ClipPlayback(index, time.monotonic())
        _playbacks.put(self._playback_key, playback, index.memory_bytes)
        headers = {"Accept-Ranges": "bytes", "ETag": f'"{index.digest}"'}
        responses.check_if_match(request, index.digest)
        if responses.is_not_modified(request, index.digest):
            return web.Response(status=304, headers=headers)

        byte_range = responses.requested_range(request, index.digest, index.size)
        if byte_range is None:
            status = 200
            byte_range = range(index.size)
        else:
            status = 206
            headers |= responses.content_range_header(byte_range, index.size)
        if index.lost_frames:
            headers[LOST_FRAMES_HEADER] = str(index.lost_frames)
        response = web.StreamResponse(status=status, headers=self._headers | headers)
        response.content_length = len(byte_range)
        if request.method == "HEAD":
            return response

        chunks = index.read(self._context.archive, self._access, _transcoded_fragments, byte_range)
        first = await self._next_chunk(chunks)
        assert first
        # The headers name every region that is restored anywhere in the range.
        first = first._replace(unmasked=index.unmasked(byte_range))
        return await self._send_chunks(response, first, chunks)

    async def _send_unmeasured(self) -> web.StreamResponse | None:
        chunks = clips.stream_clip(
            self._context.archive, self._camera, self._start_us, self._end_us, self._access
        )
        first = await self._next_chunk(chunks)
        if first is None:
            return None
        _playbacks.discard(self._playback_key)
        response = web.StreamResponse(headers=self._headers | {"Accept-Ranges": "none"})
        if self._request.method == "HEAD":
            return response
        return await self._send_chunks(response, first, chunks)

    async def _send_chunks(
        self, response: web.StreamResponse, first: ClipChunk, rest: Iterator[ClipChunk]
    ) -> web.StreamResponse:
        response.headers.update(await self._authorization.audit_unmasking(first.unmasked))

        async def send() -> None:
            await response.write(first.data)
            try:
                while chunk := await self._next_chunk(rest):
                    await self._authorization.audit_unmasking(chunk.unmasked)
                    await response.write(chunk.data)
            except FootageGoneError as error:
                log.warning("a clip of %s is broken off, as %s", self._camera, error)
                raise ConnectionAbortedError from error
            await response.write_eof()

        return await responses.stream(self._request, response, send, has_end=True)

    async def _next_chunk(self, chunks: Iterator[ClipChunk]) -> ClipChunk | None:
        try:
            return await self._context.work.run_fixed_size(lambda: next(chunks, None))
        except FootageGoneError:
            _indexes.discard(self._index_key)
            raise


def _clip_file_name(camera: str, start_us: int) -> str:
    if is_calendar_time(start_us):
        return f"{camera}-{to_datetime(start_us):%Y%m%d-%H%M%S}Z.mp4"
    return f"{camera}.mp4"
