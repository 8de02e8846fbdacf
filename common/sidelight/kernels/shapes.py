"""The kernels for masks and depth: contours, raster coding and the shape-adaptive wavelet.

A *map* is (height, width) of uint16, and holds labels or depths. As in `entropy_coding`, one kernel
both encodes and decodes each kind of data.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sidelight.kernels.entropy_coding import finished_code
from sidelight.kernels.native import Ints, check_range, ffi, lib, pointer
from sidelight.limits import MAX_VIDEO_SIDE

type Map = NDArray[np.uint16]
type Bytes = NDArray[np.uint8]

HISTORIES: int = lib.SL_CHAIN_HISTORIES  # the different runs of eight steps along a contour
MODEL_WORDS: int = ffi.sizeof("sl_chain_model") // 4  # of 32 bits, in the contour coder's model
MIXER_WEIGHTS_SHAPE = lib.SL_CHAIN_MIXERS, lib.SL_CHAIN_INPUTS  # these are the model's last words
MAX_LEVELS = 8  # of the wavelet
_MAX_LOOPS = 1 << 16
_MAX_SAMPLE = 65535
_MAX_INDEX = 1 << 23


@dataclass(frozen=True, eq=False)
class ContourSet:
    """A map as closed loops along the edges between samples, each painted over those before it.

    Only the kernels make one, so its loops are closed and lie within their map.
    """

    loops: Ints  # (count, 4): x and y of its first sample, its label, and its number of steps
    steps: Bytes  # of all the loops in a row: 0 to 3 for right, down, left and up
    background: int

    def c_struct(self) -> Any:
        count = len(self.loops)
        length = len(self.steps)
        loops = pointer(self.loops, np.int32, count, 4)
        steps = pointer(self.steps, np.uint8, length)
        # The sizes come twice: as what the arrays hold, and as what they have room for.
        fields = [loops, steps, count, length, count, length, self.background]
        return ffi.new("sl_outline *", fields)


NO_CONTOURS = ContourSet(np.zeros((0, 4), np.int32), np.zeros(0, np.uint8), 0)


@dataclass(frozen=True, eq=False)
class ContourCodingContext:
    """Everything that the contour coder predicts a step from."""

    model: NDArray[np.uint32]  # it learns in place
    classes: Bytes  # the class of each history
    before: ContourSet = NO_CONTOURS  # the contours of two reference maps
    after: ContourSet = NO_CONTOURS
    eighths: int = 4  # how far this map lies along the way from one to the other
    effort: int = 1


def trace(labels: Map, background: int) -> ContourSet | None:
    """Return the map's contours, or None if it has too many for them to be worth coding."""
    check_range("a label", background, 0, _MAX_SAMPLE)
    storage = _contour_storage(labels.shape, background)
    c_contours = storage.c_struct()
    canvas = np.empty_like(labels)
    if not lib.sl_trace(_c_map(labels), _c_map(canvas), c_contours):
        return None
    return _used_part(storage, c_contours)


def encode_contours(
    contours: ContourSet, shape: tuple[int, int], context: ContourCodingContext
) -> bytes:
    """Code contours. `shape` must be that of the map which they were traced from."""
    # No binary decision costs over 12 bits.
    buffer = np.empty(3 * len(contours.steps) + 64 * len(contours.loops) + 16, np.uint8)
    canvas = np.empty(shape, np.uint16)
    size = _code_contours(context, contours.c_struct(), canvas, buffer, is_decoding=False)
    if size < 0:
        raise MemoryError
    return finished_code(buffer, size)


def decode_contours(
    data: bytes, shape: tuple[int, int], context: ContourCodingContext
) -> tuple[Map, ContourSet]:
    """Return the map and its contours. Raises ValueError if the data is damaged."""
    storage = _contour_storage(shape, 0)
    c_contours = storage.c_struct()
    labels = np.empty(shape, np.uint16)
    buffer = np.frombuffer(data, np.uint8)
    if _code_contours(context, c_contours, labels, buffer, is_decoding=True) < 0:
        raise ValueError("a contour does not close within its picture")
    return labels, _used_part(storage, c_contours)


