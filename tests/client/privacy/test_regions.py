"""Through the camera's own pipeline, and back through a veil."""

from dataclasses import replace

import numpy as np
import pytest
from PIL import Image

from sidelight import lar
from sidelight.coding import Coding
from sidelight.errors import SidelightError
from sidelight.keys import Keyring, LockedError
from sidelight.media.frame import from_array, resize, to_rgb
from sidelight.privacy.payload import GopPayload
from sidelight.privacy.restorer import RegionRestorer
from sidelight.protocol.privacy import PrivacyPolicy, write
from sidelight.rect import Rect
from sidelight_client import Privacy, Region, Stills
from sidelight_client.encoder.interface import LinkState
from sidelight_client.encoder.pipeline import EncodingPipeline
from sidelight_client.privacy.key_state import KeyState
from sidelight_client.privacy.masker import MaskedFrame, Masker
from sidelight_client.stills.coding import code_still
from tests.support.footage import INTERVAL_US, RATE, carphone, crossing, psnr

KEYS, RUN = Keyring.new(), 5
KEY = KEYS.for_sealing("porch")
FACE = Rect(50, 30, 60, 70)


class Filmed:
    def __init__(self, frames, *regions, look="flat", scale=None, boxes=None, start_s=0, **coding):
        hider, link = Masker(Privacy(regions=regions, look=look), b"seed"), LinkState()
        pipeline = EncodingPipeline(Coding(**coding), RATE, False, RUN, scale)
        self.hidden = [hider.mask(frame, boxes and boxes(n)) for n, frame in enumerate(frames)]
        self.groups = [
            g
            for own in self.hidden
            for g in pipeline.push(own, link, KEY, start_s + own.public.time_us / 1e6)
        ]
        self.groups += pipeline.flush(link)
        self.bundles = [
            GopPayload.parse(group.message.private_regions, group.time_us) for group in self.groups
        ]
        self.public = [resize(own.public, *scale) if scale else own.public for own in self.hidden]

    @property
    def on_the_link(self):
        """All that is not sealed."""
        return [
            (
                replace(g.message, private_regions=b""),
                [own.planes.tobytes() for own in g.layers if own],
            )
            for g in self.groups
        ]

    def restored(self, keys=KEYS, bundles=None, run=RUN, camera="porch"):
        (veil := RegionRestorer(run, camera)).add(self.bundles if bundles is None else bundles)
        return [veil.restore(frame, frame.time_us, keys) for frame in self.public]

    def frames(self, *given):
        return [own.frame for own in self.restored(*given)]


@pytest.mark.parametrize(
    "options", [{}, {"bitrate": 80_000}, {"scale": (110, 90)}, {"profile": "low-delay"}], ids=str
)
@pytest.mark.parametrize("shape", ["51,31,59,69", "51,31 120,20 110,100 51,100"])
def test_scenes_that_differ_only_in_a_region_have_the_same_public_side(shape, options):
    def filmed(is_noisy):
        frames = []
        for frame in carphone()[:12]:
            rgb = to_rgb(frame, frame.width, frame.height)
            if is_noisy:  # up to the region's very edge, and before the conversion to 4:2:0
                rgb[31:100, 51:110] = np.random.default_rng(frame.time_us).integers(
                    0, 256, (69, 59, 3)
                )
            frames.append(from_array(rgb, "rgb", frame.time_us))
        return Filmed(frames, shape, "motion", **options)

    a, b = filmed(False), filmed(True)
    assert a.on_the_link == b.on_the_link
    assert a.bundles[-1].size < b.bundles[-1].size or "bitrate" in options
    stills = [
        lar.Decoder(code_still(own.hidden[5], Stills(), KEY, 0)[0]).decode().picture.pixels
        for own in (a, b)
    ]
    assert np.array_equal(*stills)


@pytest.mark.parametrize("look", ["flat", "pixelate", "signs", "permute"])
def test_every_look_hides_the_region_and_the_key_brings_it_back(look):
    filmed, face = (
        Filmed(carphone(), str(FACE), look=look),
        [frame.crop(FACE) for frame in carphone()],
    )
    hidden, back = ([frame.crop(FACE) for frame in own] for own in (filmed.public, filmed.frames()))
    assert psnr(hidden, face) < 27 < 33 < psnr(back, face)
    assert np.array_equal(filmed.public[3].y[:, :50], carphone()[3].y[:, :50])
    assert (hidden[3].y == 128).all() == (look == "flat")
    assert abs(hidden[3].y.mean() - face[3].y.mean()) < 1 or look == "flat"


