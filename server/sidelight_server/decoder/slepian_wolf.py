"""Slepian-Wolf decoding over the feedback channel: as few syndrome bits as will do.

For each stage of a layer, `FeedbackSource` does the following:

1. It turns the noise model's distribution into a likelihood for each bit.
2. It selects the blocks whose bits would remove enough error to be worth sending.
3. It requests a checksum and a first syndrome for each codeword. `SyndromeRateControl` says how
   long: too long wastes the link, and too short costs a round trip.
4. It list-decodes each codeword. While any checksum fails, it requests more of that syndrome.

The *request margin* sets the balance in steps 3 and 4. It runs from 0, when round trips cost next
to nothing, to 1, when there is time for few.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import pairwise
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from sidelight.errors import ProtocolError
from sidelight.kernels import entropy_coding
from sidelight.kernels.estimation import likelihoods
from sidelight.kernels.native import Flags, Floats, Ints
from sidelight.protocol.video import MoreBitsRequest, SyndromeRequest
from sidelight.wz.bit_planes import (
    CHECKSUM_BYTES,
    CLASSES,
    ROUNDING,
    StageLayout,
    Transform,
    band_classes,
    checksum,
    indices_of,
    sending_order,
)
from sidelight_server.decoder.layer import (
    LayerEstimate,
    LayerOutcome,
    Reconstruction,
    Requesting,
    Stage,
)

MAX_STAGES = 4
# The band classes at which a layer is cut, for one to four stages.
_STAGE_CUTS = {
    Transform.DCT8: ((), (5,), (3, 8), (2, 5, 9)),
    Transform.DCT4: ((), (1,), (1, 3), (1, 3, 6)),
}
_FIRST_SHARP_CLASS = 8  # A layer that is cut short before this class is too blurred to store.

# The squared error, in quantiser steps, that a bit has to remove to be worth requesting.
_ERROR_PER_BIT = 0.11
_STAGE_OVERHEAD_BITS = 150  # a request, a checksum and their framing
_SELECTION_SMOOTHING = [0.15, 0.7, 0.15]  # Runs of blocks are cheaper to name than single ones.

# List decoding needs about 1.13 times the cross-entropy, give or take a tenth. Each pair here is
# the value with a request margin of 0, and with a margin of 1.
_FIRST_REQUEST_FACTOR = 1.04, 1.28  # times the expected length
_FURTHER_REQUEST_SHARE = 0.04, 0.2  # of what has been sent so far
_SPREAD_FACTOR = 1.2, 5.0  # times the square root of the length, as short codewords vary more
_REQUEST_GROWTH = 1.35  # from one further request to the next, to bound the round trips
_HISTORY_DECAY = 0.6  # from one stage to the next of its kind

_MAX_OVERHEAD = 1.3  # syndrome bits to an ideal bit, in the estimate of what other views saved
_CERTAIN_ZERO = 40.0  # the log-likelihood ratio of the zeros that pad a codeword


@dataclass(frozen=True, slots=True, kw_only=True)
class LayerEffort:
    """How much work and time a layer may take."""

    stages: int  # With none, the frames are the side information alone.
    refine: bool  # Search for motion between stages, and reconstruct with the final network.
    request_margin: float
    use_reference_views: bool = True
    classes: int = CLASSES  # How many band classes to decode. Finer ones stay as predicted.


@dataclass(slots=True)
class SyndromeCounters:
    """What decoding has cost so far. `DecoderStats` has the same fields, and explains them."""

    syndrome_bits: int = 0
    ideal_bits: float = 0.0
    codewords: int = 0
    attempts: int = 0
    failed_codewords: int = 0
    alone_bits: int = 0
    joint_frames: int = 0
    spared_bits: float = 0.0


class InterViewPredictor(Protocol):
    """Sharpens a layer's distributions with what other cameras show. See `multiview`."""

    def sharpen(self, bands: Ints, distribution: Floats) -> Floats: ...

    def record_stage(
        self, bands: Ints, blocks: Flags, single_view_bits: float, joint_bits: float
    ) -> None:
        """Record the ideal length of a decoded stage, without and with the sharpening."""


class StageKind(NamedTuple):
    """Stages of one kind are expected to differ from their forecasts alike."""

    first_class: int
    is_joint: bool


class _ForecastHistory(NamedTuple):
    """Decaying sums over the recent stages of one kind."""

    actual_bits: float = 0.0
    forecast_bits: float = 0.0


