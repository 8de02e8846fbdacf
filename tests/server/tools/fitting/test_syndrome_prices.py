import pytest

from sidelight.coding import Coding
from sidelight_client.encoder.robust.rate_allocation import BETWEEN_FRAMES, OVER_A_BASE
from sidelight_server.tools.fitting.syndrome_prices import fit, observe
from tests.support.footage import crossing


@pytest.mark.parametrize(("enhance", "in_use"), [(None, BETWEEN_FRAMES), ("quality", OVER_A_BASE)])
def test_observed_layers_give_weights_of_the_shape_that_the_camera_uses(enhance, in_use):
    layers = observe(crossing(5, 64, 48), Coding(profile="robust", group=4, enhance=enhance))
    assert all(layer.bits.sum() > 0 for layer in layers)
    assert fit(layers).shape == in_use.shape
