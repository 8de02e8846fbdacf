"""How many coefficients a QP would leave above zero. Bits are close to proportional to that count
(Babel, "From image coding and representation to robotic vision", section 4.3.1).
"""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol, TypeAlias

import numpy as np
from numpy.typing import NDArray

from sidelight.coding import MAX_QP
from sidelight.kernels import picture as tiles
from sidelight.kernels.native import BANDS
from sidelight.kernels.picture import BlockPicture, gather_tiles, spread_evenly
from sidelight.protocol.video import MAX_GOPS_IN_FLIGHT
from sidelight.wz import hierarchy
from sidelight.wz.quantiser import ROUNDING, Transform, step_of, transform_basis
from sidelight_client.encoder import gop_coder
from sidelight_client.encoder.analysis import AnalysedFrame
from sidelight_client.encoder.coded_gop import CodedGop
from sidelight_client.encoder.gop_coder import GopEncoder
from sidelight_client.encoder.interface import LinkState

Curve: TypeAlias = NDArray[np.float64]  # a count for each QP from 0 to MAX_QP

_SAMPLE = 384  # blocks


def survivors(picture: BlockPicture, references: Sequence[BlockPicture], offset: int) -> Curve:
    """In the difference from the references' mean, for each QP + `offset`, from a sample."""
    count = picture.rows * picture.columns
    blocks = spread_evenly(count, _SAMPLE)
    samples = np.empty((1 + len(references), len(blocks), BANDS), np.int16)
    for source, out in zip((picture, *references), samples, strict=True):
        gather_tiles(source, blocks, out)
    difference = samples[0]
    if references:
        difference -= (samples[1] + samples[-1]) >> 1
    tiles.transform_tiles(difference, transform_basis(Transform.DCT8))
    at_least = np.cumsum(np.bincount(np.abs(difference).ravel())[::-1])[::-1]
    edges = np.ceil(8 * (1 - ROUNDING) * step_of(offset) * 2 ** (np.arange(MAX_QP + 1) / 6))
    curve: Curve = (
        np.append(at_least, 0).take(edges.astype(np.intp), mode="clip") * count / len(blocks)
    )
    return curve


# MERGED: Chooses each group's QP: a constant one, or the one that holds a bit rate.
# MERGED:
# MERGED: Rate control is one pass in the rho domain. The bytes for each surviving coefficient are learned as
# MERGED: groups are coded, and what is overspent or saved is settled over the next groups. The server decides
# MERGED: what the Wyner-Ziv frames cost, so that part is a forecast until it reports the group done.

FINEST_QP = 5  # finer than this only codes noise; a quiet scene is not padded
_SETTLE_S = 0.6  # over which a debt or a saving is spread
_MOST_SAVED_S = 0.15  # of the rate. More would come out as a burst when something moves
_MOST_OWED_S = 3.0
_KEY_STEP = 3  # QPs finer than the last key; such a key pays to refine all of the background
_WZ_LEEWAY = 10  # QPs by which the Wyner-Ziv frames may make up for the key
_HEADER_BYTES = 12
_HEADROOM = 0.85  # of a congested link's capacity
_RECOVERY = 0.06  # of the rate, each second after congestion


@dataclass(frozen=True, slots=True)
class GopToCode:
    """A group that is about to be coded."""

    coder: GopEncoder
    pictures: Sequence[AnalysedFrame]
    seconds: float
    keyed: bool
    fresh: bool


class RateControl(Protocol):
    """For each group, these are called in order; `after_key` only if it has one."""

    def plan(self, work: GopToCode, link: LinkState) -> int: ...

    def after_key(self, size: int) -> int:
        """The QP for the rest of the group."""

    def after_group(self, coded: CodedGop) -> None: ...

    def forget(self, link: LinkState) -> None:
        """Between groups: none is in flight any more, and the link's totals start from these."""


@dataclass(frozen=True, slots=True)
class ConstantQp:
    qp: int

    def plan(self, work: GopToCode, link: LinkState) -> int:
        return self.qp

    def after_key(self, size: int) -> int:
        return self.qp

    def after_group(self, coded: CodedGop) -> None:
        pass

    def forget(self, link: LinkState) -> None:
        pass


class _CoefficientCost:
    """Bytes for each unit: a ratio of sums that forget, so that large groups count for more."""

    def __init__(self, first_guess: float) -> None:
        self._size, self._units = 100.0, 100.0 / first_guess

    @property
    def value(self) -> float:
        return self._size / self._units

    def learn(self, size: float, units: float) -> None:
        if units:
            self._size, self._units = 0.6 * self._size + size + 1, 0.6 * self._units + units


