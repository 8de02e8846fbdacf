"""Decodes the FEC blocks of one description into frames."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sidelight.coding import KeyCodec
from sidelight.errors import ProtocolError
from sidelight.kernels.entropy_coding import ModeCoder, decode_weights
from sidelight.kernels.haar import macroblock_grid
from sidelight.kernels.native import Flags
from sidelight.kernels.picture import BlockPicture, block_grid
from sidelight.key_frames import create_key_decoder
from sidelight.key_frames.nal_units import join_nal_units
from sidelight.protocol.fec import FecBlockHeader, GopSummary, KeySliceUnit
from sidelight.protocol.video import LayerHeader, StreamFormat
from sidelight_server.decoder.concealment import Concealment, conceal
from sidelight_server.decoder.gop import (
    ModeMaps,
    PredictiveGop,
    ReconstructedFrame,
    decode_layers,
    read_mode_maps,
)
from sidelight_server.decoder.layer import LayerEstimate, LayerOutcome, Requesting, decode_layer
from sidelight_server.decoder.noise_model import NoiseModel
from sidelight_server.decoder.options import DecoderOptions
from sidelight_server.decoder.robust.contents import (
    DescriptionFrame,
    FecBlockContents,
    FrameIntegrity,
)
from sidelight_server.decoder.robust.enhancement import EnhancementDecoder
from sidelight_server.decoder.robust.feedback_free import FeedbackFreeSource, run_without_feedback
from sidelight_server.decoder.side_information.frames import ReferenceFrame, WzFrame
from sidelight_server.decoder.slepian_wolf import SyndromeCounters


class ConcealingKeyDecoder:
    """Decodes a description's key frames, of which slices and whole frames may be missing."""

    def __init__(self, stream_format: StreamFormat, concealment: Concealment) -> None:
        self.format = stream_format
        self.grid = block_grid(stream_format.width, stream_format.height)
        self.last: ReferenceFrame | None = None
        self.is_damaged = True  # Something was lost since the last intact IDR frame.
        self._concealment = concealment
        self._decoder = create_key_decoder(stream_format.key_codec, self.grid)
        self._keys_coded = 0  # by the camera, as far as the headers have shown
        self._parameter_sets = b""

    def start_block(self, header: FecBlockHeader) -> None:
        """Prepare for a FEC block's key frames, and notice if any were lost before it."""
        if header.keys_before != self._keys_coded:
            self.is_damaged = True
        self._keys_coded = header.keys_before
        self._parameter_sets = header.parameter_sets or self._parameter_sets

    def decode(self, gop: GopSummary, slices: Sequence[KeySliceUnit]) -> ReferenceFrame | None:
        """Return a GOP's key frame, or else the last one again. Return None until there is one."""
        if gop.slice_count:
            self._keys_coded += 1
            if len(slices) != gop.slice_count:
                self.is_damaged = True
            elif gop.is_idr:
                self.is_damaged = False
        picture = None
        if slices and (gop.is_idr or self.last):
            picture = self._decode_slices(gop, slices)
        if picture is None and self.last:
            picture = self.last.picture
        if picture is not None:
            self.last = ReferenceFrame(picture, gop.frames[-1].time_us)
        return self.last

    def _decode_slices(
        self, gop: GopSummary, slices: Sequence[KeySliceUnit]
    ) -> BlockPicture | None:
        if self.format.key_codec is KeyCodec.H264:
            parameter_sets = self._parameter_sets if gop.is_idr else b""
            data = join_nal_units([parameter_sets, *(unit.data for unit in slices)])
        else:
            data = slices[0].data
        try:
            picture = self._decoder.decode(data)
        except ProtocolError:
            if self.is_damaged:  # The fault is then the link's, and not the camera's.
                return None
            raise
        if len(slices) < gop.slice_count:
            lost = self._lost_blocks(slices)
            if lost.any():
                # These samples are the codec's own reference, so later keys build on the repair.
                conceal(picture, lost, self.last, self._concealment)
        return picture

    def _lost_blocks(self, slices: Sequence[KeySliceUnit]) -> Flags:
        rows, columns = self.grid
        lost = np.ones(macroblock_grid(self.grid), np.bool_)
        for unit in slices:
            lost.ravel()[unit.macroblocks.start : unit.macroblocks.stop] = False
        return lost.repeat(2, axis=0).repeat(2, axis=1)[:rows, :columns].copy()


