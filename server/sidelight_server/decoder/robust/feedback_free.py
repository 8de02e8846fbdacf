"""Decodes a layer from the bits that the camera sent ahead, and keeps the stages that verify.

The camera sends each coded block in the cheaper of two ways. Some are *entropy-coded*, in a unit of
coarse bands and a unit of fine bands. The others share syndromes, in a parity unit for each stage.
Any of those units may be lost, and a syndrome may be too short.

Each stage that verifies improves the side information. So the stages that failed get a second try.
"""

from collections.abc import Iterator

import numpy as np

from sidelight.errors import ProtocolError
from sidelight.kernels.entropy_coding import decode_flags, decode_indices
from sidelight.kernels.native import Flags, Floats, Ints
from sidelight.protocol.fec import COARSE_CLASSES, STAGE_CLASSES, CoarseBandsUnit
from sidelight.wz.bit_planes import CHECKSUM_BYTES, StageLayout, band_classes
from sidelight_server.decoder.layer import (
    ALL_BANDS,
    LayerEstimate,
    LayerOutcome,
    Reconstruction,
    Requesting,
    Stage,
)
from sidelight_server.decoder.robust.contents import ReceivedLayer
from sidelight_server.decoder.side_information.frames import block_numbers
from sidelight_server.decoder.slepian_wolf import (
    SyndromeCounters,
    bit_likelihoods,
    decode_codeword,
    indices_from_bit_planes,
)

_MAX_PASSES = 2  # over the stages


def run_without_feedback[T](coroutine: Requesting[T]) -> T:
    """Run a coroutine to its end. Its only syndrome sources must be `FeedbackFreeSource`s."""
    try:
        request = next(coroutine)
    except StopIteration as end:
        result: T = end.value
        return result
    raise AssertionError(f"there is no feedback channel for {request}")


