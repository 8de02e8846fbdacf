from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sidelight_client.capture.clock import CaptureClock
from tests.support.frame_times import jittered, rates_over, steady_times


def timed(arrivals, stamps=None):
    """Return the capture times that a clock gives to one connection's pictures."""
    clock = CaptureClock()
    clock.connect(arrivals[0], is_buffered=True)
    found = []
    for number, arrival in enumerate(arrivals):
        found += clock.release_if_due(arrival)
        found += clock.add(number, None if stamps is None else stamps[number], arrival, arrival)
    found += clock.release()
    assert [entry.item for entry in found] == list(range(len(arrivals)))
    return np.array([entry.time_s for entry in found])


def held_back(times, start, end):
    """What is captured between two times arrives at the second, a millisecond apart."""
    is_held = (times >= start) & (times < end)
    return np.maximum.accumulate(np.where(is_held, end + 0.001 * np.cumsum(is_held), times))


@pytest.mark.parametrize("rate", [60, 5, 1 / 20, 1 / 3600])
def test_pictures_without_stamps_are_timed_by_their_arrival(rate):
    captured = steady_times(rate, 50 / rate)
    assert timed(captured) == pytest.approx(captured, abs=0.01)


def test_stamps_take_the_jitter_out_of_arrivals():
    captured = steady_times(15, 30)
    errors = timed(jittered(captured, 0.4), stamps=captured + 77) - captured
    assert errors[60:] == pytest.approx(0.05, abs=0.05)
    assert np.median(abs(np.diff(errors))) < 0.001


@pytest.mark.parametrize("has_stamps", [True, False])
def test_pictures_that_the_network_held_back_keep_their_times(has_stamps):
    captured = steady_times(10, 20)
    times = timed(held_back(captured, 1005, 1013), captured if has_stamps else None)
    assert times == pytest.approx(captured, abs=0.1)


def test_a_link_that_catches_up_slowly_does_not_move_the_pictures():
    captured = steady_times(10, 20)
    catching_up = np.where(captured >= 1005, 1008 + (captured - 1005) / 2, 0)
    assert timed(np.maximum(captured, catching_up), captured) == pytest.approx(captured, abs=0.05)


@pytest.mark.parametrize("stall_s", [1, 8, 4000])
@pytest.mark.parametrize("stamps", ["none", "true", "counted", "restarted", "leaping"])
def test_what_follows_a_stall_is_at_its_true_time(stall_s, stamps):
    before = steady_times(10, 5)
    after = steady_times(10, 5, start=1005 + stall_s)
    captured = np.concatenate([before, after])
    stamped = {
        "none": None,
        "true": captured,
        "counted": np.arange(100) / 10,
        "restarted": np.concatenate([before, before - 1000]),
        "leaping": np.concatenate([before, after + 1e6]),
    }
    assert timed(captured, stamped[stamps]) == pytest.approx(captured, abs=0.02)


@pytest.mark.parametrize("claimed_rate", [2, 25])
def test_stamps_that_count_frames_at_a_false_rate_are_not_followed(claimed_rate):
    captured = steady_times(5, 60)
    times = timed(captured, np.arange(300) / claimed_rate)
    assert times[30:] == pytest.approx(captured[30:], abs=0.01)


@pytest.mark.parametrize("drift", [-2e-4, 2e-4])
def test_a_source_whose_clock_drifts_stays_true_for_a_day(drift):
    captured = steady_times(0.25, 86400)
    times = timed(jittered(captured, 0.05), captured * (1 + drift))
    assert times == pytest.approx(captured, abs=0.06)


def test_pictures_that_were_buffered_before_the_connection_are_dated_before_it():
    captured = steady_times(10, 10)
    assert timed(held_back(captured, 0, 1003), captured) == pytest.approx(captured, abs=0.05)


def test_a_b_frame_is_timed_by_its_stamp():
    captured = steady_times(10, 3.1)
    order = [0, *(first + step for first in range(0, 30, 3) for step in (3, 1, 2))]
    arrivals = np.maximum.accumulate(captured[order]) + 0.001 * np.arange(31) % 0.003
    assert timed(arrivals, captured[order]) == pytest.approx(captured[order], abs=0.01)


@given(
    st.lists(
        st.tuples(st.floats(0, 20), st.none() | st.floats(-2, 2) | st.floats(-1e9, 1e9)),
        min_size=1,
    )
)
def test_no_stamps_however_wrong_date_a_picture_after_its_arrival_or_break_the_rate(pictures):
    waits, stamps = zip(*pictures, strict=True)
    arrivals = np.cumsum(waits)
    times = timed(arrivals, stamps)
    assert (times <= arrivals[-1] + 1e-3).all()
    assert all(Fraction(1, 86400) <= rate <= 1000 for rate in rates_over(times))


def test_a_slow_source_is_learned_across_the_connections_that_its_silence_ends():
    clock = CaptureClock()
    for arrival in (0, 15, 30):
        clock.connect(asked_at=arrival - 5, is_buffered=False)
        clock.add("picture", None, arrival, arrival)
    assert clock.interval_s == 15
