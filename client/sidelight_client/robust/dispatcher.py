"""The robust profile's encoder: it deals frames out to the descriptions, and cuts shipments.

It stands in for `Encoder`. The groups that it returns are the first description's, which the spool
can keep, and the last of each shipment carries the shipment itself.
"""

from dataclasses import replace
from fractions import Fraction

import numpy as np
from numpy.typing import NDArray

from sidelight.coding import DEFAULT_QP, MAX_QP, Coding, Enhancement, Profile
from sidelight.kernels.maps import encode_weights
from sidelight.kernels.native import Flags
from sidelight.kernels.picture import Picture
from sidelight.media.convert import resize
from sidelight.media.frame import Frame, interval_us
from sidelight.protocol.shipments import MOST_FRAMES, Moment, Outline, Weights, write_unit
from sidelight_client.encode.activity import Grain
from sidelight_client.encode.coded import Cargo, CodedGroup
from sidelight_client.encode.encoder import HELD_BLOCKS, Encoder
from sidelight_client.encode.link import LinkState
from sidelight_client.robust import prices
from sidelight_client.robust.cover import Pricing
from sidelight_client.robust.description import Description
from sidelight_client.robust.enhancer import BASE_OFFSETS, Enhancer
from sidelight_client.robust.throttle import Throttle
from sidelight_client.robust.weights import weights_for

# A shipment ends with the first group that takes it past the first of these, or at the second.
# Longer ones ride out longer fades for fewer bits, and keep their first frame waiting.
SHIPMENT_S = 0.7, 0.8
_BASE_SHARE = 0.3  # of a bit rate, under an enhancement


