import numpy as np
import pytest

from sidelight_server.decoder.output import DecodedFrame
from sidelight_server.live.playout import MAX_PLAYOUT_DELAY_S, PlayoutBuffer
from sidelight_server.live.statistics import RateMeter, TrafficKind
from tests.support.footage import RATE, crossing

FRAMES = [DecodedFrame(frame, RATE, None, 0.5) for frame in crossing(150, 8, 8)]


def test_frames_that_come_in_bursts_are_shown_evenly():
    playout, shown = PlayoutBuffer(), []
    bursts = {
        1000 * second + 130 * (second % 2): FRAMES[15 * second :][:15] for second in range(10)
    }
    for tick in range(12_000):
        if tick in bursts:
            playout.add(bursts[tick], tick / 1000)
        if playout.take(tick / 1000):
            shown.append(tick)
    assert len(shown) == 150
    assert np.diff(shown[15:]).max() < 100


def test_a_camera_that_runs_fast_does_not_leave_viewers_behind():
    playout = PlayoutBuffer()
    playout.add(FRAMES, 0)
    assert playout.take(MAX_PLAYOUT_DELAY_S + 0.001) is FRAMES[-1]


def test_rates_do_not_swing_with_the_bursts_and_fall_to_zero_in_silence(monkeypatch):
    monkeypatch.setattr("time.monotonic", lambda: 0.0)
    meter = RateMeter()
    for second in range(1, 10):
        meter.count_bytes(1000, up=True, kind=TrafficKind.VIDEO)
        meter.count_frames(FRAMES[:15], second)
    assert meter.rates(9.1) == meter.rates(9.9) == pytest.approx((8000, 15, 0.5, 0))
    assert meter.rates(30).frames_per_second == 0
