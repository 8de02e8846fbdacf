"""The camera's side of the protocol: it sends groups, and answers requests about them.

It does no I/O and reads no clock. Payloads must arrive whole, in order and once.
"""

import math
from collections import deque
from dataclasses import dataclass

from sidelight.coding import Coding
from sidelight.errors import LinkError, ProtocolError
from sidelight.protocol import video
from sidelight.protocol.video import (
    CLOCK_TICK_S,
    CLOCK_TICKS,
    MAX_GOPS_IN_FLIGHT,
    BoostUpdate,
    CongestionReport,
    ConnectionClose,
    EndOfStream,
    GopsDone,
    MoreBitsRequest,
    SendTime,
    StreamFormat,
    SyndromeReply,
    SyndromeRequest,
    UplinkVideoMessage,
)
from sidelight_client.encoder.coded_gop import CodedGop, StageSyndromes, answering
from sidelight_client.encoder.interface import LinkState

# What the seal and a WebSocket header add to a batch, in bytes.
FRAMING_UP, FRAMING_DOWN = 23, 19
# The camera stops taking frames when this many bytes are held for groups in flight.
MAX_HELD = 8 << 20
# Room is left under the limit on a message for the one that takes a batch past this size.
_FULL_BATCH = 2 << 20
# A live camera also stops when this much video is in flight, which bounds the delay.
MAX_BACKLOG_US = 6_000_000
# Groups in flight when there is no deadline. More make fuller batches; fewer let rate control hear
# their cost sooner.
_UNHURRIED_WINDOW, _CONTROLLED_WINDOW = 12, 2


@dataclass(slots=True)
class _GopInFlight:
    group: CodedGop
    syndromes: StageSyndromes | None = None
    feedback: int = 0  # bytes spent on it, both ways, apart from its Group message


class WynerZivSender:
    deadline = math.inf  # it speaks only when it is given or asked something

    def __init__(self, coding: Coding, live: bool, window: int | None = None) -> None:
        self.link_state, self.frames_done = LinkState(), 0
        self.done_until_us = -1  # the time of the last frame that is put out
        self._sent_us = 0
        self._live = live
        unhurried = _CONTROLLED_WINDOW if coding.bitrate else _UNHURRIED_WINDOW
        self._window = window or (MAX_GOPS_IN_FLIGHT if live else unhurried)
        self._waiting: deque[CodedGop] = deque()
        self._flights: deque[_GopInFlight] = deque()
        self._answers: deque[SyndromeReply] = deque()
        self._format: StreamFormat | None = None
        self._groups = self._held = self._backlog_us = 0  # of all that is not yet done
        self._servers_turn = self._finishing = self._ended = False

    @property
    def has_room(self) -> bool:
        behind = self._live and self._backlog_us > MAX_BACKLOG_US and self._groups > 2
        return self._groups < self._window and self._held < MAX_HELD and not behind

    @property
    def is_keeping_up(self) -> bool:
        """Whether a live stream has little more in flight than decoding it takes."""
        return not self._live or self._backlog_us < MAX_BACKLOG_US // 2 or self._groups <= 2

    @property
    def is_drained(self) -> bool:
        """Whether it has nothing more to say, or to hear."""
        return self.is_idle and self._finishing == self._ended

    @property
    def may_send(self) -> bool:
        """With no deadline to meet, new groups wait to share a batch with the next answers."""
        return self._live or not self._servers_turn

    @property
    def is_idle(self) -> bool:
        return not self._groups

    @property
    def done(self) -> bool:
        """Whether the stream has ended and the server has put out every frame."""
        return self._ended and not self._flights

    def submit(self, group: CodedGop) -> None:
        self._waiting.append(group)
        self._groups += 1
        self._held += group.size
        self._backlog_us += group.duration_us

    def finish(self) -> None:
        self._finishing = True

    def receive(self, payload: bytes) -> None:
        self._servers_turn &= not payload
        self._charge(len(payload) + FRAMING_DOWN)
        for message in video.read_downlink_batch(payload):
            match message:
                case SyndromeRequest() | MoreBitsRequest():
                    self._answer(message)
                case GopsDone(groups):
                    self._forget(groups)
                case CongestionReport(bytes_per_second):
                    self.link_state = self.link_state.congested(bytes_per_second)
                case BoostUpdate():
                    self.link_state = self.link_state.boosted(message)
                case ConnectionClose(reason):
                    raise LinkError(f"the server ended the connection: {reason}")

    def outgoing(self, now: float) -> bytes | None:
        """The next batch, if one is due. Call until there is none."""
        batch: list[UplinkVideoMessage] = []
        size = 0
        while self._answers and size < _FULL_BATCH:
            batch.append(self._answers.popleft())
            size += len(batch[-1].data)  # type: ignore[union-attr]
        timed = self._live and bool(self._waiting)
        if self.may_send:
            while self._waiting and len(self._flights) < MAX_GOPS_IN_FLIGHT and size < _FULL_BATCH:
                group = self._waiting.popleft()
                if group.format is not self._format:
                    self._format = group.format
                    batch.append(group.format)
                batch.append(group.message_after(self._sent_us))
                self._sent_us = group.time_us
                size += group.size
                self._flights.append(_GopInFlight(group))
            if self._finishing and not self._waiting and not self._ended:
                self._ended = True
                batch.append(EndOfStream())
        if not batch:
            return None
        if timed:
            batch.insert(0, SendTime(int(now / CLOCK_TICK_S) % CLOCK_TICKS))
        self._servers_turn = bool(self._flights)
        self._charge(FRAMING_UP)
        return video.write_uplink_batch(batch)

    def _charge(self, size: int) -> None:
        if self._flights:
            self._flights[0].feedback += size

    def _answer(self, request: SyndromeRequest | MoreBitsRequest) -> None:
        place = (request.gop - self.link_state.gops_done) % MAX_GOPS_IN_FLIGHT
        if place >= len(self._flights):
            raise ProtocolError("the server asked about a group that is not in flight")
        if len(self._answers) >= video.MAX_BATCH_MESSAGES // 2:
            raise ProtocolError("the server sent more requests than there can be at once")
        flight = self._flights[place]
        if isinstance(request, SyndromeRequest):
            flight.syndromes = answering(flight.group, request)
            data = flight.syndromes.first(request.size)
        elif flight.syndromes is None:
            raise ProtocolError("the server asked for more of a stage that it had not opened")
        else:
            data = flight.syndromes.more(request.sizes)
        flight.feedback += len(data) + 2
        self._answers.append(SyndromeReply(data))

    def _forget(self, groups: int) -> None:
        if groups > len(self._flights):
            raise ProtocolError("the server acknowledged groups that were not sent")
        for _ in range(groups):
            flight = self._flights.popleft()
            self._groups -= 1
            self._held -= flight.group.size
            self._backlog_us -= flight.group.duration_us
            self.done_until_us = flight.group.time_us
            self.frames_done += len(flight.group.message.time_offsets_us)
            self.link_state = self.link_state.after_group(flight.feedback)
