"""What the camera can tell about a scene from comparing each frame with the last."""

import numpy as np

from sidelight.kernels.native import BANDS
from sidelight.kernels.picture import Picture, compare

# Energies here are mean squared differences of a block's samples.
# A cut changes most blocks by over 20 levels, and by far more than the frame before did.
_CUT_ENERGY = 20.0**2
_CUT_JUMP = 8
_MOVING_ENERGY = 7.0**2  # above the noise
_MOST_NOISE = 8.0**2  # more than this is taken for motion
_SAMPLE = 512  # blocks that stand for the frame in its order statistics


class Activity:
    def __init__(self) -> None:
        self.is_cut = False
        self.noise = 0.0  # the sensor's variance
        self.motion = 0.0  # the share of blocks that changed
        self._median = float("inf")
        self._last: Picture | None = None

    def observe(self, picture: Picture) -> None:
        last, self._last = self._last, picture
        if last is None:
            return
        errors = compare(picture, last, last).ravel()
        sample = np.sort(errors[:: len(errors) // _SAMPLE | 1])
        quiet, median = (int(sample[len(sample) // part]) / BANDS for part in (6, 2))
        self.is_cut = median > max(_CUT_ENERGY, _CUT_JUMP * self._median)
        if not self.is_cut:
            # Noise changes all blocks about equally, and motion does not: the further apart the
            # quiet blocks and the median one, the less of either counts as noise.
            noise = min(max(quiet - (median - quiet) / 2, 0) / 2, _MOST_NOISE)
            self.noise += (noise - self.noise) * (1 if self._median == float("inf") else 0.25)
        self._median = median
        still = np.searchsorted(sample, BANDS * (_MOVING_ENERGY + 3 * self.noise))
        self.motion = 1 - int(still) / len(sample)
