"""The camera's state machine: where each frame goes, and what is said to the server.

A `CameraSession` lasts for one capture session, over any number of connections. It does no I/O,
reads no clock and holds no lock. Messages and `now` go in; payloads, each frame's route, events
and the next deadline come out. `Camera` and its uplink thread drive it, and so does the simulator.

The rules:

1. Frames go on the live substream only while the session is LIVE. Otherwise they go to the spool.
2. A session becomes LIVE only when nothing is in flight, because it has to begin with an IDR frame,
   which is large. So a slow link first empties, and a frame is spooled meanwhile.
3. A live camera never waits: when the link is full, it spools. Any other camera waits for room, and
   after a lost connection for its whole backlog, so that the server gets every frame in order.
4. Every GOP is held until the server's storage ack. One that does not get it goes to the spool.
5. The backlog is sent whenever there is a connection, and the live video can spare the link.
6. A one-way camera gets no acks. It holds nothing, and sends neither a backlog nor its status.

`TRANSITIONS` has every change of state. The three CLOSING states mirror these three:

                    CONNECTED                LINK_IDLE
      CONNECTING  ------------->  SPOOLING  ----------->  LIVE
          ^       <-------------            <-----------    |
          |        DISCONNECTED              LINK_FULL      |
          +--------------------- DISCONNECTED --------------+

For each frame, a driver calls `route_frame`, encodes the frame, and passes the GOPs that end to
`submit`. For each connection, it calls `connect`, then `receive`, `advance` and the three
`outgoing_*` methods as things happen, and at last `disconnect` and `retry_delay`.
"""

import enum
import logging
import math
from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction

from sidelight.errors import ProtocolError, SidelightError
from sidelight.protocol.fec import ReceiverReport
from sidelight.protocol.parser import (
    BacklogEnvelope,
    EncodedPrivacyPolicy,
    Heartbeat,
    VideoBatch,
    parse_downlink,
    serialize,
)
from sidelight.protocol.recording import CameraStatus, SpoolReport, StorageAck, StreamOrigin
from sidelight.protocol.stills import StillMessage
from sidelight_client.encoder.coded_gop import CodedGop
from sidelight_client.encoder.interface import LinkState, VideoSender
from sidelight_client.reconnect import ReconnectPolicy
from sidelight_client.spool.backlog import BacklogProgress, BacklogSender
from sidelight_client.spool.interface import SpoolBackend
from sidelight_client.spool.unacknowledged import MAX_UNACKNOWLEDGED_BYTES, UnacknowledgedGops

log = logging.getLogger(__name__)

TICK_S = 1.0  # how often a connected session checks its ack deadlines, and reports what changed
# The backlog waits while live video is queueing: for this long after the server has said so.
_CONGESTED_FOR_S = 3.0
# Counters that keep moving are sent no more often than this, since each byte may be billed.
_COUNTERS_EVERY_S = 10.0
# The server is told of a longer interval between frames, or it would take the camera for dead.
_LONG_INTERVAL_S = 4
_WARN_EVERY_S = 30.0


class SessionState(enum.Enum):
    """Whether there is a connection, and where new frames go."""

    CONNECTING = enum.auto()  # there is no connection yet, or it was lost
    SPOOLING = enum.auto()  # connected, but the live stream has not begun, or has been diverted
    LIVE = enum.auto()
    # No more frames will come. Those that are not yet stored are still being delivered.
    CLOSING_OFFLINE = enum.auto()
    CLOSING_BACKLOG = enum.auto()  # connected, with no live stream
    CLOSING_LIVE = enum.auto()  # connected, and the live stream has been told to end
    CLOSED = enum.auto()


class SessionTrigger(enum.Enum):
    """Something that changes a session's state."""

    CONNECTED = enum.auto()
    DISCONNECTED = enum.auto()
    LINK_IDLE = enum.auto()  # a frame comes, and nothing is in flight
    LINK_FULL = enum.auto()  # a live frame comes, and the sender has no room
    END_OF_VIDEO = enum.auto()
    STOP = enum.auto()  # the driver gives up, or the server has refused the camera for good


