"""A masked frame's way through the camera: scale it, encode it, and attach its side data.

The private regions and the depth and mask tracks are coded apart from the video, and travel in the
GOP of their frames. So the spool and the acknowledgements cover them too. The public encoder learns
nothing about the private regions' streams, not even their size.
"""

from dataclasses import replace
from fractions import Fraction

import numpy as np

from sidelight.coding import Coding
from sidelight.errors import SidelightError
from sidelight.kernels.native import Flags
from sidelight.keys.hierarchy import PrivacyKey
from sidelight.limits import MAX_MESSAGE
from sidelight.media.frame import Frame
from sidelight.regions import dilate, resize_flags
from sidelight.shape import DepthQuality
from sidelight_client.capture.geometry import Scaler
from sidelight_client.encoder.coded_gop import CodedGop
from sidelight_client.encoder.interface import LinkState
from sidelight_client.encoder.private_regions import RegionSealer, bitrate_shares
from sidelight_client.encoder.profiles import create_encoder
from sidelight_client.encoder.tracks import TrackEncoder, TrackPages
from sidelight_client.privacy.masker import MaskedFrame


class EncodingPipeline:
    """Turns masked frames into GOPs that are ready for a sender or for the spool."""

    def __init__(
        self,
        coding: Coding,
        rate: Fraction,
        live: bool,
        session_id: int,
        scale: tuple[int, int] | None = None,
        depth_quality: DepthQuality | None = None,
    ) -> None:
        """Frames that are larger than `scale`, a width and a height, are shrunk to fit it."""
        self.encoder = create_encoder(coding, rate, live, session_id)
        self._coding = coding
        self._rate = rate
        self._session_id = session_id
        self._scaler = Scaler(scale)
        self._depth_quality = depth_quality or DepthQuality()
        self._tracks: TrackEncoder | None = None  # from the first frame that has a track
        self._sealer: RegionSealer | None = None  # while there are private regions and a key
        self._layout: object = None  # of the private regions
        self._has_rate_changed = False

    def push(
        self,
        masked: MaskedFrame,
        link_state: LinkState,
        key: PrivacyKey | None,
        wall_s: float,
        pages: TrackPages | None = None,
    ) -> list[CodedGop]:
        """Take the next frame, with its depth and mask `pages`, and return the GOPs that it ends.

        `wall_s` is in seconds since 1970. Without a `key`, private regions are thrown away.
        """
        frame = self._scaler(masked.public)
        gops = []
        must_seal = bool(key and masked.regions)
        is_sealing = self._sealer is not None
        if masked.layout is not self._layout or must_seal != is_sealing or self._has_rate_changed:
            gops += self.flush(link_state)
            self._set_up_regions(masked, frame, must_seal)
        if self._sealer and key:
            self._sealer.push(masked, key, wall_s)
        if pages:
            self._tracks = self._tracks or TrackEncoder(self._depth_quality)
            self._tracks.push(masked, pages)

        gops += map(self._with_side_data, self.encoder.push(frame, link_state))
        if self._tracks and self._tracks.is_full:
            gops += self.flush(link_state)
        return gops

    def flush(self, link_state: LinkState) -> list[CodedGop]:
        """End the open GOP now, and return what is left to send."""
        return [self._with_side_data(gop) for gop in self.encoder.flush(link_state)]

    def set_rate(self, rate: Fraction) -> None:
        """Change the nominal frame rate of the video and of the private regions. Flush first."""
        self._rate = rate
        self._has_rate_changed = True
        self.encoder.set_rate(rate)

    def _set_up_regions(self, masked: MaskedFrame, frame: Frame, must_seal: bool) -> None:
        """Begin new streams for the video and for each private region. `frame` is scaled."""
        self._layout = masked.layout
        self._has_rate_changed = False
        masked_blocks = _fully_masked_blocks(masked.filled, frame)
        self.encoder.exclude_blocks(masked_blocks, private_share=sum(bitrate_shares(masked)))
        self._sealer = None
        if must_seal:
            self._sealer = RegionSealer(self._session_id, masked, frame, self._coding, self._rate)

    def _with_side_data(self, gop: CodedGop) -> CodedGop:
        if self._tracks and (tracks := self._tracks.take_until(gop.time_us)):
            gop = replace(gop, message=replace(gop.message, tracks=tracks))
        if self._sealer:
            sealed = self._sealer.seal(gop, self.encoder.noise_level)
            if len(sealed) + gop.message.size > MAX_MESSAGE * 3 // 4:
                raise SidelightError(
                    f"private regions of {len(sealed) >> 20} MiB are too large: raise qp"
                )
            gop = replace(gop, message=replace(gop.message, private_regions=sealed))
        return gop


def _fully_masked_blocks(filled: Flags | None, frame: Frame) -> Flags | None:
    """Flag the scaled frame's blocks that hold nothing but flat fill.

    `filled` has a flag for each 2x2 square of the source's pixels.
    """
    if filled is None or not filled.any():
        return None
    is_scene = ~filled
    if filled.shape != frame.u.shape:
        is_scene = dilate(resize_flags(is_scene, *frame.u.shape))  # scaling smears the edges
    is_scene = np.pad(is_scene, [(0, -side % 4) for side in is_scene.shape], "edge")
    return ~resize_flags(is_scene, is_scene.shape[0] // 4, is_scene.shape[1] // 4)
