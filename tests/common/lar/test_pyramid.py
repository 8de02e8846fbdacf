import numpy as np

from sidelight import lar
from sidelight.lar.command import describe
from tests.support.pictures import noise, photo, psnr


def test_a_level_is_the_local_mean():
    means = photo().reshape(34, 8, 50, 8, 3).mean(axis=(1, 3))
    assert psnr(lar.decode(lar.encode(photo()), level=3).pixels, means) > 50


def flat_share(colour, criterion):
    """Speckle a bright green with a colour, and return the flat layer's share of level 0."""
    pixels = np.where(noise((64, 64, 1)) > 127, np.uint8([0, 255, 0]), np.uint8(colour))
    layers = describe(lar.Decoder(lar.encode(pixels, criterion=criterion)).file)["layers"]
    assert len(layers) == 2 * 6
    flat, texture = layers[-2:]
    return flat["bytes"] / (flat["bytes"] + texture["bytes"])


def test_the_flat_layer_holds_the_edges_and_cielab_finds_them_as_the_eye_does():
    # Some red is hard to see in a bright green, but a smaller step in the green is plain.
    with_red = [60, 255, 0]
    assert flat_share(with_red, "gradient") > 0.9
    assert flat_share(with_red, "cielab") < 0.1
    darker = [0, 215, 0]
    assert flat_share(darker, "cielab") > 0.9
    assert flat_share(darker, "gradient") < 0.1
