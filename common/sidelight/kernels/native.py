"""Loads the C kernels, and checks the arguments that are passed to them.

Neither cffi nor the kernels check a type, a shape or a range. So no array reaches a kernel except
through `pointer`, and every number that could lead one out of bounds goes through `check_range`.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sidelight.kernels._native import ffi as ffi
from sidelight.kernels._native import lib as lib

type Flags = NDArray[np.bool_]
type Floats = NDArray[np.float32]
type Ints = NDArray[np.int32]

BANDS: int = lib.SL_BANDS  # the samples of a block, and the coefficients of its transform

_C_ARRAY_TYPES: dict[type[np.generic], Any] = {
    np.bool_: ffi.typeof("uint8_t[]"),
    np.uint8: ffi.typeof("uint8_t[]"),
    np.int16: ffi.typeof("int16_t[]"),
    np.uint16: ffi.typeof("uint16_t[]"),
    np.int32: ffi.typeof("int32_t[]"),
    np.uint32: ffi.typeof("uint32_t[]"),
    np.uint64: ffi.typeof("uint64_t[]"),
    np.float32: ffi.typeof("float[]"),
}


def _load_kernel_tables() -> dict[str, Any]:
    """Return the table of kernels for each instruction set that this processor runs."""
    tables: dict[str, Any] = {}
    while table := lib.sl_kernel_set(len(tables)):
        tables[ffi.string(table.name).decode()] = table
    return tables


_KERNEL_TABLES = _load_kernel_tables()
INSTRUCTION_SETS = tuple(_KERNEL_TABLES)  # plain C is the first, and the fastest is the last
_table_stack = [_KERNEL_TABLES[INSTRUCTION_SETS[-1]]]


def active_kernels() -> Any:
    """Return the table of kernels for the instruction set that is in use."""
    return _table_stack[-1]


@contextmanager
def using(instruction_set: str) -> Iterator[None]:
    """Use one of `INSTRUCTION_SETS` in the whole process for a while, to test it or to time it."""
    _table_stack.append(_KERNEL_TABLES[instruction_set])
    try:
        yield
    finally:
        _table_stack.pop()


def pointer(array: NDArray[Any], dtype: type[np.generic], *shape: int) -> Any:
    """Return a C pointer to an array, which must be contiguous and of this type and shape."""
    if array.dtype.type is not dtype or array.shape != shape or not array.flags.c_contiguous:
        raise ValueError(
            f"a kernel needs contiguous {dtype.__name__}{list(shape)}, "
            f"not {array.dtype}{list(array.shape)} with strides {array.strides}"
        )
    return ffi.from_buffer(_C_ARRAY_TYPES[dtype], array)


def index_pointer(array: Ints, limit: int) -> Any:
    """Return a C pointer to indices, which must all be under `limit`."""
    address = pointer(array, np.int32, len(array))
    # As unsigned numbers, negative ones are over the limit too.
    if len(array) and np.maximum.reduce(array.view(np.uint32)) >= limit:
        raise ValueError(f"a kernel was given an index outside 0 to {limit - 1}")
    return address


def check_range(name: str, value: float, low: float, high: float) -> None:
    if not low <= value <= high:
        raise ValueError(f"a kernel needs {name} from {low} to {high}, not {value}")
