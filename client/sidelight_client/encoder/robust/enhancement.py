"""The enhancement layer: blocks of the original frames, whose side information is the decoded base
(Ouaret, "Selected Topics on Distributed Video Coding", section 6.2).

It is made from the original frames alone, so the same bits improve any base that is about as good
as the one that their number was forecast for. Only blocks that have changed are sent. Each FEC
block also has some rows of the others, so that what was lost comes round again.
"""

from dataclasses import replace

import numpy as np

from sidelight.coding import Enhancement
from sidelight.kernels.entropy_coding import ModeCoder
from sidelight.kernels.native import Floats
from sidelight.kernels.picture import UNCHANGED, BlockMode, BlockPicture, ModeMap
from sidelight.media.frame import Frame
from sidelight.protocol.fec import EnhancementUnit, write_unit
from sidelight.protocol.video import Gop
from sidelight.wz.bit_planes import IS_CHROMA, Transform, band_frequencies, step_of
from sidelight_client.encoder.analysis import FrameAnalyser, choose_block_modes
from sidelight_client.encoder.gop_coder import (
    all_coded,
    code_layer,
    coded_blocks,
    layer_headers,
    replace_blocks,
    transform_blocks,
)
from sidelight_client.encoder.robust.rate_allocation import (
    RateModel,
    allocate_layer,
    features_of,
    without_dc,
)

# How many QPs coarser than the enhancement its base is coded.
BASE_QP_OFFSETS = {Enhancement.QUALITY: 10, Enhancement.SPATIAL: 2}
_CHANGE_TEST_OFFSET = 4  # a block has changed if it could not be skipped at this many more QPs
_REFRESH_PERIOD = 10  # every row of blocks is sent once in this many FEC blocks


class EnhancementEncoder:
    """Collects the changed blocks of a FEC block's frames, and codes them all as one layer."""

    def __init__(self, kind: Enhancement) -> None:
        self.kind = kind
        self.size = 0, 0  # the frames' width and height
        self._fec_block_count = 0
        self._last_sent: BlockPicture | None = None  # each block as it was last sent
        self._analyser = FrameAnalyser((1, 1))  # replaced once the frames' size is known
        self._pictures: list[BlockPicture] = []
        self._mode_maps: list[ModeMap] = []

    def push(self, frame: Frame, qp: int) -> None:
        picture = BlockPicture.of(frame)
        if self._last_sent is None or (frame.width, frame.height) != self.size:
            self.size = frame.width, frame.height
            self._analyser = FrameAnalyser(picture.grid)
            self._last_sent = picture
            modes = all_coded(picture.grid)
        else:
            self._analyser.analyse(picture)
            last = self._last_sent
            test_qp = qp + _CHANGE_TEST_OFFSET
            test_modes = choose_block_modes(
                picture, last, last, test_qp, self._analyser.noise_level
            )
            is_sent = test_modes != BlockMode.MEAN
            if not self._pictures:  # the FEC block's first frame has the refreshed rows
                is_sent[self._fec_block_count % _REFRESH_PERIOD :: _REFRESH_PERIOD] = True
            self._last_sent = replace_blocks(last, picture, is_sent)
            modes = np.where(is_sent, BlockMode.CODED, BlockMode.MEAN).astype(np.uint8)
        self._pictures.append(picture)
        self._mode_maps.append(modes)

    def take_units(self, gop: int, qp: int, rate_model: RateModel) -> list[bytes]:
        """Return the units for the frames since the last call, under this GOP number."""
        pictures = self._pictures
        mode_maps = self._mode_maps
        self._pictures = []
        self._mode_maps = []
        self._fec_block_count += 1

        layer = code_layer(pictures, mode_maps, qp)
        previous_frames = range(-1, len(mode_maps) - 1)
        header = Gop(
            time_offsets_us=(0,),
            key=None,
            modes=ModeCoder().encode(np.stack(mode_maps), previous_frames),
            layers=layer_headers([layer]),
            lighting=((UNCHANGED, UNCHANGED),),
        )
        header_unit = write_unit(EnhancementUnit(header))
        if layer is None:
            return [header_unit]
        in_steps = transform_blocks(pictures, coded_blocks(mode_maps)) / (8 * step_of(qp))
        layer = replace(layer, features=self._features(in_steps.astype(np.float32)))
        coarse, fine = allocate_layer(layer, gop, 0, rate_model)
        return [header_unit, *coarse, *fine]

    def _features(self, coefficients: Floats) -> Floats:
        """Measure what the base lacks: the rest of a coarser step, or the upper bands."""
        detail = without_dc(coefficients)
        base_step = 2 ** (BASE_QP_OFFSETS[self.kind] / 6)
        quantisation_error = np.minimum(np.abs(detail), base_step)
        if self.kind is Enhancement.SPATIAL:
            frequency = np.maximum(*band_frequencies(Transform.DCT8))
            is_upper_half = frequency >= np.where(IS_CHROMA, 2, 4)
            lost_by_scaling = np.where(is_upper_half, detail, 0)
        else:
            lost_by_scaling = np.zeros_like(detail)
        return features_of([quantisation_error, lost_by_scaling, detail])
