"""Collects samples for the inter-view network, by coding and decoding rendered scenes."""

from collections.abc import Sequence

import numpy as np

from sidelight.coding import Coding, Profile
from sidelight.kernels.native import Flags, Floats, Ints
from sidelight.media.frame import Frame
from sidelight_server.decoder.multiview.fusion import InterViewModel
from sidelight_server.decoder.multiview.prediction import INTER_VIEW_METHODS
from sidelight_server.decoder.multiview.reference_views import ReferenceViews
from sidelight_server.decoder.noise_model import NoiseFeatures
from sidelight_server.decoder.options import DEFAULT_ACROSS_VIEWS, DecoderOptions
from sidelight_server.decoder.wyner_ziv import WynerZivDecoder
from sidelight_server.tools.fitting import excerpts
from sidelight_server.tools.fitting.training import TrainingSamples
from sidelight_server.tools.simulation.simulator import ReferenceCamera

# Each is listed in proportion to how often it is drawn.
_PROFILES = *[Profile.EFFICIENT] * 4, *[Profile.WAVELET] * 2, Profile.LOW_DELAY
_SAMPLED_SHARE = 0.2  # of the coefficients that are decoded


class _FixedReferenceViews(ReferenceViews):
    """Keeps its homographies although nothing is saved, as no network is applied here."""

    def record_saving(self, single_view_bits: float, joint_bits: float, time_us: int) -> None:
        pass


def collect_samples(
    clips: Sequence[Sequence[Frame]], rng: np.random.Generator
) -> list[TrainingSamples]:
    """Decode one random scene with reference views, and return the samples of each stage."""
    samples: list[TrainingSamples] = []

    class InterViewRecorder(InterViewModel):
        """Records the network's inputs. What is decoded does not depend on its outputs."""

        stage_features: NoiseFeatures
        stage_prior: Floats

        def sharpen(self, bands: Ints, distribution: Floats) -> Floats:
            self.stage_features = self.features(bands, distribution)
            self.stage_prior = distribution
            return distribution

        def record_stage(
            self, bands: Ints, blocks: Flags, single_view_bits: float, joint_bits: float
        ) -> None:
            low = self.estimate.low[bands]
            high = self.estimate.high[bands]
            chosen = blocks & (rng.random(low.shape) < _SAMPLED_SHARE)
            samples.append(
                TrainingSamples.of(
                    self.stage_features, chosen, (low + high) / 2, low, high, self.stage_prior
                )
            )

    our_frames, reference_clips = excerpts.random_views(clips, rng)
    qp = int(rng.integers(18, 37))
    gop_frames = int(rng.choice([2, 2, 4, 8]))
    their_coding = Coding(qp=qp + int(rng.integers(-4, 3)), group=int(rng.choice([1, 2, 2, 4])))
    cameras = [
        ReferenceCamera(excerpts.simulation(their_coding, WynerZivDecoder(DecoderOptions())), clip)
        for clip in reference_clips
    ]
    decoder = WynerZivDecoder(
        DecoderOptions(across_views=_random_methods(rng)),
        reference_views=_FixedReferenceViews([camera.view_buffer for camera in cameras], wait_s=0),
        inter_view_model=InterViewRecorder,
    )
    coding = Coding(qp=qp, group=gop_frames, profile=_PROFILES[int(rng.integers(len(_PROFILES)))])
    list(excerpts.simulation(coding, decoder, cameras).play(our_frames))
    return samples


def _random_methods(rng: np.random.Generator) -> str:
    """Return the default methods four times in five, and otherwise any one method."""
    count = len(INTER_VIEW_METHODS)
    choices = [DEFAULT_ACROSS_VIEWS, *INTER_VIEW_METHODS]
    return str(rng.choice(choices, p=[0.8, *[0.2 / count] * count]))
