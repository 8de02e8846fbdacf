"""The mask styles that obscure a region in place of a flat fill: pixelation and two scramblers.

The scramblers are Ouaret's ("Selected Topics on Distributed Video Coding", section 7.2.3), on
larger blocks. They keep each block's mean, and flip the signs of its other DCT coefficients or
permute them.
"""

from functools import cache

import numpy as np

from sidelight.kernels.native import Floats
from sidelight.media.frame import Frame, Plane
from sidelight_client.privacy.options import MaskStyle

_PIXELATED_CELLS = 20  # along a frame's shorter side
_MIN_CELL_SIDE = 8  # in pixels
_MAX_SMALL_FRAME_SIDE = 400  # scrambled blocks are 8 pixels a side up to this, and 16 beyond


def obscure(part: Frame, shorter_side: int, style: MaskStyle, key: bytes) -> Frame:
    """Return an obscured copy of part of a frame. `shorter_side` is that of the whole frame.

    One key scrambles every frame in the same way.
    """
    if style is MaskStyle.PIXELATE:
        even_side = (shorter_side // _PIXELATED_CELLS + 1) // 2 * 2
        side = max(even_side, _MIN_CELL_SIDE)
        y = _pixelate(part.y, side)
        u = _pixelate(part.u, side // 2)
        v = _pixelate(part.v, side // 2)
    else:
        side = 8 if shorter_side <= _MAX_SMALL_FRAME_SIDE else 16
        y, u, v = (
            _scramble(plane, side, style, key + bytes([index]))
            for index, plane in enumerate(part.planes)
        )
    return Frame(y, u, v, part.time_us, part.colours)


def _pixelate(plane: Plane, side: int) -> Plane:
    blocks = _to_blocks(plane, side)
    means = blocks.mean(axis=(2, 3), keepdims=True)
    return _from_blocks(np.broadcast_to(means, blocks.shape), plane.shape)


def _scramble(plane: Plane, side: int, style: MaskStyle, key: bytes) -> Plane:
    blocks = _to_blocks(plane, side)
    dct = _dct_matrix(side)
    coefficients = (dct @ blocks @ dct.T).reshape(-1, side * side)
    details = coefficients[:, 1:]  # a view of all but each block's mean
    random = np.random.default_rng(list(key))
    if style is MaskStyle.SIGNS:
        details *= 1 - 2 * random.integers(0, 2, details.shape, np.int8)
    else:
        details[:] = random.permuted(details, axis=1)
    return _from_blocks(dct.T @ coefficients.reshape(blocks.shape) @ dct, plane.shape)


def _to_blocks(plane: Plane, side: int) -> Floats:
    """Return the plane, padded to whole blocks, as (rows, columns, side, side)."""
    padded = np.pad(plane, [(0, -size % side) for size in plane.shape], "edge")
    return padded.reshape(len(padded) // side, side, -1, side).swapaxes(1, 2).astype(np.float32)


def _from_blocks(blocks: Floats, shape: tuple[int, ...]) -> Plane:
    """Undo `_to_blocks` for a plane of this shape, and clip it to video's limited range."""
    rows, _, side, _ = blocks.shape
    height, width = shape
    padded = blocks.swapaxes(1, 2).reshape(rows * side, -1)
    return np.asarray(padded[:height, :width].round().clip(16, 235), np.uint8)


@cache
def _dct_matrix(side: int) -> Floats:
    frequency, position = np.indices((side, side))
    norms = np.sqrt(np.where(frequency, 2, 1) / side)
    return np.asarray(norms * np.cos(np.pi * frequency * (position + 0.5) / side), np.float32)
