"""Contours, rasters and the shape-adaptive wavelet. A map is (height, width) of uint16."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from sidelight.kernels.native import Ints, check_range, ffi, lib, pointer
from sidelight.limits import MAX_VIDEO_SIDE

Map: TypeAlias = NDArray[np.uint16]
Bytes: TypeAlias = NDArray[np.uint8]
Words: TypeAlias = NDArray[np.uint32]

HISTORIES: int = lib.SL_CHAIN_HISTORIES
MODEL_WORDS: int = ffi.sizeof("sl_chain_model") // 4
MIXER_WEIGHTS_SHAPE = lib.SL_CHAIN_MIXERS, lib.SL_CHAIN_INPUTS  # the shape of a model's last words
MAX_LEVELS = 8
_MOST_LOOPS = 1 << 16


@dataclass(frozen=True, eq=False)
class ContourSet:
    """Only the kernels make one, so its loops are closed and lie within their map."""

    loops: Ints
    steps: Bytes
    background: int

    @property
    def c(self) -> Any:
        count, length = len(self.loops), len(self.steps)
        arrays = pointer(self.loops, np.int32, count, 4), pointer(self.steps, np.uint8, length)
        return ffi.new("sl_outline *", [*arrays, count, length, count, length, self.background])


NO_CONTOURS = ContourSet(np.zeros((0, 4), np.int32), np.zeros(0, np.uint8), 0)


@dataclass(frozen=True, eq=False)
class ContourCodingContext:
    model: Words  # it learns in place
    classes: Bytes
    before: ContourSet = NO_CONTOURS
    after: ContourSet = NO_CONTOURS
    eighths: int = 4  # of the way from one to the other
    effort: int = 1


def trace(labels: Map, background: int) -> ContourSet | None:
    """None if it has too many contours to be worth it."""
    check_range("a label", background, 0, 65535)
    room, canvas = _room(labels.shape, background), np.empty_like(labels)
    return _filled(room, own) if lib.sl_trace(_map(labels), _map(canvas), own := room.c) else None


def encode_contours(
    outline: ContourSet, shape: tuple[int, int], setting: ContourCodingContext
) -> bytes:
    """`shape` must be that of the map that it was traced from."""
    # No decision costs over 12 bits.
    room = np.empty(3 * len(outline.steps) + 64 * len(outline.loops) + 16, np.uint8)
    if (size := _code_outline(False, setting, outline.c, np.empty(shape, np.uint16), room)) < 0:
        raise MemoryError
    return room[:size].tobytes().rstrip(b"\0")


def decode_contours(
    data: bytes, shape: tuple[int, int], setting: ContourCodingContext
) -> tuple[Map, ContourSet]:
    """Raises ValueError if it is damaged."""
    room, canvas = _room(shape, 0), np.empty(shape, np.uint16)
    if _code_outline(True, setting, own := room.c, canvas, np.frombuffer(data, np.uint8)) < 0:
        raise ValueError("a contour does not close within its picture")
    return canvas, _filled(room, own)


def encode_raster(places: Map, top: int, ranges: NDArray[np.uint16] | None = None) -> bytes:
    """No sample is over `top`. `ranges`, (height, width, 2), is what will do in place of each."""
    return _written(lambda room: _code_raster(False, places, top, room, ranges), places.size)


def decode_raster(data: bytes, shape: tuple[int, int], top: int) -> Map:
    _code_raster(True, places := np.empty(shape, np.uint16), top, np.frombuffer(data, np.uint8))
    return places


def patches(depths: Map, side: int, jump: int) -> Ints:
    check_range("a side", side, 1, MAX_VIDEO_SIDE)
    out = np.empty(depths.shape, np.int32)
    lib.sl_patches(_map(depths), side, jump, pointer(out, np.int32, *depths.shape))
    return out


def transform(values: Ints, objects: Map, levels: int, is_inverse: bool = False) -> Ints:
    check_range("levels", levels, 0, MAX_LEVELS)
    out = values.copy()
    lib.sl_object_wavelet(is_inverse, _map(objects), levels, pointer(out, np.int32, *objects.shape))
    return out


def encode_bands(indices: Ints, objects: Map, levels: int) -> bytes:
    check_range("an index", int(np.abs(indices).max()), 0, 1 << 23)
    return _written(lambda room: _code_bands(False, indices, objects, levels, room), indices.size)


def decode_bands(data: bytes, objects: Map, levels: int) -> Ints:
    indices = np.zeros(objects.shape, np.int32)
    _code_bands(True, indices, objects, levels, np.frombuffer(data, np.uint8))
    return indices


def _map(samples: Map) -> Any:
    height, width = samples.shape
    for side in (height, width):
        check_range("a side", side, 1, MAX_VIDEO_SIDE)
    return ffi.new("sl_map *", [pointer(samples, np.uint16, height, width), width, height])


def _room(shape: tuple[int, ...], background: int) -> ContourSet:
    steps = shape[0] * shape[1] // 2 + 4 * sum(shape)
    loops = np.empty((min(steps // 4, _MOST_LOOPS), 4), np.int32)
    return ContourSet(loops, np.empty(steps, np.uint8), background)


def _filled(room: ContourSet, own: Any) -> ContourSet:
    return ContourSet(
        room.loops[: own.count].copy(), room.steps[: own.length].copy(), own.background
    )


def _written(code: Callable[[Bytes], int], samples: int) -> bytes:
    room = np.empty(samples + 64, np.uint8)
    if (size := code(room)) > len(room):
        code(room := np.empty(size, np.uint8))
    return room[:size].tobytes().rstrip(b"\0")


def _code_outline(
    decoding: bool, setting: ContourCodingContext, outline: Any, canvas: Map, data: Bytes
) -> int:
    check_range("a share", setting.eighths, 1, 7)
    model = ffi.cast("sl_chain_model *", pointer(setting.model, np.uint32, MODEL_WORDS))
    classes, ends = (
        pointer(setting.classes, np.uint8, HISTORIES),
        (setting.before.c, setting.after.c),
    )
    own = ffi.new("sl_chain_setting *", [model, classes, *ends, setting.eighths, setting.effort])
    code = pointer(data, np.uint8, len(data))
    return int(lib.sl_code_outline(decoding, own, outline, _map(canvas), code, len(data)))


def _code_raster(
    decoding: bool, places: Map, top: int, data: Bytes, ranges: NDArray[np.uint16] | None = None
) -> int:
    check_range("a top", top, 1, 65535)
    given = ffi.NULL if ranges is None else pointer(ranges, np.uint16, *places.shape, 2)
    size: int = lib.sl_code_raster(
        decoding, _map(places), top, given, pointer(data, np.uint8, len(data)), len(data)
    )
    if size < 0:
        raise ValueError("a sample is not in its picture's list of values")
    return size


def _code_bands(decoding: bool, indices: Ints, objects: Map, levels: int, data: Bytes) -> int:
    check_range("levels", levels, 0, MAX_LEVELS)
    values, code = pointer(indices, np.int32, *objects.shape), pointer(data, np.uint8, len(data))
    return int(lib.sl_code_object_bands(decoding, _map(objects), levels, values, code, len(data)))
