"""Sends the spool's reels on a connection's second lane, oldest first, behind the live video."""

import asyncio
import contextlib
import logging
import time
from collections import deque
from collections.abc import Callable, Generator
from dataclasses import replace

from sidelight.coding import Coding
from sidelight.errors import LinkError, ProtocolError
from sidelight.kernels.entropy_coding import ModeCoder
from sidelight.protocol import recording
from sidelight.protocol.recording import NEVER_US, ReferencePayload, StorageAck, StreamOrigin
from sidelight_client.encoder.coded_gop import CodedGop
from sidelight_client.encoder.sender import WynerZivSender
from sidelight_client.spool.disk import DiskSpool
from sidelight_client.spool.segment import SpoolEntry, SpoolSegmentError, reduce_entries
from sidelight_client.spool.store import SpoolSegment
from sidelight_client.spool.unacknowledged import note_kept

log = logging.getLogger(__name__)

_WINDOW = 2  # groups in flight: little to queue ahead of live video
_LEANED_WINDOW = 8192  # bytes of bundles in flight, likewise
_LOOK_AGAIN_S = 0.25
_FIRST_WAIT_S, _LONGEST_WAIT_S = 1.0, 60.0  # after the server could not keep something
_MOST_REFUSALS = 3  # that no group is to blame for
_MOST_UNDECODABLE = 16  # in one segment; each costs a new stream, which repeats the keys before it


class BacklogProgress:
    """What outlasts a connection."""

    def __init__(self, run: int, is_live: bool) -> None:
        self.run, self.is_live = run, is_live
        self.frames_kept = 0
        self.shown_until_us = -1  # of this run, on either lane


