"""Looks that obscure a region. The scramblers are Ouaret's (section 7.2.3), on larger blocks."""

from functools import cache

import numpy as np

from sidelight.kernels.native import Floats
from sidelight.media.frame import Frame, Plane
from sidelight_client.privacy.options import MaskStyle

_CELLS = 20  # on a frame's shorter side, when it is pixelated
_SMALL_LINES = 400  # scrambled blocks are 8 pixels a side up to this, and 16 beyond


def obscured(part: Frame, lines: int, look: MaskStyle, key: bytes) -> Frame:
    """`lines` is the whole frame's shorter side. One key scrambles every frame in the same way."""
    if look is MaskStyle.PIXELATE:
        side = max(lines // _CELLS + 1 & ~1, 8)
        y, u, v = (_pixelated(plane, side >> (n > 0)) for n, plane in enumerate(part.planes))
    else:
        side = 8 if lines <= _SMALL_LINES else 16
        y, u, v = (
            _scrambled(plane, side, look, key + bytes([n])) for n, plane in enumerate(part.planes)
        )
    return Frame(y, u, v, part.time_us, part.colours)


def _blocks(plane: Plane, side: int) -> Floats:
    """(rows, columns, side, side)."""
    even = np.pad(plane, [(0, -size % side) for size in plane.shape], "edge")
    return even.reshape(len(even) // side, side, -1, side).swapaxes(1, 2).astype(np.float32)


def _plane(blocks: Floats, like: Plane) -> Plane:
    rows = blocks.swapaxes(1, 2).reshape(len(blocks) * blocks.shape[2], -1)
    return np.asarray(rows[: like.shape[0], : like.shape[1]].round().clip(16, 235), np.uint8)


def _pixelated(plane: Plane, side: int) -> Plane:
    blocks = _blocks(plane, side)
    return _plane(np.broadcast_to(blocks.mean(axis=(2, 3), keepdims=True), blocks.shape), plane)


def _scrambled(plane: Plane, side: int, look: MaskStyle, key: bytes) -> Plane:
    blocks, basis = _blocks(plane, side), _dct(side)
    bands = (basis @ blocks @ basis.T).reshape(-1, side * side)
    random = np.random.default_rng(list(key))
    if look is MaskStyle.SIGNS:
        bands[:, 1:] *= 1 - 2 * random.integers(0, 2, bands[:, 1:].shape, np.int8)
    else:
        bands[:, 1:] = random.permuted(bands[:, 1:], axis=1)
    return _plane(basis.T @ bands.reshape(blocks.shape) @ basis, plane)


@cache
def _dct(side: int) -> Floats:
    k, i = np.indices((side, side))
    basis = np.sqrt(np.where(k, 2, 1) / side) * np.cos(np.pi * k * (i + 0.5) / side)
    return np.asarray(basis, np.float32)