# A trigger that is not listed for a state is a bug in the driver.
TRANSITIONS: Mapping[SessionState, Mapping[SessionTrigger, SessionState]] = {
    SessionState.CONNECTING: {
        SessionTrigger.CONNECTED: SessionState.SPOOLING,
        SessionTrigger.END_OF_VIDEO: SessionState.CLOSING_OFFLINE,
        SessionTrigger.STOP: SessionState.CLOSED,
    },
    SessionState.SPOOLING: {
        SessionTrigger.LINK_IDLE: SessionState.LIVE,
        SessionTrigger.DISCONNECTED: SessionState.CONNECTING,
        SessionTrigger.END_OF_VIDEO: SessionState.CLOSING_BACKLOG,
    },
    SessionState.LIVE: {
        SessionTrigger.LINK_FULL: SessionState.SPOOLING,
        SessionTrigger.DISCONNECTED: SessionState.CONNECTING,
        SessionTrigger.END_OF_VIDEO: SessionState.CLOSING_LIVE,
    },
    SessionState.CLOSING_OFFLINE: {
        SessionTrigger.CONNECTED: SessionState.CLOSING_BACKLOG,
        SessionTrigger.STOP: SessionState.CLOSED,
    },
    SessionState.CLOSING_BACKLOG: {
        SessionTrigger.DISCONNECTED: SessionState.CLOSING_OFFLINE,
    },
    SessionState.CLOSING_LIVE: {
        SessionTrigger.DISCONNECTED: SessionState.CLOSING_OFFLINE,
    },
    # A camera that has been refused is still closed in the usual way.
    SessionState.CLOSED: {
        SessionTrigger.END_OF_VIDEO: SessionState.CLOSED,
        SessionTrigger.STOP: SessionState.CLOSED,
    },
}


class FrameRoute(enum.Enum):
    """What a driver has to do with the next frame."""

    LIVE = enum.auto()  # encode it
    RESTART = enum.auto()  # restart the encoder, so that it is an IDR frame, and encode it
    SPOOL = enum.auto()  # encode it
    DROP = enum.auto()  # the spool cannot keep up, so do not encode it
    FLUSH = enum.auto()  # submit the encoder's open GOP, switch it to spooling, and ask again
    WAIT = enum.auto()  # ask again when something has happened


@dataclass(frozen=True, slots=True)
class DeliveryProgress:
    """The server has output or acknowledged more frames, so a wait may be over."""


# Stills and the privacy policy need the disk, so the session leaves them to its driver.
type SessionEvent = DeliveryProgress | StillMessage | EncodedPrivacyPolicy


@dataclass(frozen=True, slots=True, kw_only=True)
class SessionSettings:
    """What does not change during a capture session."""

    session_id: int
    is_live: bool
    is_one_way: bool = False
    has_bitrate: bool = False  # whether the encoder adapts to the link
    spools_differently: bool = False  # whether the encoder codes spooled frames in another way
    max_unacknowledged_bytes: float = MAX_UNACKNOWLEDGED_BYTES


class StatusThrottle:
    """Decides when a connection carries the camera's status. With no news, it sends nothing."""

    def __init__(self) -> None:
        self._sent = CameraStatus()
        self._sent_at = -math.inf

    def due(self, status: CameraStatus, now: float, is_last: bool = False) -> CameraStatus | None:
        """Return the message to send now, if there is one."""
        sent = self._sent
        is_urgent = (
            is_last
            or status.has_video != sent.has_video
            or status.error != sent.error
            or status.interval_s > sent.interval_s
            or status.damaged_spool_frames != sent.damaged_spool_frames
        )
        if status == sent or not (is_urgent or now >= self._sent_at + _COUNTERS_EVERY_S):
            return None
        self._sent = status
        self._sent_at = now
        return replace(status, error="") if status.error == sent.error else status


@dataclass(slots=True, kw_only=True)
class _ServerConnection:
    """The part of a session that starts anew with each connection."""

    sender: VideoSender
    tick_at: float
    needs_origin: bool  # the server has yet to learn whose frames the live substream carries
    backlog: BacklogSender | None = None  # made when the spool first has a segment to send
    control_payloads: deque[bytes] = field(default_factory=deque)
    spool_report: SpoolReport = field(default_factory=SpoolReport)  # the last that was sent
    status_throttle: StatusThrottle = field(default_factory=StatusThrottle)
    congestion_reports: int = 0
    congested_at: float = -math.inf
    has_warned_of_old_server: bool = False


