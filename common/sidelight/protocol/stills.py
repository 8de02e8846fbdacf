"""The messages about stills. They share the link with video, whose codecs never see them.

The camera keeps each still and sends a `StillOffer`. The server fetches the still's coarse layers
at once, and then sends a `StillOfferAck`. It fetches finer layers only when somebody asks for them.
On a one-way link nothing can be fetched, so `StillFragment`s follow the offer instead.
"""

import enum
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Self

from sidelight.bitstream import BitReader, BitWriter
from sidelight.errors import ProtocolError
from sidelight.protocol.text import printable_text

STILL_ID_BITS = 48
REQUEST_ID_BITS = 32
AGE_BITS = 40  # of an age in milliseconds
MAX_FETCH_BYTES = 1 << 20  # in one reply
MAX_SPANS = 1024  # in one fetch
MAX_STILL_BYTES = 1 << 30
MAX_COARSE_BYTES = 4 << 20


class Cause(enum.StrEnum):
    """Why a still was taken."""

    TIMER = "timer"
    MOTION = "motion"
    REQUEST = "request"


_CAUSES = Cause.TIMER, Cause.MOTION, Cause.REQUEST  # as numbered on the wire


class StillMessage(ABC):
    """A message about stills. Its encoding here leaves out the first byte: see `parser`."""

    __slots__ = ()

    def to_bytes(self) -> bytes:
        writer = BitWriter()
        self._write(writer)
        return writer.finish()

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        reader = BitReader(data)
        message = cls._read(reader)
        if reader.left >= 8:
            raise ProtocolError("a batch goes on past its end")
        return message

    @abstractmethod
    def _write(self, writer: BitWriter) -> None: ...

    @classmethod
    @abstractmethod
    def _read(cls, reader: BitReader) -> Self: ...


# From the camera to the server.


@dataclass(frozen=True, slots=True)
class StillOffer(StillMessage):
    """Says that the camera holds a new still."""

    id: int
    cause: Cause
    age_ms: int
    size: int  # of its file, in bytes
    coarse_size: int  # the bytes at the file's start that the server should fetch at once
    request_id: int = 0  # of the last TakeStillRequest before its frame, if it answers one

    def _write(self, writer: BitWriter) -> None:
        writer.bits(self.id, STILL_ID_BITS)
        writer.bits(self.request_id, REQUEST_ID_BITS)
        writer.number(_CAUSES.index(self.cause))
        writer.number(self.age_ms, 10)
        writer.number(self.size, 10)
        writer.number(self.coarse_size, 10)

    @classmethod
    def _read(cls, reader: BitReader) -> Self:
        still_id = reader.bits(STILL_ID_BITS)
        request_id = reader.bits(REQUEST_ID_BITS)
        cause_number = reader.number()
        age_ms = reader.number(10)
        size = reader.number(10)
        coarse_size = reader.number(10)
        if (
            cause_number >= len(_CAUSES)
            or age_ms >= 1 << AGE_BITS
            or not 0 < coarse_size <= min(size, MAX_COARSE_BYTES)
        ):
            raise ProtocolError("an offer of a still is malformed")
        if size > MAX_STILL_BYTES:
            raise ProtocolError(f"a still is over the limit of {MAX_STILL_BYTES >> 20} MiB")
        return cls(still_id, _CAUSES[cause_number], age_ms, size, coarse_size, request_id)


@dataclass(frozen=True, slots=True)
class FetchStillReply(StillMessage):
    """All the spans of the last fetch, joined. It is empty if the camera has dropped the still."""

    data: bytes

    def _write(self, writer: BitWriter) -> None:
        writer.blob(self.data, 10)

    @classmethod
    def _read(cls, reader: BitReader) -> Self:
        return cls(reader.blob(10))


@dataclass(frozen=True, slots=True)
class TakeStillRefusal(StillMessage):
    """Says why the camera will not, or could not, take a still that the server requested."""

    request_id: int
    reason: str

    def _write(self, writer: BitWriter) -> None:
        writer.bits(self.request_id, REQUEST_ID_BITS)
        writer.blob(self.reason.encode(), 4)

    @classmethod
    def _read(cls, reader: BitReader) -> Self:
        return cls(request_id=reader.bits(REQUEST_ID_BITS), reason=printable_text(reader.blob(4)))


@dataclass(frozen=True, slots=True)
class StillFragment(StillMessage):
    """On a one-way link, some bytes of the still that the same FEC block offers."""

    offset: int
    data: bytes

    def _write(self, writer: BitWriter) -> None:
        writer.number(self.offset, 16)
        writer.blob(self.data, 10)

    @classmethod
    def _read(cls, reader: BitReader) -> Self:
        return cls(offset=reader.number(16), data=reader.blob(10))


# From the server to the camera.


@dataclass(frozen=True, slots=True)
class TakeStillRequest(StillMessage):
    """Asks the camera to make a still of its next frame."""

    request_id: int

    def _write(self, writer: BitWriter) -> None:
        writer.bits(self.request_id, REQUEST_ID_BITS)

    @classmethod
    def _read(cls, reader: BitReader) -> Self:
        return cls(reader.bits(REQUEST_ID_BITS))


@dataclass(frozen=True, slots=True)
class FetchStillRequest(StillMessage):
    """Asks for some bytes of a still. The server waits for the reply before it asks again."""

    id: int
    spans: tuple[range, ...]  # in rising order

    def _write(self, writer: BitWriter) -> None:
        writer.bits(self.id, STILL_ID_BITS)
        writer.number(len(self.spans) - 1)
        end = 0
        for span in self.spans:
            writer.number(span.start - end, 10)
            writer.number(len(span) - 1, 10)
            end = span.stop

    @classmethod
    def _read(cls, reader: BitReader) -> Self:
        still_id = reader.bits(STILL_ID_BITS)
        span_count = reader.number() + 1
        spans = []
        end = 0
        for _ in range(min(span_count, MAX_SPANS)):
            start = end + reader.number(10)
            end = start + reader.number(10) + 1
            spans.append(range(start, end))
        if (
            span_count > MAX_SPANS
            or end > MAX_STILL_BYTES
            or sum(map(len, spans)) > MAX_FETCH_BYTES
        ):
            raise ProtocolError("a request for part of a still is over the limit")
        return cls(still_id, tuple(spans))


@dataclass(frozen=True, slots=True)
class StillOfferAck(StillMessage):
    """Says that the server has dealt with an offer, so that it need not be made again."""

    id: int

    def _write(self, writer: BitWriter) -> None:
        writer.bits(self.id, STILL_ID_BITS)

    @classmethod
    def _read(cls, reader: BitReader) -> Self:
        return cls(reader.bits(STILL_ID_BITS))
