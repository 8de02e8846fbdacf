"""Fuses inter-view predictions with the noise model's distribution.

`InterViewModel` does it with a network of the noise model's shape. The network is shown that
distribution and three *candidates*, which are predictions from the other views, and it outputs a
correction to the distribution.

The papers instead choose between a temporal and an inter-view prediction by a fixed rule (Ouaret,
"Selected Topics on Distributed Video Coding", section 5.5.5). Those rules are here for comparison.
With one of them, its result is the network's only candidate.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from sidelight.kernels.native import Flags, Floats, Ints
from sidelight_server.decoder.layer import BlendedPrediction, LayerEstimate
from sidelight_server.decoder.multiview.prediction import InterViewMethod, ReferenceView
from sidelight_server.decoder.noise_model import (
    MixtureNetwork,
    NoiseFeatures,
    ac_mask,
    apply_correction,
    band_features,
    band_similarity,
    neighbour_mean,
    normalise_rows,
    on_log_scale,
    projection,
    rms,
)
from sidelight_server.decoder.side_information.frames import (
    BlockPrediction,
    ReferenceFrame,
    WzFrame,
    read_tiles,
)

MAX_INTER_VIEW_METHODS = 3  # The network takes this many candidates.
_FAST_MOTION = 10  # samples from one reference to the other
_FEW_FAST_BLOCKS = 5  # So few fast blocks are taken for errors of the motion search.


class FusionRule(Protocol):
    """One of the papers' rules."""

    def __call__(
        self, frame: WzFrame, prediction: BlockPrediction, temporal: Floats, inter_view: Floats
    ) -> Flags:
        """Return where to take the `inter_view` tiles in place of the `temporal` ones.

        `prediction` is what the temporal tiles were made from.
        """


def fuse_by_references(
    frame: WzFrame, prediction: BlockPrediction, temporal: Floats, inter_view: Floats
) -> Flags:
    """Take the inter-view sample wherever it is the closer to either reference."""
    to_before, to_after = _is_closer(frame, temporal, inter_view)
    return to_before | to_after


def fuse_by_motion(
    frame: WzFrame, prediction: BlockPrediction, temporal: Floats, inter_view: Floats
) -> Flags:
    """Take the inter-view samples in the blocks that move fast, if there are enough of those."""
    x, y = ((prediction.to_before - prediction.to_after)[frame.coded] / 4).T
    is_fast = np.hypot(x, y) > _FAST_MOTION
    has_enough = is_fast.sum() > _FEW_FAST_BLOCKS
    return np.asarray(is_fast[:, None] & has_enough)


def fuse_by_mask(
    frame: WzFrame, prediction: BlockPrediction, temporal: Floats, inter_view: Floats
) -> Flags:
    """Take the inter-view sample wherever it is the closer to the camera's chosen reference."""
    if frame.prefers_before is None:
        return fuse_by_references(frame, prediction, temporal, inter_view)
    to_before, to_after = _is_closer(frame, temporal, inter_view)
    return np.where(frame.prefers_before[:, None], to_before, to_after)


# By the names that `--fusion` takes.
FUSION_RULES: dict[str, FusionRule] = {
    "references": fuse_by_references,
    "motion": fuse_by_motion,
    "mask": fuse_by_mask,
}


def _is_closer(frame: WzFrame, temporal: Floats, inter_view: Floats) -> list[Flags]:
    """Return, for each reference, where the inter-view samples are the closer to it."""
    references = (read_tiles(each.picture, frame.blocks) for each in (frame.before, frame.after))
    return [np.abs(inter_view - tiles) < np.abs(temporal - tiles) for tiles in references]


@dataclass(frozen=True, slots=True)
class InterViewSettings:
    """How a decoder uses its reference views."""

    methods: Sequence[InterViewMethod]  # up to MAX_INTER_VIEW_METHODS
    rule: FusionRule | None  # It fuses the first method's prediction with the temporal one.
    network: MixtureNetwork


