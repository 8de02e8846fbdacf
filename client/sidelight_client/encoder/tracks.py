"""Depth maps and object masks, the *tracks* that can go with a camera's frames.

They come as arrays through the Python API, or from folders of pictures. Each is coded by itself,
and travels in the GOP of its frame.
"""

import logging
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sidelight.errors import SidelightError
from sidelight.files import list_pictures
from sidelight.limits import MAX_MESSAGE, MAX_TRACK_PIXELS
from sidelight.media.tracks import CodedMap, Track, write_maps
from sidelight.regions import dilate, resize_flags
from sidelight.shape import DepthQuality, Page, track_coding
from sidelight.shape.archive import check_depth
from sidelight_client.privacy.masker import MaskedFrame

log = logging.getLogger(__name__)

type TrackPages = Mapping[Track, Page]

# A GOP ends early once its tracks take this much. With one more frame's, it still fits a message.
_FULL_GOP_BYTES = MAX_MESSAGE // 16
_MAX_FRAME_BYTES = MAX_MESSAGE // 4


def track_pages(depth: NDArray[Any] | Page | None, mask: NDArray[Any] | Page | None) -> TrackPages:
    """Check a frame's depth map and mask, and return those that are given."""
    pages = {}
    for track, given in ((Track.DEPTH, depth), (Track.MASK, mask)):
        if given is not None:
            pages[track] = given if isinstance(given, Page) else Page.of(given, f"the {track}")
    for track, page in pages.items():
        if track is Track.DEPTH:
            check_depth(page)
        elif page.array.ndim > 2:
            raise SidelightError(f"{page.name} is in colour, and a live mask must hold numbers")
        if page.samples.size > MAX_TRACK_PIXELS:
            raise SidelightError(f"{page.name} is over the limit of {MAX_TRACK_PIXELS} pixels")
    return pages


class TrackEncoder:
    """Codes each frame's tracks, and holds them until the frame's GOP ends."""

    def __init__(self, depth_quality: DepthQuality) -> None:
        self._depth_quality = depth_quality
        self._queued: list[CodedMap] = []

    @property
    def is_full(self) -> bool:
        """Whether the open GOP has to end now, before it grows too large for a message."""
        return _total_bytes(self._queued) > _FULL_GOP_BYTES

    def push(self, masked: MaskedFrame, pages: TrackPages) -> None:
        time_us = masked.public.time_us
        coded_maps = [
            track_coding.encode(_public_part(page, masked), track, time_us, self._depth_quality)
            for track, page in pages.items()
        ]
        size = _total_bytes(coded_maps)
        if size > _MAX_FRAME_BYTES:
            raise SidelightError(f"a frame's depth and mask take {size >> 20} MiB: allow an error")
        self._queued += coded_maps

    def take_until(self, time_us: int) -> bytes:
        """Return the tracks of the frames up to this time, for a Gop message. Empty if none."""
        due = [coded for coded in self._queued if coded.time_us <= time_us]
        del self._queued[: len(due)]
        return write_maps(due) if due else b""


def _total_bytes(coded_maps: list[CodedMap]) -> int:
    return sum(len(coded.data) for coded in coded_maps)


def _public_part(page: Page, masked: MaskedFrame) -> Page:
    """Zero what a private region touches, whatever its mask style: no reading, and no object."""
    if not masked.regions:
        return page
    width = masked.source.width
    height = masked.source.height
    region_squares = [region.mask.to_squares(width, height) for region in masked.regions]
    is_private = np.logical_or.reduce(region_squares).repeat(2, 0).repeat(2, 1)[:height, :width]
    if is_private.shape != page.samples.shape:
        is_private = dilate(resize_flags(is_private, *page.samples.shape))
    return replace(page, samples=np.where(is_private, np.uint16(0), page.samples))


class FrameTracks(NamedTuple):
    """What the folders hold for one frame."""

    depth: Page | None
    mask: Page | None


class TrackFolders:
    """Reads tracks from folders of PNG files. The nth file goes with the source's nth frame."""

    def __init__(self, depth: str | None, masks: str | None) -> None:
        self._depth_paths = list_pictures(Path(depth), [".png"]) if depth else []
        self._mask_paths = list_pictures(Path(masks), [".png"]) if masks else []
        self.has_files = bool(self._depth_paths or self._mask_paths)
        self._has_warned = False

    def at(self, number: int) -> FrameTracks:
        """Return the tracks of the frame with this number, counted from 0."""
        return FrameTracks(
            depth=self._read(self._depth_paths, number), mask=self._read(self._mask_paths, number)
        )

    def _read(self, paths: list[Path], number: int) -> Page | None:
        if number < len(paths):
            return Page.read(paths[number])
        if paths and number == len(paths) and not self._has_warned:
            self._has_warned = True
            log.warning("%s has %d files, and the source goes on without", paths[0].parent, number)
        return None