class DescriptionDecoder:
    """Decodes one description, a FEC block at a time and in order."""

    def __init__(
        self,
        options: DecoderOptions,
        model: NoiseModel,
        enhancement_model: NoiseModel,
        counters: SyndromeCounters,
    ) -> None:
        self.damaged_until = 0  # as a ReceiverReport gives it
        self._options = options
        self._methods = options.side_information_methods
        self._model = model
        self._counters = counters
        self._enhancement = EnhancementDecoder(options, enhancement_model, counters)
        self._keys: ConcealingKeyDecoder | None = None

    def decode(self, contents: FecBlockContents, *, keys_only: bool) -> list[DescriptionFrame]:
        """Return the frames that can be made of a FEC block, in order. It must have its header."""
        header = contents.header
        assert header
        if self._keys is None or self._keys.format != header.format:
            self._keys = ConcealingKeyDecoder(header.format, self._options.concealment)
        keys = self._keys
        keys.start_block(header)

        frames: list[DescriptionFrame] = []
        mode_coder = ModeCoder()
        for index, summary in enumerate(header.gops):
            previous_key = keys.last
            was_damaged = keys.is_damaged
            key = keys.decode(summary, contents.key_slices[index])
            if contents.gops and not keys_only:
                # The maps are read even if they cannot be used, to keep the mode coder in step.
                maps = read_mode_maps(mode_coder, contents.gops[index], keys.grid)
                if previous_key and key:
                    wz_frames = self._decode_wz_frames(contents, index, maps, previous_key, key)
                    if was_damaged or keys.is_damaged:
                        wz_frames = [_as_damaged(frame) for frame in wz_frames]
                    frames += wz_frames
            if key:
                integrity = FrameIntegrity.DAMAGED if keys.is_damaged else FrameIntegrity.INTACT
                number = summary.frames[-1].number
                frames.append(
                    DescriptionFrame(
                        number=number, reference=key, header=header, integrity=integrity
                    )
                )
        if keys.is_damaged:
            self.damaged_until = header.last_frame.number + 1

        if header.enhancement:
            use_bits = self._options.enhancement and not keys_only
            return self._enhancement.enhance(frames, contents, use_bits=use_bits)
        if contents.blend_weights is not None:
            return _with_blend_weights(frames, contents.blend_weights, header)
        return frames

    def _decode_wz_frames(
        self,
        contents: FecBlockContents,
        gop_index: int,
        maps: ModeMaps,
        previous_key: ReferenceFrame,
        key: ReferenceFrame,
    ) -> list[DescriptionFrame]:
        """Return one GOP's WZ frames, in the order of their times."""
        header = contents.header
        assert header and contents.gops
        stamps = header.gops[gop_index].frames

        def decode_received_layer(
            number: int, layer_header: LayerHeader, frames: Sequence[WzFrame]
        ) -> Requesting[LayerOutcome]:
            estimate = LayerEstimate(frames, header.format.transform, layer_header, self._methods)
            source = FeedbackFreeSource(
                estimate,
                contents.layers[gop_index, number],
                self._counters,
                refine=self._options.refine,
                search_motion=self._options.refine,
            )
            return decode_layer(estimate, source, self._model)

        output: dict[int, ReconstructedFrame] = {}
        structure = PredictiveGop(
            contents.gops[gop_index],
            [stamp.time_us for stamp in stamps],
            maps,
            past=[previous_key],
            key=key,
            output=output,
        )
        run_without_feedback(
            decode_layers(structure, decode_received_layer, self._options.max_blocks)
        )
        return [
            DescriptionFrame(
                number=stamps[number - 1].number,
                reference=frame.reference,
                header=header,
                integrity=_integrity_of(frame),
                coded_blocks=frame.coded_blocks,
            )
            for number, frame in sorted(output.items())
        ]


def _integrity_of(frame: ReconstructedFrame) -> FrameIntegrity:
    if frame.is_provisional:
        return FrameIntegrity.INTERPOLATED
    return FrameIntegrity.PARTIAL if frame.is_degraded else FrameIntegrity.INTACT


def _as_damaged(frame: DescriptionFrame) -> DescriptionFrame:
    return replace(frame, integrity=FrameIntegrity.DAMAGED)


def _with_blend_weights(
    frames: Sequence[DescriptionFrame], data: bytes, header: FecBlockHeader
) -> list[DescriptionFrame]:
    """Attach the camera's weights to the frames. The stream's latest frame has none."""
    stamps = (stamp for gop in header.gops for stamp in gop.frames)
    numbers = [stamp.number for stamp in stamps if stamp != header.last_frame]
    rows, columns = macroblock_grid(block_grid(header.format.width, header.format.height))
    maps = decode_weights(data, (len(numbers), rows, columns))
    by_number = dict(zip(numbers, maps, strict=True))
    return [replace(frame, blend_weights=by_number.get(frame.number)) for frame in frames]
