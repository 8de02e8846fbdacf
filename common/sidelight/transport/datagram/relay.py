"""A relay between cameras and a server. It holds only hop keys, so it can read nothing.

The relay checks each datagram's tag and forwards it at once. It also recodes: for each coded symbol
that the hop before has lost, it sends a new combination of the symbols that it holds. So it sends
exactly as many symbols as the camera did, and every hop starts with the full margin against loss.

A combination is worth most once its window is solved. So the relay waits for that, or else for the
window's time to run out.
"""

import math
import secrets
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from sidelight.errors import ProtocolError
from sidelight.limits import MAX_MESSAGE
from sidelight.transport.datagram.fec_receiver import ReassemblyBuffer
from sidelight.transport.datagram.packets import (
    CodedSymbol,
    Datagram,
    DatagramKind,
    SymbolForm,
    control_serial,
    is_tagged_by,
    parse_datagram,
)
from sidelight.transport.datagram.path import AmplificationLimit

_EXTRA_TIME_S = 0.1  # by which a relay may finish a window later than the hop before
_JITTER_S = 0.03  # how long past a window's end it waits for late symbols
_REPAIR_GAP_S = 0.002  # between the combinations that are still to be sent then
_MAX_BLOCKS = 12  # that are held for one connection
_MAX_HELD_BYTES = 2 * MAX_MESSAGE
_STALE_AFTER_BLOCKS = 3  # A block is not begun once this many later ones of its substream are held.

_FORGET_AFTER_S = 30.0  # of silence on a connection
_MAX_CONNECTIONS = 4  # of one camera


class _BlockId(NamedTuple):
    """Identifies a FEC block within a connection."""

    substream: int
    number: int


class _WindowId(NamedTuple):
    """Identifies one window of one generation, on one path."""

    block: _BlockId
    path: int
    generation: int
    window: int


@dataclass(slots=True)
class _WindowProgress:
    """Which of a window's symbols the relay has yet to send."""

    latest_symbol: CodedSymbol  # The combinations copy its header.
    ends_at: float
    unsent_ordinals: set[int]
    due_at: float = math.inf


