"""Splits a frame into what is public and what is not, before anything else has seen it.

A pixel belongs to the first region that covers it: the camera's own fixed regions, the remote
ones, a detector's boxes, and then motion. It does no I/O and reads no clock.
"""

import logging
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from sidelight.errors import SidelightError
from sidelight.kernels.native import Flags
from sidelight.media.frame import Frame, to_rgb
from sidelight.rect import Rect
from sidelight.regions import Region, RegionMask, dilate, rasterise_nonempty
from sidelight_client.privacy.foreground import ForegroundDetector
from sidelight_client.privacy.looks import obscured
from sidelight_client.privacy.options import MaskStyle, Privacy

log = logging.getLogger(__name__)

Boxes: TypeAlias = Iterable[Sequence[float]]  # x, y, width and height of each, in pixels

DETECTED = "detected"
FILL = 128


class MaskedRegion(NamedTuple):
    name: str
    mask: RegionMask
    is_fixed: bool


@dataclass(frozen=True, eq=False)
class MaskedFrame:
    public: Frame
    source: Frame
    regions: tuple[MaskedRegion, ...] = ()
    layout: object = None  # is another object once the regions are other ones
    filled: Flags | None = None  # the squares that are the same flat fill in every frame

    @staticmethod
    def unmasked(frame: Frame) -> "MaskedFrame":
        return MaskedFrame(frame, frame)

    def crop_with_region(self, mask: RegionMask, box: Rect) -> Frame:
        """A new copy of part of the public frame, with that mask's own pixels put back."""
        mask.paste_frame(self.source.crop(box), own := self.public.crop(box).copy(), box)
        return own


@dataclass(eq=False)
class _MaskLayout:
    fits: tuple[int, int, bool]
    fixed: tuple[MaskedRegion, ...]
    taken: Flags
    remote: RegionMask  # all that remote regions cover, which is always flat


