import pytest

from sidelight.coding import Coding
from sidelight_server.decoder.options import DecoderOptions
from sidelight_server.decoder.profiles import create_decoder
from sidelight_server.tools.simulation.datagram_link import DatagramConditions, PathOutage
from sidelight_server.tools.simulation.simulator import Simulation
from sidelight_server.tools.simulation.websocket_link import TcpConditions
from tests.support.footage import INTERVAL_US, RATE
from tests.support.numbered import number_in, numbered

QUICK = DecoderOptions(stages=1, refine=False)
FRAMES = 330


def stalling(from_s, until_s):
    """Return a link that is nearly stopped between these times."""
    return TcpConditions(uplink=lambda now: 500 if from_s < now < until_s else 1e6)


def with_outage(from_s, until_s):
    return DatagramConditions(has_return=True, outages=(PathOutage(0, from_s, until_s),))


def simulation_over(network, profile="efficient"):
    coding = Coding(profile=profile, group=4)
    decoder = create_decoder(coding.profile, QUICK)
    return Simulation(coding, RATE, decoder, network, live=True, backlog_options=QUICK)


@pytest.mark.parametrize(
    ("profile", "network"),
    [
        ("efficient", stalling(1, 12)),
        ("efficient", stalling(12, 100)),
        ("efficient", TcpConditions(uplink=lambda now: 40 if 1 < now < 2 else 1e6)),
        ("efficient", with_outage(1, 10)),
        ("wavelet", stalling(1, 12)),
        ("robust", stalling(1, 20)),
    ],
    ids=["recovers", "ends diverted", "acks overdue", "datagrams", "wavelet", "robust"],
)
def test_a_congested_link_still_records_each_frame_once_and_in_order(profile, network):
    simulation = simulation_over(network, profile)
    recorded = list(simulation.record(numbered(range(FRAMES))))
    assert [round(frame.time_us / INTERVAL_US) for frame in recorded] == list(range(FRAMES))
    from_backlog = [frame for frame in recorded if frame.is_from_backlog]
    assert from_backlog
    for frame in from_backlog:
        assert number_in(frame.decoded.frame.y) == frame.time_us // INTERVAL_US
    assert simulation.camera.session.frames_delivered == FRAMES


def test_a_robust_run_ends_even_if_an_outage_took_every_block_that_was_in_flight():
    simulation = simulation_over(with_outage(1, 16), "robust")
    times_us = [frame.time_us for frame in simulation.record(numbered(range(FRAMES)))]
    assert times_us == sorted(set(times_us))
    assert times_us[-1] == (FRAMES - 1) * INTERVAL_US


def test_a_viewer_misses_the_frames_that_were_spooled():
    simulation = simulation_over(stalling(1, 12))
    viewed = list(simulation.play(numbered(range(FRAMES))))
    assert 0 < simulation.camera.spool.total_frames == FRAMES - len(viewed)
