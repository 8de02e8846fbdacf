"""One end of a datagram connection, after its handshake.

Datagrams and the time go in. Datagrams, payloads and the next deadline come out. The owner calls
`outgoing` and `payloads` after giving the endpoint anything, and again at `deadline`.

Both ends send control packets on every path, at regular intervals and whenever there is a chunk or
an ack to carry. Only the camera sends FEC blocks. A one-way connection has no downlink, so it
carries no messages, and its camera learns nothing about its paths.
"""

import math
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from sidelight.errors import ProtocolError
from sidelight.protocol.fec import FecBlock
from sidelight.protocol.parser import serialize
from sidelight.transport.datagram.fec_receiver import FecReceiver, FecStats
from sidelight.transport.datagram.fec_sender import OutgoingFecBlock, SealedFecBlock
from sidelight.transport.datagram.packets import (
    CONTROL_HEADER_BYTES,
    ENVELOPE_BYTES,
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
from sidelight.transport.datagram.reliable import MAX_ACK_DELAY_S, ReliableReceiver, ReliableSender
from sidelight.transport.erasure import DEFAULT_LOSS

# With the headers of IPv6 and UDP this comes to 1,280 bytes, which nearly every path carries.
DEFAULT_DATAGRAM_BYTES = 1232

_CONTROL_INTERVAL_S = 0.5
_DEGRADED_CONTROL_INTERVAL_S = 0.15
_ONE_WAY_CONTROL_INTERVAL_S = 1.5
_CLOSE_COPIES = 3  # on each path, since nothing acknowledges a close

# FEC allows for the reported loss times the margin, plus the minimum, up to the maximum.
_MIN_DESIGN_LOSS = 0.03
_LOSS_MARGIN = 1.1
_MAX_DESIGN_LOSS = 0.4


@dataclass(frozen=True, slots=True)
class ConnectionKeys:
    """What the handshake gives both ends."""

    connection_id: bytes
    hop: bytes
    uplink: bytes
    downlink: bytes | None  # None on a one-way connection


class DatagramEndpoint:
    """The state of one end.

    A camera's endpoint is given its number of `paths`. The server's is given none, and learns of
    each path from the first datagram on it. On each substream, it refuses the FEC blocks before
    the one that `first_blocks` gives.
    """

    def __init__(
        self, keys: ConnectionKeys, paths: int = 0, first_blocks: Sequence[int] = (0,) * SUBSTREAMS
    ) -> None:
        self.keys = keys
        self.paths = {number: PathState(number, DEFAULT_DATAGRAM_BYTES) for number in range(paths)}
        self.refused = 0  # datagrams that were forged, replayed or malformed
        self.is_closed_by_peer = False
        self._is_camera = paths > 0

        uplink = PacketCipher(keys.uplink)
        downlink = PacketCipher(keys.downlink) if keys.downlink else None
        self._send_cipher = uplink if self._is_camera else downlink
        self._receive_cipher = downlink if self._is_camera else uplink

        self.messages = ReliableSender()
        self._message_receiver = ReliableReceiver()
        self._received_messages: deque[bytes] = deque()
        self._ack_due_at: dict[int, float] = {}  # by path

        self.fec_stats = FecStats()
        self.fec_receivers = [
            FecReceiver(substream, uplink, self.fec_stats, first_blocks[substream])
            for substream in range(SUBSTREAMS)
        ]
        self._next_block_numbers = [0] * SUBSTREAMS

    @property
    def is_one_way(self) -> bool:
        return self.keys.downlink is None

    @property
    def is_flushed(self) -> bool:
        """Whether every message has been acknowledged, and every coded symbol sent."""
        return self.messages.is_idle and all(
            path.scheduler.due_at == math.inf for path in self.paths.values()
        )

    @property
    def received_at(self) -> float:
        """When a valid datagram last arrived, on any path."""
        return max((path.received_at for path in self.paths.values()), default=-math.inf)

    def send(self, message: bytes) -> None:
        """Queue a message for reliable delivery. A one-way connection drops it."""
        if self.is_one_way:
            return
        datagram_bytes = min(
            (path.max_datagram_bytes for path in self.paths.values()),
            default=DEFAULT_DATAGRAM_BYTES,
        )
        self.messages.add(message, datagram_bytes - ENVELOPE_BYTES - CONTROL_HEADER_BYTES)

    def send_fec_block(
        self, block: OutgoingFecBlock, descriptions: int, loss: float | None, now: float
    ) -> int:
        """Schedule a block's symbols, and return the bytes that the busiest path will carry.

        The paths are shared out in turn among this many `descriptions`. `loss` is the share of
        datagrams to allow for. With None, it follows what the server reports for each path.
        """
        assert self._is_camera and self._send_cipher
        paths = self._paths_for_substream(block.substream, descriptions, now)
        number = self._next_block_numbers[block.substream]
        self._next_block_numbers[block.substream] += 1
        datagram_bytes = min(path.max_datagram_bytes for path in paths)
        sealed = SealedFecBlock.seal(block, number, self._send_cipher, datagram_bytes)
        path_bytes = []
        for path in paths:
            path_loss = _design_loss(path) if loss is None else loss
            symbols = sealed.coded_symbols(path.number, path_loss, is_systematic=path is paths[0])
            path_bytes.append(path.scheduler.add(symbols, block.span_s, now))
        return max(path_bytes)

    def receive(self, datagram: Datagram, size: int, now: float) -> bool:
        """Take a datagram of `size` bytes, whose hop tag the caller has checked.

        Return whether it is the latest control packet on its path. Only such a packet shows where
        the other end is now.
        """
        if datagram.is_downlink != self._is_camera or self._receive_cipher is None:
            return False
        path = self.paths.get(datagram.path)
        if path is None and not self._is_camera and datagram.path < MAX_PATHS:
            path = PathState(datagram.path, DEFAULT_DATAGRAM_BYTES)

        if path and datagram.kind is DatagramKind.CONTROL:
            packet = ControlPacket.open(datagram.body, self._receive_cipher, path.number)
            if packet and not path.is_replay(packet):
                self._count_valid_datagram(path, size, now)
                return self._receive_control(packet, path, now)
        elif path and datagram.kind is DatagramKind.SYMBOL and self._receive_symbol(datagram, now):
            self._count_valid_datagram(path, size, now)
            return False
        self.refused += 1
        return False

    def payloads(self, now: float) -> Iterator[bytes]:
        """Yield the messages that have arrived, then what survived of each block that is due."""
        while self._received_messages:
            yield self._received_messages.popleft()
        for substream, receiver in enumerate(self.fec_receivers):
            for units in receiver.deliveries(math.inf if self.is_closed_by_peer else now):
                yield serialize(FecBlock.from_units(substream, units))

    def outgoing(self, now: float) -> Iterator[tuple[int, bytes]]:
        """Yield each datagram that is due, with the number of its path."""
        yield from self._due_chunks(now)
        for path in self._usable_paths():
            if now >= self._control_due_at(path):
                yield self._control_datagram(path, now)
            while now >= path.free_at:
                symbol = path.scheduler.take(now, is_rate_limited=path.rate_limit < math.inf)
                if symbol is None:
                    break
                yield self._datagram(DatagramKind.SYMBOL, path, symbol.to_bytes(), now)

    def closing_datagrams(self, now: float) -> Iterator[tuple[int, bytes]]:
        """Yield the datagrams that say that this end is leaving, each with its path."""
        for path in self._usable_paths() * _CLOSE_COPIES:
            yield self._control_datagram(path, now, is_close=True)

    def deadline(self, now: float) -> float:
        """Return when `outgoing` or `payloads` will next have something to yield."""
        times = [receiver.due_at for receiver in self.fec_receivers]
        for path in self._usable_paths():
            times.append(self._control_due_at(path))
            times.append(max(path.scheduler.due_at, path.free_at))
        chunk_paths = self._paths_for_chunks(now)
        if chunk_paths:
            times.append(max(self.messages.due_at, min(path.free_at for path in chunk_paths)))
        return min(times)

    def _count_valid_datagram(self, path: PathState, size: int, now: float) -> None:
        self.paths.setdefault(path.number, path)
        path.count_received(size, now)

    def _receive_symbol(self, datagram: Datagram, now: float) -> bool:
        """Return whether the symbol was accepted."""
        if self._is_camera:
            return False
        try:
            symbol = CodedSymbol.parse(datagram.body)
        except ProtocolError:
            return False
        return self.fec_receivers[symbol.substream].add(symbol, datagram.path, now)

    def _receive_control(self, packet: ControlPacket, path: PathState, now: float) -> bool:
        is_latest = path.receive_control(packet, now)
        if packet.is_close:
            self.is_closed_by_peer = True
        if packet.ack:
            self.messages.receive_ack(packet.ack.chunks, path, now)
        if is_latest and not self._is_camera:
            self._schedule_ack(path, now)  # The camera sets its rate limits by these acks.
        if packet.chunk:
            self._received_messages += self._message_receiver.add(packet.chunk)
            self._schedule_ack(path, now)
        return is_latest

    def _schedule_ack(self, path: PathState, now: float) -> None:
        self._ack_due_at.setdefault(path.number, now + MAX_ACK_DELAY_S)

    def _usable_paths(self) -> list[PathState]:
        """Return the paths to send on. The server needs a control packet on each first."""
        if self._send_cipher is None:
            return []
        return [
            path for path in self.paths.values() if self._is_camera or path.has_received_control
        ]

    def _paths_for_substream(
        self, substream: int, descriptions: int, now: float
    ) -> list[PathState]:
        """Return the substream's own paths that are alive, or else the best substitute."""
        assigned = [
            path
            for path in self.paths.values()
            if path.number % descriptions == substream % descriptions
        ]
        alive = [path for path in self.paths.values() if path.is_alive(now)]
        assigned_and_alive = [path for path in assigned if path in alive]
        return assigned_and_alive or alive[:1] or assigned or [self.paths[0]]

    def _paths_for_chunks(self, now: float) -> list[PathState]:
        """Return the paths that are alive, or else all that are usable, quickest first."""
        usable = self._usable_paths()
        alive = [path for path in usable if path.is_alive(now)]
        return sorted(alive or usable, key=lambda path: path.round_trip_s)

    def _due_chunks(self, now: float) -> Iterator[tuple[int, bytes]]:
        """Yield a datagram for each chunk that is due. Each retry takes the next quickest path."""
        while True:
            free_paths = [path for path in self._paths_for_chunks(now) if now >= path.free_at]
            entry = self.messages.next_due(now) if free_paths else None
            if entry is None:
                return
            path = free_paths[entry.tries % len(free_paths)]
            self.messages.mark_sent(entry, path, now)
            yield self._control_datagram(path, now, entry.chunk)

    def _control_due_at(self, path: PathState) -> float:
        if self.is_one_way:
            interval_s = _ONE_WAY_CONTROL_INTERVAL_S
        elif path.is_degraded:
            interval_s = _DEGRADED_CONTROL_INTERVAL_S
        else:
            interval_s = _CONTROL_INTERVAL_S
        return min(path.control_sent_at + interval_s, self._ack_due_at.get(path.number, math.inf))

    def _control_datagram(
        self, path: PathState, now: float, chunk: MessageChunk | None = None, is_close: bool = False
    ) -> tuple[int, bytes]:
        assert self._send_cipher
        self._ack_due_at.pop(path.number, None)
        packet = path.next_control_packet(self._message_receiver.ack, now)
        packet = replace(packet, chunk=chunk, is_close=is_close)
        padded_to = 0
        if self._needs_padding(path):
            padded_to = path.max_datagram_bytes - ENVELOPE_BYTES - CONTROL_HEADER_BYTES
        body = packet.sealed(self._send_cipher, path.number, padded_to)
        return self._datagram(DatagramKind.CONTROL, path, body, now)

    def _needs_padding(self, path: PathState) -> bool:
        """Return whether the camera must send more, to stay ahead of the amplification limit.

        The server sends no address more bytes than came from it.
        """
        if not self._is_camera or self.is_one_way:
            return False
        return path.bytes_out < 2 * path.bytes_in + path.max_datagram_bytes

    def _datagram(
        self, kind: DatagramKind, path: PathState, body: bytes, now: float
    ) -> tuple[int, bytes]:
        datagram = Datagram(
            kind=kind,
            is_downlink=not self._is_camera,
            path=path.number,
            connection_id=self.keys.connection_id,
            body=body,
        )
        data = datagram.tagged(self.keys.hop)
        path.count_sent(len(data), now)
        return path.number, data


def _design_loss(path: PathState) -> float:
    """Return the loss that FEC should allow for on this path."""
    if path.loss_out is None:
        return DEFAULT_LOSS
    return min(_MIN_DESIGN_LOSS + _LOSS_MARGIN * path.loss_out, _MAX_DESIGN_LOSS)
