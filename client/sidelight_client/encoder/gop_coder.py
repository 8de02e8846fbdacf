"""Codes a GOP: first the key frame that ends it, then its WZ frames, layer by layer.

A WZ frame's two references are relit to its exposure. Each block that then matches them is skipped.
The other blocks of all the layer's frames are transformed, quantised, Gray-coded and kept as bit
planes. Blocks are compared with the original frames, so the camera never decodes anything.
"""

import enum
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sidelight.coding import MAX_QP
from sidelight.kernels.entropy_coding import ModeCoder, encode_flags
from sidelight.kernels.native import BANDS, Flags, Floats, Ints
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
    gather_tiles,
    pack_bit_planes,
    quantise_tiles,
    transform_tiles,
)
from sidelight.key_frames import create_key_encoder
from sidelight.protocol.video import Gop, LayerHeader, StreamFormat
from sidelight.wz import hierarchy
from sidelight.wz.bit_planes import (
    CLASSES,
    BoostedArea,
    Quantiser,
    Transform,
    band_classes,
    boosted_qps,
    finer_by_block,
    transform_basis,
)
from sidelight_client.encoder import classic
from sidelight_client.encoder.analysis import AnalysedFrame, NoiseLevel, RawGop, choose_block_modes
from sidelight_client.encoder.coded_gop import CodedGop, CodedLayer
from sidelight_client.encoder.traits import ProfileTraits

# Every offset here is in QPs, and is relative to the GOP's QP.
# A key frame's still block is displayed in every frame of its GOP and beyond, so its bits go much
# further than those of a block that is moving.
STILL_KEY_OFFSET = -4
MOVING_KEY_OFFSET = 2
INTRA_CODEC_KEY_OFFSET = 2  # for a key codec that cannot predict
_MOTION_TEST_OFFSET = 4  # a key frame's block is moving if it could not be skipped at this QP
_REPEAT_TEST_OFFSET = -4  # the last key frame is repeated if all blocks could be skipped at this QP

# A WZ frame is coarser the fewer frames refer to it. These go from the last layer to the first.
WZ_LAYER_OFFSETS = (10, 9, 8, 7, 7)
_EXTRAPOLATED_OFFSET = 7


class GopKind(enum.Enum):
    """How a GOP depends on the frames before it."""

    IDR = enum.auto()  # one key frame that refers to nothing
    INTERPOLATED = enum.auto()  # WZ frames between the last GOP's final frame and a new key frame
    EXTRAPOLATED = enum.auto()  # one WZ frame that refers only to the frame before

    @property
    def has_key(self) -> bool:
        return self is not GopKind.EXTRAPOLATED


class FrameWithReferences(NamedTuple):
    """A WZ frame, and the two frames from which the server will predict it."""

    frame: AnalysedFrame
    before: AnalysedFrame
    after: AnalysedFrame  # for an extrapolated frame, this is `before` again


@dataclass(frozen=True, slots=True)
class PlannedFrame:
    """A WZ frame whose references are relit, and whose block modes are chosen."""

    picture: BlockPicture
    before: BlockPicture
    after: BlockPicture
    lighting: tuple[Lighting, Lighting]  # that was applied to `before`, and to `after`
    modes: ModeMap


# Given a layer's frames, QP and boosts, returns its `CodedLayer.features`.
type FeatureExtractor = Callable[[Sequence[PlannedFrame], int, Sequence[BoostedArea]], Floats]


def walk_layers(
    reference: AnalysedFrame, frames: Sequence[AnalysedFrame], kind: GopKind
) -> Iterator[list[FrameWithReferences]]:
    """Yield each layer's WZ frames, in decoding order. `reference` is the frame before the GOP."""
    numbered = [reference, *frames]
    for slots in hierarchy.layers(len(frames), kind.has_key):
        yield [
            FrameWithReferences(numbered[slot.frame], numbered[slot.before], numbered[slot.after])
            for slot in slots
        ]


