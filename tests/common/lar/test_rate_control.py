import numpy as np
import pytest

from sidelight import lar
from sidelight.lar.encoder import LarOptions, PyramidEncoder
from sidelight.lar.rate_control import EncodingPass, LaplacianModel, search_step


def test_the_model_predicts_the_bits_and_the_error_of_laplacian_noise():
    values = 128 + np.random.default_rng(0).laplace(0, 8, (256, 256))
    encoder = PyramidEncoder.lossy(lar.Picture(values.clip(0, 255).astype(np.uint8)), LarOptions())
    model = LaplacianModel(encoder.pyramid, encoder.weights)
    for step in (4, 12):
        squared_error, data = encoder.encode_and_measure(step)
        assert model.bits(step) == pytest.approx(8 * len(data), rel=0.3)
        assert model.squared_error(step) == pytest.approx(squared_error, rel=0.3)


def search_for_size(limit):
    """Search with a model that is wrong in both its scale and its slope."""
    return search_step(
        encode=lambda step: EncodingPass(30_000 / step**0.8, b""),
        model=lambda step: 10_000 / step,
        limit=limit,
        tolerance=0.02,
        step_for_min=100,
        step_for_max=1,
    )


def test_the_search_ends_just_under_the_limit_although_the_model_is_wrong():
    assert 4900 <= search_for_size(5000).measure <= 5000


def test_a_limit_that_no_step_meets_gives_the_lowest_measure():
    assert search_for_size(10).measure == pytest.approx(30_000 / 100**0.8, rel=0.01)
