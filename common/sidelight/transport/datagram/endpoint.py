"""One end of a connection, after its greeting: datagrams and the time go in, and datagrams,
payloads and the next deadline come out.
"""

import math
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from sidelight.errors import ProtocolError
from sidelight.protocol import fec
from sidelight.transport.datagram import packets
from sidelight.transport.datagram.fec_receiver import FecReceiver, FecStats
from sidelight.transport.datagram.fec_sender import OutgoingFecBlock, SealedFecBlock
from sidelight.transport.datagram.packets import (
    MAX_PATHS,
    SUBSTREAMS,
    CodedSymbol,
    ControlPacket,
    Datagram,
    DatagramKind,
    MessageChunk,
    PacketCipher,
)
from sidelight.transport.datagram.path import PathState
from sidelight.transport.datagram.reliable import (
    ACKNOWLEDGE_WITHIN_S,
    ReliableReceiver,
    ReliableSender,
)
from sidelight.transport.erasure import DEFAULT_LOSS

# With IPv6's and UDP's headers this comes to 1,280 bytes, which nearly every path carries.
DEFAULT_DATAGRAM_BYTES = 1232
_TALK_EVERY_S = 0.5, 0.15  # on a path that is well, and on one that is not
_ANNOUNCE_EVERY_S = 1.5  # without a return path
_FAREWELLS = 3
# The loss that is allowed for, given the loss that is reported.
_LEAST_LOSS, _LOSS_MARGIN, _MOST_LOSS = 0.03, 1.1, 0.4


@dataclass(frozen=True, slots=True)
class ConnectionKeys:
    connection_id: bytes
    hop: bytes
    uplink: bytes
    downlink: bytes | None  # None: nothing goes down


