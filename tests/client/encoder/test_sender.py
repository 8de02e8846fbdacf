import pytest

from sidelight.coding import Coding
from sidelight.errors import LinkError, ProtocolError
from sidelight.protocol.fec import ReceiverReport
from sidelight.protocol.parser import Heartbeat, VideoBatch
from sidelight.protocol.video import (
    ConnectionClose,
    GopsDone,
    MoreBitsRequest,
    SyndromeRequest,
    write_downlink_batch,
)
from sidelight_client.encoder.profiles import create_encoder
from sidelight_client.encoder.sender import WynerZivSender
from tests.support.footage import RATE, crossing

ALL_CLASSES = range(16)


def sender_that_has_sent(frames, live=True):
    sender = WynerZivSender(Coding(), live)
    encoder = create_encoder(Coding(group=4), RATE, live)
    for frame in frames:
        for gop in encoder.push(frame, sender.link_state):
            sender.submit(gop)
    sender.outgoing(0)
    return sender


def batch_of(*messages):
    return VideoBatch(write_downlink_batch(messages))


def request(gop=1, layer=0, classes=ALL_CLASSES, size=1):
    return SyndromeRequest(gop, layer, classes, None, size)


@pytest.mark.parametrize(
    ("messages", "cause"),
    [
        ([request(gop=5)], "not in flight"),
        ([request(layer=7)], "no coded blocks"),
        ([request(classes=range(9, 2))], "no bits"),
        ([request(size=10**9)], "more bits than"),
        ([MoreBitsRequest(1, (1,))], "not opened"),
        ([request(), MoreBitsRequest(1, (1, 1))], "every part"),
        ([GopsDone(3)], "not sent"),
    ],
)
def test_a_request_that_makes_no_sense_is_refused_by_name(messages, cause):
    with pytest.raises(ProtocolError, match=cause):
        sender_that_has_sent(crossing(5)).receive(batch_of(*messages))


def test_a_receiver_report_is_refused():
    with pytest.raises(ProtocolError):
        sender_that_has_sent([]).receive(ReceiverReport(0, False, 0, 0, (0, 0)))


def test_the_servers_reason_for_closing_is_passed_on():
    with pytest.raises(LinkError, match="the disk is full"):
        sender_that_has_sent([]).receive(batch_of(ConnectionClose("the disk is full")))


@pytest.mark.parametrize("live", [True, False])
def test_there_is_no_room_until_the_server_catches_up(live):
    sender = sender_that_has_sent(crossing(121), live)
    assert not sender.has_room
    sender.receive(batch_of(GopsDone(30)))
    assert sender.has_room
    assert sender.frames_output == 117


def test_a_heartbeat_costs_bytes_but_does_not_end_the_servers_turn():
    undisturbed = sender_that_has_sent(crossing(5), live=False)
    sender = sender_that_has_sent(crossing(5), live=False)
    sender.receive(Heartbeat())
    assert not sender.may_send

    undisturbed.receive(batch_of(GopsDone(1)))
    sender.receive(batch_of(GopsDone(1)))
    assert sender.may_send
    assert sender.link_state.feedback_bytes > undisturbed.link_state.feedback_bytes
