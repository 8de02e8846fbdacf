"""Depth maps and masks on their way to the server: they ride in their frames' groups, so the spool
and the acknowledgements cover them too.
"""

import argparse
import logging
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from sidelight import files
from sidelight.errors import SidelightError
from sidelight.limits import MAX_MESSAGE, MAX_TRACK_PIXELS
from sidelight.media import tracks as wire
from sidelight.media.tracks import CodedMap, Track
from sidelight.protocol import track_coding
from sidelight.regions import dilate, resize_flags
from sidelight.shape import DepthQuality, Page
from sidelight.shape.archive import check_depth
from sidelight_client.encoder.coded_gop import CodedGop
from sidelight_client.privacy.masker import MaskedFrame

log = logging.getLogger(__name__)

TrackPages: TypeAlias = Mapping[Track, Page]

_FULL, _LARGEST = MAX_MESSAGE // 16, MAX_MESSAGE // 4  # bytes: of a group's, and of one frame's


def track_pages(depth: NDArray[Any] | Page | None, mask: NDArray[Any] | Page | None) -> TrackPages:
    given = {Track.DEPTH: depth, Track.MASK: mask}
    maps = {
        k: v if isinstance(v, Page) else Page.of(v, f"the {k}")
        for k, v in given.items()
        if v is not None
    }
    for track, page in maps.items():
        if track is Track.DEPTH:
            check_depth(page)
        elif page.array.ndim > 2:
            raise SidelightError(f"{page.name} is in colour, and a live mask must hold numbers")
        if page.samples.size > MAX_TRACK_PIXELS:
            raise SidelightError(f"{page.name} is over the limit of {MAX_TRACK_PIXELS} pixels")
    return maps


class TrackEncoder:
    def __init__(self, quality: DepthQuality) -> None:
        self._quality, self._waiting = quality, list[CodedMap]()

    @property
    def is_full(self) -> bool:
        """Whether the open group should end, lest it grow too large for a message."""
        return sum(len(own.data) for own in self._waiting) > _FULL

    def take(self, hidden: MaskedFrame, maps: TrackPages) -> None:
        time_us = hidden.public.time_us
        coded = [
            track_coding.encode(_public(page, hidden), track, time_us, self._quality)
            for track, page in maps.items()
        ]
        if (size := sum(len(own.data) for own in coded)) > _LARGEST:
            raise SidelightError(f"a frame's depth and mask take {size >> 20} MiB: allow an error")
        self._waiting += coded

    def added_to(self, group: CodedGop) -> CodedGop:
        if not (own := [coded for coded in self._waiting if coded.time_us <= group.time_us]):
            return group
        del self._waiting[: len(own)]
        return replace(group, message=replace(group.message, tracks=wire.write_maps(own)))


class TrackFolders:
    """The nth file of each goes with the source's nth frame."""

    def __init__(self, depth: str | None, masks: str | None) -> None:
        self._paths = [
            files.list_pictures(Path(own), [".png"]) if own else [] for own in (depth, masks)
        ]
        self._has_warned = False

    def at(self, number: int) -> Iterator[Page | None]:
        for paths in self._paths:
            if paths and number == len(paths) and not self._has_warned:
                self._has_warned = True
                log.warning(
                    "%s has %d files, and the source goes on without", paths[0].parent, number
                )
            yield Page.read(paths[number]) if number < len(paths) else None


def add_track_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group(
        "tracks", "Folders with a PNG file for each frame."
    ).add_argument
    add(
        "--depth", dest="tracks_depth", metavar="DIR", help="grey, of 8 or 16 bits; 0 is no reading"
    )
    add("--masks", dest="tracks_masks", metavar="DIR", help="a value or a colour for each object")
    add(
        "--depth-max-error",
        dest="tracks_depth_max_error",
        type=int,
        default=0,
        metavar="N",
        help="default 0, which is lossless",
    )


def _public(page: Page, hidden: MaskedFrame) -> Page:
    """What a private region touches has no reading and no object, whatever its look."""
    if not hidden.regions:
        return page
    width, height = hidden.source.width, hidden.source.height
    squares = np.logical_or.reduce([part.mask.to_squares(width, height) for part in hidden.regions])
    pixels = squares.repeat(2, 0).repeat(2, 1)[:height, :width]
    covered = (
        pixels
        if pixels.shape == page.samples.shape
        else dilate(resize_flags(pixels, *page.samples.shape))
    )
    return replace(page, samples=np.where(covered, np.uint16(0), page.samples))
