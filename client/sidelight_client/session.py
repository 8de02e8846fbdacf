"""Decides when a connection tells the server about the camera's health. It reads no clock."""

import asyncio
import contextlib
import logging
import math
import threading
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, replace

from sidelight.errors import ProtocolError
from sidelight.protocol import recording
from sidelight.protocol.privacy import is_about_privacy
from sidelight.protocol.recording import CameraStatus, SpoolReport, StorageAck, StreamOrigin
from sidelight.protocol.stills import is_about_stills
from sidelight.transport.datagram_channel import DatagramChannel
from sidelight.transport.link import Channel
from sidelight.transport.waiting import first_of
from sidelight_client.encoder.robust.sender import RobustSender
from sidelight_client.encoder.sender import WynerZivSender
from sidelight_client.privacy.key_state import KeyState
from sidelight_client.spool.backlog import BacklogProgress, BacklogSender
from sidelight_client.spool.disk import DiskSpool
from sidelight_client.spool.unacknowledged import UnacknowledgedGops
from sidelight_client.stills.capture import StillCapture
from sidelight_client.stills.delivery import StillPusher, StillResponder

# Counters that keep moving are sent no more often than this, since each byte may be billed.
_COUNTERS_EVERY_S = 10.0


class StatusThrottle:
    """A camera with nothing to report sends nothing."""

    def __init__(self) -> None:
        self._told = CameraStatus()
        self._told_at = -math.inf

    def due(self, status: CameraStatus, now: float, is_last: bool = False) -> CameraStatus | None:
        """Return the message to send now, if there is one."""
        told = self._told
        is_urgent = (
            is_last
            or status.has_video != told.has_video
            or status.error != told.error
            or status.interval_s > told.interval_s
            or status.damaged_spool_frames != told.damaged_spool_frames
        )
        if status == told or not (is_urgent or now >= self._told_at + _COUNTERS_EVERY_S):
            return None
        self._told = status
        self._told_at = now
        return replace(status, error="") if status.error == told.error else status


# MERGED: One connection to the server, shared by the thread that encodes and the one that talks.
# MERGED:
# MERGED: Live video goes first, then stills, then the backlog.

log = logging.getLogger(__name__)

_TICK_S = 1.0
# The backlog waits while live video is queueing: for this long after the server has said so.
_CONGESTED_FOR_S = 3.0


@dataclass(frozen=True, slots=True)
class SessionParts:
    """What a camera keeps from one connection to the next.

    `changed` guards the ledger and each sender, and is notified when there may be room, or an end.
    """

    changed: threading.Condition
    ledger: UnacknowledgedGops
    spooler: DiskSpool
    progress: BacklogProgress
    taker: StillCapture
    custody: KeyState
    status: Callable[[], CameraStatus]


