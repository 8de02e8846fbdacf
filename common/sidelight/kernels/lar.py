"""The per-pixel work of the LAR still codec.

*Pixels* are (height, width, channels) of uint8 or uint16. *Samples* are pixels after the colour
transform: (height, width, 4) of int32, whatever the number of components. Each level of the pyramid
is coded given the level above it, whose samples are the *parents* of its blocks of 2x2.
"""

import enum
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sidelight.kernels.native import Flags, active_kernels, check_range, ffi, lib, pointer

type Pixels = NDArray[Any]
type Samples = NDArray[np.int32]
type Models = NDArray[np.void]  # two of `sl_lar_model`: the flat layer's, then the texture's

SAMPLE_LIMIT: int = lib.SL_LAR_LIMIT  # on a sample's magnitude
SYMBOL_COUNT: int = lib.SL_LAR_COUNT  # what one symbol adds to its count in a model
MAX_STEP = 1 << 22
MAX_SHIFT = 14
MAX_SLACK = 4095
MAX_FRACTION = 4
_MAX_TILE_PARENTS = 1 << 22
_WORST_DETAIL_BYTES = 13  # a symbol, its escape and its raw bits
_LAYER_COUNT = 2  # the flat layer and the texture


class ColourTransform(enum.IntEnum):
    """What the first three components are."""

    PLAIN = 0  # the channels themselves
    GREEN = 1  # G, R - G and B - G
    OPPONENT = 2  # the mean of R, G and B, and two differences at right angles to it
    BT601 = 3  # a video frame's Y, Cb and Cr, which are decoded to RGB
    BT709 = 4


@dataclass(frozen=True, slots=True)
class SampleFormat:
    """How pixels become samples. Alpha, the last of two or four channels, is taken as it is."""

    channels: int
    max_value: int  # of a channel
    colour: ColourTransform = ColourTransform.PLAIN
    fraction: int = 0  # the bits that a sample has beyond a pixel's
    slack: int = 0  # pixels are rounded to multiples of twice this, plus one

    @property
    def dtype(self) -> type[np.uint8] | type[np.uint16]:
        return np.uint8 if self.max_value < 256 else np.uint16

    @property
    def colours(self) -> int:
        """The number of channels that are not alpha."""
        return 1 if self.channels < 3 else 3

    def to_samples(self, pixels: Pixels) -> Samples:
        height, width = pixels.shape[:2]
        samples = np.empty((height, width, 4), np.int32)
        lib.sl_lar_from_pixels(
            self._c_struct(),
            pointer(np.ascontiguousarray(pixels), self.dtype, height, width, self.channels),
            _sample_pointer(samples, height, width),
            height * width,
        )
        return samples

    def to_pixels(self, samples: Samples) -> Pixels:
        height, width = samples.shape[:2]
        pixels = np.empty((height, width, self.channels), self.dtype)
        lib.sl_lar_to_pixels(
            self._c_struct(),
            _sample_pointer(np.ascontiguousarray(samples), height, width),
            pointer(pixels, self.dtype, *pixels.shape),
            height * width,
        )
        return pixels

    def _c_struct(self) -> Any:
        check_range("channels", self.channels, 1, 4)
        check_range("a greatest value", self.max_value, 1, 65535)
        check_range("a fraction", self.fraction, 0, MAX_FRACTION)
        check_range("slack", self.slack, 0, MAX_SLACK)
        fields = [self.channels, self.max_value, self.colour, self.fraction, self.slack]
        return ffi.new("sl_lar_pixels *", fields)


@dataclass(frozen=True, slots=True)
class LevelParameters:
    """How one level is coded. Components beyond those that have a step copy their parents."""

    steps: tuple[int, ...]
    shifts: tuple[int, ...]  # from sixteenths of a sample to the predictor's 14 bits
    threshold: int  # of the quadtree, in samples
    models: Models


@dataclass(frozen=True, slots=True, eq=False)
class LevelPatch:
    """A rectangle of one level."""

    samples: Samples
    split: Flags  # for each 4x4 samples, whether their node of the quadtree is split


def halve(samples: Samples) -> Samples:
    """Return the level above: the mean of each 2x2 samples."""
    samples = _with_even_sides(samples)
    rows = samples.shape[0] // 2
    columns = samples.shape[1] // 2
    parents = np.empty((rows, columns, 4), np.int32)
    lib.sl_lar_halve(
        _sample_pointer(samples, 2 * rows, 2 * columns),
        rows,
        columns,
        _sample_pointer(parents, rows, columns),
    )
    return parents


