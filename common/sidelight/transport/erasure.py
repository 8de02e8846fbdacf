"""Random linear network coding over GF(256), with unequal protection by expanding windows.

A FEC block is a list of units, most valuable first, which `pack_symbols` cuts into *symbols* of one
size. The first *window* is the symbols of the first few units, and each later window includes the
one before. A *repair symbol* is a linear combination of one window's symbols. So the most valuable
symbols are in every combination, and can be solved from fewer of them.

The cost of elimination grows with the square of the number of symbols, so a long block is
interleaved into *generations*, which are coded separately.
"""

import hashlib
import itertools
from bisect import bisect_left
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from sidelight.kernels.galois import MAX_SYMBOLS, EchelonSystem, multiply_matrices
from sidelight.protocol.fec import join_units, split_units

MAX_WINDOWS = 4
DEFAULT_LOSS = 0.2  # the share of datagrams to allow for, until the true loss is known
POINTER_BYTES = 2  # at the start of each symbol
_NO_UNIT_START = 0xFFFF  # the pointer of a symbol in which no unit begins

# Each window is protected for odds of loss that are this many times those expected, and may then
# fail with this probability. A lost key frame spoils seconds of video, whereas lost detail spoils a
# few frames a little.
_ODDS_FACTORS = 2.6, 2.4, 1.0, 0.6
_FAILURE_RISKS = 0.03, 0.25, 0.15, 0.3
# Each symbol costs a header, and the margin for bad luck shrinks with the square root of their
# number. The sum of the two is smallest at (bytes / this) ** (2 / 3) symbols.
_BALANCE_BYTES = 120

_ZERO_TO_ONE = b"\1" + bytes(range(1, 256))  # a table for `bytes.translate`


@dataclass(frozen=True, slots=True)
class SymbolLayout:
    """How a block's symbols fall into windows and generations.

    Generation g has the symbols g, g + generations, and so on. A symbol's *position* is its index
    within its generation.
    """

    ends: tuple[int, ...]  # how many symbols each window holds, including those of the one before
    size: int  # bytes in a symbol

    @property
    def count(self) -> int:
        return self.ends[-1]

    @property
    def generations(self) -> int:
        return _divide_up(self.count, MAX_SYMBOLS)

    def length_of(self, generation: int) -> int:
        return self._count_before(self.count, generation)

    def added_by(self, window: int, generation: int) -> range:
        """Return the positions of the symbols that this window is the first to hold."""
        start = self.ends[window - 1] if window else 0
        end = self.ends[window]
        return range(self._count_before(start, generation), self._count_before(end, generation))

    def _count_before(self, index: int, generation: int) -> int:
        return len(range(generation, index, self.generations))


# Units into symbols, and back.


def pack_symbols(
    windows: Sequence[Sequence[bytes]], capacity: int
) -> tuple[list[bytes], list[int]]:
    """Cut the units that each window adds into symbols. Return those, and the windows' ends.

    A symbol is a pointer, and then `capacity` bytes of the joined units. The pointer gives the
    offset of the first unit that begins in the symbol, so a reader can resynchronise after a gap.
    """
    framed_units = [join_units([unit]) for units in windows for unit in units]
    data = b"".join(framed_units)
    unit_starts = list(itertools.accumulate(map(len, framed_units), initial=0))
    symbols = []
    for start in range(0, len(data), capacity):
        pointer = unit_starts[bisect_left(unit_starts, start)] - start
        if pointer >= capacity:
            pointer = _NO_UNIT_START
        contents = data[start : start + capacity].ljust(capacity, b"\0")
        symbols.append(pointer.to_bytes(POINTER_BYTES) + contents)
    unit_counts = itertools.accumulate(map(len, windows))
    return symbols, [_divide_up(unit_starts[count], capacity) for count in unit_counts]


def unpack_symbols(symbols: Sequence[bytes | None]) -> Iterator[bytes]:
    """Yield the units that are complete. None stands for a symbol that was lost."""
    for _, adjacent in itertools.groupby(symbols, lambda symbol: symbol is None):
        data = bytearray()
        for symbol in filter(None, adjacent):
            # After a gap, skip to the first unit that begins. _NO_UNIT_START skips everything.
            skipped = 0 if data else int.from_bytes(symbol[:POINTER_BYTES])
            data += symbol[POINTER_BYTES + skipped :]
        yield from split_units(bytes(data))


# How much protection to give.


