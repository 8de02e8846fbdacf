"""Decodes a layer from the bits that came for it unasked, and keeps the stages that verify."""

from dataclasses import dataclass

import numpy as np

from sidelight.errors import ProtocolError
from sidelight.kernels.entropy_coding import decode_flags, decode_indices
from sidelight.kernels.mixture import likelihoods, mean_within
from sidelight.kernels.native import Flags, Floats, Ints
from sidelight.protocol.fec import COARSE_CLASSES, STAGE_CLASSES
from sidelight.wz.quantiser import ROUNDING, band_classes, indices_of
from sidelight.wz.syndrome import CHECKSUM_BYTES, StageLayout
from sidelight_server.decoder.layer import LayerEstimate
from sidelight_server.decoder.noise_model import NoiseModel
from sidelight_server.decoder.robust.contents import FrameIntegrity, LayerUnits
from sidelight_server.decoder.slepian_wolf import SyndromeCounters, codes_of, decode_codeword
from sidelight_server.decoder.stages import ALL_BANDS, ideal_bits


@dataclass(frozen=True, slots=True)
class FeedbackFreeDecoder:
    model: NoiseModel
    refine: bool
    tally: SyndromeCounters
    searches: bool = True  # for motion, between stages

    def decode(self, estimate: LayerEstimate, covering: LayerUnits) -> FrameIntegrity:
        """Paint the layer's frames. Without its coarse classes, it counts as not having come."""
        if (unit := covering.alone) is None:
            estimate.finish(in_time=True)
            return FrameIntegrity.INTERPOLATED
        alone = decode_flags(unit.block_selection, estimate.count)
        self._take_alone(estimate, alone, unit.data, covering.fine)
        others = np.flatnonzero(~alone).astype(np.int32)
        spans = STAGE_CLASSES[unit.stages - 1 if len(others) else -1]
        stages = [
            StageLayout(estimate.transform, estimate.header.depths, s, len(others)) for s in spans
        ]
        self.tally.syndrome_bits += 8 * sum(map(len, covering.parities.values()))
        self.tally.codewords += sum(
            stages[n].codeword_count for n in covering.parities if n < len(stages)
        )
        lacks_fine = covering.fine is None and bool(alone.any())
        left = [number for number, stage in enumerate(stages) if stage.rows]
        # Each stage that verifies improves the side information, so those that failed try again.
        for _ in range(2):
            tried = len(left)
            for number in list(left):
                parity, is_whole = covering.parities.get(number), not (number and lacks_fine)
                if self._stage(estimate, stages[number], others, parity, is_whole):
                    left.remove(number)
                    if self.refine and self.searches and left:
                        estimate.refine()
            if len(left) in (0, tried) or not covering.parities.keys() & left:
                break
        self.tally.failed_codewords += sum(
            stages[n].codeword_count for n in covering.parities.keys() & left
        )
        self._reconstruct(estimate, is_whole=not left)
        if stages[0].codeword_count and 0 not in covering.parities:
            return FrameIntegrity.INTERPOLATED
        return FrameIntegrity.PATCHED if left or lacks_fine else FrameIntegrity.WHOLE

    def _take_alone(
        self, estimate: LayerEstimate, alone: Flags, coarse: bytes, fine: bytes | None
    ) -> None:
        by_band = band_classes(estimate.transform)
        for data, is_own in (
            (coarse, by_band < COARSE_CLASSES.stop),
            (fine, by_band >= COARSE_CLASSES.stop),
        ):
            if data is not None:
                bands, indices = ALL_BANDS[is_own], decode_indices(data, int(alone.sum()), by_band)
                estimate.settle(bands, alone, indices.T[bands])
                self.tally.alone_bits += 8 * len(data)

    def _stage(
        self,
        estimate: LayerEstimate,
        stage: StageLayout,
        blocks: Ints,
        parity: bytes | None,
        is_whole: bool,
    ) -> bool:
        """Whether these bands of every block are known now. `is_whole`: those alone have come."""
        if parity is None and (stage.codeword_count or not is_whole):
            return False
        bands, steps = stage.bands, estimate.steps[stage.bands]
        belief = self.model.predict(estimate, bands)
        if parity is not None and stage.codeword_count:
            ratios = likelihoods(estimate.as_coded(belief, bands), stage.depths, steps, ROUNDING)[0]
            verified = self._settle(estimate, stage, blocks, ratios, parity)
            self.tally.ideal_bits += float(ideal_bits(belief, estimate, bands)[verified].sum())
            if verified.sum() < len(blocks):
                return False
        estimate.asked = np.ones(estimate.count, np.bool_)
        estimate.accept(bands, mean_within(belief, estimate.low[bands], estimate.high[bands]))
        return True

    def _reconstruct(self, estimate: LayerEstimate, is_whole: bool) -> None:
        """Bands that are missing take what the model expects, given those that are not."""
        if is_whole and self.refine:
            belief = self.model.predict(estimate, ALL_BANDS, final=True)
            estimate.accept(ALL_BANDS, mean_within(belief, estimate.low, estimate.high))
        elif estimate.known_bands.any() and len(bands := ALL_BANDS[~estimate.known_bands]):
            belief = self.model.predict(estimate, bands)
            estimate.accept(bands, mean_within(belief, estimate.low[bands], estimate.high[bands]))
        estimate.finish(in_time=True)

    def _settle(
        self,
        estimate: LayerEstimate,
        stage: StageLayout,
        blocks: Ints,
        ratios: Floats,
        parity: bytes,
    ) -> Flags:
        """The blocks of the parts that verify."""
        parts, verified = stage.codeword_count, np.zeros(estimate.count, np.bool_)
        size, odd = divmod(len(parity) - CHECKSUM_BYTES * parts, parts)
        if odd or not 0 <= size <= stage.codeword_bytes:
            raise ProtocolError("a stage's syndromes do not fit its blocks")
        for part in range(parts):
            check = parity[CHECKSUM_BYTES * part :][:CHECKSUM_BYTES]
            syndrome = parity[CHECKSUM_BYTES * parts + size * part :][:size]
            own = ratios[:, blocks[part::parts]]
            self.tally.attempts += 1
            if (word := decode_codeword(own.ravel(), stage.order, syndrome, check)) is not None:
                asked = np.zeros_like(verified)
                asked[blocks[part::parts]] = True
                codes = codes_of(word.reshape(own.shape), stage.depths)
                estimate.settle(stage.bands, asked, indices_of(codes))
                verified |= asked
        return verified
