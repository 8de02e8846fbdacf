from dataclasses import replace

import numpy as np
import pytest

from sidelight.keys import Keyring, LockedError
from sidelight.media.frame import resize
from sidelight.rect import Rect
from tests.support.footage import INTERVAL_US, RATE, carphone
from tests.support.private_clip import KEYS, SEALING_KEY, SESSION_ID, PrivateClip

FACE = "50,30,60,70"


@pytest.mark.parametrize(
    ("size", "scale", "region"),
    [
        ((176, 144), (110, 90), "40,10 150,60 30,140"),
        ((175, 143), None, "101,91,500,500"),
        ((13, 9), None, "0,0,100%,100%"),
    ],
)
def test_restoring_leaves_no_seam(size, scale, region):
    frames = [frame.crop(Rect(0, 0, *size)).copy() for frame in carphone()[:6]]
    clip = PrivateClip(frames, region, scale=scale, qp=8)
    for restored, frame in zip(clip.restored_frames(), frames, strict=True):
        expected = resize(frame, *scale) if scale else frame
        errors = np.abs(restored.y.astype(int) - expected.y)
        # A scaled region may lie a fraction of a pixel off.
        assert np.percentile(errors, 99.5 if scale else 100) < 25


def test_a_key_opens_only_its_own_minutes_and_no_salt_is_used_twice():
    clip = PrivateClip(carphone(), FACE, start_s=59, group=5)
    second_minute = KEYS.narrowed("porch", ["private"], 0, range(1, 2))
    results = clip.restore(second_minute)
    assert [bool(result.opened) for result in results] == [False] * 16 + [True] * 17
    assert isinstance(results[0].errors[0], LockedError)

    same_again = PrivateClip(carphone(), FACE, start_s=59, group=5)
    payloads = clip.payloads + same_again.payloads
    assert len({header.salt for payload in payloads for header in payload.seal_headers}) == 4


def test_a_region_gets_its_share_of_the_bit_rate():
    loop = carphone() + carphone()[::-1]
    frames = [replace(frame, time_us=number * INTERVAL_US) for number, frame in enumerate(loop * 2)]
    clip = PrivateClip(frames, "0,0,50%,100%", bitrate=100_000)
    bitrate = 8 * sum(payload.size for payload in clip.payloads) / (len(frames) / RATE)
    assert 0.75 < bitrate / 50_000 < 1.15


# Each of these changes a clip's payloads from the third GOP on. `others` are another clip's.


def with_regions(payload, region_payloads):
    return replace(payload, region_payloads=tuple(region_payloads))


def flip_a_bit(payloads, others):
    flipped = [data[:9] + bytes([data[9] ^ 1]) + data[10:] for data in payloads[2].region_payloads]
    payloads[2] = with_regions(payloads[2], flipped)


def truncate_the_regions(payloads, others):
    payloads[2] = with_regions(payloads[2], [data[:-1] for data in payloads[2].region_payloads])


def drop_a_region(payloads, others):
    payloads[2] = with_regions(payloads[2], payloads[2].region_payloads[:1])


def drop_a_gop(payloads, others):
    payloads[2] = payloads[1]


def swap_two_regions(payloads, others):
    payloads[2] = with_regions(payloads[2], reversed(payloads[2].region_payloads))


def swap_two_gops(payloads, others):
    third, fourth = payloads[2:4]
    payloads[2] = with_regions(third, fourth.region_payloads)
    payloads[3] = with_regions(fourth, third.region_payloads)


def replay_the_start(payloads, others):
    payloads[2] = replace(payloads[0], until_us=payloads[2].until_us)


def splice_in_another_stream(payloads, others):
    payloads[2] = others[2]


@pytest.mark.parametrize(
    "tamper",
    [
        flip_a_bit,
        truncate_the_regions,
        drop_a_region,
        drop_a_gop,
        swap_two_regions,
        swap_two_gops,
        replay_the_start,
        splice_in_another_stream,
    ],
)
def test_payloads_that_were_tampered_with_give_an_error_and_no_pixels(tamper):
    regions = "a=0,0,32,32", "b=64,64,32,32"
    clip = PrivateClip(carphone()[:13], *regions, group=4)
    other_clip = PrivateClip(carphone()[:13], *regions, group=4)
    payloads = list(clip.payloads)
    tamper(payloads, other_clip.payloads)

    results = clip.restore(payloads=payloads)
    for result in results[:5]:
        assert len(result.opened) == 2
        assert not result.errors
    for result, public in zip(results[5:], clip.public[5:], strict=True):
        assert result.frame is public
        assert result.errors


@pytest.mark.parametrize(
    "mismatch",
    [
        {"session_id": SESSION_ID + 1},
        {"camera": "shed"},
        {"keys": Keyring((replace(SEALING_KEY, secret=bytes(32)),))},
    ],
    ids=["session", "camera", "key"],
)
def test_another_capture_session_or_camera_or_a_wrong_key_gives_no_pixels(mismatch):
    for result in PrivateClip(carphone()[:3], FACE).restore(**mismatch):
        assert result.errors
        assert not result.opened
