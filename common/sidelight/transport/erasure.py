"""Random linear network coding over GF(256), with unequal protection by expanding windows.

A *shipment* is a list of units, most valuable first, cut into *symbols* of one size. Its first
window is the symbols of its first few units, and each later window takes in the one before. A
repair symbol mixes those of one window, so the valuable ones are in every mixture, and can be
solved from fewer.
"""

import hashlib
from bisect import bisect_left
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import accumulate, count, groupby

import numpy as np

from sidelight.kernels.galois import MAX_SYMBOLS, EchelonSystem, multiply_matrices
from sidelight.protocol.fec import join_units, split_units

# MERGED: How a shipment's symbols fall into windows, and into generations that are coded apart.

MAX_WINDOWS = 4


@dataclass(frozen=True, slots=True)
class SymbolLayout:
    ends: tuple[int, ...]  # how many symbols each window holds, those of the one before included
    size: int  # bytes in a symbol

    @property
    def count(self) -> int:
        return self.ends[-1]

    @property
    def generations(self) -> int:
        """Elimination takes the square of a generation's length, so long shipments are dealt out
        to several: generation g has symbols g, g + generations, and so on.
        """
        return -(-self.count // MAX_SYMBOLS)

    def added_by(self, window: int, generation: int) -> range:
        """The places, within the generation, of the symbols that this window is first to hold."""
        ends = (0, *self.ends)[window : window + 2]
        return range(*(len(range(generation, end, self.generations)) for end in ends))

    def length_of(self, generation: int) -> int:
        return len(range(generation, self.count, self.generations))


# MERGED: Units into symbols, and back from whichever symbols have come.
# MERGED:
# MERGED: Units are joined, each after its length. A symbol starts with the place of the first unit that
# MERGED: begins in it, so a reader finds its footing again after a gap.

POINTER_BYTES = 2
_NO_START = 0xFFFF


def pack_symbols(windows: Sequence[Sequence[bytes]], room: int) -> tuple[list[bytes], list[int]]:
    """Symbols with `room` bytes after the pointer, and how many hold the units up to each window's
    end. `windows` has the units that each adds.
    """
    parts = [join_units([unit]) for units in windows for unit in units]
    data, starts = b"".join(parts), list(accumulate(map(len, parts), initial=0))
    symbols = []
    for at in range(0, len(data), room):
        first = starts[bisect_left(starts, at)] - at
        pointer = (first if first < room else _NO_START).to_bytes(POINTER_BYTES)
        symbols.append(pointer + data[at : at + room].ljust(room, b"\0"))
    return symbols, [-(-starts[count] // room) for count in accumulate(map(len, windows))]


def unpack_symbols(symbols: Sequence[bytes | None]) -> Iterator[bytes]:
    """The units that are whole."""
    for _, run in groupby(symbols, lambda symbol: symbol is None):
        data = bytearray()
        for symbol in filter(None, run):
            skipped = 0 if data else int.from_bytes(symbol[:POINTER_BYTES])
            data += symbol[POINTER_BYTES + skipped :]
        yield from split_units(bytes(data))


# MERGED: How large symbols should be, and how many repair symbols each window gets.

DEFAULT_LOSS = 0.2
# Each window is built for odds of loss that are this many times those expected, and may then fail
# this often. A lost key frame spoils seconds of video; lost detail, a few frames a little.
ODDS = 2.6, 2.4, 1.0, 0.6
RISKS = 0.03, 0.25, 0.15, 0.3
# Headers are paid for each symbol, and the margin for bad luck shrinks with the root of their
# number. The sum is least at (bytes / this) ** (2 / 3) symbols.
_BALANCE = 120


def symbol_capacity(total: int, most: int) -> int:
    """The bytes of a shipment of `total` that each symbol should hold."""
    symbols = max(round((total / _BALANCE) ** (2 / 3)), -(-total // most), 1)
    return -(-total // symbols)


def repair_counts(added: Sequence[int], loss: float) -> list[int]:
    """For windows that each add this many symbols, on a link that loses this share."""
    counts: list[int] = []
    for window, own in enumerate(added):
        odds = ODDS[window] * loss / (1 - loss)
        counts.append(_spare(own, round(odds / (1 + odds), 2), RISKS[window]))
    return counts


@lru_cache(maxsize=1024)
def _spare(needed: int, loss: float, risk: float) -> int:
    """The fewest more with which `needed` arrive, but for this risk. A lone symbol is sent over
    and over, as that costs little and a fade would take all of a few.
    """
    if not needed or not loss:
        return 0
    arrive, chance, term = 1 - loss, 0.0, (1 - loss) ** needed
    for spare in count():  # the last one that is needed arrives after `spare` losses
        chance += term
        if chance >= 1 - risk * min(needed / 6, 1):
            break
        term *= (1 - arrive) * (needed + spare) / (spare + 1)
    return spare


# MERGED: The symbols of one generation: mixed by a sender or a relay, and solved by a receiver.

_NEVER_ZERO = b"\1" + bytes(range(1, 256))


def seeded_coefficients(seed: bytes, count: int) -> bytes:
    """As good as random, and none is zero, so any one mixture makes up for any one symbol."""
    return hashlib.shake_128(seed).digest(count).translate(_NEVER_ZERO)


def source_coefficients(place: int) -> bytes:
    return bytes(place) + b"\1"


def linear_combinations(symbols: Sequence[bytes], factors: Sequence[bytes]) -> list[bytes]:
    """One for each row of factors, which are as many as the symbols."""
    rows = np.frombuffer(b"".join(symbols), np.uint8).reshape(len(symbols), -1)
    matrix = np.frombuffer(b"".join(factors), np.uint8).reshape(len(factors), len(symbols))
    return [row.tobytes() for row in multiply_matrices(matrix, rows)]


class Generation:
    """What has come of one. Each mixture is eliminated as it arrives."""

    def __init__(self, count: int, size: int) -> None:
        self._system = EchelonSystem(count, size)
        self._held = 0  # a bit for each row that is in use

    def add(self, factors: bytes, data: bytes) -> bool:
        """Whether it told anything new. Factors that are left off the end are zero."""
        if (
            self.is_solved(len(factors))
            or (row := self._system.add_equation(factors, data)) is None
        ):
            return False
        self._held |= 1 << row
        return True

    def is_solved(self, end: int) -> bool:
        """Whether every symbol before this place is known."""
        return ~self._held & (1 << end) - 1 == 0

    def symbols(self) -> list[bytes | None]:
        """With None for those that cannot be solved yet."""
        rows, count, size = self._system.rows, self._system.count, self._system.size
        alone = np.count_nonzero(rows[:, :count], axis=1) == 1
        return [
            row[count : count + size].tobytes() if is_alone else None
            for row, is_alone in zip(rows, alone.tolist(), strict=True)
        ]

    def recoded(self, end: int, seed: bytes) -> tuple[bytes, bytes] | None:
        """The factors and data of a new mixture of all that is held within a window, if any is."""
        if not self._held & (1 << end) - 1:
            return None
        factors = np.frombuffer(seeded_coefficients(seed, end), np.uint8)
        row, count = (
            multiply_matrices(factors[None], self._system.rows[:end])[0],
            self._system.count,
        )
        return row[:end].tobytes(), row[count : count + self._system.size].tobytes()
