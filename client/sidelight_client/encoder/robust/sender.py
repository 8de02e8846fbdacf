"""The robust profile's side of the protocol. It stands in for `Sender`, does no I/O and reads no
clock.

Over datagrams a live shipment is coded against loss and sent once. Otherwise it is a message.
"""

import math
from collections import deque
from dataclasses import replace

from sidelight.coding import Coding, Profile
from sidelight.errors import LinkError, ProtocolError
from sidelight.media import tracks
from sidelight.protocol import fec, video
from sidelight.protocol.fec import (
    FecBlockHeader,
    FecManifest,
    FrameStamp,
    PrivateRegionsUnit,
    TrackUnit,
    write_unit,
)
from sidelight.protocol.video import BoostUpdate, ConnectionClose
from sidelight.transport.datagram.endpoint import DatagramEndpoint
from sidelight.transport.datagram.fec_sender import OutgoingFecBlock
from sidelight_client.encoder.coded_gop import CodedGop, FecPayload
from sidelight_client.encoder.interface import LinkState
from sidelight_client.encoder.sender import MAX_BACKLOG_US, WynerZivSender

_OUTLINE_EVERY = 2500  # bytes among the keys, so that it comes even when they do not all come
_MOST_OUTLINES = 4
_SPANS_S = 0.3, 1.0
_UNHURRIED_WINDOW = 3  # shipments in flight when there is no deadline
_END_AGAIN_S, _END_LOSS = 2.0, 0.5


def create_sender(
    coding: Coding, live: bool, endpoint: DatagramEndpoint | None
) -> "WynerZivSender | RobustSender":
    is_robust = coding.profile is Profile.ROBUST
    return RobustSender(coding, live, endpoint) if is_robust else WynerZivSender(coding, live)


