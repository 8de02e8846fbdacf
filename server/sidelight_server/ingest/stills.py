"""The server's side of the stills protocol, on one connection.

A camera offers each still that it takes. The server fetches the still's coarse layers at once, and
fetches finer ones only when a request needs them. A one-way camera cannot be asked, so it pushes
its stills in FEC blocks instead.

A still's bytes share the link with live video, and whatever is queued delays the frames behind it.
So stills are fetched one chunk at a time, and each chunk is about as large as the link carries in
a tenth of a second.
"""

import asyncio
import enum
import logging
import math
import secrets
import time
from collections import deque
from collections.abc import AsyncIterator, Callable, Collection, Iterable, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

from sidelight.errors import LinkError, ProtocolError, SidelightError
from sidelight.lar.container import merge_adjacent
from sidelight.protocol import stills
from sidelight.protocol.parser import parse_still_message, serialize
from sidelight.protocol.stills import (
    FetchStillReply,
    FetchStillRequest,
    StillFragment,
    StillMessage,
    StillOffer,
    StillOfferAck,
    TakeStillRefusal,
    TakeStillRequest,
)
from sidelight_server.stills.cache import CachedStill, StillCache

log = logging.getLogger(__name__)

_TARGET_QUEUEING_S = 0.1  # how long one chunk may hold up the live video
_MIN_QUEUEING_S = 1e-3  # a shorter wait counts as this, to avoid dividing by zero
_MAX_CHUNK_GROWTH = 2  # as a factor, from one chunk to the next
_IDLE_RESTART_S = 2.0  # after this long a pause the link may be slower, so chunks start small again
_MIN_CHUNK_BYTES = 512
_INITIAL_CHUNK_BYTES = 2048
_MAX_CHUNK_BYTES = stills.MAX_FETCH_BYTES // 4
_MAX_QUEUED_OFFERS = 64
_MAX_PENDING_REQUESTS = 64  # for new stills, and as many again for finer layers
_WENT_OFFLINE = "the camera went offline"


class Shortfall(enum.StrEnum):
    """Why a picture lacks layers."""

    OFFLINE = "camera-offline"
    DROPPED = "dropped-by-camera"
    NOT_FETCHED = "not-fetched"  # the request would not or could not wait for them
    NO_ROOM = "no-room"  # on the server's disk
    DAMAGED = "damaged"
    SEALED = "sealed"  # they are encrypted, and the requester has no key to them on this server


@dataclass(slots=True)
class FetchProgress:
    """The cost and outcome of a fetch. It is updated for as long as the fetch goes on."""

    link_bytes: int = 0  # in both directions
    shortfall: Shortfall | None = Shortfall.NOT_FETCHED


class StillDeclinedError(SidelightError):
    """The camera will not, or cannot, take a still."""


class _QueuedOffer(NamedTuple):
    """An offer whose coarse layers have yet to be fetched."""

    offer: StillOffer
    captured: datetime


class _ReceivedReply(NamedTuple):
    """The data of a FetchStillReply, and the size of the payload that carried it."""

    data: bytes
    payload_size: int


class _FetchedChunk(NamedTuple):
    """Some ranges of a still's file, joined. The data is empty if the camera has dropped it."""

    spans: tuple[range, ...]
    data: bytes


class _ChunkSizer:
    """Adapts the size of chunks to the link. It does no I/O and reads no clock."""

    def __init__(self) -> None:
        self._size = _INITIAL_CHUNK_BYTES
        self._min_wait_s = math.inf
        self._replied_at = 0.0

    def next_size(self, now: float) -> int:
        if now > self._replied_at + _IDLE_RESTART_S:
            self._size = min(self._size, _INITIAL_CHUNK_BYTES)
        return self._size

    def on_reply(self, size: int, requested_at: float, now: float) -> None:
        """Learn from a reply of `size` bytes.

        The shortest wait so far stands for the round trip, and any more is time spent in a queue.
        """
        self._replied_at = now
        wait_s = now - requested_at
        self._min_wait_s = min(self._min_wait_s, wait_s)
        queueing_s = max(wait_s - self._min_wait_s, _MIN_QUEUEING_S)
        factor = min(_TARGET_QUEUEING_S / queueing_s, _MAX_CHUNK_GROWTH)
        # A quick reply that was short of a whole chunk does not show that the link can take more.
        if factor < 1 or size >= self._size:
            self._size = min(max(int(self._size * factor), _MIN_CHUNK_BYTES), _MAX_CHUNK_BYTES)