class KeyFrameCoder:
    """Chooses the QP of each block of a key frame, or decides that the last one will do again."""

    def __init__(self, format: StreamFormat, traits: ProfileTraits) -> None:
        self.last: AnalysedFrame | None = None  # the latest key frame that was coded
        self._traits = traits
        self._codec = create_key_encoder(
            format.key_codec,
            block_grid(format.width, format.height),
            all_intra=traits.has_intra_keys,
            is_sliced=traits.has_sliced_keys,
        )
        self._last_qp = MAX_QP
        self._last_boosts: set[BoostedArea] = set()

    @property
    def predicts(self) -> bool:
        """Whether a key frame is predicted from the one before, unless it is an IDR frame."""
        return self._codec.predicts

    def code(
        self,
        frame: AnalysedFrame,
        previous: AnalysedFrame | None,
        qp: int,
        noise_level: NoiseLevel,
        boosts: Sequence[BoostedArea],
    ) -> bytes:
        """Return the coded key frame, or no bytes to repeat the last one.

        `previous` is the frame before, which shows what is moving. None asks for an IDR frame.
        """
        if previous and self._can_repeat(frame.picture, qp, noise_level, boosts):
            return b""
        offsets = self._qp_offsets(frame, previous, qp, noise_level)
        if boosts:
            offsets = offsets - finer_by_block(boosts, frame.picture.grid)
        self.last = frame
        self._last_qp = qp
        self._last_boosts = set(boosts)
        qps = (qp + offsets).clip(1, MAX_QP).astype(np.uint8)
        is_idr = previous is None or self._traits.has_intra_keys
        return self._codec.encode(frame.picture, qps, is_idr=is_idr)

    def _can_repeat(
        self, picture: BlockPicture, qp: int, noise_level: NoiseLevel, boosts: Sequence[BoostedArea]
    ) -> bool:
        is_finer = qp < self._last_qp or not set(boosts) <= self._last_boosts
        if self.last is None or is_finer or self._traits.has_intra_keys:
            return False
        last = self.last.picture
        test_qp = qp + _REPEAT_TEST_OFFSET
        return not choose_block_modes(picture, last, last, test_qp, noise_level, boosts).any()

    def _qp_offsets(
        self, frame: AnalysedFrame, previous: AnalysedFrame | None, qp: int, noise_level: NoiseLevel
    ) -> NDArray[np.int_]:
        grid = frame.picture.grid
        if self._traits.has_intra_keys:
            return np.full(grid, 0)
        if not self.predicts:
            return np.full(grid, INTRA_CODEC_KEY_OFFSET)
        if previous is None:
            return np.full(grid, self._traits.idr_qp_offset)
        relit = frame.lighting_for(previous).applied_to(previous.picture)
        test_qp = qp + _MOTION_TEST_OFFSET
        is_moving = choose_block_modes(frame.picture, relit, relit, test_qp, noise_level)
        return np.where(is_moving, MOVING_KEY_OFFSET, STILL_KEY_OFFSET)


