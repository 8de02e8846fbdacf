"""Cuts FEC blocks into coded symbols, and decides when each is sent.

Every window's symbols are spread over the whole time that the block has, so that a fade takes a
little of each window. The first window's go on for a while longer, among the next block's.
"""

import heapq
import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

from sidelight.kernels.galois import MAX_SYMBOLS
from sidelight.keys.sealing import TAG_BYTES
from sidelight.protocol.fec import join_units
from sidelight.transport import erasure
from sidelight.transport.datagram.packets import (
    ENVELOPE_BYTES,
    SYMBOL_HEADER_BYTES,
    CodedSymbol,
    PacketCipher,
    SymbolForm,
    symbol_nonce,
)
from sidelight.transport.erasure import SymbolLayout

FIRST_WINDOW_TAIL_S = 0.5  # how much longer the first window takes than the others
# A symbol that the path's rate limit delays for longer than this is dropped.
_MAX_FIRST_WINDOW_DELAY_S = 0.4
_MAX_DELAY_S = 0.1
_MAX_QUEUED_BYTES = 64 << 20
_TYPICAL_HEADER_BYTES = 50  # of a symbol's datagram, with those of UDP and IP


@dataclass(frozen=True, slots=True)
class OutgoingFecBlock:
    """A FEC block that is ready to send, with its units ranked by value."""

    substream: int
    windows: Sequence[Sequence[bytes]]  # the units that each window adds, most valuable first
    span_s: float  # the time over which to send it

    @property
    def units(self) -> list[bytes]:
        return [unit for units in self.windows for unit in units]


@dataclass(frozen=True, slots=True)
class SealedFecBlock:
    """A FEC block as encrypted source symbols. Relays can combine them, but not read them."""

    substream: int
    number: int
    layout: SymbolLayout
    symbols: list[bytes]

    @classmethod
    def seal(
        cls, block: OutgoingFecBlock, number: int, cipher: PacketCipher, max_datagram_bytes: int
    ) -> Self:
        """Choose a symbol size that fits a datagram even with a relay's coefficients added."""
        framing_bytes = erasure.POINTER_BYTES + TAG_BYTES
        header_bytes = ENVELOPE_BYTES + SYMBOL_HEADER_BYTES + MAX_SYMBOLS
        capacity = erasure.symbol_capacity(
            len(join_units(block.units)), max_datagram_bytes - header_bytes - framing_bytes
        )
        plain_symbols, ends = erasure.pack_symbols(block.windows, capacity)
        while len(ends) > 1 and ends[-1] == ends[-2]:
            ends.pop()  # The last window adds no symbol.
        symbols = [
            cipher.seal(symbol_nonce(block.substream, number, index), symbol)
            for index, symbol in enumerate(plain_symbols)
        ]
        layout = SymbolLayout(tuple(ends), capacity + framing_bytes)
        return cls(block.substream, number, layout, symbols)

    def coded_symbols(self, path: int, loss: float, is_systematic: bool) -> Iterator[CodedSymbol]:
        """Yield enough symbols for one path with this loss to deliver the whole block.

        Only one path should be systematic, which means that it carries the source symbols. Any
        other carries only combinations, so that whatever it delivers adds to the first path's.
        """
        windows = range(len(self.layout.ends))
        for generation in range(self.layout.generations):
            source_counts = [len(self.layout.added_by(window, generation)) for window in windows]
            repair_counts = erasure.repair_counts(source_counts, loss)
            for window in windows:
                total = source_counts[window] + repair_counts[window]
                yield from self._window_symbols(generation, window, total, path, is_systematic)

    def _window_symbols(
        self, generation: int, window: int, total: int, path: int, is_systematic: bool
    ) -> Iterator[CodedSymbol]:
        def coded(ordinal: int, form: SymbolForm, data: bytes) -> CodedSymbol:
            return CodedSymbol(
                substream=self.substream,
                block_number=self.number,
                layout=self.layout,
                generation=generation,
                window=window,
                ordinal=ordinal,
                total=total,
                remaining_s=0,  # The scheduler fills it in.
                form=form,
                data=data,
            )

        sources = self.symbols[generation :: self.layout.generations]
        positions = self.layout.added_by(window, generation)
        source_count = len(positions) if is_systematic else 0
        for ordinal in range(source_count):
            yield coded(ordinal, SymbolForm.SOURCE, sources[positions[ordinal]])

        repairs = [coded(ordinal, SymbolForm.SEEDED, b"") for ordinal in range(source_count, total)]
        if repairs:
            coefficients = [repair.coefficients(path) for repair in repairs]
            combinations = erasure.linear_combinations(sources[: positions.stop], coefficients)
            for repair, data in zip(repairs, combinations, strict=True):
                yield replace(repair, data=data)


class _ScheduledSymbol(NamedTuple):
    """An entry in the scheduler's heap."""

    due_at: float
    sequence: int  # breaks ties
    window_ends_at: float
    symbol: CodedSymbol


class SymbolScheduler:
    """The coded symbols that wait for one path, in the order in which they fall due."""

    def __init__(self) -> None:
        self.dropped = 0
        self._heap: list[_ScheduledSymbol] = []
        self._sequence = itertools.count()
        self._queued_bytes = 0

    @property
    def due_at(self) -> float:
        return self._heap[0].due_at if self._heap else math.inf

    def add(self, symbols: Iterator[CodedSymbol], span_s: float, now: float) -> int:
        """Spread a block's symbols over `span_s`. Return roughly their bytes on the network."""
        network_bytes = 0
        for symbol in symbols:
            network_bytes += symbol.layout.size + _TYPICAL_HEADER_BYTES
            if self._queued_bytes > _MAX_QUEUED_BYTES:
                self.dropped += 1
                continue
            window_s = span_s + FIRST_WINDOW_TAIL_S if symbol.window == 0 else span_s
            phase = (symbol.generation + 0.5) / symbol.layout.generations  # staggers generations
            due_at = now + window_s * (symbol.ordinal + phase) / symbol.total
            entry = _ScheduledSymbol(due_at, next(self._sequence), now + window_s, symbol)
            heapq.heappush(self._heap, entry)
            self._queued_bytes += symbol.layout.size
        return network_bytes

    def take(self, now: float, is_rate_limited: bool) -> CodedSymbol | None:
        """Return the next symbol that is due. Under a rate limit, drop those that are too late."""
        while self.due_at <= now:
            due_at, _, window_ends_at, symbol = heapq.heappop(self._heap)
            self._queued_bytes -= symbol.layout.size
            max_delay_s = _MAX_FIRST_WINDOW_DELAY_S if symbol.window == 0 else _MAX_DELAY_S
            if not is_rate_limited or now - due_at <= max_delay_s:
                return replace(symbol, remaining_s=window_ends_at - now)
            self.dropped += 1
        return None
