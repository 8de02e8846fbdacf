"""What the encoder makes of different scenes, judged by the decoded frames."""

import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view

from sidelight.errors import SidelightError
from tests.support.footage import SimulatedClip, carphone, crossing, frames_of, psnr, texture

ADAPTIVE_PROFILES = ["efficient", "low-delay"]


def coded_share(clip):
    """Return the share of the WZ frames' blocks that were not skipped."""
    flags = [frame.activity.coded_blocks for frame in clip.decoded]
    return np.mean([coded.mean() for coded in flags if coded is not None])


def test_a_still_scene_costs_a_few_bytes_a_second_after_its_first_frame():
    short = SimulatedClip(frames_of([texture(160, 96)] * 16))
    ten_seconds_longer = SimulatedClip(frames_of([texture(160, 96)] * 166))
    assert ten_seconds_longer.size - short.size < 10 * 60


def test_gops_are_long_when_little_moves_and_short_when_everything_does():
    pan = frames_of(texture(400, 96)[:, 5 * index : 5 * index + 160] for index in range(31))
    assert SimulatedClip(crossing(31, speed=1)).keys == [0, 12, 24, 30]
    assert np.diff(SimulatedClip(pan).keys).max() == 2


@pytest.mark.parametrize("profile", ADAPTIVE_PROFILES)
def test_a_scene_cut_gets_a_key_frame_and_nothing_leaks_across_it(profile):
    frames = frames_of(frame.y for frame in crossing(10) + crossing(10, seed=5))
    clip = SimulatedClip(frames, profile=profile)
    assert 10 in clip.keys
    for decoded, original in zip(clip.frames, frames, strict=True):
        assert psnr([decoded], [original]) > 32


@pytest.mark.parametrize("profile", ADAPTIVE_PROFILES)
def test_a_fade_is_followed_without_coding_blocks(profile):
    frames = frames_of(16 + (texture(160, 96) - 16) * (1 - index / 60) for index in range(31))
    clip = SimulatedClip(frames, profile=profile)
    assert coded_share(clip) < 0.02
    for decoded, original in zip(clip.frames, frames, strict=True):
        assert abs(decoded.y.mean() - original.y.mean()) < 1.5


def test_flicker_is_followed_without_coding_blocks():
    frames = frames_of(texture(160, 96) * (1 + 0.04 * (index % 3)) for index in range(16))
    clip = SimulatedClip(frames)
    assert coded_share(clip) < 0.02
    assert clip.psnr > 38


@pytest.mark.parametrize("profile", ADAPTIVE_PROFILES)
def test_night_noise_is_not_taken_for_motion_but_the_object_in_it_is(profile):
    clip = SimulatedClip(crossing(46, noise=7), profile=profile)
    without_noise = crossing(46)
    assert coded_share(clip) < 0.2
    assert psnr(clip.frames[16:], without_noise[16:]) > 30


@pytest.mark.parametrize("profile", ADAPTIVE_PROFILES)
@pytest.mark.parametrize(
    ("side", "contrast", "speed"),
    [(3, 70, 3), (12, 50, 0.2), (16, 10, 3)],
    ids=["small", "slow", "faint"],
)
def test_an_object_is_where_it_should_be_and_leaves_no_ghost(profile, side, contrast, speed):
    background = texture(160, 96, contrast=12)
    rows = slice(42, 42 + side)
    lefts = [10 + round(speed * index) for index in range(40)]
    lumas = []
    for left in lefts:
        luma = background.copy()
        luma[rows, left : left + side] += contrast
        lumas.append(luma)

    clip = SimulatedClip(frames_of(lumas), profile=profile)
    for frame, left in zip(clip.frames, lefts, strict=True):
        difference = (frame.y - background)[rows]
        assert difference[:, left : left + side].mean() > 0.5 * contrast
        trail_end = left - 8
        if trail_end > side:
            column_means = difference[:, :trail_end].mean(axis=0)
            ghosts = sliding_window_view(column_means, side).mean(axis=1)
            assert np.abs(ghosts).max() < 0.3 * contrast


def test_the_frame_size_can_change_on_one_connection():
    frames = frames_of(frame.y for frame in crossing(7) + crossing(7, 90, 70) + crossing(2))
    clip = SimulatedClip(frames)
    assert [frame.width for frame in clip.frames] == [frame.width for frame in frames]
    assert [frame.time_us for frame in clip.frames] == [frame.time_us for frame in frames]
    assert clip.psnr > 34


def test_a_frame_that_is_not_later_than_the_last_is_refused():
    with pytest.raises(SidelightError, match="later than the last"):
        SimulatedClip(crossing(2)[::-1])


@pytest.mark.parametrize("profile", [*ADAPTIVE_PROFILES, "classic"])
def test_wz_frames_also_work_between_jpeg_key_frames(profile):
    clip = SimulatedClip(carphone()[:9], profile=profile, key_codec="jpeg", qp=26)
    assert clip.stats.wz_frames >= 4
    assert clip.psnr > 32


@pytest.mark.parametrize("gop_frames", [2, 4, 8])
def test_classic_has_fixed_gops_and_skips_nothing(gop_frames):
    clip = SimulatedClip(carphone()[:9], profile="classic", group=gop_frames)
    assert clip.keys == list(range(0, 9, gop_frames))
    assert coded_share(clip) == 1


def test_each_classic_matrix_buys_quality_with_bits():
    clips = [
        SimulatedClip(carphone()[:5], profile="classic", matrix=matrix) for matrix in range(1, 9)
    ]
    sizes = [clip.size for clip in clips]
    qualities = [clip.psnr for clip in clips]
    assert sizes == sorted(set(sizes))
    assert qualities == sorted(set(qualities))
