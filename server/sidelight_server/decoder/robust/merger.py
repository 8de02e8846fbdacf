"""Makes one run of frames out of those of the descriptions.

It follows Cagnazzo, "Codage des données visuelles", section 3.5. With two descriptions, each has
every other frame, so a frame's neighbours in time belong to the other description.

- A frame that has both its neighbours is blended with their interpolation.
- A frame that is missing, or is damaged between undamaged neighbours, is that interpolation.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import pairwise

import cv2
import numpy as np
from numpy.typing import NDArray

from sidelight.kernels.native import BANDS
from sidelight.kernels.picture import BlockPicture, compare
from sidelight.media.frame import interval_us
from sidelight.protocol.fec import FrameStamp
from sidelight_server.decoder.robust.contents import DescriptionFrame, FrameIntegrity
from sidelight_server.decoder.side_information import flow
from sidelight_server.decoder.side_information.frames import ReferenceFrame, SideInformationMethod
from sidelight_server.decoder.side_information.interpolation import interpolate_frame

# A longer run of missing frames is an outage, and is left as a gap.
MAX_GAP_US = 10_000_000
_MAX_GAP_FRAMES = 600
_MAX_BLEND_WEIGHT = 7
# A block whose squared difference is this many times the picture's median is blended half as much.
_UNUSUAL_DIFFERENCE = 20.0


class DescriptionMerger:
    """Holds the descriptions' frames, and yields each frame number once and in order."""

    def __init__(self, methods: Sequence[SideInformationMethod]) -> None:
        self._methods = methods
        # A missing frame has no bits to correct it, so it is worth a second method.
        self._methods_for_missing = list(dict.fromkeys([*methods, flow.predict]))
        self._next_number = 0
        self._held: dict[int, DescriptionFrame] = {}  # by number
        # The last frame that was yielded and was not missing, as it was before any blending.
        self._previous: DescriptionFrame | None = None

    def add(self, frames: Iterable[DescriptionFrame]) -> None:
        """Hold these frames. Of two with one number, the more intact is kept."""
        for frame in frames:
            held = self._held.get(frame.number)
            is_better = held is None or frame.integrity > held.integrity
            if frame.number >= self._next_number and is_better:
                self._held[frame.number] = frame

    def has_frames(self, until: FrameStamp, *, is_final: bool) -> bool:
        """Return whether `frames` has anything to do."""
        if is_final and self._previous is not None and self._next_number <= until.number:
            return True  # The stream's last frames are missing.
        return any(number <= until.number for number in self._held)

    def frames(self, until: FrameStamp, *, is_final: bool) -> Iterator[DescriptionFrame]:
        """Yield frames, given that nothing more will arrive of those up to `until`.

        `is_final` says that nothing more will arrive at all.
        """
        while self.has_frames(until, is_final=is_final):
            first_held = self._held[min(self._held)] if self._held else None
            if first_held and first_held.number == self._next_number:
                del self._held[first_held.number]
                frame = self._improve(first_held)
                self._previous = first_held
            elif stand_in := self._stand_in(first_held, until):
                frame = stand_in
            else:  # Skip the gap.
                self._next_number = first_held.number if first_held else until.number + 1
                self._previous = None
                continue
            self._next_number += 1
            yield frame

    def _improve(self, frame: DescriptionFrame) -> DescriptionFrame:
        """Blend a frame with the other description, or replace it if it is damaged."""
        before = self._previous
        after = self._held.get(frame.number + 1)
        if before is None or after is None or before.number + 1 != frame.number:
            return frame
        if frame.header.descriptions != 2 or not _are_compatible(before, frame, after):
            return frame
        if FrameIntegrity.DAMAGED in (before.integrity, after.integrity):
            return frame
        is_damaged = frame.integrity is FrameIntegrity.DAMAGED
        if frame.blend_weights is None and not is_damaged:
            return frame

        time_us = frame.reference.time_us
        picture = interpolate_frame(before.reference, after.reference, time_us, self._methods)
        if frame.blend_weights is not None and not is_damaged:
            picture = blend_pictures(frame.reference.picture, picture, frame.blend_weights)
        return replace(
            frame,
            reference=ReferenceFrame(picture, time_us),
            integrity=max(frame.integrity, FrameIntegrity.INTERPOLATED),
        )

    def _stand_in(
        self, after: DescriptionFrame | None, until: FrameStamp
    ) -> DescriptionFrame | None:
        """Make up the next frame, which is missing. Return None if its gap is not to be filled."""
        before = self._previous
        nearest = before or after
        assert nearest
        end = after.stamp if after else until
        if before:
            start = before.stamp
        else:  # A stream's first frames may be missing too.
            frame_us = interval_us(nearest.header.format.rate * nearest.header.descriptions)
            start = FrameStamp(-1, max(end.time_us - (end.number + 1) * frame_us, -1))
        gap_frames = end.number - start.number
        gap_us = end.time_us - start.time_us
        if gap_frames > _MAX_GAP_FRAMES or not gap_frames <= gap_us <= MAX_GAP_US:
            return None

        time_us = start.time_us + gap_us * (self._next_number - start.number) // gap_frames
        if before and after and _are_compatible(before, after):
            picture = interpolate_frame(
                before.reference, after.reference, time_us, self._methods_for_missing
            )
            integrity = min(before.integrity, after.integrity, FrameIntegrity.INTERPOLATED)
        else:
            picture = nearest.reference.picture
            integrity = FrameIntegrity.DAMAGED
        return DescriptionFrame(
            number=self._next_number,
            reference=ReferenceFrame(picture, time_us),
            header=nearest.header,
            integrity=integrity,
            coded_blocks=np.zeros(picture.grid, np.bool_),
            is_missing=True,
        )


def blend_pictures(
    decoded: BlockPicture, interpolated: BlockPicture, weights: NDArray[np.uint8]
) -> BlockPicture:
    """Blend with a weight for each 16x16 samples: 0 for half of each, up to 7 for `decoded` alone.

    Both descriptions err about alike. So where the pictures differ far more than they usually do,
    it is the interpolation that is wrong, and it counts for less than the camera's weight says.
    """
    difference = compare(decoded, interpolated, interpolated).astype(np.float32) / BANDS
    confidence = 1 / (1 + difference / (_UNUSUAL_DIFFERENCE * (np.median(difference) + 0.1)))
    per_macroblock = 0.5 - weights.astype(np.float32) / (2 * _MAX_BLEND_WEIGHT)
    per_block = per_macroblock.repeat(2, axis=0).repeat(2, axis=1)
    share = np.asarray(confidence * per_block[: decoded.rows, : decoded.columns], np.float32)
    planes = []
    for first, second in zip(decoded.planes, interpolated.planes, strict=True):
        per_sample = cv2.resize(share, first.shape[::-1])
        blended = cv2.blendLinear(first, second, 1 - per_sample, per_sample)
        planes.append(np.asarray(blended, np.uint8))
    return BlockPicture(*planes)


def _are_compatible(*frames: DescriptionFrame) -> bool:
    """Return whether the frames have one size, and their times increase."""
    return all(
        earlier.size == later.size and earlier.reference.time_us < later.reference.time_us
        for earlier, later in pairwise(frames)
    )
