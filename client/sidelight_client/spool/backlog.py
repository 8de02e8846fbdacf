"""Sends the spool's segments on a connection's backlog substream, behind the live video.

The rules:

- Segments go one at a time, oldest first. Each attempt at one is a *transfer*: a video stream of
  its own, with a new serial number, whose GOPs have no deadlines.
- A segment is deleted once the server has stored all of it. If the server could not store a part,
  the next transfer follows after a growing pause. It repeats only the key frames of what is stored.
- If the server ends a transfer with an error, later transfers send one GOP at a time. The next
  error then shows which GOP is at fault, and that one is left out.
- After a few errors for which no GOP is to blame, the segment is abandoned.

Nothing here does I/O or reads a clock. The spool reads and deletes in the background, and
`deadline` says when `advance` has something to do.
"""

import enum
import logging
import math
from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future
from dataclasses import dataclass, replace

from sidelight.coding import Coding
from sidelight.errors import LinkError, ProtocolError
from sidelight.kernels.entropy_coding import ModeCoder
from sidelight.protocol.parser import BACKLOG_SERIALS, BacklogEnvelope, VideoBatch, serialize
from sidelight.protocol.recording import NEVER_US, ReferencePayload, StorageAck, StreamOrigin
from sidelight_client.encoder.coded_gop import CodedGop
from sidelight_client.encoder.sender import WynerZivSender
from sidelight_client.spool.interface import SpoolBackend, SpoolSegment
from sidelight_client.spool.segment import SpoolEntry, SpoolSegmentError, reduce_entries
from sidelight_client.spool.unacknowledged import log_stored

log = logging.getLogger(__name__)

# Little is in flight at a time, so that little can be queued ahead of the live video.
_MAX_GOPS_IN_FLIGHT = 2
_MAX_REFERENCE_BYTES_IN_FLIGHT = 8192
_POLL_S = 0.25  # how often a waiting transfer checks whether the live video can spare the link
# The pause after a failed transfer doubles, between these.
MIN_RETRY_S = 1.0
MAX_RETRY_S = 60.0
MAX_REFUSALS = 3  # of one segment, for which no GOP is to blame
# In one segment. Each costs a new transfer, which repeats the key frames before it.
_MAX_UNDECODABLE_GOPS = 16


@dataclass(slots=True)
class BacklogProgress:
    """What the backlog needs to know of the present capture session. It outlasts a connection."""

    session_id: int
    is_live: bool
    frames_stored: int = 0  # of this session, by way of the backlog
    displayed_until_us: int = -1  # the last frame that the server has output, on either substream


class _TransferStatus(enum.Enum):
    """How an attempt to send a segment stands."""

    RUNNING = enum.auto()
    STORED = enum.auto()  # the server has stored all of it
    GOP_LEFT_OUT = enum.auto()  # one GOP was at fault, so it is worth trying again at once
    FAILED = enum.auto()


