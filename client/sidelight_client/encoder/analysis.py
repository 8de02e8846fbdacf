"""What the camera can tell about a scene from a few blocks of each frame."""

from dataclasses import dataclass

from sidelight.kernels.native import Flags
from sidelight.kernels.picture import (
    MAX_GAIN,
    MAX_OFFSET,
    UNCHANGED,
    BlockPicture,
    BlockSampler,
    FrameStatistics,
    Lighting,
)

# Energies here are mean squared differences of a block's luma from the frame before.
# A cut changes most blocks by over 20 levels, and by far more than the frame before did.
_CUT_ENERGY = 20.0**2
_CUT_JUMP = 8
_MOVING_ENERGY = 8.0**2  # above the noise
_MOST_NOISE = 10.0**2  # more than this is taken for motion
_WORTHWHILE = 0.7  # relighting has to leave less than this share of the typical error


@dataclass(frozen=True, slots=True, eq=False)
class AnalysedFrame:
    """A picture, and what a few of its blocks say."""

    picture: BlockPicture
    survey: FrameStatistics

    def lighting_for(self, reference: "AnalysedFrame") -> Lighting:
        """What would bring the reference into this picture's light."""
        gain, shift, error_left = self.survey.light_from(reference.survey)
        if error_left >= _WORTHWHILE:
            return UNCHANGED
        steps = round(128 * gain), round(4 * shift)
        in_range = -128 <= steps[0] <= MAX_GAIN and abs(steps[1]) <= MAX_OFFSET
        return Lighting(*steps) if in_range else UNCHANGED


@dataclass(frozen=True, slots=True)
class NoiseLevel:
    noise: float = 0.0  # the variance of what is plainly the sensor's noise
    unrest: float = 0.0  # how much the median block changes with each frame, for whatever reason


class FrameAnalyser:
    def __init__(self, grid: tuple[int, int], filled: Flags | None = None) -> None:
        self.is_cut = False
        self.grain = NoiseLevel()
        self.motion = 0.0  # the share of blocks that changed
        self._survey = BlockSampler(grid, filled)
        self._median, self._count = float("inf"), 0

    def observe(self, picture: BlockPicture) -> AnalysedFrame:
        survey = self._survey(picture, _MOVING_ENERGY + 3 * self.grain.noise)
        if self._count:
            self.motion = survey.moving
            self._weigh(survey.quiet, survey.median)
        self._count += 1
        return AnalysedFrame(picture, survey)

    def _weigh(self, quiet: float, median: float) -> None:
        self.is_cut = median > max(_CUT_ENERGY, _CUT_JUMP * self._median)
        self._median = median
        if not self.is_cut:
            # Noise changes all blocks about equally, and motion does not: the further apart the
            # quiet blocks and the median one, the less of either counts as noise.
            noise = min(max(quiet - (median - quiet) / 2, 0) / 2, _MOST_NOISE)
            old, weight = self.grain, 1 / min(self._count, 8)
            self.grain = NoiseLevel(
                old.noise + weight * (noise - old.noise),
                old.unrest + weight * (median - old.unrest),
            )