@pytest.mark.parametrize(
    ("size", "scale", "shape"),
    [
        ((176, 144), (110, 90), "40,10 150,60 30,140"),
        ((175, 143), None, "101,91,500,500"),
        ((13, 9), None, "0,0,100%,100%"),
    ],
)
def test_restoring_leaves_no_seam(size, scale, shape):
    frames = [frame.crop(Rect(0, 0, *size)).copy() for frame in carphone()[:6]]
    for restored, frame in zip(
        Filmed(frames, shape, scale=scale, qp=8).frames(), frames, strict=True
    ):
        error = np.abs(restored.y.astype(int) - (resize(frame, *scale) if scale else frame).y)
        # A scaled region may lie a fraction of a pixel off.
        assert np.percentile(error, 99.5 if scale else 100) < 25


def test_a_pixel_belongs_to_the_first_region_and_a_remote_one_lifts_nothing():
    only_b = Filmed(carphone()[:3], "a=40,40,40,40", "b=60,40,60,40").frames(
        KEYS.narrowed("porch", ["b"])
    )[2]
    assert (
        (only_b.y[40:80, 40:80] == 128).all(),
        (only_b.y[40:80, 80:120] == 128).mean() < 0.1,
    ) == (True, True)
    hider = Masker(Privacy(regions=["40,40,40,40"], look="pixelate"), b"")
    hider.set_remote_regions([Region.rectangle(0, 0, 60 / 176, 1, in_shares=True)])
    assert (hider.mask(carphone()[0]).public.y[:, :60] == 128).all()
    hider.set_remote_regions(())
    assert [part.mask.count for part in hider.mask(carphone()[0]).regions] == [400]


def test_regions_follow_motion_and_a_detectors_boxes():
    frames = crossing(30, speed=4)
    followed, boxed = (
        Filmed(frames, "motion"),
        Filmed(frames, boxes=lambda n: [(4 * n - 0.5, 32, 33, 32)] * (n < 25)),
    )
    for filmed in (followed, boxed):
        assert all(
            (filmed.public[n].y[32:64, 4 * n : 4 * n + 32] == 128).all() for n in range(2, 25)
        )
        assert np.array_equal(filmed.public[20].y[:16], frames[20].y[:16])
        assert psnr(filmed.frames(), frames) > 33
    assert np.array_equal(boxed.frames()[27].y, frames[27].y)
    with pytest.raises(SidelightError, match="x, y, width and height"):
        Filmed(frames, boxes=lambda _: [(0, 0, float("nan"), 4)])


def test_a_region_keeps_its_place_when_the_size_changes():
    frames = [frame if n < 3 else resize(frame, 352, 288) for n, frame in enumerate(carphone()[:6])]
    filmed = Filmed(frames, str(FACE))
    assert (filmed.public[5].y[FACE.doubled().slices] == 128).all()
    assert psnr(filmed.frames(), frames) > 36


def test_a_key_opens_its_own_minutes_and_no_salt_comes_twice():
    first, again = (Filmed(carphone(), str(FACE), start_s=59, group=5) for _ in range(2))
    results = first.restored(KEYS.narrowed("porch", ["private"], 0, range(1, 2)))
    assert [bool(own.opened) for own in results] == [False] * 16 + [True] * 17
    assert isinstance(results[0].errors[0], LockedError)
    assert (
        len({lock.salt for own in (*first.bundles, *again.bundles) for lock in own.seal_headers})
        == 4
    )


def test_a_bit_rate_holds_for_both_layers_together():
    frames = [
        replace(frame, time_us=n * INTERVAL_US)
        for n, frame in enumerate((carphone() + carphone()[::-1]) * 2)
    ]
    bits = 8 * sum(
        bundle.size for bundle in Filmed(frames, "0,0,50%,100%", bitrate=100_000).bundles
    )
    assert 0.75 < bits / (len(frames) / RATE) / 50_000 < 1.15


def parcels(bundle, change):
    return replace(bundle, region_payloads=tuple(change(list(bundle.region_payloads))))


