"""Holds each GOP until the server's storage ack, and spools those that the server has not stored.

The rules:

- GOPs leave in order. One is stored only if every ack that covers its frames says so.
- A GOP is spooled if it was never sent, if the server did not store it, if the connection ends
  before its ack, or if the ack takes too long.
- An H.264 key frame is predicted from the key frames before it, back to the last IDR frame. So a
  spool segment begins with those, and the camera codes a new IDR frame before they grow many.

Nothing here does I/O or reads a clock.
"""

import enum
import logging
from collections import deque
from dataclasses import dataclass

from sidelight.protocol.recording import StorageAck
from sidelight.protocol.video import StreamFormat
from sidelight_client.encoder.coded_gop import CodedGop
from sidelight_client.encoder.profiles import has_independent_gops, has_intra_key_frames
from sidelight_client.spool.interface import SpoolSegmentWriter
from sidelight_client.spool.segment import RegionStreamHistory, SpoolEntry, SpoolSegmentHeader

log = logging.getLogger(__name__)

# Past either of these, the oldest GOP is spooled without waiting for its ack.
ACK_DEADLINE_S = 30.0
MAX_UNACKNOWLEDGED_BYTES = 24 << 20

# A new IDR frame is due once the last one is at most this share of the key frames' bytes since,
# and those are long in time or in bytes. The number of key frames bounds a quiet scene.
_MAX_IDR_SHARE = 0.05
_IDR_AFTER_S = 60.0
_IDR_AFTER_BYTES = 4 << 20
_IDR_AFTER_KEYS = 2000

# A segment cannot be sent while it is open, but each new one repeats the keys since the IDR frame.
# So while there is a connection, a segment ends when it is this old, or has been idle this long.
_MAX_SEGMENT_AGE_S = 60.0
_MAX_SEGMENT_IDLE_S = 3.0


def log_stored(session_id: int, gop: CodedGop) -> None:
    log.debug("kept: run %012x from %d to %d", session_id, gop.first_us, gop.time_us)


class _AckState(enum.Enum):
    """What the server has said about a GOP's frames."""

    AWAITED = enum.auto()  # no ack has covered its last frame, and none has refused an earlier one
    PARTLY_REFUSED = enum.auto()  # as above, but an earlier frame was not stored
    STORED = enum.auto()
    NOT_STORED = enum.auto()


_UNDECIDED = (_AckState.AWAITED, _AckState.PARTLY_REFUSED)


@dataclass(slots=True)
class _PendingGop:
    """A GOP that has been neither stored nor spooled."""

    gop: CodedGop
    state: _AckState
    # When its last frame was captured.
    monotonic_s: float
    wall_s: float

    def apply(self, ack: StorageAck) -> None:
        """Apply an ack that covers some of its frames, or all of them."""
        is_stored = ack.is_stored and self.state is _AckState.AWAITED
        if self.gop.time_us <= ack.until_us:
            self.state = _AckState.STORED if is_stored else _AckState.NOT_STORED
        elif not is_stored:
            self.state = _AckState.PARTLY_REFUSED


@dataclass(slots=True)
class _SegmentProgress:
    """How far the open spool segment has been written."""

    opened_at: float
    written_at: float
    until_us: int = -1  # the time of its last frame


class KeysSinceIdr:
    """What the next GOP of a stream refers to, and so what a spool segment has to begin with.

    That is the key frames since the IDR frame, and any GOPs without a key frame since the last.
    """

    def __init__(self, format: StreamFormat) -> None:
        self.format = format
        self.gops: list[CodedGop] = []
        self._key_bytes = 0
        self._are_gops_independent = has_independent_gops(format)
        self._are_keys_intra = has_intra_key_frames(format)

    @property
    def is_idr_due(self) -> bool:
        if not self.gops:
            return False
        idr = self.gops[0]
        seconds = (self.gops[-1].time_us - idr.time_us) / 1e6
        is_idr_cheap = idr.size <= _MAX_IDR_SHARE * self._key_bytes
        is_long = seconds >= _IDR_AFTER_S or self._key_bytes >= _IDR_AFTER_BYTES
        return (is_idr_cheap and is_long) or len(self.gops) >= _IDR_AFTER_KEYS

    def add(self, gop: CodedGop) -> None:
        if self._are_gops_independent:
            return
        key_gop = gop.key_frame_only()
        if key_gop is None:
            self.gops.append(gop)
            return
        # What came since the last coded key frame is not needed now: repeats, and keyless GOPs.
        while self.gops and not self.gops[-1].message.key:
            self.gops.pop()
        if self._are_keys_intra and key_gop.message.key:
            del self.gops[1:]  # the first may hold the codec's parameters
        self.gops.append(key_gop)
        self._key_bytes += key_gop.size


