"""PSNR from the error pooled over many frames."""

import cv2
import numpy as np

from sidelight.media.frame import Frame

_BEST_DB = 99.0  # stands for no error at all


class PooledPsnr:
    def __init__(self) -> None:
        self._errors, self._samples = np.zeros(3), np.zeros(3)

    def add(self, original: Frame, decoded: Frame) -> None:
        pairs = zip(original.planes, decoded.planes, strict=True)
        self._errors += [cv2.norm(a, b, cv2.NORM_L2SQR) for a, b in pairs]
        self._samples += [plane.size for plane in original.planes]

    @property
    def psnr_y(self) -> float:
        return self._planes()[0]

    @property
    def psnr(self) -> float:
        """(6 Y + U + V) / 8."""
        y, u, v = self._planes()
        return (6 * y + u + v) / 8

    def _planes(self) -> list[float]:
        ratios = 255**2 * self._samples / np.maximum(self._errors, 1e-9)
        return [min(float(db), _BEST_DB) for db in 10 * np.log10(ratios)]
