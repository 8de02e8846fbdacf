"""What the camera makes of the server's reports, where there are any."""

import math
from dataclasses import replace
from fractions import Fraction

import numpy as np
from numpy.typing import NDArray

from sidelight.coding import DEFAULT_QP, MAX_QP, Coding, Enhancement, Profile
from sidelight.kernels.entropy_coding import encode_weights
from sidelight.kernels.native import Flags
from sidelight.kernels.picture import BlockPicture, compare
from sidelight.media.frame import Frame, interval_us, resize
from sidelight.protocol.fec import (
    MAX_FEC_BLOCK_FRAMES,
    BlendWeightsUnit,
    FecBlockHeader,
    FrameStamp,
    write_unit,
)
from sidelight.wz.quantiser import step_of
from sidelight_client.encoder.analysis import NoiseLevel
from sidelight_client.encoder.coded_gop import CodedGop, FecPayload
from sidelight_client.encoder.interface import LinkState
from sidelight_client.encoder.robust import rate_allocation
from sidelight_client.encoder.robust.description import DescriptionEncoder
from sidelight_client.encoder.robust.enhancement import BASE_OFFSETS, EnhancementEncoder
from sidelight_client.encoder.robust.rate_allocation import RateModel
from sidelight_client.encoder.wyner_ziv import HELD_BLOCKS, WynerZivEncoder

_FAILURES = 0.02  # the share of codewords that is worth the bits that it saves
_MARGINS = 0.7, 1.5
_MARGIN_STEP = 0.04  # for each codeword that fails
_HEADROOM = 0.9  # of a congested path's limit
_MOST_COARSER, _RECOVERY = 24, 0.5  # QPs, and QPs a second


class LinkAdaptation:
    def __init__(self, link: LinkState) -> None:
        self.margin = 1.0  # on syndromes, times the usual
        self.expansion = 2.0  # bytes on a path, for each byte of units
        self._coarser, self._rate, self._link = 0.0, 0.0, link

    @property
    def coarser(self) -> int:
        """QPs by which to stay within a congested path."""
        return round(self._coarser)

    def hear(self, link: LinkState, seconds: float) -> None:
        """Once for each shipment, which lasted this long."""
        last, self._link = self._link, link
        units, carried = (now - then for now, then in zip(link.shipped, last.shipped, strict=True))
        if units:
            self.expansion += (carried / units - self.expansion) / 3
            self._rate += (carried / seconds - self._rate) / (2 if self._rate else 1)
        if link.receiver_report:
            verified = link.receiver_report.verified_codewords - (
                last.receiver_report.verified_codewords if last.receiver_report else 0
            )
            failed = link.receiver_report.failed_codewords - (
                last.receiver_report.failed_codewords if last.receiver_report else 0
            )
            excess = min(max(failed - _FAILURES * (verified + failed), -0.5), 3)
            self.margin = min(max(self.margin + _MARGIN_STEP * excess, _MARGINS[0]), _MARGINS[1])
        if link.congestion_reports > last.congestion_reports and self._rate > (
            allowed := _HEADROOM * link.capacity
        ):
            self._coarser += min(6 * math.log2(self._rate / max(allowed, 1)), 8)
            self._rate = allowed
        else:
            self._coarser -= _RECOVERY * seconds
        self._coarser = min(max(self._coarser, 0), _MOST_COARSER)


# MERGED: How far the server should trust a frame as it was decoded, against its interpolation from the
# MERGED: other description (Cagnazzo, "Codage des données visuelles", section 3.5).
# MERGED:
# MERGED: The paper's encoder decodes both and picks the best weight. A camera cannot afford that, so it
# MERGED: weighs two errors that it can see: the frame's distance from the mean of its neighbours, and the
# MERGED: error that the quantiser will leave.

_CODING_ERROR = 0.06  # of a sample, in steps squared
_FOLLOWED = 0.2  # the share of the distance that is left once the server has followed the motion


