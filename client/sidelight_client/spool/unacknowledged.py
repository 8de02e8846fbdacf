"""Holds each group until the server's verdict, and spools those that it has not kept.

A key frame leans on the keys before it, back to the start of its *chain*. So a reel opens with
those, and the camera starts a new chain before they grow long. It does no I/O and reads no clock.
"""

import logging
from collections import deque
from dataclasses import dataclass
from typing import Protocol

from sidelight.coding import KeyCodec, Profile
from sidelight.protocol.recording import StorageAck
from sidelight.protocol.video import StreamFormat
from sidelight_client.encoder.coded_gop import CodedGop
from sidelight_client.spool.segment import RegionStreamHistory, SpoolEntry, SpoolSegmentHeader

log = logging.getLogger(__name__)

# Past either of these, the oldest group is spooled without waiting for its verdict.
ACK_DEADLINE_S = 30.0
MOST_HELD = 24 << 20  # bytes
# A chain ends once its first key, which stands alone, is a small share of its keys' bytes, and it
# is long in time or in bytes. The number of keys bounds a quiet one.
_FIRST_KEYS_SHARE = 0.05
_CHAIN_S, _CHAIN_BYTES, _CHAIN_KEYS = 60.0, 4 << 20, 2000
# A reel cannot be sent while it is open, but each new one repeats its chain's keys.
_REEL_IDLE_S, _REEL_S = 3.0, 60.0


class SpoolSegmentWriter(Protocol):
    def begin(self, label: SpoolSegmentHeader) -> None: ...

    def add(self, entry: SpoolEntry) -> None: ...

    def end(self) -> None: ...


@dataclass(slots=True)
class _PendingGop:
    group: CodedGop
    steady_s: float  # when its last frame was captured
    wall_s: float
    is_decided: bool = False
    is_kept: bool = True


def note_kept(run: int, group: CodedGop) -> None:
    log.debug("kept: run %012x from %d to %d", run, group.first_us, group.time_us)


class UnacknowledgedGops:
    def __init__(self, run: int, reels: SpoolSegmentWriter) -> None:
        self.run, self._reels = run, reels
        self.frames_kept = 0
        self._held: deque[_PendingGop] = deque()
        self._bytes = 0
        self._lead: list[CodedGop] = []  # what the next group leans on
        self._lead_bytes, self._strip = 0, RegionStreamHistory()
        self._format: StreamFormat | None = None
        self._reel: tuple[float, float, int] | None = None  # opened, last written, up to which time

    @property
    def is_settled(self) -> bool:
        return not self._held

    @property
    def is_spooling(self) -> bool:
        return self._reel is not None

    def is_chain_long(self, latest: CodedGop) -> bool:
        if not self._lead or self._lead[0].format is not latest.format:
            return False
        first, seconds = self._lead[0], (self._lead[-1].time_us - self._lead[0].time_us) / 1e6
        is_paid_for = first.size <= _FIRST_KEYS_SHARE * self._lead_bytes
        is_long = seconds >= _CHAIN_S or self._lead_bytes >= _CHAIN_BYTES
        return (is_paid_for and is_long) or len(self._lead) >= _CHAIN_KEYS

    def add(
        self, group: CodedGop, is_sent: bool, now: float, wall: float, age_s: float = 0.0
    ) -> None:
        """`age_s` is how long ago the group's last frame was captured."""
        self._held.append(_PendingGop(group, now - age_s, wall - age_s, not is_sent, is_sent))
        self._bytes += group.size
        self.tick(now)

    def hear(self, verdict: StorageAck, now: float) -> None:
        """A group is kept if every verdict on its frames says so."""
        for held in self._held:
            if held.group.first_us > verdict.until_us:
                break
            if not held.is_decided:
                held.is_kept &= verdict.is_stored
                held.is_decided = held.group.time_us <= verdict.until_us
        self.tick(now)

    def give_up(self, now: float) -> None:
        """No more verdicts will come on what was sent."""
        for held in self._held:
            held.is_kept, held.is_decided = held.is_kept and held.is_decided, True
        self.tick(now)

    def end_reel(self) -> None:
        if self._reel:
            self._reel = None
            self._reels.end()

    def tick(self, now: float) -> None:
        while self._held:
            held = self._held[0]
            if (
                not held.is_decided
                and now < held.steady_s + ACK_DEADLINE_S
                and self._bytes <= MOST_HELD
            ):
                break
            self._bytes -= self._held.popleft().group.size
            self._settle(held, held.is_decided and held.is_kept, now)

    def end_reel_if_due(self, now: float) -> None:
        """Called while there is a link, on which the reel could be sent."""
        if self._reel and (now > self._reel[0] + _REEL_S or now > self._reel[1] + _REEL_IDLE_S):
            self.end_reel()

    def _settle(self, held: _PendingGop, is_kept: bool, now: float) -> None:
        group = held.group
        if self._format is not group.format:
            self._format, self._lead, self._lead_bytes = group.format, [], 0
            self.end_reel()
        if is_kept:
            self.frames_kept += group.frame_count
            note_kept(self.run, group)
        else:
            self._spool(held, now)
        self._strip.follow(group)
        if group.format.profile is Profile.WAVELET:
            return  # it leans on nothing
        if (key := group.key_frame_only()) is None:
            self._lead.append(group)
            return
        # What came since the last key that was coded is not needed now: repeats, keyless frames.
        while self._lead and not self._lead[-1].message.key:
            self._lead.pop()
        stands_alone = (
            group.format.key_codec is not KeyCodec.H264 or group.format.profile is Profile.CLASSIC
        )
        if stands_alone and key.message.key:
            del self._lead[1:]  # the first may hold the codec's parameters
        self._lead.append(key)
        self._lead_bytes += key.size

    def _spool(self, held: _PendingGop, now: float) -> None:
        group = held.group
        if self._reel is None:
            earlier = (group.time_us - group.first_us) / 1e6
            clocks = held.wall_s - earlier, held.steady_s - earlier
            self._reels.begin(SpoolSegmentHeader(self.run, group.format, group.first_us, *clocks))
        opened, _, written_us = self._reel or (now, now, -1)
        for leaned_on in self._lead:
            if leaned_on.time_us > written_us:
                self._reels.add(SpoolEntry(leaned_on, is_wanted=False))
        self._reels.add(
            SpoolEntry(
                group, is_wanted=True, region_references=self._strip.before(group, written_us)
            )
        )
        self._reel = opened, now, group.time_us
