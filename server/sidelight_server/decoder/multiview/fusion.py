"""The papers' rules for choosing between a guess from time and one from a neighbour (Ouaret,
"Selected Topics on Distributed Video Coding", section 5.5.5). By default none is used, and the
noise model weighs all the guesses.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from sidelight.kernels.native import Flags, Floats, Ints
from sidelight_server.decoder import noise_model
from sidelight_server.decoder.layer import LayerEstimate
from sidelight_server.decoder.noise_model import (
    MixtureNetwork,
    NoiseFeatures,
    agreement,
    laid_over,
    on_log_scale,
    rms,
)
from sidelight_server.decoder.side_information import frames
from sidelight_server.decoder.side_information.frames import (
    BlockPrediction,
    ReferenceFrame,
    SideInformationMethod,
    WzFrame,
)

_FAST = 10  # samples, from one reference to the other
_FEWEST_FAST = 5  # blocks


class FusionRule(Protocol):
    def __call__(
        self, gap: WzFrame, temporal: BlockPrediction, own: Floats, across: Floats
    ) -> Flags:
        """Where to take `across` in place of `own`. Both are tiles."""


def by_references(gap: WzFrame, temporal: BlockPrediction, own: Floats, across: Floats) -> Flags:
    """Wherever it is the nearer to either reference."""
    before, after = _is_nearer(gap, own, across)
    return before | after


def by_motion(gap: WzFrame, temporal: BlockPrediction, own: Floats, across: Floats) -> Flags:
    """In the blocks that move fast, if there are enough of them."""
    moves = (temporal.to_before - temporal.to_after)[gap.coded] / 4
    is_fast = np.hypot(*moves.T) > _FAST
    return np.asarray(is_fast[:, None] & (is_fast.sum() > _FEWEST_FAST))


def by_mask(gap: WzFrame, temporal: BlockPrediction, own: Floats, across: Floats) -> Flags:
    """Wherever it is the nearer to the reference that the camera says is the better."""
    if gap.prefers_before is None:
        return by_references(gap, temporal, own, across)
    return np.where(gap.prefers_before[:, None], *_is_nearer(gap, own, across))


FUSION_RULES: dict[str, FusionRule] = {
    "references": by_references,
    "motion": by_motion,
    "mask": by_mask,
}


def _is_nearer(gap: WzFrame, own: Floats, across: Floats) -> list[Flags]:
    ends = (frames.read_tiles(end.picture, gap.blocks) for end in (gap.before, gap.after))
    return [np.abs(across - end) < np.abs(own - end) for end in ends]


# MERGED: The neighbours' second opinion on a layer: a net of the noise model's shape, which is shown what
# MERGED: the model believes, and the guesses from across, and says how to change that belief.

MAX_INTER_VIEW_METHODS = 3


@dataclass(frozen=True, slots=True)
class InterViewSettings:
    methods: Sequence[SideInformationMethod]  # up to CANDIDATES
    rule: (
        FusionRule | None
    )  # if there is one, it makes one candidate of the first method's and our own
    net: MixtureNetwork


class InterViewModel:
    """`gaps` are the estimate's, with their views. It changes nothing of the estimate."""

    def __init__(
        self, estimate: LayerEstimate, gaps: Sequence[WzFrame], manner: InterViewSettings
    ) -> None:
        self.estimate, self._gaps, self._manner = estimate, gaps, manner
        self.alone_bits = self.joint_bits = 0.0  # the ideal lengths of what was decoded with it
        self._guessed_at = -1

    def sharpen(self, bands: Ints, belief: Floats) -> Floats:
        """Sharper mixtures than `belief`."""
        return laid_over(self._manner.net(self.shown(bands, belief)), belief)

    def settled(self, bands: Ints, asked: Flags, alone: float, joint: float) -> None:
        """A stage is decoded, and had these ideal lengths."""
        self.alone_bits, self.joint_bits = self.alone_bits + alone, self.joint_bits + joint

    def shown(self, bands: Ints, belief: Floats) -> NoiseFeatures:
        e = self.estimate
        if e.refinements > self._guessed_at:
            for gap in self._gaps if e.refinements else ():
                target = ReferenceFrame(gap.picture, gap.time_us)
                for view in gap.views:
                    view.refine(target)
            self._guessed_at, self.candidates, self.splits = e.refinements, *self._guess()
        return self._evidence(bands, belief)

    def _guess(self) -> tuple[list[Floats], list[Floats]]:
        e, rule = self.estimate, self._manner.rule
        pairs = [e.blend([method(gap) for gap in self._gaps]) for method in self._manner.methods]
        if rule:
            pairs = [(self._fused(rule, pairs[0][0]), pairs[0][1])]
        pairs += pairs[-1:] * (MAX_INTER_VIEW_METHODS - len(pairs))
        return [guess for guess, _ in pairs], [split for _, split in pairs]

    def _fused(self, rule: FusionRule, across: Floats) -> Floats:
        e = self.estimate
        ends = np.cumsum([len(gap.blocks) for gap in self._gaps])[:-1]
        ours, theirs = (np.split(e.to_tiles(own), ends) for own in (e.guess, across))
        each = zip(self._gaps, e.predictions, ours, theirs, strict=True)
        return e.coefficients([np.where(rule(*own), own[3], own[2]) for own in each])

    def _evidence(self, bands: Ints, belief: Floats) -> NoiseFeatures:
        e, guesses, known = (
            self.estimate,
            self.candidates,
            np.flatnonzero(self.estimate.known_bands),
        )
        weight, scales = belief[0], belief[3:]
        mean = belief[2] + weight * (belief[1] - belief[2])
        detail = noise_model.is_detail(e.transform)[:, None]
        errors = [(e.values[known] - own[known]) * detail[known] for own in (*guesses, e.guess)]
        near, away = noise_model.nearness(e.transform)[bands], guesses[0] - e.guess
        sizes = [own[bands] - mean for own in guesses]
        sizes += [mean * detail[bands], scales.min(axis=0)]
        sizes += [scales[1] + weight * (scales[0] - scales[1])]
        sizes += [
            noise_model.averaging(near) @ np.abs(own) for own in (away, guesses[0] - guesses[2])
        ]
        sizes += [noise_model.averaging(near[:, known]) @ np.abs(errors[0])]

        missed = list(map(rms, errors))
        block_sizes = missed + [noise_model.around(own, e.neighbours) for own in missed]
        block_sizes += [rms(own) for own in (*self.splits[1:], e.split, away, guesses[0] * detail)]
        block_sizes += [rms(guesses[1] - e.guess), rms(guesses[2] - guesses[0]), rms(sizes[5])]
        plain = [
            agreement((own[known] - e.guess[known]) * detail[known], errors[-1]) for own in guesses
        ]
        plain += [
            noise_model.around(plain[0], e.neighbours),
            noise_model.around(plain[2], e.neighbours),
        ]
        beyond = e.by_block([gap.is_extrapolated - gap.is_residual for gap in e.frames])
        of_block = np.vstack(
            [on_log_scale(np.stack(block_sizes)), *plain, beyond], dtype=np.float32
        )
        return NoiseFeatures(
            np.zeros_like(mean), np.stack(sizes), noise_model.of_band(e)[:, bands], of_block
        )
