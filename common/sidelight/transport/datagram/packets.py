"""The encoding of datagrams, and of the control packets and coded symbols inside them.

A datagram is protected twice. It ends in a tag under the camera's *hop key*, which a relay may be
given. That tag hides nothing, but keeps forged datagrams out of a relay's combinations. Inside,
each control packet and each source symbol is sealed under keys that only the two ends have.
"""

import enum
import hmac
from dataclasses import dataclass
from hashlib import blake2s
from itertools import accumulate, pairwise
from typing import NamedTuple, Self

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

MAX_PATHS = 8
SUBSTREAMS = 3  # of FEC blocks: the video's two descriptions, and stills
MAX_DATAGRAM_BYTES = 9000
CONNECTION_ID_BYTES = 4
HOP_TAG_BYTES = 8
ENVELOPE_BYTES = 1 + CONNECTION_ID_BYTES + HOP_TAG_BYTES  # around a datagram's body
CONTROL_HEADER_BYTES = 96  # at most, beside a chunk's data. It includes the cipher's tag.
SYMBOL_HEADER_BYTES = 20  # at most
CHUNK_WINDOW = 256  # chunks that may be sent past the first one that has not arrived

_DATAGRAM_FLAG = 0x80  # in the first byte. A plain connection's initiation does not have it.
_SERIAL_ORDER = 7  # of the exponential Golomb code for a control packet's serial number
_LOSS_STEPS = 63  # A loss is sent in 6 bits.
_TICK_S = 0.02  # the unit of `remaining_s` on the wire
_MAX_REMAINING_S = 60.0  # the longest that a FEC block may take
_MIN_SYMBOL_BYTES = 19  # a pointer, one byte, and the cipher's tag
_MAX_BLOCK_SYMBOLS = 1 << 16
_MAX_BLOCK_BYTES = 2 * MAX_MESSAGE
_MAX_WINDOW_SYMBOLS = 1024  # coded symbols on one path, for one window of one generation
# The first byte of a nonce is one of these, plus the substream or the path.
_SYMBOL_NONCE = 0x10
_CONTROL_NONCE = 0x20


# The envelope.


class DatagramKind(enum.IntEnum):
    """What a datagram's body is."""

    INITIATION = 0
    ONE_WAY_INITIATION = 1  # It expects no response.
    RESPONSE = 2
    CONTROL = 3
    SYMBOL = 4


@dataclass(frozen=True, slots=True)
class Datagram:
    """A datagram without its hop tag."""

    kind: DatagramKind
    is_downlink: bool
    path: int
    connection_id: bytes
    body: bytes

    def tagged(self, hop_key: bytes) -> bytes:
        """Return the bytes to send."""
        first_byte = _DATAGRAM_FLAG | self.kind << 4 | self.is_downlink << 3 | self.path
        data = bytes([first_byte]) + self.connection_id + self.body
        return data + hop_tag(hop_key, data)


def parse_datagram(data: bytes) -> Datagram | None:
    """Return None for what is plainly not Sidelight's. The caller must still check the tag."""
    if not ENVELOPE_BYTES < len(data) <= MAX_DATAGRAM_BYTES:
        return None
    first_byte = data[0]
    kind = (first_byte >> 4) & 0b111
    if not first_byte & _DATAGRAM_FLAG or kind >= len(DatagramKind):
        return None
    return Datagram(
        kind=DatagramKind(kind),
        is_downlink=bool(first_byte & 0b1000),
        path=first_byte & 0b111,
        connection_id=data[1 : 1 + CONNECTION_ID_BYTES],
        body=data[1 + CONNECTION_ID_BYTES : -HOP_TAG_BYTES],
    )


def hop_tag(hop_key: bytes, data: bytes) -> bytes:
    return blake2s(data, key=hop_key, digest_size=HOP_TAG_BYTES).digest()


def is_tagged_by(data: bytes, hop_key: bytes) -> bool:
    return hmac.compare_digest(data[-HOP_TAG_BYTES:], hop_tag(hop_key, data[:-HOP_TAG_BYTES]))


# End-to-end encryption.


