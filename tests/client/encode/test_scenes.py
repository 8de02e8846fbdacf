"""What the encoder makes of different scenes, judged by the decoded frames."""

import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view

from sidelight.errors import SidelightError
from tests.support.footage import SimulatedClip, carphone, crossing, frames_of, psnr, texture

PROFILES = ["efficient", "low-delay"]


def sent_share(played):
    return np.mean([frame.sent.mean() for frame in played.decoded if frame.sent is not None])


def test_a_still_scene_costs_a_few_bytes_a_second_after_its_first_frame():
    short, long = (SimulatedClip(frames_of([texture(160, 96)] * count)) for count in (16, 166))
    assert long.size - short.size < 10 * 60


def test_groups_are_long_when_little_moves_and_short_when_all_does():
    pan = frames_of(texture(400, 96)[:, 5 * i : 5 * i + 160] for i in range(31))
    assert SimulatedClip(crossing(31, speed=1)).keys == [0, 12, 24, 30]
    assert np.diff(SimulatedClip(pan).keys).max() == 2


@pytest.mark.parametrize("profile", PROFILES)
def test_a_scene_cut_gets_a_key_and_nothing_leaks_across_it(profile):
    frames = frames_of(frame.y for frame in crossing(10) + crossing(10, seed=5))
    played = SimulatedClip(frames, profile=profile)
    assert 10 in played.keys
    assert min(psnr([a], [b]) for a, b in zip(played.frames, frames, strict=True)) > 32


@pytest.mark.parametrize("profile", PROFILES)
def test_a_fade_is_followed_without_sending_blocks(profile):
    frames = frames_of(16 + (texture(160, 96) - 16) * (1 - i / 60) for i in range(31))
    played = SimulatedClip(frames, profile=profile)
    assert sent_share(played) < 0.02
    assert (
        max(abs(a.y.mean() - b.y.mean()) for a, b in zip(played.frames, frames, strict=True)) < 1.5
    )


def test_flicker_is_followed_without_sending_blocks():
    played = SimulatedClip(frames_of(texture(160, 96) * (1 + 0.04 * (i % 3)) for i in range(16)))
    assert sent_share(played) < 0.02
    assert played.psnr > 38


@pytest.mark.parametrize("profile", PROFILES)
def test_night_noise_is_not_taken_for_motion_but_the_object_in_it_is(profile):
    played, clean = SimulatedClip(crossing(46, noise=7), profile=profile), crossing(46)
    assert sent_share(played) < 0.2
    assert psnr(played.frames[16:], clean[16:]) > 30


@pytest.mark.parametrize("profile", PROFILES)
@pytest.mark.parametrize(
    ("side", "contrast", "speed"),
    [(3, 70, 3), (12, 50, 0.2), (16, 10, 3)],
    ids=["small", "slow", "faint"],
)
def test_an_object_is_where_it_should_be_and_leaves_no_ghost(profile, side, contrast, speed):
    background, lumas, places = texture(160, 96, contrast=12), [], []
    for index in range(40):
        x = 10 + round(speed * index)
        places.append((slice(42, 42 + side), slice(x, x + side)))
        lumas.append(background.copy())
        lumas[-1][places[-1]] += contrast
    for frame, place in zip(
        SimulatedClip(frames_of(lumas), profile=profile).frames, places, strict=True
    ):
        seen = frame.y - background
        assert seen[place].mean() > 0.5 * contrast
        if (behind := place[1].start - 8) > side:
            trail = sliding_window_view(seen[place[0], :behind].mean(axis=0), side).mean(axis=1)
            assert np.abs(trail).max() < 0.3 * contrast


def test_a_new_size_goes_on_in_the_same_stream():
    frames = frames_of(frame.y for frame in crossing(7) + crossing(7, 90, 70) + crossing(2))
    played = SimulatedClip(frames)
    assert [(f.width, f.time_us) for f in played.frames] == [(f.width, f.time_us) for f in frames]
    assert played.psnr > 34


def test_a_frame_that_is_not_later_than_the_last_is_refused():
    with pytest.raises(SidelightError, match="later than the last"):
        SimulatedClip(crossing(2)[::-1])


@pytest.mark.parametrize("profile", [*PROFILES, "classic"])
def test_jpeg_keys_carry_the_same_wyner_ziv_layer(profile):
    played = SimulatedClip(carphone()[:9], profile=profile, key_codec="jpeg", qp=26)
    assert played.stats.wz_frames >= 4
    assert played.psnr > 32


@pytest.mark.parametrize("group", [2, 4, 8])
def test_classic_has_fixed_groups_and_skips_nothing(group):
    played = SimulatedClip(carphone()[:9], profile="classic", group=group)
    assert played.keys == list(range(0, 9, group))
    assert sent_share(played) == 1


def test_each_classic_matrix_buys_quality_with_bits():
    runs = [
        SimulatedClip(carphone()[:5], profile="classic", matrix=matrix) for matrix in range(1, 9)
    ]
    for values in ([run.size for run in runs], [run.psnr for run in runs]):
        assert values == sorted(set(values))
