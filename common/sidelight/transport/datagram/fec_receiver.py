"""The pieces of one shipment that have come so far, by whatever path."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

from sidelight.limits import MAX_MESSAGE
from sidelight.transport import erasure
from sidelight.transport.datagram.fec_sender import FIRST_WINDOW_TAIL_S
from sidelight.transport.datagram.packets import CodedSymbol, PacketCipher, SymbolForm, symbol_nonce
from sidelight.transport.erasure import Generation, SymbolLayout


class ReassemblyBuffer:
    def __init__(self, layout: SymbolLayout) -> None:
        self.layout = layout
        self.sources = 0  # symbols that came as they are
        self._generations: dict[int, Generation] | None = {}
        self._seen: set[tuple[int, int, int, int]] = set()

    @property
    def size(self) -> int:
        """The bytes that it may come to hold."""
        return 0 if self._generations is None else self.layout.count * (self.layout.size + 128)

    def add(self, piece: CodedSymbol, path: int) -> bool:
        """False for one that has come before."""
        place = path, piece.generation, piece.window, piece.ordinal
        if place in self._seen or piece.layout != self.layout:
            return False
        self._seen.add(place)
        if self._generations is not None:
            is_news = self.generation(piece.generation).add(piece.coefficients(path), piece.data)
            self.sources += is_news and piece.form is SymbolForm.SOURCE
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
        """After this, pieces are only counted."""
        symbols: list[bytes | None] = [None] * self.layout.count
        for number, generation in (self._generations or {}).items():
            symbols[number :: self.layout.generations] = generation.symbols()
        self._generations = None
        return symbols


# MERGED: One lane's shipments at the receiver. They leave in order, each once it is whole, or once no
# MERGED: more of it can be expected.

LATE_S = 0.12  # that a piece may take beyond those before it
_REMEMBERED = 16  # shipments, open or gone, whose pieces are told from replays
_MOST_OPEN = 4 * MAX_MESSAGE  # bytes


@dataclass(slots=True)
class FecStats:
    """Totals of shipments, and of their symbols."""

    shipments: int = 0
    damaged_shipments: int = 0  # those that are lost altogether too
    symbols: int = 0
    recovered_symbols: int = 0  # solved from mixtures
    lost_symbols: int = 0


@dataclass(slots=True)
class _PendingFecBlock:
    gathering: ReassemblyBuffer
    first_at: float
    ends: dict[bool, float] = field(default_factory=dict)  # of the first window, and of the others

    @property
    def due_at(self) -> float:
        if self.gathering.is_solved(len(self.gathering.layout.ends) - 1):
            return -math.inf
        first = self.ends[True] if True in self.ends else self.ends[False] + FIRST_WINDOW_TAIL_S
        others = self.ends.get(False, first - FIRST_WINDOW_TAIL_S)
        return LATE_S + (others if self.gathering.is_solved(0) else max(first, others))


class FecReceiver:
    """Shipments before `first` are refused."""

    def __init__(self, lane: int, seal: PacketCipher, recovery: FecStats, first: int) -> None:
        self.next_block = first
        self._lane, self._seal, self._recovery = lane, seal, recovery
        self._open: dict[int, _PendingFecBlock] = {}
        self._gone: dict[int, ReassemblyBuffer] = {}
        self._has_begun = False

    def add(self, piece: CodedSymbol, path: int, now: float) -> bool:
        """False for a replay, and for one that there is no room for."""
        if piece.block_number < self.next_block:
            return piece.block_number in self._gone and self._gone[piece.block_number].add(
                piece, path
            )
        if (own := self._open.get(piece.block_number)) is None:
            own = _PendingFecBlock(ReassemblyBuffer(piece.layout), now)
            held = own.gathering.size + sum(other.gathering.size for other in self._open.values())
            if len(self._open) >= _REMEMBERED or held > _MOST_OPEN:
                return False
            self._open[piece.block_number] = own
        if is_new := own.gathering.add(piece, path):
            own.ends[not piece.window] = max(
                own.ends.get(not piece.window, 0), now + piece.remaining_s
            )
        return is_new

    @property
    def due_at(self) -> float:
        if not self._open:
            return math.inf
        own = self._open[number := min(self._open)]
        # One of which nothing has come may still send the end of its first window.
        may_follow = number > self.next_block and (self._has_begun or number == 1)
        return max(
            own.due_at, own.first_at + FIRST_WINDOW_TAIL_S + LATE_S if may_follow else -math.inf
        )

    def deliveries(self, now: float) -> Iterator[list[bytes]]:
        """The units that are whole, of each shipment that is due."""
        while self._open and self.due_at <= now:
            gathering = self._open.pop(number := min(self._open)).gathering
            symbols = [
                sealed and self._seal.open(symbol_nonce(self._lane, number, index), sealed)
                for index, sealed in enumerate(gathering.take_symbols())
            ]
            lost = symbols.count(None)
            if lost < len(symbols):  # until a seal has opened, the number is a relay's word
                self._count(number - self.next_block if self._has_begun else 0, gathering, lost)
                self.next_block, self._has_begun, self._gone[number] = number + 1, True, gathering
                if len(self._gone) > _REMEMBERED:
                    del self._gone[min(self._gone)]
                yield list(erasure.unpack_symbols(symbols))

    def _count(self, skipped: int, gathering: ReassemblyBuffer, lost: int) -> None:
        totals, count = self._recovery, gathering.layout.count
        totals.shipments += skipped + 1
        totals.damaged_shipments += skipped + bool(lost)
        totals.symbols += count
        totals.recovered_symbols += max(count - lost - gathering.sources, 0)
        totals.lost_symbols += lost