class GopEncoder:
    """Codes the successive GOPs of one stream."""

    def __init__(
        self,
        format: StreamFormat,
        traits: ProfileTraits,
        *,
        matrix: int | None,
        masked_blocks: Flags | None,
        sends_fusion_mask: bool,
        extract_features: FeatureExtractor | None,
    ) -> None:
        """With a quantisation `matrix`, nothing in a WZ frame is skipped, relit or boosted."""
        self.format = format
        self.key_coder = KeyFrameCoder(format, traits)
        # The previous GOP's last frame, as the server has it apart from coding errors.
        self.reference: AnalysedFrame | None = None
        self._traits = traits
        self._matrix = matrix
        self._masked_blocks = masked_blocks
        self._sends_fusion_mask = sends_fusion_mask
        self._extract_features = extract_features
        self._mode_coder = ModeCoder()

    def code_key_frame(self, gop: RawGop, kind: GopKind, qp: int) -> bytes:
        """Code the GOP's last frame. No bytes mean that the last key frame is repeated."""
        previous = None if kind is GopKind.IDR else [self.reference, *gop.frames][-2]
        boosts = gop.boosted_areas(qp)
        return self.key_coder.code(gop.frames[-1], previous, qp, gop.noise_level, boosts)

    def code_wz_frames(self, gop: RawGop, kind: GopKind, key: bytes | None, qp: int) -> CodedGop:
        """Code the other frames, and return the whole GOP. `key` is from `code_key_frame`."""
        # If the key frame is repeated, the WZ frames refer to that older picture.
        last = self.key_coder.last if kind.has_key else gop.frames[-1]
        assert last is not None
        boosts = gop.boosted_areas(qp) if self._matrix is None else ()

        layers = list(walk_layers(self.reference or last, [*gop.frames[:-1], last], kind))
        planned: list[PlannedFrame] = []
        coded_layers = []
        for index, layer in enumerate(layers):
            layer_qp = qp + self._layer_offset(kind, layers_after=len(layers) - 1 - index)
            frames = [self._plan(frame, kind, layer_qp, gop.noise_level, boosts) for frame in layer]
            coded_layers.append(self._code_layer(frames, layer_qp, boosts))
            planned += frames
        self.reference = last if kind.has_key else self._as_decoded(planned[0])

        mode_coder_before = self._mode_coder.copy()
        mode_maps = [frame.modes for frame in planned]
        message = Gop(
            time_offsets_us=gop.time_offsets_us,
            key=key,
            modes=encode_modes(self._mode_coder, mode_maps, len(gop.frames), kind.has_key),
            layers=layer_headers(coded_layers),
            lighting=tuple(frame.lighting for frame in planned),
            boosts=boosts,
            preferences=_fusion_mask(planned) if self._sends_fusion_mask and planned else b"",
        )
        return CodedGop(self.format, message, tuple(coded_layers), gop.time_us, mode_coder_before)

    def _layer_offset(self, kind: GopKind, layers_after: int) -> int:
        offset = WZ_LAYER_OFFSETS[layers_after] if kind.has_key else _EXTRAPOLATED_OFFSET
        return offset + self._traits.wz_qp_offset

    def _plan(
        self,
        wz_frame: FrameWithReferences,
        kind: GopKind,
        qp: int,
        noise_level: NoiseLevel,
        boosts: Sequence[BoostedArea],
    ) -> PlannedFrame:
        """Relight the frame's references, and choose which of its blocks to skip."""
        frame, before, after = wz_frame
        picture = frame.picture
        if self._matrix is not None:
            lighting = UNCHANGED, UNCHANGED
            return PlannedFrame(
                picture, before.picture, after.picture, lighting, all_coded(picture.grid)
            )

        before_lighting = frame.lighting_for(before)
        relit_before = before_lighting.applied_to(before.picture)
        if kind is GopKind.EXTRAPOLATED:
            after_lighting = before_lighting
            relit_after = relit_before
        else:
            after_lighting = frame.lighting_for(after)
            relit_after = after_lighting.applied_to(after.picture)

        modes = choose_block_modes(picture, relit_before, relit_after, qp, noise_level, boosts)
        if self._masked_blocks is not None:
            # Relighting shifts the flat fill, which is not worth any bits.
            modes[self._masked_blocks] = BlockMode.MEAN
        lighting = before_lighting, after_lighting
        return PlannedFrame(picture, relit_before, relit_after, lighting, modes)

    def _code_layer(
        self, frames: Sequence[PlannedFrame], qp: int, boosts: Sequence[BoostedArea]
    ) -> CodedLayer | None:
        pictures = [frame.picture for frame in frames]
        mode_maps = [frame.modes for frame in frames]
        if self._matrix is not None:
            return _code_layer_with_matrix(pictures, mode_maps, self._matrix)
        layer = code_layer(pictures, mode_maps, qp, boosts)
        if layer and self._extract_features:
            return replace(layer, features=self._extract_features(frames, qp, boosts))
        return layer

    def _as_decoded(self, frame: PlannedFrame) -> AnalysedFrame:
        """Return an extrapolated frame with its skipped blocks taken from its reference.

        A block has to be compared with what was last sent for it. Otherwise a slow change would go
        unnoticed, a little with each frame.
        """
        picture = replace_blocks(frame.before, frame.picture, frame.modes == BlockMode.CODED)
        sampler = BlockSampler(picture.grid, self._masked_blocks)
        return AnalysedFrame(picture, sampler(picture))


def _fusion_mask(frames: Sequence[PlannedFrame]) -> bytes:
    """Code a flag for each coded block: whether the earlier reference is the better match."""
    flags = []
    for frame in frames:
        is_coded = frame.modes == BlockMode.CODED
        before_errors = compare(frame.picture, frame.before, frame.before)[is_coded]
        after_errors = compare(frame.picture, frame.after, frame.after)[is_coded]
        flags.append(before_errors < after_errors)
    return encode_flags(np.concatenate(flags))


# The rest is shared with the wavelet profile, and with the robust profile's enhancement layer.


def all_coded(grid: tuple[int, int]) -> ModeMap:
    """Return the modes of a frame in which no block is skipped."""
    return np.full(grid, BlockMode.CODED, np.uint8)


def replace_blocks(old: BlockPicture, new: BlockPicture, blocks: Flags) -> BlockPicture:
    """Return a copy of `old` in which the flagged blocks come from `new`."""
    sources = np.where(blocks, BlockMode.AFTER, BlockMode.BEFORE).astype(np.uint8)
    return compose(sources, old, new)


