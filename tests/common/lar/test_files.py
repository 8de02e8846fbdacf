"""Other formats in and out, and the Pillow plugin."""

import io

import cv2
import numpy as np
import pytest
from PIL import Image, ImageOps

from sidelight import lar
from sidelight.errors import SidelightError
from tests.support.pictures import PROFILE, claiming, noise, opened, photo, psnr, saved


@pytest.fixture
def read(tmp_path):
    def read(data):
        (tmp_path / "no-suffix").write_bytes(data)
        return lar.read_picture(tmp_path / "no-suffix")

    return read


@pytest.mark.parametrize("format", ["JPEG", "PNG", "TIFF", "WEBP"])
@pytest.mark.parametrize("orientation", range(1, 9))
def test_exif_orientation_is_applied_once(read, format, orientation):
    (exif := Image.Exif())[0x0112] = orientation
    data = saved(photo()[:20, :30], format, exif=exif, icc_profile=PROFILE)
    picture = read(data)
    assert np.array_equal(picture.pixels, ImageOps.exif_transpose(opened(data)))
    assert (picture.width, picture.icc_profile) == (30 if orientation < 5 else 20, PROFILE)


@pytest.mark.parametrize("format", ["JPEG", "TIFF"])
def test_cmyk_has_the_right_colours(read, format):
    options = {"quality": 98} if format == "JPEG" else {}
    picture = read(saved(Image.fromarray(photo()).convert("CMYK"), format, **options))
    assert psnr(picture.pixels, photo()) > 38


@pytest.mark.parametrize(
    ("mode", "format", "clear", "wanted"),
    [("P", "PNG", 3, "RGBA"), ("P", "PNG", bytes(range(9)), "RGBA"), ("P", "GIF", 3, "RGBA"),
     ("P", "PNG", None, "RGB"), ("L", "PNG", 90, "LA"), ("RGB", "PNG", (0, 0, 0), "RGBA"),
     ("1", "PNG", None, "L"), ("LA", "PNG", None, "LA"), ("RGB", "BMP", None, "RGB")],
)  # fmt: skip
def test_colours_and_transparency_are_kept(read, mode, format, clear, wanted):
    image = Image.fromarray(photo() // 90 * 90).convert(mode, palette=Image.Palette.ADAPTIVE)
    data = saved(image, format, **({} if clear is None else {"transparency": clear}))
    assert np.array_equal(read(data).pixels, opened(data).convert(wanted))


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
def test_sixteen_bits_are_read_whole(read, suffix, channels):
    pixels = noise((40, 33, channels), 16)
    options = [cv2.IMWRITE_JPEG2000_COMPRESSION_X1000, 1000] if suffix == ".jp2" else []
    _, data = cv2.imencode(
        suffix, pixels[..., [2, 1, 0, 3][:channels]] if channels > 1 else pixels, options
    )
    assert np.array_equal(np.atleast_3d(read(data.tobytes()).pixels), pixels)


@pytest.mark.parametrize("channels", [1, 2, 3, 4])
@pytest.mark.parametrize("bits", [8, 16])
def test_png_keeps_everything(tmp_path, channels, bits):
    picture = lar.Picture(noise((7, 5, channels), bits), PROFILE)
    lar.write_picture(picture, tmp_path / "a.PNG")
    back = lar.read_picture(tmp_path / "a.PNG")
    assert np.array_equal(back.pixels, picture.pixels)
    assert back.icc_profile == PROFILE


@pytest.mark.parametrize(
    ("name", "channels", "bits", "cause"),
    [("a.jpg", 4, 8, "transparency"), ("a.webp", 3, 16, "16 bits"), ("a.xyz", 3, 8, "must end in")],
)
def test_a_format_that_would_lose_something_is_refused(tmp_path, name, channels, bits, cause):
    with pytest.raises(SidelightError, match=cause):
        lar.write_picture(lar.Picture(noise((4, 4, channels), bits)), tmp_path / name)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("make", "cause"),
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
def test_a_bad_file_is_refused_by_its_cause(read, make, cause):
    with pytest.raises(SidelightError, match=cause):
        read(make())


@pytest.mark.parametrize("format", ["PNG", "TIFF"])
def test_pillows_own_limit_is_not_ours_and_is_left_as_it_was(read, monkeypatch, format):
    monkeypatch.setattr(Image, "MAX_IMAGE_PIXELS", 60_000)
    monkeypatch.setattr("sidelight.images.picture._STRIP_PIXELS", 10_000)
    assert read(saved(noise((400, 400)), format)).width == 400
    assert Image.MAX_IMAGE_PIXELS == 60_000


def test_of_an_animation_the_first_picture_is_taken_with_a_warning(read):
    data = saved(photo(), save_all=True, append_images=[Image.new("RGB", (400, 272))])
    with pytest.warns(UserWarning, match="only the first"):
        assert (read(data).pixels == photo()).all()


@pytest.mark.parametrize("mode", ["L", "LA", "RGB", "RGBA", "I;16"])
def test_pillow_saves_and_opens_lar(tmp_path, mode):
    image = Image.fromarray(noise((9, 7), 16) if mode == "I;16" else photo()).convert(mode)
    image.save(tmp_path / "a.lar", icc_profile=PROFILE)
    with Image.open(tmp_path / "a.lar") as back:
        assert (back.format, back.mode, back.info["icc_profile"]) == ("LAR", mode, PROFILE)
        assert back.tobytes() == image.tobytes()


@pytest.mark.filterwarnings("error")
def test_pillow_passes_options_on_and_reads_only_coarse_layers_for_a_thumbnail():
    data = saved(photo(), "LAR", bpp=2)
    assert len(data) == pytest.approx(400 * 272 / 4, rel=0.03)
    thumbnail = Image.open(io.BytesIO(data[: len(data) // 2]))
    thumbnail.thumbnail((50, 34))
    assert psnr(thumbnail, Image.fromarray(photo()).resize((50, 34))) > 35
    with pytest.warns(lar.DamageWarning):
        opened(data[: len(data) // 2]).load()
