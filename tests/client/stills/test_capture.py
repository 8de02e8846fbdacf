import threading

import numpy as np
import pytest

from sidelight.media.frame import from_array
from sidelight.protocol.stills import TakeStillRefusal
from sidelight_client import Stills
from sidelight_client.privacy.masker import MaskedFrame
from sidelight_client.stills import coding
from sidelight_client.stills.capture import StillCapture
from tests.support.footage import crossing, frames_of, texture
from tests.support.pictures import photo


def wait_for_coding(capture):
    capture.finish(is_connected=lambda: False, timeout=0)


def captured_numbers(frames, **options):
    """Return the numbers of the frames that become stills."""
    capture = StillCapture(Stills(**options))
    numbers = []
    for number, frame in enumerate(frames):
        capture.on_frame(MaskedFrame.unmasked(frame))
        wait_for_coding(capture)
        new_count = len(capture.store.unsent()) - len(numbers)
        numbers += [number] * new_count
    return numbers


def test_the_timer_follows_the_times_of_the_frames():
    assert captured_numbers(crossing(), every=1) == [0, 15, 30]
    assert captured_numbers(crossing()) == []


def test_motion_triggers_a_still_but_noise_and_a_change_of_exposure_do_not():
    rng = np.random.default_rng(0)
    exposures = [1.0] * 10 + [0.8] * 50
    lumas = [
        texture(320, 192) * exposure + 5 * rng.normal(size=(192, 320)) for exposure in exposures
    ]
    assert captured_numbers(frames_of(lumas), on_motion=1) == []
    for number in range(30, 60):
        lumas[number][90:110, 4 * number : 4 * number + 12] = 250
    assert captured_numbers(frames_of(lumas), on_motion=1) == [32, 48]


def test_frames_pass_while_a_still_is_coded_and_the_last_request_is_met_afterwards(monkeypatch):
    may_finish = threading.Event()
    code_still = coding.code_still

    def slow_code_still(*arguments):
        may_finish.wait()
        return code_still(*arguments)

    monkeypatch.setattr(coding, "code_still", slow_code_still)
    capture = StillCapture(Stills())
    frames = crossing()
    for request_id, frame in enumerate(frames[:-1], 1):
        capture.request(request_id)
        capture.on_frame(MaskedFrame.unmasked(frame))
    may_finish.set()
    wait_for_coding(capture)
    capture.on_frame(MaskedFrame.unmasked(frames[-1]))
    wait_for_coding(capture)
    assert [still.request_id for still in capture.store.unsent()] == [1, 30]


@pytest.mark.parametrize(
    ("options", "reason"),
    [({"enabled": False}, "turned off"), ({"store_size": 10_000}, "larger than")],
)
def test_a_request_that_cannot_be_met_is_refused_with_the_reason(options, reason):
    capture = StillCapture(Stills(**options))
    capture.request(5)
    capture.on_frame(MaskedFrame.unmasked(from_array(photo(), "rgb", 0)))
    wait_for_coding(capture)
    (refusal,) = capture.refusals
    assert isinstance(refusal, TakeStillRefusal)
    assert refusal.request_id == 5
    assert reason in refusal.reason
    assert capture.store.unsent() == []