class PacketCipher:
    """ChaCha20-Poly1305 for one direction. Packets come in any order, so each names its nonce."""

    def __init__(self, key: bytes) -> None:
        self._aead = ChaCha20Poly1305(key)

    def seal(self, nonce: bytes, plaintext: bytes) -> bytes:
        return self._aead.encrypt(nonce, plaintext, None)

    def open(self, nonce: bytes, sealed: bytes) -> bytes | None:
        """Return the plaintext, or None if it is forged or damaged."""
        try:
            return self._aead.decrypt(nonce, sealed, None)
        except InvalidTag:
            return None


def symbol_nonce(substream: int, block_number: int, index: int) -> bytes:
    return bytes([_SYMBOL_NONCE + substream]) + block_number.to_bytes(8) + index.to_bytes(3)


def control_nonce(path: int, serial: int) -> bytes:
    return bytes([_CONTROL_NONCE + path]) + serial.to_bytes(11)


# Control packets.


class MessageChunk(NamedTuple):
    """A part of a message that is small enough for one control packet."""

    number: int
    is_last: bool  # of its message
    data: bytes


class ChunkAck(NamedTuple):
    """Which chunks have arrived, by any path."""

    next_chunk: int  # the first that has not
    later_chunks: int  # a bit for each chunk after that one, lowest bit first


class PathAck(NamedTuple):
    """What one end reports about the traffic that it receives on a path."""

    serial: int  # of the latest control packet that has arrived
    delay_ms: int  # since that packet arrived
    received_bytes: int  # in total
    loss: float
    chunks: ChunkAck


@dataclass(frozen=True, slots=True)
class ControlPacket:
    """What the ends exchange regularly on each path. It may also carry a chunk of a message."""

    serial: int
    sent_datagrams: int  # of every kind on this path, including this one
    ack: PathAck | None = None
    chunk: MessageChunk | None = None
    is_close: bool = False  # The sender is leaving.

    def sealed(self, cipher: PacketCipher, path: int, padded_to: int = 0) -> bytes:
        """Return a datagram's body: the serial number in the clear, and the rest sealed."""
        writer = BitWriter()
        writer.number(self.sent_datagrams, 8)
        writer.bits(self.is_close, 1)
        writer.bits(self.ack is not None, 1)
        if self.ack:
            _write_ack(writer, self.ack)
        writer.bits(self.chunk is not None, 1)
        if self.chunk:
            writer.number(self.chunk.number, 4)
            writer.bits(self.chunk.is_last, 1)
            writer.blob(self.chunk.data, 6)
        plaintext = writer.finish().ljust(padded_to, b"\0")

        header = BitWriter()
        header.number(self.serial, _SERIAL_ORDER)
        return header.finish() + cipher.seal(control_nonce(path, self.serial), plaintext)

    @classmethod
    def open(cls, body: bytes, cipher: PacketCipher, path: int) -> Self | None:
        """Return None for a forgery.

        A packet that opens and is malformed is the other end's fault, and raises ProtocolError.
        """
        header = BitReader(body)
        try:
            serial = header.number(_SERIAL_ORDER)
        except ProtocolError:
            return None
        plaintext = cipher.open(control_nonce(path, serial), header.rest())
        if plaintext is None:
            return None

        reader = BitReader(plaintext)
        sent_datagrams = reader.number(8)
        is_close = bool(reader.bits(1))
        ack = _read_ack(reader) if reader.bits(1) else None
        chunk = None
        if reader.bits(1):
            chunk = MessageChunk(
                number=reader.number(4), is_last=bool(reader.bits(1)), data=reader.blob(6)
            )
        return cls(serial, sent_datagrams, ack, chunk, is_close)


def control_serial(body: bytes) -> int:
    """Return a control packet's serial number, which is all of it that a relay can read."""
    return BitReader(body).number(_SERIAL_ORDER)


