"""The wavelet profile's encoder. It has no key frames, and no GOP refers to another.

Each GOP is filtered along its motion by `wz.lifting`, which leaves a high band in the place of each
WZ frame and one low band in the place of the key frame. All of them are kept as bit planes.
"""

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from typing import NamedTuple

from sidelight.coding import DEFAULT_QP, MAX_QP, Coding
from sidelight.kernels import haar
from sidelight.kernels.entropy_coding import ModeCoder
from sidelight.kernels.estimation import MotionField
from sidelight.kernels.native import Flags
from sidelight.kernels.picture import ModeMap
from sidelight.media.frame import Frame
from sidelight.protocol.video import MAX_GOP_BLOCKS, Gop
from sidelight.wz import hierarchy, lifting
from sidelight.wz.bit_planes import BoostedArea, step_of
from sidelight_client.encoder.analysis import GopBuffer, NoiseLevel, RawGop, choose_block_modes
from sidelight_client.encoder.coded_gop import CodedGop, CodedLayer
from sidelight_client.encoder.gop_coder import all_coded, code_layer, encode_modes, layer_headers
from sidelight_client.encoder.interface import LinkState

DEFAULT_GOP_FRAMES = 8
_QP_OFFSET = 6  # this gives about the quality that the other profiles have at the same QP
_VECTOR_BIT_COST = 0.6  # the absolute error, in quantiser steps, that one bit of a vector is worth

_QPS_TO_HALVE_RATE = 6.0
_REPAYMENT_S = 4.0  # a debt is spread over this long
_MAX_SAVING_S = 1  # of the bit rate
_QP_CORRECTION_GAIN = 0.7
_MAX_REMEMBERED_GOPS = 256  # the server never reports on GOPs that go to the spool


class WaveletEncoder:
    """A `VideoEncoder` whose GOPs are the bands of a motion-compensated temporal wavelet."""

    spools_differently = False

    def __init__(self, coding: Coding, rate: Fraction, live: bool) -> None:
        self._coding = coding
        self._buffer = GopBuffer(coding, rate, live)
        self._rate_control = _WaveletRateControl(coding)
        self._mode_coder = ModeCoder()

    @property
    def noise_level(self) -> NoiseLevel:
        return self._buffer.analyser.noise_level

    def push(self, frame: Frame, link_state: LinkState) -> list[CodedGop]:
        buffer = self._buffer
        buffer.admit(frame, link_state.boosts)
        gops = []
        if buffer.needs_new_stream(frame):
            gops += self.flush(link_state)
            buffer.start_stream(frame)
            self._mode_coder = ModeCoder()

        analysed = buffer.analyse(frame)
        if buffer.analyser.is_cut:
            gops += self.flush(link_state)

        buffer.append(analysed, frame.time_us)
        max_frames = MAX_GOP_BLOCKS // (analysed.picture.rows * analysed.picture.columns)
        if len(buffer.frames) >= min(self._coding.group or DEFAULT_GOP_FRAMES, max_frames):
            gops += self.flush(link_state)
        return gops

    def flush(self, link_state: LinkState) -> list[CodedGop]:
        if not self._buffer.frames:
            return []
        raw = self._buffer.take()
        qp = self._rate_control.next_qp(link_state)
        boosts = raw.boosted_areas(qp)
        bands = _decompose(raw, qp + _QP_OFFSET, boosts)

        mode_coder_before = self._mode_coder.copy()
        modes = encode_modes(self._mode_coder, bands.mode_maps, len(raw.frames), has_key=True)
        vectors = lifting.write_vectors(bands.motion_fields)
        message = Gop(
            time_offsets_us=raw.time_offsets_us,
            key=None,
            modes=modes,
            layers=layer_headers(bands.layers),
            lighting=(),
            boosts=boosts,
            vectors=vectors,
        )
        seconds = float(len(raw.frames) / self._buffer.rate)
        self._rate_control.after_gop(_SentWaveletGop(qp, len(modes) + len(vectors), seconds))
        return [CodedGop(raw.format, message, tuple(bands.layers), raw.time_us, mode_coder_before)]

    def request_idr(self) -> None:
        self._buffer.is_idr_requested = True

    def restart(self, link_state: LinkState) -> None:
        self.request_idr()
        self._rate_control.restart(link_state)

    def start_spooling(self) -> None:
        pass

    def set_rate(self, rate: Fraction) -> None:
        self._buffer.rate = rate
        self.request_idr()

    def exclude_blocks(self, masked_blocks: Flags | None, private_share: float) -> None:
        self._buffer.masked_blocks = masked_blocks
        self.request_idr()
        if self._coding.bitrate:
            self._rate_control.bitrate = self._coding.bitrate * (1 - private_share)


