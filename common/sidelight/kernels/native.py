"""The gate to C. cffi checks no type or shape, so nothing reaches a kernel except through here."""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count, takewhile
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from sidelight.kernels._native import ffi as ffi
from sidelight.kernels._native import lib as lib

Flags: TypeAlias = NDArray[np.bool_]
Floats: TypeAlias = NDArray[np.float32]
Ints: TypeAlias = NDArray[np.int32]

BANDS: int = lib.SL_BANDS

_TABLES = {
    ffi.string(kernels.name).decode(): kernels
    for kernels in takewhile(bool, map(lib.sl_kernel_set, count()))
}
INSTRUCTION_SETS = tuple(_TABLES)  # the instruction sets that this processor runs, fastest last
_in_use = [_TABLES[INSTRUCTION_SETS[-1]]]

_C_ARRAYS: dict[type[np.generic], Any] = {
    kind: ffi.typeof("float[]" if kind is np.float32 else f"{np.dtype(kind).name}_t[]")
    for kind in (np.uint8, np.int16, np.uint16, np.int32, np.uint32, np.uint64, np.float32)
}
_C_ARRAYS[np.bool_] = _C_ARRAYS[np.uint8]


def active_kernels() -> Any:
    """The kernels of the instruction set in use."""
    return _in_use[-1]


@contextmanager
def using(instruction_set: str) -> Iterator[None]:
    """Run one of `SETS` in the whole process for a while, to test or to time it."""
    _in_use.append(_TABLES[instruction_set])
    try:
        yield
    finally:
        _in_use.pop()


def pointer(array: NDArray[Any], kind: type[np.generic], *shape: int) -> Any:
    """A C pointer to a contiguous array that has exactly this type and shape."""
    if array.dtype.type is not kind or array.shape != shape or not array.flags.c_contiguous:
        raise ValueError(
            f"a kernel needs contiguous {kind.__name__}{list(shape)}, "
            f"not {array.dtype}{list(array.shape)} with strides {array.strides}"
        )
    return ffi.from_buffer(_C_ARRAYS[kind], array)


def index_pointer(array: Ints, limit: int) -> Any:
    """A C pointer to numbers that a kernel will use as indices below `limit`."""
    address = pointer(array, np.int32, len(array))
    if len(array) and np.maximum.reduce(array.view(np.uint32)) >= limit:
        raise ValueError(f"a kernel was given an index outside 0 to {limit - 1}")
    return address


def check_range(name: str, value: float, low: float, high: float) -> None:
    if not low <= value <= high:
        raise ValueError(f"a kernel needs {name} from {low} to {high}, not {value}")