def encode(
    level: LevelParameters,
    above: LevelPatch,
    original: LevelPatch,
    bit_worth: float,
    fitting: int = 0,
) -> tuple[LevelPatch, list[bytes]]:
    """Return the patch as the decoder will have it, and its flat and texture layers.

    The original's samples may be overwritten. `bit_worth` is the squared error, in steps, that may
    be added to save a bit. If `fitting` is set, the level's models learn from the patch, and the
    higher it is the more slowly.
    """
    if fitting:
        check_range("fitting", fitting, 4, 10)
    coded = LevelPatch(_with_even_sides(original.samples), original.split.copy())
    capacity = _WORST_DETAIL_BYTES * coded.samples.size + 64
    buffers = np.empty((_LAYER_COUNT, capacity), np.uint8)
    c_layers = _c_layers(level, [pointer(buffer, np.uint8, capacity) for buffer in buffers])
    kernel = active_kernels().lar_encode
    _code_tile(kernel, level, above, coded, c_layers, bit_worth=bit_worth, fitting=fitting)
    layers = [buffer[: c_layers[index].size].tobytes() for index, buffer in enumerate(buffers)]
    return coded, layers


def decode(level: LevelParameters, above: LevelPatch, layers: Sequence[bytes]) -> LevelPatch:
    """Decode the flat layer, or both layers, to a patch twice as high and wide as `above`."""
    check_range("layers", len(layers), 1, _LAYER_COUNT)
    rows, columns = above.samples.shape[:2]
    patch = LevelPatch(
        samples=np.empty((2 * rows, 2 * columns, 4), np.int32),
        split=np.empty(((rows + 1) // 2, (columns + 1) // 2), np.bool_),
    )
    c_layers = _c_layers(level, [ffi.from_buffer("uint8_t[]", layer) for layer in layers])
    _code_tile(active_kernels().lar_decode, level, above, patch, c_layers, len(layers))
    return patch


def _code_tile(
    kernel: Any,
    level: LevelParameters,
    above: LevelPatch,
    patch: LevelPatch,
    *kernel_arguments: Any,
    bit_worth: float = 0,
    fitting: int = 0,
) -> None:
    """Check everything that goes into an `sl_lar_tile`, and call the encoder or decoder on it."""
    rows, columns = above.samples.shape[:2]
    check_range("a tile's parents", rows * columns, 1, _MAX_TILE_PARENTS)
    check_range("components", len(level.steps), 1, 4)
    check_range("a threshold", level.threshold, 1, MAX_STEP)
    for step, shift in zip(level.steps, level.shifts, strict=True):
        check_range("a step", step, 1, MAX_STEP)
        check_range("a shift", shift, 0, MAX_SHIFT)
    # These pointers keep their arrays alive, which the struct that is made of them does not.
    arrays = (
        _sample_pointer(np.ascontiguousarray(above.samples), rows, columns),
        _sample_pointer(patch.samples, 2 * rows, 2 * columns),
        pointer(np.ascontiguousarray(above.split), np.bool_, (rows + 3) // 4, (columns + 3) // 4),
        pointer(patch.split, np.bool_, (rows + 1) // 2, (columns + 1) // 2),
    )
    settings = level.steps, level.shifts, level.threshold, bit_worth, fitting
    tile = ffi.new("sl_lar_tile *", (rows, columns, len(level.steps), *arrays, *settings))
    if not kernel(tile, *kernel_arguments):
        raise MemoryError


def _c_layers(level: LevelParameters, c_buffers: Sequence[Any]) -> Any:
    """Return an `sl_lar_layer` for each buffer, with the level's model for that layer."""
    model_bytes = _LAYER_COUNT * ffi.sizeof("sl_lar_model")
    models = ffi.cast("sl_lar_model *", pointer(level.models.view(np.uint8), np.uint8, model_bytes))
    layers = [(models + index, buffer, len(buffer)) for index, buffer in enumerate(c_buffers)]
    return ffi.new("sl_lar_layer[]", layers)


def _sample_pointer(samples: Samples, rows: int, columns: int) -> Any:
    return pointer(samples, np.int32, rows, columns, 4)


def _with_even_sides(samples: Samples) -> Samples:
    """Return contiguous samples, with the last row or column repeated if their number is odd."""
    rows, columns = samples.shape[:2]
    if rows % 2 or columns % 2:
        return np.pad(samples, ((0, rows % 2), (0, columns % 2), (0, 0)), "edge")
    return np.ascontiguousarray(samples)
