"""The messages that get footage safely into the server's recording.

A *capture session* is one life of a camera's process. A frame is identified by its session's ID
and its time within that session. A connection carries two video streams: the live one, and the
backlog, which brings footage from the camera's spool. Each stream begins with a `StreamOrigin`,
and the server answers its frames with `StorageAck`s.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Self

from sidelight.bitstream import BitReader, BitWriter
from sidelight.errors import ProtocolError
from sidelight.protocol.text import printable_text

SESSION_ID_BITS = 48
NEVER_US = (1 << 55) - 1  # later than any frame, and the largest number that a message may hold
MAX_ERROR_BYTES = 200


class RecordingMessage(ABC):
    """A message about recording. Its encoding here leaves out the first byte: see `parser`."""

    __slots__ = ()

    @abstractmethod
    def to_bytes(self) -> bytes: ...

    @classmethod
    @abstractmethod
    def from_bytes(cls, data: bytes) -> Self: ...


@dataclass(frozen=True, slots=True)
class StreamOrigin(RecordingMessage):
    """Comes before a stream's video, and says which session its frames are from, and how old."""

    session_id: int
    from_us: int  # Earlier frames are sent only as references for later ones.
    age_us: int  # how long ago the frame at `from_us` was captured
    is_age_reliable: bool  # It is from a monotonic clock, not one that may have been set since.
    display_from_us: int = 0  # Earlier frames are recorded, but not displayed live.

    def to_bytes(self) -> bytes:
        writer = BitWriter()
        writer.number(self.session_id, SESSION_ID_BITS)
        writer.number(self.from_us, 16)
        writer.number(self.age_us, 16)
        writer.bits(self.is_age_reliable, 1)
        writer.number(self.display_from_us, 16)
        return writer.finish()

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        reader = BitReader(data)
        session_id = reader.number(SESSION_ID_BITS)
        from_us = reader.number(16)
        age_us = reader.number(16)
        is_age_reliable = bool(reader.bits(1))
        display_from_us = reader.number(16)
        _check_well_formed(reader, session_id, from_us, age_us, display_from_us)
        return cls(session_id, from_us, age_us, is_age_reliable, display_from_us)


@dataclass(frozen=True, slots=True)
class StorageAck(RecordingMessage):
    """Says what became of a stream's frames since the last ack, up to and including a time."""

    until_us: int
    is_stored: bool  # They are durable, or not wanted. Otherwise the camera must send them again.

    def to_bytes(self) -> bytes:
        writer = BitWriter()
        writer.number(self.until_us, 24)
        writer.bits(self.is_stored, 1)
        return writer.finish()

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        reader = BitReader(data)
        until_us = reader.number(24)
        is_stored = bool(reader.bits(1))
        _check_well_formed(reader, until_us)
        return cls(until_us, is_stored)


@dataclass(frozen=True, slots=True)
class SpoolReport(RecordingMessage):
    """What the camera's spool holds now, and what it has dropped since the camera started.

    The fields' names are public: they appear among a camera's statistics in the API.
    """

    spool_bytes: int = 0
    spool_frames: int = 0
    dropped_wz_frames: int = 0
    dropped_key_frames: int = 0

    def to_bytes(self) -> bytes:
        writer = BitWriter()
        writer.number(self.spool_bytes, 4)
        writer.number(self.spool_frames, 4)
        writer.number(self.dropped_wz_frames, 4)
        writer.number(self.dropped_key_frames, 4)
        return writer.finish()

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        reader = BitReader(data)
        counts = [reader.number(4) for _ in range(4)]
        _check_well_formed(reader, *counts)
        return cls(*counts)


@dataclass(frozen=True, slots=True)
class ReferencePayload(RecordingMessage):
    """A GOP's private regions, sent in the backlog without the GOP, because later ones need them.

    The server acknowledges it with the same message, without the data.
    """

    until_us: int  # the time of the GOP's last frame
    data: bytes = b""

    def to_bytes(self) -> bytes:
        writer = BitWriter()
        writer.number(self.until_us, 24)
        return writer.finish() + self.data

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        reader = BitReader(data)
        message = cls(until_us=reader.number(24), data=reader.rest())
        _check_well_formed(reader, message.until_us)
        return message


@dataclass(frozen=True, slots=True)
class CameraStatus(RecordingMessage):
    """The camera's health, sent at each change if the server's privacy policy accepts it.

    The counts are totals since the camera started.
    """

    has_video: bool = True
    interval_s: int = 0  # between frames, if that is so long that silence is no sign of a fault
    unreadable_frames: int = 0  # The source sent them damaged.
    skipped_frames: int = 0  # The camera was too slow to encode them, or to spool them.
    diverted_frames: int = 0  # They went to the spool because the link could not take them.
    damaged_spool_frames: int = 0  # They could not be read back from the spool.
    error: str = ""  # The source's last error, or empty if this connection has carried it already.

    def to_bytes(self) -> bytes:
        writer = BitWriter()
        writer.bits(self.has_video, 1)
        writer.number(self.interval_s, 4)
        writer.number(self.unreadable_frames, 4)
        writer.number(self.skipped_frames, 4)
        writer.number(self.diverted_frames, 4)
        writer.number(self.damaged_spool_frames, 4)
        return writer.finish() + self.error.encode(errors="replace")[:MAX_ERROR_BYTES]

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        reader = BitReader(data)
        has_video = bool(reader.bits(1))
        numbers = [reader.number(4) for _ in range(5)]
        error = printable_text(reader.rest(), MAX_ERROR_BYTES, substitute=" ")
        _check_well_formed(reader, *numbers)
        interval_s, unreadable, skipped, diverted, damaged = numbers
        return cls(has_video, interval_s, unreadable, skipped, diverted, damaged, error)


def _check_well_formed(reader: BitReader, *numbers: int) -> None:
    """Refuse a message that has bytes left over, or a number that is too large."""
    if reader.left >= 8 or max(numbers) > NEVER_US:
        raise ProtocolError("a message about recording is malformed")