class DatagramEndpoint:
    """A camera's knows its `paths` from the start. The server's learns them as they talk."""

    def __init__(
        self, keys: ConnectionKeys, paths: int = 0, first_blocks: Sequence[int] = (0,) * SUBSTREAMS
    ) -> None:
        self.keys, self._is_camera = keys, bool(paths)
        self.paths = {number: PathState(number, DEFAULT_DATAGRAM_BYTES) for number in range(paths)}
        self.fec_stats, self.refused, self.is_closed_by_peer = FecStats(), 0, False
        self.messages, self._incoming = ReliableSender(), ReliableReceiver()
        up, down = PacketCipher(keys.uplink), PacketCipher(keys.downlink) if keys.downlink else None
        self._sealing = up if self._is_camera else down
        self._opening = down if self._is_camera else up
        self.fec_receivers = [
            FecReceiver(lane, up, self.fec_stats, first_blocks[lane]) for lane in range(SUBSTREAMS)
        ]
        self._shipped = [0] * SUBSTREAMS
        self._payloads: deque[bytes] = deque()
        self._acknowledge_at: dict[int, float] = {}  # by path

    @property
    def is_one_way(self) -> bool:
        return self.keys.downlink is None

    @property
    def is_flushed(self) -> bool:
        return self.messages.is_idle and all(
            p.scheduler.due_at == math.inf for p in self.paths.values()
        )

    @property
    def received_at(self) -> float:
        return max((path.received_at for path in self.paths.values()), default=-math.inf)

    def send(self, message: bytes) -> None:
        """Without a return path, it is dropped."""
        if not self.is_one_way:
            largest = min(
                (path.max_datagram_bytes for path in self.paths.values()),
                default=DEFAULT_DATAGRAM_BYTES,
            )
            self.messages.add(
                message, largest - packets.ENVELOPE_BYTES - packets.CONTROL_HEADER_BYTES
            )

    def send_fec_block(
        self, shipment: OutgoingFecBlock, ways: int, loss: float | None, now: float
    ) -> int:
        """The paths take turns among this many lanes. `loss` is the share to allow for; with None,
        it follows what the server reports. Returns the bytes that the busiest path will carry.
        """
        assert self._is_camera and self._sealing
        own = [p for p in self.paths.values() if p.number % ways == shipment.substream % ways]
        alive = [path for path in self.paths.values() if path.is_alive(now)]
        paths = [p for p in own if p in alive] or alive[:1] or own or [self.paths[0]]
        number = self._shipped[shipment.substream]
        self._shipped[shipment.substream] += 1
        packed = SealedFecBlock.of(
            shipment, number, self._sealing, min(path.max_datagram_bytes for path in paths)
        )
        return max(
            path.scheduler.add(
                packed.pieces(path.number, _allowance(path, loss), path is paths[0]),
                shipment.span_s,
                now,
            )
            for path in paths
        )

    def receive(self, datagram: Datagram, size: int, now: float) -> bool:
        """Its tag has been checked. Returns whether it is the latest talk on its path, and so says
        where the other end is now.
        """
        if datagram.is_downlink != self._is_camera or self._opening is None:
            return False
        path = self.paths.get(datagram.path)
        if path is None and not self._is_camera and datagram.path < MAX_PATHS:
            path = PathState(datagram.path, DEFAULT_DATAGRAM_BYTES)
        if path and datagram.kind is DatagramKind.CONTROL:
            heard = ControlPacket.open(datagram.body, self._opening, path.number)
            if heard and not path.is_replay(heard):
                self.paths.setdefault(path.number, path).count_in(size, now)
                return self._hear(heard, path, now)
        elif path and datagram.kind is DatagramKind.SYMBOL and self._gather(datagram, now):
            self.paths.setdefault(path.number, path).count_in(size, now)
            return False
        self.refused += 1
        return False

    def payloads(self, now: float) -> Iterator[bytes]:
        """Messages, and what has come of shipments, each as one batch."""
        while self._payloads:
            yield self._payloads.popleft()
        for lane, inbox in enumerate(self.fec_receivers):
            for units in inbox.deliveries(math.inf if self.is_closed_by_peer else now):
                yield fec.write(lane, units)

    def outgoing(self, now: float) -> Iterator[tuple[int, bytes]]:
        """Each datagram that is due, with its path."""
        while (paths := self._free_for_chunks(now)) and (flight := self.messages.next(now)):
            self.messages.sent(flight, path := paths[flight.tries % len(paths)], now)
            yield self._talk(path, now, flight.chunk)
        for path in self._speaking():
            if now >= self._talk_at(path):
                yield self._talk(path, now)
            while now >= path.free_at and (
                piece := path.scheduler.take(now, path.rate_limit < math.inf)
            ):
                yield self._datagram(DatagramKind.SYMBOL, path, piece.to_bytes(), now)

    def closing_datagrams(self, now: float) -> Iterator[tuple[int, bytes]]:
        for path in self._speaking() * _FAREWELLS:
            yield self._talk(path, now, is_farewell=True)

    def deadline(self, now: float) -> float:
        times = [inbox.due_at for inbox in self.fec_receivers]
        for path in self._speaking():
            times += [self._talk_at(path), max(path.scheduler.due_at, path.free_at)]
        if paths := self._for_chunks(now):
            times.append(max(self.messages.due_at, min(path.free_at for path in paths)))
        return min(times)

    def _gather(self, datagram: Datagram, now: float) -> bool:
        try:
            piece = CodedSymbol.parse(datagram.body)
        except ProtocolError:
            return False
        return not self._is_camera and self.fec_receivers[piece.substream].add(
            piece, datagram.path, now
        )

    def _hear(self, heard: ControlPacket, path: PathState, now: float) -> bool:
        is_latest = path.hear(heard, now)
        self.is_closed_by_peer |= heard.is_close
        if heard.ack:
            self.messages.hear(heard.ack, path, now)
        if is_latest and not self._is_camera:  # the camera steers by the echoes
            self._acknowledge_at.setdefault(path.number, now + ACKNOWLEDGE_WITHIN_S)
        if heard.chunk:
            self._payloads += self._incoming.add(heard.chunk)
            self._acknowledge_at.setdefault(path.number, now + ACKNOWLEDGE_WITHIN_S)
        return is_latest

    def _speaking(self) -> list[PathState]:
        return [
            p for p in self.paths.values() if self._sealing and (self._is_camera or p.has_talked)
        ]

    def _for_chunks(self, now: float) -> list[PathState]:
        """The quickest first. A chunk that is lost tries the next."""
        paths = self._speaking()
        return sorted([p for p in paths if p.is_alive(now)] or paths, key=lambda p: p.round_trip_s)

    def _free_for_chunks(self, now: float) -> list[PathState]:
        return [path for path in self._for_chunks(now) if now >= path.free_at]

    def _talk_at(self, path: PathState) -> float:
        every_s = _ANNOUNCE_EVERY_S if self.is_one_way else _TALK_EVERY_S[path.is_troubled]
        return min(path.spoke_at + every_s, self._acknowledge_at.get(path.number, math.inf))

    def _talk(
        self,
        path: PathState,
        now: float,
        chunk: MessageChunk | None = None,
        is_farewell: bool = False,
    ) -> tuple[int, bytes]:
        assert self._sealing
        self._acknowledge_at.pop(path.number, None)
        own = replace(path.next_talk(self._incoming.state, now), chunk=chunk, is_close=is_farewell)
        padded_to = (
            path.max_datagram_bytes - packets.ENVELOPE_BYTES - packets.CONTROL_HEADER_BYTES
        ) * self._is_in_debt(path)
        return self._datagram(
            DatagramKind.CONTROL, path, own.sealed(self._sealing, path.number, padded_to), now
        )

    def _is_in_debt(self, path: PathState) -> bool:
        """The server sends no address more than came from it, so a camera that has been sent
        nearly as much pays for more in padding.
        """
        is_answered = self._is_camera and not self.is_one_way
        return is_answered and path.bytes_out < 2 * path.bytes_in + path.max_datagram_bytes

    def _datagram(
        self, kind: DatagramKind, path: PathState, body: bytes, now: float
    ) -> tuple[int, bytes]:
        datagram = Datagram(kind, not self._is_camera, path.number, self.keys.connection_id, body)
        data = datagram.tagged(self.keys.hop)
        path.count_out(len(data), now)
        return path.number, data


def _allowance(path: PathState, loss: float | None) -> float:
    if loss is not None or path.loss_out is None:
        return DEFAULT_LOSS if loss is None else loss
    return min(_LEAST_LOSS + _LOSS_MARGIN * path.loss_out, _MOST_LOSS)
