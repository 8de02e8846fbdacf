"""An answer that is made in pieces is the one that Pillow makes of the whole."""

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
from sidelight_server.iiif.render import ImageRenderer, PixelFormat, largest_area, level_for
from tests.support.pictures import noise, opened, photo, psnr

LANCZOS = Image.Resampling.LANCZOS
PART = (33, 21, 334, 222)


def drawn(pixels, path, check=lambda: None):
    picture = lar.Picture(pixels)
    request = parse_image_request(
        *path.split("/"), Rect(0, 0, picture.width, picture.height), 10**6
    )
    rendering = ImageRenderer(request, 0, PixelFormat(picture.channels, picture.bits))

    def decode(region):
        assert np.less_equal(region[2:], rendering.source_piece).all()
        return lar.Picture(pixels[region.slices])

    return rendering.run(decode, check)


@pytest.fixture
def small_pieces(monkeypatch):
    monkeypatch.setattr(render, "SCALED_SIDE", 64)
    monkeypatch.setattr(render, "_TURNED_SIDE", 50)


@pytest.mark.parametrize(
    ("path", "whole"),
    [
        ("max/0", lambda part: part),
        ("^450,350/0", lambda part: part.resize((450, 350), LANCZOS)),
        ("200,131/180", lambda part: part.resize((200, 131), LANCZOS).rotate(180)),
        ("300,3/0", lambda part: part.resize((300, 3), LANCZOS)),
        ("2,200/0", lambda part: part.resize((2, 200), LANCZOS)),
        ("max/!90", lambda part: ImageOps.mirror(part).rotate(-90, expand=True)),
        ("max/270", lambda part: part.rotate(90, expand=True)),
        ("max/22.5", lambda part: part.convert("RGBA").rotate(-22.5, Image.BICUBIC, expand=True)),
    ],
)
def test_pieces_leave_no_seams(small_pieces, path, whole):
    found = opened(drawn(photo(), f"33,21,301,201/{path}/default.png"))
    wanted = whole(Image.fromarray(photo()).crop(PART))
    assert found.size == wanted.size
    assert np.abs(np.asarray(found, int) - wanted).max() <= 2


def test_sixteen_bits_are_exact_across_pieces(small_pieces, tmp_path):
    pixels = noise((70, 130, 3), 16)
    (tmp_path / "a.png").write_bytes(drawn(pixels, "1,2,129,68/max/0/default.png"))
    assert np.array_equal(lar.read_picture(tmp_path / "a.png").pixels, pixels[2:, 1:])


def test_a_large_gif_has_the_pictures_colours():
    assert psnr(opened(drawn(photo(), "full/max/0/default.gif")).convert("RGB"), photo()) > 36


def test_the_work_can_be_stopped_while_it_is_coded():
    checks = []

    def check():
        checks.append(None)
        if len(checks) > 2:  # the first is for the only piece
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        drawn(photo(), "full/max/0/default.png", check)


def resident(field):
    return 1024 * int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1])


@pytest.mark.parametrize(
    "path", ["^4000,/0/default.jpg", "^1400,/30/gray.tif", "^30000,1/0/default.png"]
)
def test_an_answer_takes_no_more_memory_than_it_claims(path):
    decoder = lar.Decoder(lar.encode(noise((700, 700, 3))), threads=1)
    request = parse_image_request("full", *path.split("/"), Rect(0, 0, 700, 700), 10**8)
    rendering = ImageRenderer(request, 0, PixelFormat(3, 8))
    claimed = rendering.memory(decoder.working_memory(0, request.region, *rendering.source_piece))
    release_free_memory()
    Path("/proc/self/clear_refs").write_text("5")  # which resets the peak
    before = resident("VmRSS")
    rendering.run(lambda region: decoder.decode(0, region).picture, lambda: None)
    assert resident("VmHWM") - before <= claimed


@given(
    st.integers(200, 30_000),
    st.integers(200, 30_000),
    st.builds(PixelFormat, st.integers(1, 4), st.sampled_from([8, 16])),
    st.integers(30, 1000),
    st.sampled_from(["jpg", "png", "tif"]),
)
def test_the_largest_size_that_is_offered_fits_in_the_memory(width, height, pixels, mb, format):
    area = largest_area(pixels, mb * 10**6)
    request = parse_image_request(
        "full", "max", "!90", f"default.{format}", Rect(0, 0, width, height), area
    )
    assert ImageRenderer(request, level_for(request, 15, area), pixels).memory(0) <= mb * 10**6
