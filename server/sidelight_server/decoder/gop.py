"""Decodes one GOP: its key frame first, and then its Wyner-Ziv (WZ) frames, layer by layer.

A GOP's frames are numbered from 1, and its key frame comes last. Frame 0 is the last frame of the
GOP before. Each layer halves the intervals between the frames that are already decoded, so a GOP
of 8 frames has the layers [4], [2, 6] and [1, 3, 5, 7].

`decode_layers` is the one walk over those layers. A `GopStructure` tells it how each WZ frame is
set up, and what becomes of it afterwards. `PredictiveGop` does that for most profiles, and
`WaveletGop` for the wavelet profile. The walk leaves each layer's bits to a `LayerDecoder`,
such as `wyner_ziv.FeedbackLayerDecoder.decode`, which sets up and runs `layer.decode_layer`.

`GopDecoder` holds what one GOP needs from the GOPs before it. `DecodingTraits` lists the ways in
which the profiles that use the feedback channel differ.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from sidelight.coding import Profile
from sidelight.errors import ProtocolError
from sidelight.kernels.entropy_coding import ModeCoder, decode_flags
from sidelight.kernels.estimation import MotionField
from sidelight.kernels.haar import grey, shifted
from sidelight.kernels.native import Flags
from sidelight.kernels.picture import UNCHANGED, BlockMode, Lighting, ModeMap, block_grid, compose
from sidelight.key_frames import create_key_decoder
from sidelight.protocol.video import MAX_GOP_BLOCKS, Gop, LayerHeader, StreamFormat
from sidelight.wz import hierarchy, lifting
from sidelight.wz.bit_planes import finer_by_block
from sidelight.wz.hierarchy import FrameSlot
from sidelight_server.decoder.layer import LayerOutcome, Requesting
from sidelight_server.decoder.side_information.frames import ReferenceFrame, WzFrame, block_numbers

BYTES_PER_CODED_BLOCK = 14_000  # of the server's memory, while the block's layer is decoded

# A mode map for each WZ frame of a GOP, in decoding order: (frames, rows, columns).
type ModeMaps = NDArray[np.uint8]
# Decodes the coded blocks of a layer into its frames, given the layer's number and header.
type LayerDecoder = Callable[[int, LayerHeader, Sequence[WzFrame]], Requesting[LayerOutcome]]


@dataclass(frozen=True, slots=True, kw_only=True)
class DecodingTraits:
    """What the decoder has to know about a profile."""

    skips_blocks: bool = True  # If not, its mode maps say nothing about motion.
    allows_boosts: bool = True
    is_wavelet: bool = False
    is_low_delay: bool = False  # Each frame must be finished before the next one arrives.
    past_references: int = 1  # how many frames from before a GOP its first layer uses


_DEFAULT_TRAITS = DecodingTraits()
_TRAITS = {
    Profile.CLASSIC: DecodingTraits(skips_blocks=False, allows_boosts=False),
    Profile.LOW_DELAY: DecodingTraits(is_low_delay=True, past_references=2),
    Profile.WAVELET: DecodingTraits(is_wavelet=True, past_references=2),
}


@dataclass(frozen=True, slots=True, eq=False)
class ReconstructedFrame:
    """A frame of a GOP whose picture is final."""

    reference: ReferenceFrame
    coded_blocks: Flags | None = None  # It is None for a key frame.
    is_degraded: bool = False  # Its own layer was not decoded completely.
    # Its own layer, or one before it, is little more than side information.
    is_provisional: bool = False


class LayerPlan(NamedTuple):
    """A layer's place in its GOP."""

    number: int  # as requests name it
    header: LayerHeader | None  # It is None if every block is skipped.
    slots: Sequence[FrameSlot]


class GopStructure(Protocol):
    """How the layers of one GOP depend on each other."""

    def layers(self) -> Iterator[LayerPlan]:
        """Yield the layers in decoding order."""

    def prepare(self, slot: FrameSlot) -> WzFrame:
        """Set up the next frame in decoding order, with its references and its skipped blocks."""

    def complete(self, slot: FrameSlot, frame: WzFrame, outcome: LayerOutcome) -> None:
        """Take a frame whose layer has been decoded, so that later layers can reference it."""


def decode_layers(
    structure: GopStructure, layer_decoder: LayerDecoder, max_blocks: int
) -> Requesting[None]:
    """Decode every layer of a GOP. No layer may have more than `max_blocks` coded blocks."""
    for number, header, slots in structure.layers():
        frames = [structure.prepare(slot) for slot in slots]
        coded_frames = frames_with_coded_blocks(frames, header, max_blocks)
        outcome = LayerOutcome.COMPLETE
        if header is not None:
            outcome = yield from layer_decoder(number, header, coded_frames)
        for slot, frame in zip(slots, frames, strict=True):
            structure.complete(slot, frame, outcome)