class BacklogSender:
    """Sends one segment after another, for as long as one connection lasts."""

    def __init__(self, spool: SpoolBackend, progress: BacklogProgress) -> None:
        self._spool = spool
        self._progress = progress
        self._serial = 0
        # At most one of these three is set. If none is, the next segment can begin.
        self._transfer: _SegmentTransfer | None = None
        self._deletion: Future[None] | None = None
        self._retry_at: float | None = None
        self._retry_s = MIN_RETRY_S

    def receive(self, envelope: BacklogEnvelope) -> None:
        """Take a message from the server. Those about an earlier transfer are ignored."""
        if self._transfer and envelope.serial == self._serial % BACKLOG_SERIALS:
            self._transfer.receive(envelope)

    def outgoing(self, now: float) -> bytes | None:
        payload = self._transfer.outgoing(now) if self._transfer else None
        return serialize(BacklogEnvelope(self._serial, payload)) if payload else None

    def deadline(self) -> float:
        if self._transfer:
            return self._transfer.deadline()
        if self._deletion:
            return -math.inf if self._deletion.done() else math.inf
        if self._retry_at is not None:
            return self._retry_at
        return -math.inf if self._spool.next_segment else math.inf

    def advance(self, now: float, wall_s: float, *, has_room: bool) -> None:
        """Do what is due. `has_room` says whether the live video can spare the link."""
        if now < self.deadline():
            return
        if self._deletion:
            self._deletion.result()
            self._deletion = None
        self._retry_at = None
        if self._transfer is None and (segment := self._spool.next_segment):
            self._serial += 1
            origin = self._origin_of(segment, now, wall_s)
            self._transfer = _SegmentTransfer(segment, origin, self._spool, self._progress)
        if self._transfer:
            status = self._transfer.advance(now, has_room=has_room)
            if status is not _TransferStatus.RUNNING:
                self._end_transfer(self._transfer, status, now)

    def _end_transfer(
        self, transfer: _SegmentTransfer, status: _TransferStatus, now: float
    ) -> None:
        self._transfer = None
        segment = transfer.segment
        if status is _TransferStatus.STORED:
            self._retry_s = MIN_RETRY_S
            self._deletion = self._spool.remove(segment)
        elif segment.refusals >= MAX_REFUSALS:
            log.error("%s is given up: %s", segment.path, transfer.error)
            self._deletion = self._spool.abandon(segment)
        elif status is _TransferStatus.FAILED:
            self._retry_at = now + self._retry_s
            self._retry_s = min(2 * self._retry_s, MAX_RETRY_S)

    def _origin_of(self, segment: SpoolSegment, now: float, wall_s: float) -> StreamOrigin:
        """Return the message that tells the server whose frames a segment holds, and their age."""
        header = segment.header
        progress = self._progress
        is_this_session = header.session_id == progress.session_id
        from_us = max(header.from_us, segment.acked_until_us + 1)
        segment_age_s = now - header.monotonic_s if is_this_session else wall_s - header.wall_s
        age_us = round(1e6 * segment_age_s) - (from_us - header.from_us)
        # A camera that is not live waits for its backlog, so that all is displayed, and in order.
        is_displayed = is_this_session and not progress.is_live
        return StreamOrigin(
            session_id=header.session_id,
            from_us=from_us,
            age_us=min(max(age_us, 0), NEVER_US),
            is_age_reliable=is_this_session,
            display_from_us=progress.displayed_until_us + 1 if is_displayed else NEVER_US,
        )


