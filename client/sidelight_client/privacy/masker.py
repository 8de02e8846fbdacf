"""Splits a frame into what is public and what is private. It does no I/O and reads no clock.

A pixel belongs to the first region that covers it: the camera's own fixed regions, the remote ones
that the server has added, a detector's boxes, and then motion. Masks have a flag for each *square*
of 2x2 pixels, because those share their chroma.
"""

import logging
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sidelight.errors import SidelightError
from sidelight.kernels.native import Flags
from sidelight.media.frame import Frame, to_rgb
from sidelight.rect import Rect
from sidelight.regions import Region, RegionMask, dilate, rasterise_nonempty
from sidelight_client.privacy.foreground import ForegroundDetector
from sidelight_client.privacy.looks import obscure
from sidelight_client.privacy.options import MaskStyle, Privacy

log = logging.getLogger(__name__)

type Boxes = Iterable[Sequence[float]]  # x, y, width and height of each, in pixels

DETECTED = "detected"  # the name of the region that a detector's boxes make up
FILL = 128  # in all three planes, which is mid-grey


class MaskedRegion(NamedTuple):
    """A private region in one frame. The regions of a frame never overlap."""

    name: str
    mask: RegionMask
    is_fixed: bool  # its mask is the same in every frame of a layout


@dataclass(frozen=True, eq=False)
class MaskedFrame:
    """A frame with and without its private regions."""

    public: Frame
    source: Frame
    regions: tuple[MaskedRegion, ...] = ()
    # This stays the same object for as long as frames have the same size and list of regions.
    layout: object = None
    filled: Flags | None = None  # the squares that are a flat fill in every frame of the layout

    @staticmethod
    def unmasked(frame: Frame) -> MaskedFrame:
        return MaskedFrame(frame, frame)

    def crop_with_region(self, mask: RegionMask, box: Rect) -> Frame:
        """Return a copy of part of the public frame, with this one mask's pixels put back."""
        crop = self.public.crop(box).copy()
        mask.paste_frame(self.source.crop(box), crop, box)
        return crop


class _FrameShape(NamedTuple):
    """All that the masks of fixed regions depend on, in a frame."""

    width: int
    height: int
    # Converting a source to 4:2:0, or stretching it, smears it by up to a square. The masks then
    # grow by as much.
    is_resampled: bool


@dataclass(frozen=True, eq=False)
class _MaskLayout:
    """The fixed regions, rasterised for frames of one shape."""

    shape: _FrameShape
    regions: tuple[MaskedRegion, ...]
    covered: Flags  # the squares of all of them
    remote: Flags  # the squares of the remote ones, which are flat whatever the mask style


