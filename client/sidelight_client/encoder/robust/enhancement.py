"""The enhancement: blocks of the frames themselves, whose side information is the decoded base
(Ouaret, "Selected Topics on Distributed Video Coding", section 6.2).

It is made from the original frames alone, so the same bits serve over any base that is about as
good as the one that it was priced for. Only blocks that have changed are sent, and a stripe of the
others with each shipment, so that what was lost comes round again.
"""

import numpy as np

from sidelight.coding import Enhancement
from sidelight.kernels.entropy_coding import ModeCoder
from sidelight.kernels.native import Floats
from sidelight.kernels.picture import UNCHANGED, BlockMode, BlockPicture, ModeMap, compose
from sidelight.media.frame import Frame
from sidelight.protocol.fec import EnhancementUnit, write_unit
from sidelight.protocol.video import Gop
from sidelight.wz.quantiser import (
    CLASSES,
    IS_CHROMA,
    Transform,
    band_classes,
    band_frequencies,
    step_of,
)
from sidelight_client.encoder.analysis import FrameAnalyser
from sidelight_client.encoder.coded_gop import CodedLayer
from sidelight_client.encoder.forecast import clues_from
from sidelight_client.encoder.layers import code_layer, coded_blocks, skip_blocks, transformed
from sidelight_client.encoder.robust.rate_allocation import RateModel, allocate_layer

BASE_OFFSETS = {Enhancement.QUALITY: 10, Enhancement.SPATIAL: 2}  # QPs, from the enhancement's
_SKIP_OFFSET = 4
_STRIPES = 10


class EnhancementEncoder:
    def __init__(self, kind: Enhancement) -> None:
        self.kind, self.size, self._shipments = kind, (0, 0), 0
        self._shown: BlockPicture | None = None  # each block as it was last sent
        self._activity = FrameAnalyser((1, 1))
        self._pictures: list[BlockPicture] = []
        self._maps: list[ModeMap] = []

    def push(self, frame: Frame, qp: int) -> None:
        picture = BlockPicture.of(frame)
        if self._shown is None or (frame.width, frame.height) != self.size:
            self.size, self._activity = (frame.width, frame.height), FrameAnalyser(picture.grid)
            self._shown, modes = picture, np.full(picture.grid, BlockMode.CODED, np.uint8)
        else:
            self._activity.observe(picture)
            grain = self._activity.grain
            changed = skip_blocks(picture, self._shown, self._shown, qp + _SKIP_OFFSET, grain) > 0
            changed[self._shipments % _STRIPES :: _STRIPES] |= not self._pictures
            modes = changed * np.uint8(BlockMode.CODED)
            sent = np.where(changed, BlockMode.AFTER, BlockMode.BEFORE).astype(np.uint8)
            self._shown = compose(sent, self._shown, picture)
        self._pictures.append(picture)
        self._maps.append(modes)

    def take(self, qp: int) -> tuple[EnhancementUnit, CodedLayer | None]:
        """Of the frames since the last time, as one layer."""
        pictures, maps, self._pictures, self._maps = self._pictures, self._maps, [], []
        self._shipments += 1
        layer = code_layer(pictures, maps, Transform.DCT8, lambda _: (qp,) * CLASSES)
        if layer:
            own = transformed(pictures, coded_blocks(maps), Transform.DCT8) / (8 * step_of(qp))
            layer = CodedLayer(layer.header, layer.planes, self._clues(own.astype(np.float32)))
        modes = ModeCoder().encode(np.stack(maps), range(-1, len(maps) - 1))
        header = layer.header if layer else None
        return EnhancementUnit(Gop((0,), None, modes, (header,), ((UNCHANGED, UNCHANGED),))), layer

    def ship(self, group: int, qp: int, pricing: RateModel) -> list[bytes]:
        detail, layer = self.take(qp)
        coarse, fine = allocate_layer(layer, group, 0, pricing) if layer else ([], [])
        return [write_unit(detail), *coarse, *fine]

    def _clues(self, own: Floats) -> Floats:
        """What a base would lack: the rest of a coarser step, or the upper half of the bands."""
        detail = own * (band_classes(Transform.DCT8) > 1)
        is_high = np.maximum(*band_frequencies(Transform.DCT8)) >= np.where(IS_CHROMA, 2, 4)
        coarse = 2 ** (BASE_OFFSETS[self.kind] / 6)
        lacking = detail * is_high * (self.kind is Enhancement.SPATIAL)
        return clues_from([np.minimum(np.abs(detail), coarse), lacking, detail])
