"""The seal on what datagrams carry: ChaCha20-Poly1305, under a nonce that the place gives."""

import enum
import hmac
from dataclasses import dataclass
from hashlib import blake2s
from itertools import accumulate, pairwise
from typing import NamedTuple

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305

from sidelight.bitstream import BitReader, BitWriter
from sidelight.errors import ProtocolError
from sidelight.limits import MAX_MESSAGE
from sidelight.transport.erasure import (
    MAX_WINDOWS,
    SymbolLayout,
    seeded_coefficients,
    source_coefficients,
)

_SYMBOL, _TALK = 0x10, 0x20


def symbol_nonce(lane: int, shipment: int, index: int) -> bytes:
    return bytes([_SYMBOL + lane]) + shipment.to_bytes(8) + index.to_bytes(3)


def control_nonce(path: int, serial: int) -> bytes:
    return bytes([_TALK + path]) + serial.to_bytes(11)


class PacketCipher:
    """For one direction."""

    def __init__(self, key: bytes) -> None:
        self._aead = ChaCha20Poly1305(key)

    def seal(self, nonce: bytes, plain: bytes) -> bytes:
        return self._aead.encrypt(nonce, plain, None)

    def open(self, nonce: bytes, sealed: bytes) -> bytes | None:
        try:
            return self._aead.decrypt(nonce, sealed, None)
        except InvalidTag:
            return None


# MERGED: Datagrams to bytes and back.
# MERGED:
# MERGED: Each ends in a tag under the camera's *hop key*, which a relay may be given. The tag keeps
# MERGED: strangers' datagrams out of a relay's mixtures. It hides nothing: what is inside has its own seal.

MAX_PATHS = 8
SUBSTREAMS = 3  # of shipments: two descriptions of the video, and stills
CONNECTION_ID_BYTES, HOP_TAG_BYTES = 4, 8
ENVELOPE_BYTES = 1 + CONNECTION_ID_BYTES + HOP_TAG_BYTES
MAX_DATAGRAM_BYTES = 9000  # bytes in a datagram
SYMBOL_HEADER_BYTES = 20  # bytes, at most
TICK_S = 0.02
_LONGEST_S = 60.0  # that a shipment may take
_SMALLEST_SYMBOL = 19
_MOST_SYMBOLS = 1 << 16
_MOST_IN_A_WINDOW = 1024  # pieces


class DatagramKind(enum.IntEnum):
    INITIATION = 0
    ONE_WAY_INITIATION = 1  # a greeting that expects no reply
    RESPONSE = 2
    CONTROL = 3
    SYMBOL = 4


@dataclass(frozen=True, slots=True)
class Datagram:
    kind: DatagramKind
    is_downlink: bool
    path: int
    connection_id: bytes
    body: bytes

    def tagged(self, hop_key: bytes) -> bytes:
        first = 0x80 | self.kind << 4 | self.is_downlink << 3 | self.path
        data = bytes([first]) + self.connection_id + self.body
        return data + _tag(hop_key, data)


def is_datagram(message: bytes) -> bool:
    """On a WebSocket or a broker, this tells it from the greeting of a plain connection."""
    return bool(message) and message[0] >= 0x80


def parse_datagram(data: bytes) -> Datagram | None:
    """None for what is plainly not ours. The tag is still to be checked."""
    if not (
        ENVELOPE_BYTES < len(data) <= MAX_DATAGRAM_BYTES
        and is_datagram(data)
        and data[0] >> 4 & 7 < len(DatagramKind)
    ):
        return None
    kind, body = DatagramKind(data[0] >> 4 & 7), data[1 + CONNECTION_ID_BYTES : -HOP_TAG_BYTES]
    return Datagram(kind, bool(data[0] & 8), data[0] & 7, data[1 : 1 + CONNECTION_ID_BYTES], body)


def is_tagged_by(data: bytes, hop_key: bytes) -> bool:
    return hmac.compare_digest(data[-HOP_TAG_BYTES:], _tag(hop_key, data[:-HOP_TAG_BYTES]))


def _tag(hop_key: bytes, data: bytes) -> bytes:
    return blake2s(data, key=hop_key, digest_size=HOP_TAG_BYTES).digest()


class SymbolForm(enum.IntEnum):
    SOURCE = 0  # one symbol as it is
    SEEDED = 1  # a mixture whose factors follow from the header
    RECODED = 2  # a mixture that states them


