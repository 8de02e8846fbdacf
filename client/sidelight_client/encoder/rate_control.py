"""Chooses each GOP's QP: a constant one, or the one that holds a bit rate.

Rate control is one pass in the rho domain: bits are close to proportional to the number of
coefficients that quantisation leaves above zero (Babel, "From image coding and representation to
robotic vision", section 4.3.1). That number is counted for every QP in a sample of blocks, and the
bytes for each such coefficient are learned as GOPs are coded.

What is overspent or saved is a debt, which is settled over the next GOPs. The server decides what
the WZ frames cost, so that part is a forecast until the server reports the GOP done.
"""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from sidelight.coding import MAX_QP
from sidelight.kernels.native import BANDS
from sidelight.kernels.picture import BlockPicture, gather_tiles, spread_evenly, transform_tiles
from sidelight.protocol.video import MAX_GOPS_IN_FLIGHT
from sidelight.wz.bit_planes import ROUNDING, Transform, step_of, transform_basis
from sidelight_client.encoder.analysis import RawGop
from sidelight_client.encoder.coded_gop import CodedGop
from sidelight_client.encoder.gop_coder import (
    INTRA_CODEC_KEY_OFFSET,
    STILL_KEY_OFFSET,
    WZ_LAYER_OFFSETS,
    GopEncoder,
    GopKind,
    walk_layers,
)
from sidelight_client.encoder.interface import LinkState
from sidelight_client.encoder.traits import DEFAULT_IDR_QP_OFFSET

type QpCurve = NDArray[np.float64]  # a value for each QP from 0 to MAX_QP

FINEST_QP = 5  # a finer one only codes noise, so a quiet scene is not padded up to the bit rate
_SAMPLED_BLOCKS = 384

# These are in seconds of the bit rate.
_SETTLING_S = 0.6  # a debt or a saving is spread over this long
_MAX_SAVING_S = 0.15  # more would come out as a burst when something moves
_MAX_DEBT_S = 3.0
# A key frame with no WZ frames may spend this much, which the frames after it pay back.
_IDR_BUDGET_S = 0.6
_LONE_KEY_BUDGET_S = 0.2

# A key frame is at most this many QPs finer than the last, as it has to refine all the background.
_MAX_KEY_REFINEMENT = 3
_MAX_WZ_CORRECTION = 10  # QPs by which the WZ frames may make up for their key frame's size
_GOP_HEADER_BYTES = 12
_CONGESTED_HEADROOM = 0.85  # the share of a congested link's capacity to aim at
_RECOVERY_PER_S = 0.06  # the share by which the rate grows again after congestion


class RateControl(Protocol):
    """Chooses QPs. For each GOP, the first three methods are called in order."""

    def plan(self, gop: RawGop, kind: GopKind, coder: GopEncoder, link_state: LinkState) -> int:
        """Return the QP for the key frame, or for the WZ frame if the GOP has no key."""

    def after_key(self, size: int) -> int:
        """Return the QP for the WZ frames, given the key frame's bytes. Only if there is one."""

    def after_gop(self, gop: CodedGop) -> None:
        """Account for the rest of the GOP."""

    def restart(self, link_state: LinkState) -> None:
        """Forget the GOPs in flight, and count from these totals on. Only between GOPs."""

    def set_bitrate(self, bitrate: float) -> None:
        """Change the target, in bits a second, if there is one."""


@dataclass(frozen=True, slots=True)
class ConstantQp:
    """Codes every GOP at the same QP."""

    qp: int

    def plan(self, gop: RawGop, kind: GopKind, coder: GopEncoder, link_state: LinkState) -> int:
        return self.qp

    def after_key(self, size: int) -> int:
        return self.qp

    def after_gop(self, gop: CodedGop) -> None:
        pass

    def restart(self, link_state: LinkState) -> None:
        pass

    def set_bitrate(self, bitrate: float) -> None:
        pass


class _CoefficientCost:
    """The bytes for each nonzero coefficient.

    It is a ratio of two decaying sums, so that large GOPs count for more than small ones.
    """

    _DECAY = 0.6  # for each GOP
    _PRIOR_BYTES = 100.0  # the weight of the first estimate

    def __init__(self, first_estimate: float) -> None:
        self._bytes = self._PRIOR_BYTES
        self._coefficients = self._PRIOR_BYTES / first_estimate

    @property
    def value(self) -> float:
        return self._bytes / self._coefficients

    def learn(self, size: float, coefficients: float) -> None:
        if coefficients:
            self._bytes = self._DECAY * self._bytes + size + 1
            self._coefficients = self._DECAY * self._coefficients + coefficients


