"""Changes a frame's geometry: it is turned, flipped, cropped, given square pixels, and scaled."""

import argparse
import enum
import re
from dataclasses import replace
from fractions import Fraction
from typing import Any

import numpy as np
from av.video.reformatter import VideoReformatter
from numpy.typing import NDArray

from sidelight.errors import SidelightError
from sidelight.limits import MAX_VIDEO_SIDE
from sidelight.media.frame import Frame, resize
from sidelight.rect import Rect
from sidelight.shape import Page

_MAX_STRETCH = 4  # a source that asks for more is taken to be mistaken


_MIN_SIDE = 16  # pixels a side


class Flip(enum.StrEnum):
    """The direction of a mirror image. `HORIZONTAL` swaps left and right."""

    HORIZONTAL = "horizontal"
    VERTICAL = "vertical"
    BOTH = "both"


class Viewport:
    """Turns the picture clockwise by `rotate` degrees, then flips it, and then crops it.

    The crop is measured on the first frame. If the source changes size, the crop keeps to the same
    part of the scene, so private regions inside it go on covering what they did.
    """

    def __init__(self, rotate: int = 0, flip: Flip | None = None, crop: Rect | None = None) -> None:
        self._turns = -(rotate // 90) % 4  # NumPy turns anticlockwise
        self._flip = flip
        self._crop = crop
        self._measured_on: tuple[int, int] | None = None

    @property
    def is_plain(self) -> bool:
        return not (self._turns or self._flip or self._crop)

    def of_frame(self, frame: Frame) -> Frame:
        if self.is_plain:
            return frame
        y, u, v = map(self._oriented, frame.planes)
        crop = self._crop_for(y)
        chroma = Rect(crop.x // 2, crop.y // 2, (crop.width + 1) // 2, (crop.height + 1) // 2)
        original = frame.original
        return replace(
            frame,
            y=np.ascontiguousarray(y[crop.slices]),
            u=np.ascontiguousarray(u[chroma.slices]),
            v=np.ascontiguousarray(v[chroma.slices]),
            original=original and (lambda: self._oriented(original())[crop.slices]),
            pixel_aspect=1 / frame.pixel_aspect if self._turns % 2 else frame.pixel_aspect,
        )

    def of_page(self, page: Page | None) -> Page | None:
        """Return the same view of a depth map or a mask, which may have a size of its own."""
        if page is None or self.is_plain:
            return page
        samples = self._oriented(page.samples)
        return replace(page, samples=np.ascontiguousarray(samples[self._crop_for(samples).slices]))

    def _oriented(self, samples: NDArray[Any]) -> NDArray[Any]:
        samples = np.rot90(samples, self._turns)
        if self._flip in (Flip.HORIZONTAL, Flip.BOTH):
            samples = samples[:, ::-1]
        if self._flip in (Flip.VERTICAL, Flip.BOTH):
            samples = samples[::-1]
        return samples

    def _crop_for(self, samples: NDArray[Any]) -> Rect:
        height, width = samples.shape
        if self._crop is None:
            return Rect(0, 0, width, height)
        if self._measured_on is None:
            if self._crop.right > width or self._crop.bottom > height:
                raise SidelightError(
                    f"the crop {self._crop} reaches outside the picture of {width}x{height}"
                )
            self._measured_on = width, height
        first_width, first_height = self._measured_on
        return Rect.from_edges(
            self._crop.x * width // first_width,
            self._crop.y * height // first_height,
            -(-self._crop.right * width // first_width),
            -(-self._crop.bottom * height // first_height),
        )


class PixelSquarer:
    """Stretches a frame whose pixels are not square along one side, so that no detail is lost."""

    def __init__(self) -> None:
        self._reformatter = VideoReformatter()

    def __call__(self, frame: Frame) -> Frame:
        aspect = frame.pixel_aspect
        if aspect == 1 or not Fraction(1, _MAX_STRETCH) <= aspect <= _MAX_STRETCH:
            return frame
        width = frame.width
        height = frame.height
        if aspect > 1:
            width = min(2 * round(width * aspect / 2), MAX_VIDEO_SIDE)
        else:
            height = min(2 * round(height / aspect / 2), MAX_VIDEO_SIDE)
        if abs(width - frame.width) + abs(height - frame.height) < 2:
            return frame
        # A wider filter would smear a private region further than its margin.
        return resize(frame, width, height, self._reformatter, "BILINEAR")


def parse_crop(text: str) -> Rect:
    try:
        crop = Rect.parse(text)
    except SidelightError:
        raise argparse.ArgumentTypeError(f'"{text}" is not X,Y,W,H in whole pixels') from None
    if not crop.area:
        raise argparse.ArgumentTypeError(f'"{text}" has no width or no height')
    return crop


class Scaler:
    """Shrinks frames to fit a box, for a thin link. Their shape stays, and none is enlarged."""

    def __init__(self, box: tuple[int, int] | None) -> None:
        if box is not None and not (len(box) == 2 and min(box) >= _MIN_SIDE):
            raise SidelightError(
                f"scale must be a width and a height of {_MIN_SIDE} or more: {box}"
            )
        self._box = box
        self._reformatter = VideoReformatter()

    def __call__(self, frame: Frame) -> Frame:
        share = min(self._box[0] / frame.width, self._box[1] / frame.height) if self._box else 1
        if share >= 1:
            return frame
        width, height = (max(round(side * share) & ~1, 2) for side in (frame.width, frame.height))
        return resize(frame, width, height, self._reformatter)


def parse_box(text: str) -> tuple[int, int]:
    match = re.fullmatch(r"\s*([0-9]{1,5})\s*[x\u00d7:]\s*([0-9]{1,5})\s*", text.lower())
    if not match or min(map(int, match.groups())) < _MIN_SIDE:
        raise argparse.ArgumentTypeError(f'"{text}" is not a size such as 640x360')
    return int(match[1]), int(match[2])