class Masker:
    """Masks the private regions of one camera's frames."""

    def __init__(self, privacy: Privacy, scramble_key: bytes) -> None:
        regions = privacy.parsed_regions
        self._local_regions = [region for region in regions if not region.follows_motion]
        self._remote_regions: Sequence[Region] = ()
        self._motion_name = next((region.name for region in regions if region.follows_motion), None)
        self._has_detector = False  # it is set for good by the first frame that comes with boxes
        self._style = privacy.look
        self._scramble_key = scramble_key
        # Local regions that are given in pixels are measured on the first frame, and scale from it.
        self._first_size: tuple[int, int] | None = None
        self._layout: _MaskLayout | None = None
        self._foreground = ForegroundDetector()
        self._foreground_shape: _FrameShape | None = None

    @property
    def is_masking(self) -> bool:
        has_fixed_regions = bool(self._local_regions or self._remote_regions)
        return has_fixed_regions or bool(self._motion_name) or self._has_detector

    def set_remote_regions(self, regions: Sequence[Region]) -> None:
        """Replace the regions that the server has added. The camera's own always stay."""
        if regions is not self._remote_regions:
            self._remote_regions = regions
            self._layout = None

    def mask(
        self, frame: Frame, boxes: Boxes | None = None, stored_size: tuple[int, int] | None = None
    ) -> MaskedFrame:
        """Mask the next frame. `boxes` are a detector's, for this frame alone.

        `stored_size` is the frame's size in the source, if it has been stretched since. Regions are
        measured in the source's own pixels.
        """
        if boxes is not None and not self._has_detector:
            self._has_detector = True
            self._layout = None
        if not self.is_masking:
            return MaskedFrame.unmasked(frame)

        layout = self._layout_for(frame, stored_size)
        public = frame.copy()
        _fill(public, layout.regions)
        # Motion is found with the fixed regions gone, so that it can reveal nothing about them.
        moving_regions = self._moving_regions(public, layout, () if boxes is None else boxes)
        _fill(public, moving_regions)

        is_flat = self._style is MaskStyle.FLAT
        masked = MaskedFrame(
            public=public,
            source=frame,
            regions=(*layout.regions, *moving_regions),
            layout=layout,
            filled=layout.covered if is_flat else None,
        )
        if not is_flat:
            self._apply_style(masked, stays_flat=layout.remote)
        if frame.original is None:
            return masked
        return replace(masked, public=replace(public, original=partial(_public_original, masked)))

    def _layout_for(self, frame: Frame, stored_size: tuple[int, int] | None) -> _MaskLayout:
        is_resampled = frame.original is not None or stored_size is not None
        shape = _FrameShape(frame.width, frame.height, is_resampled)
        if self._layout is None or self._layout.shape != shape:
            first_size = self._first_size or stored_size or (frame.width, frame.height)
            self._layout = self._rasterise_fixed_regions(shape, first_size)
            self._first_size = first_size
            if self._foreground_shape != shape:
                self._foreground = ForegroundDetector()
                self._foreground_shape = shape
        return self._layout

    def _rasterise_fixed_regions(
        self, shape: _FrameShape, first_size: tuple[int, int]
    ) -> _MaskLayout:
        covered = np.zeros(((shape.height + 1) // 2, (shape.width + 1) // 2), np.bool_)
        remote = np.zeros_like(covered)
        regions = []
        for region in (*self._local_regions, *self._remote_regions):
            is_local = region in self._local_regions
            if is_local:
                squares = rasterise_nonempty(region, shape.width, shape.height, first_size)
            else:
                squares = region.rasterise(shape.width, shape.height)
            if shape.is_resampled:
                squares = dilate(squares)
            mask = RegionMask.from_squares(squares & ~covered)
            if mask.count:
                regions.append(MaskedRegion(region.name, mask, is_fixed=True))
                percent = 100 * mask.count / covered.size
                log.info('"%s" hides %.1f%% of the picture', region.name, percent)
            covered |= squares
            if not is_local:
                remote |= squares
        return _MaskLayout(shape, tuple(regions), covered, remote)

    def _moving_regions(
        self, frame: Frame, layout: _MaskLayout, boxes: Boxes
    ) -> list[MaskedRegion]:
        """Return the regions of the detector and of motion, if those are on. They may be empty."""
        regions = []
        covered = layout.covered
        if self._has_detector:
            margin = 1 if layout.shape.is_resampled else 0
            squares = _rasterise_boxes(boxes, covered.shape, margin)
            mask = RegionMask.from_squares(squares & ~covered)
            regions.append(MaskedRegion(DETECTED, mask, is_fixed=False))
            covered = covered | squares
        if self._motion_name:
            mask = _without(self._foreground.detect(frame), covered)
            regions.append(MaskedRegion(self._motion_name, mask, is_fixed=False))
        return regions

    def _apply_style(self, masked: MaskedFrame, stays_flat: Flags) -> None:
        """Replace the flat fill of each region in the public frame by its obscured pixels."""
        public = masked.public
        whole = Rect(0, 0, public.width, public.height)
        shorter_side = min(public.width, public.height)
        # All are obscured before any is pasted, so that none is made from another's pixels.
        obscured = []
        for region in masked.regions:
            mask = _without(region.mask, stays_flat)
            if not mask.count:
                continue
            # A moving region is obscured within the whole frame, so that the blocks stay in place.
            box = mask.box.doubled().intersection(whole) if region.is_fixed else whole
            pixels = masked.crop_with_region(mask, box)
            pixels = obscure(pixels, shorter_side, self._style, self._scramble_key)
            obscured.append((mask, box, pixels))
        for mask, box, pixels in obscured:
            mask.paste_frame(pixels, public.crop(box), box)


def _fill(frame: Frame, regions: Iterable[MaskedRegion]) -> None:
    whole = Rect(0, 0, frame.width, frame.height)
    for region in regions:
        region.mask.paste_frame(FILL, frame, whole)


def _without(mask: RegionMask, squares: Flags) -> RegionMask:
    """Return the mask without these squares of the frame. It keeps its box."""
    return RegionMask(mask.box, mask.squares & ~squares[mask.box.slices])


def _rasterise_boxes(boxes: Boxes, shape: tuple[int, ...], margin: int) -> Flags:
    """Flag every square that a box touches, and those within `margin` squares of it."""
    squares = np.zeros(shape, np.bool_)
    for box in boxes:
        try:
            x, y, width, height = map(float, box)
            if width < 0 or height < 0:
                raise ValueError
            left = max(math.floor(x / 2) - margin, 0)
            top = max(math.floor(y / 2) - margin, 0)
            right = max(math.ceil((x + width) / 2) + margin, 0)
            bottom = max(math.ceil((y + height) / 2) + margin, 0)
        except TypeError, ValueError, OverflowError:
            raise SidelightError(
                f"a private box must be x, y, width and height, not {box}"
            ) from None
        squares[top:bottom, left:right] = True
    return squares


def _public_original(masked: MaskedFrame) -> NDArray[Any]:
    """Return the source's own pixels for a still, with the regions as the public frame has them."""
    assert masked.source.original
    pixels = np.array(masked.source.original())
    public = masked.public
    replacement = to_rgb(public, public.width, public.height).astype(pixels.dtype)
    if pixels.itemsize > 1:
        replacement *= 257  # from 8 bits to 16
    if pixels.ndim == 2:
        replacement = replacement[..., 1]  # green stands for grey
    for region in masked.regions:
        region.mask.paste(replacement, pixels, Rect(0, 0, public.width, public.height))
    return pixels