class RobustSender:
    may_send = True

    def __init__(self, coding: Coding, live: bool, endpoint: DatagramEndpoint | None) -> None:
        self.link_state = LinkState(has_feedback=not (endpoint and endpoint.is_one_way))
        self.frames_done, self.done_until_us = 0, -1
        self.protect, self._live = coding.protect, live
        self.endpoint = endpoint if live else None
        self._sealed, self._tracks = list[bytes](), list[bytes]()
        self._waiting: deque[OutgoingFecBlock] = deque()
        self._flights: deque[FrameStamp] = deque()  # each shipment's last frame
        self._last: FecBlockHeader | None = None
        self._end_at, self._has_ended = math.inf, False

    @property
    def has_room(self) -> bool:
        if not self._live:
            return len(self._flights) < _UNHURRIED_WINDOW
        return self._backlog_us <= 2 * MAX_BACKLOG_US or len(self._flights) <= 2

    @property
    def is_keeping_up(self) -> bool:
        return not self._live or self._backlog_us < MAX_BACKLOG_US // 2 or len(self._flights) <= 2

    @property
    def is_idle(self) -> bool:
        return not self._flights

    @property
    def is_drained(self) -> bool:
        """Whether it has nothing more to say, or to hear."""
        is_sent = self.link_state.has_feedback or not self.endpoint or self.endpoint.is_flushed
        return not self._flights and not self._waiting and self._end_at == math.inf and is_sent

    @property
    def done(self) -> bool:
        return self._has_ended and self.is_drained

    @property
    def deadline(self) -> float:
        return self._end_at

    @property
    def _backlog_us(self) -> int:
        return self._flights[-1].time_us - self._flights[0].time_us if self._flights else 0

    def submit(self, group: CodedGop) -> None:
        if group.message.private_regions:
            self._sealed.append(
                write_unit(PrivateRegionsUnit(group.time_us, group.message.private_regions))
            )
        for coded in tracks.read_maps(group.message.tracks):
            self._tracks.append(write_unit(TrackUnit(tracks.write_maps([coded]))))
        if group.fec_payload:
            self._load(group.fec_payload)

    def finish(self) -> None:
        self._end_at, self._has_ended = -math.inf if self._last else math.inf, not self._last

    def receive(self, payload: bytes) -> None:
        if fec.is_advice(payload):
            self.link_state = replace(
                self.link_state, receiver_report=(advice := fec.read_report(payload))
            )
            while self._flights and self._flights[0].number < advice.frames_done:
                self.done_until_us = self._flights.popleft().time_us
            self.frames_done = advice.frames_done
            if advice.has_ended:
                self._flights.clear()
                self._end_at, self._has_ended = math.inf, True
            return
        for message in video.read_downlink_batch(payload):
            if isinstance(message, ConnectionClose):
                raise LinkError(f"the server ended the connection: {message.reason}")
            if not isinstance(message, BoostUpdate):
                raise ProtocolError("the server sent a request, and the robust profile takes none")
            self.link_state = self.link_state.boosted(message)

    def outgoing(self, now: float) -> bytes | None:
        """The next message, if one is due. Call until there is none."""
        if self._last and not self._waiting and now >= self._end_at:
            end = write_unit(replace(self._last, gops=(), parameter_sets=b""))
            self._waiting += (
                OutgoingFecBlock(lane, [[end]], 1) for lane in range(self._last.descriptions)
            )
            self._has_ended = not self.link_state.has_feedback
            is_repeated = self.endpoint and self.link_state.has_feedback
            self._end_at = now + _END_AGAIN_S if is_repeated else math.inf
        while self._waiting:
            shipment = self._waiting.popleft()
            carried = size = sum(map(len, shipment.units))
            if self.endpoint and self._last:
                loss = _END_LOSS if len(shipment.units) == 1 else self.protect
                carried = self.endpoint.send_fec_block(shipment, self._last.descriptions, loss, now)
                self._hear_of_paths(self.endpoint, now)
            totals = self.link_state.shipped[0] + size, self.link_state.shipped[1] + carried
            self.link_state = replace(self.link_state, shipped=totals)
            if not self.endpoint:
                return fec.write(shipment.substream, shipment.units)
        return None

    def _load(self, cargo: FecPayload) -> None:
        span_s = min(max(cargo.span_s, _SPANS_S[0]), _SPANS_S[1])
        frames = cargo.outlines[0].last_frame.number + 1 - self.link_state.frames_sent
        manifest = FecManifest(frames, len(self._sealed), len(self._tracks))
        for lane, (outline, windows) in enumerate(zip(cargo.outlines, cargo.windows, strict=True)):
            own = write_unit(replace(outline, manifest=manifest))
            first = [*windows[0], *self._sealed]
            count = min(1 + sum(map(len, first)) // _OUTLINE_EVERY, _MOST_OUTLINES)
            for copy in reversed(range(count if self.endpoint else 1)):
                first.insert(copy * len(first) // (count + 1), own)
            last = [*windows[-1], *self._tracks]
            self._waiting.append(OutgoingFecBlock(lane, [first, *windows[1:-1], last], span_s))
        self._sealed, self._tracks, self._last = [], [], cargo.outlines[0]
        self.link_state = replace(self.link_state, frames_sent=self._last.last_frame.number + 1)
        if self.link_state.has_feedback:
            self._flights.append(self._last.last_frame)

    def _hear_of_paths(self, endpoint: DatagramEndpoint, now: float) -> None:
        """Every description has to fit the slowest path."""
        assert self._last
        paths = [path for path in endpoint.paths.values() if path.is_alive(now)]
        warnings = sum(path.congestion_events for path in endpoint.paths.values())
        limit = min((path.rate_limit for path in paths), default=math.inf)
        if warnings > self.link_state.congestion_reports and limit < math.inf:
            capacity = round(limit * min(len(paths), self._last.descriptions))
            self.link_state = replace(
                self.link_state, congestion_reports=warnings, capacity=capacity
            )
