"""The scalar quantiser of Wyner-Ziv frames. As in H.264, six QPs double the step."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from sidelight.kernels.native import Floats, Ints
from sidelight.wz.bands import Transform, classes

# At this QP every coefficient of the 4x4 transform falls in the zero bin, so a band is not sent.
MAX_QP = 63
# Added to a magnitude before it is rounded down, in steps. Under a half, it widens the zero bin.
ROUNDING = 3 / 8

_SCALES = np.array([13107, 11677, 10403, 9268, 8257, 7356])  # 65536 / step in eighths, QP 0 to 5


def step_of(qp: float) -> float:
    """The step, near enough, in the units of an orthonormal transform of 8-bit samples."""
    return float(0.625 * 2 ** (qp / 6))


@dataclass(frozen=True, slots=True, eq=False)
class Quantiser:
    """The constants of each of the 96 bands."""

    scale: NDArray[np.uint16]  # 65536 / step in eighths
    rounding: NDArray[np.uint16]  # in eighths
    steps: Floats

    @staticmethod
    @lru_cache(maxsize=256)
    def of(transform: Transform, qps: tuple[int, ...]) -> "Quantiser":
        """From one QP for each class."""
        octave, fraction = np.divmod(np.take(qps, classes(transform)), 6)
        scale = _SCALES[fraction] >> octave
        rounding = int(65536 * ROUNDING) // scale
        steps = 8192 / scale
        return Quantiser(
            scale.astype(np.uint16), rounding.astype(np.uint16), steps.astype(np.float32)
        )


def indices_of(codes: Ints) -> Ints:
    """Undo the Gray code."""
    value = codes >> 1
    for shift in (1, 2, 4, 8):
        value ^= value >> shift
    return value ^ -(codes & 1)


def bins(indices: Ints) -> tuple[Floats, Floats]:
    """The lower and upper edge of each index's bin, in steps."""
    middle = indices.astype(np.float32)
    near, far = np.float32(ROUNDING), np.float32(1 - ROUNDING)
    return middle - np.where(indices > 0, near, far), middle + np.where(indices < 0, near, far)