class Dispatcher:
    def __init__(self, coding: Coding, rate: Fraction, live: bool, run: int) -> None:
        self._coding, self._rate, self._live, self._run = coding, rate, live, run
        self._count, self._qp = coding.descriptions or 1, coding.qp or DEFAULT_QP
        self._spooling: Encoder | None = None
        self._filled: tuple[Flags | None, float] = None, 0.0
        self._link = LinkState()
        self._begin()

    def _begin(self) -> None:
        coding, link = self._coding, self._link
        if coding.enhance and not coding.bitrate:
            coding = replace(coding, qp=min(self._qp + BASE_OFFSETS[coding.enhance], MAX_QP))
        rate = self._rate / self._count
        self._descriptions = [Description(coding, rate, self._live) for _ in range(self._count)]
        self._enhancer = Enhancer(coding.enhance) if coding.enhance else None
        self._throttle, self._until = Throttle(link), Moment(link.frames - 1, 0)
        self._recent: list[Frame] = []
        self._weights: dict[int, NDArray[np.uint8]] = {}
        self._waiting = self._turn = self._from_us = 0
        self._is_chain_over, self._spent = False, 0.0

    @property
    def grain(self) -> Grain:
        return (self._spooling or self._descriptions[0].encoder).grain

    def push(self, frame: Frame, link: LinkState) -> list[CodedGroup]:
        if self._spooling:
            return self._spooling.push(frame, link)
        last, groups = self._recent[-1] if self._recent else frame, []
        if (last.y.shape, last.colours) != (frame.y.shape, frame.colours):
            groups, self._recent = self.flush(link), []
        if not self._waiting:
            self._prepare(frame, link)
        self._weigh(frame)
        self._until, self._waiting = (
            Moment(self._until.number + 1, frame.time_us),
            self._waiting + 1,
        )
        self._turn = 0 if len(self._recent) == 1 else (self._turn + 1) % self._count
        if self._enhancer:
            self._enhancer.push(frame, self._enhanced_qp)
        self._descriptions[self._turn].push(self._base(frame), self._until.number, link)
        return groups + (self.flush(link) if not self._turn and self._is_due(frame) else [])

    def flush(self, link: LinkState) -> list[CodedGroup]:
        if self._spooling or not self._waiting:
            return self._spooling.flush(link) if self._spooling else []
        if self._turn:  # the first description's groups carry the private regions of all the frames
            self._descriptions[0].push(self._recent[-1], self._until.number, link)
        for description in self._descriptions:
            description.flush()
        groups = self._descriptions[0].groups
        return [*groups[:-1], replace(groups[-1], cargo=self._cargo(link))]

    def leave_out(self, filled: Flags | None, share: float) -> None:
        self._filled = filled, share
        if self._spooling:
            self._spooling.leave_out(filled, share)
        is_halved = self._coding.enhance is Enhancement.SPATIAL
        for description in self._descriptions:
            description.encoder.leave_out(None if is_halved else filled, share)

    def set_rate(self, rate: Fraction) -> None:
        """Flush first."""
        self._rate = rate
        self._recent = []
        if self._spooling:
            self._spooling.set_rate(rate)
        for description in self._descriptions:
            description.encoder.set_rate(rate / self._count)

    def go_to_spool(self) -> None:
        """What the spool sends will be asked for, so it is one plain stream. Flush first."""
        if not self._spooling:
            plain = {"protect": None, "descriptions": None, "enhance": None}
            coding = replace(self._coding, profile=Profile.EFFICIENT, **plain)  # type: ignore[arg-type]
            self._spooling = Encoder(coding, self._rate, self._live)
            self._spooling.leave_out(*self._filled)

    def end_chain(self) -> None:
        if self._spooling:
            self._spooling.end_chain()
        self._is_chain_over = not self._spooling

    def start_afresh(self, link: LinkState) -> None:
        """Flush first. On the same connection, the frames' numbers go on."""
        self._spooling, self._link = None, link
        self._begin()
        self.leave_out(*self._filled)

    @property
    def _enhanced_qp(self) -> int:
        return min(self._qp + self._throttle.coarser + round(self._spent), MAX_QP)

    def _prepare(self, frame: Frame, link: LinkState) -> None:
        """Before a shipment's first frame."""
        seconds, self._from_us = (frame.time_us - self._from_us) / 1e6, frame.time_us
        self._throttle.hear(link, min(max(seconds, 1e-3), 10))
        broken = link.advice.broken if link.advice else (0, 0)
        for description, own in zip(self._descriptions, broken, strict=False):
            description.refresh_if_due(frame.time_us, own if link.is_answered else None)
            if self._is_chain_over:
                description.encoder.end_chain()
            if self._coding.bitrate:
                share = _BASE_SHARE if self._enhancer else 1 / self._count
                description.encoder.aim_at(share * self._unit_rate)
            description.encoder.coarser = self._throttle.coarser * (not self._coding.bitrate)
        self._is_chain_over = False

    @property
    def _unit_rate(self) -> float:
        """The bits a second that are left for units, once the coding and the headers are paid."""
        allowed = (self._coding.bitrate or 0) * 2 ** (-self._throttle.coarser / 6)
        return allowed * (1 - self._filled[1]) / self._throttle.expansion

    def _base(self, frame: Frame) -> Frame:
        if self._coding.enhance is not Enhancement.SPATIAL:
            return frame
        return resize(frame, -(-frame.width // 2), -(-frame.height // 2))

    def _weigh(self, frame: Frame) -> None:
        """The frame before this one now has both its neighbours."""
        if self._count == 2 and self._waiting:
            before, own, after = map(Picture.of, [frame, *self._recent, frame][-3:])
            self._weights[self._until.number] = weights_for(own, before, after, self._enhanced_qp)
        self._recent = [*self._recent[-1:], frame]

    def _is_due(self, frame: Frame) -> bool:
        seconds = (frame.time_us - self._from_us + interval_us(self._rate)) / 1e6
        held = self._waiting * frame.y.size // 64 if self._enhancer else 0
        is_full = self._waiting >= MOST_FRAMES - 2 or held > HELD_BLOCKS
        return is_full or seconds >= SHIPMENT_S[self._descriptions[0].is_open]

    def _cargo(self, link: LinkState) -> Cargo:
        first, margin = self._descriptions[0].groups, self._throttle.margin
        others = self._waiting - sum(len(group.message.lateness_us) for group in first)
        seconds = (self._until.time_us - self._from_us + interval_us(self._rate)) / 1e6
        blank = Outline(self._run, first[0].format, self._count, self._until)
        blank = replace(blank, is_answered=link.is_answered)
        if self._enhancer:
            blank = replace(blank, enhancement=self._enhancer.kind, size=self._enhancer.size)
        pricing = Pricing(prices.BETWEEN_FRAMES, margin)
        outlines, windows = zip(
            *(own.ship(blank, pricing) for own in self._descriptions if own.groups), strict=True
        )
        for outline, own in zip(outlines, windows, strict=True):
            numbers = [frame.number for group in outline.groups for frame in group.frames]
            if weights := [self._weights[number] for number in numbers if number in self._weights]:
                own[-1].append(write_unit(Weights(encode_weights(np.stack(weights)))))
        if self._enhancer:
            pricing = Pricing(prices.OVER_A_BASE, margin)
            windows[0].append(self._enhancer.ship(len(first), self._enhanced_qp, pricing))
            if self._coding.bitrate:
                earned = (1 - _BASE_SHARE) * self._unit_rate * seconds / 8
                change = 3 * np.log2(sum(map(len, windows[0][-1])) / earned)
                self._spent = min(max(self._spent + min(max(change, -2), 4), 0), MAX_QP)
        self._waiting, self._weights = 0, {}
        return Cargo(outlines, windows, seconds, others)