class InterViewModel:
    """Sharpens the distributions of one layer. It changes nothing in the layer's estimate.

    `views` holds the reference views of each of the estimate's frames.
    """

    def __init__(
        self,
        estimate: LayerEstimate,
        views: Sequence[Sequence[ReferenceView]],
        settings: InterViewSettings,
    ) -> None:
        self.estimate = estimate
        self.settings = settings
        self.candidates: list[Floats] = []  # as coefficients
        # The ideal length of the stages so far, without and with the sharpening.
        self.single_view_bits = 0.0
        self.joint_bits = 0.0
        self._frames_and_views = list(zip(estimate.frames, views, strict=True))
        self._half_differences: list[Floats] = []  # of the candidates
        self._refinements = -1  # of the estimate, when the candidates were made

    def sharpen(self, bands: Ints, distribution: Floats) -> Floats:
        correction = self.settings.network(self.features(bands, distribution))
        return apply_correction(correction, distribution)

    def record_stage(
        self, bands: Ints, blocks: Flags, single_view_bits: float, joint_bits: float
    ) -> None:
        self.single_view_bits += single_view_bits
        self.joint_bits += joint_bits

    def features(self, bands: Ints, distribution: Floats) -> NoiseFeatures:
        """Return the network's inputs. The trained weights depend on their order."""
        estimate = self.estimate
        if estimate.refinements > self._refinements:
            self._update_candidates()
        known = np.flatnonzero(estimate.known_bands)
        is_ac = ac_mask(estimate.transform)[:, None]
        temporal = estimate.side_information
        first, second, third = self.candidates
        first_change = first - temporal
        # How each candidate, and the temporal prediction, erred in the decoded AC bands.
        *errors, temporal_error = (
            (estimate.values[known] - predicted[known]) * is_ac[known]
            for predicted in (*self.candidates, temporal)
        )

        weight = distribution[0]
        scales = distribution[3:]
        mean = distribution[2] + weight * (distribution[1] - distribution[2])
        mean_scale = scales[1] + weight * (scales[0] - scales[1])
        similarity = band_similarity(estimate.transform)[bands]
        of_coefficient = [
            *(candidate[bands] - mean for candidate in self.candidates),
            mean * is_ac[bands],
            scales.min(axis=0),
            mean_scale,
            normalise_rows(similarity) @ np.abs(first_change),
            normalise_rows(similarity) @ np.abs(first - third),
            normalise_rows(similarity[:, known]) @ np.abs(errors[0]),
        ]

        error_sizes = [rms(error) for error in (*errors, temporal_error)]
        magnitudes = [
            *error_sizes,
            *(neighbour_mean(size, estimate.neighbours) for size in error_sizes),
            *(rms(half_difference) for half_difference in self._half_differences[1:]),
            rms(estimate.half_difference),
            rms(first_change),
            rms(first * is_ac),
            rms(second - temporal),
            rms(third - first),
            rms(mean_scale),
        ]
        projections = [
            projection((candidate[known] - temporal[known]) * is_ac[known], temporal_error)
            for candidate in self.candidates
        ]
        linear = [
            *projections,
            neighbour_mean(projections[0], estimate.neighbours),
            neighbour_mean(projections[2], estimate.neighbours),
            estimate.per_block([_kind_feature(frame) for frame in estimate.frames]),
        ]
        return NoiseFeatures(
            side_information=np.zeros_like(mean),  # The network outputs a change of the mean.
            of_coefficient=np.stack(of_coefficient),
            of_band=band_features(estimate)[:, bands],
            of_block=np.vstack([on_log_scale(np.stack(magnitudes)), *linear], dtype=np.float32),
        )

    def _update_candidates(self) -> None:
        """Predict from the views, with their vectors refined if more of our frames is known."""
        estimate = self.estimate
        if estimate.refinements:
            for frame, views in self._frames_and_views:
                target = ReferenceFrame(frame.picture, frame.time_us)
                for view in views:
                    view.refine(target)
        self._refinements = estimate.refinements

        blended = [
            estimate.blend([method(frame, views) for frame, views in self._frames_and_views])
            for method in self.settings.methods
        ]
        if self.settings.rule:
            fused = self._fuse(self.settings.rule, blended[0].mean)
            blended = [BlendedPrediction(fused, blended[0].half_difference)]
        while len(blended) < MAX_INTER_VIEW_METHODS:
            blended.append(blended[-1])
        self.candidates = [prediction.mean for prediction in blended]
        self._half_differences = [prediction.half_difference for prediction in blended]

    def _fuse(self, rule: FusionRule, inter_view: Floats) -> Floats:
        """Apply a rule to these coefficients and the temporal ones, sample by sample."""
        estimate = self.estimate
        frame_ends = np.cumsum([len(frame.blocks) for frame in estimate.frames])[:-1]
        temporal_tiles = np.split(estimate.to_tiles(estimate.side_information), frame_ends)
        inter_view_tiles = np.split(estimate.to_tiles(inter_view), frame_ends)
        fused = []
        for frame, prediction, ours, theirs in zip(
            estimate.frames, estimate.predictions, temporal_tiles, inter_view_tiles, strict=True
        ):
            fused.append(np.where(rule(frame, prediction, ours, theirs), theirs, ours))
        return estimate.to_coefficients(fused)


def _kind_feature(frame: WzFrame) -> int:
    """Return 1 for an extrapolated frame, -1 for a wavelet's high band, and otherwise 0."""
    return int(frame.is_extrapolated) - int(frame.is_residual)