class Masker:
    def __init__(self, privacy: Privacy, look_key: bytes) -> None:
        self._own = [region for region in privacy.parsed_regions if not region.follows_motion]
        self._moving = next(
            (own.name for own in privacy.parsed_regions if own.follows_motion), None
        )
        self._look, self._look_key = privacy.look, look_key
        self._remote: Sequence[Region] = ()
        self._detects = False
        self._first_size: tuple[int, int] | None = None
        self._plan: _MaskLayout | None = None
        self._follower: tuple[object, ForegroundDetector] = None, ForegroundDetector()

    @property
    def is_masking(self) -> bool:
        return bool(self._own or self._remote or self._moving or self._detects)

    def set_remote_regions(self, regions: Sequence[Region]) -> None:
        """In place of the last remote ones. The camera's own are not touched."""
        if regions is not self._remote:
            self._remote, self._plan = regions, None

    def mask(
        self, frame: Frame, boxes: Boxes | None = None, stored_size: tuple[int, int] | None = None
    ) -> MaskedFrame:
        """`stored_size` is the frame's size in the source, if it has been stretched since. Regions
        are measured in the source's own pixels.
        """
        if boxes is not None and not self._detects:
            self._detects, self._plan = True, None
        if not self.is_masking:
            return MaskedFrame.unmasked(frame)
        plan, whole, public = (
            self._plan_for(frame, stored_size),
            Rect(0, 0, frame.width, frame.height),
            frame.copy(),
        )
        parts, taken = list(plan.fixed), plan.taken
        for part in parts:
            part.mask.paste_frame(FILL, public, whole)
        if self._detects:
            squares = _covered(() if boxes is None else boxes, taken.shape, plan.fits[2])
            parts.append(MaskedRegion(DETECTED, RegionMask.from_squares(squares & ~taken), False))
            taken = taken | squares
        if self._moving:  # it is found with the fixed regions gone, so it cannot tell of them
            found = self._follower[1].detect(public)
            parts.append(
                MaskedRegion(
                    self._moving,
                    RegionMask(found.box, found.squares & ~taken[found.box.slices]),
                    False,
                )
            )
        for part in parts[len(plan.fixed) :]:
            part.mask.paste_frame(FILL, public, whole)
        hidden = MaskedFrame(
            public, frame, tuple(parts), plan, plan.taken if self._look is MaskStyle.FLAT else None
        )
        if self._look is not MaskStyle.FLAT:
            self._obscure(hidden, plan.remote.to_squares(frame.width, frame.height))
        if frame.original is None:
            return hidden
        return replace(hidden, public=replace(public, original=partial(_public_original, hidden)))

    def _plan_for(self, frame: Frame, stored_size: tuple[int, int] | None) -> _MaskLayout:
        # Converting a source to 4:2:0, or stretching it, has smeared it by up to a square.
        is_converted = frame.original is not None or stored_size is not None
        width, height = frame.width, frame.height
        fits = width, height, is_converted
        if self._plan and self._plan.fits == fits:
            return self._plan
        taken = np.zeros(((height + 1) // 2, (width + 1) // 2), np.bool_)
        remote, fixed = taken.copy(), []
        measured_on = self._first_size or stored_size or (width, height)
        for region in (*self._own, *self._remote):
            is_own = region in self._own
            squares = (
                rasterise_nonempty(region, width, height, measured_on)
                if is_own
                else region.rasterise(width, height)
            )
            squares = dilate(squares) if is_converted else squares
            if (mask := RegionMask.from_squares(squares & ~taken)).count:
                fixed.append(MaskedRegion(region.name, mask, True))
                log.info(
                    '"%s" hides %.1f%% of the picture', region.name, 100 * mask.count / taken.size
                )
            taken |= squares
            remote |= squares & (not is_own)
        if self._follower[0] != fits:
            self._follower = fits, ForegroundDetector()
        self._first_size, self._plan = (
            measured_on,
            _MaskLayout(fits, tuple(fixed), taken, RegionMask.from_squares(remote)),
        )
        return self._plan

    def _obscure(self, hidden: MaskedFrame, flat: Flags) -> None:
        public = hidden.public
        whole, looks = Rect(0, 0, public.width, public.height), []
        for part in hidden.regions:
            if (
                mask := RegionMask(part.mask.box, part.mask.squares & ~flat[part.mask.box.slices])
            ).count:
                box = (
                    mask.box.doubled().intersection(whole) if part.is_fixed else whole
                )  # so that blocks stay put
                looks.append(
                    (
                        mask,
                        box,
                        obscured(
                            hidden.crop_with_region(mask, box),
                            min(whole[2:]),
                            self._look,
                            self._look_key,
                        ),
                    )
                )
        for mask, box, look in looks:
            mask.paste_frame(look, public.crop(box), box)


def _covered(boxes: Boxes, shape: tuple[int, ...], has_margin: bool) -> Flags:
    squares = np.zeros(shape, np.bool_)
    for box in boxes:
        try:
            x, y, width, height = map(float, box)
            left, top = (max(math.floor(own / 2) - has_margin, 0) for own in (x, y))
            right, bottom = (
                max(math.ceil(own / 2) + has_margin, 0) for own in (x + width, y + height)
            )
            if width < 0 or height < 0:
                raise ValueError
        except (TypeError, ValueError, OverflowError):
            raise SidelightError(
                f"a private box must be x, y, width and height, not {box}"
            ) from None
        squares[top:bottom, left:right] = True
    return squares


def _public_original(hidden: MaskedFrame) -> NDArray[Any]:
    """The source's own pixels for a still, with the regions as the public frame has them."""
    assert hidden.source.original
    pixels, public = np.array(hidden.source.original()), hidden.public
    look = to_rgb(public, public.width, public.height).astype(pixels.dtype) * (
        1 + 256 * (pixels.itemsize > 1)
    )
    for part in hidden.regions:
        part.mask.paste(
            look if pixels.ndim > 2 else look[..., 1],
            pixels,
            Rect(0, 0, public.width, public.height),
        )
    return pixels
