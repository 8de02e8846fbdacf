"""The playout buffer, in virtual time."""

import numpy as np

from sidelight_server.decoder.output import DecodedFrame
from sidelight_server.live.pictures import MAX_PLAYOUT_DELAY_S, PlayoutBuffer
from tests.support.footage import RATE, crossing

FRAMES = [DecodedFrame(frame, RATE) for frame in crossing(150, 8, 8)]


def test_frames_that_come_in_bursts_are_displayed_evenly():
    # A second's frames arrive together, and every other burst is 130 ms late.
    bursts_by_ms = {
        1000 * second + 130 * (second % 2): FRAMES[15 * second : 15 * (second + 1)]
        for second in range(10)
    }
    buffer = PlayoutBuffer()
    displayed_at_ms = []
    for now_ms in range(12_000):
        if now_ms in bursts_by_ms:
            buffer.add(bursts_by_ms[now_ms], now_ms / 1000)
        if buffer.take(now_ms / 1000):
            displayed_at_ms.append(now_ms)
    assert len(displayed_at_ms) == 150
    assert np.diff(displayed_at_ms[15:]).max() < 100


def test_a_camera_that_runs_fast_does_not_leave_viewers_behind():
    buffer = PlayoutBuffer()
    buffer.add(FRAMES, 0)
    assert buffer.take(MAX_PLAYOUT_DELAY_S + 0.001) is FRAMES[-1]