class RhoRateControl:
    def __init__(self, bitrate: int, finest: int | None) -> None:
        self._target = self._rate = bitrate / 8  # bytes a second
        self._finest = finest or FINEST_QP
        self._key_price, self._wz_price = _CoefficientCost(0.5), _CoefficientCost(0.4)
        self._link = LinkState()
        # The bytes and units of groups in flight. Those that go to the spool are never heard of.
        self._forecasts: deque[tuple[float, float]] = deque(maxlen=2 * MAX_GOPS_IN_FLIGHT)
        self._debt = self._budget = self._key_units = 0.0
        self._wz: Curve = np.zeros(MAX_QP + 1)
        self._qp = self._key_qp = MAX_QP
        self._held_qp = float(MAX_QP)  # how finely the server's background is known

    def plan(self, work: GopToCode, link: LinkState) -> int:
        self._hear(link, work.seconds)
        earned = self._rate * work.seconds
        self._budget = max(earned - self._debt * min(work.seconds / _SETTLE_S, 1), earned / 8)
        self._debt = (
            min(max(self._debt, -_MOST_SAVED_S * self._rate), _MOST_OWED_S * self._rate) - earned
        )
        self._wz, keys = self._wz_curve(work), self._key_curve(work)
        if work.fresh or (work.keyed and len(work.pictures) == 1):
            # A key alone is paid for by the frames after it.
            self._budget = max(self._budget, self._rate * (0.6 if work.fresh else 0.2))
        self._qp = self._affordable(self._key_price.value * keys + self._wz_price.value * self._wz)
        if work.keyed:
            if not work.fresh:
                self._qp = max(self._qp, self._key_qp - _KEY_STEP)
            self._key_qp, self._key_units = self._qp, float(keys[self._qp])
            fading = self._held_qp + 0.1 * (self._qp - self._held_qp)
            self._held_qp = self._qp if work.fresh else min(self._qp, fading)
        return self._qp

    def after_key(self, size: int) -> int:
        self._key_price.learn(size, self._key_units * bool(size))
        self._debt += size
        self._budget -= size
        wanted = self._affordable(self._wz_price.value * self._wz)
        self._qp = min(max(wanted, self._qp - _WZ_LEEWAY), self._qp + _WZ_LEEWAY)
        return self._qp

    def after_group(self, coded: CodedGop) -> None:
        units = float(self._wz[self._qp]) * any(coded.layers)
        self._forecasts.append((self._wz_price.value * units, units))
        self._debt += self._forecasts[-1][0] + len(coded.message.modes) + _HEADER_BYTES

    def forget(self, link: LinkState) -> None:
        self._forecasts.clear()
        self._link = link

    def aim_at(self, bitrate: float) -> None:
        self._target, self._rate = bitrate / 8, self._rate * bitrate / 8 / self._target

    def _hear(self, link: LinkState, seconds: float) -> None:
        last, self._link = self._link, link
        if done := [self._forecasts.popleft() for _ in range(link.gops_done - last.gops_done)]:
            forecast, units = map(sum, zip(*done, strict=True))
            self._debt += link.feedback_bytes - last.feedback_bytes - forecast
            self._wz_price.learn(link.feedback_bytes - last.feedback_bytes, units)
        if link.congestion_reports > last.congestion_reports:
            self._rate = max(min(self._rate, _HEADROOM * link.capacity), self._target / 100)
            self._debt = max(self._debt, 0) + self._rate / 2  # lets the queue drain
        else:
            self._rate = min(self._rate * (1 + _RECOVERY * seconds), self._target)

    def _affordable(self, sizes: Curve) -> int:
        """The QP whose forecast comes nearest to the budget, and the finest of those."""
        return self._finest + int(np.abs(sizes[self._finest :] - self._budget).argmin())

    def _key_curve(self, work: GopToCode) -> Curve:
        if not work.keyed:
            return np.zeros(MAX_QP + 1)
        keys, picture = work.coder.keys, work.pictures[-1].picture
        if not keys.predicts:
            return survivors(picture, (), gop_coder.INDEPENDENT_OFFSET)
        if work.fresh or keys.last is None:
            return survivors(picture, (), gop_coder.FRESH_OFFSET)
        whole = survivors(picture, (), gop_coder.STILL_OFFSET)
        refinement = np.maximum(whole - whole[round(self._held_qp)], 0)
        return np.asarray(survivors(picture, [keys.last.picture], 0) + refinement)

    def _wz_curve(self, work: GopToCode) -> Curve:
        """One frame of each layer stands for the others."""
        curve, frames = (
            np.zeros(MAX_QP + 1),
            [work.coder.reference or work.pictures[0], *work.pictures],
        )
        for slots in hierarchy.layers(len(work.pictures), work.keyed):
            frame, before, after = slots[len(slots) // 2]
            references = frames[before].picture, frames[after].picture
            curve += len(slots) * survivors(
                frames[frame].picture, references, gop_coder.WZ_OFFSETS[1]
            )
        return curve
