import pytest

from sidelight.coding import Coding
from sidelight.errors import LinkError, ProtocolError
from sidelight.protocol import wire
from sidelight.protocol.messages import Close, Done, More, Open
from sidelight_client.encode.encoder import Encoder
from sidelight_client.sender import Sender
from tests.support.footage import RATE, crossing

ALL = range(16)


def sender_with(frames, live=True):
    sender, encoder = Sender(Coding(), live), Encoder(Coding(group=4), RATE, live)
    for frame in frames:
        for group in encoder.push(frame, sender.link):
            sender.submit(group)
    sender.outgoing(0)
    return sender


@pytest.mark.parametrize(
    ("requests", "cause"),
    [
        ([Open(5, 0, ALL, None, 1)], "not in flight"),
        ([Open(1, 7, ALL, None, 1)], "no coded blocks"),
        ([Open(1, 0, range(9, 2), None, 1)], "no bits"),
        ([Open(1, 0, ALL, None, 10**9)], "more bits than"),
        ([More(1, (1,))], "not opened"),
        ([Open(1, 0, ALL, None, 1), More(1, (1, 1))], "every part"),
        ([Done(3)], "not sent"),
    ],
)
def test_a_request_that_makes_no_sense_is_refused_by_name(requests, cause):
    with pytest.raises(ProtocolError, match=cause):
        sender_with(crossing(5)).receive(wire.write_down(requests))


def test_the_servers_reason_for_closing_is_passed_on():
    with pytest.raises(LinkError, match="the disk is full"):
        sender_with([]).receive(wire.write_down([Close("the disk is full")]))


@pytest.mark.parametrize("live", [True, False])
def test_there_is_no_room_until_the_server_catches_up(live):
    sender = sender_with(crossing(121), live)
    assert not sender.has_room
    sender.receive(wire.write_down([Done(30)]))
    assert sender.has_room
    assert sender.frames_done == 117
