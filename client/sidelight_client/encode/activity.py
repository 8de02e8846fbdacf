"""What the camera can tell about a scene from a few blocks of each frame."""

from dataclasses import dataclass

import numpy as np

from sidelight.kernels.native import Floats
from sidelight.kernels.picture import Picture
from sidelight.kernels.survey import Surveyor, fit_light
from sidelight.wz.lighting import MAX_GAIN, MAX_OFFSET, UNCHANGED, Lighting

# Energies here are mean squared differences of a block's luma from the frame before.
# A cut changes most blocks by over 20 levels, and by far more than the frame before did.
_CUT_ENERGY = 20.0**2
_CUT_JUMP = 8
_MOVING_ENERGY = 8.0**2  # above the noise
_MOST_NOISE = 10.0**2  # more than this is taken for motion
_WORTHWHILE = 0.7  # relighting has to leave less than this share of the typical error


@dataclass(frozen=True, slots=True, eq=False)
class Seen:
    """A picture, with the levels of its surveyed blocks."""

    picture: Picture
    levels: Floats

    def lighting_for(self, reference: "Seen") -> Lighting:
        """What would bring the reference into this picture's light."""
        gain, shift, error_left = fit_light(self.levels, reference.levels)
        steps = round(128 * gain), round(4 * shift)
        in_range = -128 <= steps[0] <= MAX_GAIN and abs(steps[1]) <= MAX_OFFSET
        return Lighting(*steps) if in_range and error_left < _WORTHWHILE else UNCHANGED


@dataclass(frozen=True, slots=True)
class Grain:
    noise: float = 0.0  # the variance of what is plainly the sensor's noise
    unrest: float = 0.0  # how much the median block changes with each frame, for whatever reason


class Activity:
    def __init__(self, grid: tuple[int, int]) -> None:
        self.is_cut = False
        self.grain = Grain()
        self.motion = 0.0  # the share of blocks that changed
        self._survey = Surveyor(grid)
        self._median, self._count = float("inf"), 0
        self._levels: Floats | None = None

    def observe(self, picture: Picture) -> Seen:
        levels, changes = self._survey(picture)
        if self._levels is not None:
            # What all blocks have in common is the exposure, which is neither motion nor noise.
            shifts = levels - self._levels
            common = np.sort(shifts)[len(shifts) // 2]
            changes += common * (common - 2 * shifts)
            changes.sort()
            self._weigh(changes)
        self._levels, self._count = levels, self._count + 1
        return Seen(picture, levels)

    def _weigh(self, changes: Floats) -> None:
        quiet, median = changes.item(len(changes) // 6), changes.item(len(changes) // 2)
        self.is_cut = median > max(_CUT_ENERGY, _CUT_JUMP * self._median)
        self._median = median
        if not self.is_cut:
            # Noise changes all blocks about equally, and motion does not: the further apart the
            # quiet blocks and the median one, the less of either counts as noise.
            noise = min(max(quiet - (median - quiet) / 2, 0) / 2, _MOST_NOISE)
            old, weight = self.grain, 1 / min(self._count, 8)
            self.grain = Grain(
                old.noise + weight * (noise - old.noise),
                old.unrest + weight * (median - old.unrest),
            )
        still = changes.searchsorted(np.float32(_MOVING_ENERGY + 3 * self.grain.noise))
        self.motion = 1 - int(still) / len(changes)
