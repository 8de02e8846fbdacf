import hashlib
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sidelight import lar
from sidelight.errors import SidelightError
from sidelight.lar.command import describe
from sidelight.lar.encoder import LarOptions, PyramidEncoder, encode_frame
from sidelight.lar.rate_control import LaplacianModel
from sidelight.lar.upsampling import enlarge
from tests.support.footage import carphone
from tests.support.pictures import PROFILE, noise, opened, photo, psnr, saved

sides = st.integers(1, 9) | st.integers(60, 140)


@settings(max_examples=60)
@given(sides, sides, st.integers(1, 4), st.integers(8, 16), st.sampled_from([0, 0, 1, 7, 4095]))
def test_no_value_is_further_off_than_allowed(height, width, channels, bits, max_error):
    picture = lar.Picture(noise((height, width, channels), bits, width), PROFILE, bits)
    decoded = lar.decode(lar.encode(picture, max_error=max_error, tile=64))
    assert (decoded.bits, decoded.icc_profile) == (bits, PROFILE)
    assert (decoded.pixels.shape, decoded.pixels.dtype) == (
        picture.pixels.shape,
        picture.pixels.dtype,
    )
    off = np.atleast_3d(np.abs(decoded.pixels.astype(int) - picture.pixels))
    assert off.max() <= max_error
    assert channels % 2 or not off[..., -1].any()


def test_a_photograph_is_smaller_than_as_png_and_than_lossless_jpeg_2000():
    size = len(lar.encode(photo()))
    assert size < 0.9 * len(saved(photo(), optimize=True))
    assert size < len(saved(photo(), "JPEG2000", mct=1))
    assert len(lar.encode(photo(), max_error=2)) < 0.7 * size


def test_the_file_is_the_same_on_any_number_of_threads():
    assert lar.encode(photo(), bpp=1, tile=64, threads=1) == lar.encode(
        photo(), bpp=1, tile=64, threads=3
    )


@pytest.mark.parametrize("bpp", [0.25, 1, 3])
def test_a_size_is_met_from_below_at_about_jpeg_2000s_quality(bpp):
    data = lar.encode(photo(), bpp=bpp)
    assert 0.97 <= 8 * len(data) / photo()[..., 0].size / bpp <= 1
    rival = saved(photo(), "JPEG2000", irreversible=True, mct=1, quality_layers=[1.25 * 24 / bpp])
    assert psnr(lar.decode(data).pixels, photo()) > psnr(opened(rival), photo())


@pytest.mark.parametrize(("bits", "target"), [(8, 28), (8, 44), (12, 38), (16, 35)])
def test_a_psnr_is_met_from_above(bits, target):
    picture = lar.Picture(photo()).with_bits(bits)
    decoded = lar.decode(lar.encode(picture, psnr=target))
    assert target <= psnr(decoded.pixels, picture.pixels, 2**bits - 1) <= target + 0.2


def test_the_laplacian_model_is_near_on_laplacian_noise():
    values = 128 + np.random.default_rng(0).laplace(0, 8, (256, 256))
    coder = PyramidEncoder.lossy(lar.Picture(values.clip(0, 255).astype(np.uint8)), LarOptions())
    model = LaplacianModel(coder.pyramid, coder.weights)
    for step in (4, 12):
        error, file = coder.encode_and_measure(step)
        assert model.bits(step) == pytest.approx(8 * len(file), rel=0.3)
        assert model.squared_error(step) == pytest.approx(error, rel=0.3)


@pytest.mark.parametrize("quality", [{"bpp": 23}, {"psnr": 90}, {"size": 10**7}])
def test_a_target_that_lossless_coding_meets_gets_it(quality):
    assert lar.encode(photo(), **quality) == lar.encode(photo())


@pytest.mark.parametrize(
    "pixels", [np.full((90, 70, 3), 9, np.uint8), noise((1, 1)), noise((1, 300, 3))]
)
def test_targets_hold_on_pictures_with_nothing_to_model(pixels):
    assert len(lar.encode(pixels, size=900)) <= 900
    assert psnr(lar.decode(lar.encode(pixels, psnr=30)).pixels, pixels) >= 30


def test_a_pattern_does_not_run_on_into_the_smooth_area_below_it():
    pixels = 120 + noise((256, 256)) % 3
    pixels[:8] += np.tile(np.uint8([20, 0, 0, 20]), 64)
    decoded = lar.decode(PyramidEncoder.lossy(lar.Picture(pixels), LarOptions()).encode(20)).pixels
    assert np.abs(decoded[32:].astype(int) - pixels[32:]).max() <= 4