def _contour_storage(shape: tuple[int, ...], background: int) -> ContourSet:
    """Return arrays for a kernel to fill, with room for all contours that are worth coding."""
    max_steps = shape[0] * shape[1] // 2 + 4 * sum(shape)
    loops = np.empty((min(max_steps // 4, _MAX_LOOPS), 4), np.int32)
    return ContourSet(loops, np.empty(max_steps, np.uint8), background)


def _used_part(storage: ContourSet, c_contours: Any) -> ContourSet:
    return ContourSet(
        loops=storage.loops[: c_contours.count].copy(),
        steps=storage.steps[: c_contours.length].copy(),
        background=c_contours.background,
    )


def _code_contours(
    context: ContourCodingContext, c_contours: Any, canvas: Map, buffer: Bytes, *, is_decoding: bool
) -> int:
    check_range("a share", context.eighths, 1, 7)
    model = ffi.cast("sl_chain_model *", pointer(context.model, np.uint32, MODEL_WORDS))
    classes = pointer(context.classes, np.uint8, HISTORIES)
    # These names keep the two structs alive, which `c_context` does not.
    before = context.before.c_struct()
    after = context.after.c_struct()
    c_context = ffi.new(
        "sl_chain_setting *", [model, classes, before, after, context.eighths, context.effort]
    )
    size: int = lib.sl_code_outline(
        is_decoding,
        c_context,
        c_contours,
        _c_map(canvas),
        pointer(buffer, np.uint8, len(buffer)),
        len(buffer),
    )
    return size


def encode_raster(samples: Map, top: int, ranges: NDArray[np.uint16] | None = None) -> bytes:
    """Code a map sample by sample. None of them may be over `top`.

    `ranges` is (height, width, 2): the lowest and highest value that will do for each sample.
    """

    def encode_into(buffer: Bytes) -> int:
        return _code_raster(samples, top, ranges, buffer, is_decoding=False)

    return _encode_with_enough_room(encode_into, samples.size)


def decode_raster(data: bytes, shape: tuple[int, int], top: int) -> Map:
    samples = np.empty(shape, np.uint16)
    _code_raster(samples, top, None, np.frombuffer(data, np.uint8), is_decoding=True)
    return samples


def _code_raster(
    samples: Map, top: int, ranges: NDArray[np.uint16] | None, buffer: Bytes, *, is_decoding: bool
) -> int:
    check_range("a top", top, 1, _MAX_SAMPLE)
    c_ranges = ffi.NULL if ranges is None else pointer(ranges, np.uint16, *samples.shape, 2)
    c_buffer = pointer(buffer, np.uint8, len(buffer))
    size: int = lib.sl_code_raster(
        is_decoding, _c_map(samples), top, c_ranges, c_buffer, len(buffer)
    )
    if size < 0:
        raise ValueError("a sample is not in its picture's list of values")
    return size


def patches(depths: Map, side: int, jump: int) -> Ints:
    """Label each sample with the index of the first sample of its patch.

    A patch is what can be reached within one square of this `side`, by changes of under `jump`.
    """
    check_range("a side", side, 1, MAX_VIDEO_SIDE)
    labels = np.empty(depths.shape, np.int32)
    lib.sl_patches(_c_map(depths), side, jump, pointer(labels, np.int32, *depths.shape))
    return labels


def transform(values: Ints, objects: Map, levels: int, is_inverse: bool = False) -> Ints:
    """Apply the 5/3 wavelet, or its inverse, without reaching across any object's contour."""
    check_range("levels", levels, 0, MAX_LEVELS)
    result = values.copy()
    c_result = pointer(result, np.int32, *objects.shape)
    lib.sl_object_wavelet(is_inverse, _c_map(objects), levels, c_result)
    return result


def encode_bands(indices: Ints, objects: Map, levels: int) -> bytes:
    """Code the quantised result of `transform`."""
    check_range("an index", int(np.abs(indices).max()), 0, _MAX_INDEX)

    def encode_into(buffer: Bytes) -> int:
        return _code_bands(indices, objects, levels, buffer, is_decoding=False)

    return _encode_with_enough_room(encode_into, indices.size)


def decode_bands(data: bytes, objects: Map, levels: int) -> Ints:
    indices = np.zeros(objects.shape, np.int32)
    _code_bands(indices, objects, levels, np.frombuffer(data, np.uint8), is_decoding=True)
    return indices


def _code_bands(
    indices: Ints, objects: Map, levels: int, buffer: Bytes, *, is_decoding: bool
) -> int:
    check_range("levels", levels, 0, MAX_LEVELS)
    c_indices = pointer(indices, np.int32, *objects.shape)
    c_buffer = pointer(buffer, np.uint8, len(buffer))
    size: int = lib.sl_code_object_bands(
        is_decoding, _c_map(objects), levels, c_indices, c_buffer, len(buffer)
    )
    return size


def _c_map(samples: Map) -> Any:
    height, width = samples.shape
    check_range("a side", height, 1, MAX_VIDEO_SIDE)
    check_range("a side", width, 1, MAX_VIDEO_SIDE)
    return ffi.new("sl_map *", [pointer(samples, np.uint16, height, width), width, height])


def _encode_with_enough_room(encode_into: Callable[[Bytes], int], sample_count: int) -> bytes:
    """Try a byte for each sample. If the encoder reports a larger size, run it again with that."""
    buffer = np.empty(sample_count + 64, np.uint8)
    size = encode_into(buffer)
    if size > len(buffer):
        buffer = np.empty(size, np.uint8)
        encode_into(buffer)
    return finished_code(buffer, size)
