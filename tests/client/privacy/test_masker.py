import numpy as np
import pytest
from PIL import Image

from sidelight import lar
from sidelight.errors import SidelightError
from sidelight.media.frame import from_array, resize, to_rgb
from sidelight.rect import Rect
from sidelight_client import Privacy, Region, Stills
from sidelight_client.privacy.masker import FILL, MaskedFrame, Masker
from sidelight_client.stills.coding import code_still
from tests.support.footage import carphone, crossing, psnr
from tests.support.private_clip import KEYS, SEALING_KEY, PrivateClip

FACE = Rect(50, 30, 60, 70)


def still_of(masked, key=SEALING_KEY, **options):
    return code_still(masked, Stills(**options), key, 0).data


def rgb_carphone(with_noisy_face):
    frames = []
    for frame in carphone()[:12]:
        rgb = to_rgb(frame, frame.width, frame.height)
        if with_noisy_face:  # up to the region's very edge, and before the conversion to 4:2:0
            rgb[31:100, 51:110] = np.random.default_rng(frame.time_us).integers(0, 256, (69, 59, 3))
        frames.append(from_array(rgb, "rgb", frame.time_us))
    return frames


@pytest.mark.parametrize(
    "options", [{}, {"bitrate": 80_000}, {"scale": (110, 90)}, {"profile": "low-delay"}], ids=str
)
@pytest.mark.parametrize("region", ["51,31,59,69", "51,31 120,20 110,100 51,100"])
def test_scenes_that_differ_only_in_a_region_have_the_same_public_data(region, options):
    plain = PrivateClip(rgb_carphone(with_noisy_face=False), region, "motion", **options)
    noisy = PrivateClip(rgb_carphone(with_noisy_face=True), region, "motion", **options)
    assert plain.unsealed_data == noisy.unsealed_data
    assert plain.payloads[-1].size < noisy.payloads[-1].size or "bitrate" in options
    plain_still = lar.Decoder(still_of(plain.masked[5])).decode().picture
    noisy_still = lar.Decoder(still_of(noisy.masked[5])).decode().picture
    assert np.array_equal(plain_still.pixels, noisy_still.pixels)


@pytest.mark.parametrize("look", ["flat", "pixelate", "signs", "permute"])
def test_every_mask_style_hides_the_region_and_the_key_restores_it(look):
    clip = PrivateClip(carphone(), str(FACE), look=look)
    original = [frame.crop(FACE) for frame in carphone()]
    masked = [frame.crop(FACE) for frame in clip.public]
    restored = [frame.crop(FACE) for frame in clip.restored_frames()]
    assert psnr(masked, original) < 27
    assert psnr(restored, original) > 33
    assert np.array_equal(clip.public[3].y[:, :50], carphone()[3].y[:, :50])
    assert (masked[3].y == FILL).all() == (look == "flat")
    assert abs(masked[3].y.mean() - original[3].y.mean()) < 1 or look == "flat"


def test_a_pixel_belongs_to_the_first_region_that_covers_it():
    clip = PrivateClip(carphone()[:3], "a=40,40,40,40", "b=60,40,60,40")
    with_only_b = clip.restored_frames(KEYS.narrowed("porch", ["b"]))[2]
    assert (with_only_b.y[40:80, 40:80] == FILL).all()
    assert (with_only_b.y[40:80, 80:120] == FILL).mean() < 0.1


def test_a_remote_region_is_always_flat_and_removing_it_leaves_the_local_ones():
    masker = Masker(Privacy(regions=["40,40,40,40"], look="pixelate"), b"")
    masker.set_remote_regions([Region.rectangle(0, 0, 60 / 176, 1, in_shares=True)])
    assert (masker.mask(carphone()[0]).public.y[:, :60] == FILL).all()
    masker.set_remote_regions(())
    assert [region.mask.count for region in masker.mask(carphone()[0]).regions] == [400]


def test_regions_follow_motion_and_a_detectors_boxes():
    def boxes_until_frame_25(number):
        return [(4 * number - 0.5, 32, 33, 32)] if number < 25 else []

    frames = crossing(30, speed=4)
    by_motion = PrivateClip(frames, "motion")
    by_detector = PrivateClip(frames, boxes=boxes_until_frame_25)
    for clip in (by_motion, by_detector):
        for number in range(2, 25):
            assert (clip.public[number].y[32:64, 4 * number : 4 * number + 32] == FILL).all()
        assert np.array_equal(clip.public[20].y[:16], frames[20].y[:16])
        assert psnr(clip.restored_frames(), frames) > 33
    assert np.array_equal(by_detector.restored_frames()[27].y, frames[27].y)


def test_a_malformed_box_is_refused():
    with pytest.raises(SidelightError, match="x, y, width and height"):
        PrivateClip(crossing(1), boxes=lambda _: [(0, 0, float("nan"), 4)])


def test_a_region_keeps_its_place_when_the_size_changes():
    frames = carphone()[:3] + [resize(frame, 352, 288) for frame in carphone()[3:6]]
    clip = PrivateClip(frames, str(FACE))
    assert (clip.public[5].y[FACE.doubled().slices] == FILL).all()
    assert psnr(clip.restored_frames(), frames) > 36


@pytest.mark.parametrize("is_rgb", [False, True])
def test_a_still_opens_to_the_sensors_exact_pixels(is_rgb):
    frame = from_array(to_rgb(carphone()[0], 176, 144), "rgb", 0) if is_rgb else carphone()[0]
    (masked,) = PrivateClip([frame], "40,10 150,60 30,140", "b=0,0,61,61").masked
    sealed = still_of(masked, public_level=2)
    exact = lar.decode(still_of(MaskedFrame.unmasked(frame), key=None)).pixels
    assert np.array_equal(lar.decode(sealed, keys=KEYS).pixels, exact)
    assert lar.Decoder(sealed).decode().whole_from == 2


def test_a_mask_image_is_white_or_opaque_where_it_hides(tmp_path):
    grey = np.zeros((10, 10), np.uint8)
    grey[:5, 2:4] = 255
    Image.fromarray(grey).save(tmp_path / "white.png")
    Image.fromarray(np.dstack([np.zeros_like(grey), grey])).save(tmp_path / "opaque.png")
    for name in ("white.png", "opaque.png"):
        squares = Region.parse(f"w = {name}", tmp_path).rasterise(100, 60)
        assert np.array_equal(squares, Region.parse("20%, 0, 20%, 50%").rasterise(100, 60))
        assert squares.sum() == 150


@pytest.mark.parametrize(
    ("region", "cause"),
    [
        ("1,2,3", "is not X,Y,W,H"),
        ("1,2 30,40", "is not X,Y,W,H"),
        ("1,2,0,4", "no width"),
        ("0.1,0.1,0.5,0.5", "write shares as"),
        ("10%,10,20%,20%", "mixes"),
        ("0,0 5,5 9,9", "one line"),
        ("mask.png", "no such file"),
        ("a b=1,2,3,4", "will not do"),
        ("picture=1,2,3,4", "cannot be named"),
        ("200,0,10,10", "outside the picture of 176x144"),
    ],
)
def test_a_region_that_would_hide_nothing_is_an_error(region, cause):
    with pytest.raises(SidelightError, match=cause):
        PrivateClip(carphone()[:1], region)
