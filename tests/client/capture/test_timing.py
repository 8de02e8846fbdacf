from fractions import Fraction

import numpy as np
import pytest

from sidelight_client.capture.timing import CaptureTimeline, RateLimiter, parse_rate
from tests.support.frame_times import jittered, rates_over, steady_times


@pytest.mark.parametrize("rate", ["30", "5", "5/2", "1/3600"])
def test_the_rate_is_measured_and_a_gap_does_not_change_it(rate):
    times = np.arange(400) / float(Fraction(rate))
    times[200:] += 50 / float(Fraction(rate))
    assert rates_over(times) == [Fraction(rate)]


def test_a_false_rate_is_put_right_and_a_true_one_stays():
    times = jittered(steady_times(30000 / 1001, 600), 0.02)
    assert rates_over(times, Fraction(30000, 1001)) == [Fraction(30000, 1001)]
    assert rates_over(steady_times(7.5, 60), Fraction(30)) == [30, Fraction(15, 2)]


def test_the_rate_follows_a_camera_that_slows_at_dusk():
    assert rates_over([*steady_times(30, 20), *steady_times(10, 400, start=1020)])[-1] == 10


@pytest.mark.parametrize(("source", "wanted", "kept"), [(30, 10, 600), (25, 10, 600), (5, 10, 300)])
def test_a_lower_rate_is_kept_on_average_and_evenly(source, wanted, kept):
    limiter = RateLimiter(Fraction(wanted))
    times = [time for time in jittered(steady_times(source, 60), 0.01) if limiter.admits(time)]
    assert len(times) == pytest.approx(kept, abs=1)
    assert np.ptp(np.diff(times)) < 2 / source + 0.02


def test_a_rate_is_read_as_people_write_it():
    rates = [parse_rate(text) for text in ("15", "0.5", "1/3600", "30000/1001", " 1 / 60 ")]
    assert rates == [15, Fraction(1, 2), Fraction(1, 3600), Fraction(30000, 1001), Fraction(1, 60)]


@pytest.mark.parametrize(
    "stamps", [[5, 5, 5, 5], [None] * 4, [9, 9.1, 0, 0.1], [0, float("nan"), 0.2, 1e9]]
)
def test_missing_and_broken_stamps_give_the_nominal_rate(stamps):
    timeline = CaptureTimeline(Fraction(10))
    assert [timeline.place(stamp) for stamp in stamps] == [0, 100_000, 200_000, 300_000]


def test_a_live_gap_is_kept_when_the_frame_really_was_late():
    timeline = CaptureTimeline(Fraction(10))
    assert [timeline.place(0), timeline.place(8, waited=8)] == [0, 8_000_000]