class ServerConnection:
    def __init__(
        self, link: Channel, sender: WynerZivSender | RobustSender, holdings: SessionParts
    ) -> None:
        self.sender, self.is_open = sender, True
        self._link, self._holdings, self._changed = link, holdings, holdings.changed
        self._loop, self._wake = asyncio.get_running_loop(), asyncio.Event()
        self._stills = StillResponder(holdings.taker)
        self._backlog = BacklogSender(
            holdings.spooler, holdings.progress, self._has_room, self._wake.set
        )
        self._notes: deque[bytes] = deque([b""])  # the first tells the server that we are here
        self._has_origin, self._report = (
            isinstance(sender, RobustSender),
            SpoolReport(),
        )  # shipments do
        self._datagrams = link if isinstance(link, DatagramChannel) else None
        self._pusher: StillPusher | None = None
        if (
            isinstance(sender, RobustSender)
            and sender.endpoint
            and not sender.link_state.has_feedback
        ):
            self._pusher = StillPusher(holdings.taker.store, sender.endpoint, sender.protect)
        self._warnings, self._congested_at = 0, -_CONGESTED_FOR_S
        self._status_reporter = StatusThrottle()
        self._has_warned_of_old_server = False

    def begin_at(self, time_us: int, age_s: float) -> None:
        """The live lane's next frame was captured this long ago. Called with the lock held."""
        if not self._has_origin:
            self._has_origin = True
            origin = StreamOrigin(self._holdings.ledger.run, time_us, round(1e6 * age_s), True)
            self._notes.append(recording.write(origin))
            self.wake()

    def wake(self) -> None:
        """There may be something to send. Called from any thread."""
        with contextlib.suppress(RuntimeError):  # the loop has ended, and `is_open` says so
            self._loop.call_soon_threadsafe(self._wake.set)

    def spool_changed(self) -> None:
        with contextlib.suppress(RuntimeError):
            self._loop.call_soon_threadsafe(self._backlog.nudge)
            self._loop.call_soon_threadsafe(self._report_status)

    def report_last_status(self) -> None:
        """The camera is closing, so counts that are not yet due go now. Called from any thread."""
        with contextlib.suppress(RuntimeError):
            self._loop.call_soon_threadsafe(self._report_status, True)

    async def run(self) -> None:
        """Until it is cancelled, or fails."""
        try:
            beating = self._link.keep_alive(lambda: self._note(b""))
            backlog = [self._backlog.run()] if self.sender.link_state.has_feedback else []
            await first_of(self._listen(), self._speak(), self._tick(), beating, *backlog)
        finally:
            with self._changed:
                self.is_open = False
                self._holdings.ledger.give_up(time.monotonic())
                self._changed.notify_all()

    def _note(self, payload: bytes) -> None:
        self._notes.append(payload)
        self._wake.set()

    def _has_room(self) -> bool:
        if self.sender.link_state.congestion_reports > self._warnings:
            self._warnings, self._congested_at = (
                self.sender.link_state.congestion_reports,
                time.monotonic(),
            )
        return (
            self.sender.is_keeping_up and time.monotonic() > self._congested_at + _CONGESTED_FOR_S
        )

    async def _tick(self) -> None:
        ledger, spooler = self._holdings.ledger, self._holdings.spooler
        while True:
            with self._changed:
                ledger.tick(time.monotonic())
                ledger.end_reel_if_due(time.monotonic())
                if self._datagrams:  # these go by the clock: repeats, stills, the last pieces
                    self._changed.notify_all()
                    self._wake.set()
            if spooler.report != self._report:
                self._report = spooler.report
                self._note(recording.write(self._report))
            self._report_status()
            await asyncio.sleep(_TICK_S)

    def _report_status(self, is_last: bool = False) -> None:
        status = self._status_reporter.due(self._holdings.status(), time.monotonic(), is_last)
        if status is None or not self.sender.link_state.has_feedback:
            return
        if self._holdings.custody.server_accepts_status:
            self._note(recording.write(status))
        elif not (status.has_video or self._has_warned_of_old_server):
            self._has_warned_of_old_server = True
            log.warning("the server is too old to be told why there is no video; upgrade it")

    async def _listen(self) -> None:
        while True:
            payload = await self._link.receive()
            if inner := recording.from_backlog(payload):
                self._backlog.receive(*inner)
            elif is_about_stills(payload):
                self._stills.receive(payload)
            elif is_about_privacy(payload):
                self._holdings.custody.update_policy(payload)
            else:
                with self._changed:
                    self._hear_live(payload)
            self._wake.set()

    def _hear_live(self, payload: bytes) -> None:
        ledger, progress, before = (
            self._holdings.ledger,
            self._holdings.progress,
            self.sender.done_until_us,
        )
        if not recording.is_about_recording(payload):
            self.sender.receive(payload)
            if self.sender.done_until_us == before and not self.sender.done:
                return
            progress.shown_until_us = self.sender.done_until_us
        elif isinstance(verdict := recording.read(payload), StorageAck):
            ledger.hear(verdict, time.monotonic())
        else:
            raise ProtocolError("the server sent a message that only a camera may")
        self._changed.notify_all()

    async def _speak(self) -> None:
        while True:
            with self._changed:
                payload = (
                    self._notes.popleft() if self._notes else self.sender.outgoing(time.monotonic())
                )
            if self._pusher:
                self._pusher.push(time.monotonic(), time.time())
            elif payload is None:
                payload = self._stills.outgoing(time.time()) or self._backlog.outgoing(
                    time.monotonic()
                )
            if self._datagrams:
                self._datagrams.poll_soon()
            if payload is not None:
                await self._link.send(payload)
            else:
                with self._changed:
                    if self.sender.is_drained:  # `close` may be waiting only for the end to be said
                        self._changed.notify_all()
                await self._wake.wait()
                self._wake.clear()
