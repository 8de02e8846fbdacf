"""Gets the camera's stills to the server, over one connection.

With a return path, `StillResponder` offers each still and the server fetches what it wants. On a
one-way link nobody can ask, so `StillPusher` sends as much of each still as about a minute allows.
"""

from itertools import pairwise

from sidelight.errors import ProtocolError
from sidelight.protocol.fec import STILLS_SUBSTREAM
from sidelight.protocol.parser import serialize
from sidelight.protocol.stills import (
    AGE_BITS,
    FetchStillReply,
    FetchStillRequest,
    StillFragment,
    StillMessage,
    StillOffer,
    StillOfferAck,
    TakeStillRequest,
)
from sidelight.transport.datagram.endpoint import DatagramEndpoint
from sidelight.transport.datagram.fec_sender import FIRST_WINDOW_TAIL_S, OutgoingFecBlock
from sidelight_client.stills.capture import StillCapture
from sidelight_client.stills.store import CameraStillStore, CapturedStill

MAX_OPEN_OFFERS = 8  # that the server has not yet acknowledged

_PUSH_BYTES_PER_S = 16_000
# A pushed still is spread over a time between these two.
_MIN_PUSH_S = 1.0
_MAX_PUSH_S = 50.0
_FRAGMENT_BYTES = 2048
_LEVEL_GROWTH = 4  # Each pyramid level has about this many times the bytes of the one before.


class StillResponder:
    """Offers new stills to the server, and answers its requests."""

    def __init__(self, capture: StillCapture) -> None:
        self._capture = capture
        self._offered_ids: set[int] = set()
        self._pending_reply: FetchStillReply | None = None

    def receive(self, message: StillMessage) -> None:
        match message:
            case TakeStillRequest(request_id):
                self._capture.request(request_id)
            case FetchStillRequest(still_id, spans) if self._pending_reply is None:
                self._pending_reply = FetchStillReply(self._capture.store.read(still_id, spans))
            case StillOfferAck(still_id):
                self._capture.store.mark_sent(still_id)
            case _:
                raise ProtocolError("the server sent a message about stills out of turn")

    def outgoing(self, wall_time: float) -> bytes | None:
        """Return the next payload to send, if there is one."""
        if self._pending_reply:
            reply = self._pending_reply
            self._pending_reply = None
            return serialize(reply)
        if self._capture.refusals:
            return serialize(self._capture.refusals.popleft())
        if not self._capture.store.has_unsent:
            return None
        offer = self._next_offer(wall_time)
        return serialize(offer) if offer else None

    def _next_offer(self, wall_time: float) -> StillOffer | None:
        unsent = self._capture.store.unsent()
        self._offered_ids &= {still.id for still in unsent}
        if len(self._offered_ids) >= MAX_OPEN_OFFERS:
            return None
        # After an outage the newest go first, since somebody may be waiting for the very newest.
        for still in reversed(unsent):
            if still.id not in self._offered_ids:
                self._offered_ids.add(still.id)
                age_ms = min(_age_ms(still, wall_time), (1 << AGE_BITS) - 1)
                return StillOffer(
                    still.id, still.cause, age_ms, still.size, still.coarse_size, still.request_id
                )
        return None


class StillPusher:
    """Sends each still as one FEC block, in which coarser layers are better protected.

    `loss` is the share of datagrams to allow for, or None for the default.
    """

    def __init__(
        self, store: CameraStillStore, endpoint: DatagramEndpoint, loss: float | None
    ) -> None:
        self._store = store
        self._endpoint = endpoint
        self._loss = loss
        self._busy_until = 0.0

    def push(self, now: float, wall_time: float) -> None:
        """Begin to send the newest unsent still, unless the last one is still on its way."""
        if now < self._busy_until:
            return
        unsent = self._store.unsent()
        if not unsent:
            return
        still = unsent[-1]
        block = self._fec_block(still, wall_time)
        if block:
            self._endpoint.send_fec_block(block, descriptions=1, loss=self._loss, now=now)
            self._busy_until = now + block.span_s + FIRST_WINDOW_TAIL_S
        self._store.mark_sent(still.id)

    def _fec_block(self, still: CapturedStill, wall_time: float) -> OutgoingFecBlock | None:
        """Return None if the still cannot be read."""
        size = min(still.size, max(still.coarse_size, round(_PUSH_BYTES_PER_S * _MAX_PUSH_S)))
        data = self._store.read(still.id, [range(size)])
        if not data:
            return None
        span_s = min(max(size / _PUSH_BYTES_PER_S, _MIN_PUSH_S), _MAX_PUSH_S)

        # The windows hold the coarse layers, about one more level, and the rest.
        coarse_end = min(still.coarse_size, size)
        next_level_end = min(still.coarse_size * _LEVEL_GROWTH, size)
        windows = [
            _fragments(data, start, end)
            for start, end in pairwise((0, coarse_end, next_level_end, size))
        ]
        # The server reads the offer only when the block ends, so the age is for that moment.
        age_ms = _age_ms(still, wall_time + span_s) % (1 << AGE_BITS)
        offer = StillOffer(still.id, still.cause, age_ms, still.size, still.coarse_size)
        windows[0].insert(0, serialize(offer))
        return OutgoingFecBlock(STILLS_SUBSTREAM, windows, span_s)


def _age_ms(still: CapturedStill, wall_time: float) -> int:
    return max(round(1000 * wall_time) - still.time_ms, 0)


def _fragments(data: bytes, start: int, end: int) -> list[bytes]:
    """Return the units that carry `data[start:end]`."""
    return [
        serialize(StillFragment(offset, data[offset : min(offset + _FRAGMENT_BYTES, end)]))
        for offset in range(start, end, _FRAGMENT_BYTES)
    ]