class Recoder:
    """Forwards one connection's coded symbols, and replaces those that were lost.

    The `salt` keeps two relays from making the same combinations. It is random by default.
    """

    def __init__(self, salt: bytes | None = None) -> None:
        self._salt = salt or secrets.token_bytes(8)
        self._buffers: dict[_BlockId, ReassemblyBuffer] = {}  # oldest first
        self._windows: dict[_WindowId, _WindowProgress] = {}

    def receive(self, symbol: CodedSymbol, path: int, now: float) -> Iterator[CodedSymbol]:
        """Take a symbol, and yield what to send on now. A replay yields nothing."""
        block = _BlockId(symbol.substream, symbol.block_number)
        buffer = self._buffer_for(block, symbol)
        if buffer is None or not buffer.add(symbol, path):
            return
        window_id = _WindowId(block, path, symbol.generation, symbol.window)
        if window_id not in self._windows:
            self._windows[window_id] = _WindowProgress(symbol, now, set(range(symbol.total)))
        progress = self._windows[window_id]
        progress.latest_symbol = symbol
        progress.ends_at = max(progress.ends_at, now + symbol.remaining_s)

        # If its ordinal has been sent already, a combination went in its place.
        if symbol.ordinal in progress.unsent_ordinals:
            progress.unsent_ordinals.remove(symbol.ordinal)
            yield replace(symbol, remaining_s=symbol.remaining_s + _EXTRA_TIME_S)

        is_solved = buffer.generation(symbol.generation).is_solved(symbol.positions.stop)
        if is_solved and min(progress.unsent_ordinals, default=math.inf) < symbol.ordinal:
            yield from self._replace_next_loss(window_id, now)
        progress.due_at = progress.ends_at + _JITTER_S if progress.unsent_ordinals else math.inf

    def outgoing(self, now: float) -> Iterator[tuple[int, CodedSymbol]]:
        """Yield the combinations that are due in windows whose time is up, each with its path."""
        for window_id, progress in self._windows.items():
            if progress.due_at > now:
                continue
            for symbol in self._replace_next_loss(window_id, now):
                yield window_id.path, symbol
            unsent_count = len(progress.unsent_ordinals)
            if unsent_count:
                remaining_s = progress.ends_at + _EXTRA_TIME_S - now
                gap_s = min(_REPAIR_GAP_S, remaining_s / (unsent_count + 1))
                progress.due_at = now + max(gap_s, 0)
            else:
                progress.due_at = math.inf

    def deadline(self) -> float:
        return min((progress.due_at for progress in self._windows.values()), default=math.inf)

    def _replace_next_loss(self, window_id: _WindowId, now: float) -> Iterator[CodedSymbol]:
        """Yield a combination for the lowest unsent ordinal, if anything is held to make it of."""
        progress = self._windows[window_id]
        ordinal = min(progress.unsent_ordinals)
        progress.unsent_ordinals.remove(ordinal)
        remaining_s = progress.ends_at + _EXTRA_TIME_S - now
        symbol = replace(progress.latest_symbol, ordinal=ordinal, remaining_s=remaining_s)
        generation = self._buffers[window_id.block].generation(symbol.generation)
        seed = self._salt + symbol.seed(window_id.path)
        combination = generation.recoded(symbol.positions.stop, seed)
        if combination:
            coefficients, data = combination
            yield replace(
                symbol, form=SymbolForm.RECODED, explicit_coefficients=coefficients, data=data
            )

    def _buffer_for(self, block: _BlockId, symbol: CodedSymbol) -> ReassemblyBuffer | None:
        """Return the block's buffer, which may be new, or None if the block is stale."""
        if block not in self._buffers:
            later_blocks = [
                other
                for other in self._buffers
                if other.substream == block.substream and other.number > block.number
            ]
            if len(later_blocks) >= _STALE_AFTER_BLOCKS:
                return None
            self._buffers[block] = ReassemblyBuffer(symbol.layout)
            while len(self._buffers) > 1 and self._is_over_limit():
                self._forget(next(iter(self._buffers)))
        return self._buffers[block]

    def _is_over_limit(self) -> bool:
        held_bytes = sum(buffer.max_bytes for buffer in self._buffers.values())
        return len(self._buffers) > _MAX_BLOCKS or held_bytes > _MAX_HELD_BYTES

    def _forget(self, block: _BlockId) -> None:
        del self._buffers[block]
        self._windows = {
            window_id: progress
            for window_id, progress in self._windows.items()
            if window_id.block != block
        }


@dataclass(slots=True)
class RelayCounts:
    """What has become of the datagrams so far."""

    passed: int = 0
    recoded: int = 0
    refused: int = 0


@dataclass(frozen=True, slots=True)
class _ReturnAddress[Peer: Hashable]:
    """Where a path's latest control packet came from."""

    serial: int  # of that packet, or -1 if there has been only an initiation
    peer: Peer


@dataclass(slots=True)
class _RelayedConnection[Peer: Hashable]:
    """What a relay keeps for one connection."""

    hop_key: bytes
    recoder: Recoder
    received_at: float
    return_addresses: dict[int, _ReturnAddress[Peer]] = field(default_factory=dict)  # by path


