"""Reassembles FEC blocks from the coded symbols that arrive, by whatever path.

A substream's blocks are delivered in order. Each leaves once it is complete, or once no more of it
can be expected: every symbol says how long its window will go on.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from sidelight.limits import MAX_MESSAGE
from sidelight.transport.datagram.fec_sender import FIRST_WINDOW_TAIL_S
from sidelight.transport.datagram.packets import CodedSymbol, PacketCipher, SymbolForm, symbol_nonce
from sidelight.transport.erasure import Generation, SymbolLayout, unpack_symbols

_JITTER_S = 0.12  # how much longer a symbol may take on its way than those before it
_MAX_BLOCKS = 16  # that are pending, and also that are remembered after delivery to detect replays
_MAX_PENDING_BYTES = 4 * MAX_MESSAGE
_ROW_OVERHEAD_BYTES = 128  # for a symbol's coefficients and padding


@dataclass(slots=True)
class FecStats:
    """Totals of the FEC blocks on a connection, and of their source symbols.

    The fields' names are public: they appear among a camera's statistics in the API.
    """

    shipments: int = 0  # FEC blocks
    damaged_shipments: int = 0  # including those that were lost altogether
    symbols: int = 0
    recovered_symbols: int = 0  # solved from combinations
    lost_symbols: int = 0


class ReassemblyBuffer:
    """The coded symbols of one FEC block that have arrived so far."""

    def __init__(self, layout: SymbolLayout) -> None:
        self.layout = layout
        self.source_count = 0  # source symbols that arrived uncoded
        self._generations: dict[int, Generation] | None = {}  # None after `take_symbols`
        self._received: set[tuple[int, int, int, int]] = set()  # path, generation, window, ordinal

    @property
    def max_bytes(self) -> int:
        """The memory that it may come to need."""
        if self._generations is None:
            return 0
        return self.layout.count * (self.layout.size + _ROW_OVERHEAD_BYTES)

    def add(self, symbol: CodedSymbol, path: int) -> bool:
        """Add a symbol. Return False if it is a repeat, or has another layout."""
        identity = path, symbol.generation, symbol.window, symbol.ordinal
        if identity in self._received or symbol.layout != self.layout:
            return False
        self._received.add(identity)
        if self._generations is not None:
            generation = self.generation(symbol.generation)
            is_innovative = generation.add(symbol.coefficients(path), symbol.data)
            if is_innovative and symbol.form is SymbolForm.SOURCE:
                self.source_count += 1
        return True

    def generation(self, number: int) -> Generation:
        assert self._generations is not None
        if number not in self._generations:
            self._generations[number] = Generation(self.layout.length_of(number), self.layout.size)
        return self._generations[number]

    def is_solved(self, window: int) -> bool:
        return all(
            self.generation(number).is_solved(self.layout.added_by(window, number).stop)
            for number in range(self.layout.generations)
        )

    def take_symbols(self) -> list[bytes | None]:
        """Return the source symbols, with None for the unsolved. Then `add` only spots repeats."""
        symbols: list[bytes | None] = [None] * self.layout.count
        for number, generation in (self._generations or {}).items():
            symbols[number :: self.layout.generations] = generation.symbols()
        self._generations = None
        return symbols


@dataclass(slots=True)
class _PendingFecBlock:
    """A block that has not been delivered yet, and when its windows are expected to end."""

    buffer: ReassemblyBuffer
    first_symbol_at: float
    first_window_ends_at: float | None = None
    other_windows_end_at: float | None = None

    @property
    def due_at(self) -> float:
        if self.buffer.is_solved(len(self.buffer.layout.ends) - 1):
            return -math.inf
        # If nothing has come of the first window, or of the others, one end implies the other.
        first_end = self.first_window_ends_at
        others_end = self.other_windows_end_at
        if first_end is None:
            assert others_end is not None
            first_end = others_end + FIRST_WINDOW_TAIL_S
        if others_end is None:
            others_end = first_end - FIRST_WINDOW_TAIL_S
        if self.buffer.is_solved(0):
            return _JITTER_S + others_end
        return _JITTER_S + max(first_end, others_end)

    def add(self, symbol: CodedSymbol, path: int, now: float) -> bool:
        if not self.buffer.add(symbol, path):
            return False
        ends_at = now + symbol.remaining_s
        if symbol.window == 0:
            self.first_window_ends_at = max(self.first_window_ends_at or 0, ends_at)
        else:
            self.other_windows_end_at = max(self.other_windows_end_at or 0, ends_at)
        return True


class FecReceiver:
    """Receives one substream's blocks, from `first_block` on, and counts them in `stats`."""

    def __init__(
        self, substream: int, cipher: PacketCipher, stats: FecStats, first_block: int
    ) -> None:
        self.next_block = first_block
        self._substream = substream
        self._cipher = cipher
        self._stats = stats
        self._pending: dict[int, _PendingFecBlock] = {}
        self._delivered: dict[int, ReassemblyBuffer] = {}
        self._has_delivered = False

    @property
    def due_at(self) -> float:
        """When the oldest pending block must be delivered."""
        if not self._pending:
            return math.inf
        number = min(self._pending)
        block = self._pending[number]
        # An earlier block of which nothing has come may still send the tail of its first window.
        # A receiver that has joined a stream midway does not wait for that.
        if number > self.next_block and (self._has_delivered or number == 1):
            return max(block.due_at, block.first_symbol_at + FIRST_WINDOW_TAIL_S + _JITTER_S)
        return block.due_at

    def add(self, symbol: CodedSymbol, path: int, now: float) -> bool:
        """Add a symbol. Return False if it is a replay, or if there is no room for its block."""
        number = symbol.block_number
        if number < self.next_block:
            return number in self._delivered and self._delivered[number].add(symbol, path)
        if number not in self._pending:
            buffer = ReassemblyBuffer(symbol.layout)
            if not self._has_room_for(buffer):
                return False
            self._pending[number] = _PendingFecBlock(buffer, first_symbol_at=now)
        return self._pending[number].add(symbol, path, now)

    def deliveries(self, now: float) -> Iterator[list[bytes]]:
        """Yield the complete units of each block that is due."""
        while self._pending and self.due_at <= now:
            number = min(self._pending)
            buffer = self._pending.pop(number).buffer
            symbols = [
                sealed and self._cipher.open(symbol_nonce(self._substream, number, index), sealed)
                for index, sealed in enumerate(buffer.take_symbols())
            ]
            lost_count = symbols.count(None)
            if lost_count == len(symbols):
                continue  # Until a symbol opens, a relay could have made up the block's number.
            self._count(number, buffer, lost_count)
            self._mark_delivered(number, buffer)
            yield list(unpack_symbols(symbols))

    def _has_room_for(self, buffer: ReassemblyBuffer) -> bool:
        pending_bytes = sum(block.buffer.max_bytes for block in self._pending.values())
        return (
            len(self._pending) < _MAX_BLOCKS
            and pending_bytes + buffer.max_bytes <= _MAX_PENDING_BYTES
        )

    def _count(self, number: int, buffer: ReassemblyBuffer, lost_count: int) -> None:
        missing_blocks = number - self.next_block if self._has_delivered else 0
        symbol_count = buffer.layout.count
        self._stats.shipments += missing_blocks + 1
        self._stats.damaged_shipments += missing_blocks
        if lost_count:
            self._stats.damaged_shipments += 1
        self._stats.symbols += symbol_count
        self._stats.recovered_symbols += max(symbol_count - lost_count - buffer.source_count, 0)
        self._stats.lost_symbols += lost_count

    def _mark_delivered(self, number: int, buffer: ReassemblyBuffer) -> None:
        self.next_block = number + 1
        self._has_delivered = True
        self._delivered[number] = buffer
        if len(self._delivered) > _MAX_BLOCKS:
            del self._delivered[min(self._delivered)]
