"""Cuts shipments into pieces, and says when each is due.

Every window's pieces are spread over the whole time that the shipment has, so that a fade takes a
little of each. The first window's go on for a while longer, in among the next shipment's.
"""

import heapq
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import count

from sidelight.kernels.galois import MAX_SYMBOLS
from sidelight.keys.hierarchy import TAG_BYTES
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
from sidelight.transport.erasure import SymbolLayout, linear_combinations

FIRST_WINDOW_TAIL_S = 0.5  # how much longer the first window takes
_OVERDUE_S = 0.4, 0.1  # a piece that the path holds up for longer is dropped: first window, others
_MOST_QUEUED = 64 << 20  # bytes


@dataclass(frozen=True, slots=True)
class OutgoingFecBlock:
    substream: int
    windows: Sequence[Sequence[bytes]]  # the units that each adds, most valuable first
    span_s: float  # over which to send it

    @property
    def units(self) -> list[bytes]:
        return [unit for units in self.windows for unit in units]


@dataclass(frozen=True, slots=True)
class SealedFecBlock:
    """A shipment as sealed symbols."""

    lane: int
    number: int
    layout: SymbolLayout
    symbols: list[bytes]

    @classmethod
    def of(
        cls, shipment: OutgoingFecBlock, number: int, seal: PacketCipher, largest: int
    ) -> "SealedFecBlock":
        """No datagram of it will be over `largest` bytes, even once a relay has recoded it."""
        framing = erasure.POINTER_BYTES + TAG_BYTES
        most = largest - ENVELOPE_BYTES - SYMBOL_HEADER_BYTES - MAX_SYMBOLS - framing
        room = erasure.symbol_capacity(len(join_units(shipment.units)), most)
        plain, ends = erasure.pack_symbols(shipment.windows, room)
        while len(ends) > 1 and ends[-1] == ends[-2]:
            ends.pop()
        symbols = [
            seal.seal(symbol_nonce(shipment.substream, number, index), symbol)
            for index, symbol in enumerate(plain)
        ]
        return cls(shipment.substream, number, SymbolLayout(tuple(ends), room + framing), symbols)

    def pieces(self, path: int, loss: float, is_systematic: bool) -> Iterator[CodedSymbol]:
        """Enough for one path to bring it all. A second path's are all mixtures, so that whatever
        comes by it adds to whatever came by the first.
        """
        layout = self.layout
        for generation in range(layout.generations):
            symbols = self.symbols[generation :: layout.generations]
            added = [layout.added_by(window, generation) for window in range(len(layout.ends))]
            repairs = erasure.repair_counts(list(map(len, added)), loss)
            for window, (places, spare) in enumerate(zip(added, repairs, strict=True)):
                total, plain = len(places) + spare, len(places) * is_systematic
                blank = self.lane, self.number, layout, generation, window
                for ordinal in range(plain):
                    yield CodedSymbol(
                        *blank, ordinal, total, 0, SymbolForm.SOURCE, symbols[places[ordinal]]
                    )
                rest = [
                    CodedSymbol(*blank, n, total, 0, SymbolForm.SEEDED, b"")
                    for n in range(plain, total)
                ]
                if rest:
                    mixed = linear_combinations(
                        symbols[: places.stop], [own.coefficients(path) for own in rest]
                    )
                    yield from (replace(a, data=b) for a, b in zip(rest, mixed, strict=True))


class SymbolScheduler:
    """The pieces that wait for one path."""

    def __init__(self) -> None:
        self.dropped = 0
        self._queue: list[tuple[float, int, float, CodedSymbol]] = []
        self._order, self._size = count(), 0

    @property
    def due_at(self) -> float:
        return self._queue[0][0] if self._queue else math.inf

    def add(self, pieces: Iterator[CodedSymbol], span_s: float, now: float) -> int:
        """Returns their bytes, roughly, with those of UDP and IP."""
        size = 0
        for piece in pieces:
            span = span_s + FIRST_WINDOW_TAIL_S * (piece.window == 0)
            turn = (piece.generation + 0.5) / piece.layout.generations
            at = now + span * (piece.ordinal + turn) / piece.total
            size += piece.layout.size + 50
            if self._size > _MOST_QUEUED:
                self.dropped += 1
                continue
            self._size += piece.layout.size
            heapq.heappush(self._queue, (at, next(self._order), now + span, piece))
        return size

    def take(self, now: float, is_held_up: bool) -> CodedSymbol | None:
        while self.due_at <= now:
            at, _, end, piece = heapq.heappop(self._queue)
            self._size -= piece.layout.size
            if not is_held_up or now - at <= _OVERDUE_S[piece.window > 0]:
                return replace(piece, remaining_s=end - now)
            self.dropped += 1
        return None