class StillFetcher:
    """Fetches one connected camera's stills into its cache."""

    def __init__(
        self,
        cache: StillCache,
        send: Callable[[bytes], None],
        link_bytes: Callable[[int, bool], int],
        *,
        is_one_way: bool,
    ) -> None:
        """`link_bytes` takes a payload's size and whether it is on the uplink, and returns what
        the payload costs on the link.
        """
        self._cache = cache
        self._send = send
        self._link_bytes = link_bytes
        self._is_one_way = is_one_way
        self._can_send_requests = not is_one_way
        self._offers: asyncio.Queue[_QueuedOffer] = asyncio.Queue(_MAX_QUEUED_OFFERS)
        # The requests for a new still that await an answer, by request ID, oldest first.
        self._captures: dict[int, asyncio.Future[CachedStill | SidelightError]] = {}
        self._fetch_tasks: set[asyncio.Task[None]] = set()
        self._chunk_lock = asyncio.Lock()  # only one chunk is in flight at a time
        self._chunk_sizer = _ChunkSizer()
        # The reply to the chunk in flight. Its result is None if the connection closes first.
        self._reply: asyncio.Future[_ReceivedReply | None] | None = None

    # For the API.

    async def capture(self) -> CachedStill:
        """Have the camera take a still, and return it once its coarse layers have arrived."""
        if self._is_one_way:
            raise StillDeclinedError("its link is one-way, so it cannot be asked")
        if not self._can_send_requests:
            raise LinkError(_WENT_OFFLINE)
        if len(self._captures) >= _MAX_PENDING_REQUESTS:
            raise StillDeclinedError(
                f"{_MAX_PENDING_REQUESTS} requests for a still are waiting already"
            )
        # An offer with the request ID 0 answers no request.
        request_id = 1 + secrets.randbelow((1 << stills.REQUEST_ID_BITS) - 1)
        self._captures[request_id] = asyncio.get_running_loop().create_future()
        self._send(serialize(TakeStillRequest(request_id)))
        try:
            outcome = await self._captures[request_id]
        finally:
            self._captures.pop(request_id, None)
        if isinstance(outcome, SidelightError):
            raise outcome
        return outcome

    async def fetch_substreams(
        self, still: CachedStill, numbers: Collection[int], wait_s: float
    ) -> FetchProgress:
        """Fetch whichever of these substreams of a still are missing.

        Return after at most `wait_s`. A fetch that takes longer carries on in the background.
        """
        progress = FetchProgress()
        if len(self._fetch_tasks) < _MAX_PENDING_REQUESTS:
            task = asyncio.create_task(self._run_fetch(still, numbers, progress))
            self._fetch_tasks.add(task)
            task.add_done_callback(self._fetch_tasks.discard)
            await asyncio.wait([task], timeout=wait_s)
        return progress

    # For the session.

    def receive(self, message: StillMessage, payload_size: int) -> None:
        match message:
            case StillOffer() if not self._offers.full():
                self._offers.put_nowait(_QueuedOffer(message, _capture_time(message)))
            case FetchStillReply() if self._reply and not self._reply.done():
                self._reply.set_result(_ReceivedReply(message.data, payload_size))
            case TakeStillRefusal():
                self._resolve_captures(message.request_id, StillDeclinedError(message.reason))
            case _:
                raise ProtocolError("the camera sent a message about stills out of turn")

    async def receive_pushed(self, units: Sequence[bytes]) -> None:
        """Store what has arrived of a still that a one-way camera pushed in one FEC block.

        A still is of no use without its offer and all of its coarse layers.
        """
        messages = [parse_still_message(unit) for unit in units]
        offer = messages[0] if messages else None
        if not isinstance(offer, StillOffer):
            log.warning("a still was lost on the way")
            return
        fragments = [message for message in messages if isinstance(message, StillFragment)]
        coarse = [fragment.data for fragment in fragments if fragment.offset < offer.coarse_size]
        if sum(map(len, coarse)) != offer.coarse_size:
            log.warning("a still was lost on the way")
            return
        if any(fragment.offset + len(fragment.data) > offer.size for fragment in fragments):
            raise ProtocolError("a part of a still lies past its end")

        finer = fragments[len(coarse) :]
        spans = [range(fragment.offset, fragment.offset + len(fragment.data)) for fragment in finer]
        finer_data = b"".join(fragment.data for fragment in finer)
        try:
            still = await self._cache.add(offer, _capture_time(offer), b"".join(coarse))
            await asyncio.to_thread(still.write, spans, finer_data)
            await asyncio.to_thread(still.save_description)
        except OSError as error:
            log.error("a still cannot be stored: %s", error)

    async def run(self) -> None:
        """Fetch and store the coarse layers of each still that is offered. This never returns."""
        while True:
            offer, captured = await self._offers.get()
            outcome = await self._accept_offer(offer, captured)
            self._resolve_captures(offer.request_id, outcome)
            self._send(serialize(StillOfferAck(offer.id)))

    async def close(self) -> None:
        """Fail all that waits for the camera, and return once what has arrived is on the disk."""
        self._can_send_requests = False
        if self._reply and not self._reply.done():
            self._reply.set_result(None)
        if self._captures:
            newest_request_id = list(self._captures)[-1]
            self._resolve_captures(newest_request_id, LinkError(_WENT_OFFLINE))
        await asyncio.gather(*self._fetch_tasks)

    async def _accept_offer(
        self, offer: StillOffer, captured: datetime
    ) -> CachedStill | StillDeclinedError:
        """Fetch and store a still's coarse layers. Return the still, or why there is none."""
        coarse_spans = [range(offer.coarse_size)]
        chunks = [
            chunk.data
            async for chunk in self._fetch_chunks(offer.id, coarse_spans, FetchProgress())
        ]
        if not chunks[-1]:
            return StillDeclinedError(
                "the camera dropped the still at once; its store is too small"
            )
        try:
            return await self._cache.add(offer, captured, b"".join(chunks))
        except OSError as error:
            log.error("a still cannot be stored: %s", error)
            return StillDeclinedError(f"it cannot be stored: {error.strerror}")

    def _resolve_captures(self, request_id: int, outcome: CachedStill | SidelightError) -> None:
        """Give the outcome to this request and to all before it.

        The camera answers a series of requests with one still, under the last request's ID.
        """
        while request_id in self._captures:
            oldest = self._captures.pop(next(iter(self._captures)))
            if not oldest.done():
                oldest.set_result(outcome)

    async def _run_fetch(
        self, still: CachedStill, numbers: Collection[int], progress: FetchProgress
    ) -> None:
        try:
            # The lock keeps two requests from fetching the same bytes.
            async with still.fetch_lock:
                missing = await asyncio.to_thread(still.missing_ranges, numbers)
                if missing:
                    await self._fetch_into(still, missing, progress)
            was_dropped = missing and still.description.is_dropped
            progress.shortfall = Shortfall.DROPPED if was_dropped else None
            await self._cache.trim(keep=still)
        except LinkError:
            progress.shortfall = Shortfall.OFFLINE
        except (OSError, SidelightError) as error:
            log.error("%s: layers cannot be fetched: %s", still.path, error)
            progress.shortfall = Shortfall.DAMAGED

    async def _fetch_into(
        self, still: CachedStill, spans: Iterable[range], progress: FetchProgress
    ) -> None:
        try:
            async for chunk in self._fetch_chunks(still.number, spans, progress):
                still.description.is_dropped = not chunk.data
                if chunk.data:
                    await asyncio.to_thread(still.write, chunk.spans, chunk.data)
        finally:
            await asyncio.to_thread(still.save_description)

    async def _fetch_chunks(
        self, still_id: int, spans: Iterable[range], progress: FetchProgress
    ) -> AsyncIterator[_FetchedChunk]:
        """Yield these ranges of a still in chunks. The last is empty if the still is gone."""
        remaining = deque(merge_adjacent(spans))
        while remaining:
            async with self._chunk_lock:
                chunk_spans = _pop_spans(remaining, self._chunk_sizer.next_size(time.monotonic()))
                data = await self._request_chunk(FetchStillRequest(still_id, chunk_spans), progress)
            yield _FetchedChunk(chunk_spans, data)
            if not data:
                return

    async def _request_chunk(self, request: FetchStillRequest, progress: FetchProgress) -> bytes:
        self._reply = asyncio.get_running_loop().create_future()
        if not self._can_send_requests:
            raise LinkError(_WENT_OFFLINE)
        requested_at = time.monotonic()
        request_payload = serialize(request)
        self._send(request_payload)
        reply = await self._reply
        if reply is None:
            raise LinkError(_WENT_OFFLINE)
        progress.link_bytes += self._link_bytes(len(request_payload), False)
        progress.link_bytes += self._link_bytes(reply.payload_size, True)
        if len(reply.data) not in (0, sum(map(len, request.spans))):
            raise ProtocolError("a chunk of a still is not the size that was asked for")
        self._chunk_sizer.on_reply(len(reply.data), requested_at, time.monotonic())
        return reply.data


def _capture_time(offer: StillOffer) -> datetime:
    """Return when the still of an offer that has just arrived was captured."""
    return datetime.now(UTC) - timedelta(milliseconds=offer.age_ms)


def _pop_spans(spans: deque[range], max_bytes: int) -> tuple[range, ...]:
    """Remove and return as much from the front of `spans` as one request may ask for."""
    popped: list[range] = []
    room = max_bytes
    while spans and room and len(popped) < stills.MAX_SPANS:
        span = spans.popleft()
        if len(span) > room:
            spans.appendleft(span[room:])
            span = span[:room]
        popped.append(span)
        room -= len(span)
    return tuple(popped)
