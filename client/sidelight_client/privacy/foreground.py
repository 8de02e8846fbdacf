"""Finds what differs from the background, for a private region that follows motion.

It looks at a sparse lattice of luma samples. A *spot* is the mean of 2x2 of those, and is compared
with a running mean of its past. A *cell* is 2x2 spots, and is the unit that is masked.
"""

import numpy as np

from sidelight.kernels.native import Flags, Floats
from sidelight.media.frame import Frame
from sidelight.rect import Rect
from sidelight.regions import RegionMask, dilate

_MIN_CELLS = 40  # along a large frame's longer side. Each is a whole number of the encoder's blocks
_CELL_SAMPLES = 4  # along a cell's side
_CHANGE_THRESHOLD = 14.0  # in luma levels
# The background follows the picture over these times: where the two agree, and where they differ.
_BACKGROUND_ADAPTATION_S = 3.0
_FOREGROUND_ADAPTATION_S = 60.0
_HOLD_US = 700_000  # a cell stays masked for this long after it last differed
# A change from the background beyond these ratios is not taken for a change of exposure.
_MIN_EXPOSURE_RATIO = 0.7
_MAX_EXPOSURE_RATIO = 1.4


class ForegroundDetector:
    """Detects foreground in frames of one size.

    What stands still for a few minutes, or is there from the first frame, is background.
    """

    def __init__(self) -> None:
        self._background: Floats = np.empty(0, np.float32)  # for each spot
        self._masked_until_us = np.empty(0, np.int64)  # for each cell
        self._last_time_us = 0

    def detect(self, frame: Frame) -> RegionMask:
        """Return the foreground of the next frame, with a margin of one cell."""
        stride = 2 * max(max(frame.y.shape) // (8 * _MIN_CELLS), 1)
        spots = _spot_levels(frame, stride)
        if not self._background.size:
            self._background = spots.astype(np.float32)
            self._masked_until_us = np.full([side // 2 for side in spots.shape], -1, np.int64)
        differs = self._update_background(spots, (frame.time_us - self._last_time_us) / 1e6)
        self._last_time_us = frame.time_us

        differs[1:] &= differs[:-1]  # noise sets off single spots, so the one above must agree
        in_cell_rows = differs[::2] | differs[1::2]
        cell_differs = in_cell_rows[:, ::2] | in_cell_rows[:, 1::2]
        self._masked_until_us[cell_differs] = frame.time_us + _HOLD_US
        cells = dilate(self._masked_until_us >= frame.time_us)
        return _cells_to_mask(cells, _CELL_SAMPLES * stride // 2, frame)

    def _update_background(self, spots: Floats, seconds: float) -> Flags:
        """Move the background towards the spots, and flag those that differed from it."""
        exposure = np.median(spots[::3, ::3] / self._background[::3, ::3])
        self._background *= np.clip(exposure, _MIN_EXPOSURE_RATIO, _MAX_EXPOSURE_RATIO)
        change = spots - self._background
        differs: Flags = np.abs(change) > _CHANGE_THRESHOLD
        foreground_rate = np.float32(min(seconds / _FOREGROUND_ADAPTATION_S, 1))
        background_rate = np.float32(min(seconds / _BACKGROUND_ADAPTATION_S, 1))
        self._background += change * np.where(differs, foreground_rate, background_rate)
        return differs


def _spot_levels(frame: Frame, stride: int) -> Floats:
    """Return each spot's luma plus 1, so that it is safe to divide by."""
    lattice = frame.y[::stride, ::stride]
    padding = [(0, -side % _CELL_SAMPLES) for side in lattice.shape]
    samples = np.pad(lattice, padding, "edge").astype(np.float32)
    sums = samples[::2, ::2] + samples[::2, 1::2] + samples[1::2, ::2] + samples[1::2, 1::2]
    return np.asarray(sums / 4 + 1, np.float32)


def _cells_to_mask(cells: Flags, cell_squares: int, frame: Frame) -> RegionMask:
    """Turn flags for cells, each this many squares of 2x2 pixels wide, into a mask."""
    coarse = RegionMask.from_squares(cells)
    frame_in_squares = Rect(0, 0, frame.width, frame.height).halved()
    box = Rect(*(cell_squares * value for value in coarse.box)).intersection(frame_in_squares)
    squares = coarse.squares.repeat(cell_squares, 0).repeat(cell_squares, 1)
    return RegionMask(box, squares[: box.height, : box.width])
