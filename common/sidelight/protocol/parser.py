"""Turns each payload on a link into one typed message, and each message into a payload.

An empty payload is a heartbeat. Otherwise the first byte decides: `_MESSAGE_CLASSES` lists the
bytes that start a single message, and any other byte starts a batch of video messages. The listed
bytes all begin with three ones, a type that no video message has.

Small messages are decoded at once, and a malformed one raises ProtocolError. Four kinds keep their
bytes, and are decoded when the receiver asks:

- `VideoBatch` and `FecBlock`, so that the work is done on the decoder's thread.
- `BacklogEnvelope`, so that a fault in the backlog need not end the live stream.
- `EncodedPrivacyPolicy`, which only makes sense together with the camera's name.

Messages about stills and recording parse in either direction. The receiver refuses those that it
does not expect, since only it knows which are out of turn.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

from sidelight.bitstream import BitReader
from sidelight.errors import ProtocolError
from sidelight.protocol.fec import FecBlock, ReceiverReport
from sidelight.protocol.privacy import PrivacyPolicy
from sidelight.protocol.recording import (
    CameraStatus,
    RecordingMessage,
    ReferencePayload,
    SpoolReport,
    StorageAck,
    StreamOrigin,
)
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
from sidelight.protocol.video import (
    DownlinkVideoMessage,
    UplinkVideoMessage,
    read_downlink_batch,
    read_uplink_batch,
)

BACKLOG_SERIALS = 256  # A backlog stream's serial number is one byte, and wraps around.


@dataclass(frozen=True, slots=True)
class Heartbeat:
    """An empty payload, which shows only that the other end is still there."""


@dataclass(frozen=True, slots=True)
class VideoBatch:
    """A batch of video messages, still encoded. A fault in it shows only when it is read."""

    payload: bytes

    @property
    def size(self) -> int:
        return len(self.payload)

    def uplink_messages(self) -> Iterator[UplinkVideoMessage]:
        return read_uplink_batch(self.payload)

    def downlink_messages(self) -> Iterator[DownlinkVideoMessage]:
        return read_downlink_batch(self.payload)


@dataclass(frozen=True, slots=True)
class BacklogEnvelope:
    """A payload of the backlog, the second video stream that carries footage from the spool.

    Each backlog stream has a new serial number, so that it gets no messages of the one before.
    """

    serial: int
    payload: bytes

    def unwrap(self) -> VideoBatch | RecordingMessage:
        """Parse the payload. Raise ProtocolError if it is a malformed recording message."""
        if self.payload[0] in _RECORDING_BYTES:
            return _parse_recording_message(self.payload)
        return VideoBatch(self.payload)

    def to_bytes(self) -> bytes:
        return bytes([self.serial % BACKLOG_SERIALS]) + self.payload

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        return cls(serial=data[0], payload=data[1:])


@dataclass(frozen=True, slots=True)
class EncodedPrivacyPolicy:
    """A privacy policy as it arrives. Its key does not say which camera it belongs to."""

    data: bytes

    def decode(self, camera: str) -> PrivacyPolicy:
        return PrivacyPolicy.from_bytes(self.data, camera)

    def to_bytes(self) -> bytes:
        return self.data


type _EitherWayMessage = Heartbeat | VideoBatch | BacklogEnvelope | RecordingMessage | StillMessage
type UplinkMessage = _EitherWayMessage | FecBlock
type DownlinkMessage = _EitherWayMessage | ReceiverReport | EncodedPrivacyPolicy

# The first byte of every payload that is not a video batch. A class encodes what follows that byte.
_MESSAGE_CLASSES: dict[int, type] = {
    0xE0: StillOffer,
    0xE1: FetchStillReply,
    0xE2: TakeStillRefusal,
    0xE3: TakeStillRequest,
    0xE4: FetchStillRequest,
    0xE5: StillOfferAck,
    0xE6: StillFragment,
    0xE8: StreamOrigin,
    0xE9: StorageAck,
    0xEA: SpoolReport,
    0xEB: ReferencePayload,
    0xEC: CameraStatus,
    0xF0: EncodedPrivacyPolicy,
    0xF8: FecBlock,  # substream 0
    0xF9: FecBlock,  # substream 1
    0xFA: FecBlock,  # substream 2
    0xFC: ReceiverReport,
    0xFF: BacklogEnvelope,
}
# The lowest first byte of each class.
_FIRST_BYTES = {kind: first_byte for first_byte, kind in reversed(_MESSAGE_CLASSES.items())}
# Each of these families has eight bytes. Those not in the table are for later releases.
_STILL_BYTES = range(0xE0, 0xE8)
_RECORDING_BYTES = range(0xE8, 0xF0)
_MIN_ENVELOPE_BYTES = 3  # the first byte, the serial number, and a payload that is not empty


def parse_uplink(payload: bytes) -> UplinkMessage:
    """Parse a payload that a camera sent."""
    if _message_class(payload) is FecBlock:
        return FecBlock(substream=payload[0] - _FIRST_BYTES[FecBlock], data=payload[1:])
    return _parse_either_way(payload)


def parse_downlink(payload: bytes) -> DownlinkMessage:
    """Parse a payload that a server sent."""
    kind = _message_class(payload)
    if kind is ReceiverReport:
        return ReceiverReport.from_bytes(payload[1:])
    if kind is EncodedPrivacyPolicy:
        return EncodedPrivacyPolicy(payload[1:])
    return _parse_either_way(payload)


def serialize(message: UplinkMessage | DownlinkMessage | PrivacyPolicy) -> bytes:
    """Return the payload that carries a message."""
    match message:
        case Heartbeat():
            return b""
        case VideoBatch():
            return message.payload
        case FecBlock():
            return bytes([_FIRST_BYTES[FecBlock] + message.substream]) + message.data
        case PrivacyPolicy():
            return serialize(EncodedPrivacyPolicy(message.to_bytes()))
        case _:
            return bytes([_FIRST_BYTES[type(message)]]) + message.to_bytes()


def parse_privacy_policy(payload: bytes, camera: str) -> PrivacyPolicy:
    """Parse a payload that has to be a policy: a server's first, or a camera's stored copy."""
    if BitReader(payload).bits(8) != _FIRST_BYTES[EncodedPrivacyPolicy]:
        raise ProtocolError("the server did not begin with its privacy policy")
    return PrivacyPolicy.from_bytes(payload[1:], camera)


def parse_still_message(payload: bytes) -> StillMessage:
    """Parse a payload that has to be about stills, as each unit on the stills' substream is.

    Only the low five bits of its first byte count, because the family is known already.
    """
    kind = _MESSAGE_CLASSES.get(_STILL_BYTES.start | BitReader(payload).bits(8))
    if kind is None or not issubclass(kind, StillMessage):
        raise ProtocolError("unknown message about stills; is the other end a newer Sidelight?")
    return kind.from_bytes(payload[1:])


def _message_class(payload: bytes) -> type | None:
    return _MESSAGE_CLASSES.get(payload[0]) if payload else None


def _parse_either_way(payload: bytes) -> _EitherWayMessage:
    """Parse the messages that both directions have. Whatever is left counts as a video batch."""
    if not payload:
        return Heartbeat()
    if payload[0] in _STILL_BYTES:
        return parse_still_message(payload)
    if payload[0] in _RECORDING_BYTES:
        return _parse_recording_message(payload)
    if _message_class(payload) is BacklogEnvelope and len(payload) >= _MIN_ENVELOPE_BYTES:
        return BacklogEnvelope.from_bytes(payload[1:])
    return VideoBatch(payload)


def _parse_recording_message(payload: bytes) -> RecordingMessage:
    kind = _message_class(payload)
    if kind is None or not issubclass(kind, RecordingMessage):
        raise ProtocolError("unknown message about recording; is the other end a newer Sidelight?")
    return kind.from_bytes(payload[1:])