def weights_for(
    picture: BlockPicture, before: BlockPicture, after: BlockPicture, qp: int
) -> NDArray[np.uint8]:
    """For each 16x16 samples: 0 for an even blend, up to 7 for the frame alone."""
    errors = compare(picture, before, after).astype(np.float32) / 96
    errors = np.pad(errors, [(0, side % 2) for side in errors.shape], "edge")
    mean = errors.reshape(len(errors) // 2, 2, -1, 2).mean(axis=(1, 3))
    left, coding = _FOLLOWED * mean, _CODING_ERROR * step_of(qp) ** 2
    return np.asarray(np.rint(7 * left / (left + coding)), np.uint8)


# MERGED: The robust profile's encoder: it deals frames out to the descriptions, and cuts shipments.
# MERGED:
# MERGED: It stands in for `Encoder`. The groups that it returns are the first description's, which the spool
# MERGED: can keep, and the last of each shipment carries the shipment itself.

# A shipment ends with the first group that takes it past the first of these, or at the second.
# Longer ones ride out longer fades for fewer bits, and keep their first frame waiting.
SHIPMENT_S = 0.7, 0.8
_BASE_SHARE = 0.3  # of a bit rate, under an enhancement


class RobustEncoder:
    def __init__(self, coding: Coding, rate: Fraction, live: bool, run: int) -> None:
        self._coding, self._rate, self._live, self._run = coding, rate, live, run
        self._count, self._qp = coding.descriptions or 1, coding.qp or DEFAULT_QP
        self._spooling: WynerZivEncoder | None = None
        self._filled: tuple[Flags | None, float] = None, 0.0
        self._link = LinkState()
        self._begin()

    def _begin(self) -> None:
        coding, link = self._coding, self._link
        if coding.enhance and not coding.bitrate:
            coding = replace(coding, qp=min(self._qp + BASE_OFFSETS[coding.enhance], MAX_QP))
        rate = self._rate / self._count
        self._descriptions = [
            DescriptionEncoder(coding, rate, self._live) for _ in range(self._count)
        ]
        self._enhancer = EnhancementEncoder(coding.enhance) if coding.enhance else None
        self._throttle, self._until = LinkAdaptation(link), FrameStamp(link.frames_sent - 1, 0)
        self._recent: list[Frame] = []
        self._weights: dict[int, NDArray[np.uint8]] = {}
        self._waiting = self._turn = self._from_us = 0
        self._is_chain_over, self._spent = False, 0.0

    @property
    def noise_level(self) -> NoiseLevel:
        return (self._spooling or self._descriptions[0].encoder).noise_level

    def push(self, frame: Frame, link: LinkState) -> list[CodedGop]:
        if self._spooling:
            return self._spooling.push(frame, link)
        last, groups = self._recent[-1] if self._recent else frame, []
        if (last.y.shape, last.colours) != (frame.y.shape, frame.colours):
            groups, self._recent = self.flush(link), []
        if not self._waiting:
            self._prepare(frame, link)
        self._weigh(frame)
        self._until, self._waiting = (
            FrameStamp(self._until.number + 1, frame.time_us),
            self._waiting + 1,
        )
        self._turn = 0 if len(self._recent) == 1 else (self._turn + 1) % self._count
        if self._enhancer:
            self._enhancer.push(frame, self._enhanced_qp)
        self._descriptions[self._turn].push(self._base(frame), self._until.number, link)
        return groups + (self.flush(link) if not self._turn and self._is_due(frame) else [])

    def flush(self, link: LinkState) -> list[CodedGop]:
        if self._spooling or not self._waiting:
            return self._spooling.flush(link) if self._spooling else []
        if self._turn:  # the first description's groups carry the private regions of all the frames
            self._descriptions[0].push(self._recent[-1], self._until.number, link)
        for description in self._descriptions:
            description.flush()
        groups = self._descriptions[0].groups
        return [*groups[:-1], replace(groups[-1], fec_payload=self._cargo(link))]

    def exclude_blocks(self, filled: Flags | None, share: float) -> None:
        self._filled = filled, share
        if self._spooling:
            self._spooling.exclude_blocks(filled, share)
        is_halved = self._coding.enhance is Enhancement.SPATIAL
        for description in self._descriptions:
            description.encoder.exclude_blocks(None if is_halved else filled, share)

    def set_rate(self, rate: Fraction) -> None:
        """Flush first."""
        self._rate = rate
        self._recent = []
        if self._spooling:
            self._spooling.set_rate(rate)
        for description in self._descriptions:
            description.encoder.set_rate(rate / self._count)

    def start_spooling(self) -> None:
        """What the spool sends will be asked for, so it is one plain stream. Flush first."""
        if not self._spooling:
            plain = {"protect": None, "descriptions": None, "enhance": None}
            coding = replace(self._coding, profile=Profile.EFFICIENT, **plain)  # type: ignore[arg-type]
            self._spooling = WynerZivEncoder(coding, self._rate, self._live)
            self._spooling.exclude_blocks(*self._filled)

    def request_idr(self) -> None:
        if self._spooling:
            self._spooling.request_idr()
        self._is_chain_over = not self._spooling

    def restart(self, link: LinkState) -> None:
        """Flush first. On the same connection, the frames' numbers go on."""
        self._spooling, self._link = None, link
        self._begin()
        self.exclude_blocks(*self._filled)

    @property
    def _enhanced_qp(self) -> int:
        return min(self._qp + self._throttle.coarser + round(self._spent), MAX_QP)

    def _prepare(self, frame: Frame, link: LinkState) -> None:
        """Before a shipment's first frame."""
        seconds, self._from_us = (frame.time_us - self._from_us) / 1e6, frame.time_us
        self._throttle.hear(link, min(max(seconds, 1e-3), 10))
        broken = link.receiver_report.damaged_until if link.receiver_report else (0, 0)
        for description, own in zip(self._descriptions, broken, strict=False):
            description.refresh_if_due(frame.time_us, own if link.has_feedback else None)
            if self._is_chain_over:
                description.encoder.request_idr()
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
            before, own, after = map(BlockPicture.of, [frame, *self._recent, frame][-3:])
            self._weights[self._until.number] = weights_for(own, before, after, self._enhanced_qp)
        self._recent = [*self._recent[-1:], frame]

    def _is_due(self, frame: Frame) -> bool:
        seconds = (frame.time_us - self._from_us + interval_us(self._rate)) / 1e6
        held = self._waiting * frame.y.size // 64 if self._enhancer else 0
        is_full = self._waiting >= MAX_FEC_BLOCK_FRAMES - 2 or held > HELD_BLOCKS
        return is_full or seconds >= SHIPMENT_S[self._descriptions[0].is_open]

    def _cargo(self, link: LinkState) -> FecPayload:
        first, margin = self._descriptions[0].groups, self._throttle.margin
        others = self._waiting - sum(len(group.message.time_offsets_us) for group in first)
        seconds = (self._until.time_us - self._from_us + interval_us(self._rate)) / 1e6
        blank = FecBlockHeader(self._run, first[0].format, self._count, self._until)
        blank = replace(blank, has_feedback=link.has_feedback)
        if self._enhancer:
            blank = replace(
                blank, enhancement=self._enhancer.kind, enhanced_size=self._enhancer.size
            )
        pricing = RateModel(rate_allocation.BETWEEN_FRAMES, margin)
        outlines, windows = zip(
            *(own.ship(blank, pricing) for own in self._descriptions if own.groups), strict=True
        )
        for outline, own in zip(outlines, windows, strict=True):
            numbers = [frame.number for group in outline.gops for frame in group.frames]
            if weights := [self._weights[number] for number in numbers if number in self._weights]:
                own[-1].append(write_unit(BlendWeightsUnit(encode_weights(np.stack(weights)))))
        if self._enhancer:
            pricing = RateModel(rate_allocation.OVER_A_BASE, margin)
            windows[0].append(self._enhancer.ship(len(first), self._enhanced_qp, pricing))
            if self._coding.bitrate:
                earned = (1 - _BASE_SHARE) * self._unit_rate * seconds / 8
                change = 3 * np.log2(sum(map(len, windows[0][-1])) / earned)
                self._spent = min(max(self._spent + min(max(change, -2), 4), 0), MAX_QP)
        self._waiting, self._weights = 0, {}
        return FecPayload(outlines, windows, seconds, others)