def symbol_capacity(block_bytes: int, max_capacity: int) -> int:
    """Return how many of a block's bytes each symbol should hold."""
    cheapest_count = round((block_bytes / _BALANCE_BYTES) ** (2 / 3))
    symbol_count = max(cheapest_count, _divide_up(block_bytes, max_capacity), 1)
    return _divide_up(block_bytes, symbol_count)


def repair_counts(added_symbols: Sequence[int], loss: float) -> list[int]:
    """Return the number of repair symbols for windows that each add this many source symbols.

    `loss` is the share of datagrams that the path is expected to lose.
    """
    counts = []
    for window, source_count in enumerate(added_symbols):
        odds = _ODDS_FACTORS[window] * loss / (1 - loss)
        design_loss = round(odds / (1 + odds), 2)
        counts.append(_repairs_needed(source_count, design_loss, _FAILURE_RISKS[window]))
    return counts


@lru_cache(maxsize=1024)
def _repairs_needed(source_count: int, loss: float, risk: float) -> int:
    """Return the fewest extra symbols with which `source_count` arrive, except at this risk.

    A window of only a few symbols is held to a lower risk. Repeating them costs little, and one
    fade could take them all.
    """
    if not source_count or not loss:
        return 0
    target = 1 - risk * min(source_count / 6, 1)
    arrival = 1 - loss
    # The negative binomial distribution: `term` is the probability that the last symbol that is
    # needed arrives after exactly `repairs` losses.
    repairs = 0
    term = arrival**source_count
    probability = term
    while probability < target:
        term *= (1 - arrival) * (source_count + repairs) / (repairs + 1)
        repairs += 1
        probability += term
    return repairs


# Coding and solving.


def source_coefficients(position: int) -> bytes:
    """Return the coefficients of the combination that is just the symbol at this position."""
    return bytes(position) + b"\1"


def seeded_coefficients(seed: bytes, count: int) -> bytes:
    """Return pseudo-random coefficients. None is zero, so any one repair replaces any one loss."""
    return hashlib.shake_128(seed).digest(count).translate(_ZERO_TO_ONE)


def linear_combinations(symbols: Sequence[bytes], coefficients: Sequence[bytes]) -> list[bytes]:
    """Return a combination for each row of coefficients. A row has one for each symbol."""
    rows = np.frombuffer(b"".join(symbols), np.uint8).reshape(len(symbols), -1)
    matrix_shape = len(coefficients), len(symbols)
    matrix = np.frombuffer(b"".join(coefficients), np.uint8).reshape(matrix_shape)
    return [row.tobytes() for row in multiply_matrices(matrix, rows)]


class Generation:
    """The combinations received so far of `count` symbols of `size` bytes.

    Each is eliminated as it arrives. A receiver solves them, and a relay recodes them.
    """

    def __init__(self, count: int, size: int) -> None:
        self._system = EchelonSystem(count, size)
        self._filled_rows = 0  # a bit for each row of the system that holds an equation

    def add(self, coefficients: bytes, data: bytes) -> bool:
        """Add a combination, and return whether it is innovative.

        Coefficients that are left off the end are zero.
        """
        if self.is_solved(len(coefficients)):
            return False
        row = self._system.add_equation(coefficients, data)
        if row is None:
            return False
        self._filled_rows |= 1 << row
        return True

    def is_solved(self, end: int) -> bool:
        """Return whether every symbol before this position is known."""
        mask = (1 << end) - 1
        return self._filled_rows & mask == mask

    def symbols(self) -> list[bytes | None]:
        """Return the source symbols, with None for each that cannot be solved yet."""
        rows = self._system.rows
        unknowns = np.count_nonzero(rows[:, : self._system.count], axis=1).tolist()
        return [
            row[self._data_columns].tobytes() if unknown_count == 1 else None
            for row, unknown_count in zip(rows, unknowns, strict=True)
        ]

    def recoded(self, end: int, seed: bytes) -> tuple[bytes, bytes] | None:
        """Return the coefficients and data of a new combination of the symbols before `end`.

        It combines all that is held of them. If nothing is, return None.
        """
        if not self._filled_rows & ((1 << end) - 1):
            return None
        weights = np.frombuffer(seeded_coefficients(seed, end), np.uint8)
        row = multiply_matrices(weights[None], self._system.rows[:end])[0]
        return row[:end].tobytes(), row[self._data_columns].tobytes()

    @property
    def _data_columns(self) -> slice:
        """Where a row's data is. Its coefficients come before, and padding after."""
        return slice(self._system.count, self._system.count + self._system.size)


def _divide_up(dividend: int, divisor: int) -> int:
    return -(-dividend // divisor)
