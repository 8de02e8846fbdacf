"""Improves a decoded base with the enhancement's bits, whatever codec the base came through."""

from collections.abc import Sequence
from dataclasses import replace

import cv2
import numpy as np

from sidelight.coding import Enhancement
from sidelight.errors import ProtocolError
from sidelight.kernels.entropy_coding import ModeCoder
from sidelight.kernels.native import Flags
from sidelight.kernels.picture import BlockMode, BlockPicture, block_grid, compose
from sidelight.media.frame import Frame
from sidelight.protocol.fec import FecBlockHeader
from sidelight.protocol.video import MAX_GOP_BLOCKS
from sidelight.wz.quantiser import Transform
from sidelight_server.decoder.layer import LayerEstimate
from sidelight_server.decoder.noise_model import NoiseModel
from sidelight_server.decoder.options import DecoderOptions
from sidelight_server.decoder.robust.contents import (
    DescriptionFrame,
    FecBlockContents,
    FrameIntegrity,
)
from sidelight_server.decoder.robust.feedback_free import FeedbackFreeDecoder
from sidelight_server.decoder.side_information import frames as tiles
from sidelight_server.decoder.side_information.frames import (
    BlockPrediction,
    ReferenceFrame,
    WzFrame,
)


class EnhancementDecoder:
    """A block that is not sent stays as it was last enhanced, unless some modes were lost."""

    def __init__(self, options: DecoderOptions, model: NoiseModel) -> None:
        self._options, self._model = options, model
        self._last: tuple[int, BlockPicture, Flags] | None = (
            None  # its number, and where it is good
        )

    def over(
        self,
        base: Sequence[DescriptionFrame],
        contents: FecBlockContents,
        unasked: FeedbackFreeDecoder | None,
    ) -> list[DescriptionFrame]:
        assert contents.outline
        outline = contents.outline
        frames = [
            replace(f, reference=_full_size(f.reference, outline), sent=_wide(f)) for f in base
        ]
        numbers = [own.number for group in outline.gops for own in group.frames]
        if not (unasked and contents.detail and [frame.number for frame in frames] == numbers):
            return [
                replace(f, health=min(f.health, FrameIntegrity.PATCHED)) if unasked else f
                for f in frames
            ]
        shape, header = block_grid(*outline.enhanced_size), contents.detail.layers[0]
        if len(frames) * shape[0] * shape[1] > 2 * MAX_GOP_BLOCKS:
            raise ProtocolError(f"an enhancement has more than {2 * MAX_GOP_BLOCKS} blocks")
        maps = ModeCoder().decode(contents.detail.modes, range(-1, len(frames) - 1), shape)
        gaps = [_gap(frame.reference, modes) for frame, modes in zip(frames, maps, strict=True)]
        open_gaps, is_whole = [gap for gap in gaps if len(gap.blocks)], True
        if bool(open_gaps) != (header is not None):
            raise ProtocolError("a layer's header does not agree with its block modes")
        if header:
            self._options.check_memory(open_gaps)
            estimate = LayerEstimate(open_gaps, Transform.DCT8, header, [_as_it_stands])
            covering = contents.layers[len(outline.gops), 0]
            own = replace(unasked, model=self._model, searches=False)
            is_whole = own.decode(estimate, covering) is FrameIntegrity.WHOLE
        return [self._carried(*pair, is_whole) for pair in zip(frames, gaps, strict=True)]

    def _carried(self, frame: DescriptionFrame, gap: WzFrame, is_whole: bool) -> DescriptionFrame:
        picture, good = gap.picture, gap.coded
        if self._last and (self._last[0], self._last[1].grid) == (frame.number - 1, picture.grid):
            kept = self._last[2] & ~gap.coded
            sources = np.where(kept, BlockMode.BEFORE, BlockMode.AFTER).astype(np.uint8)
            picture, good = compose(sources, self._last[1], picture), good | kept
        self._last = frame.number, picture, good
        health = frame.health if is_whole else min(frame.health, FrameIntegrity.PATCHED)
        return replace(frame, reference=ReferenceFrame(picture, gap.time_us), health=health)


def _full_size(base: ReferenceFrame, outline: FecBlockHeader) -> ReferenceFrame:
    format, (width, height) = outline.format, outline.enhanced_size
    shrink = 2 if outline.enhancement is Enhancement.SPATIAL else 1
    if (format.width, format.height) != (-(-width // shrink), -(-height // shrink)):
        raise ProtocolError("an enhancement does not fit its base")
    if shrink == 1:
        return base
    small = base.picture.cropped(format.width, format.height, 0, format.colours)
    sizes = (width, height), *[(-(-width // 2), -(-height // 2))] * 2
    y, u, v = (
        np.asarray(cv2.resize(plane, size, interpolation=cv2.INTER_CUBIC), np.uint8)
        for plane, size in zip(small.planes, sizes, strict=True)
    )
    return ReferenceFrame(BlockPicture.of(Frame(y, u, v, 0)), base.time_us)


def _wide(frame: DescriptionFrame) -> Flags | None:
    if frame.sent is None or frame.outline.enhancement is not Enhancement.SPATIAL:
        return frame.sent
    rows, columns = block_grid(*frame.outline.enhanced_size)
    return frame.sent.repeat(2, axis=0).repeat(2, axis=1)[:rows, :columns]


def _gap(base: ReferenceFrame, modes: np.ndarray) -> WzFrame:
    coded, copy = modes == BlockMode.CODED, compose(modes, base.picture, base.picture)
    blocks = np.flatnonzero(coded).astype(np.int32)
    return WzFrame(base.time_us, base, base, None, None, modes, coded, blocks, copy)


def _as_it_stands(gap: WzFrame) -> BlockPrediction:
    still, own = (
        np.zeros((*gap.coded.shape, 2), np.int16),
        tiles.read_tiles(gap.picture, gap.blocks),
    )
    return BlockPrediction(still, still, own, own)
