"""Any region decodes from its own bytes, and a damaged file gives the best picture that is left."""

import hashlib
import math
from pathlib import Path

import numpy as np
import pytest

from sidelight import lar
from sidelight.lar.command import describe
from sidelight.lar.layout import FLAT
from tests.support.pictures import PROFILE, photo, psnr

STORED_FILES = sorted(Path(__file__).parent.glob("stored/*.lar"))


@pytest.fixture(scope="module")
def data():
    return lar.encode(lar.Picture(photo(), PROFILE), tile=64)


@pytest.mark.parametrize("path", STORED_FILES, ids=lambda path: path.stem)
def test_stored_files_still_give_the_pixels_that_they_are_named_after(path):
    digest = hashlib.sha256(lar.decode(path).pixels.tobytes()).hexdigest()
    assert path.stem.endswith(digest[:12])


@pytest.mark.parametrize("quality", [{}, {"bpp": 1}])
def test_any_region_at_any_level_is_that_part_of_the_whole(quality):
    decoder = lar.Decoder(lar.encode(photo(397, 271), tile=64, **quality))
    random = np.random.default_rng(0)
    for level in range(decoder.levels):
        whole = decoder.decode(level).picture.pixels
        assert whole.shape[:2] == (math.ceil(271 / 2**level), math.ceil(397 / 2**level))
        for _ in range(4):
            region = lar.Rect(*random.integers((0, 0, 1, 1), (397, 271, 200, 200)).tolist())
            part = decoder.decode(level, region).picture.pixels
            assert np.array_equal(part, whole[region.halved(level).slices])


def test_what_a_region_reads_does_not_grow_with_the_picture():
    grey = photo()[:256, :256, 1]
    small = lar.Decoder(lar.encode(np.tile(grey, (2, 2)), tile=64))
    large = lar.Decoder(lar.encode(np.tile(grey, (10, 10)), tile=64))
    for decoder in (small, large):
        part = decoder.decode(region=(70, 70, 100, 100)).picture.pixels
        assert (part == grey[70:170, 70:170]).all()
    assert large.file.bytes_read < 1.3 * small.file.bytes_read
    assert large.file.bytes_read < 0.01 * large.file.size


def test_each_further_layer_of_a_cut_file_gives_a_better_picture(data):
    qualities = []
    for layer in describe(lar.Decoder(data).file)["layers"][6:]:
        length = layer["offset"]
        with pytest.warns(lar.DamageWarning, match=f"cut short at {length} of {len(data)}"):
            qualities.append(psnr(lar.decode(data[:length]).pixels, photo()))
    assert np.diff(qualities).min() > -0.1
    assert qualities[-1] > qualities[-2] + 1 > qualities[0] + 15


def test_a_file_that_is_cut_in_its_fine_layers_has_intact_coarse_levels(data):
    decoded = lar.Decoder(data[: len(data) // 2]).decode(level=1)
    assert decoded.damage is None
    assert (decoded.picture.pixels == lar.decode(data, level=1).pixels).all()


def test_damage_stays_inside_its_tile(data):
    intact = lar.Decoder(data)
    (tile,) = intact.layout.tiles_covering(0, lar.Rect(130, 70, 1, 1))
    tile_pixels = np.s_[64:128, 128:192]
    damaged = bytearray(data)
    damaged[intact.file.span(intact.layout.tile_substreams(tile)[FLAT]).start] ^= 1

    decoder = lar.Decoder(bytes(damaged))
    decoded = decoder.decode()
    assert decoded.whole_from == 1
    assert "damaged" in decoded.damage
    is_wrong = (decoded.picture.pixels != photo()).any(axis=2)
    assert is_wrong.sum() == is_wrong[tile_pixels].sum() > 0
    assert psnr(decoded.picture.pixels[tile_pixels], photo()[tile_pixels]) > 26
    assert decoder.decode(region=(0, 0, 128, 272)).damage is None
    part = decoder.decode(region=(150, 100, 90, 9)).picture.pixels
    assert (part == decoded.picture.pixels[100:109, 150:240]).all()
