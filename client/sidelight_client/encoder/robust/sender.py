"""The robust profile's side of the protocol: it sends FEC blocks, and takes no requests.

Over datagrams, a live FEC block is erasure-coded and sent once. On any other connection it is an
ordinary message. Where there is a return path, the server's receiver reports say which frames are
done. The stream ends with a FEC block whose header has no GOPs.
"""

import math
from collections import deque
from dataclasses import replace

from sidelight.coding import Coding
from sidelight.errors import LinkError, ProtocolError
from sidelight.media.tracks import read_maps, write_maps
from sidelight.protocol.fec import (
    FecBlock,
    FecBlockHeader,
    FecManifest,
    FrameStamp,
    PrivateRegionsUnit,
    ReceiverReport,
    TrackUnit,
    write_unit,
)
from sidelight.protocol.parser import VideoBatch, serialize
from sidelight.protocol.video import BoostUpdate, ConnectionClose
from sidelight.transport.datagram.endpoint import DatagramEndpoint
from sidelight.transport.datagram.fec_sender import OutgoingFecBlock
from sidelight_client.encoder.coded_gop import CodedGop, FecPayload
from sidelight_client.encoder.interface import LinkState, SenderMessage
from sidelight_client.encoder.sender import ALWAYS_ALLOWED_PENDING, MAX_PENDING_US

# Over datagrams the header is repeated among the key frames' units, once in this many bytes, so
# that it arrives even when they do not all arrive.
_HEADER_REPEAT_BYTES = 2500
_MAX_HEADER_COPIES = 4
# A FEC block's datagrams are spread over the time that its frames last, within these limits.
_MIN_SPAN_S = 0.3
_MAX_SPAN_S = 1.0
_OFFLINE_WINDOW = 3  # the FEC blocks that may be in flight when the stream is not live
_END_LOSS = 0.5  # the share of loss that the end of the stream is protected against
_END_REPEAT_S = 2.0  # it is sent again this often, until a receiver report confirms it


