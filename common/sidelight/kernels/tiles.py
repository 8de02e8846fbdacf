"""From tiles of samples to bit planes. Tiles, coefficients and codes are all (blocks, 96)."""

import numpy as np
from numpy.typing import NDArray

from sidelight.kernels.native import BANDS, ffi, pointer, table, within
from sidelight.kernels.picture import Basis

MAX_DEPTH = 14  # bit planes in a code


def transform(tiles: NDArray[np.int16], basis: Basis) -> None:
    """Turn samples into orthonormal coefficients, in eighths, in place."""
    c_basis = ffi.cast("sl_basis *", pointer(basis, np.int16, 2, 8, 8))
    table().transform(pointer(tiles, np.int16, len(tiles), BANDS), len(tiles), c_basis)


def quantise(
    coefficients: NDArray[np.int16], scale: NDArray[np.uint16], rounding: NDArray[np.uint16]
) -> tuple[NDArray[np.uint16], NDArray[np.uint16]]:
    """Gray codes, in the memory of `coefficients`, and the OR of each band's codes."""
    seen = np.zeros(BANDS, np.uint16)
    table().quantise(
        pointer(coefficients, np.int16, len(coefficients), BANDS),
        len(coefficients),
        pointer(scale, np.uint16, BANDS),
        pointer(rounding, np.uint16, BANDS),
        pointer(seen, np.uint16, BANDS),
    )
    return coefficients.view(np.uint16), seen


def pack(codes: NDArray[np.uint16], depth: int) -> NDArray[np.uint32]:
    """The lowest `depth` bit planes of each block, (blocks, depth, 3), a bit for each band."""
    within("depth", depth, 0, MAX_DEPTH)
    packed = np.empty((len(codes), depth, 3), np.uint32)
    table().pack(
        pointer(codes, np.uint16, len(codes), BANDS),
        len(codes),
        depth,
        pointer(packed, np.uint32, *packed.shape),
    )
    return packed
