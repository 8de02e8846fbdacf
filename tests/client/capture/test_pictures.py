"""Interlacing, HDR, the pixels' shape, and the view that flags choose."""

from dataclasses import replace
from fractions import Fraction

import av
import numpy as np
import pytest

from sidelight.errors import SidelightError
from sidelight.media.frame import Colours, from_array, to_av, to_rgb
from sidelight.rect import Rect
from sidelight.shape import Page
from sidelight_client.capture import Capture
from sidelight_client.capture.decoding import Deinterlace
from sidelight_client.capture.geometry import Flip, PixelSquarer, Viewport
from sidelight_client.privacy.masker import Masker
from sidelight_client.privacy.options import Privacy
from tests.support.footage import crossing, frames_of, read, write_video, write_y4m


def y4m_with(path, frames, tags):
    data = write_y4m(path, frames).read_bytes()
    path.write_bytes(data.replace(b"Ip A1:1", tags, 1))
    return path


@pytest.mark.parametrize(
    ("tags", "mode", "is_combed"),
    [
        (b"It", "auto", False),
        (b"It", "never", True),
        (b"Ip", "auto", True),
        (b"Ip", "always", False),
    ],
)
def test_interlaced_video_loses_its_combs_and_no_frame(tmp_path, tags, mode, is_combed):
    lumas = np.full((5, 48, 128), 40)
    for number, luma in enumerate(lumas):
        for field in (0, 1):
            left = 10 * (2 * number + field)
            luma[field::2, left : left + 20] = 220
    path = y4m_with(tmp_path / "a.y4m", frames_of(lumas), tags)
    with Capture(str(path), deinterlace=Deinterlace(mode)).open() as source:
        frames = list(source.frames)
    assert [frame.time_us for frame in frames] == [66_666 * number for number in range(5)]
    luma = frames[2].y.astype(int)
    assert (abs(luma[0::2] - luma[1::2]).max() > 60) == is_combed


def encoded_light(light, transfer):
    """From linear light, where 1 is diffuse white, by ITU-R BT.2100 and BT.2408."""
    if transfer == 16:
        power = (203 * light / 10_000) ** 0.1593017578125
        return ((0.8359375 + 18.8515625 * power) / (1 + 18.6875 * power)) ** 78.84375
    display = 0.203 * light
    scene = display * (display @ [0.2627, 0.678, 0.0593]) ** (-0.2 / 1.2)
    high = 0.17883277 * np.log(np.maximum(12 * scene - 0.28466892, 1e-9)) + 0.55991073
    return np.where(scene <= 1 / 12, np.sqrt(3 * scene), high)


@pytest.mark.parametrize("transfer", [16, 18], ids=["PQ", "HLG"])
def test_hdr_colours_come_out_as_they_would_in_bt709(tmp_path, transfer):
    wanted = np.array([200, 60, 50])
    to_bt2020 = [[0.6274, 0.3293, 0.0433], [0.0691, 0.9195, 0.0114], [0.0164, 0.088, 0.8956]]
    red, _, blue = signal = encoded_light(to_bt2020 @ (wanted / 255) ** 2.4, transfer)
    luma = signal @ [0.2627, 0.678, 0.0593]
    codes = 64 + 876 * luma, 512 + 896 * (blue - luma) / 1.8814, 512 + 896 * (red - luma) / 1.4746
    picture = av.VideoFrame(32, 32, "yuv420p10le")
    for plane, code in zip(picture.planes, codes, strict=True):
        np.frombuffer(plane, np.uint16)[:] = round(code)
    with av.open(tmp_path / "a.mkv", "w") as container:
        stream = container.add_stream("ffv1", 15, width=32, height=32, pix_fmt="yuv420p10le")
        for tagged in (stream.codec_context, picture):
            tagged.colorspace, tagged.color_primaries, tagged.color_trc = 9, 9, transfer
        container.mux([*stream.encode(picture), *stream.encode(None)])
    (frame,) = read(tmp_path / "a.mkv")
    assert frame.colours is Colours.BT709
    assert to_rgb(frame, 32, 32)[16, 16].tolist() == pytest.approx(wanted, abs=25)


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
        hider = Masker(Privacy(regions=["50,20,30,20"]), b"")
        return hider.mask(PixelSquarer()(frame), stored_size=(96, 64)).public

    assert all(map(np.array_equal, public((255, 0, 0)).planes, public((0, 255, 255)).planes))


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
