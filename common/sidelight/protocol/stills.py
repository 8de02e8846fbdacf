"""Messages about stills. Each is a batch of its own, which the video's state machines never see."""

import enum
from dataclasses import dataclass
from typing import TypeAlias

from sidelight.bitstream import BitReader, BitWriter
from sidelight.errors import ProtocolError
from sidelight.protocol.video import printable_text

STILL_ID_BITS = 48
REQUEST_ID_BITS = 32
MAX_FETCH_BYTES = 1 << 20  # bytes in one answer
MAX_SPANS = 1024
MAX_STILL_BYTES = 1 << 30  # bytes
MAX_COARSE_BYTES = 4 << 20
_TYPE = 7  # among the video's message types. The first eight of its kinds are these


class Cause(enum.StrEnum):
    TIMER = "timer"
    MOTION = "motion"
    REQUEST = "request"


@dataclass(frozen=True, slots=True)
class StillOffer:
    """The camera holds this still. Its first `coarse` bytes are for the server to take at once."""

    id: int
    cause: Cause
    age_ms: int
    size: int
    coarse_size: int
    request_id: int = 0  # of the last Take that came before its frame, if it answers one


@dataclass(frozen=True, slots=True)
class FetchStillReply:
    """The answer to the Fetch: all its spans, joined. Empty if the camera has dropped the still."""

    data: bytes


@dataclass(frozen=True, slots=True)
class TakeStillRefusal:
    request_id: int
    reason: str


@dataclass(frozen=True, slots=True)
class TakeStillRequest:
    """Make a still of the next frame."""

    request_id: int


@dataclass(frozen=True, slots=True)
class FetchStillRequest:
    """Send these bytes of a still. The server waits for the answer before it asks again."""

    id: int
    spans: tuple[range, ...]  # in rising order


@dataclass(frozen=True, slots=True)
class StillOfferAck:
    """The server has dealt with this offer, and it need not be made again."""

    id: int


@dataclass(frozen=True, slots=True)
class StillFragment:
    """Of the still that a shipment offers, on a one-way link."""

    offset: int
    data: bytes


UplinkStillMessage: TypeAlias = StillOffer | FetchStillReply | TakeStillRefusal | StillFragment
DownlinkStillMessage: TypeAlias = TakeStillRequest | FetchStillRequest | StillOfferAck
_KINDS: tuple[type[UplinkStillMessage | DownlinkStillMessage], ...] = (
    StillOffer,
    FetchStillReply,
    TakeStillRefusal,
    TakeStillRequest,
    FetchStillRequest,
    StillOfferAck,
    StillFragment,
)


def is_about_stills(payload: bytes) -> bool:
    return bool(payload) and payload[0] >> 3 == _TYPE << 2


def write(message: UplinkStillMessage | DownlinkStillMessage) -> bytes:
    out = BitWriter()
    out.bits(_TYPE, 3)
    out.bits(_KINDS.index(type(message)), 5)
    match message:
        case StillOffer(number, cause, age_ms, size, coarse, ticket):
            out.bits(number, STILL_ID_BITS)
            out.bits(ticket, REQUEST_ID_BITS)
            out.number(list(Cause).index(cause))
            for value in (age_ms, size, coarse):
                out.number(value, 10)
        case FetchStillReply(data):
            out.blob(data, 10)
        case StillFragment(at, data):
            out.number(at, 16)
            out.blob(data, 10)
        case TakeStillRefusal(ticket, reason):
            out.bits(ticket, REQUEST_ID_BITS)
            out.blob(reason.encode(), 4)
        case TakeStillRequest(ticket):
            out.bits(ticket, REQUEST_ID_BITS)
        case StillOfferAck(number):
            out.bits(number, STILL_ID_BITS)
        case FetchStillRequest(number, spans):
            out.bits(number, STILL_ID_BITS)
            out.number(len(spans) - 1)
            end = 0
            for span in spans:
                out.number(span.start - end, 10)
                out.number(len(span) - 1, 10)
                end = span.stop
    return out.finish()


def read(payload: bytes) -> UplinkStillMessage | DownlinkStillMessage:
    reader = BitReader(payload)
    if (kind := reader.bits(8) & 31) >= len(_KINDS):
        raise ProtocolError("unknown message about stills; is the other end a newer Sidelight?")
    message = _read_fields(_KINDS[kind], reader)
    if reader.left >= 8:
        raise ProtocolError("a batch goes on past its end")
    return message


def _read_fields(
    kind: type[UplinkStillMessage | DownlinkStillMessage], reader: BitReader
) -> UplinkStillMessage | DownlinkStillMessage:
    if kind is FetchStillReply:
        return FetchStillReply(reader.blob(10))
    if kind is StillFragment:
        return StillFragment(reader.number(16), reader.blob(10))
    if kind is TakeStillRefusal:
        return TakeStillRefusal(reader.bits(REQUEST_ID_BITS), printable_text(reader.blob(4)))
    if kind is TakeStillRequest:
        return TakeStillRequest(reader.bits(REQUEST_ID_BITS))
    if kind is StillOfferAck:
        return StillOfferAck(reader.bits(STILL_ID_BITS))
    return _read_offer(reader) if kind is StillOffer else _read_fetch(reader)


def _read_offer(reader: BitReader) -> StillOffer:
    number, ticket, cause = (
        reader.bits(STILL_ID_BITS),
        reader.bits(REQUEST_ID_BITS),
        reader.number(),
    )
    age_ms, size, coarse = (reader.number(10) for _ in range(3))
    if cause >= len(Cause) or age_ms >> 40 or not 0 < coarse <= min(size, MAX_COARSE_BYTES):
        raise ProtocolError("an offer of a still is malformed")
    if size > MAX_STILL_BYTES:
        raise ProtocolError(f"a still is over the limit of {MAX_STILL_BYTES >> 20} MiB")
    return StillOffer(number, list(Cause)[cause], age_ms, size, coarse, ticket)


def _read_fetch(reader: BitReader) -> FetchStillRequest:
    number, count, spans, end = reader.bits(STILL_ID_BITS), reader.number() + 1, [], 0
    for _ in range(min(count, MAX_SPANS)):
        start = end + reader.number(10)
        end = start + reader.number(10) + 1
        spans.append(range(start, end))
    if count > MAX_SPANS or end > MAX_STILL_BYTES or sum(map(len, spans)) > MAX_FETCH_BYTES:
        raise ProtocolError("a request for part of a still is over the limit")
    return FetchStillRequest(number, tuple(spans))