def encode_modes(
    coder: ModeCoder, mode_maps: Sequence[ModeMap], gop_frames: int, has_key: bool
) -> bytes:
    """Code the modes of a GOP's WZ frames, which are given in decoding order."""
    if not mode_maps:
        return b""
    return coder.encode(np.stack(mode_maps), hierarchy.parents(gop_frames, has_key))


def layer_headers(layers: Sequence[CodedLayer | None]) -> tuple[LayerHeader | None, ...]:
    return tuple(layer.header if layer else None for layer in layers)


def coded_blocks(mode_maps: Sequence[ModeMap]) -> list[Ints]:
    """Return for each frame the numbers of its coded blocks."""
    return [np.flatnonzero(modes == BlockMode.CODED.value).astype(np.int32) for modes in mode_maps]


def transform_blocks(
    pictures: Sequence[BlockPicture], blocks: Sequence[Ints], transform: Transform = Transform.DCT8
) -> NDArray[np.int16]:
    """Return these blocks of each picture as (blocks, 96) coefficients, in eighths."""
    coefficients = np.empty((sum(map(len, blocks)), BANDS), np.int16)
    start = 0
    for picture, numbers in zip(pictures, blocks, strict=True):
        gather_tiles(picture, numbers, coefficients[start : start + len(numbers)])
        start += len(numbers)
    transform_tiles(coefficients, transform_basis(transform))
    return coefficients


def code_layer(
    pictures: Sequence[BlockPicture],
    mode_maps: Sequence[ModeMap],
    qp: int,
    boosts: Sequence[BoostedArea] = (),
) -> CodedLayer | None:
    """Transform and quantise the coded blocks of a layer's frames. Return None if it has none."""
    blocks = coded_blocks(mode_maps)
    if not any(map(len, blocks)):
        return None
    coefficients = transform_blocks(pictures, blocks)
    qps = (qp,) * CLASSES
    if boosts:
        finer = finer_by_block(boosts, pictures[0].grid).ravel()[np.concatenate(blocks)]
        codes, bits_used = _quantise_boosted(coefficients, qps, finer)
    else:
        codes, bits_used = _quantise(coefficients, Transform.DCT8, qps)
    return _pack_layer(codes, bits_used, Transform.DCT8, qps)


def _code_layer_with_matrix(
    pictures: Sequence[BlockPicture], mode_maps: Sequence[ModeMap], matrix: int
) -> CodedLayer:
    coefficients = transform_blocks(pictures, coded_blocks(mode_maps), Transform.DCT4)
    qps = classic.class_qps(matrix, coefficients)
    codes, bits_used = _quantise(coefficients, Transform.DCT4, qps)
    return _pack_layer(codes, bits_used, Transform.DCT4, qps)


def _quantise(
    coefficients: NDArray[np.int16], transform: Transform, qps: tuple[int, ...]
) -> tuple[NDArray[np.uint16], NDArray[np.uint16]]:
    """Return the Gray codes, which overwrite the coefficients, and the OR of each band's codes."""
    quantiser = Quantiser.of(transform, qps)
    return quantise_tiles(coefficients, quantiser.scale, quantiser.rounding)


def _quantise_boosted(
    coefficients: NDArray[np.int16], qps: tuple[int, ...], finer: NDArray[np.uint8]
) -> tuple[NDArray[np.uint16], NDArray[np.uint16]]:
    """Like `_quantise`, but each block's QPs are lowered by its entry in `finer`."""
    codes = np.empty(coefficients.shape, np.uint16)
    bits_used = np.zeros(BANDS, np.uint16)
    for amount in set(finer.tolist()):
        chosen = finer == amount
        codes[chosen], bits = _quantise(
            coefficients[chosen], Transform.DCT8, boosted_qps(qps, amount)
        )
        bits_used |= bits
    return codes, bits_used


def _pack_layer(
    codes: NDArray[np.uint16],
    bits_used: NDArray[np.uint16],
    transform: Transform,
    qps: tuple[int, ...],
) -> CodedLayer:
    """Give each class as many bit planes as its largest code needs."""
    largest_codes = np.zeros(CLASSES, np.uint16)
    np.maximum.at(largest_codes, band_classes(transform), bits_used)
    depths = tuple(code.bit_length() for code in largest_codes.tolist())
    return CodedLayer(LayerHeader(qps, depths), pack_bit_planes(codes, max(depths)))