class _SegmentTransfer:
    """One attempt to send one segment."""

    def __init__(
        self,
        segment: SpoolSegment,
        origin: StreamOrigin,
        spool: SpoolBackend,
        progress: BacklogProgress,
    ) -> None:
        self.segment = segment
        self.error: str | None = None  # why the transfer cannot go on
        self._spool = spool
        self._progress = progress
        self._window = 1 if segment.refusals else _MAX_GOPS_IN_FLIGHT
        self._sender = WynerZivSender(Coding(), live=False, window=self._window)
        self._advance_at = -math.inf

        self._items = _items_to_send(segment, spool.entries(segment))
        self._reading: Future[SpoolEntry | ReferencePayload | None] | None = None
        self._is_fully_read = False

        self._unsent: deque[StreamOrigin | ReferencePayload] = deque([origin])
        self._unanswered_references: deque[ReferencePayload] = deque()
        self._unacknowledged: deque[CodedGop] = deque()  # without their bit planes
        self._last_sent_us = -1
        self._acks: deque[StorageAck] = deque()  # received, and not yet applied

    def receive(self, envelope: BacklogEnvelope) -> None:
        if self.error:
            return
        self._advance_at = -math.inf
        try:
            match envelope.unwrap():
                case VideoBatch() as batch:
                    self._sender.receive(batch)
                case StorageAck() as ack:
                    self._acks.append(ack)
                case ReferencePayload() if self._unanswered_references:
                    self._unanswered_references.popleft()
        except (LinkError, ProtocolError) as error:
            self.error = str(error)

    def outgoing(self, now: float) -> bytes | None:
        if self._unsent:
            return serialize(self._unsent.popleft())
        return None if self.error else self._sender.outgoing(now)

    def deadline(self) -> float:
        if self._reading:
            return -math.inf if self._reading.done() else math.inf
        return self._advance_at

    def advance(self, now: float, *, has_room: bool) -> _TransferStatus:
        """Submit the item that has been read, apply the acks, and start to read the next item."""
        if self._reading:
            self._finish_reading(self._reading)
        if self._is_stored:
            return _TransferStatus.STORED
        is_all_stored = self._apply_acks()
        if self.error:
            return self._assign_blame()
        if not is_all_stored:
            return _TransferStatus.FAILED
        progress = self._progress
        if self._is_this_session and not progress.is_live:
            done_until_us = self._sender.done_until_us
            progress.displayed_until_us = max(progress.displayed_until_us, done_until_us)
        if self._is_stored:
            return _TransferStatus.STORED
        if has_room and self._can_take_item:
            self._reading = self._spool.read_next(self._items)
        self._advance_at = now + _POLL_S
        return _TransferStatus.RUNNING

    @property
    def _is_this_session(self) -> bool:
        return self.segment.header.session_id == self._progress.session_id

    @property
    def _is_stored(self) -> bool:
        return self._is_fully_read and self._sender.done and not self._unacknowledged

    @property
    def _can_take_item(self) -> bool:
        reference_bytes = sum(len(payload.data) for payload in self._unanswered_references)
        return (
            not self._is_fully_read
            and reference_bytes < _MAX_REFERENCE_BYTES_IN_FLIGHT
            and self._sender.has_room
        )

    def _finish_reading(self, reading: Future[SpoolEntry | ReferencePayload | None]) -> None:
        self._reading = None
        try:
            item = reading.result()
        except (OSError, SpoolSegmentError) as error:
            self.error = f"it cannot be read: {error}"
            return
        match item:
            case ReferencePayload():
                self._unsent.append(item)
                self._unanswered_references.append(item)
            case SpoolEntry(gop=gop, is_wanted=is_wanted):
                self._sender.submit(gop)
                self._last_sent_us = gop.time_us
                if is_wanted:
                    self._unacknowledged.append(replace(gop, layers=()))
            case None:
                self._is_fully_read = True
                self._sender.finish()

    def _apply_acks(self) -> bool:
        """Count the GOPs that the server has stored. Return False at the first that it has not."""
        segment = self.segment
        while self._acks:
            ack = self._acks.popleft()
            if not ack.is_stored:
                return False
            while self._unacknowledged and self._unacknowledged[0].time_us <= ack.until_us:
                gop = self._unacknowledged.popleft()
                log_stored(segment.header.session_id, gop)
                frames = len(gop.message.time_offsets_us)
                segment.acked_until_us = gop.time_us
                segment.acked_frames += frames
                if self._is_this_session:
                    self._progress.frames_stored += frames
        return True

    def _assign_blame(self) -> _TransferStatus:
        """Blame the error on the GOP in flight if there is only one, and else on the segment."""
        segment = self.segment
        is_gop_at_fault = self._window == 1 and not self._sender.is_idle
        if is_gop_at_fault and len(segment.undecodable_us) < _MAX_UNDECODABLE_GOPS:
            log.warning("a GOP in %s is left out: %s", segment.path, self.error)
            segment.undecodable_us.append(self._last_sent_us)
            return _TransferStatus.GOP_LEFT_OUT
        segment.refusals += 1
        return _TransferStatus.FAILED


def _items_to_send(
    segment: SpoolSegment, entries: Iterator[SpoolEntry]
) -> Iterator[SpoolEntry | ReferencePayload]:
    """Yield a segment's GOPs as one stream, each after the region payloads that it needs."""

    def key_frame_if_stored(entry: SpoolEntry) -> SpoolEntry:
        if entry.gop.time_us > segment.acked_until_us:
            return entry
        return SpoolEntry(entry.gop.key_frame_only() or entry.gop, is_wanted=False)

    modes = ModeCoder()
    for entry in reduce_entries(entries, key_frame_if_stored):
        yield from entry.region_references
        yield SpoolEntry(entry.gop.with_modes_by(modes), entry.is_wanted)