ATTACKS = {
    "a flipped bit": lambda b, _: {
        2: parcels(b[2], lambda own: [p[:9] + bytes([p[9] ^ 1]) + p[10:] for p in own])
    },
    "a cut parcel": lambda b, _: {2: parcels(b[2], lambda own: [p[:-1] for p in own])},
    "a missing parcel": lambda b, _: {2: parcels(b[2], lambda own: own[:1])},
    "a missing bundle": lambda b, _: {2: b[1]},
    "swapped regions": lambda b, _: {2: parcels(b[2], reversed)},
    "swapped groups": lambda b, _: {
        2: replace(b[2], region_payloads=b[3].region_payloads),
        3: replace(b[3], region_payloads=b[2].region_payloads),
    },
    "a replayed start": lambda b, _: {2: replace(b[0], until_us=b[2].until_us)},
    "another strip's": lambda _, other: {2: other[2]},
}


@pytest.mark.parametrize("attack", ATTACKS.values(), ids=ATTACKS)
def test_a_layer_that_was_tampered_with_gives_an_error_and_no_pixels(attack):
    filmed, other = (
        Filmed(carphone()[:13], "a=0,0,32,32", "b=64,64,32,32", group=4) for _ in range(2)
    )
    results = filmed.restored(
        bundles=(dict(enumerate(filmed.bundles)) | attack(filmed.bundles, other.bundles)).values()
    )
    assert all(len(own.opened) == 2 and not own.errors for own in results[:5])
    for result, public in zip(results[5:], filmed.public[5:], strict=True):
        assert (result.frame is public, bool(result.errors)) == (True, True)


def test_another_runs_or_cameras_layer_or_a_wrong_key_gives_no_pixels():
    filmed, wrong = Filmed(carphone()[:3], str(FACE)), Keyring((replace(KEY, secret=bytes(32)),))
    for given in ({"run": RUN + 1}, {"camera": "shed"}, {"keys": wrong}):
        assert all(own.errors and not own.opened for own in filmed.restored(**given))


@pytest.mark.parametrize("is_rgb", [False, True])
def test_a_still_opens_to_the_sensors_exact_pixels(is_rgb):
    frame = from_array(to_rgb(carphone()[0], 176, 144), "rgb", 0) if is_rgb else carphone()[0]
    (hidden,) = Filmed([frame], "40,10 150,60 30,140", "b=0,0,61,61").hidden
    data, _ = code_still(hidden, Stills(public_level=2), KEY, 0)
    exact = lar.decode(code_still(MaskedFrame.unmasked(frame), Stills(), None, 0)[0]).pixels
    assert np.array_equal(lar.decode(data, keys=KEYS).pixels, exact)
    assert lar.Decoder(data).decode().whole_from == 2


def test_the_servers_terms_outlive_a_run_unless_any_bit_of_them_is_damaged(tmp_path, caplog):
    terms = PrivacyPolicy(Keyring.new().for_sealing("yard"))
    (first := KeyState(Privacy(), "yard", tmp_path)).update_policy(write(terms))
    first.save(is_sealing=True)
    assert KeyState(Privacy(), "yard", tmp_path).key == terms.key
    for at in range(len(stored := (tmp_path / "terms").read_bytes())):
        (tmp_path / "terms").write_bytes(stored[:at] + bytes([stored[at] ^ 1]) + stored[at + 1 :])
        assert KeyState(Privacy(), "yard", tmp_path).key is None
    assert caplog.text.count("it is damaged") == len(stored)


def test_a_mask_image_is_white_or_opaque_where_it_hides(tmp_path):
    (grey := np.zeros((10, 10), np.uint8))[:5, 2:4] = 255
    Image.fromarray(grey).save(tmp_path / "white.png")
    Image.fromarray(np.dstack([0 * grey, grey])).save(tmp_path / "opaque.png")
    for name in ("white.png", "opaque.png"):
        squares = Region.parse(f"w = {name}", tmp_path).rasterise(100, 60)
        assert np.array_equal(squares, Region.parse("20%, 0, 20%, 50%").rasterise(100, 60))
        assert squares.sum() == 150


@pytest.mark.parametrize(
    ("text", "cause"),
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
def test_a_region_that_would_hide_nothing_is_an_error(text, cause):
    with pytest.raises(SidelightError, match=cause):
        Filmed(carphone()[:1], text)