class _WzForecast(NamedTuple):
    """What the WZ frames of a GOP in flight were expected to take."""

    size: float  # in bytes
    coefficients: float


class RhoRateControl:
    """Holds a bit rate, and backs off while the link is congested. Sizes here are in bytes."""

    def __init__(self, bitrate: int, finest_qp: int | None) -> None:
        self._target_rate = bitrate / 8  # a second
        self._rate = self._target_rate  # lower than the target after congestion
        self._finest_qp = finest_qp or FINEST_QP
        self._key_cost = _CoefficientCost(0.5)
        self._wz_cost = _CoefficientCost(0.4)
        self._link_state = LinkState()
        # This has a bound, because the server never reports on GOPs that go to the spool.
        self._forecasts: deque[_WzForecast] = deque(maxlen=2 * MAX_GOPS_IN_FLIGHT)
        self._debt = 0.0
        self._key_qp = MAX_QP  # of the latest key frame
        self._background_qp = float(MAX_QP)  # how finely the server knows the still background

        # The rest describes the GOP that is being coded.
        self._qp = MAX_QP
        self._budget = 0.0
        self._key_coefficients = 0.0
        self._wz_coefficients: QpCurve = np.zeros(MAX_QP + 1)

    def plan(self, gop: RawGop, kind: GopKind, coder: GopEncoder, link_state: LinkState) -> int:
        seconds = gop.duration_us / 1e6
        self._settle_forecasts(link_state)
        self._follow_congestion(link_state, seconds)
        self._link_state = link_state
        self._set_budget(gop, kind, seconds)

        self._wz_coefficients = _count_wz_coefficients(gop, kind, coder)
        key_coefficients = self._count_key_coefficients(gop, kind, coder)
        self._qp = self._qp_for_budget(
            self._key_cost.value * key_coefficients + self._wz_cost.value * self._wz_coefficients
        )
        if kind is GopKind.IDR:
            self._background_qp = self._qp
        elif kind is GopKind.INTERPOLATED:
            self._qp = max(self._qp, self._key_qp - _MAX_KEY_REFINEMENT)
            # A finer key frame improves the background at once. Coarser ones wear it down slowly.
            worn_qp = self._background_qp + 0.1 * (self._qp - self._background_qp)
            self._background_qp = min(self._qp, worn_qp)
        if kind.has_key:
            self._key_qp = self._qp
            self._key_coefficients = float(key_coefficients[self._qp])
        return self._qp

    def after_key(self, size: int) -> int:
        if size:  # a repeated key frame says nothing about costs
            self._key_cost.learn(size, self._key_coefficients)
        self._debt += size
        self._budget -= size
        wanted_qp = self._qp_for_budget(self._wz_cost.value * self._wz_coefficients)
        self._qp = min(max(wanted_qp, self._qp - _MAX_WZ_CORRECTION), self._qp + _MAX_WZ_CORRECTION)
        return self._qp

    def after_gop(self, gop: CodedGop) -> None:
        coefficients = float(self._wz_coefficients[self._qp]) if any(gop.layers) else 0.0
        forecast = _WzForecast(self._wz_cost.value * coefficients, coefficients)
        self._forecasts.append(forecast)
        self._debt += forecast.size + len(gop.message.modes) + _GOP_HEADER_BYTES

    def restart(self, link_state: LinkState) -> None:
        self._forecasts.clear()
        self._link_state = link_state

    def set_bitrate(self, bitrate: float) -> None:
        self._rate = self._rate * bitrate / 8 / self._target_rate
        self._target_rate = bitrate / 8

    def _settle_forecasts(self, link_state: LinkState) -> None:
        """Replace the forecasts for the GOPs that are now done by what those really took."""
        newly_done = link_state.gops_done - self._link_state.gops_done
        forecasts = [self._forecasts.popleft() for _ in range(newly_done)]
        if forecasts:
            size = link_state.feedback_bytes - self._link_state.feedback_bytes
            self._debt += size - sum(forecast.size for forecast in forecasts)
            self._wz_cost.learn(size, sum(forecast.coefficients for forecast in forecasts))

    def _follow_congestion(self, link_state: LinkState, seconds: float) -> None:
        if link_state.congestion_reports > self._link_state.congestion_reports:
            rate = min(self._rate, _CONGESTED_HEADROOM * link_state.capacity)
            self._rate = max(rate, self._target_rate / 100)
            self._debt = max(self._debt, 0) + self._rate / 2  # this lets the link's queue drain
        else:
            self._rate = min(self._rate * (1 + _RECOVERY_PER_S * seconds), self._target_rate)

    def _set_budget(self, gop: RawGop, kind: GopKind, seconds: float) -> None:
        """Give the GOP what its duration earns, less an instalment of the debt."""
        earned = self._rate * seconds
        instalment = self._debt * min(seconds / _SETTLING_S, 1)
        self._budget = max(earned - instalment, earned / 8)
        debt = min(max(self._debt, -_MAX_SAVING_S * self._rate), _MAX_DEBT_S * self._rate)
        self._debt = debt - earned
        if kind is GopKind.IDR:
            self._budget = max(self._budget, self._rate * _IDR_BUDGET_S)
        elif kind.has_key and len(gop.frames) == 1:
            self._budget = max(self._budget, self._rate * _LONE_KEY_BUDGET_S)

    def _qp_for_budget(self, sizes: QpCurve) -> int:
        """Return the QP whose size comes nearest to the budget, and the finest of those."""
        return self._finest_qp + int(np.abs(sizes[self._finest_qp :] - self._budget).argmin())

    def _count_key_coefficients(self, gop: RawGop, kind: GopKind, coder: GopEncoder) -> QpCurve:
        if not kind.has_key:
            return np.zeros(MAX_QP + 1)
        picture = gop.frames[-1].picture
        last_key = coder.key_coder.last
        if not coder.key_coder.predicts:
            return count_nonzero_coefficients(picture, (), INTRA_CODEC_KEY_OFFSET)
        if kind is GopKind.IDR or last_key is None:
            return count_nonzero_coefficients(picture, (), DEFAULT_IDR_QP_OFFSET)
        # A predicted key frame codes what has changed, and refines the rest if its QP is finer.
        intra = count_nonzero_coefficients(picture, (), STILL_KEY_OFFSET)
        refinement = np.maximum(intra - intra[round(self._background_qp)], 0)
        change = count_nonzero_coefficients(picture, [last_key.picture], 0)
        return np.asarray(change + refinement)


