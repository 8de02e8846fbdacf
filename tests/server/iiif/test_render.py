"""A picture that is rendered in patches is the one that Pillow makes of the whole."""

import re
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image, ImageOps

from sidelight import lar
from sidelight.allocator import release_free_memory
from sidelight.rect import Rect
from sidelight_server.iiif import render
from sidelight_server.iiif.protocol import parse_image_request
from sidelight_server.iiif.render import ImageRenderer, PixelFormat, level_for, max_area_within
from tests.support.pictures import noise, opened, photo, psnr

LANCZOS = Image.Resampling.LANCZOS
TOP_LEVEL = 15


def parse(path, width, height, max_area=10**6):
    return parse_image_request(*path.split("/"), Rect(0, 0, width, height), max_area)


def rendered(pixels, path, check=lambda: None):
    picture = lar.Picture(pixels)
    request = parse(path, picture.width, picture.height)
    renderer = ImageRenderer(request, 0, PixelFormat(picture.channels, picture.bits))

    def decode(region):
        max_width, max_height = renderer.max_source_size
        assert region.width <= max_width
        assert region.height <= max_height
        return lar.Picture(pixels[region.slices])

    return renderer.render(decode, check)


def process_memory(field):
    """Return a field of /proc/self/status, in bytes."""
    kilobytes = re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1]
    return 1024 * int(kilobytes)


@pytest.fixture
def small_patches(monkeypatch):
    monkeypatch.setattr(render, "SCALED_PATCH_SIDE", 64)
    monkeypatch.setattr(render, "ROTATED_PATCH_SIDE", 50)


def test_the_level_is_the_coarsest_that_has_enough_pixels():
    def level(size, side=1001):
        return level_for(parse(f"full/{size}/0/default.jpg", side, side), TOP_LEVEL, 10**6)

    assert [level(f"{width},") for width in (502, 501, 251, 250, 2)] == [0, 1, 2, 2, 9]
    assert level("30000,2", side=30_000) == 4


@pytest.mark.parametrize(
    ("size_and_rotation", "with_pillow"),
    [
        ("max/0", lambda crop: crop),
        ("^450,350/0", lambda crop: crop.resize((450, 350), LANCZOS)),
        ("200,131/180", lambda crop: crop.resize((200, 131), LANCZOS).rotate(180)),
        ("300,3/0", lambda crop: crop.resize((300, 3), LANCZOS)),
        ("2,200/0", lambda crop: crop.resize((2, 200), LANCZOS)),
        ("max/!90", lambda crop: ImageOps.mirror(crop).rotate(-90, expand=True)),
        ("max/270", lambda crop: crop.rotate(90, expand=True)),
        ("max/22.5", lambda crop: crop.convert("RGBA").rotate(-22.5, Image.BICUBIC, expand=True)),
    ],
)
def test_patches_leave_no_seams(small_patches, size_and_rotation, with_pillow):
    found = opened(rendered(photo(), f"33,21,301,201/{size_and_rotation}/default.png"))
    expected = with_pillow(Image.fromarray(photo()).crop((33, 21, 334, 222)))
    assert found.size == expected.size
    assert np.abs(np.asarray(found, int) - expected).max() <= 2


def test_sixteen_bits_are_exact_across_patches(small_patches, tmp_path):
    pixels = noise((70, 130, 3), 16)
    (tmp_path / "a.png").write_bytes(rendered(pixels, "1,2,129,68/max/0/default.png"))
    assert np.array_equal(lar.read_picture(tmp_path / "a.png").pixels, pixels[2:, 1:])


def test_a_large_gif_has_the_pictures_colours():
    gif = opened(rendered(photo(), "full/max/0/default.gif"))
    assert psnr(gif.convert("RGB"), photo()) > 36


def test_the_work_can_be_stopped_while_the_file_is_encoded():
    checks = 0

    def check():
        nonlocal checks
        checks += 1
        if checks > 2:  # the first is for the only patch
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        rendered(photo(), "full/max/0/default.png", check)


@pytest.mark.parametrize(
    "path", ["^4000,/0/default.jpg", "^1400,/30/gray.tif", "^30000,1/0/default.png"]
)
def test_rendering_takes_no_more_memory_than_it_claims(path):
    decoder = lar.Decoder(lar.encode(noise((700, 700, 3))), threads=1)
    request = parse(f"full/{path}", 700, 700, max_area=10**8)
    renderer = ImageRenderer(request, 0, PixelFormat(3, 8))
    decoding = decoder.working_memory(0, request.region, *renderer.max_source_size)
    claimed = renderer.peak_memory(decoding)
    release_free_memory()
    Path("/proc/self/clear_refs").write_text("5")  # this resets the peak
    before = process_memory("VmRSS")
    renderer.render(lambda region: decoder.decode(0, region).picture, lambda: None)
    assert process_memory("VmHWM") - before <= claimed


@given(
    width=st.integers(200, 30_000),
    height=st.integers(200, 30_000),
    pixel_format=st.builds(PixelFormat, st.integers(1, 4), st.sampled_from([8, 16])),
    megabytes=st.integers(30, 1000),
    suffix=st.sampled_from(["jpg", "png", "tif"]),
)
def test_the_largest_size_that_is_offered_fits_in_the_memory(
    width, height, pixel_format, megabytes, suffix
):
    memory = megabytes * 10**6
    max_area = max_area_within(pixel_format, memory)
    request = parse(f"full/max/!90/default.{suffix}", width, height, max_area)
    renderer = ImageRenderer(request, level_for(request, TOP_LEVEL, max_area), pixel_format)
    assert renderer.peak_memory(0) <= memory
