"""Finds what differs from the background, for a region that follows motion."""

import numpy as np

from sidelight.kernels.native import Flags, Floats
from sidelight.media.frame import Frame
from sidelight.rect import Rect
from sidelight.regions import RegionMask, dilate

_CELLS = 40  # on the longer side, at the least. Each is a whole number of the coder's blocks
_SPOT = 2  # samples a side, whose mean is compared; a cell has twice as many
_CHANGE = 14.0  # luma levels
_STILL_S, _CHANGED_S = 3.0, 60.0  # over which the background follows the picture
_HOLD_US = 700_000  # a cell stays hidden for this long after it last differed
_EXPOSURE = 0.7, 1.4  # a greater change from the background is not taken for one of light


class ForegroundDetector:
    """What stands still for a few minutes, or is there from the first frame, is background."""

    def __init__(self) -> None:
        self._background: Floats = np.empty(0, np.float32)
        self._until_us, self._time_us = np.empty(0, np.int64), 0

    def detect(self, frame: Frame) -> RegionMask:
        skip = 2 * max(max(frame.y.shape) // (8 * _CELLS), 1)
        few = frame.y[::skip, ::skip]
        few = np.pad(few, [(0, -side % (2 * _SPOT)) for side in few.shape], "edge").astype(
            np.float32
        )
        spots = (few[::2, ::2] + few[::2, 1::2] + few[1::2, ::2] + few[1::2, 1::2]) / 4 + 1
        if not self._background.size:
            self._background = spots.astype(np.float32)
            self._until_us = np.full([side // 2 for side in spots.shape], -1, np.int64)
        background, seconds = self._background, (frame.time_us - self._time_us) / 1e6
        background *= np.clip(np.median(spots[::3, ::3] / background[::3, ::3]), *_EXPOSURE)
        differs = np.abs(change := spots - background) > _CHANGE
        rates = (np.float32(min(seconds / own, 1)) for own in (_CHANGED_S, _STILL_S))
        background += change * np.where(differs, *rates)
        differs[1:] &= differs[:-1]  # noise sets off spots that stand alone
        rows = differs[::2] | differs[1::2]
        self._until_us[rows[:, ::2] | rows[:, 1::2]], self._time_us = (
            frame.time_us + _HOLD_US,
            frame.time_us,
        )
        return _in_squares(dilate(self._until_us >= frame.time_us), _SPOT * skip, frame)


def _in_squares(cells: Flags, side: int, frame: Frame) -> RegionMask:
    coarse = RegionMask.from_squares(cells)
    box = Rect(*(side * value for value in coarse.box)).intersection(
        Rect(0, 0, frame.width, frame.height).halved()
    )
    return RegionMask(
        box, coarse.squares.repeat(side, 0).repeat(side, 1)[: box.height, : box.width]
    )
