"""The quantisation matrices of the transform-domain Wyner-Ziv papers, Q1 to Q8."""

import math

import numpy as np
from numpy.typing import NDArray

from sidelight.wz.quantiser import CLASSES, MAX_WZ_QP, ZIGZAG, Transform, band_classes, step_of

# Levels for each band of the 4x4 transform, row by row. A band with none is not sent.
LEVELS = (
    (16, 8, 0, 0, 8, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0),
    (32, 8, 0, 0, 8, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0),
    (32, 8, 4, 0, 8, 4, 0, 0, 4, 0, 0, 0, 0, 0, 0, 0),
    (32, 16, 8, 4, 16, 8, 4, 0, 8, 4, 0, 0, 4, 0, 0, 0),
    (32, 16, 8, 4, 16, 8, 4, 4, 8, 4, 4, 0, 4, 4, 0, 0),
    (64, 16, 8, 8, 16, 8, 8, 4, 8, 8, 4, 4, 8, 4, 4, 0),
    (64, 32, 16, 8, 32, 16, 8, 4, 16, 8, 4, 4, 8, 4, 4, 0),
    (128, 64, 32, 16, 64, 32, 16, 8, 32, 16, 8, 4, 16, 8, 4, 0),
)
# The QP at which key frames look as good as each matrix's Wyner-Ziv frames.
KEY_QPS = (37, 35, 33, 32, 30, 28, 26, 23)

_DC_RANGE = 1024


def matrix_for(qp: int) -> int:
    return 1 + min(range(len(KEY_QPS)), key=lambda index: abs(KEY_QPS[index] - qp))


def qps_of(matrix: int, coefficients: NDArray[np.int16]) -> list[int]:
    """The QP of each class that spreads the matrix's levels over the range that it takes."""
    peaks = np.zeros(CLASSES)
    np.maximum.at(peaks, band_classes(Transform.DCT4), np.abs(coefficients).max(axis=0) / 8)
    qps = [MAX_WZ_QP] * CLASSES
    for own, levels in zip(np.ravel(ZIGZAG), LEVELS[matrix - 1], strict=True):
        if levels:
            step = 2 * peaks[own] / (levels - 1) if own else _DC_RANGE / levels
            # Under a step of 2, a band that holds only rounding noise would cost many bits.
            qps[own] = min(round(6 * math.log2(max(step, 2) / step_of(0))), MAX_WZ_QP)
    return qps
