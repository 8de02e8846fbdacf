from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest

from sidelight.errors import SidelightError
from sidelight.media.frame import from_array, to_av
from sidelight.rect import Rect
from sidelight.shape import Page
from sidelight_client.capture.geometry import Flip, PixelSquarer, Scaler, Viewport
from sidelight_client.privacy.masker import Masker
from sidelight_client.privacy.options import Privacy
from tests.support.footage import crossing, read, write_video
from tests.support.pictures import photo
from tests.support.sources import y4m_with


@pytest.mark.parametrize(
    ("name", "aspect", "size"),
    [("a.y4m", "4/3", (64, 32)), ("a.ts", "4/3", (64, 32)), ("a.mp4", "8/9", (48, 36))],
)
def test_pixels_that_are_not_square_are_stretched(tmp_path, name, aspect, size):
    def prepare(stream):
        stream.codec_context.sample_aspect_ratio = Fraction(aspect)

    if name == "a.y4m":
        path = y4m_with(tmp_path / name, crossing(1, 48, 32), b"A4:3")
    else:
        path = write_video(tmp_path / name, [np.zeros((32, 48, 3), np.uint8)] * 3, prepare=prepare)
    squared = PixelSquarer()(read(path)[0])
    assert (squared.width, squared.height) == size
    turned = PixelSquarer()(Viewport(rotate=90).of_frame(read(path)[0]))
    assert (turned.height, turned.width) == size


@pytest.mark.parametrize("aspect", ["16/11", "2", "8/9"])
def test_a_private_region_stays_on_its_part_of_the_scene_when_pixels_are_stretched(aspect):
    def public(secret):
        picture = np.full((64, 96, 3), 100, np.uint8)
        picture[20:40, 50:80] = secret
        frame = replace(from_array(picture, "rgb", 0).copy(), pixel_aspect=Fraction(aspect))
        masker = Masker(Privacy(regions=["50,20,30,20"]), b"")
        return masker.mask(PixelSquarer()(frame), stored_size=(96, 64)).public

    assert all(
        map(np.array_equal, public((255, 0, 0)).planes, public((0, 255, 255)).planes, strict=True)
    )


def test_the_view_turns_clockwise_then_flips_then_crops():
    picture = np.random.default_rng(0).integers(0, 256, (40, 60, 3), np.uint8)
    frame = from_array(picture, "rgb", 5)
    view = Viewport(90, Flip.VERTICAL, Rect(4, 10, 31, 20))
    seen = view.of_frame(frame)

    def by_hand(samples):
        return samples[::-1].swapaxes(0, 1)[::-1]

    assert np.array_equal(seen.y, by_hand(frame.y)[10:30, 4:35])
    assert np.array_equal(seen.v, by_hand(frame.v)[5:15, 2:18])
    assert np.array_equal(seen.original(), by_hand(picture)[10:30, 4:35])
    assert np.array_equal(view.of_page(Page.of(frame.y)).samples, seen.y)
    assert to_av(seen.planes).width == 31


def test_a_crop_keeps_to_its_part_of_the_scene_and_must_fit():
    view = Viewport(crop=Rect(8, 4, 32, 16))
    view.of_frame(crossing(1, 64, 48)[0])
    (large,) = crossing(1, 128, 96)
    assert np.array_equal(view.of_frame(large).y, large.y[8:40, 16:80])
    with pytest.raises(SidelightError, match="reaches outside the picture of 48x64"):
        Viewport(270, crop=Rect(0, 0, 64, 48)).of_frame(crossing(1, 64, 48)[0])


def test_video_is_shrunk_to_fit_and_never_enlarged():
    frame = from_array(photo(), "rgb", 0)
    scaled = [Scaler(box)(frame) for box in ((200, 200), (640, 68), (640, 360))]
    assert [(each.width, each.height) for each in scaled] == [(200, 136), (100, 68), (400, 272)]
