"""Files of other formats are read with all that they hold, or refused with the cause."""

import cv2
import numpy as np
import pytest
from PIL import Image, ImageOps

from sidelight import lar
from sidelight.errors import SidelightError
from sidelight.images.reading import read_picture
from tests.support.pictures import PROFILE, claiming, noise, opened, photo, psnr, saved

EXIF_ORIENTATION = 0x0112


@pytest.fixture
def read(tmp_path):
    """Read bytes from a file whose name does not reveal the format."""

    def read(data):
        (tmp_path / "no-suffix").write_bytes(data)
        return read_picture(tmp_path / "no-suffix")

    return read


@pytest.mark.parametrize("format", ["JPEG", "PNG", "TIFF", "WEBP"])
@pytest.mark.parametrize("orientation", range(1, 9))
def test_exif_orientation_is_applied_once(read, format, orientation):
    exif = Image.Exif()
    exif[EXIF_ORIENTATION] = orientation
    data = saved(photo()[:20, :30], format, exif=exif, icc_profile=PROFILE)
    picture = read(data)
    assert np.array_equal(picture.pixels, ImageOps.exif_transpose(opened(data)))
    assert picture.width == (30 if orientation < 5 else 20)
    assert picture.icc_profile == PROFILE


@pytest.mark.parametrize("format", ["JPEG", "TIFF"])
def test_cmyk_has_the_right_colours(read, format):
    options = {"quality": 98} if format == "JPEG" else {}
    picture = read(saved(Image.fromarray(photo()).convert("CMYK"), format, **options))
    assert psnr(picture.pixels, photo()) > 38


@pytest.mark.parametrize(
    ("mode", "format", "transparency", "expected_mode"),
    [
        ("P", "PNG", 3, "RGBA"),
        ("P", "PNG", bytes(range(9)), "RGBA"),
        ("P", "GIF", 3, "RGBA"),
        ("P", "PNG", None, "RGB"),
        ("L", "PNG", 90, "LA"),
        ("RGB", "PNG", (0, 0, 0), "RGBA"),
        ("1", "PNG", None, "L"),
        ("LA", "PNG", None, "LA"),
        ("RGB", "BMP", None, "RGB"),
    ],
)
def test_colours_and_transparency_are_kept(read, mode, format, transparency, expected_mode):
    image = Image.fromarray(photo() // 90 * 90).convert(mode, palette=Image.Palette.ADAPTIVE)
    options = {} if transparency is None else {"transparency": transparency}
    data = saved(image, format, **options)
    assert np.array_equal(read(data).pixels, opened(data).convert(expected_mode))


@pytest.mark.parametrize(
    ("suffix", "channels"),
    [
        (".png", 1),
        (".png", 3),
        (".png", 4),
        (".tif", 1),
        (".tif", 3),
        (".pgm", 1),
        (".ppm", 3),
        (".jp2", 3),
    ],
)
def test_all_sixteen_bits_are_read(read, suffix, channels):
    pixels = noise((40, 33, channels), 16)
    in_opencv_order = pixels[..., [2, 1, 0, 3][:channels]] if channels > 1 else pixels
    options = [cv2.IMWRITE_JPEG2000_COMPRESSION_X1000, 1000] if suffix == ".jp2" else []
    _, data = cv2.imencode(suffix, in_opencv_order, options)
    assert np.array_equal(np.atleast_3d(read(data.tobytes()).pixels), pixels)


@pytest.mark.parametrize(
    ("make_file", "cause"),
    [
        (lambda: b"", "not an image"),
        (lambda: b"%!PS-Adobe-3.0 EPSF-3.0\n%%BoundingBox: 0 0 9 9\n", "not an image"),
        (lambda: saved(photo())[:9000], "damaged"),
        (lambda: saved(photo(), "JPEG")[:4000], "damaged"),
        (lambda: claiming(40_000, 40_000), "40000x40000 is over the limit"),
        (lambda: saved(np.full((2, 2), 0.5, np.float32), "TIFF"), "not whole numbers"),
        (lambda: lar.encode(photo())[:20], "cut short inside its header"),
    ],
)
def test_a_bad_file_is_refused_with_its_cause(read, make_file, cause):
    with pytest.raises(SidelightError, match=cause):
        read(make_file())


@pytest.mark.parametrize("format", ["PNG", "TIFF"])
def test_pillows_size_limit_does_not_apply_and_is_left_as_it_was(read, monkeypatch, format):
    monkeypatch.setattr(Image, "MAX_IMAGE_PIXELS", 60_000)
    monkeypatch.setattr("sidelight.images.picture.CONVERSION_BAND_PIXELS", 10_000)
    assert read(saved(noise((400, 400)), format)).width == 400
    assert Image.MAX_IMAGE_PIXELS == 60_000


def test_an_animation_gives_its_first_picture_with_a_warning(read):
    data = saved(photo(), save_all=True, append_images=[Image.new("RGB", (400, 272))])
    with pytest.warns(UserWarning, match="only the first"):
        assert (read(data).pixels == photo()).all()
