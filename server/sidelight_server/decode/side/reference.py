"""A decoded picture, with the forms of it that motion search needs, each made on first use."""

import threading

import cv2
import numpy as np
from numpy.typing import NDArray

from sidelight.kernels.motion import MARGIN, Moved
from sidelight.kernels.picture import Picture
from sidelight.media.frame import Plane
from sidelight.wz.lighting import Lighting

_HALF_SAMPLE = np.array([[1, -5, 20, 20, -5, 1]], np.float32) / 32  # H.264's filter


def _with_margin(plane: Plane, out: Plane | None = None) -> Plane:
    padded = cv2.copyMakeBorder(plane, MARGIN, MARGIN, MARGIN, MARGIN, cv2.BORDER_REPLICATE, out)
    return np.asarray(padded, np.uint8)


class Reference:
    def __init__(self, picture: Picture, time_us: int) -> None:
        self.picture, self.time_us = picture, time_us
        self._phases: NDArray[np.uint8] | None = None
        self._small: Plane | None = None
        self._filtered = False
        self._lock = threading.Lock()  # a key frame serves two groups, which may run at once

    @property
    def luma(self) -> Plane:
        return self.picture.planes[0]

    @property
    def small(self) -> Plane:
        """Luma at a quarter the size, with a margin."""
        if self._small is None:
            plane = self.luma
            for _ in range(2):  # halving has a fast path of its own
                half = plane.shape[1] // 2, plane.shape[0] // 2
                plane = np.asarray(cv2.resize(plane, half, interpolation=cv2.INTER_AREA), np.uint8)
            self._small = _with_margin(plane)
        return self._small

    def relit(self, lighting: Lighting) -> "Reference":
        picture = lighting.applied_to(self.picture)
        return self if picture is self.picture else Reference(picture, self.time_us)

    def moved(self, share: float = 1) -> Moved:
        """Luma, to be read `share` of the way along each vector."""
        with self._lock:
            if self._phases is None:
                height, width = self.luma.shape
                self._phases = np.empty((4, height + 2 * MARGIN, width + 2 * MARGIN), np.uint8)
                _with_margin(self.luma, self._phases[0])
            if share and not self._filtered:
                whole, right, down, centre = self._phases
                cv2.filter2D(whole, -1, _HALF_SAMPLE, right, anchor=(2, 0))
                cv2.filter2D(whole, -1, _HALF_SAMPLE.T, down, anchor=(0, 2))
                cv2.filter2D(right, -1, _HALF_SAMPLE.T, centre, anchor=(0, 2))
                self._filtered = True
        return Moved(self._phases, share)
