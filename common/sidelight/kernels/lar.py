"""The per-pixel work of LAR stills.

Pixels are (height, width, channels) of uint8 or uint16. Samples are (height, width, 4) of int32,
whatever the number of components.
"""

import enum
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from sidelight.kernels.native import Flags, active_kernels, check_range, ffi, lib, pointer

Pixels: TypeAlias = NDArray[Any]
Samples: TypeAlias = NDArray[np.int32]
Models: TypeAlias = NDArray[np.void]  # two of `sl_lar_model`: the flat layer's, then the texture's

SAMPLE_LIMIT: int = lib.SL_LAR_LIMIT
SYMBOL_COUNT: int = lib.SL_LAR_COUNT
MAX_STEP = 1 << 22
MAX_SHIFT = 14
MAX_SLACK = 4095
MAX_FRACTION = 4
_WORST_BYTES = 13  # for one detail: a symbol, its escape and its raw bits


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
    max_value: int  # a channel's greatest value
    colour: ColourTransform = ColourTransform.PLAIN
    fraction: int = 0  # bits that a sample has beyond a pixel's
    slack: int = 0  # pixels are rounded to multiples of twice this, plus one

    @property
    def dtype(self) -> type[np.uint8] | type[np.uint16]:
        return np.uint8 if self.max_value < 256 else np.uint16

    @property
    def colours(self) -> int:
        """The channels that are not alpha."""
        return 1 if self.channels < 3 else 3

    def to_samples(self, pixels: Pixels) -> Samples:
        height, width = pixels.shape[:2]
        samples = np.empty((height, width, 4), np.int32)
        lib.sl_lar_from_pixels(
            self._c(),
            pointer(np.ascontiguousarray(pixels), self.dtype, height, width, self.channels),
            _samples(samples, height, width),
            height * width,
        )
        return samples

    def to_pixels(self, samples: Samples) -> Pixels:
        height, width = samples.shape[:2]
        pixels = np.empty((height, width, self.channels), self.dtype)
        lib.sl_lar_to_pixels(
            self._c(),
            _samples(np.ascontiguousarray(samples), height, width),
            pointer(pixels, self.dtype, *pixels.shape),
            height * width,
        )
        return pixels

    def _c(self) -> Any:
        check_range("channels", self.channels, 1, 4)
        check_range("a greatest value", self.max_value, 1, 65535)
        check_range("a fraction", self.fraction, 0, MAX_FRACTION)
        check_range("slack", self.slack, 0, MAX_SLACK)
        return ffi.new(
            "sl_lar_pixels *",
            [self.channels, self.max_value, self.colour, self.fraction, self.slack],
        )


@dataclass(frozen=True, slots=True)
class LevelParameters:
    """How one level is coded. Components past those that have a step copy their parents."""

    steps: tuple[int, ...]
    shifts: tuple[int, ...]  # from sixteenths of a sample to the predictor's 14 bits
    threshold: int  # of the quadtree, in samples
    models: Models


@dataclass(frozen=True, slots=True, eq=False)
class LevelPatch:
    """Part of a level. `split` has a flag for each 4x4 samples: its node of the quadtree."""

    samples: Samples
    split: Flags


def halve(samples: Samples) -> Samples:
    """The level above."""
    samples = _even(samples)
    rows, columns = samples.shape[0] // 2, samples.shape[1] // 2
    parents = np.empty((rows, columns, 4), np.int32)
    lib.sl_lar_halve(
        _samples(samples, 2 * rows, 2 * columns), rows, columns, _samples(parents, rows, columns)
    )
    return parents


def encode(
    level: LevelParameters,
    above: LevelPatch,
    original: LevelPatch,
    bit_worth: float,
    fitting: int = 0,
) -> tuple[LevelPatch, list[bytes]]:
    """The patch as the decoder will have it, and its flat and texture layers.

    The original's samples are used up. `bit_worth` is the squared error, in steps, that may be
    added to save a bit. If `fitting` is set, the level's models learn, with that patience.
    """
    if fitting:
        check_range("patience", fitting, 4, 10)
    coded = LevelPatch(_even(original.samples), original.split.copy())
    room = _WORST_BYTES * coded.samples.size + 64
    buffers = np.empty((2, room), np.uint8)
    layers = _layers(level, [pointer(buffer, np.uint8, room) for buffer in buffers])
    _run(active_kernels().lar_encode, level, above, coded, (bit_worth, fitting), layers)
    return coded, [buffers[i, : layers[i].size].tobytes() for i in range(2)]


def decode(level: LevelParameters, above: LevelPatch, layers: Sequence[bytes]) -> LevelPatch:
    """From the flat layer, or from both. The patch has twice the rows and columns of `above`."""
    check_range("layers", len(layers), 1, 2)
    rows, columns = above.samples.shape[:2]
    split = np.empty(((rows + 1) // 2, (columns + 1) // 2), np.bool_)
    patch = LevelPatch(np.empty((2 * rows, 2 * columns, 4), np.int32), split)
    c_layers = _layers(level, [ffi.from_buffer("uint8_t[]", layer) for layer in layers])
    _run(active_kernels().lar_decode, level, above, patch, (0, 0), c_layers, len(layers))
    return patch


def _run(
    kernel: Any,
    level: LevelParameters,
    above: LevelPatch,
    own: LevelPatch,
    effort: tuple[float, int],
    *rest: Any,
) -> None:
    rows, columns = above.samples.shape[:2]
    check_range("a tile's parents", rows * columns, 1, 1 << 22)
    check_range("components", len(level.steps), 1, 4)
    check_range("a threshold", level.threshold, 1, MAX_STEP)
    for step, shift in zip(level.steps, level.shifts, strict=True):
        check_range("a step", step, 1, MAX_STEP)
        check_range("a shift", shift, 0, MAX_SHIFT)
    # These keep their arrays alive, which the struct made of them does not.
    arrays = (
        _samples(np.ascontiguousarray(above.samples), rows, columns),
        _samples(own.samples, 2 * rows, 2 * columns),
        pointer(np.ascontiguousarray(above.split), np.bool_, (rows + 3) // 4, (columns + 3) // 4),
        pointer(own.split, np.bool_, (rows + 1) // 2, (columns + 1) // 2),
    )
    settings = level.steps, level.shifts, level.threshold, *effort
    tile = ffi.new("sl_lar_tile *", (rows, columns, len(level.steps), *arrays, *settings))
    if not kernel(tile, *rest):
        raise MemoryError


def _layers(level: LevelParameters, buffers: Sequence[Any]) -> Any:
    raw = pointer(level.models.view(np.uint8), np.uint8, 2 * ffi.sizeof("sl_lar_model"))
    models = ffi.cast("sl_lar_model *", raw)
    return ffi.new("sl_lar_layer[]", [(models + i, b, len(b)) for i, b in enumerate(buffers)])


def _samples(samples: Samples, rows: int, columns: int) -> Any:
    return pointer(samples, np.int32, rows, columns, 4)


def _even(samples: Samples) -> Samples:
    """With the last row and column repeated where their number is odd."""
    rows, columns = samples.shape[:2]
    if rows % 2 or columns % 2:
        return np.pad(samples, ((0, rows % 2), (0, columns % 2), (0, 0)), "edge")
    return np.ascontiguousarray(samples)
