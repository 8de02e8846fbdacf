"""What the neighbours' net learns from: rendered scenes, through the real encoder and decoder."""

from collections.abc import Sequence
from fractions import Fraction
from unittest import mock

import numpy as np

from sidelight.coding import Coding, Profile
from sidelight.kernels.native import Flags, Floats, Ints
from sidelight.media.frame import Frame
from sidelight_server.decoder import wyner_ziv
from sidelight_server.decoder.multiview import prediction
from sidelight_server.decoder.multiview.fusion import InterViewModel
from sidelight_server.decoder.multiview.reference_views import ReferenceViews
from sidelight_server.decoder.noise_model import NoiseFeatures
from sidelight_server.decoder.options import DEFAULT_ACROSS_VIEWS, DecoderOptions
from sidelight_server.tools.fitting import excerpts
from sidelight_server.tools.fitting.training import TrainingSamples
from sidelight_server.tools.simulation.simulator import ReferenceCamera, Simulation
from sidelight_server.tools.simulation.websocket_link import TcpConditions

_PROFILES = *[Profile.EFFICIENT] * 4, Profile.WAVELET, Profile.WAVELET, Profile.LOW_DELAY


def record(clips: Sequence[Sequence[Frame]], random: np.random.Generator) -> list[TrainingSamples]:
    """What is decoded does not depend on the net, so none is used."""
    seen = list[TrainingSamples]()

    class Noted(InterViewModel):
        last: tuple[NoiseFeatures, Floats]

        def on(self, bands: Ints, belief: Floats) -> Floats:
            self.last = self.shown(bands, belief), belief
            return belief

        def settled(self, bands: Ints, asked: Flags, alone: float, joint: float) -> None:
            (shown, prior), e = self.last, self.estimate
            chosen = asked & (random.random(shown.side_information.shape) < 0.2)
            low, high = e.low[bands], e.high[bands]
            seen.append(TrainingSamples.of(shown, chosen, (low + high) / 2, low, high, prior))

    own, others = excerpts.views(clips, random)
    qp, group = int(random.integers(18, 37)), int(random.choice([2, 2, 4, 8]))
    theirs = Coding(qp=qp + int(random.integers(-4, 3)), group=int(random.choice([1, 2, 2, 4])))
    references = [
        ReferenceCamera(_simulation(theirs, wyner_ziv.WynerZivDecoder(DecoderOptions())), f)
        for f in others
    ]
    neighbours = ReferenceViews([reference.sightings for reference in references], 0)
    methods = random.choice(
        [DEFAULT_ACROSS_VIEWS, *prediction.INTER_VIEW_METHODS],
        p=[0.8, *[0.2 / len(prediction.INTER_VIEW_METHODS)] * len(prediction.INTER_VIEW_METHODS)],
    )
    decoder = wyner_ziv.WynerZivDecoder(DecoderOptions(across_views=str(methods)), None, neighbours)
    coding = Coding(qp=qp, group=group, profile=_PROFILES[int(random.integers(len(_PROFILES)))])
    with mock.patch.object(wyner_ziv, "Opinion", Noted), mock.patch.object(neighbours, "judge"):
        list(_simulation(coding, decoder, references).play(own))
    return seen


def _simulation(
    coding: Coding, decoder: wyner_ziv.WynerZivDecoder, references: Sequence[ReferenceCamera] = ()
) -> Simulation:
    rate = Fraction(1_000_000, excerpts.INTERVAL_US)
    return Simulation(coding, rate, decoder, TcpConditions(), False, None, references)