def test_lossy_coding_keeps_alpha_exact_and_cheap():
    alpha = np.where(np.indices((272, 400)).sum(0) < 60, 0, 255).astype(np.uint8)
    data = lar.encode(np.dstack([photo(), alpha]), psnr=36)
    assert (lar.decode(data).pixels[..., 3] == alpha).all()
    assert len(data) < len(lar.encode(photo(), psnr=36)) + 2500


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
def test_bad_options_are_named(options, cause):
    with pytest.raises(SidelightError, match=cause):
        lar.encode(photo()[:40, :40], **options)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: np.zeros((4, 4)), "not float64"),
        (lambda: np.zeros((4, 4, 5), np.uint8), "1 to 4"),
        (lambda: np.zeros((0, 4), np.uint8), "no pixels"),
        (lambda: np.broadcast_to(np.uint8(0), (40_000, 40_000)), "1000 megapixels"),
        (lambda: lar.Picture(np.full((2, 2), 4096, np.uint16), bits=12), "4096 does not fit"),
    ],
)
def test_bad_pixels_are_named(make, cause):
    with pytest.raises(SidelightError, match=cause):
        lar.encode(make())


@pytest.mark.parametrize("quality", [{}, {"bpp": 1}])
def test_any_region_at_any_level_is_that_part_of_the_whole(quality):
    decoder, random = (
        lar.Decoder(lar.encode(photo(397, 271), tile=64, **quality)),
        np.random.default_rng(0),
    )
    for level in range(decoder.layout.top_level + 1):
        whole = decoder.decode(level).picture.pixels
        assert whole.shape[:2] == (-(-271 >> level), -(-397 >> level))
        for _ in range(4):
            region = lar.Rect(*random.integers((0, 0, 1, 1), (397, 271, 200, 200)).tolist())
            part = decoder.decode(level, region).picture.pixels
            assert np.array_equal(part, whole[region.halved(level).slices])


def test_a_level_is_the_local_mean():
    means = photo().reshape(34, 8, 50, 8, 3).mean(axis=(1, 3))
    assert psnr(lar.decode(lar.encode(photo()), 3).pixels, means) > 50


def test_what_a_region_reads_does_not_grow_with_the_picture():
    read = []
    for copies in (2, 10):
        decoder = lar.Decoder(
            lar.encode(np.tile(photo()[:256, :256, 1], (copies, copies)), tile=64)
        )
        assert (
            decoder.decode(0, (70, 70, 100, 100)).picture.pixels == photo()[70:170, 70:170, 1]
        ).all()
        read.append(decoder.file.bytes_read)
    assert read[1] < 1.3 * read[0]
    assert read[1] < 0.01 * decoder.file.size


def test_the_flat_layer_holds_the_edges_and_cielab_sees_them_as_the_eye_does():
    def flat_bytes(other, criterion):
        pixels = np.where(noise((64, 64, 1)) > 127, np.uint8([0, 255, 0]), np.uint8(other))
        layers = describe(lar.Decoder(lar.encode(pixels, criterion=criterion)).file)["layers"]
        assert len(layers) == 2 * 6
        return layers[-2]["bytes"] / (layers[-2]["bytes"] + layers[-1]["bytes"])

    # Some red is hard to see in a bright green; the same step in the green is plain.
    assert flat_bytes([60, 255, 0], "gradient") > 0.9 > 0.1 > flat_bytes([60, 255, 0], "cielab")
    assert flat_bytes([0, 215, 0], "cielab") > 0.9 > 0.1 > flat_bytes([0, 215, 0], "gradient")


def test_a_video_frames_own_samples_are_kept():
    frame = carphone()[0]
    decoder = lar.Decoder(encode_frame(frame, LarOptions()))
    y, u, v = np.moveaxis(decoder.decode(as_stored=True).picture.pixels, 2, 0)
    assert all(map(np.array_equal, (y, u[::2, ::2], v[1::2, 1::2]), frame.planes))
    assert decoder.file.size < 0.7 * len(lar.encode(decoder.decode().picture))


def test_enlarging_beats_bicubic_and_keeps_each_blocks_mean():
    small = opened(saved(photo())).reduce(2)
    large = enlarge(np.asarray(small), 255)
    assert psnr(large, photo()) > psnr(small.resize((400, 272)), photo())
    assert psnr(large.reshape(136, 2, 200, 2, 3).mean(axis=(1, 3)), small) > 55


@pytest.mark.parametrize(
    "path", sorted(Path(__file__).parent.glob("stored/*.lar")), ids=lambda p: p.stem
)
def test_stored_files_still_give_the_pixels_that_they_are_named_after(path):
    digest = hashlib.sha256(lar.decode(path).pixels.tobytes()).hexdigest()
    assert path.stem.endswith(digest[:12])
