import time
from concurrent.futures import ThreadPoolExecutor
from fractions import Fraction

import numpy as np
import pytest

from sidelight_client.capture import Capture, live
from tests.support.clock_cameras import network_camera, time_shown

KINDS = ("stamped", "counted", "udp", "mjpeg", "late", "bare", "undashed", "h264", "snapshot")


@pytest.fixture(scope="module")
def measurements():
    """For each kind of camera at 10 Hz: its measured rate, and each frame's error in time."""

    def measure(url):
        with Capture(url, fps=Fraction(10) if "snapshot" in url else None).open() as source:
            errors = []
            for _ in range(35):
                frame = next(source.frames)
                errors.append(time.time() - source.live.age_of(frame) - time_shown(frame.y))
            return source.live.rate, np.array(errors)

    with network_camera(rate=10) as camera, ThreadPoolExecutor(len(KINDS)) as pool:
        return dict(zip(KINDS, pool.map(measure, map(camera.url, KINDS)), strict=True))


@pytest.mark.parametrize("kind", KINDS)
def test_a_network_camera_is_read_at_its_true_rate_and_times(measurements, kind):
    rate, errors = measurements[kind]
    assert float(rate) == pytest.approx(10, rel=0.25)
    assert np.median(abs(errors[10:])) < 0.6  # with B-frames, the camera itself takes 0.3 s


def test_a_camera_too_slow_for_its_source_skips_frames_and_counts_them(monkeypatch):
    monkeypatch.setattr(live, "CATCHING_UP_S", 0.2)
    with (
        network_camera(rate=50) as camera,
        Capture(camera.url("mjpeg"), may_skip=True).open() as source,
    ):
        for _ in range(8):
            frame = next(source.frames)
            time.sleep(0.2)
        assert source.live.skipped_frames > 20
        assert time.time() - source.live.age_of(frame) == pytest.approx(
            time_shown(frame.y), abs=0.3
        )