class SyndromeRateControl:
    """Corrects the noise model's forecasts by how they have fared lately on one camera."""

    def __init__(self) -> None:
        self._history: dict[StageKind, _ForecastHistory] = {}

    def expected_bits(self, kind: StageKind, forecast_bits: float) -> float:
        past = self._history.get(kind, _ForecastHistory())
        # The uncorrected forecast keeps half a vote, as this layer may be nothing like the last.
        weight = past.forecast_bits / (past.forecast_bits + forecast_bits / 2 + 1)
        return forecast_bits * (1 + weight * (past.actual_bits / (past.forecast_bits + 1) - 1))

    def update(self, kind: StageKind, forecast_bits: float, actual_bits: float) -> None:
        past = self._history.get(kind, _ForecastHistory())
        self._history[kind] = _ForecastHistory(
            actual_bits=_HISTORY_DECAY * past.actual_bits + actual_bits,
            forecast_bits=_HISTORY_DECAY * past.forecast_bits + forecast_bits,
        )


class BitLikelihoods(NamedTuple):
    """What a distribution says about the bits of a stage."""

    ratios: Floats  # ln(P(0) / P(1)), as (bit planes of all bands, blocks)
    entropy: Floats  # of each block's bits
    gain: Floats  # the squared error that each block's bits would remove


class _BlockSelection(NamedTuple):
    """The blocks of a stage whose bits are requested."""

    blocks: Flags
    coded_flags: bytes | None  # as the request names them. None stands for every block.