class BacklogSender:
    """`has_room` says whether the live video can spare the link. Used on the event loop alone."""

    def __init__(
        self,
        spooler: DiskSpool,
        progress: BacklogProgress,
        has_room: Callable[[], bool],
        wake: Callable[[], None],
    ) -> None:
        self._spooler, self._progress, self._has_room, self._wake = (
            spooler,
            progress,
            has_room,
            wake,
        )
        self._serial, self._news = 0, asyncio.Event()
        self._notes: deque[StreamOrigin | ReferencePayload] = deque()  # until they are sent
        self._unanswered: deque[ReferencePayload] = deque()
        self._sender: WynerZivSender | None = None
        self._verdicts: deque[StorageAck] = deque()
        self._refusal: str | None = None

    def nudge(self) -> None:
        self._news.set()

    def receive(self, serial: int, batch: bytes) -> None:
        if self._sender is None or serial != self._serial % 256:
            return
        try:
            if not recording.is_about_recording(batch):
                self._sender.receive(batch)
            elif isinstance(message := recording.read(batch), StorageAck):
                self._verdicts.append(message)
            elif isinstance(message, ReferencePayload) and self._unanswered:
                self._unanswered.popleft()
        except (LinkError, ProtocolError) as error:
            self._refusal, self._sender = str(error), None
        self._news.set()

    def outgoing(self, now: float) -> bytes | None:
        note = self._notes.popleft() if self._notes else None
        batch = recording.write(note) if note else self._sender and self._sender.outgoing(now)
        return recording.on_backlog(self._serial, batch) if batch else None

    async def run(self) -> None:
        wait = _FIRST_WAIT_S
        while True:
            while (reel := self._spooler.next_reel) is None:
                await self._wait(None)
            failures = len(reel.undecodable_us)
            if await self._send(reel):
                wait = _FIRST_WAIT_S
                await self._spooler.do(lambda: self._spooler.shelf.remove(reel))
            elif reel.refusals >= _MOST_REFUSALS:
                log.error("%s is given up: %s", reel.path, self._refusal)
                await self._spooler.do(lambda: self._spooler.shelf.give_up(reel))
            elif len(reel.undecodable_us) == failures:
                await asyncio.sleep(wait)
                wait = min(2 * wait, _LONGEST_WAIT_S)
            self._spooler.on_change()

    async def _send(self, reel: SpoolSegment) -> bool:
        """Whether the server has kept all of it."""
        self._serial, self._refusal = self._serial + 1, None
        self._notes, self._unanswered = deque([self._origin_of(reel)]), deque()
        # After a refusal, groups go one at a time, so that the next one tells which is at fault.
        window = 1 if reel.refusals else _WINDOW
        self._sender = sender = WynerZivSender(Coding(), live=False, window=window)
        self._verdicts.clear()
        groups, awaited = self._groups(reel), deque[CodedGop]()
        is_read = False
        last_sent_us = -1
        try:
            while not (is_read and sender.done and not awaited):
                is_all_kept = self._take_verdicts(reel, awaited)
                if self._refusal:
                    is_to_blame = window == 1 and not sender.is_idle
                    if is_to_blame and len(reel.undecodable_us) < _MOST_UNDECODABLE:
                        log.warning("a group in %s is left out: %s", reel.path, self._refusal)
                        reel.undecodable_us.append(last_sent_us)
                    else:
                        reel.refusals += 1
                    return False
                if not is_all_kept:
                    return False
                if reel.header.session_id == self._progress.run and not self._progress.is_live:
                    self._progress.shown_until_us = max(
                        self._progress.shown_until_us, sender.done_until_us
                    )
                is_full = sum(len(own.data) for own in self._unanswered) >= _LEANED_WINDOW
                if is_read or is_full or not (sender.has_room and self._has_room()):
                    if not (is_read and sender.done and not awaited):
                        await self._wait(_LOOK_AGAIN_S)
                    continue
                try:
                    entry = await self._spooler.do(lambda: next(groups, None))
                except (OSError, SpoolSegmentError) as error:
                    self._refusal = f"it cannot be read: {error}"
                    continue
                if isinstance(entry, ReferencePayload):
                    self._notes.append(entry)
                    self._unanswered.append(entry)
                elif entry:
                    sender.submit(entry.gop)
                    last_sent_us = entry.gop.time_us
                    awaited += [replace(entry.gop, layers=())] * entry.is_wanted
                else:
                    is_read = True
                    sender.finish()
                self._wake()
            return True
        finally:
            self._sender = None

    def _take_verdicts(self, reel: SpoolSegment, awaited: deque[CodedGop]) -> bool:
        while self._verdicts:
            if not (verdict := self._verdicts.popleft()).is_stored:
                return False
            while awaited and awaited[0].time_us <= verdict.until_us:
                note_kept(reel.header.session_id, group := awaited.popleft())
                reel.kept_until_us = group.time_us
                reel.kept_frames += len(group.message.time_offsets_us)
                if reel.header.session_id == self._progress.run:
                    self._progress.frames_kept += len(group.message.time_offsets_us)
        return True

    def _origin_of(self, reel: SpoolSegment) -> StreamOrigin:
        label, progress = reel.header, self._progress
        is_ours, from_us = (
            label.session_id == progress.run,
            max(label.from_us, reel.kept_until_us + 1),
        )
        age_s = time.monotonic() - label.monotonic_s if is_ours else time.time() - label.wall_s
        age_us = min(max(round(1e6 * age_s) - (from_us - label.from_us), 0), NEVER_US)
        # A camera that is not live waits for its backlog, so that all is shown, and in order.
        show_from_us = progress.shown_until_us + 1 if is_ours and not progress.is_live else NEVER_US
        return StreamOrigin(label.session_id, from_us, age_us, is_ours, show_from_us)

    def _groups(self, reel: SpoolSegment) -> Generator[SpoolEntry | ReferencePayload, None, None]:
        """As one stream. Of those that were kept on an earlier try, only the keys are needed."""

        def unless_kept(entry: SpoolEntry) -> SpoolEntry:
            if entry.gop.time_us > reel.kept_until_us:
                return entry
            return SpoolEntry(entry.gop.key_frame_only() or entry.gop, is_wanted=False)

        modes = ModeCoder()
        for entry in reduce_entries(self._spooler.shelf.entries(reel), unless_kept):
            yield from entry.region_references
            yield SpoolEntry(entry.gop.with_modes_by(modes), entry.is_wanted)

    async def _wait(self, seconds: float | None) -> None:
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                await self._news.wait()
        self._news.clear()