def frames_with_coded_blocks(
    frames: Sequence[WzFrame], header: LayerHeader | None, max_blocks: int
) -> list[WzFrame]:
    """Return those of a layer's frames that need bits. Refuse a layer that cannot be decoded."""
    coded_frames = [frame for frame in frames if len(frame.blocks)]
    if bool(coded_frames) != (header is not None):
        raise ProtocolError("a layer's header does not agree with its block modes")
    count = sum(len(frame.blocks) for frame in coded_frames)
    if count > max_blocks:
        megabytes = count * BYTES_PER_CODED_BLOCK // 10**6
        raise ProtocolError(
            f"a layer of {count} coded blocks needs {megabytes} MB: lower "
            "the camera's --scale or --group, or raise the server's --decoder-megabytes"
        )
    return coded_frames


def read_mode_maps(coder: ModeCoder, gop: Gop, grid: tuple[int, int]) -> ModeMaps:
    parents = hierarchy.parents(len(gop.time_offsets_us), gop.is_hierarchical)
    if len(parents) * grid[0] * grid[1] > MAX_GOP_BLOCKS:
        raise ProtocolError(f"a GOP has more than {MAX_GOP_BLOCKS} Wyner-Ziv blocks")
    return coder.decode(gop.modes, parents, grid)


class _ReferenceList:
    """The decoded frames that a GOP's WZ frames can reference, by frame number."""

    def __init__(
        self, gop: Gop, times_us: Sequence[int], past: Sequence[ReferenceFrame], maps: ModeMaps
    ) -> None:
        self.by_number = dict(enumerate(past, start=1 - len(past)))  # The last of them is frame 0.
        self._times_us = times_us
        self._boosts = finer_by_block(gop.boosts, _grid_of(maps)) if gop.boosts else None

    def wz_frame(
        self,
        slot: FrameSlot,
        modes: ModeMap,
        lighting: tuple[Lighting, Lighting] = (UNCHANGED, UNCHANGED),
    ) -> WzFrame:
        """Set up the frame in this slot, and fill its blocks from its relit references."""
        references = self.by_number
        before_number = slot.before
        before = references[slot.before].relit(lighting[0])
        after = references[slot.after].relit(lighting[1])
        picture = compose(modes, before.picture, after.picture)
        if slot.before == slot.after:
            # Motion is extrapolated from the last two frames, if there are two.
            before_number = min(references)
            before = references[before_number].relit(lighting[0])

        earlier = max((number for number in references if number < before_number), default=None)
        later = min((number for number in references if number > slot.after), default=None)
        coded = modes == BlockMode.CODED.value
        return WzFrame(
            time_us=self._times_us[slot.frame - 1],
            before=before,
            after=after,
            earlier=None if earlier is None else references[earlier],
            later=None if later is None else references[later],
            modes=modes,
            coded=coded,
            blocks=block_numbers(coded),
            picture=picture,
            boosts=None if self._boosts is None else self._boosts[coded].astype(np.int32),
        )


class PredictiveGop:
    """A GOP whose WZ frames are coded as they are. Each is final as soon as its layer is decoded.

    `past` is the last frames before the GOP, oldest first. A GOP without a `key` is one frame,
    which is extrapolated from those. Finished frames are added to `output`, by number.
    """

    def __init__(
        self,
        gop: Gop,
        times_us: Sequence[int],
        maps: ModeMaps,
        *,
        past: Sequence[ReferenceFrame],
        key: ReferenceFrame | None,
        output: dict[int, ReconstructedFrame],
        is_past_provisional: bool = False,
    ) -> None:
        self._gop = gop
        self._slots_per_layer = hierarchy.layers(len(times_us), has_key=key is not None)
        self._references = _ReferenceList(gop, times_us, past, maps)
        if key is not None:
            self._references.by_number[len(times_us)] = key
        self._maps = iter(maps)
        self._lighting = iter(gop.lighting)
        self._preferences = _read_preferences(gop.preferences, maps)
        self._output = output
        self._is_provisional = is_past_provisional

    def layers(self) -> Iterator[LayerPlan]:
        for number, slots in enumerate(self._slots_per_layer):
            yield LayerPlan(number, self._gop.layers[number], slots)

    def prepare(self, slot: FrameSlot) -> WzFrame:
        frame = self._references.wz_frame(slot, next(self._maps), next(self._lighting))
        if self._gop.preferences:
            return replace(frame, prefers_before=next(self._preferences))
        return frame

    def complete(self, slot: FrameSlot, frame: WzFrame, outcome: LayerOutcome) -> None:
        if outcome is LayerOutcome.PREDICTED:
            self._is_provisional = True
        reference = ReferenceFrame(frame.picture, frame.time_us)
        self._references.by_number[slot.frame] = reference
        self._output[slot.frame] = ReconstructedFrame(
            reference,
            coded_blocks=frame.coded,
            is_degraded=outcome is not LayerOutcome.COMPLETE,
            is_provisional=self._is_provisional,
        )


