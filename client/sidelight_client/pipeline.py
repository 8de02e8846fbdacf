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
from sidelight.keys.hierarchy import Key
from sidelight.limits import MAX_MESSAGE
from sidelight.media.frame import Frame
from sidelight.privacy.mask import grown, stretched
from sidelight.rect import Rect
from sidelight.shape import DepthQuality
from sidelight_client.capture.scaler import Scaler
from sidelight_client.encode.coded import CodedGroup
from sidelight_client.encode.encoder import Encoder
from sidelight_client.encode.link import LinkState
from sidelight_client.encode.wavelet import WaveletEncoder
from sidelight_client.privacy.hider import Hidden
from sidelight_client.privacy.layer import LayerCoder, Quality
from sidelight_client.privacy.sealer import Sealer
from sidelight_client.robust.dispatcher import Dispatcher
from sidelight_client.tracks import Maps, TrackCoder

# Under a bit rate, each region has a set share of it: that of its area, within these.
_LEAST_SHARE, _MOVING_SHARE, _MOST_FOR_ALL = 0.1, 0.5, 0.8


class Pipeline:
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
        self._tracks = TrackCoder(depth or DepthQuality())
        self.is_robust, self._scaler = coding.profile is Profile.ROBUST, Scaler(scale)
        plain = WaveletEncoder if coding.profile is Profile.WAVELET else Encoder
        self.encoder = (
            Dispatcher(coding, rate, live, run) if self.is_robust else plain(coding, rate, live)
        )
        self._coding, self._rate, self._run = coding, rate, run
        self._plan: tuple[object, bool] = None, False
        self._sealing: tuple[Sealer, Key] | None = None
        self._wall_s = 0.0

    def push(
        self,
        hidden: Hidden,
        link: LinkState,
        key: Key | None,
        wall_s: float,
        maps: Maps | None = None,
    ) -> list[CodedGroup]:
        """`wall_s` is the time of capture, since 1970."""
        frame, groups = self._scaler(hidden.public), []
        if (plan := (hidden.plan, bool(key and hidden.parts))) != self._plan:
            groups, self._plan = self.flush(link), plan
            self.encoder.leave_out(_filled_blocks(hidden.filled, frame), sum(self._shares(hidden)))
            self._sealing = (
                (Sealer(self._run, self._layers(hidden, frame)), key)
                if key and hidden.parts
                else None
            )
        if self._sealing and key:
            self._sealing, self._wall_s = (self._sealing[0], key), wall_s
            for layer, part in zip(self._sealing[0].layers, hidden.parts, strict=True):
                layer.take(hidden, part)
        self._tracks.take(hidden, maps or {})
        groups += self._sealed(self.encoder.push(frame, link))
        return groups + (self.flush(link) if self._tracks.is_full else [])

    def set_rate(self, rate: Fraction) -> None:
        """Flush first."""
        self._rate = rate
        self._plan = object(), False  # so that the private regions' coders are made anew
        self.encoder.set_rate(rate)

    def flush(self, link: LinkState) -> list[CodedGroup]:
        return self._sealed(self.encoder.flush(link))

    def _sealed(self, groups: list[CodedGroup]) -> list[CodedGroup]:
        groups = list(map(self._tracks.added_to, groups))
        for number, group in enumerate(groups if self._sealing else ()):
            assert self._sealing
            sealer, key = self._sealing
            sealed = sealer.bundle(group, key, self._wall_s, self.encoder.grain)
            if len(sealed) + group.message.size > MAX_MESSAGE * 3 // 4:
                raise SidelightError(
                    f"private regions of {len(sealed) >> 20} MiB are too large: raise qp"
                )
            groups[number] = replace(group, message=replace(group.message, sealed=sealed))
        return groups

    def _layers(self, hidden: Hidden, video: Frame) -> list[LayerCoder]:
        sizes = [Rect(0, 0, own.width, own.height) for own in (hidden.source, video)]
        qp, bitrate = self._coding.qp or DEFAULT_QP, self._coding.bitrate
        return [
            LayerCoder(
                part,
                sizes[0],
                sizes[1],
                Quality(qp, self._rate, bitrate and round(bitrate * share)),
            )
            for part, share in zip(hidden.parts, self._shares(hidden), strict=True)
        ]

    @staticmethod
    def _shares(hidden: Hidden) -> Sequence[float]:
        squares = hidden.source.u.size
        shares = [
            max(p.mask.count / squares, _LEAST_SHARE) if p.is_fixed else _MOVING_SHARE
            for p in hidden.parts
        ]
        return [share * min(_MOST_FOR_ALL / sum(shares), 1) for share in shares]


def _filled_blocks(squares: Flags | None, video: Frame) -> Flags | None:
    """The blocks of the video that hold nothing else."""
    if squares is None or not squares.any():
        return None
    others = (
        ~squares if squares.shape == video.u.shape else grown(stretched(~squares, *video.u.shape))
    )
    others = np.pad(others, [(0, -side % 4) for side in others.shape], "edge")
    return ~stretched(others, others.shape[0] // 4, others.shape[1] // 4)
