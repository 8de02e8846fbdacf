"""The camera's side of the talk about stills, on one connection."""

from itertools import pairwise

from sidelight.errors import ProtocolError
from sidelight.protocol import stills
from sidelight.protocol.fec import STILLS_SUBSTREAM
from sidelight.protocol.stills import (
    FetchStillReply,
    FetchStillRequest,
    StillFragment,
    StillOffer,
    StillOfferAck,
    TakeStillRequest,
)
from sidelight.transport.datagram.endpoint import DatagramEndpoint
from sidelight.transport.datagram.fec_sender import FIRST_WINDOW_TAIL_S, OutgoingFecBlock
from sidelight_client.stills.capture import StillCapture
from sidelight_client.stills.store import CameraStillStore, CapturedStill

MAX_OPEN_OFFERS = 8  # that the server has not yet taken up


class StillResponder:
    def __init__(self, taker: StillCapture) -> None:
        self._taker, self._offered = taker, set[int]()
        self._piece: FetchStillReply | None = None

    def receive(self, message: stills.StillMessage | bytes) -> None:
        match stills.read(message) if isinstance(message, bytes) else message:  # TEMP
            case TakeStillRequest(ticket):
                self._taker.request(ticket)
            case FetchStillRequest(number, spans) if self._piece is None:
                self._piece = FetchStillReply(self._taker.store.read(number, spans))
            case StillOfferAck(number):
                self._taker.store.mark_sent(number)
            case _:
                raise ProtocolError("the server sent a message about stills out of turn")

    def outgoing(self, wall_time: float) -> bytes | None:
        if self._piece:
            piece, self._piece = self._piece, None
            return stills.write(piece)
        if self._taker.refusals:
            return stills.write(self._taker.refusals.popleft())
        new = self._taker.store.unsent()
        self._offered &= {held.id for held in new}
        # After an outage the newest go first, and someone may be waiting for the very newest.
        for held in reversed(new):
            if held.id not in self._offered and len(self._offered) < MAX_OPEN_OFFERS:
                self._offered.add(held.id)
                age_ms = min(max(round(1000 * wall_time) - held.time_ms, 0), (1 << 40) - 1)
                offer = StillOffer(
                    held.id, held.cause, age_ms, held.size, held.coarse_size, held.request_id
                )
                return stills.write(offer)
        return None


# MERGED: Stills on a one-way link. Nobody can ask for layers, so as many go as a minute allows, and the
# MERGED: coarser that they are, the better they are protected.

_BYTES_A_SECOND, _SPANS_S = 16_000, (1.0, 50.0)
_PART = 2048  # bytes
_FINER = 4  # each level has about this many times the bytes of the one before


class StillPusher:
    def __init__(
        self, store: CameraStillStore, endpoint: DatagramEndpoint, loss: float | None
    ) -> None:
        self._store, self._endpoint, self._loss, self._free_at = store, endpoint, loss, 0.0

    def push(self, now: float, wall_time: float) -> None:
        """The newest that is not sent, once the last one is."""
        if now >= self._free_at and (new := self._store.unsent()):
            if shipment := self._shipment(new[-1], wall_time):
                self._endpoint.send_fec_block(shipment, 1, self._loss, now)
                self._free_at = now + shipment.span_s + FIRST_WINDOW_TAIL_S
            self._store.mark_sent(new[-1].id)

    def _shipment(self, held: CapturedStill, wall_time: float) -> OutgoingFecBlock | None:
        size = min(held.size, max(held.coarse_size, round(_BYTES_A_SECOND * _SPANS_S[1])))
        if not (data := self._store.read(held.id, [range(size)])):
            return None
        span_s = min(max(size / _BYTES_A_SECOND, _SPANS_S[0]), _SPANS_S[1])
        age_ms = max(round(1000 * (wall_time + span_s)) - held.time_ms, 0) % (1 << 40)
        ends = [0, *(min(held.coarse_size * _FINER**level, size) for level in (0, 1)), size]
        windows = [
            [
                stills.write(StillFragment(at, data[at : min(at + _PART, end)]))
                for at in range(start, end, _PART)
            ]
            for start, end in pairwise(ends)
        ]
        windows[0].insert(
            0, stills.write(StillOffer(held.id, held.cause, age_ms, held.size, held.coarse_size))
        )
        return OutgoingFecBlock(STILLS_SUBSTREAM, windows, span_s)