class RobustSender:
    """A `VideoSender` for the FEC blocks of a `RobustEncoder`."""

    carries_origin = True
    may_send = True

    def __init__(self, coding: Coding, live: bool, endpoint: DatagramEndpoint | None) -> None:
        self.link_state = LinkState(has_feedback=not (endpoint and endpoint.is_one_way))
        self.frames_output = 0
        self.done_until_us = -1
        self.deadline = math.inf  # when the end of the stream is next to be sent
        self._expected_loss = coding.protect
        self._live = live
        self._endpoint = endpoint if live else None  # without one, FEC blocks are messages
        self._private_units: list[bytes] = []  # for the next FEC block
        self._track_units: list[bytes] = []  # likewise
        self._queued: deque[OutgoingFecBlock] = deque()
        self._in_flight: deque[FrameStamp] = deque()  # the last frame of each unreported FEC block
        self._last_header: FecBlockHeader | None = None
        self._has_ended = False

    @property
    def has_room(self) -> bool:
        if not self._live:
            return len(self._in_flight) < _OFFLINE_WINDOW
        return (
            self._in_flight_us <= 2 * MAX_PENDING_US
            or len(self._in_flight) <= ALWAYS_ALLOWED_PENDING
        )

    @property
    def is_keeping_up(self) -> bool:
        return (
            not self._live
            or self._in_flight_us < MAX_PENDING_US // 2
            or len(self._in_flight) <= ALWAYS_ALLOWED_PENDING
        )

    @property
    def is_idle(self) -> bool:
        return not self._in_flight

    @property
    def is_drained(self) -> bool:
        if self._in_flight or self._queued or self.deadline < math.inf:
            return False
        # On a one-way link nothing will be reported, so it is enough that every datagram has left.
        return self.link_state.has_feedback or not self._endpoint or self._endpoint.is_flushed

    @property
    def done(self) -> bool:
        return self._has_ended and self.is_drained

    @property
    def _in_flight_us(self) -> int:
        return self._in_flight[-1].time_us - self._in_flight[0].time_us if self._in_flight else 0

    def submit(self, gop: CodedGop) -> None:
        if gop.message.private_regions:
            unit = PrivateRegionsUnit(gop.time_us, gop.message.private_regions)
            self._private_units.append(write_unit(unit))
        for coded_map in read_maps(gop.message.tracks):
            self._track_units.append(write_unit(TrackUnit(write_maps([coded_map]))))
        if gop.fec_payload:
            self._queue_fec_blocks(gop.fec_payload)

    def finish(self) -> None:
        # A stream that never began needs no end.
        self._has_ended = self._last_header is None
        self.deadline = math.inf if self._has_ended else -math.inf

    def receive(self, message: SenderMessage) -> None:
        match message:
            case ReceiverReport():
                self._receive_report(message)
            case VideoBatch():
                self._receive_batch(message)

    def outgoing(self, now: float) -> bytes | None:
        if self._last_header and not self._queued and now >= self.deadline:
            self._queue_end(self._last_header, now)
        while self._queued:
            block = self._queued.popleft()
            unit_bytes = sum(map(len, block.units))
            if self._endpoint is None:
                self._count_sent(unit_bytes, path_bytes=unit_bytes)
                return serialize(FecBlock.from_units(block.substream, block.units))
            self._count_sent(unit_bytes, self._send_datagrams(self._endpoint, block, now))
        return None

    def _receive_report(self, report: ReceiverReport) -> None:
        self.link_state = replace(self.link_state, receiver_report=report)
        while self._in_flight and self._in_flight[0].number < report.frames_done:
            self.done_until_us = self._in_flight.popleft().time_us
        self.frames_output = report.frames_done
        if report.has_ended:
            self._in_flight.clear()
            self._has_ended = True
            self.deadline = math.inf

    def _receive_batch(self, batch: VideoBatch) -> None:
        for message in batch.downlink_messages():
            match message:
                case BoostUpdate():
                    self.link_state = replace(self.link_state, boosts=message)
                case ConnectionClose(reason):
                    raise LinkError(f"the server ended the connection: {reason}")
                case _:
                    raise ProtocolError(
                        "the server sent a request, and the robust profile takes none"
                    )

    def _queue_fec_blocks(self, payload: FecPayload) -> None:
        """Queue each description's FEC block. Every one has all the private regions and tracks."""
        last_header = payload.descriptions[0].header
        frames_sent = last_header.last_frame.number + 1
        manifest = FecManifest(
            frames=frames_sent - self.link_state.frames_sent,
            gop_payloads=len(self._private_units),
            tracks=len(self._track_units),
        )
        span_s = min(max(payload.span_s, _MIN_SPAN_S), _MAX_SPAN_S)
        for substream, description in enumerate(payload.descriptions):
            header_unit = write_unit(replace(description.header, manifest=manifest))
            first, *middle, last = description.windows
            first = self._with_header(header_unit, [*first, *self._private_units])
            last = [*last, *self._track_units]
            self._queued.append(OutgoingFecBlock(substream, [first, *middle, last], span_s))

        self._private_units = []
        self._track_units = []
        self._last_header = last_header
        self.link_state = replace(self.link_state, frames_sent=frames_sent)
        if self.link_state.has_feedback:
            self._in_flight.append(last_header.last_frame)

    def _with_header(self, header_unit: bytes, units: list[bytes]) -> list[bytes]:
        """Return the units with the header first, and over datagrams with copies among them."""
        if self._endpoint is None:
            return [header_unit, *units]
        copies = min(1 + sum(map(len, units)) // _HEADER_REPEAT_BYTES, _MAX_HEADER_COPIES)
        units = list(units)
        for copy in reversed(range(copies)):
            units.insert(copy * len(units) // (copies + 1), header_unit)
        return units

    def _queue_end(self, last_header: FecBlockHeader, now: float) -> None:
        end_unit = write_unit(replace(last_header, gops=(), parameter_sets=b""))
        for substream in range(last_header.descriptions):
            self._queued.append(OutgoingFecBlock(substream, [[end_unit]], span_s=1))
        has_feedback = self.link_state.has_feedback
        self._has_ended = not has_feedback
        self.deadline = now + _END_REPEAT_S if self._endpoint and has_feedback else math.inf

    def _send_datagrams(
        self, endpoint: DatagramEndpoint, block: OutgoingFecBlock, now: float
    ) -> int:
        """Hand the block to the endpoint, and return the bytes that it comes to on a path."""
        assert self._last_header
        descriptions = self._last_header.descriptions
        is_end = len(block.units) == 1
        loss = _END_LOSS if is_end else self._expected_loss
        path_bytes = endpoint.send_fec_block(block, descriptions, loss, now)
        self._check_congestion(endpoint, descriptions, now)
        return path_bytes

    def _check_congestion(self, endpoint: DatagramEndpoint, descriptions: int, now: float) -> None:
        """Pass new congestion on to the encoder. Every description has to fit the slowest path."""
        events = sum(path.congestion_events for path in endpoint.paths.values())
        live_paths = [path for path in endpoint.paths.values() if path.is_alive(now)]
        slowest = min((path.rate_limit for path in live_paths), default=math.inf)
        if events > self.link_state.congestion_reports and slowest < math.inf:
            capacity = round(slowest * min(len(live_paths), descriptions))
            self.link_state = replace(self.link_state, congestion_reports=events, capacity=capacity)

    def _count_sent(self, unit_bytes: int, path_bytes: int) -> None:
        self.link_state = replace(
            self.link_state,
            unit_bytes=self.link_state.unit_bytes + unit_bytes,
            path_bytes=self.link_state.path_bytes + path_bytes,
        )
