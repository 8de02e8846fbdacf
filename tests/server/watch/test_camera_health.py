"""A camera's state and troubles, in virtual time."""

from dataclasses import replace

import pytest

from sidelight.protocol import recording
from sidelight.protocol.recording import CameraStatus, SpoolReport
from sidelight_client.session import StatusThrottle
from sidelight_server.live.camera_health import CameraHealth, FrameCounts, State, VideoDelays


@pytest.fixture
def health():
    health = CameraHealth("porch")
    health.on_connected(0)
    return health


def run(health, seconds, *, counts=None, status=None, spool=None, **delays):
    """Stream at 10 Hz. The counts, the status and the spool grow by so much each second."""
    for now in seconds:
        health.on_video(now)
        if status and now % 10 == 0:
            health.on_status(CameraStatus(**{k: v * now for k, v in status.items()}), now)
        if spool:
            health.on_spool_report(SpoolReport(spool_frames=1000 + spool * now), now)
        totals = {name: each * now for name, each in ({"decoded": 10} | (counts or {})).items()}
        health.review(FrameCounts(**totals), VideoDelays(**delays), now)
    return health.troubles(seconds[-1])


def test_a_camera_that_falls_silent_has_no_video_even_if_it_does_not_say_so(health):
    assert health.state(1) is State.IDLE
    health.on_video(2)
    assert (health.state(16), health.troubles(16)) == (State.LIVE, {})
    assert health.state(18) is State.NO_VIDEO
    assert health.troubles(18) == {"no_video": "porch has no video: no frames are coming"}
    health.on_disconnected()
    assert (health.state(19), health.troubles(19)) == (State.OFFLINE, {})


def test_a_frame_an_hour_is_live_until_three_are_missing(health):
    health.on_status(CameraStatus(interval_s=3600), 0)
    assert health.state(3000) is State.IDLE
    health.on_video(3000)
    assert [health.state(now) for now in (13_000, 14_000)] == [State.LIVE, State.NO_VIDEO]


def test_a_camera_whose_stream_has_ended_is_idle(health):
    health.on_video(1)
    health.on_stream_end()
    assert (health.state(100), health.troubles(100)) == (State.IDLE, {})


def test_the_last_error_outlives_the_fault(health):
    health.on_status(CameraStatus(has_video=False, error="Connection refused"), 1)
    assert health.troubles(1) == {"no_video": "porch has no video: Connection refused"}
    health.on_status(CameraStatus(), 60)
    assert (health.state(60), health.source_error) == (State.LIVE, "Connection refused")


@pytest.mark.parametrize(
    ("fault", "trouble", "words"),
    [
        ({"counts": {"decoded": 4, "shed": 6}}, "overloaded", "60% of its frames put off"),
        ({"counts": {"unrecorded": 2}}, "overloaded", "20% of its frames put off"),
        ({"counts": {"degraded": 5}}, "overloaded", "50% of its frames degraded"),
        ({"counts": {"degraded": 5}, "round_trip_s": 0.6}, "slow_link", "degrades 50%"),
        ({"status": {"diverted_frames": 10}}, "slow_link", "spools 50%"),
        ({"total_s": 6, "queueing_s": 5}, "slow_link", "seconds late"),
        ({"total_s": 6}, "slow_camera", "seconds after"),
        ({"counts": {"interpolated": 1}}, "lossy_link", "loses 10%"),
        ({"status": {"skipped_frames": 30}}, "slow_camera", "skips 75%"),
        ({"status": {"unreadable_frames": 10}}, "source_damage", "50% of its frames damaged"),
        ({"spool": 3}, "spool_growing", "1090 frames"),
    ],
    ids=str,
)
def test_each_trouble_is_named_with_its_size_and_passes(health, fault, trouble, words):
    troubles = run(health, range(31), **fault)
    assert list(troubles) == [trouble]
    assert words in troubles[trouble]
    assert health.troubles(50).keys() <= {"no_video"}


def test_a_rare_fault_and_a_spool_that_drains_are_no_trouble(health):
    assert not run(health, range(60), counts={"decoded": 100, "shed": 1, "degraded": 5}, spool=-3)


@pytest.mark.parametrize("loss", ["dropped", "damaged"])
def test_a_loss_for_good_stands_through_a_reconnection_and_is_not_news_twice(health, loss):
    def report(now):
        health.on_spool_report(SpoolReport(dropped_wz_frames=7 * (loss == "dropped")), now)
        health.on_status(CameraStatus(damaged_spool_frames=7 * (loss == "damaged")), now)

    report(1)
    health.on_disconnected()
    assert "7 frames" in health.troubles(800)["frames_lost"]
    health.on_connected(899)
    report(900)
    assert not health.troubles(902)


def test_a_well_camera_says_nothing_and_an_error_crosses_the_link_once():
    reporter = StatusThrottle()
    assert reporter.due(CameraStatus(), 0) is None
    failed = CameraStatus(has_video=False, error="é\n" * 100)
    heard = recording.read(recording.write(reporter.due(failed, 1)))
    assert heard == replace(failed, error="é " * 66 + "é")
    counted = replace(failed, unreadable_frames=4)
    assert [reporter.due(counted, now) for now in (2, 12)] == [None, replace(counted, error="")]