class CameraSession:
    """Delivers every frame of one capture session to the server, live or by way of the spool.

    `now` is always in seconds on a monotonic clock, and `wall_s` in seconds since 1970.
    """

    def __init__(
        self, settings: SessionSettings, spool: SpoolBackend, rate: Fraction, now: float
    ) -> None:
        self.state = SessionState.CONNECTING
        self.reconnect = ReconnectPolicy(now)
        self.link_state = LinkState()  # for the encoder, as it was at the last live frame
        self.rate = rate  # the nominal frames a second
        self.server_accepts_status = False  # as its privacy policy says

        self._settings = settings
        self._spool = spool
        self._connection: _ServerConnection | None = None
        self._unacknowledged = UnacknowledgedGops(
            settings.session_id, spool, settings.max_unacknowledged_bytes
        )
        self._backlog_progress = BacklogProgress(settings.session_id, settings.is_live)
        self._status = CameraStatus()
        self._time_zero = 0.0  # when the frame at time 0 was captured, going by the latest frame
        self._frames_sent_one_way = 0
        self._frames_not_spooled = 0
        self._warned_at = -math.inf

    @property
    def is_connected(self) -> bool:
        return self._connection is not None

    @property
    def frames_delivered(self) -> int:
        """How many frames the server has acknowledged as stored; one way, how many were sent."""
        stored = self._unacknowledged.frames_stored + self._backlog_progress.frames_stored
        return stored + self._frames_sent_one_way

    @property
    def frames_dropped(self) -> int:
        """How many frames are lost for good, because the spool was slow, full or damaged."""
        report = self._spool.report
        for_room = report.dropped_wz_frames + report.dropped_key_frames
        return self._frames_not_spooled + for_room + self._spool.damaged_frames

    # Frames

    def route_frame(
        self, time_us: int, captured_at: float, now: float, *, is_flushed: bool = False
    ) -> FrameRoute:
        """Decide where the next frame goes. Pass `is_flushed` after an answer of FLUSH."""
        self._time_zero = captured_at - time_us / 1e6
        settings = self._settings
        connection = self._connection
        if connection and self.state is SessionState.LIVE:
            if connection.sender.has_room:
                self.link_state = connection.sender.link_state
                return FrameRoute.LIVE
            if not settings.is_live:
                return FrameRoute.WAIT
            self._divert_to_spool(now)

        is_link_idle = connection is not None and connection.sender.is_idle
        needs_flush = is_link_idle or settings.spools_differently or not settings.is_live
        if needs_flush and not is_flushed:
            return FrameRoute.FLUSH
        if not settings.is_live and not (self.try_drain() and connection):
            return FrameRoute.WAIT
        if connection and is_link_idle:
            self._begin_live_stream(connection, time_us, now)
            return FrameRoute.RESTART
        return self._route_to_spool(now)

    def submit(self, gops: Sequence[CodedGop], now: float, wall_s: float) -> bool:
        """Take one or more GOPs from the encoder. Return whether it should code an IDR next."""
        sender = self._live_sender
        for gop in gops:
            if self._settings.is_one_way:
                self._frames_sent_one_way += gop.frame_count
            else:
                age_s = self.age_of(gop.time_us, now)
                self._unacknowledged.add(
                    gop, is_sent=sender is not None, now=now, wall_s=wall_s, age_s=age_s
                )
            if sender:
                sender.submit(gop)
        # An IDR frame ends the open segment, and the next one then has no key frames to repeat.
        is_segment_full = self._unacknowledged.has_open_segment and self._spool.needs_new_segment
        return self._unacknowledged.is_idr_due(gops[-1]) or (is_segment_full and not sender)

    @property
    def may_send_video(self) -> bool:
        """Whether GOPs that were just submitted can go now, and not only with the next reply."""
        sender = self._live_sender
        return sender is not None and sender.may_send

    def age_of(self, time_us: int, now: float) -> float:
        """Return the seconds since the frame at this time was captured, or 0 if it is not live."""
        return max(now - self._time_zero - time_us / 1e6, 0.0) if self._settings.is_live else 0.0

    def try_drain(self) -> bool:
        """Say whether every frame is delivered. Call it only when no more are coming for now.

        Once no GOP waits for its ack, this ends the open spool segment, so that it can be sent.
        """
        if not self._unacknowledged.is_empty:
            return False
        self._unacknowledged.end_segment()
        sender = self._live_sender
        is_spool_done = self._spool.is_empty or self._settings.is_one_way
        return is_spool_done and (sender is None or sender.is_drained)

    def end_video(self, now: float) -> None:
        """End the live stream, and send the counters that are not yet due. Flush first."""
        self._transition(SessionTrigger.END_OF_VIDEO)
        if self._connection:
            self._send_status_if_due(self._connection, now, is_last=True)
        if sender := self._live_sender:
            sender.finish()

    def stop(self, now: float) -> None:
        """End the session. Whatever the server has not acknowledged goes to the spool."""
        if self._connection:
            self.disconnect(now)
        self._transition(SessionTrigger.STOP)

    # The source's health

    def report_no_video(self, cause: str) -> None:
        self._status = replace(self._status, has_video=False, error=cause)

    def report_video(self) -> None:
        if not self._status.has_video:
            self._status = replace(self._status, has_video=True)

    def report_lost_frames(self, unreadable: int, skipped: int) -> None:
        """Set the totals of the source's frames that were damaged, or skipped for lack of time."""
        status = self._status
        if unreadable != status.unreadable_frames or skipped != status.skipped_frames:
            self._status = replace(status, unreadable_frames=unreadable, skipped_frames=skipped)

    def warn(self, message: str, now: float) -> None:
        """Log a problem that may come back with every frame, unless one was logged lately."""
        if now > self._warned_at + _WARN_EVERY_S:
            self._warned_at = now
            log.warning("%s", message)

    # The connection

    def connect(self, sender: VideoSender, now: float) -> None:
        """Begin to use a connection whose handshake is complete, with a new sender."""
        self._transition(SessionTrigger.CONNECTED)
        self._connection = _ServerConnection(
            sender=sender, tick_at=now, needs_origin=not sender.carries_origin
        )
        self.send_heartbeat()  # it tells the server that the camera is here

    def disconnect(self, now: float) -> None:
        """Stop using the connection. The GOPs that it has not acknowledged go to the spool."""
        self._transition(SessionTrigger.DISCONNECTED)
        self.reconnect.connection_ended(self._connected.sender.frames_output)
        self._connection = None
        self._unacknowledged.stop_waiting(now)

    def retry_delay(self, error: SidelightError, now: float) -> float | None:
        """Return the seconds until the next attempt to connect, or None if there will be none."""
        if self.reconnect.is_final(error):
            self.stop(now)
            return None
        return self.reconnect.next_delay(error, now)

    def receive(self, payload: bytes, now: float) -> SessionEvent | None:
        """Take a payload from the server. After a LinkError or a ProtocolError, disconnect."""
        connection = self._connected
        match message := parse_downlink(payload):
            case VideoBatch() | ReceiverReport() | Heartbeat():
                return self._receive_video_feedback(connection.sender, message)
            case StorageAck():
                self._unacknowledged.acknowledge(message, now)
                return DeliveryProgress()
            case BacklogEnvelope():
                if connection.backlog:
                    connection.backlog.receive(message)
                return None
            case StillMessage() | EncodedPrivacyPolicy():
                return message
            case _:
                raise ProtocolError("the server sent a message that only a camera may")

    def deadline(self) -> float:
        """Return when `advance` is next due. Any call, or the spool, may bring that forward."""
        connection = self._connection
        if connection is None:
            return math.inf
        if connection.backlog:
            return min(connection.tick_at, connection.backlog.deadline())
        return -math.inf if self._has_backlog else connection.tick_at

    def advance(self, now: float, wall_s: float) -> None:
        """Do what is due on the connection: timeouts, the backlog's next step, and reports."""
        connection = self._connected
        if now >= connection.tick_at:
            connection.tick_at = now + TICK_S
            self._unacknowledged.release_due(now)
            self._unacknowledged.end_segment_if_due(now)
            self._send_spool_report_if_changed(connection)
        if connection.backlog is None and self._has_backlog:
            connection.backlog = BacklogSender(self._spool, self._backlog_progress)
        if connection.backlog:
            has_room = self._can_spare_link(connection, now)
            connection.backlog.advance(now, wall_s, has_room=has_room)
        self._send_status_if_due(connection, now)

    def send_heartbeat(self) -> None:
        self._connected.control_payloads.append(serialize(Heartbeat()))

    # Each of these returns the next payload of its kind, or None. They are in order of priority.

    def outgoing_control(self) -> bytes | None:
        payloads = self._connected.control_payloads
        return payloads.popleft() if payloads else None

    def outgoing_video(self, now: float) -> bytes | None:
        return self._connected.sender.outgoing(now)

    def outgoing_backlog(self, now: float) -> bytes | None:
        backlog = self._connected.backlog
        return backlog.outgoing(now) if backlog else None

    # Internals

    def _transition(self, trigger: SessionTrigger) -> None:
        next_state = TRANSITIONS[self.state].get(trigger)
        if next_state is None:
            raise RuntimeError(f"{trigger.name} cannot happen in the state {self.state.name}")
        self.state = next_state

    @property
    def _connected(self) -> _ServerConnection:
        assert self._connection, "this needs a connection"
        return self._connection

    @property
    def _live_sender(self) -> VideoSender | None:
        """The sender that the encoder's stream goes to, if it goes to one."""
        has_live_stream = self.state in (SessionState.LIVE, SessionState.CLOSING_LIVE)
        return self._connected.sender if has_live_stream else None

    @property
    def _has_backlog(self) -> bool:
        return self._spool.next_segment is not None and not self._settings.is_one_way

    def _begin_live_stream(self, connection: _ServerConnection, time_us: int, now: float) -> None:
        self._transition(SessionTrigger.LINK_IDLE)
        if connection.needs_origin:
            connection.needs_origin = False
            origin = StreamOrigin(
                session_id=self._settings.session_id,
                from_us=time_us,
                age_us=round(1e6 * self.age_of(time_us, now)),
                is_age_reliable=True,
            )
            connection.control_payloads.append(serialize(origin))
        self._unacknowledged.end_segment()
        self.link_state = connection.sender.link_state

    def _divert_to_spool(self, now: float) -> None:
        self._transition(SessionTrigger.LINK_FULL)
        hint = "" if self._settings.has_bitrate else "; if it is slow, a bitrate would help"
        self.warn(f"the link is too slow or is down, so frames are going to the spool{hint}", now)

    def _route_to_spool(self, now: float) -> FrameRoute:
        if self._connection:
            diverted_frames = self._status.diverted_frames + 1
            self._status = replace(self._status, diverted_frames=diverted_frames)
        if self._spool.is_overloaded:
            self._frames_not_spooled += 1
            self.warn("the spool's disk is too slow, and frames are being dropped", now)
            return FrameRoute.DROP
        return FrameRoute.SPOOL

    def _receive_video_feedback(
        self, sender: VideoSender, message: VideoBatch | ReceiverReport | Heartbeat
    ) -> DeliveryProgress | None:
        done_before_us = sender.done_until_us
        sender.receive(message)
        if sender.done_until_us == done_before_us and not sender.done:
            return None
        self._backlog_progress.displayed_until_us = sender.done_until_us
        return DeliveryProgress()

    @staticmethod
    def _can_spare_link(connection: _ServerConnection, now: float) -> bool:
        """Say whether the live video leaves room for the backlog."""
        congestion_reports = connection.sender.link_state.congestion_reports
        if congestion_reports > connection.congestion_reports:
            connection.congestion_reports = congestion_reports
            connection.congested_at = now
        return connection.sender.is_keeping_up and now > connection.congested_at + _CONGESTED_FOR_S

    def _send_spool_report_if_changed(self, connection: _ServerConnection) -> None:
        report = self._spool.report
        if report != connection.spool_report:
            connection.spool_report = report
            connection.control_payloads.append(serialize(report))

    def _send_status_if_due(
        self, connection: _ServerConnection, now: float, *, is_last: bool = False
    ) -> None:
        status = connection.status_throttle.due(self._full_status(), now, is_last)
        if status is None or self._settings.is_one_way:
            return
        if self.server_accepts_status:
            connection.control_payloads.append(serialize(status))
        elif not status.has_video and not connection.has_warned_of_old_server:
            connection.has_warned_of_old_server = True
            log.warning("the server is too old to be told why there is no video; upgrade it")

    def _full_status(self) -> CameraStatus:
        interval_s = 1 / self.rate
        return replace(
            self._status,
            interval_s=math.ceil(interval_s) if interval_s > _LONG_INTERVAL_S else 0,
            skipped_frames=self._status.skipped_frames + self._frames_not_spooled,
            damaged_spool_frames=self._spool.damaged_frames,
        )
