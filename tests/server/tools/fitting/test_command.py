import numpy as np

from sidelight_server.decoder.noise_model import NoiseModel
from sidelight_server.decoder.options import DecoderOptions
from sidelight_server.tools.fitting.training import untrained
from tests.support.footage import SimulatedClip, crossing
from tests.support.processes import sidelight


def syndrome_bits_with(model_path):
    options = DecoderOptions(noise_model=str(model_path))
    return SimulatedClip(crossing(), options).stats.syndrome_bits


def test_a_fitted_model_needs_fewer_bits_on_other_footage(tmp_path, clip):
    fitted = tmp_path / "fitted.npz"
    result = sidelight("fit", clip, "-o", fitted, "--rounds", 1, "--excerpts", 4, "--steps", 600)
    assert result.returncode == 0, result.stderr

    blank = tmp_path / "blank.npz"
    network = untrained(np.random.default_rng(0))
    NoiseModel(coding=network, final=network).save(blank)
    assert syndrome_bits_with(fitted) < 0.8 * syndrome_bits_with(blank)