def _write_ack(writer: BitWriter, ack: PathAck) -> None:
    next_chunk, later_chunks = ack.chunks
    writer.number(ack.serial, _SERIAL_ORDER)
    writer.number(ack.delay_ms, 4)
    writer.number(ack.received_bytes, 16)
    writer.bits(round(_LOSS_STEPS * ack.loss), 6)
    writer.number(next_chunk, 4)
    writer.blob(later_chunks.to_bytes((later_chunks.bit_length() + 7) // 8), 0)


def _read_ack(reader: BitReader) -> PathAck:
    return PathAck(
        serial=reader.number(_SERIAL_ORDER),
        delay_ms=reader.number(4),
        received_bytes=reader.number(16),
        loss=reader.bits(6) / _LOSS_STEPS,
        chunks=ChunkAck(next_chunk=reader.number(4), later_chunks=int.from_bytes(reader.blob(0))),
    )


# Coded symbols.


class SymbolForm(enum.IntEnum):
    """How the receiver learns a coded symbol's coefficients."""

    SOURCE = 0  # It is one source symbol, unchanged.
    SEEDED = 1  # They follow from its header.
    RECODED = 2  # A relay made it, and lists them.


@dataclass(frozen=True, slots=True)
class CodedSymbol:
    """One of the `total` symbols that a path carries for one window of one generation."""

    substream: int
    block_number: int  # of its FEC block, within the substream
    layout: SymbolLayout
    generation: int
    window: int
    ordinal: int  # among those `total`
    total: int
    remaining_s: float  # until the last of them is sent
    form: SymbolForm
    data: bytes
    explicit_coefficients: bytes = b""  # only if it is RECODED

    @property
    def positions(self) -> range:
        """The positions, within its generation, of the source symbols that its window adds."""
        return self.layout.added_by(self.window, self.generation)

    def seed(self, path: int) -> bytes:
        fields = path, self.substream, self.block_number, self.generation, self.window, self.ordinal
        return b"".join(field.to_bytes(8) for field in fields)

    def coefficients(self, path: int) -> bytes:
        if self.form is SymbolForm.SOURCE:
            return source_coefficients(self.positions[self.ordinal])
        if self.explicit_coefficients:
            return self.explicit_coefficients
        return seeded_coefficients(self.seed(path), self.positions.stop)

    def to_bytes(self) -> bytes:
        writer = BitWriter()
        writer.bits(self.substream, 2)
        writer.number(self.block_number, 6)
        writer.bits(len(self.layout.ends) - 1, 2)
        for start, end in pairwise((0, *self.layout.ends)):
            writer.number(end - start, 3)
        writer.number(self.generation)
        writer.bits(self.window, 2)
        writer.number(self.ordinal, 4)
        writer.number(self.total - 1 - self.ordinal, 4)
        writer.number(round(min(max(self.remaining_s, 0), _MAX_REMAINING_S) / _TICK_S), 5)
        writer.bits(self.form, 2)
        return writer.finish() + self.explicit_coefficients + self.data

    @classmethod
    def parse(cls, body: bytes) -> Self:
        """Raise ProtocolError if the symbol is malformed, or its block would be too large."""
        reader = BitReader(body)
        substream = reader.bits(2)
        block_number = reader.number(6)
        window_count = reader.bits(2) + 1
        ends = tuple(accumulate(reader.number(3) for _ in range(window_count)))
        generation = reader.number()
        window = reader.bits(2)
        ordinal = reader.number(4)
        total = ordinal + 1 + reader.number(4)
        remaining_s = reader.number(5) * _TICK_S
        form = reader.bits(2)
        rest = reader.rest()

        # The size of a symbol is known only once any coefficients have been split off.
        unsized = SymbolLayout(ends, size=0)
        if not (
            substream < SUBSTREAMS
            and 0 < unsized.count <= _MAX_BLOCK_SYMBOLS
            and generation < unsized.generations
            and window < min(window_count, MAX_WINDOWS)
            and total <= _MAX_WINDOW_SYMBOLS
            and remaining_s <= _MAX_REMAINING_S
            and form < len(SymbolForm)
        ):
            raise ProtocolError("a coded symbol is malformed")

        positions = unsized.added_by(window, generation)
        coefficient_count = positions.stop if form == SymbolForm.RECODED else 0
        data = rest[coefficient_count:]
        has_source = ordinal < len(positions) if form == SymbolForm.SOURCE else positions.stop > 0
        if not (has_source and _MIN_SYMBOL_BYTES <= len(data) <= _MAX_BLOCK_BYTES // unsized.count):
            raise ProtocolError("a coded symbol does not fit its layout")
        return cls(
            substream=substream,
            block_number=block_number,
            layout=SymbolLayout(ends, size=len(data)),
            generation=generation,
            window=window,
            ordinal=ordinal,
            total=total,
            remaining_s=remaining_s,
            form=SymbolForm(form),
            data=data,
            explicit_coefficients=rest[:coefficient_count],
        )
