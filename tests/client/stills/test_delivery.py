import pytest

from sidelight.errors import ProtocolError
from sidelight.protocol.parser import parse_uplink
from sidelight.protocol.stills import (
    Cause,
    FetchStillReply,
    FetchStillRequest,
    StillOfferAck,
    TakeStillRefusal,
)
from sidelight_client import Stills
from sidelight_client.stills.capture import StillCapture
from sidelight_client.stills.delivery import MAX_OPEN_OFFERS, StillResponder
from sidelight_client.stills.store import CapturedStill


def responder_with(still_count):
    capture = StillCapture(Stills())
    for still_id in range(still_count):
        still = CapturedStill(still_id, Cause.TIMER, time_ms=0, size=10, coarse_size=2)
        capture.store.add(still, b"0123456789")
    return StillResponder(capture)


def sent_by(responder):
    return [parse_uplink(payload) for payload in iter(lambda: responder.outgoing(1.0), None)]


def test_the_newest_stills_are_offered_first_and_an_ack_makes_room_for_another():
    responder = responder_with(MAX_OPEN_OFFERS + 1)
    assert [offer.id for offer in sent_by(responder)] == list(range(MAX_OPEN_OFFERS, 0, -1))
    responder.receive(StillOfferAck(MAX_OPEN_OFFERS))
    assert [offer.id for offer in sent_by(responder)] == [0]


def test_a_fetch_is_answered_before_any_offer():
    responder = responder_with(1)
    responder.receive(FetchStillRequest(0, (range(2), range(8, 10))))
    assert sent_by(responder)[0] == FetchStillReply(b"0189")


@pytest.mark.parametrize("message", [FetchStillRequest(0, (range(1),)), TakeStillRefusal(1, "no")])
def test_a_second_fetch_or_a_message_that_only_a_camera_sends_is_refused(message):
    responder = responder_with(1)
    responder.receive(FetchStillRequest(0, (range(1),)))
    with pytest.raises(ProtocolError, match="out of turn"):
        responder.receive(message)