class FeedbackSource:
    """The syndrome source that requests one layer's bits from the camera as they are needed."""

    def __init__(
        self,
        estimate: LayerEstimate,
        *,
        gop_number: int,
        layer_number: int,
        effort: LayerEffort,
        rate_control: SyndromeRateControl,
        counters: SyndromeCounters,
        inter_view: InterViewPredictor | None = None,
    ) -> None:
        self.wants_refinement = False
        self.outcome = LayerOutcome.PREDICTED
        self._estimate = estimate
        self._gop_number = gop_number
        self._layer_number = layer_number
        self._effort = effort
        self._rate_control = rate_control
        self._counters = counters
        self._inter_view = inter_view
        self._is_out_of_time = effort.stages == 0

    def stages(self) -> Iterator[Stage]:
        if self._is_out_of_time:
            return
        cuts = _STAGE_CUTS[self._estimate.transform][self._effort.stages - 1]
        for number, (start, stop) in enumerate(pairwise((0, *cuts, self._effort.classes))):
            classes = range(start, stop)
            layout = self._layout(classes, self._estimate.block_count)
            if layout.codeword_count:
                yield Stage(number, classes, layout)
            if self._is_out_of_time:
                return

    def decode_stage(self, stage: Stage, distribution: Floats) -> Requesting[bool]:
        bits = bit_likelihoods(self._estimate, stage.layout, distribution)
        selection = self._select_blocks(stage, bits)
        if not selection.blocks.any():
            self.wants_refinement = False
            return True
        self.wants_refinement = self._effort.refine and stage.classes.stop < CLASSES
        is_decoded = yield from self._decode_blocks(stage, selection, distribution, bits)
        self._is_out_of_time = not is_decoded
        return is_decoded

    def finish(self) -> Reconstruction:
        if not self._is_out_of_time and self._effort.classes == CLASSES:
            self.outcome = LayerOutcome.COMPLETE
            if self._effort.refine:
                return Reconstruction.FINAL_NETWORK
            return Reconstruction.SIDE_INFORMATION
        sharp_bands = band_classes(self._estimate.transform) >= _FIRST_SHARP_CLASS
        if self._estimate.known_bands[sharp_bands].any():
            self.outcome = LayerOutcome.PARTIAL
        return Reconstruction.FADED_SIDE_INFORMATION

    def _layout(self, classes: range, block_count: int) -> StageLayout:
        estimate = self._estimate
        return StageLayout(estimate.transform, estimate.header.depths, classes, block_count)

    def _select_blocks(self, stage: Stage, bits: BitLikelihoods) -> _BlockSelection:
        # With the 8x8 transform the camera has chosen the blocks that changed. The first stage
        # then covers them all, so that no change is missed. With the 4x4, it codes every block.
        if stage.classes.start == 0 and self._estimate.transform is Transform.DCT8:
            return _BlockSelection(np.ones(self._estimate.block_count, np.bool_), None)
        return _most_profitable_blocks(bits)

    def _decode_blocks(
        self, stage: Stage, selection: _BlockSelection, distribution: Floats, bits: BitLikelihoods
    ) -> Requesting[bool]:
        """Decode the selected blocks' bins. Return False if time ran out."""
        blocks = selection.blocks
        layout = self._layout(stage.classes, int(blocks.sum()))
        bands = layout.bands
        # Other views only shorten the syndromes. They affect neither the selection above nor the
        # reconstruction, so the picture is the same without them.
        coding_distribution = distribution
        if self._inter_view:
            coding_distribution = self._inter_view.sharpen(bands, distribution)
            bits = bit_likelihoods(self._estimate, layout, coding_distribution)

        kind = StageKind(stage.classes.start, is_joint=self._inter_view is not None)
        forecast_bits = float(bits.entropy[blocks].sum())
        expected_bits = self._rate_control.expected_bits(kind, forecast_bits)
        request = SyndromeRequest(
            gop=self._gop_number,
            layer=self._layer_number,
            classes=stage.classes,
            block_selection=selection.coded_flags,
            size=_first_request_bytes(layout, expected_bits, self._effort.request_margin),
        )
        bits_before = self._counters.syndrome_bits
        planes = yield from self._decode_codewords(layout, bits.ratios.compress(blocks, 1), request)
        if planes is None:
            return False
        self._estimate.narrow(bands, blocks, indices_from_bit_planes(planes, layout.depths))

        ideal_bits = float(self._estimate.ideal_bits(coding_distribution, bands)[blocks].sum())
        self._counters.ideal_bits += ideal_bits
        self._rate_control.update(kind, forecast_bits, ideal_bits)
        if self._inter_view:
            single_view_bits = float(self._estimate.ideal_bits(distribution, bands)[blocks].sum())
            self._inter_view.record_stage(bands, blocks, single_view_bits, ideal_bits)
            overhead = (self._counters.syndrome_bits - bits_before) / (ideal_bits + 1)
            saved_bits = single_view_bits - ideal_bits
            self._counters.spared_bits += saved_bits * min(overhead, _MAX_OVERHEAD)
        return True

    def _decode_codewords(
        self, layout: StageLayout, ratios: Floats, request: SyndromeRequest
    ) -> Requesting[Flags | None]:
        """Request syndromes until every codeword decodes.

        Return the bit planes, in the shape of `ratios`, or None if time ran out.
        """
        count = layout.codeword_count
        reply = yield request
        if reply is None:
            return None
        fields = self._split_reply(reply, [CHECKSUM_BYTES] * count + [request.size] * count)
        checksums = fields[:count]
        syndromes = fields[count:]
        self._counters.codewords += count

        planes = np.empty(ratios.shape, np.bool_)
        pending = list(range(count))
        retries = 0
        while pending := self._try_codewords(layout, ratios, pending, syndromes, checksums, planes):
            sizes = [0] * count
            for index in pending:
                sent = len(syndromes[index])
                wanted = _further_request_bytes(sent, retries, self._effort.request_margin)
                sizes[index] = min(wanted, layout.codeword_bytes - sent)
            reply = yield MoreBitsRequest(request.gop, tuple(sizes))
            if reply is None:
                return None
            for index, extension in enumerate(self._split_reply(reply, sizes)):
                syndromes[index] += extension
            retries += 1
        return planes

    def _try_codewords(
        self,
        layout: StageLayout,
        ratios: Floats,
        pending: Sequence[int],
        syndromes: Sequence[bytes],
        checksums: Sequence[bytes],
        planes: Flags,
    ) -> list[int]:
        """Decode the pending codewords into `planes`, and return those that need more bits."""
        failed: list[int] = []
        any_decoded = False
        for index in pending:
            has_whole_syndrome = len(syndromes[index]) == layout.codeword_bytes
            # The codewords are alike, so once the first two have failed, the rest are not tried.
            if len(failed) >= 2 and not any_decoded and not has_whole_syndrome:
                failed.append(index)
                continue
            columns = slice(index, None, layout.codeword_count)
            codeword_ratios = ratios[:, columns]
            self._counters.attempts += 1
            codeword = decode_codeword(
                codeword_ratios.ravel(), layout.log2_bits, syndromes[index], checksums[index]
            )
            if codeword is not None:
                planes[:, columns] = codeword.reshape(codeword_ratios.shape)
                any_decoded = True
            elif has_whole_syndrome:
                raise ProtocolError("a whole syndrome does not match its checksum")
            else:
                failed.append(index)
        return failed

    def _split_reply(self, reply: bytes, sizes: list[int]) -> list[bytes]:
        """Count a reply's bits, and cut it into fields of these sizes."""
        if len(reply) != sum(sizes):
            raise ProtocolError(
                f"a syndrome has {len(reply)} bytes, not the {sum(sizes)} asked for"
            )
        self._counters.syndrome_bits += 8 * len(reply)
        return [reply[end - size : end] for size, end in zip(sizes, np.cumsum(sizes), strict=True)]


def bit_likelihoods(
    estimate: LayerEstimate, layout: StageLayout, distribution: Floats
) -> BitLikelihoods:
    """Return what a distribution says about a stage's bits, for every block of the layer."""
    in_steps = estimate.in_quantiser_steps(distribution, layout.bands)
    steps = estimate.steps[layout.bands]
    return BitLikelihoods(*likelihoods(in_steps, layout.depths, steps, ROUNDING))


