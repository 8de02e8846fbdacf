"""A camera's totals and rates, in virtual time."""

import pytest

from sidelight_server.decoder.output import DecodedFrame, FrameTiming
from sidelight_server.live.statistics import RateMeter, TrafficKind, VideoRates
from tests.support.footage import RATE, crossing


def test_rates_do_not_swing_with_the_bursts_and_fall_to_zero_in_silence():
    timing = FrameTiming(delay_s=0.5)
    gop = [DecodedFrame(frame, RATE, timing=timing) for frame in crossing(15, 8, 8)]
    meter = RateMeter(now=0.0)
    for second in range(1, 10):
        meter.count_bytes(1000, TrafficKind.VIDEO, is_uplink=True)
        meter.count_frames(gop, now=second)
    expected = VideoRates(bits_per_second=8000, frames_per_second=15, delay_s=0.5, blocks_sent=0)
    assert meter.rates(9.1) == meter.rates(9.9) == pytest.approx(expected)
    assert meter.rates(30).frames_per_second == 0