class WaveletGop:
    """A GOP that is coded as a temporal wavelet: a low band, and then levels of high bands.

    When the low band of a pair of frames is moved along the camera's vectors, it equals the earlier
    frame less the high band. So a high band is decoded as that earlier frame, with its bins offset.
    Whatever predicts frames can then predict it too: the frames on either side, and other cameras.

    Every level changes the frames of the levels before it, so none is final until the end.
    """

    def __init__(
        self, gop: Gop, times_us: Sequence[int], maps: ModeMaps, past: Sequence[ReferenceFrame]
    ) -> None:
        self._gop = gop
        self._times_us = times_us
        self._grid = _grid_of(maps)
        self._maps = iter(maps)
        self._unused_vectors = iter(
            lifting.read_vectors(gop.vectors or b"", len(times_us) - 1, self._grid)
        )
        self._vectors: dict[FrameSlot, MotionField] = {}
        # The low band takes the place of the last frame, and is extrapolated from the past.
        self._low_band = FrameSlot(len(times_us), 0, 0)
        self._has_past = bool(past)
        past = past or [ReferenceFrame(grey(self._grid), times_us[0] - 1)]
        self._references = _ReferenceList(gop, times_us, past, maps)
        self._coded_blocks: dict[int, Flags] = {}
        self._worst_outcome = LayerOutcome.COMPLETE

    def layers(self) -> Iterator[LayerPlan]:
        high_bands = hierarchy.layers(len(self._times_us), has_key=True)
        # The low band is decoded first, although the message lists it last.
        yield LayerPlan(len(high_bands), self._gop.layers[-1], [self._low_band])
        for number, slots in enumerate(high_bands):
            yield LayerPlan(number, self._gop.layers[number], slots)

    def prepare(self, slot: FrameSlot) -> WzFrame:
        if slot == self._low_band:
            return self._references.wz_frame(slot, np.full(self._grid, BlockMode.CODED, np.uint8))
        self._vectors[slot] = next(self._unused_vectors)
        frame = self._references.wz_frame(slot, next(self._maps))
        moved_low_band = shifted(frame.after.picture, self._vectors[slot])
        return replace(frame, picture=moved_low_band, is_residual=True)

    def complete(self, slot: FrameSlot, frame: WzFrame, outcome: LayerOutcome) -> None:
        self._worst_outcome = min(self._worst_outcome, outcome)
        references = self._references.by_number
        if slot == self._low_band:
            references[slot.frame] = ReferenceFrame(frame.picture, frame.time_us)
            if not self._has_past:  # The low band is a better stand-in for frame 0 than grey.
                references[0] = ReferenceFrame(frame.picture, self._times_us[0] - 1)
            return
        vectors = self._vectors[slot]
        low_band = frame.after.picture
        high_band = lifting.difference(frame.picture, shifted(low_band, vectors))
        pair = lifting.unlift(high_band, low_band, vectors)
        for number, picture in zip((slot.frame, slot.after), pair, strict=True):
            references[number] = ReferenceFrame(picture, self._times_us[number - 1])
            # The last frame stands for the low band, which is coded whole, as a key frame is.
            if number != self._low_band.frame:
                self._coded_blocks[number] = frame.coded

    def frames(self) -> dict[int, ReconstructedFrame]:
        """Return the GOP's frames by number, once all its layers are decoded."""
        return {
            number: ReconstructedFrame(
                self._references.by_number[number],
                coded_blocks=self._coded_blocks.get(number),
                is_degraded=self._worst_outcome is not LayerOutcome.COMPLETE,
                is_provisional=self._worst_outcome is LayerOutcome.PREDICTED,
            )
            for number in range(1, len(self._times_us) + 1)
        }


class StartedGop(NamedTuple):
    """A GOP whose key frame and mode maps are decoded."""

    coded_blocks: int  # in all its layers
    coroutine: Requesting[None]  # decodes those layers


