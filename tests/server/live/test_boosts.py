"""The schedule of boosts, in virtual time."""

from sidelight.rect import Rect
from sidelight_server.live.boosts import BoostSchedule
from sidelight_server.live.statistics import CameraStatistics, TrafficKind


def test_a_boost_counts_the_video_since_its_start_through_a_reconnection_until_it_lapses():
    statistics = CameraStatistics("porch", now=0)
    schedule = BoostSchedule(statistics)
    statistics.meter.count_bytes(1000, TrafficKind.VIDEO, is_uplink=True)

    schedule.start(Rect(0, 0, 16, 16), qp=16, seconds=10, now=1)
    statistics.meter.count_bytes(200, TrafficKind.VIDEO, is_uplink=True)
    statistics.meter.count_bytes(5000, TrafficKind.STILLS, is_uplink=True)
    statistics.on_connected(now=2)
    statistics.meter.count_bytes(30, TrafficKind.VIDEO, is_uplink=False)

    assert [boost.video_bytes for boost in schedule.active(now=3)] == [230]
    assert schedule.active(now=11) == []