def _count_wz_coefficients(gop: RawGop, kind: GopKind, coder: GopEncoder) -> QpCurve:
    """Estimate the nonzero coefficients of all WZ frames, from the middle frame of each layer."""
    counts = np.zeros(MAX_QP + 1)
    for layer in walk_layers(coder.reference or gop.frames[0], gop.frames, kind):
        frame, before, after = layer[len(layer) // 2]
        references = before.picture, after.picture
        counts += len(layer) * count_nonzero_coefficients(
            frame.picture, references, WZ_LAYER_OFFSETS[1]
        )
    return counts


def count_nonzero_coefficients(
    picture: BlockPicture, references: Sequence[BlockPicture], qp_offset: int
) -> QpCurve:
    """Estimate how many coefficients each QP plus `qp_offset` would leave above zero.

    They are those of the picture's difference from the mean of up to two references.
    """
    block_count = picture.rows * picture.columns
    sample = spread_evenly(block_count, _SAMPLED_BLOCKS)
    tiles = np.empty((1 + len(references), len(sample), BANDS), np.int16)
    for source, source_tiles in zip((picture, *references), tiles, strict=True):
        gather_tiles(source, sample, source_tiles)
    residual = tiles[0]
    if references:
        residual -= (tiles[1] + tiles[-1]) >> 1
    transform_tiles(residual, transform_basis(Transform.DCT8))

    # Magnitudes are in eighths. Entry m counts the coefficients whose magnitude is at least m.
    at_least = np.cumsum(np.bincount(np.abs(residual).ravel())[::-1])[::-1]
    step_ratios = 2 ** (np.arange(MAX_QP + 1) / 6)
    zero_bin_edges = np.ceil(8 * (1 - ROUNDING) * step_of(qp_offset) * step_ratios)
    in_sample = np.append(at_least, 0).take(zero_bin_edges.astype(np.intp), mode="clip")
    counts: QpCurve = in_sample * block_count / len(sample)
    return counts
