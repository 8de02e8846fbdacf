"""What the camera can tell about a scene from comparing each frame with the last."""

import numpy as np

from sidelight.kernels.native import BANDS
from sidelight.kernels.picture import Picture, compare

# A cut changes most blocks by over 20 levels a sample, and by far more than the frame before did.
_CUT_ENERGY = 20.0**2
_CUT_JUMP = 8
_SAMPLE = 512  # blocks that stand for the frame in its order statistics


class Activity:
    def __init__(self) -> None:
        self.is_cut = False
        self.noise = 0.0
        self._median = float("inf")
        self._last: Picture | None = None

    def observe(self, picture: Picture) -> None:
        last, self._last = self._last, picture
        if last is None:
            return
        self.errors = errors = compare(picture, last, last).ravel()
        sample = np.sort(errors[:: len(errors) // _SAMPLE | 1])
        median = int(sample[len(sample) // 2]) / BANDS
        self.is_cut = median > max(_CUT_ENERGY, _CUT_JUMP * self._median)
        self._median = median