@dataclass(frozen=True, slots=True)
class CodedSymbol:
    """One of the `total` that a path carries for a window of a generation."""

    substream: int
    block_number: int  # of the shipment, in its lane
    layout: SymbolLayout
    generation: int
    window: int
    ordinal: int
    total: int
    remaining_s: float  # until the last of them is sent
    form: SymbolForm
    data: bytes
    explicit_coefficients: bytes = b""

    @property
    def positions(self) -> range:
        return self.layout.added_by(self.window, self.generation)

    def seed(self, path: int) -> bytes:
        fields = path, self.substream, self.block_number, self.generation, self.window, self.ordinal
        return b"".join(field.to_bytes(8) for field in fields)

    def coefficients(self, path: int) -> bytes:
        if self.form is SymbolForm.SOURCE:
            return source_coefficients(self.positions[self.ordinal])
        return self.explicit_coefficients or seeded_coefficients(
            self.seed(path), self.positions.stop
        )

    def to_bytes(self) -> bytes:
        out = BitWriter()
        out.bits(self.substream, 2)
        out.number(self.block_number, 6)
        out.bits(len(self.layout.ends) - 1, 2)
        for start, end in pairwise((0, *self.layout.ends)):
            out.number(end - start, 3)
        out.number(self.generation)
        out.bits(self.window, 2)
        out.number(self.ordinal, 4)
        out.number(self.total - 1 - self.ordinal, 4)
        out.number(round(min(max(self.remaining_s, 0), _LONGEST_S) / TICK_S), 5)
        out.bits(self.form, 2)
        return out.finish() + self.explicit_coefficients + self.data

    @classmethod
    def parse(cls, body: bytes) -> "CodedSymbol":
        reader = BitReader(body)
        lane, number = reader.bits(2), reader.number(6)
        ends = tuple(accumulate(reader.number(3) for _ in range(reader.bits(2) + 1)))
        generation, window, ordinal = reader.number(), reader.bits(2), reader.number(4)
        total, left_s = ordinal + 1 + reader.number(4), reader.number(5) * TICK_S
        form, rest = reader.bits(2), reader.rest()
        shape = SymbolLayout(ends, 0)
        if not (
            lane < SUBSTREAMS
            and 0 < shape.count <= _MOST_SYMBOLS
            and generation < shape.generations
            and window < min(len(ends), MAX_WINDOWS)
            and total <= _MOST_IN_A_WINDOW
            and left_s <= _LONGEST_S
            and form < len(SymbolForm)
        ):
            raise ProtocolError("a piece of a shipment is malformed")
        places = shape.added_by(window, generation)
        stated = rest[: places.stop * (form == SymbolForm.RECODED)]
        layout = SymbolLayout(ends, len(rest) - len(stated))
        is_placed = ordinal < len(places) if form == SymbolForm.SOURCE else places.stop > 0
        if not (is_placed and _SMALLEST_SYMBOL <= layout.size <= 2 * MAX_MESSAGE // layout.count):
            raise ProtocolError("a piece of a shipment does not fit its layout")
        fields = lane, number, layout, generation, window, ordinal, total, left_s
        return cls(*fields, SymbolForm(form), rest[len(stated) :], stated)


# MERGED: What two ends tell each other on a path: how it is doing, and a chunk of a message if any.

CHUNK_WINDOW = 256  # chunks that may be sent past the first one that has not come
CONTROL_HEADER_BYTES = 96  # bytes beside a chunk's, at most, with the seal's


class MessageChunk(NamedTuple):
    number: int
    is_last: bool  # of its message
    data: bytes


class PathAck(NamedTuple):
    """About the other direction."""

    serial: int  # of the latest talk that has come
    held_ms: int  # since it did
    received: int  # bytes, in all
    loss: float
    next_chunk: int  # the first that has not come
    later_chunks: int  # a bit for each one after that, the lowest first


@dataclass(frozen=True, slots=True)
class ControlPacket:
    serial: int
    sent: int  # datagrams of every kind on this path, this one included
    ack: PathAck | None = None
    chunk: MessageChunk | None = None
    is_close: bool = False

    def sealed(self, seal: PacketCipher, path: int, padded_to: int = 0) -> bytes:
        head, out = BitWriter(), BitWriter()
        head.number(self.serial, 7)
        out.number(self.sent, 8)
        out.bits(self.is_close, 1)
        out.bits(self.ack is not None, 1)
        if echo := self.ack:
            for value, order in zip(echo[:3], (7, 4, 16), strict=True):
                out.number(value, order)
            out.bits(round(63 * echo.loss), 6)
            out.number(echo.next_chunk, 4)
            out.blob(echo.later_chunks.to_bytes(-(-echo.later_chunks.bit_length() // 8)), 0)
        out.bits(self.chunk is not None, 1)
        if chunk := self.chunk:
            out.number(chunk.number, 4)
            out.bits(chunk.is_last, 1)
            out.blob(chunk.data, 6)
        plain = out.finish().ljust(padded_to, b"\0")
        return head.finish() + seal.seal(control_nonce(path, self.serial), plain)

    @classmethod
    def open(cls, body: bytes, seal: PacketCipher, path: int) -> "ControlPacket | None":
        """None if it is forged. One that opens and is malformed is the other end's own fault."""
        try:
            serial = (head := BitReader(body)).number(7)
        except ProtocolError:
            return None
        plain = seal.open(control_nonce(path, serial), head.rest())
        if plain is None:
            return None
        reader, echo, chunk = BitReader(plain), None, None
        sent, is_farewell = reader.number(8), bool(reader.bits(1))
        if reader.bits(1):
            heard = reader.number(7), reader.number(4), reader.number(16), reader.bits(6) / 63
            echo = PathAck(*heard, reader.number(4), int.from_bytes(reader.blob(0)))
        if reader.bits(1):
            chunk = MessageChunk(reader.number(4), bool(reader.bits(1)), reader.blob(6))
        return cls(serial, sent, echo, chunk, is_farewell)
