"""The camera's side of the request protocol: it sends GOPs, and answers requests for syndromes.

A GOP is *queued* when it is submitted, *in flight* once its `Gop` message has left, and forgotten
when the server reports it done. While it is in flight, the server opens one stage after another
with a `SyndromeRequest`, and extends it with `MoreBitsRequest`s until it decodes. Replies carry no
address: they leave in the order of the requests. So payloads must arrive whole, in order and once.
"""

import enum
import math
from collections import deque
from dataclasses import dataclass, replace

import numpy as np

from sidelight.coding import Coding
from sidelight.errors import LinkError, ProtocolError
from sidelight.kernels.entropy_coding import decode_flags
from sidelight.protocol.fec import ReceiverReport
from sidelight.protocol.parser import Heartbeat, VideoBatch, serialize
from sidelight.protocol.video import (
    CLOCK_TICK_S,
    CLOCK_TICKS,
    MAX_BATCH_MESSAGES,
    MAX_GOPS_IN_FLIGHT,
    BitsRequest,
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
    write_uplink_batch,
)
from sidelight.wz.bit_planes import StageLayout
from sidelight_client.encoder.coded_gop import CodedGop, StageSyndromes
from sidelight_client.encoder.interface import LinkState, SenderMessage

# The bytes that sealing and a WebSocket header add to a batch, and its own header to a reply.
_UPLINK_FRAMING_BYTES = 23
_DOWNLINK_FRAMING_BYTES = 19
_REPLY_HEADER_BYTES = 2
# A batch ends with the message that takes it past this size, which leaves room under MAX_MESSAGE.
_FULL_BATCH_BYTES = 2 << 20

# There is no room for more frames when the GOPs that are not done take this much memory.
MAX_PENDING_BYTES = 8 << 20
# Nor is there, for a live camera, when they last this long. That bounds the delay.
MAX_PENDING_US = 6_000_000
# This many may always be pending, however long they last, as they do at a very low frame rate.
ALWAYS_ALLOWED_PENDING = 2
# The GOPs that may be pending when the stream is not live. More make fuller batches, but fewer let
# rate control learn their cost sooner.
_OFFLINE_WINDOW = 12
_OFFLINE_WINDOW_WITH_BITRATE = 2


class _StreamPhase(enum.Enum):
    OPEN = enum.auto()
    FINISHING = enum.auto()  # `EndOfStream` follows the queued GOPs
    ENDED = enum.auto()  # it has been sent


@dataclass(slots=True)
class _GopInFlight:
    """A GOP that the server may still ask about."""

    gop: CodedGop
    open_stage: StageSyndromes | None = None
    feedback_bytes: int = 0  # spent on it in both directions, besides its Gop message


