"""A camera's state and troubles, in virtual time."""

import pytest

from sidelight.protocol.recording import CameraStatus, SpoolReport
from sidelight_server.live.camera_health import CameraHealth, FrameCounts, State, VideoDelays


@pytest.fixture
def health():
    health = CameraHealth("porch")
    health.on_connected(0)
    return health


def troubles_after(health, seconds, *, counts=None, status=None, spool=None, **delays):
    """Stream at 10 Hz for these seconds, and return the troubles at the end.

    The counts, the status and the spool each grow by so much every second.
    """

    def totals(per_second, now):
        return {name: rate * now for name, rate in per_second.items()}

    counts = {"decoded": 10} | (counts or {})
    for now in seconds:
        health.on_video(now)
        if status and now % 10 == 0:
            health.on_status(CameraStatus(**totals(status, now)), now)
        if spool:
            health.on_spool_report(SpoolReport(spool_frames=1000 + spool * now), now)
        health.review(FrameCounts(**totals(counts, now)), VideoDelays(**delays), now)
    return health.troubles(seconds[-1])


def test_a_camera_that_falls_silent_has_no_video_even_if_it_does_not_say_so(health):
    assert health.state(1) is State.IDLE
    health.on_video(2)
    assert health.state(16) is State.LIVE
    assert health.troubles(16) == {}
    assert health.state(18) is State.NO_VIDEO
    assert health.troubles(18) == {"no_video": "porch has no video: no frames are coming"}
    health.on_disconnected()
    assert health.state(19) is State.OFFLINE
    assert health.troubles(19) == {}


def test_a_camera_with_one_frame_an_hour_is_live_until_three_are_missing(health):
    health.on_status(CameraStatus(interval_s=3600), 0)
    assert health.state(3000) is State.IDLE
    health.on_video(3000)
    assert health.state(13_000) is State.LIVE
    assert health.state(14_000) is State.NO_VIDEO


def test_a_camera_whose_stream_has_ended_is_idle(health):
    health.on_video(1)
    health.on_stream_end()
    assert health.state(100) is State.IDLE
    assert health.troubles(100) == {}


def test_the_last_error_is_kept_after_the_fault_is_over(health):
    health.on_status(CameraStatus(has_video=False, error="Connection refused"), 1)
    assert health.troubles(1) == {"no_video": "porch has no video: Connection refused"}
    health.on_status(CameraStatus(), 60)
    assert health.state(60) is State.LIVE
    assert health.source_error == "Connection refused"


@pytest.mark.parametrize(
    ("fault", "trouble", "message"),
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
def test_each_trouble_is_reported_with_its_size_and_then_lapses(health, fault, trouble, message):
    troubles = troubles_after(health, range(31), **fault)
    assert list(troubles) == [trouble]
    assert message in troubles[trouble]
    assert health.troubles(50).keys() <= {"no_video"}


def test_a_rare_fault_and_a_spool_that_drains_are_no_trouble(health):
    counts = {"decoded": 100, "shed": 1, "degraded": 5}
    assert not troubles_after(health, range(60), counts=counts, spool=-3)


@pytest.mark.parametrize(("dropped", "damaged"), [(7, 0), (0, 7)])
def test_a_permanent_loss_outlasts_a_reconnection_and_is_not_reported_twice(
    health, dropped, damaged
):
    def report(now):
        health.on_spool_report(SpoolReport(dropped_wz_frames=dropped), now)
        health.on_status(CameraStatus(damaged_spool_frames=damaged), now)

    report(1)
    health.on_disconnected()
    assert "7 frames" in health.troubles(800)["frames_lost"]
    health.on_connected(899)
    report(900)
    assert not health.troubles(902)
