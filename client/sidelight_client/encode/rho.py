"""How many coefficients a QP would leave above zero. Bits are close to proportional to that count
(Babel, "From image coding and representation to robotic vision", section 4.3.1).
"""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from sidelight.coding import MAX_QP
from sidelight.kernels import tiles
from sidelight.kernels.native import BANDS
from sidelight.kernels.picture import Picture, gather
from sidelight.kernels.survey import spread_evenly
from sidelight.wz.bands import Transform, basis
from sidelight.wz.quantiser import ROUNDING, step_of

Curve: TypeAlias = NDArray[np.float64]  # a count for each QP from 0 to MAX_QP

_SAMPLE = 384  # blocks


def survivors(picture: Picture, references: Sequence[Picture], offset: int) -> Curve:
    """In the difference from the references' mean, for each QP + `offset`, from a sample."""
    count = picture.rows * picture.columns
    blocks = spread_evenly(count, _SAMPLE)
    samples = np.empty((1 + len(references), len(blocks), BANDS), np.int16)
    for source, out in zip((picture, *references), samples, strict=True):
        gather(source, blocks, out)
    difference = samples[0]
    if references:
        difference -= (samples[1] + samples[-1]) >> 1
    tiles.transform(difference, basis(Transform.DCT8))
    at_least = np.cumsum(np.bincount(np.abs(difference).ravel())[::-1])[::-1]
    edges = np.ceil(8 * (1 - ROUNDING) * step_of(offset) * 2 ** (np.arange(MAX_QP + 1) / 6))
    curve: Curve = (
        np.append(at_least, 0).take(edges.astype(np.intp), mode="clip") * count / len(blocks)
    )
    return curve