class WynerZivSender:
    """A `VideoSender` for the profiles in which the server asks for the bits that it needs."""

    carries_origin = False
    deadline = math.inf  # it sends only when it is given or asked something

    def __init__(self, coding: Coding, live: bool, window: int | None = None) -> None:
        """`window` is how many GOPs may be queued or in flight. By default it suits the coding."""
        self.link_state = LinkState()
        self.frames_output = 0
        self.done_until_us = -1
        self._live = live
        self._window = window or _default_window(coding, live)
        self._phase = _StreamPhase.OPEN
        self._queued: deque[CodedGop] = deque()
        self._in_flight: deque[_GopInFlight] = deque()
        self._replies: deque[SyndromeReply] = deque()
        self._is_servers_turn = False  # GOPs are in flight, and the last batch was the camera's
        self._sent_format: StreamFormat | None = None
        self._sent_until_us = 0
        # These cover the pending GOPs: those that are queued or in flight.
        self._pending_count = 0
        self._pending_bytes = 0
        self._pending_us = 0

    @property
    def has_room(self) -> bool:
        is_too_far_behind = (
            self._live
            and self._pending_us > MAX_PENDING_US
            and self._pending_count > ALWAYS_ALLOWED_PENDING
        )
        return (
            self._pending_count < self._window
            and self._pending_bytes < MAX_PENDING_BYTES
            and not is_too_far_behind
        )

    @property
    def is_keeping_up(self) -> bool:
        return (
            not self._live
            or self._pending_us < MAX_PENDING_US // 2
            or self._pending_count <= ALWAYS_ALLOWED_PENDING
        )

    @property
    def may_send(self) -> bool:
        # With no deadline to meet, new GOPs wait to share a batch with the next replies.
        return self._live or not self._is_servers_turn

    @property
    def is_idle(self) -> bool:
        return not self._pending_count

    @property
    def is_drained(self) -> bool:
        return self.is_idle and self._phase is not _StreamPhase.FINISHING

    @property
    def done(self) -> bool:
        return self._phase is _StreamPhase.ENDED and not self._in_flight

    def submit(self, gop: CodedGop) -> None:
        self._queued.append(gop)
        self._pending_count += 1
        self._pending_bytes += gop.size
        self._pending_us += gop.duration_us

    def finish(self) -> None:
        if self._phase is _StreamPhase.OPEN:
            self._phase = _StreamPhase.FINISHING

    def receive(self, message: SenderMessage) -> None:
        match message:
            case Heartbeat():
                self._count_overhead(_DOWNLINK_FRAMING_BYTES)
            case VideoBatch():
                self._receive_batch(message)
            case ReceiverReport():
                # A report is no message of this protocol, so it fails as a malformed batch.
                self._receive_batch(VideoBatch(serialize(message)))

    def outgoing(self, now: float) -> bytes | None:
        has_live_gops = self._live and bool(self._queued)
        batch: list[UplinkVideoMessage] = []
        size = 0
        while self._replies and size < _FULL_BATCH_BYTES:
            reply = self._replies.popleft()
            batch.append(reply)
            size += len(reply.data)
        if self.may_send:
            batch += self._send_queued_gops(room=_FULL_BATCH_BYTES - size)
        if not batch:
            return None
        if has_live_gops:  # the server detects congestion from how late they arrive
            batch.insert(0, SendTime(int(now / CLOCK_TICK_S) % CLOCK_TICKS))
        self._is_servers_turn = bool(self._in_flight)
        self._count_overhead(_UPLINK_FRAMING_BYTES)
        return write_uplink_batch(batch)

    def _send_queued_gops(self, room: int) -> list[UplinkVideoMessage]:
        """Put GOPs in flight until they fill `room` bytes, and return their messages."""
        messages: list[UplinkVideoMessage] = []
        while self._queued and len(self._in_flight) < MAX_GOPS_IN_FLIGHT and room > 0:
            gop = self._queued.popleft()
            if gop.format is not self._sent_format:
                self._sent_format = gop.format
                messages.append(gop.format)
            messages.append(gop.message_after(self._sent_until_us))
            self._sent_until_us = gop.time_us
            self._in_flight.append(_GopInFlight(gop))
            room -= gop.size
        if self._phase is _StreamPhase.FINISHING and not self._queued:
            self._phase = _StreamPhase.ENDED
            messages.append(EndOfStream())
        return messages

    def _receive_batch(self, batch: VideoBatch) -> None:
        self._is_servers_turn = False
        self._count_overhead(batch.size + _DOWNLINK_FRAMING_BYTES)
        for message in batch.downlink_messages():
            match message:
                case SyndromeRequest() | MoreBitsRequest():
                    self._reply_to(message)
                case GopsDone(count):
                    self._release(count)
                case CongestionReport(bytes_per_second):
                    self.link_state = replace(
                        self.link_state,
                        congestion_reports=self.link_state.congestion_reports + 1,
                        capacity=bytes_per_second,
                    )
                case BoostUpdate():
                    self.link_state = replace(self.link_state, boosts=message)
                case ConnectionClose(reason):
                    raise LinkError(f"the server ended the connection: {reason}")

    def _count_overhead(self, size: int) -> None:
        """Add a batch's bytes to those of the oldest GOP, so that rate control sees them."""
        if self._in_flight:
            self._in_flight[0].feedback_bytes += size

    def _reply_to(self, request: BitsRequest) -> None:
        index = (request.gop - self.link_state.gops_done) % MAX_GOPS_IN_FLIGHT
        if index >= len(self._in_flight):
            raise ProtocolError("the server asked about a GOP that is not in flight")
        if len(self._replies) >= MAX_BATCH_MESSAGES // 2:
            raise ProtocolError("the server sent more requests than there can be at once")
        sent = self._in_flight[index]
        if isinstance(request, SyndromeRequest):
            sent.open_stage = _open_stage(sent.gop, request)
            data = sent.open_stage.first_bytes(request.size)
        elif sent.open_stage is None:
            raise ProtocolError("the server asked for more of a stage that it had not opened")
        else:
            data = sent.open_stage.next_bytes(request.sizes)
        sent.feedback_bytes += len(data) + _REPLY_HEADER_BYTES
        self._replies.append(SyndromeReply(data))

    def _release(self, count: int) -> None:
        """Forget this many of the oldest GOPs in flight, which the server has output."""
        if count > len(self._in_flight):
            raise ProtocolError("the server acknowledged GOPs that were not sent")
        for _ in range(count):
            sent = self._in_flight.popleft()
            self._pending_count -= 1
            self._pending_bytes -= sent.gop.size
            self._pending_us -= sent.gop.duration_us
            self.done_until_us = sent.gop.time_us
            self.frames_output += len(sent.gop.message.time_offsets_us)
            self.link_state = replace(
                self.link_state,
                gops_done=self.link_state.gops_done + 1,
                feedback_bytes=self.link_state.feedback_bytes + sent.feedback_bytes,
            )


def _default_window(coding: Coding, live: bool) -> int:
    if live:
        return MAX_GOPS_IN_FLIGHT
    return _OFFLINE_WINDOW_WITH_BITRATE if coding.bitrate else _OFFLINE_WINDOW


def _open_stage(gop: CodedGop, request: SyndromeRequest) -> StageSyndromes:
    """Check the request against the GOP, and make the syndromes of the stage that it names."""
    layer = gop.layers[request.layer] if request.layer < len(gop.layers) else None
    if layer is None:
        raise ProtocolError("the server asked about a layer that has no coded blocks")
    blocks = np.arange(len(layer.planes), dtype=np.int32)
    if request.block_selection is not None:
        blocks = blocks[decode_flags(request.block_selection, len(blocks))]
    stage = StageLayout(gop.format.transform, layer.header.depths, request.classes, len(blocks))
    if not stage.codeword_count:
        raise ProtocolError("the server opened a stage that has no bits")
    return StageSyndromes(layer, blocks, stage)
