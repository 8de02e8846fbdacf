import pytest

from sidelight.coding import Coding
from sidelight.errors import LinkError, ProtocolError
from sidelight.protocol import video
from sidelight.protocol.video import ConnectionClose, GopsDone, MoreBitsRequest, SyndromeRequest
from sidelight_client.encoder.sender import WynerZivSender
from sidelight_client.encoder.wyner_ziv import WynerZivEncoder
from tests.support.footage import RATE, crossing

ALL = range(16)


def sender_with(frames, live=True):
    sender, encoder = WynerZivSender(Coding(), live), WynerZivEncoder(Coding(group=4), RATE, live)
    for frame in frames:
        for group in encoder.push(frame, sender.link_state):
            sender.submit(group)
    sender.outgoing(0)
    return sender


@pytest.mark.parametrize(
    ("requests", "cause"),
    [
        ([SyndromeRequest(5, 0, ALL, None, 1)], "not in flight"),
        ([SyndromeRequest(1, 7, ALL, None, 1)], "no coded blocks"),
        ([SyndromeRequest(1, 0, range(9, 2), None, 1)], "no bits"),
        ([SyndromeRequest(1, 0, ALL, None, 10**9)], "more bits than"),
        ([MoreBitsRequest(1, (1,))], "not opened"),
        ([SyndromeRequest(1, 0, ALL, None, 1), MoreBitsRequest(1, (1, 1))], "every part"),
        ([GopsDone(3)], "not sent"),
    ],
)
def test_a_request_that_makes_no_sense_is_refused_by_name(requests, cause):
    with pytest.raises(ProtocolError, match=cause):
        sender_with(crossing(5)).receive(video.write_downlink_batch(requests))


def test_the_servers_reason_for_closing_is_passed_on():
    with pytest.raises(LinkError, match="the disk is full"):
        sender_with([]).receive(video.write_downlink_batch([ConnectionClose("the disk is full")]))


@pytest.mark.parametrize("live", [True, False])
def test_there_is_no_room_until_the_server_catches_up(live):
    sender = sender_with(crossing(121), live)
    assert not sender.has_room
    sender.receive(video.write_downlink_batch([GopsDone(30)]))
    assert sender.has_room
    assert sender.frames_done == 117
