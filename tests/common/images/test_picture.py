import numpy as np
import pytest

from sidelight.images.picture import Picture


@pytest.mark.parametrize(
    ("channels", "colour_channels", "has_alpha"),
    [(1, 1, False), (2, 1, True), (3, 3, False), (4, 3, True)],
)
def test_the_last_of_two_or_four_channels_is_alpha(channels, colour_channels, has_alpha):
    picture = Picture(np.zeros((2, 2, channels), np.uint8))
    assert picture.colour_channels == colour_channels
    assert picture.has_alpha == has_alpha


def test_white_stays_white_at_another_depth():
    picture = Picture(np.uint8([[0, 255]])).with_bits(12)
    assert picture.max_value == 4095
    assert picture.pixels.tolist() == [[0, 4095]]