def _most_profitable_blocks(bits: BitLikelihoods) -> _BlockSelection:
    """Choose the best of every block, the blocks that are worth their bits, and no block."""
    profit = bits.gain / _ERROR_PER_BIT - bits.entropy  # in bits
    worthwhile = np.convolve(profit, _SELECTION_SMOOTHING)[1:-1] > 0
    coded_flags = entropy_coding.encode_flags(worthwhile)
    profit_of_all = profit.sum() - _STAGE_OVERHEAD_BITS
    profit_of_some = profit[worthwhile].sum() - _STAGE_OVERHEAD_BITS - 8 * len(coded_flags)
    if max(profit_of_all, profit_of_some) < 0:
        return _BlockSelection(np.zeros_like(worthwhile), None)
    if profit_of_some > profit_of_all:
        return _BlockSelection(worthwhile, coded_flags)
    return _BlockSelection(np.ones_like(worthwhile), None)


def _first_request_bytes(layout: StageLayout, expected_bits: float, margin: float) -> int:
    """Return how many syndrome bytes to request at first, for each codeword of a stage."""
    bits = expected_bits / layout.codeword_count
    factor = _at_margin(_FIRST_REQUEST_FACTOR, margin)
    spread = _at_margin(_SPREAD_FACTOR, margin) * math.sqrt(bits)
    return min(math.ceil((factor * bits + spread) / 8), layout.codeword_bytes)


def _further_request_bytes(sent_bytes: int, retries: int, margin: float) -> int:
    """Return how many more bytes to request for a codeword that failed with `sent_bytes`."""
    share = _at_margin(_FURTHER_REQUEST_SHARE, margin)
    spread = _at_margin(_SPREAD_FACTOR, margin) * math.sqrt(sent_bytes / 8)
    return math.ceil((share * sent_bytes + spread + 3) * _REQUEST_GROWTH**retries)


def _at_margin(ends: tuple[float, float], margin: float) -> float:
    return ends[0] + margin * (ends[1] - ends[0])


def decode_codeword(ratios: Floats, log2_bits: int, syndrome: bytes, crc: bytes) -> Flags | None:
    """Return the bits that have this syndrome and checksum, if they are among the likeliest eight.

    `ratios` holds ln(P(0) / P(1)) for each bit. The codeword is padded to 2 ** log2_bits bits.
    """
    length = 1 << log2_bits
    positions = _interleaver_positions(log2_bits)[: len(ratios)]
    sent = sending_order(log2_bits)[: 8 * len(syndrome)]

    # Take any one word that has the syndrome, and look for its difference from the true word.
    # The syndrome of that difference is zero, so an ordinary polar decoder can find it.
    frozen, transformed = np.zeros((2, length), np.bool_)
    frozen[sent] = True
    transformed[sent] = np.unpackbits(np.frombuffer(syndrome, np.uint8), bitorder="little")
    coset = np.packbits(transformed, bitorder="little").view(np.uint64)
    entropy_coding.polar_transform(coset)

    difference_ratios = np.full(length, _CERTAIN_ZERO, np.float32)
    difference_ratios[positions] = ratios
    # Negate each ratio where that word has a one, by flipping the float's sign bit.
    float_bits = difference_ratios.view(np.uint32)
    float_bits ^= np.unpackbits(coset.view(np.uint8), bitorder="little").astype(np.uint32) << 31

    # Bit n of each byte in `paths` belongs to path n.
    paths, costs = entropy_coding.list_decode(difference_ratios, frozen)
    for path in np.argsort(costs).tolist():
        word = np.packbits(paths & (1 << path), bitorder="little").view(np.uint64) ^ coset
        if checksum(word) == crc:
            return np.unpackbits(word.view(np.uint8), bitorder="little").view(np.bool_)[positions]
    return None


@cache
def _interleaver_positions(log2_bits: int) -> NDArray[np.intp]:
    """Return the kernel's table in the type that NumPy indexes with fastest."""
    return entropy_coding.interleaver_positions(log2_bits).astype(np.intp)


def indices_from_bit_planes(planes: Flags, depths: Ints) -> Ints:
    """Return quantiser indices, (bands, blocks), from Gray-coded planes of these depths."""
    first_rows = np.cumsum(depths) - depths
    codes = np.zeros((len(depths), planes.shape[1]), np.int32)
    for plane in range(int(depths.max())):
        has_plane = depths > plane
        codes[has_plane] |= planes[first_rows[has_plane] + plane].astype(np.int32) << plane
    return indices_of(codes)