class UnacknowledgedGops:
    """The GOPs of one capture session that are waiting for their storage acks."""

    def __init__(
        self,
        session_id: int,
        spool: SpoolSegmentWriter,
        max_bytes: float = MAX_UNACKNOWLEDGED_BYTES,
    ) -> None:
        self.frames_stored = 0
        self._session_id = session_id
        self._spool = spool
        self._pending: deque[_PendingGop] = deque()
        self._pending_bytes = 0
        self._max_bytes = max_bytes
        # These two follow the GOPs that have left `_pending`.
        self._keys: KeysSinceIdr | None = None
        self._regions: RegionStreamHistory | None = None  # None without private regions
        self._open_segment: _SegmentProgress | None = None

    @property
    def is_empty(self) -> bool:
        return not self._pending

    @property
    def has_open_segment(self) -> bool:
        return self._open_segment is not None

    def is_idr_due(self, latest: CodedGop) -> bool:
        """Say whether the stream to which the latest GOP belongs should get a new IDR frame."""
        keys = self._keys
        return keys is not None and keys.format is latest.format and keys.is_idr_due

    def add(
        self, gop: CodedGop, *, is_sent: bool, now: float, wall_s: float, age_s: float = 0.0
    ) -> None:
        """Add the next GOP. `age_s` is how long ago its last frame was captured."""
        state = _AckState.AWAITED if is_sent else _AckState.NOT_STORED
        self._pending.append(_PendingGop(gop, state, now - age_s, wall_s - age_s))
        self._pending_bytes += gop.size
        self.release_due(now)

    def acknowledge(self, ack: StorageAck, now: float) -> None:
        for pending in self._pending:
            if pending.gop.first_us > ack.until_us:
                break
            if pending.state in _UNDECIDED:
                pending.apply(ack)
        self.release_due(now)

    def stop_waiting(self, now: float) -> None:
        """Spool whatever has no ack, because none will come."""
        for pending in self._pending:
            if pending.state in _UNDECIDED:
                pending.state = _AckState.NOT_STORED
        self.release_due(now)

    def release_due(self, now: float) -> None:
        """Release the oldest GOPs, as long as they are decided or can wait no longer."""
        while self._pending and not self._may_wait(self._pending[0], now):
            pending = self._pending.popleft()
            self._pending_bytes -= pending.gop.size
            self._release(pending, now)

    def end_segment(self) -> None:
        if self._open_segment:
            self._open_segment = None
            self._spool.end_segment()

    def end_segment_if_due(self, now: float) -> None:
        """End a segment that is old or idle. Call it only while a connection could send it."""
        segment = self._open_segment
        if segment is None:
            return
        is_old = now > segment.opened_at + _MAX_SEGMENT_AGE_S
        is_idle = now > segment.written_at + _MAX_SEGMENT_IDLE_S
        if is_old or is_idle:
            self.end_segment()

    def _may_wait(self, pending: _PendingGop, now: float) -> bool:
        return (
            pending.state in _UNDECIDED
            and now < pending.monotonic_s + ACK_DEADLINE_S
            and self._pending_bytes <= self._max_bytes
        )

    def _release(self, pending: _PendingGop, now: float) -> None:
        """Count a GOP as stored or spool it, and keep what later GOPs will refer to."""
        gop = pending.gop
        # A new format object, even an equal one, starts a stream that refers to nothing before it.
        if self._keys is None or self._keys.format is not gop.format:
            self._keys = KeysSinceIdr(gop.format)
            self.end_segment()
        if pending.state is _AckState.STORED:
            self.frames_stored += gop.frame_count
            log_stored(self._session_id, gop)
        else:
            self._write_to_spool(pending, self._keys.gops, now)
        self._keys.add(gop)
        if gop.message.private_regions:
            self._regions = self._regions or RegionStreamHistory()
            self._regions.add_gop(gop)
        else:
            self._regions = None

    def _write_to_spool(self, pending: _PendingGop, references: list[CodedGop], now: float) -> None:
        """Spool a GOP, after those of its references that the open segment lacks."""
        gop = pending.gop
        if self._open_segment is None:
            self._spool.begin_segment(self._header_for(pending))
            self._open_segment = _SegmentProgress(opened_at=now, written_at=now)
        segment = self._open_segment
        for reference in references:
            if reference.time_us > segment.until_us:
                self._spool.append(SpoolEntry(reference, is_wanted=False))
        payloads = self._regions.references_for(gop, segment.until_us) if self._regions else ()
        self._spool.append(SpoolEntry(gop, is_wanted=True, region_references=payloads))
        segment.written_at = now
        segment.until_us = gop.time_us

    def _header_for(self, first: _PendingGop) -> SpoolSegmentHeader:
        gop = first.gop
        span_s = (gop.time_us - gop.first_us) / 1e6
        return SpoolSegmentHeader(
            self._session_id,
            gop.format,
            gop.first_us,
            wall_s=first.wall_s - span_s,
            monotonic_s=first.monotonic_s - span_s,
        )
