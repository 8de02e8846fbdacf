"""Matrices over GF(256), as arrays of bytes."""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from sidelight.kernels.native import active_kernels, check_range, ffi, lib, pointer

Bytes: TypeAlias = NDArray[np.uint8]

MAX_SYMBOLS: int = lib.SL_GENERATION
_VECTOR = 32  # bytes; rows are padded to this, so that no kernel has a slow tail


def multiply_matrices(factors: Bytes, rows: Bytes) -> Bytes:
    """The product of (outputs, count) and (count, size)."""
    (count, size), outputs = rows.shape, len(factors)
    out = np.zeros((outputs, size), np.uint8)
    lib.sl_mix(
        active_kernels(),
        pointer(factors, np.uint8, outputs, count),
        outputs,
        pointer(rows, np.uint8, count, size),
        count,
        size,
        pointer(out, np.uint8, outputs, size),
    )
    return out


class EchelonSystem:
    """Equations in `count` unknowns of `size` bytes, reduced as they come.

    Row p is all zero, or is an equation whose last unknown is p.
    """

    def __init__(self, count: int, size: int) -> None:
        check_range("a count", count, 1, MAX_SYMBOLS)
        self.count, self.size = count, size
        self._width = count + size + -(count + size) % _VECTOR
        self.rows: Bytes = np.zeros((count, self._width), np.uint8)
        self._c = pointer(self.rows, np.uint8, count, self._width)

    def add_equation(self, factors: bytes, data: bytes) -> int | None:
        """The row that the equation becomes, or None if it follows from the others."""
        if len(factors) > self.count or len(data) != self.size:
            raise ValueError("a kernel needs an equation of the system's own shape")
        row = bytearray((factors.ljust(self.count, b"\0") + data).ljust(self._width, b"\0"))
        place: int = lib.sl_absorb(
            active_kernels(), self._c, self.count, self._width, ffi.from_buffer("uint8_t[]", row)
        )
        return place if place >= 0 else None
