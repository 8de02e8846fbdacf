"""The encoder meets the bound, size or quality that it is given."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sidelight import lar
from sidelight.errors import SidelightError
from sidelight.lar.encoder import LarOptions, PyramidEncoder, encode_frame
from tests.support.footage import carphone
from tests.support.pictures import PROFILE, noise, opened, photo, psnr, saved

SIDES = st.integers(1, 9) | st.integers(60, 140)


@settings(max_examples=60)
@given(SIDES, SIDES, st.integers(1, 4), st.integers(8, 16), st.sampled_from([0, 0, 1, 7, 4095]))
def test_no_value_is_further_off_than_allowed(height, width, channels, bits, max_error):
    picture = lar.Picture(noise((height, width, channels), bits, seed=width), PROFILE, bits)
    decoded = lar.decode(lar.encode(picture, max_error=max_error, tile=64))
    assert decoded.bits == bits
    assert decoded.icc_profile == PROFILE
    assert decoded.pixels.shape == picture.pixels.shape
    assert decoded.pixels.dtype == picture.pixels.dtype
    errors = np.abs(decoded.pixels.astype(int) - picture.pixels)
    assert errors.max() <= max_error
    if channels in (2, 4):
        assert not errors[..., -1].any()


def test_a_photograph_is_smaller_than_as_png_and_than_as_lossless_jpeg_2000():
    size = len(lar.encode(photo()))
    assert size < 0.9 * len(saved(photo(), optimize=True))
    assert size < len(saved(photo(), "JPEG2000", mct=1))
    assert len(lar.encode(photo(), max_error=2)) < 0.7 * size


def test_the_file_is_the_same_on_any_number_of_threads():
    on_one = lar.encode(photo(), bpp=1, tile=64, threads=1)
    on_three = lar.encode(photo(), bpp=1, tile=64, threads=3)
    assert on_one == on_three


@pytest.mark.parametrize("bpp", [0.25, 1, 3])
def test_a_size_is_met_from_below_at_about_jpeg_2000s_quality(bpp):
    data = lar.encode(photo(), bpp=bpp)
    assert 0.97 <= 8 * len(data) / photo()[..., 0].size / bpp <= 1
    ratio = 1.25 * 24 / bpp  # which gives JPEG 2000 a fifth fewer bits
    jpeg_2000 = saved(photo(), "JPEG2000", irreversible=True, mct=1, quality_layers=[ratio])
    assert psnr(lar.decode(data).pixels, photo()) > psnr(opened(jpeg_2000), photo())


@pytest.mark.parametrize(("bits", "target"), [(8, 28), (8, 44), (12, 38), (16, 35)])
def test_a_psnr_is_met_from_above(bits, target):
    picture = lar.Picture(photo()).with_bits(bits)
    decoded = lar.decode(lar.encode(picture, psnr=target))
    assert target <= psnr(decoded.pixels, picture.pixels, peak=2**bits - 1) <= target + 0.2


@pytest.mark.parametrize("quality", [{"bpp": 23}, {"psnr": 90}, {"size": 10**7}])
def test_a_target_that_lossless_coding_meets_gives_the_lossless_file(quality):
    assert lar.encode(photo(), **quality) == lar.encode(photo())


@pytest.mark.parametrize(
    "pixels", [np.full((90, 70, 3), 9, np.uint8), noise((1, 1)), noise((1, 300, 3))]
)
def test_targets_hold_on_pictures_with_nothing_to_model(pixels):
    assert len(lar.encode(pixels, size=900)) <= 900
    assert psnr(lar.decode(lar.encode(pixels, psnr=30)).pixels, pixels) >= 30


def test_a_pattern_does_not_spread_into_the_smooth_area_below_it():
    pixels = 120 + noise((256, 256)) % 3
    pixels[:8] += np.tile(np.uint8([20, 0, 0, 20]), 64)
    data = PyramidEncoder.lossy(lar.Picture(pixels), LarOptions()).encode(step=20)
    decoded = lar.decode(data).pixels
    assert np.abs(decoded[32:].astype(int) - pixels[32:]).max() <= 4


def test_lossy_coding_keeps_alpha_exact_and_cheap():
    alpha = np.where(np.indices((272, 400)).sum(0) < 60, 0, 255).astype(np.uint8)
    data = lar.encode(np.dstack([photo(), alpha]), psnr=36)
    assert (lar.decode(data).pixels[..., 3] == alpha).all()
    assert len(data) < len(lar.encode(photo(), psnr=36)) + 2500


def test_a_video_frame_keeps_its_samples_and_is_smaller_than_as_rgb():
    frame = carphone()[0]
    decoder = lar.Decoder(encode_frame(frame, LarOptions()))
    y, u, v = np.moveaxis(decoder.decode(as_stored=True).picture.pixels, 2, 0)
    assert np.array_equal(y, frame.y)
    assert np.array_equal(u[::2, ::2], frame.u)
    assert np.array_equal(v[1::2, 1::2], frame.v)
    assert decoder.file.size < 0.7 * len(lar.encode(decoder.decode().picture))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"size": 30}, r"does not fit in 30 bytes: the least is \d+"),
        ({"bpp": 1, "psnr": 30}, "only one of bpp and psnr"),
        ({"bpp": float("nan")}, "bpp must be over 0"),
        ({"max_error": -1}, "max_error must be a whole number"),
        ({"tile": 100}, "tile 100 is not one of 32"),
        ({"criterion": "luck"}, "not one of gradient, cielab"),
    ],
)
def test_bad_options_are_refused_with_the_cause(options, cause):
    with pytest.raises(SidelightError, match=cause):
        lar.encode(photo()[:40, :40], **options)


@pytest.mark.parametrize(
    ("make_pixels", "cause"),
    [
        (lambda: np.zeros((4, 4)), "not float64"),
        (lambda: np.zeros((4, 4, 5), np.uint8), "1 to 4"),
        (lambda: np.zeros((0, 4), np.uint8), "no pixels"),
        (lambda: np.broadcast_to(np.uint8(0), (40_000, 40_000)), "1000 megapixels"),
        (lambda: lar.Picture(np.full((2, 2), 4096, np.uint16), bits=12), "4096 does not fit"),
    ],
)
def test_bad_pixels_are_refused_with_the_cause(make_pixels, cause):
    with pytest.raises(SidelightError, match=cause):
        lar.encode(make_pixels())
