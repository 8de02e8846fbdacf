"""The robust profile's encoder: it deals frames out to the descriptions, and ends FEC blocks.

It returns nothing until a FEC block ends. It then returns the first description's GOPs, which the
spool can store, and the last of them carries the FEC blocks of all descriptions as its
`fec_payload`. While the camera is spooling, it hands every frame to an ordinary encoder instead.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from fractions import Fraction

import numpy as np
from numpy.typing import NDArray

from sidelight.coding import DEFAULT_QP, MAX_QP, Coding, Enhancement
from sidelight.kernels.entropy_coding import encode_weights
from sidelight.kernels.native import BANDS, Flags
from sidelight.kernels.picture import BlockPicture, compare
from sidelight.media.frame import Frame, interval_us, resize
from sidelight.protocol.fec import (
    MAX_FEC_BLOCK_FRAMES,
    BlendWeightsUnit,
    FecBlockHeader,
    FrameStamp,
    ReceiverReport,
    write_unit,
)
from sidelight.wz.bit_planes import step_of
from sidelight_client.encoder.analysis import NoiseLevel
from sidelight_client.encoder.coded_gop import CodedGop, DescriptionPayload, FecPayload
from sidelight_client.encoder.interface import LinkState, VideoEncoder
from sidelight_client.encoder.robust.description import DescriptionEncoder
from sidelight_client.encoder.robust.enhancement import BASE_QP_OFFSETS, EnhancementEncoder
from sidelight_client.encoder.robust.rate_allocation import BETWEEN_FRAMES, OVER_A_BASE, RateModel
from sidelight_client.encoder.traits import ProfileTraits
from sidelight_client.encoder.wyner_ziv import MAX_BUFFERED_BLOCKS

# A FEC block ends with the first GOP that takes it past the first time, or else at the second.
# Longer ones survive longer fades for fewer bits, but keep their first frame waiting.
FEC_BLOCK_S = 0.7
MAX_FEC_BLOCK_S = 0.8
_BASE_SHARE = 0.3  # of a bit rate, when there is an enhancement layer

# The margin on syndromes is steered so that this share of codewords fails. Fewer failures would not
# be worth their bits.
_TARGET_FAILURE_SHARE = 0.02
_MARGIN_STEP = 0.04  # for each codeword that fails
_MIN_MARGIN = 0.7
_MAX_MARGIN = 1.5
_CONGESTED_HEADROOM = 0.9  # the share of a congested path's limit to aim at
_MAX_QP_BACKOFF = 24
_MAX_QP_BACKOFF_STEP = 8  # for one FEC block
_QP_RECOVERY_PER_S = 0.5

_CODING_ERROR = 0.06  # the squared error that quantisation leaves in a sample, in steps squared
_ERROR_AFTER_MOTION = 0.2  # the share of a difference that is left once the server follows motion
_MAX_BLEND_WEIGHT = 7


class RobustEncoder:
    """A `VideoEncoder` whose output needs no requests, and survives the loss of any part."""

    spools_differently = True

    def __init__(
        self,
        coding: Coding,
        rate: Fraction,
        live: bool,
        session_id: int,
        traits: ProfileTraits,
        create_spool_encoder: Callable[[Fraction], VideoEncoder],
    ) -> None:
        """`create_spool_encoder` is given the frame rate whenever the camera starts spooling."""
        self._coding = coding
        self._rate = rate
        self._live = live
        self._session_id = session_id
        self._traits = traits
        self._create_spool_encoder = create_spool_encoder
        self._description_count = coding.descriptions or 1
        self._qp = coding.qp or DEFAULT_QP
        self._masked_blocks: Flags | None = None
        self._private_share = 0.0
        self._reset(LinkState())

    def _reset(self, link_state: LinkState) -> None:
        """Set up everything that lasts only until the next `restart`."""
        coding = self._coding
        if coding.enhance and not coding.bitrate:
            coding = replace(coding, qp=min(self._qp + BASE_QP_OFFSETS[coding.enhance], MAX_QP))
        description_rate = self._rate / self._description_count
        self._descriptions = [
            DescriptionEncoder(coding, description_rate, self._live, self._traits)
            for _ in range(self._description_count)
        ]
        self._enhancer = EnhancementEncoder(coding.enhance) if coding.enhance else None
        self._enhancement_qp_offset = 0.0  # this holds the enhancement to its share of a bit rate
        self._spool_encoder: VideoEncoder | None = None
        self._adaptation = LinkAdaptation(link_state)
        self._is_idr_requested = False

        # On the same connection, the frames' numbers go on.
        self._last_stamp = FrameStamp(link_state.frames_sent - 1, 0)
        self._last_description = 0  # the index of the one that has the latest frame
        self._recent_frames: list[Frame] = []  # the latest two of this size

        # These describe the open FEC block.
        self._block_frame_count = 0
        self._block_start_us = 0
        self._blend_weights: dict[int, NDArray[np.uint8]] = {}  # by frame number

    @property
    def noise_level(self) -> NoiseLevel:
        return (self._spool_encoder or self._descriptions[0].encoder).noise_level

    def push(self, frame: Frame, link_state: LinkState) -> list[CodedGop]:
        if self._spool_encoder:
            return self._spool_encoder.push(frame, link_state)
        gops = []
        if self._recent_frames and not _have_same_format(self._recent_frames[-1], frame):
            gops += self.flush(link_state)
            self._recent_frames = []
        if not self._block_frame_count:
            self._open_fec_block(frame.time_us, link_state)
        elif self._description_count == 2:
            self._weigh_last_frame(next_frame=frame)

        if self._recent_frames:
            self._last_description = (self._last_description + 1) % self._description_count
        else:
            self._last_description = 0
        self._recent_frames = [*self._recent_frames[-1:], frame]
        self._last_stamp = FrameStamp(self._last_stamp.number + 1, frame.time_us)
        self._block_frame_count += 1

        if self._enhancer:
            self._enhancer.push(frame, self._full_quality_qp)
        description = self._descriptions[self._last_description]
        description.push(self._base_frame(frame), self._last_stamp.number, link_state)
        if self._last_description == 0 and self._is_fec_block_due(frame):
            gops += self.flush(link_state)
        return gops

    def flush(self, link_state: LinkState) -> list[CodedGop]:
        if self._spool_encoder:
            return self._spool_encoder.flush(link_state)
        if not self._block_frame_count:
            return []
        first = self._descriptions[0]
        if self._last_description != 0:
            # The first description's GOPs carry the private regions of all frames, so it has to
            # have the last frame too.
            first.push(self._recent_frames[-1], self._last_stamp.number, link_state)
        for description in self._descriptions:
            description.flush()
        *gops, last = first.gops
        return [*gops, replace(last, fec_payload=self._close_fec_block(link_state))]

    def request_idr(self) -> None:
        if self._spool_encoder:
            self._spool_encoder.request_idr()
        else:
            self._is_idr_requested = True  # it takes effect with the next FEC block

    def restart(self, link_state: LinkState) -> None:
        self._reset(link_state)
        self.exclude_blocks(self._masked_blocks, self._private_share)

    def start_spooling(self) -> None:
        if not self._spool_encoder:
            self._spool_encoder = self._create_spool_encoder(self._rate)
            self._spool_encoder.exclude_blocks(self._masked_blocks, self._private_share)

    def set_rate(self, rate: Fraction) -> None:
        self._rate = rate
        self._recent_frames = []
        if self._spool_encoder:
            self._spool_encoder.set_rate(rate)
        for description in self._descriptions:
            description.encoder.set_rate(rate / self._description_count)

    def exclude_blocks(self, masked_blocks: Flags | None, private_share: float) -> None:
        self._masked_blocks = masked_blocks
        self._private_share = private_share
        if self._spool_encoder:
            self._spool_encoder.exclude_blocks(masked_blocks, private_share)
        # A base of half the size has other blocks.
        base_blocks = None if self._coding.enhance is Enhancement.SPATIAL else masked_blocks
        for description in self._descriptions:
            description.encoder.exclude_blocks(base_blocks, private_share)

    @property
    def _full_quality_qp(self) -> int:
        """The QP of the enhancement layer, or the nominal one of the video if there is none."""
        qp = self._qp + self._adaptation.qp_offset + round(self._enhancement_qp_offset)
        return min(qp, MAX_QP)

    @property
    def _unit_bitrate(self) -> float:
        """The bits a second that are left for units, after erasure coding and headers."""
        allowed = (self._coding.bitrate or 0) * 2 ** (-self._adaptation.qp_offset / 6)
        return allowed * (1 - self._private_share) / self._adaptation.expansion

    @property
    def _block_duration_s(self) -> float:
        return (self._last_stamp.time_us - self._block_start_us + interval_us(self._rate)) / 1e6

    def _base_frame(self, frame: Frame) -> Frame:
        if self._coding.enhance is not Enhancement.SPATIAL:
            return frame
        return resize(frame, (frame.width + 1) // 2, (frame.height + 1) // 2)

    def _open_fec_block(self, time_us: int, link_state: LinkState) -> None:
        """Adapt to the link, before the first frame of a FEC block."""
        last_block_s = (time_us - self._block_start_us) / 1e6
        self._block_start_us = time_us
        self._adaptation.update(link_state, min(max(last_block_s, 1e-3), 10))
        report = link_state.receiver_report
        for index, description in enumerate(self._descriptions):
            if not link_state.has_feedback:
                description.refresh_if_old(time_us)
            elif report:
                description.refresh_if_damaged(report.damaged_until[index])
            if self._is_idr_requested:
                description.encoder.request_idr()
            if self._coding.bitrate:
                share = _BASE_SHARE if self._enhancer else 1 / self._description_count
                description.encoder.set_bitrate(share * self._unit_bitrate)
            else:
                description.encoder.qp_offset = self._adaptation.qp_offset
        self._is_idr_requested = False

    def _weigh_last_frame(self, next_frame: Frame) -> None:
        """Compute the blend weights of the latest frame, now that both its neighbours are known."""
        frame = self._recent_frames[-1]
        previous = self._recent_frames[0] if len(self._recent_frames) == 2 else next_frame
        self._blend_weights[self._last_stamp.number] = blend_weights(
            BlockPicture.of(frame),
            BlockPicture.of(previous),
            BlockPicture.of(next_frame),
            self._full_quality_qp,
        )

    def _is_fec_block_due(self, frame: Frame) -> bool:
        if self._block_frame_count >= MAX_FEC_BLOCK_FRAMES - 2:
            return True
        # The enhancement layer holds the raw frames of the whole FEC block.
        if self._enhancer and self._block_frame_count * frame.y.size // 64 > MAX_BUFFERED_BLOCKS:
            return True
        limit_s = MAX_FEC_BLOCK_S if self._descriptions[0].has_open_gop else FEC_BLOCK_S
        return self._block_duration_s >= limit_s

    def _close_fec_block(self, link_state: LinkState) -> FecPayload:
        """Turn the GOPs of every description, and the enhancement layer, into units."""
        first = self._descriptions[0]
        gop_count = len(first.gops)
        other_frames = self._block_frame_count - first.coded_frame_count
        header = FecBlockHeader(
            session_id=self._session_id,
            format=first.gops[0].format,
            descriptions=self._description_count,
            last_frame=self._last_stamp,
            has_feedback=link_state.has_feedback,
        )
        if self._enhancer:
            header = replace(
                header, enhancement=self._enhancer.kind, enhanced_size=self._enhancer.size
            )

        rate_model = RateModel(BETWEEN_FRAMES, self._adaptation.margin)
        payloads = [
            description.take_fec_block(header, rate_model)
            for description in self._descriptions
            if description.gops
        ]
        for payload in payloads:
            self._add_blend_weights(payload)
        if self._enhancer:
            payloads[0].windows.append(self._enhancement_window(self._enhancer, gop_count))

        self._block_frame_count = 0
        self._blend_weights = {}
        return FecPayload(payloads, self._block_duration_s, other_frames)

    def _add_blend_weights(self, payload: DescriptionPayload) -> None:
        weights = [
            self._blend_weights[stamp.number]
            for gop in payload.header.gops
            for stamp in gop.frames
            if stamp.number in self._blend_weights
        ]
        if weights:
            unit = BlendWeightsUnit(encode_weights(np.stack(weights)))
            payload.windows[-1].append(write_unit(unit))

    def _enhancement_window(self, enhancer: EnhancementEncoder, gop_count: int) -> list[bytes]:
        """Return the enhancement's units, which count as one more GOP, and steer its next QP."""
        rate_model = RateModel(OVER_A_BASE, self._adaptation.margin)
        units = enhancer.take_units(gop_count, self._full_quality_qp, rate_model)
        if self._coding.bitrate:
            budget = (1 - _BASE_SHARE) * self._unit_bitrate * self._block_duration_s / 8
            # Six QPs halve the bytes, so this corrects half of the miss.
            correction = 3 * np.log2(sum(map(len, units)) / budget)
            offset = self._enhancement_qp_offset + min(max(correction, -2), 4)
            self._enhancement_qp_offset = min(max(offset, 0), MAX_QP)
        return units