class FeedbackFreeSource:
    """The syndrome source of one layer whose bits have already arrived, or never will.

    `refine` asks for the final network, and `search_motion` for a new search between stages.
    """

    def __init__(
        self,
        estimate: LayerEstimate,
        units: ReceivedLayer,
        counters: SyndromeCounters,
        *,
        refine: bool,
        search_motion: bool,
    ) -> None:
        self.outcome = LayerOutcome.PREDICTED
        self._estimate = estimate
        self._units = units
        self._counters = counters
        self._refine = refine
        self._search_motion = search_motion
        self._stages: list[Stage] = []
        self._undecoded: list[Stage] = []
        self._syndrome_blocks: Ints = np.zeros(0, np.int32)  # those that are not entropy-coded
        self._lacks_fine_bands = False  # of entropy-coded blocks
        # The coarse unit says how the blocks are coded, so without it nothing can be decoded.
        if units.coarse is not None:
            self._read_layout(units.coarse)

    @property
    def wants_refinement(self) -> bool:
        return self._search_motion and bool(self._undecoded)

    def stages(self) -> Iterator[Stage]:
        for _ in range(_MAX_PASSES):
            pending = list(self._undecoded)
            for stage in pending:
                if self._has_bits_for(stage):
                    yield stage
            has_progressed = len(self._undecoded) < len(pending)
            if not has_progressed or not self._with_parity(self._undecoded):
                return

    def decode_stage(self, stage: Stage, distribution: Floats) -> Requesting[bool]:
        yield from ()  # The interface is a coroutine, but this source never requests anything.
        estimate = self._estimate
        if stage.layout.codeword_count:
            verified = self._decode_codewords(stage, distribution)
            ideal_bits = estimate.ideal_bits(distribution, stage.layout.bands)
            self._counters.ideal_bits += float(ideal_bits[verified].sum())
            if verified.sum() < len(self._syndrome_blocks):
                return False
        estimate.last_decoded_blocks = np.ones(estimate.block_count, np.bool_)
        self._undecoded.remove(stage)
        return True

    def finish(self) -> Reconstruction:
        if self._units.coarse is None:
            return Reconstruction.SIDE_INFORMATION
        self._counters.failed_codewords += _count_codewords(self._with_parity(self._undecoded))
        first = self._stages[0]
        if first.layout.codeword_count and first.number not in self._units.parities:
            self.outcome = LayerOutcome.PREDICTED
        elif self._undecoded or self._lacks_fine_bands:
            self.outcome = LayerOutcome.PARTIAL
        else:
            self.outcome = LayerOutcome.COMPLETE
        if self._refine and not self._undecoded:
            return Reconstruction.FINAL_NETWORK
        return Reconstruction.MODEL_MEAN

    def _read_layout(self, coarse: CoarseBandsUnit) -> None:
        """Take in the entropy-coded blocks, and lay out the stages for the other blocks."""
        estimate = self._estimate
        entropy_coded = decode_flags(coarse.block_selection, estimate.block_count)
        is_coarse_band = band_classes(estimate.transform) < COARSE_CLASSES.stop
        self._read_entropy_coded(coarse.data, entropy_coded, ALL_BANDS[is_coarse_band])
        if self._units.fine is None:
            self._lacks_fine_bands = bool(entropy_coded.any())
        else:
            self._read_entropy_coded(self._units.fine, entropy_coded, ALL_BANDS[~is_coarse_band])

        self._syndrome_blocks = block_numbers(~entropy_coded)
        block_count = len(self._syndrome_blocks)
        # With no syndromes, stages cost nothing, so the layer has as many as there can be.
        stage_classes = STAGE_CLASSES[coarse.stages - 1] if block_count else STAGE_CLASSES[-1]
        for number, classes in enumerate(stage_classes):
            layout = StageLayout(estimate.transform, estimate.header.depths, classes, block_count)
            self._stages.append(Stage(number, classes, layout))
        self._undecoded = [stage for stage in self._stages if stage.layout.rows]
        self._counters.syndrome_bits += 8 * sum(map(len, self._units.parities.values()))
        self._counters.codewords += _count_codewords(self._with_parity(self._stages))

    def _read_entropy_coded(self, data: bytes, blocks: Flags, bands: Ints) -> None:
        indices = decode_indices(data, int(blocks.sum()), band_classes(self._estimate.transform))
        self._estimate.narrow(bands, blocks, indices.T[bands])
        self._counters.alone_bits += 8 * len(data)

    def _with_parity(self, stages: list[Stage]) -> list[Stage]:
        return [stage for stage in stages if stage.number in self._units.parities]

    def _has_bits_for(self, stage: Stage) -> bool:
        if stage.number in self._units.parities:
            return True
        if stage.layout.codeword_count:
            return False
        # Every block is entropy-coded. The first stage is then the coarse bands.
        return stage.number == 0 or not self._lacks_fine_bands

    def _decode_codewords(self, stage: Stage, distribution: Floats) -> Flags:
        """Narrow the estimate with each codeword that verifies, and return their blocks."""
        estimate = self._estimate
        layout = stage.layout
        count = layout.codeword_count
        ratios = bit_likelihoods(estimate, layout, distribution).ratios
        parity = self._units.parities[stage.number]
        checksums = parity[: CHECKSUM_BYTES * count]
        syndromes = parity[CHECKSUM_BYTES * count :]
        syndrome_bytes, excess = divmod(len(parity) - CHECKSUM_BYTES * count, count)
        if excess or not 0 <= syndrome_bytes <= layout.codeword_bytes:
            raise ProtocolError("a stage's syndromes do not fit its blocks")

        verified = np.zeros(estimate.block_count, np.bool_)
        for index in range(count):
            blocks = self._syndrome_blocks[index::count]
            codeword_ratios = ratios[:, blocks]
            self._counters.attempts += 1
            codeword = decode_codeword(
                codeword_ratios.ravel(),
                layout.log2_bits,
                syndromes[syndrome_bytes * index : syndrome_bytes * (index + 1)],
                checksums[CHECKSUM_BYTES * index : CHECKSUM_BYTES * (index + 1)],
            )
            if codeword is None:
                continue
            decoded = np.zeros_like(verified)
            decoded[blocks] = True
            planes = codeword.reshape(codeword_ratios.shape)
            estimate.narrow(layout.bands, decoded, indices_from_bit_planes(planes, layout.depths))
            verified |= decoded
        return verified


def _count_codewords(stages: list[Stage]) -> int:
    return sum(stage.layout.codeword_count for stage in stages)
