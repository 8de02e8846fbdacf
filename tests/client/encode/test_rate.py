import numpy as np
import pytest

from sidelight.media.frame import Frame
from sidelight_server.decoder.options import DecoderOptions
from sidelight_server.tools.simulation.websocket_link import TcpConditions
from tests.support.footage import INTERVAL_US, SimulatedClip, carphone

QUICK = DecoderOptions(stages=1, refine=False)


def to_and_fro(seconds):
    clip = carphone(60) + carphone(60)[-2:0:-1]
    return [Frame(*clip[i % len(clip)].planes, i * INTERVAL_US) for i in range(15 * seconds)]


def bitrates(played, starts):
    times, sizes = np.array(played.simulation.up.log + played.simulation.down.log).T
    return [8 * sizes[(start <= times) & (times < start + 10)].sum() / 10 for start in starts]


@pytest.mark.parametrize(
    ("profile", "bitrate"), [("efficient", 50_000), ("efficient", 160_000), ("low-delay", 90_000)]
)
def test_the_bitrate_holds_over_any_ten_seconds(profile, bitrate):
    network = TcpConditions(round_trip_s=0.02)
    played = SimulatedClip(
        to_and_fro(20), QUICK, network, live=True, bitrate=bitrate, profile=profile
    )
    assert bitrates(played, np.arange(4, 9.5, 0.1)) == pytest.approx([bitrate] * 55, rel=0.05)


def test_the_rate_follows_a_link_that_slows_down_and_recovers():
    network = TcpConditions(round_trip_s=0.04, uplink=lambda now: 60_000 if 5 < now < 25 else 1e6)
    played = SimulatedClip(to_and_fro(55), QUICK, network, live=True, bitrate=150_000)
    slow, recovered = bitrates(played, [14, 44])
    assert 35_000 < slow < 66_000
    assert recovered > 135_000
    assert max(played.delays[15 * 14 : 15 * 24]) < 2.5


def test_qp_is_the_finest_that_rate_control_may_use():
    assert (
        SimulatedClip(carphone(), QUICK, bitrate=5_000_000, qp=35).size
        < 1.2 * SimulatedClip(carphone(), QUICK, qp=35).size
    )