@dataclass(slots=True)
class _CodedBands:
    """A GOP's high bands in decoding order. The low band's layer comes after theirs."""

    layers: list[CodedLayer | None] = field(default_factory=list)
    mode_maps: list[ModeMap] = field(default_factory=list)
    motion_fields: list[MotionField] = field(default_factory=list)


def _decompose(gop: RawGop, qp: int, boosts: Sequence[BoostedArea]) -> _CodedBands:
    """Filter the GOP, and code its bands.

    Each step filters the low bands of the step before, so this goes through the layers in the
    reverse of their decoding order, and rewrites the pictures as it goes.
    """
    pictures = {number: frame.picture for number, frame in enumerate(gop.frames, 1)}
    grey = haar.grey(gop.grid)  # a high band in which nothing has changed
    bands = _CodedBands()
    for slots in reversed(hierarchy.layers(len(gop.frames), has_key=True)):
        span = slots[0].after - slots[0].before  # the frames under each band of this layer
        layer_qp = _band_qp(qp, span)
        bit_cost = round(_VECTOR_BIT_COST * step_of(layer_qp))
        noise_level = NoiseLevel(gop.noise_level.variance / span, gop.noise_level.activity / span)
        high_bands = []
        mode_maps = []
        motion_fields = []
        for slot in slots:
            earlier = pictures[slot.frame]
            later = pictures[slot.after]
            vectors = haar.match(earlier, later, bit_cost)
            high, pictures[slot.after] = lifting.lift(earlier, later, vectors)
            high_bands.append(high)
            mode_maps.append(choose_block_modes(high, grey, grey, layer_qp, noise_level, boosts))
            motion_fields.append(vectors)
        bands.layers.insert(0, code_layer(high_bands, mode_maps, layer_qp, boosts))
        bands.mode_maps = mode_maps + bands.mode_maps
        bands.motion_fields = motion_fields + bands.motion_fields

    low_band = pictures[len(gop.frames)]
    low_qp = _band_qp(qp, len(gop.frames))
    bands.layers.append(code_layer([low_band], [all_coded(gop.grid)], low_qp, boosts))
    return bands


def _band_qp(qp: int, span: int) -> int:
    """Return the QP of a band. It is finer the more frames it spans, as its errors show in all."""
    return min(max(qp - round(3 * math.log2(span)), 0), MAX_QP)


class _SentWaveletGop(NamedTuple):
    """What rate control remembers of a GOP until the server reports it done."""

    qp: int
    size: int  # the bytes of its modes and vectors
    seconds: float


class _WaveletRateControl:
    """Chooses each GOP's QP. Under a bit rate, it follows what the GOPs that are done have cost."""

    def __init__(self, coding: Coding) -> None:
        self.bitrate: float | None = coding.bitrate
        self._finest_qp = coding.qp or (1 if coding.bitrate else DEFAULT_QP)
        self._qp = float(max(self._finest_qp, DEFAULT_QP))
        self._debt_s = 0.0  # what was overspent, in seconds of the bit rate
        self._link_state = LinkState()
        self._in_flight: deque[_SentWaveletGop] = deque(maxlen=_MAX_REMEMBERED_GOPS)

    def next_qp(self, link_state: LinkState) -> int:
        if not self.bitrate:
            return self._finest_qp
        newly_done = min(link_state.gops_done - self._link_state.gops_done, len(self._in_flight))
        done = [self._in_flight.popleft() for _ in range(newly_done)]
        if done:
            self._correct_qp(done, self.bitrate, link_state)
            self._link_state = link_state
        return round(self._qp)

    def after_gop(self, gop: _SentWaveletGop) -> None:
        self._in_flight.append(gop)

    def restart(self, link_state: LinkState) -> None:
        self._link_state = link_state
        self._in_flight.clear()

    def _correct_qp(
        self, done: Sequence[_SentWaveletGop], bitrate: float, link_state: LinkState
    ) -> None:
        """Move towards the QP at which these GOPs would have met the rate and repaid the debt."""
        if link_state.congestion_reports > self._link_state.congestion_reports:
            bitrate = min(bitrate, 8 * link_state.capacity)
        feedback_bytes = link_state.feedback_bytes - self._link_state.feedback_bytes
        spent_s = 8 * (feedback_bytes + sum(gop.size for gop in done)) / max(bitrate, 1)
        earned_s = sum(gop.seconds for gop in done)
        self._debt_s = min(max(self._debt_s + spent_s - earned_s, -_MAX_SAVING_S), _REPAYMENT_S / 2)

        overshoot = spent_s / earned_s / (1 - self._debt_s / _REPAYMENT_S)
        mean_qp = sum(gop.qp for gop in done) / len(done)
        wanted_qp = mean_qp + _QPS_TO_HALVE_RATE * math.log2(overshoot + 1e-3)
        self._qp += _QP_CORRECTION_GAIN * (wanted_qp - self._qp)
        self._qp = min(max(self._qp, self._finest_qp), MAX_QP)
