"""The quantisation matrices Q1 to Q8 of the papers on transform-domain Wyner-Ziv coding."""

import math

import numpy as np
from numpy.typing import NDArray

from sidelight.wz.bit_planes import CLASSES, MAX_WZ_QP, ZIGZAG, Transform, band_classes, step_of

# The number of levels for each band of the 4x4 transform, row by row. A band with none is not sent.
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
# For each matrix, the QP at which key frames look as good as its WZ frames.
KEY_QPS = (37, 35, 33, 32, 30, 28, 26, 23)

_DC_CLASS = 0
_DC_RANGE = 1024
# Under this step, a band that holds only rounding noise would cost many bits.
_MIN_STEP = 2


def matrix_for(qp: int) -> int:
    """Return the matrix, from 1 to 8, whose key frames' QP is nearest to this one."""
    return 1 + min(range(len(KEY_QPS)), key=lambda index: abs(KEY_QPS[index] - qp))


def class_qps(matrix: int, coefficients: NDArray[np.int16]) -> tuple[int, ...]:
    """Return for each class the QP that spreads the matrix's levels over the class's range.

    `coefficients` are a layer's, as (blocks, 96) in eighths.
    """
    peaks = np.zeros(CLASSES)
    np.maximum.at(peaks, band_classes(Transform.DCT4), np.abs(coefficients).max(axis=0) / 8)
    qps = [MAX_WZ_QP] * CLASSES
    for band_class, levels in zip(np.ravel(ZIGZAG), LEVELS[matrix - 1], strict=True):
        if not levels:
            continue
        if band_class == _DC_CLASS:
            step = _DC_RANGE / levels
        else:
            step = 2 * peaks[band_class] / (levels - 1)
        qp = round(6 * math.log2(max(step, _MIN_STEP) / step_of(0)))
        qps[band_class] = min(qp, MAX_WZ_QP)
    return tuple(qps)
