"""Messages that see footage safely into the recording. Each is a batch of its own.

A *run* is one life of a camera's process, and a frame is known by its run and its time in that run.
A connection has two lanes, each a video stream: the live one, and one for the backlog, whose
batches carry a prefix.
"""

from dataclasses import astuple, dataclass
from typing import TypeAlias

from sidelight.bitstream import BitReader, BitWriter
from sidelight.errors import ProtocolError

SESSION_ID_BITS = 48
NEVER_US = (1 << 55) - 1  # later than any frame
MAX_ERROR_BYTES = 200  # bytes
_FIRST_KIND = 0xE8  # type 7 among the video's messages, and past the kinds of `stills`
_BACKLOG = 0xFF


@dataclass(frozen=True, slots=True)
class StreamOrigin:
    """Comes before a lane's video, and says whose frames these are."""

    session_id: int
    from_us: int  # earlier frames are sent only for later ones to lean on
    age_us: int  # how long ago the frame at that time was captured
    is_age_reliable: (
        bool  # it is from a steady clock, and not from one that may have been set since
    )
    display_from_us: int = 0  # earlier frames are for the recording alone


@dataclass(frozen=True, slots=True)
class StorageAck:
    """On a lane's frames since its last verdict, up to and including this time."""

    until_us: int
    is_stored: bool  # they are durable, or not wanted. If not, the camera is to send them again


@dataclass(frozen=True, slots=True)
class SpoolReport:
    """The drops are since the camera started."""

    spool_bytes: int = 0
    spool_frames: int = 0
    dropped_wz_frames: int = 0
    dropped_key_frames: int = 0


@dataclass(frozen=True, slots=True)
class ReferencePayload:
    """On the backlog's lane: a bundle of private regions that comes without its group, for later
    ones to lean on. The server answers with the time alone.
    """

    until_us: int
    data: bytes = b""


@dataclass(frozen=True, slots=True)
class CameraStatus:
    """Sent when it changes, to a server whose terms allow it. The counts are since the camera
    started.
    """

    has_video: bool = True
    interval_s: int = 0  # between frames, if that is so long that silence says nothing
    unreadable_frames: int = 0  # the source sent them damaged
    skipped_frames: int = 0  # the camera was too slow to encode them, or to spool them
    diverted_frames: int = 0  # they went to the spool because the link could not take them
    damaged_spool_frames: int = 0  # they could not be read back from the spool
    error: str = ""  # the source's last. It is empty if this connection has carried it already


RecordingMessage: TypeAlias = (
    StreamOrigin | StorageAck | SpoolReport | ReferencePayload | CameraStatus
)
# For each field, the order of its exponential Golomb code, or None for a flag. Data comes last.
_FIELDS: dict[type[RecordingMessage], tuple[int | None, ...]] = {
    StreamOrigin: (SESSION_ID_BITS, 16, 16, None, 16),
    StorageAck: (24, None),
    SpoolReport: (4, 4, 4, 4),
    ReferencePayload: (24,),
    CameraStatus: (None, 4, 4, 4, 4, 4),
}


def is_about_recording(payload: bytes) -> bool:
    return bool(payload) and payload[0] >> 3 == _FIRST_KIND >> 3


def write(message: RecordingMessage) -> bytes:
    out = BitWriter()
    out.bits(_FIRST_KIND + list(_FIELDS).index(type(message)), 8)
    values = list(astuple(message))
    data = b""
    if isinstance(message, ReferencePayload):
        data = values.pop()
    elif isinstance(message, CameraStatus):
        data = values.pop().encode(errors="replace")[:MAX_ERROR_BYTES]
    for value, order in zip(values, _FIELDS[type(message)], strict=True):
        if order is None:
            out.bits(value, 1)
        else:
            out.number(value, order)
    return out.finish() + data


def read(payload: bytes) -> RecordingMessage:
    reader = BitReader(payload)
    if (number := reader.bits(8) - _FIRST_KIND) >= len(_FIELDS):
        raise ProtocolError("unknown message about recording; is the other end a newer Sidelight?")
    kind = list(_FIELDS)[number]
    values = [bool(reader.bits(1)) if own is None else reader.number(own) for own in _FIELDS[kind]]
    data: list[bytes | str] = []
    if kind is ReferencePayload:
        data.append(reader.rest())
    elif kind is CameraStatus:
        data.append(_printable(reader.rest()[:MAX_ERROR_BYTES]))
    if reader.left >= 8 or max(values) > NEVER_US:
        raise ProtocolError("a message about recording is malformed")
    return kind(*values, *data)  # type: ignore[arg-type]


def _printable(text: bytes) -> str:
    """A camera's words go into the server's log, and must not forge lines of it."""
    characters = text.decode(errors="replace")
    return "".join(character if character.isprintable() else " " for character in characters)


def on_backlog(serial: int, batch: bytes) -> bytes:
    """Each stream of the backlog has a new serial, so that none gets the last one's messages."""
    return bytes([_BACKLOG, serial % 256]) + batch


def from_backlog(payload: bytes) -> tuple[int, bytes] | None:
    """The serial and the batch, or None if this is not the backlog's."""
    return (payload[1], payload[2:]) if len(payload) > 2 and payload[0] == _BACKLOG else None
