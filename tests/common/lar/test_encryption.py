"""A key shows exactly what it covers, and tampering gives an error and no pixels."""

import numpy as np
import pytest

from sidelight import lar
from sidelight.keys import Keyring
from sidelight.keys.hierarchy import rank_of
from sidelight.lar.container import LarContainer, assemble
from sidelight.lar.layout import FLAT, TEXTURE
from sidelight.regions import Region
from tests.support.pictures import photo

KEYS = Keyring.new()
PIXELS = photo()
PLAIN = lar.encode(PIXELS, tile=64)
LAYOUT = LarContainer(PLAIN).header.layout
FIRST_TILE, SECOND_TILE = LAYOUT.layer_substreams(0, FLAT)[:2]
REGIONS = [Region.parse("a=10,20,40,30"), Region.parse("b=30,30 120,40 70,90")]


def decode(data, keys=None, level=0, region=None):
    return lar.Decoder(data, keys=keys).decode(level, region)


def pixels_of(data, keys=None, level=0, region=None):
    return decode(data, keys, level, region).picture.pixels


def encrypt_regions(pixels=PIXELS):
    return lar.encrypt(lar.Picture(pixels), KEYS, regions=REGIONS, tile=64)


def tampered(data, change):
    """Change a file's substreams, and give them good checksums, as anyone could."""
    file = LarContainer(data)
    substreams = [file.substream(number) for number in range(file.header.substream_count)]
    change(substreams)
    return assemble(file.header, None, substreams)


@pytest.mark.parametrize(
    ("level", "is_flat", "whole_from"),
    [(3, False, 3), (2, True, 3), (2, False, 2), (0, True, 1), (0, False, 0)],
)
def test_a_key_decodes_exactly_the_layers_that_it_covers(level, is_flat, whole_from):
    sealed = lar.encrypt(PLAIN, KEYS, public_level=3)
    keys = KEYS.narrowed("images", ["picture"], rank_of(level, is_flat)) if level < 3 else None
    last_substream = LAYOUT.layer_substreams(level, FLAT if is_flat else TEXTURE)[-1]
    covered_layers = PLAIN[: LarContainer(PLAIN).span(last_substream).stop]
    decoded = decode(sealed, keys)
    assert np.array_equal(decoded.picture.pixels, pixels_of(covered_layers))
    assert decoded.damage is None
    assert decoded.whole_from == whole_from
    assert bool(decoded.locked) == (whole_from > 0)


def test_sealing_only_the_quadtree_encrypts_little_and_still_needs_the_key():
    sealed = lar.encrypt(PLAIN, KEYS, public_level=2, quadtree_only=True)
    flat = LarContainer(PLAIN).substream(SECOND_TILE)
    texture = LarContainer(PLAIN).substream(LAYOUT.layer_substreams(0, TEXTURE)[1])
    assert flat[:8] not in sealed
    assert flat[48:] in sealed
    assert texture in sealed
    assert decode(sealed).whole_from == 2
    assert np.array_equal(pixels_of(sealed, KEYS), PIXELS)


def test_each_region_has_its_key_and_nothing_public_depends_on_its_pixels():
    sealed = encrypt_regions()
    region_a = np.s_[20:50, 10:50]
    inverted = PIXELS.copy()
    inverted[region_a] = 255 - inverted[region_a]
    public = pixels_of(sealed)
    assert np.array_equal(public, pixels_of(encrypt_regions(inverted)))
    assert np.array_equal(pixels_of(sealed, KEYS), PIXELS)

    with_b = pixels_of(sealed, KEYS.narrowed("images", ["b"]))
    assert (with_b[region_a] == 128).all()
    assert np.array_equal(with_b[:, 50:], PIXELS[:, 50:])
    assert not np.array_equal(public[:, 50:], PIXELS[:, 50:])

    coarse_keys = KEYS.narrowed("images", ["a", "b"], rank_of(2))
    inside_a = np.s_[24:44, 14:44]
    assert not np.array_equal(pixels_of(sealed, coarse_keys)[inside_a], PIXELS[inside_a])
    assert np.array_equal(pixels_of(sealed, coarse_keys, level=2), pixels_of(sealed, KEYS, level=2))


@pytest.mark.parametrize("level", range(9))
def test_a_window_of_any_level_is_that_part_of_the_whole(level):
    sealed = encrypt_regions()
    window = lar.Rect(37, 23, 41, 30)
    whole = pixels_of(sealed, KEYS, level)
    part = pixels_of(sealed, KEYS, level, window)
    assert np.array_equal(part, whole[window.halved(level).slices])


def flip_a_bit(substreams):
    original = substreams[FIRST_TILE]
    substreams[FIRST_TILE] = bytes([original[0] ^ 1]) + original[1:]


def swap_two_tiles(substreams):
    first = substreams[FIRST_TILE]
    substreams[FIRST_TILE] = substreams[SECOND_TILE]
    substreams[SECOND_TILE] = first


def cut_a_byte(substreams):
    substreams[FIRST_TILE] = substreams[FIRST_TILE][:-1]


def replay_from_another_file(substreams):
    other = LarContainer(lar.encrypt(PLAIN, KEYS, public_level=1))
    substreams[FIRST_TILE] = other.substream(FIRST_TILE)


@pytest.mark.parametrize(
    "change", [flip_a_bit, swap_two_tiles, cut_a_byte, replay_from_another_file]
)
def test_a_layer_that_was_tampered_with_gives_an_error_and_no_pixels(change):
    sealed = lar.encrypt(PLAIN, KEYS, public_level=1)
    decoded = decode(tampered(sealed, change), KEYS)
    assert "does not open" in decoded.damage
    in_first_tile = np.s_[:56, :56]
    assert np.array_equal(decoded.picture.pixels[in_first_tile], pixels_of(sealed)[in_first_tile])
    assert np.array_equal(decoded.picture.pixels[64:], PIXELS[64:])


def test_a_region_does_not_open_on_another_picture():
    other = LarContainer(encrypt_regions(PIXELS[::-1]))

    def replace_the_public_picture(substreams):
        for number in range(LAYOUT.substream_count):
            substreams[number] = other.substream(number)

    decoded = decode(tampered(encrypt_regions(), replace_the_public_picture), KEYS)
    assert "does not open" in decoded.damage
    assert decoded.opened == frozenset()
