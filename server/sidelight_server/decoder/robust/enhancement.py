"""Improves decoded frames with an enhancement layer, whatever codec their base came through.

The layer is coded like a layer of WZ frames, and covers all the frames of a FEC block. Its side
information is the base itself, scaled up if the enhancement is spatial.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import cv2
import numpy as np

from sidelight.coding import Enhancement
from sidelight.errors import ProtocolError
from sidelight.kernels.entropy_coding import ModeCoder
from sidelight.kernels.native import Flags
from sidelight.kernels.picture import BlockMode, BlockPicture, ModeMap, block_grid, compose
from sidelight.media.frame import Frame
from sidelight.protocol.fec import FecBlockHeader
from sidelight.protocol.video import MAX_GOP_BLOCKS, LayerHeader
from sidelight.wz.bit_planes import Transform
from sidelight_server.decoder.gop import frames_with_coded_blocks
from sidelight_server.decoder.layer import LayerEstimate, LayerOutcome, decode_layer
from sidelight_server.decoder.noise_model import NoiseModel
from sidelight_server.decoder.options import DecoderOptions
from sidelight_server.decoder.robust.contents import (
    DescriptionFrame,
    FecBlockContents,
    FrameIntegrity,
    ReceivedLayer,
)
from sidelight_server.decoder.robust.feedback_free import FeedbackFreeSource, run_without_feedback
from sidelight_server.decoder.side_information.frames import (
    BlockPrediction,
    ReferenceFrame,
    WzFrame,
    block_numbers,
    read_tiles,
)
from sidelight_server.decoder.slepian_wolf import SyndromeCounters

_MAX_BLOCKS = 2 * MAX_GOP_BLOCKS  # in all the frames of an enhancement layer


class _EnhancedPicture(NamedTuple):
    frame_number: int
    picture: BlockPicture
    enhanced_blocks: Flags


class EnhancementDecoder:
    """Decodes one description's enhancement layers, in order.

    A block that is skipped stays as it was last enhanced, unless a frame's mode map was lost since.
    """

    def __init__(
        self, options: DecoderOptions, model: NoiseModel, counters: SyndromeCounters
    ) -> None:
        self._options = options
        self._model = model
        self._counters = counters
        self._previous: _EnhancedPicture | None = None

    def enhance(
        self, base: Sequence[DescriptionFrame], contents: FecBlockContents, *, use_bits: bool
    ) -> list[DescriptionFrame]:
        """Return a FEC block's frames at their full size. Without `use_bits`, only scale them."""
        header = contents.header
        assert header
        frames = [_at_full_size(frame) for frame in base]
        if not use_bits:
            return frames
        listed = [stamp.number for gop in header.gops for stamp in gop.frames]
        if contents.enhancement is None or [frame.number for frame in frames] != listed:
            return [_as_partial(frame) for frame in frames]

        rows, columns = block_grid(*header.enhanced_size)
        if len(frames) * rows * columns > _MAX_BLOCKS:
            raise ProtocolError(f"an enhancement has more than {_MAX_BLOCKS} blocks")
        parents = range(-1, len(frames) - 1)  # Each map is coded in the context of the one before.
        maps = ModeCoder().decode(contents.enhancement.modes, parents, (rows, columns))
        wz_frames = [
            _wz_frame(frame.reference, modes) for frame, modes in zip(frames, maps, strict=True)
        ]
        units = contents.layers[len(header.gops), 0]
        outcome = self._decode_layer(wz_frames, contents.enhancement.layers[0], units)

        enhanced = []
        for frame, wz_frame in zip(frames, wz_frames, strict=True):
            picture = self._carry_skipped_blocks(frame.number, wz_frame)
            result = replace(frame, reference=ReferenceFrame(picture, wz_frame.time_us))
            enhanced.append(result if outcome is LayerOutcome.COMPLETE else _as_partial(result))
        return enhanced

    def _decode_layer(
        self, frames: Sequence[WzFrame], header: LayerHeader | None, units: ReceivedLayer
    ) -> LayerOutcome:
        coded_frames = frames_with_coded_blocks(frames, header, self._options.max_blocks)
        if header is None:
            return LayerOutcome.COMPLETE
        estimate = LayerEstimate(coded_frames, Transform.DCT8, header, [_predict_from_base])
        source = FeedbackFreeSource(
            estimate, units, self._counters, refine=self._options.refine, search_motion=False
        )
        return run_without_feedback(decode_layer(estimate, source, self._model))

    def _carry_skipped_blocks(self, frame_number: int, frame: WzFrame) -> BlockPicture:
        """Return the frame's picture, with its skipped blocks as they were last enhanced."""
        picture = frame.picture
        enhanced_blocks = frame.coded
        previous = self._previous
        if (
            previous
            and previous.frame_number == frame_number - 1
            and previous.picture.grid == picture.grid
        ):
            carried = previous.enhanced_blocks & ~frame.coded
            sources = np.where(carried, BlockMode.BEFORE, BlockMode.AFTER).astype(np.uint8)
            picture = compose(sources, previous.picture, picture)
            enhanced_blocks = enhanced_blocks | carried
        self._previous = _EnhancedPicture(frame_number, picture, enhanced_blocks)
        return picture


def _as_partial(frame: DescriptionFrame) -> DescriptionFrame:
    return replace(frame, integrity=min(frame.integrity, FrameIntegrity.PARTIAL))


def _at_full_size(frame: DescriptionFrame) -> DescriptionFrame:
    """Scale up a frame of the base, if its enhancement is spatial."""
    header = frame.header
    is_spatial = header.enhancement is Enhancement.SPATIAL
    base_size = _halved(header.enhanced_size) if is_spatial else header.enhanced_size
    if (header.format.width, header.format.height) != base_size:
        raise ProtocolError("an enhancement does not fit its base")
    if not is_spatial:
        return frame
    coded_blocks = frame.coded_blocks
    if coded_blocks is not None:
        rows, columns = block_grid(*header.enhanced_size)
        coded_blocks = coded_blocks.repeat(2, axis=0).repeat(2, axis=1)[:rows, :columns]
    return replace(frame, reference=_scale_up(frame.reference, header), coded_blocks=coded_blocks)


def _scale_up(base: ReferenceFrame, header: FecBlockHeader) -> ReferenceFrame:
    base_format = header.format
    small = base.picture.cropped(base_format.width, base_format.height, 0, base_format.colours)
    chroma_size = _halved(header.enhanced_size)
    sizes = header.enhanced_size, chroma_size, chroma_size
    y, u, v = (
        np.asarray(cv2.resize(plane, size, interpolation=cv2.INTER_CUBIC), np.uint8)
        for plane, size in zip(small.planes, sizes, strict=True)
    )
    return ReferenceFrame(BlockPicture.of(Frame(y, u, v, 0)), base.time_us)


def _halved(size: tuple[int, int]) -> tuple[int, int]:
    width, height = size
    return (width + 1) // 2, (height + 1) // 2


def _wz_frame(base: ReferenceFrame, modes: ModeMap) -> WzFrame:
    """Set up a frame whose two references are both its base, and whose picture is a copy of it."""
    coded = modes == BlockMode.CODED
    return WzFrame(
        time_us=base.time_us,
        before=base,
        after=base,
        modes=modes,
        coded=coded,
        blocks=block_numbers(coded),
        picture=compose(modes, base.picture, base.picture),
    )


def _predict_from_base(frame: WzFrame) -> BlockPrediction:
    zero = np.zeros((*frame.coded.shape, 2), np.int16)
    tiles = read_tiles(frame.picture, frame.blocks)
    return BlockPrediction(zero, zero, tiles, tiles)
