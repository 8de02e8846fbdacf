import contextlib
import zlib

import numpy as np
import pytest

from sidelight import lar
from sidelight.errors import SidelightError
from sidelight.lar.command import describe
from tests.support.pictures import PROFILE, photo, psnr


@pytest.fixture(scope="module")
def data():
    return lar.encode(lar.Picture(photo(), PROFILE), tile=64)


def flipped(data, at, bits=1):
    return data[:at] + bytes([data[at] ^ bits]) + data[at + 1 :]


def test_each_further_layer_of_a_cut_file_gives_a_better_picture(data):
    qualities = []
    for layer in describe(lar.Decoder(data).file)["layers"][6:]:
        with pytest.warns(
            lar.DamageWarning, match=f"cut short at {layer['offset']} of {len(data)}"
        ):
            qualities.append(psnr(lar.decode(data[: layer["offset"]]).pixels, photo()))
    assert np.diff(qualities).min() > -0.1
    assert qualities[-1] > qualities[-2] + 1 > qualities[0] + 15


def test_a_file_that_is_cut_in_its_fine_layers_has_whole_coarse_levels(data):
    decoded = lar.Decoder(data[: len(data) // 2]).decode(1)
    assert decoded.damage is None
    assert (decoded.picture.pixels == lar.decode(data, 1).pixels).all()


def test_damage_stays_inside_its_tile(data):
    decoder = lar.Decoder(data)
    tile = decoder.layout.tiles_covering(0, lar.Rect(130, 70, 1, 1))[0]
    hurt = lar.Decoder(flipped(data, decoder.file.span(decoder.layout.tile_substreams(tile)[0])[0]))
    decoded = hurt.decode()
    assert (decoded.whole_from, "damaged" in decoded.damage) == (1, True)
    wrong = (decoded.picture.pixels != photo()).any(axis=2)
    assert wrong.sum() == wrong[64:128, 128:192].sum() > 0
    assert psnr(decoded.picture.pixels[64:128, 128:192], photo()[64:128, 128:192]) > 26
    assert hurt.decode(0, (0, 0, 128, 272)).damage is None
    part = hurt.decode(0, (150, 100, 90, 9)).picture.pixels
    assert (part == decoded.picture.pixels[100:109, 150:240]).all()


def test_no_flipped_bit_and_no_cut_goes_unnoticed():
    data = lar.encode(lar.Picture(photo()[:10, :70], b"a profile"), bpp=4, tile=64)
    for at in range(len(data)):
        for bad in (flipped(data, at, 1 << at % 8), data[:at]):
            with contextlib.suppress(lar.FormatError):
                decoded = lar.Decoder(bad, threads=1).decode()
                # Deflate ignores a few padding bits, which change nothing.
                assert decoded.damage or (at < 90 and decoded.picture.icc_profile == b"a profile")


def test_another_pictures_layers_do_not_pass_for_this_ones():
    ours, theirs = (lar.encode(np.full((64, 64), grey, np.uint8)) for grey in (10, 11))
    assert len(ours) == len(theirs)
    assert lar.Decoder(ours[:-40] + theirs[-40:]).decode().damage


def test_a_forged_header_is_refused_or_decodes_to_something():
    data = lar.encode(photo()[:20, :20], bpp=8)
    size, outcomes = int.from_bytes(data[5:7]), set()
    for bit in range(8 * 4, 8 * (size - 4)):
        start = flipped(data, bit // 8, 1 << bit % 8)[: size - 4]
        try:
            decoder = lar.Decoder(start + zlib.crc32(start).to_bytes(4) + data[size:])
            outcomes.add(bool(decoder.decode(0, (0, 0, 8, 8)).damage))
        except SidelightError as error:
            outcomes.add("upgrade" if "upgrade Sidelight" in str(error) else "refused")
    assert outcomes == {True, "refused", "upgrade"}
