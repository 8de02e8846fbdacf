"""A frame's way through the camera: hide, scale, encode, and seal what was hidden.

Nothing public is told anything about the private layer, not even its size. It does no I/O and
reads no clock, so the camera and the simulator both drive it.
"""

from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction

import numpy as np

from sidelight.coding import DEFAULT_QP, Coding, Profile
from sidelight.errors import SidelightError
from sidelight.kernels.native import Flags
from sidelight.keys.hierarchy import PrivacyKey
from sidelight.limits import MAX_MESSAGE
from sidelight.media.frame import Frame
from sidelight.rect import Rect
from sidelight.regions import dilate, resize_flags
from sidelight.shape import DepthQuality
from sidelight_client.capture.geometry import Scaler
from sidelight_client.encoder.coded_gop import CodedGop
from sidelight_client.encoder.interface import LinkState
from sidelight_client.encoder.private_regions import (
    RegionQuality,
    RegionSealer,
    RegionStreamEncoder,
)
from sidelight_client.encoder.robust.encoder import RobustEncoder
from sidelight_client.encoder.tracks import TrackEncoder, TrackPages
from sidelight_client.encoder.wavelet import WaveletEncoder
from sidelight_client.encoder.wyner_ziv import WynerZivEncoder
from sidelight_client.privacy.masker import MaskedFrame

# Under a bit rate, each region has a set share of it: that of its area, within these.
_LEAST_SHARE, _MOVING_SHARE, _MOST_FOR_ALL = 0.1, 0.5, 0.8


class EncodingPipeline:
    """Without a `key`, what is hidden is thrown away."""

    def __init__(
        self,
        coding: Coding,
        rate: Fraction,
        live: bool,
        run: int,
        scale: tuple[int, int] | None = None,
        depth: DepthQuality | None = None,
    ) -> None:
        self._tracks = TrackEncoder(depth or DepthQuality())
        self.is_robust, self._scaler = coding.profile is Profile.ROBUST, Scaler(scale)
        plain = WaveletEncoder if coding.profile is Profile.WAVELET else WynerZivEncoder
        self.encoder = (
            RobustEncoder(coding, rate, live, run) if self.is_robust else plain(coding, rate, live)
        )
        self._coding, self._rate, self._run = coding, rate, run
        self._plan: tuple[object, bool] = None, False
        self._sealing: tuple[RegionSealer, PrivacyKey] | None = None
        self._wall_s = 0.0

    def push(
        self,
        hidden: MaskedFrame,
        link: LinkState,
        key: PrivacyKey | None,
        wall_s: float,
        maps: TrackPages | None = None,
    ) -> list[CodedGop]:
        """`wall_s` is the time of capture, since 1970."""
        frame, groups = self._scaler(hidden.public), []
        if (plan := (hidden.layout, bool(key and hidden.regions))) != self._plan:
            groups, self._plan = self.flush(link), plan
            self.encoder.exclude_blocks(
                _filled_blocks(hidden.filled, frame), sum(self._shares(hidden))
            )
            self._sealing = (
                (RegionSealer(self._run, self._layers(hidden, frame)), key)
                if key and hidden.regions
                else None
            )
        if self._sealing and key:
            self._sealing, self._wall_s = (self._sealing[0], key), wall_s
            for layer, part in zip(self._sealing[0].layers, hidden.regions, strict=True):
                layer.take(hidden, part)
        self._tracks.take(hidden, maps or {})
        groups += self._sealed(self.encoder.push(frame, link))
        return groups + (self.flush(link) if self._tracks.is_full else [])

    def set_rate(self, rate: Fraction) -> None:
        """Flush first."""
        self._rate = rate
        self._plan = object(), False  # so that the private regions' coders are made anew
        self.encoder.set_rate(rate)

    def flush(self, link: LinkState) -> list[CodedGop]:
        return self._sealed(self.encoder.flush(link))

    def _sealed(self, groups: list[CodedGop]) -> list[CodedGop]:
        groups = list(map(self._tracks.added_to, groups))
        for number, group in enumerate(groups if self._sealing else ()):
            assert self._sealing
            sealer, key = self._sealing
            sealed = sealer.bundle(group, key, self._wall_s, self.encoder.noise_level)
            if len(sealed) + group.message.size > MAX_MESSAGE * 3 // 4:
                raise SidelightError(
                    f"private regions of {len(sealed) >> 20} MiB are too large: raise qp"
                )
            groups[number] = replace(group, message=replace(group.message, private_regions=sealed))
        return groups

    def _layers(self, hidden: MaskedFrame, video: Frame) -> list[RegionStreamEncoder]:
        sizes = [Rect(0, 0, own.width, own.height) for own in (hidden.source, video)]
        qp, bitrate = self._coding.qp or DEFAULT_QP, self._coding.bitrate
        return [
            RegionStreamEncoder(
                part,
                sizes[0],
                sizes[1],
                RegionQuality(qp, self._rate, bitrate and round(bitrate * share)),
            )
            for part, share in zip(hidden.regions, self._shares(hidden), strict=True)
        ]

    @staticmethod
    def _shares(hidden: MaskedFrame) -> Sequence[float]:
        squares = hidden.source.u.size
        shares = [
            max(p.mask.count / squares, _LEAST_SHARE) if p.is_fixed else _MOVING_SHARE
            for p in hidden.regions
        ]
        return [share * min(_MOST_FOR_ALL / sum(shares), 1) for share in shares]


def _filled_blocks(squares: Flags | None, video: Frame) -> Flags | None:
    """The blocks of the video that hold nothing else."""
    if squares is None or not squares.any():
        return None
    others = (
        ~squares
        if squares.shape == video.u.shape
        else dilate(resize_flags(~squares, *video.u.shape))
    )
    others = np.pad(others, [(0, -side % 4) for side in others.shape], "edge")
    return ~resize_flags(others, others.shape[0] // 4, others.shape[1] // 4)
