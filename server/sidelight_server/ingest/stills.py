"""The server's side of the talk about stills, on one connection.

A still's bytes share the link with live video, and whatever is queued delays the frames behind it.
So they are fetched one piece at a time, each about as large as the link carries in a tenth of a
second.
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

from sidelight.errors import LinkError, ProtocolError, SidelightError
from sidelight.lar.container import merge_adjacent
from sidelight.protocol import stills
from sidelight.protocol.stills import (
    FetchStillReply,
    FetchStillRequest,
    StillFragment,
    StillOffer,
    StillOfferAck,
    TakeStillRefusal,
    TakeStillRequest,
)
from sidelight_server.stills.cache import CachedStill, StillCache

log = logging.getLogger(__name__)

_HOLD_UP_S = 0.1
_STALE_S = 2.0  # after a pause this long the link may be slower, and pieces start small again
_SMALLEST_PIECE, _FIRST_PIECE = 512, 2048  # bytes
_MOST_OFFERS = 64  # waiting to be taken up
_MOST_WAITING = 64  # requests for stills, and pulls


class Shortfall(enum.StrEnum):
    """Why a picture lacks layers."""

    OFFLINE = "camera-offline"
    DROPPED = "dropped-by-camera"
    NOT_FETCHED = "not-fetched"  # the request would not wait for them, or could not
    NO_ROOM = "no-room"  # on the server's disk
    DAMAGED = "damaged"
    SEALED = "sealed"  # and the asker has no key to them here


@dataclass(slots=True)
class FetchProgress:
    """It is kept up to date while the pull goes on."""

    link_bytes: int = 0  # bytes on the link, both ways
    shortfall: Shortfall | None = Shortfall.NOT_FETCHED


class StillDeclinedError(SidelightError):
    """The camera will not, or cannot, take a still."""


class StillFetcher:
    """`weigh` gives a batch's size on the link, going up or down."""

    def __init__(
        self,
        album: StillCache,
        send: Callable[[bytes], None],
        weigh: Callable[[bytes, bool], int],
        is_one_way: bool = False,
    ) -> None:
        self._is_one_way = is_one_way
        self._album, self._send, self._weigh = album, send, weigh
        self._offers: asyncio.Queue[tuple[StillOffer, datetime]] = asyncio.Queue(_MOST_OFFERS)
        self._takes: dict[int, asyncio.Future[CachedStill | SidelightError]] = {}  # oldest first
        self._pulls: set[asyncio.Task[None]] = set()
        self._answer: asyncio.Future[bytes | None] | None = None
        self._turn, self._is_open = asyncio.Lock(), not is_one_way
        self._piece_size, self._least_wait = _FIRST_PIECE, math.inf
        self._answered_at = 0.0

    def receive(self, payload: bytes) -> None:
        match stills.read(payload):
            case StillOffer() as offer if not self._offers.full():
                taken = datetime.now(UTC) - timedelta(milliseconds=offer.age_ms)
                self._offers.put_nowait((offer, taken))
            case FetchStillReply() if self._answer and not self._answer.done():
                self._answer.set_result(payload)
            case TakeStillRefusal(ticket, reason):
                self._settle(ticket, StillDeclinedError(reason))
            case _:
                raise ProtocolError("the camera sent a message about stills out of turn")

    async def run(self) -> None:
        """Takes the coarse layers of each still that is offered."""
        while True:
            offer, taken = await self._offers.get()
            pieces = [
                data
                async for _, data in self._fetch(
                    offer.id, [range(offer.coarse_size)], FetchProgress()
                )
            ]
            try:
                if not pieces[-1]:
                    raise StillDeclinedError(
                        "the camera dropped the still at once; its store is too small"
                    )
                self._settle(
                    offer.request_id, await self._album.add(offer, taken, b"".join(pieces))
                )
            except StillDeclinedError as error:
                self._settle(offer.request_id, error)
            except OSError as error:
                log.error("a still cannot be stored: %s", error)
                self._settle(
                    offer.request_id, StillDeclinedError(f"it cannot be stored: {error.strerror}")
                )
            self._send(stills.write(StillOfferAck(offer.id)))

    async def take_pushed(self, units: Sequence[bytes]) -> None:
        """What has come of a still on a one-way link. Without its coarse layers it is of no use."""
        offer, *rest = [*map(stills.read, units)] or [StillOfferAck(0)]
        parts = [own for own in rest if isinstance(own, StillFragment)]
        coarse = [
            part.data
            for part in parts
            if isinstance(offer, StillOffer) and part.offset < offer.coarse_size
        ]
        if not isinstance(offer, StillOffer) or sum(map(len, coarse)) != offer.coarse_size:
            log.warning("a still was lost on the way")
            return
        if any(part.offset + len(part.data) > offer.size for part in parts):
            raise ProtocolError("a part of a still lies past its end")
        finer, taken = (
            parts[len(coarse) :],
            datetime.now(UTC) - timedelta(milliseconds=offer.age_ms),
        )
        try:
            still = await self._album.add(offer, taken, b"".join(coarse))
            spans = [range(part.offset, part.offset + len(part.data)) for part in finer]
            await asyncio.to_thread(still.write, spans, b"".join(part.data for part in finer))
            await asyncio.to_thread(still.save_description)
        except OSError as error:
            log.error("a still cannot be stored: %s", error)

    async def close(self) -> None:
        """Returns once what has come is on the disk."""
        self._is_open = False
        if self._answer and not self._answer.done():
            self._answer.set_result(None)
        if self._takes:
            self._settle(list(self._takes)[-1], LinkError("the camera went offline"))
        await asyncio.gather(*self._pulls)

    async def capture(self) -> CachedStill:
        """A new still, once its coarse layers are here."""
        if self._is_one_way:
            raise StillDeclinedError("its link is one-way, so it cannot be asked")
        if not self._is_open:
            raise LinkError("the camera went offline")
        if len(self._takes) >= _MOST_WAITING:
            raise StillDeclinedError(f"{_MOST_WAITING} requests for a still are waiting already")
        ticket = 1 + secrets.randbelow((1 << stills.REQUEST_ID_BITS) - 1)
        self._takes[ticket] = asyncio.get_running_loop().create_future()
        self._send(stills.write(TakeStillRequest(ticket)))
        try:
            outcome = await self._takes[ticket]
        finally:
            self._takes.pop(ticket, None)
        if isinstance(outcome, SidelightError):
            raise outcome
        return outcome

    async def fetch_substreams(
        self, still: CachedStill, numbers: Collection[int], wait_s: float
    ) -> FetchProgress:
        """Fetch those of these substreams that are missing. After `wait_s` it goes on unwatched."""
        pull = FetchProgress()
        if len(self._pulls) < _MOST_WAITING:
            task = asyncio.create_task(self._pull(still, numbers, pull))
            self._pulls.add(task)
            task.add_done_callback(self._pulls.discard)
            await asyncio.wait([task], timeout=wait_s)
        return pull

    async def _pull(
        self, still: CachedStill, numbers: Collection[int], pull: FetchProgress
    ) -> None:
        try:
            async with still.fetch_lock:  # what another request is fetching is not asked for twice
                spans = await asyncio.to_thread(still.missing_ranges, numbers)
                try:
                    async for own, data in self._fetch(still.number, spans, pull):
                        still.description.is_dropped = not data
                        if data:
                            await asyncio.to_thread(still.write, own, data)
                finally:
                    if spans:
                        await asyncio.to_thread(still.save_description)
            pull.shortfall = Shortfall.DROPPED if spans and still.description.is_dropped else None
            await self._album.trim(keep=still)
        except LinkError:
            pull.shortfall = Shortfall.OFFLINE
        except (OSError, SidelightError) as error:
            log.error("%s: layers cannot be fetched: %s", still.path, error)
            pull.shortfall = Shortfall.DAMAGED

    async def _fetch(
        self, number: int, spans: Iterable[range], pull: FetchProgress
    ) -> AsyncIterator[tuple[tuple[range, ...], bytes]]:
        """Pieces, and the spans that each holds. The last is empty if the still is gone."""
        left = deque(merge_adjacent(spans))
        while left:
            async with self._turn:
                if time.monotonic() > self._answered_at + _STALE_S:
                    self._piece_size = min(self._piece_size, _FIRST_PIECE)
                own = _take_front(left, self._piece_size)
                data = await self._ask(FetchStillRequest(number, own), pull)
            yield own, data
            if not data:
                return

    async def _ask(self, fetch: FetchStillRequest, pull: FetchProgress) -> bytes:
        self._answer, asked_at = asyncio.get_running_loop().create_future(), time.monotonic()
        if self._is_open:
            self._send(request := stills.write(fetch))
        if not self._is_open or (payload := await self._answer) is None:
            raise LinkError("the camera went offline")
        pull.link_bytes += self._weigh(request, False) + self._weigh(payload, True)
        piece = stills.read(payload)
        if not isinstance(piece, FetchStillReply) or len(piece.data) not in (
            0,
            sum(map(len, fetch.spans)),
        ):
            raise ProtocolError("a piece of a still is not the size that was asked for")
        self._answered_at = time.monotonic()
        self._pace(len(piece.data), self._answered_at - asked_at)
        return piece.data

    def _pace(self, size: int, waited: float) -> None:
        """The shortest wait so far stands for the round trip, and the rest is the queue's."""
        self._least_wait = min(self._least_wait, waited)
        change = min(_HOLD_UP_S / max(waited - self._least_wait, 1e-3), 2)
        if change < 1 or size >= self._piece_size:
            wanted = int(self._piece_size * change)
            self._piece_size = min(max(wanted, _SMALLEST_PIECE), stills.MAX_FETCH_BYTES // 4)

    def _settle(self, ticket: int, outcome: CachedStill | SidelightError) -> None:
        """The camera answers a run of requests with one still, under the last one's ticket."""
        while ticket in self._takes:
            if not (waiting := self._takes.pop(next(iter(self._takes)))).done():
                waiting.set_result(outcome)


def _take_front(spans: deque[range], size: int) -> tuple[range, ...]:
    taken: list[range] = []
    while spans and size and len(taken) < stills.MAX_SPANS:
        span = spans.popleft()
        taken.append(span[:size])
        if span[size:]:
            spans.appendleft(span[size:])
        size -= len(taken[-1])
    return tuple(taken)
