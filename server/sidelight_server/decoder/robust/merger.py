"""Makes one run of frames out of the descriptions' (Cagnazzo, "Codage des données visuelles", 3.5).

A frame that has both its neighbours from the other description is blended with their interpolation.
One that is missing, or damaged between sound neighbours, is that interpolation.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from sidelight.media.frame import interval_us
from sidelight.protocol.fec import FrameStamp
from sidelight_server.decoder.robust.contents import DescriptionFrame, FrameIntegrity
from sidelight_server.decoder.side_information import METHODS
from sidelight_server.decoder.side_information.frames import ReferenceFrame, SideInformationMethod
from sidelight_server.decoder.side_information.interpolation import blended, interpolated

# A longer run of missing frames is an outage, and is left as a gap.
LONGEST_GAP_US, LONGEST_GAP = 10_000_000, 600


class DescriptionMerger:
    def __init__(self, methods: Sequence[SideInformationMethod]) -> None:
        self.next = 0  # the number of the next frame to leave
        self._methods = methods
        # With no bits to correct it, a frame is worth a second opinion.
        self._thorough = list(dict.fromkeys([*methods, METHODS["flow"]]))
        self._held: dict[int, DescriptionFrame] = {}
        self._last: DescriptionFrame | None = None  # the last that left and had come, as it came

    def add(self, frames: Iterable[DescriptionFrame]) -> None:
        for frame in frames:
            rival = self._held.get(frame.number)
            if frame.number >= self.next and (rival is None or frame.health > rival.health):
                self._held[frame.number] = frame

    def has_frames(self, until: FrameStamp, is_final: bool) -> bool:
        has_tail = is_final and self._last is not None and self.next <= until.number
        return has_tail or min(self._held, default=until.number + 1) <= until.number

    def frames(self, until: FrameStamp, is_final: bool) -> Iterator[DescriptionFrame]:
        """Nothing more will come of the frames up to `until`; or, if it `is_final`, of any."""
        while self.has_frames(until, is_final):
            own = self._held.get(min(self._held, default=-1))
            if own and own.number == self.next:
                del self._held[own.number]
                shown, self._last = self._mended(own), own
            elif (shown := self._stand_in(own, until)) is None:  # type: ignore[assignment]
                self.next, self._last = own.number if own else until.number + 1, None
                continue
            self.next += 1
            yield shown

    def _mended(self, own: DescriptionFrame) -> DescriptionFrame:
        before, after = self._last, self._held.get(own.number + 1)
        if not (
            before and after and own.outline.descriptions == 2 and before.number + 1 == own.number
        ):
            return own
        if min(before.health, after.health) is FrameIntegrity.DAMAGED or not _fits(
            before, own, after
        ):
            return own
        if own.weights is None and own.health is not FrameIntegrity.DAMAGED:
            return own
        time_us, health = own.reference.time_us, max(own.health, FrameIntegrity.INTERPOLATED)
        picture = interpolated(before.reference, after.reference, time_us, self._methods)
        if own.weights is not None and own.health is not FrameIntegrity.DAMAGED:
            picture = blended(own.reference.picture, picture, own.weights)
        return replace(own, reference=ReferenceFrame(picture, time_us), health=health)

    def _stand_in(
        self, after: DescriptionFrame | None, until: FrameStamp
    ) -> DescriptionFrame | None:
        """For the next frame, which is missing. None if it is left out."""
        before = self._last
        end = FrameStamp(after.number, after.reference.time_us) if after else until
        near = before or after
        assert near
        step_us = interval_us(near.outline.format.rate * near.outline.descriptions)
        # A stream's first frames may be missing too.
        start = FrameStamp(-1, max(end.time_us - (end.number + 1) * step_us, -1))
        start = FrameStamp(before.number, before.reference.time_us) if before else start
        count, span_us = end.number - start.number, end.time_us - start.time_us
        if count > LONGEST_GAP or not count <= span_us <= LONGEST_GAP_US:
            return None
        time_us = start.time_us + span_us * (self.next - start.number) // count
        picture, health = near.reference.picture, FrameIntegrity.DAMAGED
        if before and after and _fits(before, after):
            picture = interpolated(before.reference, after.reference, time_us, self._thorough)
            health = min(before.health, after.health, FrameIntegrity.INTERPOLATED)
        sent = np.zeros(picture.grid, np.bool_)
        return DescriptionFrame(
            self.next, ReferenceFrame(picture, time_us), near.outline, health, sent, is_missing=True
        )


def _fits(*frames: DescriptionFrame) -> bool:
    times = [frame.reference.time_us for frame in frames]
    return len({frame.size for frame in frames}) == 1 and times == sorted(set(times))
