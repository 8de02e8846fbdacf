"""The wavelet profile's encoder: it filters each group along its motion, and holds every band as
bit planes. There are no key frames, and a group leans on no other.
"""

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction

import numpy as np

from sidelight.coding import DEFAULT_QP, MAX_QP, Coding
from sidelight.kernels import haar
from sidelight.kernels.entropy_coding import ModeCoder
from sidelight.kernels.motion import MotionField
from sidelight.kernels.picture import BlockMode, BlockPicture, ModeMap
from sidelight.media.frame import Frame
from sidelight.protocol.video import MAX_GOP_BLOCKS, Gop, StreamFormat
from sidelight.wz import hierarchy, lifting
from sidelight.wz.quantiser import CLASSES, BoostedArea, Transform, step_of
from sidelight_client.encoder.analysis import FrameAnalyser, NoiseLevel
from sidelight_client.encoder.coded_gop import CodedGop, CodedLayer
from sidelight_client.encoder.interface import LinkState
from sidelight_client.encoder.layers import code_layer, skip_blocks
from sidelight_client.encoder.wyner_ziv import WynerZivEncoder

DEFAULT_GROUP = 8
_OFFSET = 6  # QPs, for about the quality of the other profiles
_BIT_PRICE = 0.6  # of a vector's bit, in steps of absolute error
_QPS_TO_HALVE = 6.0  # the bits
_DEBT_OVER_S = 4.0


class WaveletEncoder(WynerZivEncoder):
    def __init__(self, coding: Coding, rate: Fraction, live: bool) -> None:
        super().__init__(replace(coding, bitrate=None), rate, live)
        self._coding, self._steering = coding, _WaveletRateControl(coding)
        self._current: StreamFormat | None = None
        self._modes, self._frames = ModeCoder(), list[BlockPicture]()

    def push(self, frame: Frame, link: LinkState) -> list[CodedGop]:
        self._check_time(frame, link)
        groups, picture = [], BlockPicture.of(frame)
        if self._current is None or not self._current.describes(frame) or self._chain_is_over:
            groups, self._chain_is_over = self.flush(link), False
            self._current, self._modes = self._format(frame), ModeCoder()
            self._activity = FrameAnalyser(picture.grid, self._filled)
        self._activity.observe(picture)
        if self._activity.is_cut:
            groups += self.flush(link)
        self._frames.append(picture)
        self._lateness.append(frame.time_us - (self._time_us or 0) - self._current.interval_us)
        self._time_us, most = frame.time_us, MAX_GOP_BLOCKS // (picture.rows * picture.columns)
        is_full = len(self._frames) >= min(self._coding.group or DEFAULT_GROUP, most)
        return groups + (self.flush(link) if is_full else [])

    def flush(self, link: LinkState) -> list[CodedGop]:
        if self._current is None or self._time_us is None or not self._frames:
            return []
        frames, lateness, self._frames, self._lateness = self._frames, self._lateness, [], []
        span_us, qp = (
            sum(lateness) + len(frames) * self._current.interval_us,
            self._steering.qp(link),
        )
        boosts = self._boosts.in_force(self._time_us - span_us, qp, frames[0].grid)
        held, maps, fields = _analysed(frames, qp + _OFFSET, self.noise_level, boosts)
        coder, parents = self._modes.copy(), hierarchy.parents(len(frames), True)
        modes = self._modes.encode(np.stack(maps), parents) if maps else b""
        headers, vectors = (
            tuple(own.header if own else None for own in held),
            lifting.write_vectors(fields),
        )
        message = Gop(tuple(lateness), None, modes, headers, (), boosts, vectors=vectors)
        self._steering.coded(qp, len(modes) + len(vectors), len(frames) / self._rate)
        return [CodedGop(self._current, message, tuple(held), self._time_us, coder)]

    def aim_at(self, bitrate: float) -> None:
        self._steering.bitrate = bitrate

    def restart(self, link: LinkState) -> None:
        self.request_idr()
        self._steering.forget(link)


def _analysed(
    frames: Sequence[BlockPicture], qp: int, grain: NoiseLevel, boosts: Sequence[BoostedArea]
) -> tuple[list[CodedLayer | None], list[ModeMap], list[MotionField]]:
    """In decoding order, but for the low band, whose layer comes last."""

    def coded(bands: list[BlockPicture], maps: list[ModeMap], own_qp: int) -> CodedLayer | None:
        return code_layer(bands, maps, Transform.DCT8, lambda _: (own_qp,) * CLASSES, boosts)

    def qp_over(count: int) -> int:
        """An error in a band shows in every frame under it."""
        return min(max(qp - round(3 * math.log2(count)), 0), MAX_QP)

    bands, grey = dict(enumerate(frames, 1)), haar.grey(frames[0].grid)
    held, maps, fields = list[CodedLayer | None](), list[ModeMap](), list[MotionField]()
    for slots in reversed(hierarchy.layers(len(frames), True)):
        count = slots[0].after - slots[0].before
        own_qp, own_maps, own_fields = qp_over(count), [], []
        calm = NoiseLevel(grain.noise / count, grain.unrest / count)
        for frame, _, after in slots:
            own_fields.append(
                haar.match(bands[frame], bands[after], round(_BIT_PRICE * step_of(own_qp)))
            )
            bands[frame], bands[after] = lifting.lift(bands[frame], bands[after], own_fields[-1])
            own_maps.append(skip_blocks(bands[frame], grey, grey, own_qp, calm, boosts))
        held.insert(0, coded([bands[slot.frame] for slot in slots], own_maps, own_qp))
        maps, fields = own_maps + maps, own_fields + fields
    whole = np.full(grey.grid, BlockMode.CODED, np.uint8)
    return [*held, coded([bands[len(frames)]], [whole], qp_over(len(frames)))], maps, fields


class _WaveletRateControl:
    """The QP. Under a bit rate it follows what the groups that are done have cost."""

    def __init__(self, coding: Coding) -> None:
        self.bitrate: float | None = coding.bitrate
        self._finest = coding.qp or (1 if coding.bitrate else DEFAULT_QP)
        self._qp, self._debt_s, self._link = float(max(self._finest, DEFAULT_QP)), 0.0, LinkState()
        self._flights: deque[tuple[int, int, float]] = deque(maxlen=256)  # QP, bytes, seconds

    def qp(self, link: LinkState) -> int:
        if not self.bitrate:
            return self._finest
        count = min(link.gops_done - self._link.gops_done, len(self._flights))
        if done := [self._flights.popleft() for _ in range(count)]:
            qps, sizes, spans = zip(*done, strict=True)
            allowed = (
                min(self.bitrate, 8 * link.capacity)
                if link.congestion_reports > self._link.congestion_reports
                else self.bitrate
            )
            worth_s = (
                8 * (link.feedback_bytes - self._link.feedback_bytes + sum(sizes)) / max(allowed, 1)
            )
            self._debt_s = min(max(self._debt_s + worth_s - sum(spans), -1), _DEBT_OVER_S / 2)
            excess = worth_s / sum(spans) / (1 - self._debt_s / _DEBT_OVER_S)
            self._qp += 0.7 * (
                sum(qps) / count + _QPS_TO_HALVE * math.log2(excess + 1e-3) - self._qp
            )
            self._qp, self._link = min(max(self._qp, self._finest), MAX_QP), link
        return round(self._qp)

    def coded(self, qp: int, size: int, seconds: Fraction) -> None:
        self._flights.append((qp, size, float(seconds)))

    def forget(self, link: LinkState) -> None:
        self._link = link
        self._flights.clear()
