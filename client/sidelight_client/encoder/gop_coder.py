"""Decides how finely each block of a key frame is coded, and whether one is needed at all."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from sidelight import key_frames
from sidelight.coding import MAX_QP, Profile
from sidelight.kernels.entropy_coding import ModeCoder, encode_flags
from sidelight.kernels.native import Flags
from sidelight.kernels.picture import (
    UNCHANGED,
    BlockMode,
    BlockPicture,
    BlockSampler,
    Lighting,
    ModeMap,
    block_grid,
    compare,
    compose,
)
from sidelight.protocol.video import Gop, StreamFormat
from sidelight.wz import hierarchy
from sidelight.wz.quantiser import CLASSES, BoostedArea, finer_by_block
from sidelight_client.encoder import classic
from sidelight_client.encoder.analysis import AnalysedFrame, NoiseLevel
from sidelight_client.encoder.coded_gop import CodedGop, CodedLayer
from sidelight_client.encoder.forecast import clues_to
from sidelight_client.encoder.layers import code_layer, skip_blocks

# QPs relative to the stream's. A still block is shown in every frame of its group and beyond, so
# its bits go much further than those of a block that is moving.
STILL_OFFSET = -4
MOVING_OFFSET = 2
FRESH_OFFSET = -6
REFRESH_OFFSET = -4  # where chains are short
INDEPENDENT_OFFSET = 2  # for a codec whose every key stands alone
MOTION_OFFSET = 4  # a block is moving if it could not be skipped at this QP
REPEAT_OFFSET = -4  # the last key will do again if every block could be skipped at this one


class KeyFrameCoder:
    def __init__(self, format: StreamFormat, all_intra: bool) -> None:
        blocks, is_robust = (
            block_grid(format.width, format.height),
            format.profile is Profile.ROBUST,
        )
        self.last: AnalysedFrame | None = None
        self._codec = key_frames.create_key_encoder(
            format.key_codec, blocks, all_intra, is_sliced=is_robust
        )
        self._all_intra, self._fresh_offset = (
            all_intra,
            REFRESH_OFFSET if is_robust else FRESH_OFFSET,
        )
        self._last_qp, self._last_boosts = MAX_QP, set[BoostedArea]()

    @property
    def predicts(self) -> bool:
        return self._codec.predicts

    def code(
        self,
        frame: AnalysedFrame,
        previous: AnalysedFrame | None,
        qp: int,
        grain: NoiseLevel,
        boosts: Sequence[BoostedArea],
    ) -> bytes:
        """`previous` is a frame shortly before, or None to start afresh. Empty means: repeat."""
        picture = frame.picture
        no_finer = qp >= self._last_qp and set(boosts) <= self._last_boosts
        if previous and self.last and no_finer and not self._all_intra:
            last = self.last.picture
            if not skip_blocks(picture, last, last, qp + REPEAT_OFFSET, grain, boosts).any():
                return b""
        if not self.predicts:
            offsets = np.full(picture.grid, 0 if self._all_intra else INDEPENDENT_OFFSET)
        elif previous is None:
            offsets = np.full(picture.grid, self._fresh_offset)
        else:
            relit = frame.lighting_for(previous).applied_to(previous.picture)
            moving = skip_blocks(picture, relit, relit, qp + MOTION_OFFSET, grain)
            offsets = np.where(moving, MOVING_OFFSET, STILL_OFFSET)
        self.last, self._last_qp, self._last_boosts = frame, qp, set(boosts)
        if boosts:
            offsets = offsets - finer_by_block(boosts, picture.grid)
        qps = (qp + offsets).clip(1, MAX_QP).astype(np.uint8)
        return self._codec.encode(picture, qps, is_idr=previous is None or self._all_intra)


# MERGED: Codes the groups of one format: a key frame, then the Wyner-Ziv frames, layer by layer.

# QPs relative to the stream's. A frame is coarser the fewer frames lean on it.
WZ_OFFSETS = (10, 9, 8, 7, 7)  # from the last layer to the first
EXTRAPOLATED_OFFSET = 7
UNASKED_OFFSET = 2  # on top, in the robust profile, where no server prunes blocks


class GopEncoder:
    """Blocks are compared with the original frames, so the camera never decodes anything.

    With a `matrix`, it codes as the papers do: nothing is skipped or relit.
    """

    def __init__(
        self, format: StreamFormat, matrix: int | None, filled: Flags | None = None
    ) -> None:
        self.format, self._matrix, self._filled = format, matrix, filled
        self.keys = KeyFrameCoder(format, matrix is not None)
        self.reference: AnalysedFrame | None = (
            None  # what the server shows for the last frame, at best
        )
        self._modes, self.states_preferences = ModeCoder(), False

    def code(
        self,
        pictures: Sequence[AnalysedFrame],
        lateness: Sequence[int],
        time_us: int,
        key: bytes | None,
        qp: int,
        grain: NoiseLevel,
        boosts: tuple[BoostedArea, ...],
    ) -> CodedGop:
        """Code the frames before `key`, or if there is none, one frame from the last."""
        keyed = key is not None
        end = self.keys.last if keyed else pictures[-1]
        assert end is not None
        frames = [self.reference or end, *pictures[:-1], end]
        layers = hierarchy.layers(len(pictures), keyed)
        held, maps, lights, around = [], [], [], []
        for number, slots in enumerate(layers):
            own_qp = qp + (WZ_OFFSETS[len(layers) - 1 - number] if keyed else EXTRAPOLATED_OFFSET)
            own_qp += UNASKED_OFFSET * (self.format.profile is Profile.ROBUST)
            for frame, before, after in slots:
                first = self._light(frames[frame], frames[before])
                last = self._light(frames[frame], frames[after]) if keyed else first
                lights.append((first, last))
                start = first.applied_to(frames[before].picture)
                stop = last.applied_to(frames[after].picture) if keyed else start
                around.append((start, stop))
                maps.append(self._skip(frames[frame].picture, start, stop, own_qp, grain, boosts))
            own = [frames[slot.frame].picture for slot in slots]
            layer = self._layer(own, maps[-len(slots) :], own_qp, boosts)
            if layer and self.format.profile is Profile.ROBUST:
                clues = clues_to(own, around[-len(slots) :], maps[-len(slots) :], own_qp, boosts)
                layer = replace(layer, features=clues)
            held.append(layer)
        if not keyed:
            # A skipped block is compared with what was last sent for it, or slow change would
            # pass unseen, a little with each frame.
            sent = np.where(maps[0] == BlockMode.CODED, BlockMode.AFTER, BlockMode.BEFORE).astype(
                np.uint8
            )
            shown = compose(sent, start, end.picture)
            end = AnalysedFrame(shown, BlockSampler(shown.grid, self._filled)(shown))
        self.reference = end
        parents = hierarchy.parents(len(pictures), keyed)
        coder = self._modes.copy()
        modes = self._modes.encode(np.stack(maps), parents) if maps else b""
        headers = tuple(layer.header if layer else None for layer in held)
        message = Gop(tuple(lateness), key, modes, headers, tuple(lights), boosts)
        if self.states_preferences and maps:
            own = [frames[slot.frame].picture for slots in layers for slot in slots]
            flags = np.concatenate(list(map(_prefers_before, own, around, maps)))
            message = replace(message, preferences=encode_flags(flags))
        return CodedGop(self.format, message, tuple(held), time_us, coder)

    def _light(self, frame: AnalysedFrame, reference: AnalysedFrame) -> Lighting:
        return frame.lighting_for(reference) if self._matrix is None else UNCHANGED

    def _skip(
        self,
        picture: BlockPicture,
        before: BlockPicture,
        after: BlockPicture,
        qp: int,
        grain: NoiseLevel,
        boosts: Sequence[BoostedArea],
    ) -> ModeMap:
        if self._matrix is not None:
            return np.full(picture.grid, BlockMode.CODED, np.uint8)
        modes = skip_blocks(picture, before, after, qp, grain, boosts)
        if self._filled is not None:  # relighting shifts the fill, which is not worth any bits
            modes[self._filled] = BlockMode.MEAN
        return modes

    def _layer(
        self,
        pictures: list[BlockPicture],
        maps: list[ModeMap],
        qp: int,
        boosts: Sequence[BoostedArea],
    ) -> CodedLayer | None:
        transform = self.format.transform
        if self._matrix is not None:
            return code_layer(pictures, maps, transform, partial(classic.qps_of, self._matrix))
        return code_layer(pictures, maps, transform, lambda _: (qp,) * CLASSES, boosts)


def _prefers_before(
    picture: BlockPicture, ends: tuple[BlockPicture, BlockPicture], modes: ModeMap
) -> Flags:
    before, after = (compare(picture, end, end)[modes == BlockMode.CODED] for end in ends)
    return np.asarray(before < after)