class GopDecoder:
    """Decodes the GOPs that follow one StreamFormat.

    GOPs must be started in order. Those with key frames may then continue side by side, but a GOP
    without one has to finish before the next is started.
    """

    def __init__(self, stream_format: StreamFormat, max_layer_blocks: int) -> None:
        self.format = stream_format
        self.traits = _TRAITS.get(stream_format.profile, _DEFAULT_TRAITS)
        self.grid = block_grid(stream_format.width, stream_format.height)
        self._max_layer_blocks = max_layer_blocks
        self._key_decoder = create_key_decoder(stream_format.key_codec, self.grid)
        self._mode_coder = ModeCoder()
        self._last_key: ReferenceFrame | None = None
        self._past: list[ReferenceFrame] = []  # the last frame of each of the last two GOPs
        self._is_past_provisional = False

    @property
    def oldest_reference_us(self) -> int | None:
        """The time of the earliest frame that the next GOP may reference, if there is one."""
        references = self._past[-self.traits.past_references :]
        return references[0].time_us if references else None

    def start(
        self,
        gop: Gop,
        times_us: Sequence[int],
        output: dict[int, ReconstructedFrame],
        layer_decoder: LayerDecoder | None,
    ) -> StartedGop:
        """Decode the key frame into `output`, and return a coroutine that adds the other frames.

        Without `layer_decoder` the other frames are shed, and the coroutine adds none.
        """
        if (gop.vectors is not None) != self.traits.is_wavelet:
            raise ProtocolError(f"a GOP does not belong to the {self.format.profile} profile")
        maps = read_mode_maps(self._mode_coder, gop, self.grid)
        coded_blocks = int(np.count_nonzero(maps == BlockMode.CODED.value))
        if self.traits.is_wavelet:
            low_band_blocks = self.grid[0] * self.grid[1]
            coroutine = self._decode_wavelet(gop, times_us, maps, output, layer_decoder)
            return StartedGop(coded_blocks + low_band_blocks, coroutine)

        if not self._past and (len(times_us) > 1 or not gop.key):
            raise ProtocolError("a stream must begin with a key frame alone")
        if gop.boosts and not self.traits.allows_boosts:
            raise ProtocolError("the classic profile's Wyner-Ziv frames cannot be boosted")
        past = self._past
        key = None
        if gop.key is not None:
            key = self._decode_key(gop.key, times_us[-1])
            output[len(times_us)] = ReconstructedFrame(key)
            self._advance(output[len(times_us)])
        elif layer_decoder is None:
            self._is_past_provisional = True
        coroutine = self._decode_predictive(gop, times_us, maps, past, key, output, layer_decoder)
        return StartedGop(coded_blocks, coroutine)

    def _decode_key(self, data: bytes, time_us: int) -> ReferenceFrame:
        """Decode a key frame. An empty one repeats the last."""
        if self._last_key and not data:
            picture = self._last_key.picture
        else:
            picture = self._key_decoder.decode(data)
        self._last_key = ReferenceFrame(picture, time_us)
        return self._last_key

    def _decode_predictive(
        self,
        gop: Gop,
        times_us: Sequence[int],
        maps: ModeMaps,
        past: Sequence[ReferenceFrame],
        key: ReferenceFrame | None,
        output: dict[int, ReconstructedFrame],
        layer_decoder: LayerDecoder | None,
    ) -> Requesting[None]:
        if layer_decoder is None:
            return
        structure = PredictiveGop(
            gop,
            times_us,
            maps,
            past=past,
            key=key,
            output=output,
            is_past_provisional=key is None and self._is_past_provisional,
        )
        yield from decode_layers(structure, layer_decoder, self._max_layer_blocks)
        if key is None:
            self._advance(output[1])

    def _decode_wavelet(
        self,
        gop: Gop,
        times_us: Sequence[int],
        maps: ModeMaps,
        output: dict[int, ReconstructedFrame],
        layer_decoder: LayerDecoder | None,
    ) -> Requesting[None]:
        if layer_decoder is None:
            return
        structure = WaveletGop(gop, times_us, maps, self._past)
        yield from decode_layers(structure, layer_decoder, self._max_layer_blocks)
        output.update(structure.frames())
        self._advance(output[len(times_us)])

    def _advance(self, last_frame: ReconstructedFrame) -> None:
        """Make a GOP's last frame the reference of the next GOP."""
        self._past = [*self._past[-1:], last_frame.reference]
        self._is_past_provisional = last_frame.is_provisional


def _grid_of(maps: ModeMaps) -> tuple[int, int]:
    _, rows, columns = maps.shape
    return rows, columns


def _read_preferences(data: bytes, maps: ModeMaps) -> Iterator[Flags]:
    """Yield, for the coded blocks of each map, whether the camera prefers the earlier reference."""
    ends = np.cumsum((maps == BlockMode.CODED.value).sum(axis=(1, 2)))
    yield from np.split(decode_flags(data, int(ends[-1])), ends[:-1])
