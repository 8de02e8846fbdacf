import threading
from dataclasses import replace

import numpy as np
import pytest

from sidelight import lar
from sidelight.errors import SidelightError
from sidelight.media.frame import from_array
from sidelight.protocol.stills import Cause, TakeStillRefusal
from sidelight_client import Stills
from sidelight_client.capture.geometry import Scaler
from sidelight_client.privacy.masker import MaskedFrame
from sidelight_client.stills import coding
from sidelight_client.stills.capture import StillCapture
from sidelight_client.stills.store import CameraStillStore, CapturedStill
from tests.support.footage import crossing, frames_of, read, texture, write_video
from tests.support.pictures import noise, photo, psnr


def taken(frames, **options):
    """The numbers of the frames that became stills."""
    taker, numbers = StillCapture(Stills(**options)), []
    for number, frame in enumerate(frames):
        taker.on_frame(MaskedFrame.unmasked(frame))
        taker.finish(lambda: False, 0)
        numbers += [number] * (len(taker.store.unsent()) - len(numbers))
    return numbers


def test_a_timer_runs_on_the_frames_clock():
    assert taken(crossing(), every=1) == [0, 15, 30]
    assert taken(crossing()) == []


def test_motion_sets_one_off_but_noise_and_a_change_of_exposure_do_not():
    random = np.random.default_rng(0)
    lumas = [
        texture(320, 192) * (1 - 0.2 * (n > 9)) + 5 * random.normal(size=(192, 320))
        for n in range(60)
    ]
    assert taken(frames_of(lumas), on_motion=1) == []
    for n in range(30, 60):
        lumas[n][90:110, 4 * n : 4 * n + 12] = 250
    assert taken(frames_of(lumas), on_motion=1) == [32, 48]


def test_frames_go_by_while_a_still_is_coded_and_requests_wait_their_turn(monkeypatch):
    release, real = threading.Event(), coding.code_still
    monkeypatch.setattr(coding, "code_still", lambda *given: release.wait() and real(*given))
    taker, frames = StillCapture(Stills()), crossing()
    for ticket, frame in enumerate(frames[:-1], 1):
        taker.request(ticket)
        taker.on_frame(MaskedFrame.unmasked(frame))
    release.set()
    taker.finish(lambda: False, 0)
    taker.on_frame(MaskedFrame.unmasked(frames[-1]))
    taker.finish(lambda: False, 0)
    assert [held.request_id for held in taker.store.unsent()] == [1, 30]


def test_a_request_that_cannot_be_met_is_declined_with_the_reason():
    for options, reason in (
        ({"enabled": False}, "turned off"),
        ({"store_size": 10_000}, "larger than"),
    ):
        taker = StillCapture(Stills(**options))
        taker.request(5)
        taker.on_frame(MaskedFrame.unmasked(from_array(photo(), "rgb", 0)))
        taker.finish(lambda: False, 0)
        ((ticket, said),) = (
            (d.request_id, d.reason) for d in taker.refusals if isinstance(d, TakeStillRefusal)
        )
        assert (ticket, reason in said, taker.store.unsent()) == (5, True, [])


@pytest.mark.parametrize("layout", ["rgb", "bgrx", "gray"])
def test_a_still_has_the_arrays_exact_pixels(layout):
    given = {
        "rgb": photo(),
        "bgrx": np.dstack([photo()[..., ::-1], photo()[..., 0]]),
        "gray": photo()[..., 1],
    }
    data, coarse = coding.code_still(
        MaskedFrame.unmasked(from_array(given[layout], layout, 0)), Stills(), None, 0
    )
    assert np.array_equal(lar.decode(data).pixels, given["gray" if layout == "gray" else "rgb"])
    assert coarse < 0.06 * len(data)
    assert [lar.Decoder(data[:coarse]).decode(level).whole_from for level in (3, 2)] == [3, 3]


@pytest.mark.parametrize(
    ("codec", "pix_fmt", "bits"),
    [("ffv1", "yuv420p", 8), ("ffv1", "yuv444p10le", 16), ("mjpeg", "yuvj422p", 8)],
)
@pytest.mark.parametrize("qp", [None, 12])
def test_a_still_of_a_video_has_its_colours_and_its_depth(tmp_path, codec, pix_fmt, bits, qp):
    path = write_video(tmp_path / "a.mkv", [photo().copy()], codec, pix_fmt, qmax="2")
    picture = lar.decode(
        coding.code_still(MaskedFrame.unmasked(read(path)[0]), Stills(qp=qp), None, 0)[0]
    )
    assert picture.bits == bits
    assert psnr(picture.with_bits(8).pixels, photo()) > 37


@pytest.mark.parametrize("on_disk", [False, True])
def test_the_store_drops_the_oldest_to_stay_within_its_limit(tmp_path, on_disk):
    store = CameraStillStore(2500, tmp_path if on_disk else None)
    for number in range(4):
        store.add(
            CapturedStill(number, Cause.TIMER, 1000 + number, 1000, 10), bytes([number]) * 1000
        )
    spans = range(2), range(998, 1000)
    assert [store.read(n, spans) for n in range(4)] == [b"", b"", b"\2" * 4, b"\3" * 4]
    assert store.read(3, [range(1001)]) == b""
    assert len(list(tmp_path.iterdir())) == 2 * on_disk


def test_a_folder_outlives_the_camera_and_other_files_in_it_are_left_alone(tmp_path):
    (tmp_path / "holiday.lar").write_bytes(noise(9000).tobytes())
    store = CameraStillStore(2500, tmp_path)
    for number in (7, 8):
        store.add(CapturedStill(number, Cause.MOTION, 1000 + number, 1000, 10), bytes(1000))
    store.mark_sent(7)
    again = CameraStillStore(2500, tmp_path)
    assert again.unsent() == [replace(held, data=None) for held in store.unsent()]
    assert (again.unsent()[0].id, again.read(7, [range(3)])) == (8, bytes(3))
    assert CameraStillStore(1500, tmp_path).read(7, [range(3)]) == b""
    assert (tmp_path / "holiday.lar").exists()


def test_video_is_shrunk_to_fit_and_never_enlarged():
    frame = from_array(photo(), "rgb", 0)
    sizes = [
        (f.width, f.height)
        for box in ((200, 200), (640, 68), (640, 360))
        for f in [Scaler(box)(frame)]
    ]
    assert sizes == [(200, 136), (100, 68), (400, 272)]


@pytest.mark.parametrize(
    ("options", "cause"),
    [({"every": 0}, "over 0"), ({"store_size": 64}, "did you mean 64M"), ({"qp": 99}, "1 to 51"),
     ({"every": 5, "enabled": False}, "turned off")],
)  # fmt: skip
def test_bad_options_are_named(options, cause):
    with pytest.raises(SidelightError, match=cause):
        Stills(**options)
