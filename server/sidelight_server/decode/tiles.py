"""Between pictures and coefficients, in floating point.

Tiles are (blocks, 96), centred on mid-grey. Coefficients are (96, blocks), so a band is a row.
"""

from functools import cache

import numpy as np
from numpy.typing import NDArray

from sidelight.kernels.native import BANDS, Floats, Ints
from sidelight.kernels.picture import Picture, gather
from sidelight.wz.bands import Transform, basis


@cache
def matrix(transform: Transform) -> Floats:
    """The camera's transform of a whole tile. Its transpose undoes it."""
    luma, chroma = basis(transform) / 8192
    whole = np.zeros((BANDS, BANDS), np.float32)
    whole[:64, :64] = np.kron(luma, luma)
    whole[64:, 64:] = np.kron(chroma[:4, :4], chroma)
    return whole


def read(picture: Picture, blocks: Ints) -> Floats:
    tiles = np.empty((len(blocks), BANDS), np.int16)
    gather(picture, blocks, tiles)
    return tiles.astype(np.float32)


def samples(coefficients: Floats, transform: Transform) -> NDArray[np.uint8]:
    """8-bit tiles, no longer centred."""
    tiles = coefficients.T @ matrix(transform)
    tiles += 128.5
    return np.clip(tiles, 0, 255, out=tiles).astype(np.uint8)


def write(picture: Picture, blocks: Ints, tiles: NDArray[np.uint8]) -> None:
    row, column = np.divmod(blocks, picture.columns)
    chroma = tiles[:, 64:].reshape(-1, 4, 2, 4)
    parts = tiles[:, :64].reshape(-1, 8, 8), chroma[:, :, 0], chroma[:, :, 1]
    for plane, part in zip(picture.planes, parts, strict=True):
        side = part.shape[1]
        plane.reshape(picture.rows, side, picture.columns, side)[row, :, column] = part