class Relay[Peer: Hashable]:
    """Carries the connections of the cameras that have these hop keys."""

    def __init__(self, hop_keys: Sequence[bytes], salt: bytes | None = None) -> None:
        self.counts = RelayCounts()
        self._hop_keys = hop_keys
        self._salt = salt
        self._amplification_limit = AmplificationLimit[Peer]()
        self._connections: dict[bytes, _RelayedConnection[Peer]] = {}  # by connection ID

    def from_camera(self, data: bytes, peer: Peer, now: float) -> Iterator[bytes]:
        """Take a datagram from the cameras' side, and yield what to send towards the server."""
        datagram = parse_datagram(data)
        connection = None
        if datagram and not datagram.is_downlink:
            connection = self._authenticate(datagram, data, now)
        if datagram is None or connection is None:
            self.counts.refused += 1
            return
        self._amplification_limit.count_received(peer, len(data))
        try:
            if datagram.kind is DatagramKind.SYMBOL:
                yield from self._recode(connection, datagram, now)
                return
            serial = control_serial(datagram.body) if datagram.kind is DatagramKind.CONTROL else -1
        except ProtocolError:
            self.counts.refused += 1
            return
        known = connection.return_addresses.get(datagram.path)
        if known is None or serial > known.serial:
            connection.return_addresses[datagram.path] = _ReturnAddress(serial, peer)
            connection.received_at = now
        self.counts.passed += 1
        yield data

    def from_server(self, data: bytes) -> Peer | None:
        """Take a datagram from the server's side, and return where to send it, if anywhere."""
        address = self._return_address(data)
        if address is None:
            self.counts.refused += 1
            return None
        if not self._amplification_limit.try_spend(address.peer, len(data)):
            return None
        return address.peer

    def outgoing(self, now: float) -> Iterator[bytes]:
        """Yield the recoded symbols that are due to go towards the server."""
        for connection_id, connection in self._connections.items():
            for path, symbol in connection.recoder.outgoing(now):
                yield self._symbol_datagram(connection_id, path, symbol)

    def deadline(self) -> float:
        deadlines = (connection.recoder.deadline() for connection in self._connections.values())
        return min(deadlines, default=math.inf)

    def _recode(
        self, connection: _RelayedConnection[Peer], datagram: Datagram, now: float
    ) -> Iterator[bytes]:
        received = CodedSymbol.parse(datagram.body)
        symbols = list(connection.recoder.receive(received, datagram.path, now))
        if symbols:
            connection.received_at = now
        for symbol in symbols:
            yield self._symbol_datagram(datagram.connection_id, datagram.path, symbol)

    def _symbol_datagram(self, connection_id: bytes, path: int, symbol: CodedSymbol) -> bytes:
        if symbol.explicit_coefficients:
            self.counts.recoded += 1
        else:
            self.counts.passed += 1
        datagram = Datagram(
            kind=DatagramKind.SYMBOL,
            is_downlink=False,
            path=path,
            connection_id=connection_id,
            body=symbol.to_bytes(),
        )
        return datagram.tagged(self._connections[connection_id].hop_key)

    def _return_address(self, data: bytes) -> _ReturnAddress[Peer] | None:
        """Return where a genuine downlink datagram should go, if its path is known."""
        datagram = parse_datagram(data)
        if datagram is None or not datagram.is_downlink:
            return None
        connection = self._connections.get(datagram.connection_id)
        if connection is None or not is_tagged_by(data, connection.hop_key):
            return None
        return connection.return_addresses.get(datagram.path)

    def _authenticate(
        self, datagram: Datagram, data: bytes, now: float
    ) -> _RelayedConnection[Peer] | None:
        """Return the datagram's connection, which may be new, or None if its tag is wrong."""
        connection = self._connections.get(datagram.connection_id)
        if connection:
            return connection if is_tagged_by(data, connection.hop_key) else None
        hop_key = next((key for key in self._hop_keys if is_tagged_by(data, key)), None)
        if hop_key is None:
            return None
        self._make_room_for(hop_key, now)
        connection = _RelayedConnection(hop_key, Recoder(self._salt), received_at=now)
        self._connections[datagram.connection_id] = connection
        return connection

    def _make_room_for(self, hop_key: bytes, now: float) -> None:
        """Forget every silent connection, and this camera's least recent ones past its limit.

        Anyone can replay a camera's old connections, so their number needs a bound.
        """
        newest_first = sorted(self._connections.items(), key=lambda item: -item[1].received_at)
        same_camera = [
            connection_id
            for connection_id, connection in newest_first
            if connection.hop_key == hop_key
        ]
        surplus = same_camera[_MAX_CONNECTIONS - 1 :]
        self._connections = {
            connection_id: connection
            for connection_id, connection in newest_first
            if connection_id not in surplus and now < connection.received_at + _FORGET_AFTER_S
        }
