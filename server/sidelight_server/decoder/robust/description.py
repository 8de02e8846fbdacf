"""A chain of key frames, of which slices and whole frames may be missing."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from sidelight import key_frames
from sidelight.coding import KeyCodec
from sidelight.errors import ProtocolError
from sidelight.kernels.entropy_coding import ModeCoder, decode_weights
from sidelight.kernels.native import Flags
from sidelight.kernels.picture import BlockPicture, block_grid
from sidelight.key_frames.nal_units import join_nal_units
from sidelight.protocol.fec import FecBlockHeader, GopSummary, KeySliceUnit
from sidelight.protocol.video import StreamFormat
from sidelight.wz import hierarchy
from sidelight.wz.quantiser import finer_by_block
from sidelight_server.decoder.concealment import Concealment, conceal
from sidelight_server.decoder.gop import gap_for, read_modes
from sidelight_server.decoder.layer import LayerEstimate
from sidelight_server.decoder.noise_model import NoiseModel, shipped_model
from sidelight_server.decoder.options import DecoderOptions
from sidelight_server.decoder.robust.contents import (
    DescriptionFrame,
    FecBlockContents,
    FrameIntegrity,
)
from sidelight_server.decoder.robust.enhancement import EnhancementDecoder
from sidelight_server.decoder.robust.feedback_free import FeedbackFreeDecoder
from sidelight_server.decoder.side_information.frames import ReferenceFrame


class ConcealingKeyDecoder:
    def __init__(self, outline: FecBlockHeader, method: Concealment) -> None:
        self.last: ReferenceFrame | None = None
        self.is_damaged = True  # it leans on something that was lost
        self.grid, self._method = block_grid(outline.format.width, outline.format.height), method
        self._is_sliced = outline.format.key_codec is KeyCodec.H264
        self._codec = key_frames.create_key_decoder(outline.format.key_codec, self.grid)
        self._count, self._parameters = 0, b""

    def expect(self, outline: FecBlockHeader) -> None:
        self.is_damaged |= outline.keys_before != self._count
        self._count, self._parameters = (
            outline.keys_before,
            outline.parameter_sets or self._parameters,
        )

    def decode(self, group: GopSummary, slices: Sequence[KeySliceUnit]) -> ReferenceFrame | None:
        """None until there is something to show."""
        self._count += bool(group.slice_count)
        if group.slice_count:
            is_whole = len(slices) == group.slice_count
            self.is_damaged = not is_whole or (self.is_damaged and not group.is_idr)
        can_decode = slices and (group.is_idr or self.last)
        picture = self._picture(group, slices) if can_decode else None
        if picture := picture or (self.last.picture if self.last else None):
            self.last = ReferenceFrame(picture, group.frames[-1].time_us)
        return self.last

    def _picture(self, group: GopSummary, slices: Sequence[KeySliceUnit]) -> BlockPicture | None:
        units = [self._parameters * group.is_idr, *(own.data for own in slices)]
        try:
            picture = self._codec.decode(
                join_nal_units(units) if self._is_sliced else slices[0].data
            )
        except ProtocolError:
            if self.is_damaged:
                return None
            raise
        if len(slices) < group.slice_count and (lost := self._lost(slices)).any():
            # These samples are the decoder's own reference, so later keys build on the repair.
            conceal(picture, lost, self.last, self._method)
        return picture

    def _lost(self, slices: Sequence[KeySliceUnit]) -> Flags:
        rows, columns = self.grid
        lost = np.ones((-(-rows // 2), -(-columns // 2)), np.bool_)
        for own in slices:
            lost.ravel()[own.macroblocks.start : own.macroblocks.stop] = False
        return lost.repeat(2, axis=0).repeat(2, axis=1)[:rows, :columns].copy()


# MERGED: Decodes the shipments of one description.


class DescriptionDecoder:
    def __init__(self, options: DecoderOptions, over_a_base: NoiseModel | None) -> None:
        self.broken = 0  # as `Advice` gives it
        self._options, self._enhancing = (
            options,
            EnhancementDecoder(options, over_a_base or shipped_model("over_a_base")),
        )
        self._keys: ConcealingKeyDecoder | None = None
        self._format: StreamFormat | None = None

    def decode(
        self, contents: FecBlockContents, unasked: FeedbackFreeDecoder | None
    ) -> list[DescriptionFrame]:
        """Without `unasked`, there is time for the keys alone."""
        outline, modes, frames = contents.outline, ModeCoder(), list[DescriptionFrame]()
        assert outline
        if self._keys is None or self._format != outline.format:
            self._keys, self._format = (
                ConcealingKeyDecoder(outline, self._options.concealment),
                outline.format,
            )
        (keys := self._keys).expect(outline)
        for number, sketch in enumerate(outline.gops):
            before, was_damaged = keys.last, keys.is_damaged
            key = keys.decode(sketch, contents.slices[number])
            if unasked and contents.guide:
                maps = read_modes(modes, contents.guide[number], keys.grid)
                if before and key:
                    between = self._between(contents, number, maps, (before, key), unasked)
                    is_damaged = was_damaged or keys.is_damaged
                    frames += (
                        replace(f, health=FrameIntegrity.DAMAGED) if is_damaged else f
                        for f in between
                    )
            if key:
                health = FrameIntegrity.DAMAGED if keys.is_damaged else FrameIntegrity.WHOLE
                frames.append(DescriptionFrame(sketch.frames[-1].number, key, outline, health))
        self.broken = outline.last_frame.number + 1 if keys.is_damaged else self.broken
        if outline.enhancement:
            return self._enhancing.over(
                frames, contents, unasked if self._options.enhancement else None
            )
        return (
            _weighed(frames, contents.weights, outline) if contents.weights is not None else frames
        )

    def _between(
        self,
        contents: FecBlockContents,
        number: int,
        maps: np.ndarray,
        ends: tuple[ReferenceFrame, ReferenceFrame],
        unasked: FeedbackFreeDecoder,
    ) -> Iterator[DescriptionFrame]:
        """A group's Wyner-Ziv frames, in the order of their times."""
        assert contents.outline and contents.guide
        outline, group = contents.outline, contents.guide[number]
        moments, transform = outline.gops[number].frames, outline.format.transform
        known, done = {0: ends[0], len(moments): ends[1]}, dict[int, DescriptionFrame]()
        finer = finer_by_block(group.boosts, ends[1].picture.grid) if group.boosts else None
        in_order, health = zip(maps, group.lighting, strict=True), FrameIntegrity.WHOLE
        for place, slots in enumerate(hierarchy.layers(len(moments), True)):
            gaps = [
                gap_for(s, moments[s.frame - 1].time_us, *next(in_order), known, finer)
                for s in slots
            ]
            open_gaps, header = [gap for gap in gaps if len(gap.blocks)], group.layers[place]
            if bool(open_gaps) != (header is not None):
                raise ProtocolError("a layer's header does not agree with its block modes")
            health = health if health is FrameIntegrity.INTERPOLATED else FrameIntegrity.WHOLE
            if header:
                self._options.check_memory(open_gaps)
                estimate = LayerEstimate(
                    open_gaps, transform, header, self._options.side_information_methods
                )
                health = min(health, unasked.decode(estimate, contents.layers[number, place]))
            for slot, gap in zip(slots, gaps, strict=True):
                known[slot.frame] = own = ReferenceFrame(gap.picture, gap.time_us)
                done[slot.frame] = DescriptionFrame(
                    moments[slot.frame - 1].number, own, outline, health, gap.coded
                )
        return (done[frame] for frame in sorted(done))


def _weighed(
    frames: Sequence[DescriptionFrame], data: bytes, outline: FecBlockHeader
) -> list[DescriptionFrame]:
    numbers = [
        own.number for group in outline.gops for own in group.frames if own != outline.last_frame
    ]
    rows, columns = block_grid(outline.format.width, outline.format.height)
    maps = decode_weights(data, (len(numbers), -(-rows // 2), -(-columns // 2)))
    by_number = dict(zip(numbers, maps, strict=True))
    return [replace(frame, weights=by_number.get(frame.number)) for frame in frames]
