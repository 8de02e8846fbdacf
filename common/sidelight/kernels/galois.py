"""Linear algebra over GF(256), for erasure coding. Matrices are arrays of bytes."""

import numpy as np
from numpy.typing import NDArray

from sidelight.kernels.native import active_kernels, check_range, ffi, lib, pointer

type Bytes = NDArray[np.uint8]

MAX_SYMBOLS: int = lib.SL_GENERATION  # the unknowns that a system may have
_VECTOR_BYTES = 32  # rows are padded to a multiple of this, so that no kernel has a slow tail


def multiply_matrices(factors: Bytes, rows: Bytes) -> Bytes:
    """Return the product of `factors`, (outputs, count), and `rows`, (count, size)."""
    count, size = rows.shape
    outputs = len(factors)
    product = np.zeros((outputs, size), np.uint8)
    lib.sl_mix(
        active_kernels(),
        pointer(factors, np.uint8, outputs, count),
        outputs,
        pointer(rows, np.uint8, count, size),
        count,
        size,
        pointer(product, np.uint8, outputs, size),
    )
    return product


class EchelonSystem:
    """Linear equations in `count` unknowns of `size` bytes each, reduced as they are added.

    Row p of `rows` is all zero, or is an equation whose last unknown is p: its factors, and then
    its data.
    """

    def __init__(self, count: int, size: int) -> None:
        check_range("a count", count, 1, MAX_SYMBOLS)
        self.count = count
        self.size = size
        padding = -(count + size) % _VECTOR_BYTES
        self._row_bytes = count + size + padding
        self.rows: Bytes = np.zeros((count, self._row_bytes), np.uint8)
        self._c_rows = pointer(self.rows, np.uint8, count, self._row_bytes)

    def add_equation(self, factors: bytes, data: bytes) -> int | None:
        """Return the row that the equation becomes, or None if it follows from the others."""
        if len(factors) > self.count or len(data) != self.size:
            raise ValueError("a kernel needs an equation of the system's own shape")
        equation = factors.ljust(self.count, b"\0") + data
        padded = bytearray(equation.ljust(self._row_bytes, b"\0"))
        row: int = lib.sl_absorb(
            active_kernels(),
            self._c_rows,
            self.count,
            self._row_bytes,
            ffi.from_buffer("uint8_t[]", padded),
        )
        return row if row >= 0 else None
