import numpy as np
import pytest

from sidelight.media.frame import Frame
from sidelight_server.decoder.options import DecoderOptions
from sidelight_server.tools.simulation.websocket_link import TcpConditions
from tests.support.footage import INTERVAL_US, SimulatedClip, carphone

QUICK_DECODING = DecoderOptions(stages=1, refine=False)


def looping_clip(seconds):
    """Return carphone forwards and backwards, again and again, so that it has no cuts."""
    loop = carphone(60) + carphone(60)[-2:0:-1]
    return [
        Frame(*loop[index % len(loop)].planes, index * INTERVAL_US) for index in range(15 * seconds)
    ]


def ten_second_bitrates(clip, starts):
    """Return the bit rate in both directions together, over ten seconds from each start."""
    times, sizes = np.array(clip.simulation.up.log + clip.simulation.down.log).T
    return [8 * sizes[(start <= times) & (times < start + 10)].sum() / 10 for start in starts]


@pytest.mark.parametrize(
    ("profile", "bitrate"), [("efficient", 50_000), ("efficient", 160_000), ("low-delay", 90_000)]
)
def test_the_bitrate_holds_over_any_ten_seconds(profile, bitrate):
    network = TcpConditions(round_trip_s=0.02)
    clip = SimulatedClip(
        looping_clip(20), QUICK_DECODING, network, live=True, bitrate=bitrate, profile=profile
    )
    bitrates = ten_second_bitrates(clip, np.arange(4, 9.5, 0.1))
    assert bitrates == pytest.approx([bitrate] * 55, rel=0.05)


def test_the_rate_follows_a_link_that_slows_down_and_recovers():
    network = TcpConditions(round_trip_s=0.04, uplink=lambda now: 60_000 if 5 < now < 25 else 1e6)
    clip = SimulatedClip(looping_clip(55), QUICK_DECODING, network, live=True, bitrate=150_000)
    slow, recovered = ten_second_bitrates(clip, [14, 44])
    assert 35_000 < slow < 66_000
    assert recovered > 135_000
    assert max(clip.delays[15 * 14 : 15 * 24]) < 2.5


def test_qp_is_the_finest_that_rate_control_may_use():
    with_ample_bitrate = SimulatedClip(carphone(), QUICK_DECODING, bitrate=5_000_000, qp=35)
    at_constant_qp = SimulatedClip(carphone(), QUICK_DECODING, qp=35)
    assert with_ample_bitrate.size < 1.2 * at_constant_qp.size