def _have_same_format(frame: Frame, other: Frame) -> bool:
    return frame.y.shape == other.y.shape and frame.colours == other.colours


class LinkAdaptation:
    """Follows the link: its overhead, its congestion, and how many codewords fail to decode."""

    def __init__(self, link_state: LinkState) -> None:
        self.margin = 1.0  # on syndromes, times the usual
        self.expansion = 2.0  # the bytes on a path for each byte of units
        self._qp_offset = 0.0
        self._path_rate = 0.0  # in bytes a second
        self._link_state = link_state

    @property
    def qp_offset(self) -> int:
        """How many QPs coarser the video has to be to fit a congested path."""
        return round(self._qp_offset)

    def update(self, link_state: LinkState, seconds: float) -> None:
        """Take in what has happened during the last FEC block, which lasted this long."""
        before = self._link_state
        self._link_state = link_state
        unit_bytes = link_state.unit_bytes - before.unit_bytes
        path_bytes = link_state.path_bytes - before.path_bytes
        if unit_bytes:
            self.expansion += (path_bytes / unit_bytes - self.expansion) / 3
            smoothing = 2 if self._path_rate else 1
            self._path_rate += (path_bytes / seconds - self._path_rate) / smoothing
        if link_state.receiver_report:
            self._steer_margin(link_state.receiver_report, before.receiver_report)

        is_congested = link_state.congestion_reports > before.congestion_reports
        allowed_rate = _CONGESTED_HEADROOM * link_state.capacity
        if is_congested and self._path_rate > allowed_rate:
            backoff = 6 * math.log2(self._path_rate / max(allowed_rate, 1))
            self._qp_offset += min(backoff, _MAX_QP_BACKOFF_STEP)
            self._path_rate = allowed_rate
        else:
            self._qp_offset -= _QP_RECOVERY_PER_S * seconds
        self._qp_offset = min(max(self._qp_offset, 0), _MAX_QP_BACKOFF)

    def _steer_margin(self, report: ReceiverReport, earlier: ReceiverReport | None) -> None:
        verified = report.verified_codewords
        failed = report.failed_codewords
        if earlier:
            verified -= earlier.verified_codewords
            failed -= earlier.failed_codewords
        excess_failures = failed - _TARGET_FAILURE_SHARE * (verified + failed)
        margin = self.margin + _MARGIN_STEP * min(max(excess_failures, -0.5), 3)
        self.margin = min(max(margin, _MIN_MARGIN), _MAX_MARGIN)


def blend_weights(
    picture: BlockPicture, before: BlockPicture, after: BlockPicture, qp: int
) -> NDArray[np.uint8]:
    """Return how far the server should trust each macroblock as decoded, against its interpolation
    from the other description: from 0 for an even blend, up to 7 for the decoded frame alone.

    The encoder in Cagnazzo, "Codage des données visuelles", section 3.5, decodes both and picks the
    best weight. A camera cannot afford that, so it weighs two errors that it can see: the frame's
    distance from the mean of its neighbours, and the error that the quantiser will leave.
    """
    errors = compare(picture, before, after).astype(np.float32) / BANDS
    errors = np.pad(errors, [(0, side % 2) for side in errors.shape], "edge")
    macroblock_errors = errors.reshape(len(errors) // 2, 2, -1, 2).mean(axis=(1, 3))
    interpolation_error = _ERROR_AFTER_MOTION * macroblock_errors
    coding_error = _CODING_ERROR * step_of(qp) ** 2
    weights = _MAX_BLEND_WEIGHT * interpolation_error / (interpolation_error + coding_error)
    return np.asarray(np.rint(weights), np.uint8)
