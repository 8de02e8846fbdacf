import contextlib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from sidelight.errors import ProtocolError
from sidelight.protocol.parser import parse_downlink, parse_still_message, parse_uplink, serialize
from sidelight.protocol.stills import (
    Cause,
    FetchStillReply,
    FetchStillRequest,
    StillFragment,
    StillMessage,
    StillOffer,
    StillOfferAck,
    TakeStillRefusal,
    TakeStillRequest,
)
from sidelight.protocol.video import (
    BoostUpdate,
    EndOfStream,
    write_downlink_batch,
    write_uplink_batch,
)


@pytest.mark.parametrize(
    "message",
    [
        StillOffer(2**48 - 1, Cause.MOTION, 0, 10**7, 4000, 2**32 - 1),
        FetchStillReply(b""),
        FetchStillReply(bytes(range(200))),
        TakeStillRefusal(7, "no"),
        TakeStillRequest(1),
        FetchStillRequest(5, (range(1), range(1, 70), range(9000, 9001))),
        StillOfferAck(9),
        StillFragment(4096, b"pixels"),
    ],
)
def test_a_message_is_read_as_it_was_written(message):
    payload = serialize(message)
    assert parse_uplink(payload) == message
    assert parse_downlink(payload) == message
    assert parse_still_message(payload) == message


@pytest.mark.parametrize(
    "payload", [b"", write_uplink_batch([EndOfStream()]), write_downlink_batch([BoostUpdate(())])]
)
def test_a_video_batch_is_not_taken_for_a_message_about_stills(payload):
    assert not isinstance(parse_uplink(payload), StillMessage)
    assert not isinstance(parse_downlink(payload), StillMessage)


@pytest.mark.parametrize(
    ("payload", "cause"),
    [
        (serialize(StillOffer(1, Cause.TIMER, 0, 2**31, 9)), "over the limit"),
        (serialize(StillOffer(1, Cause.TIMER, 0, 5, 9)), "malformed"),
        (serialize(FetchStillRequest(1, (range(2**20 + 1),))), "over the limit"),
        (serialize(TakeStillRequest(1)) + b"\0", "past its end"),
        (b"\xff", "unknown message"),
    ],
    ids=range(5),
)
def test_a_malformed_message_is_refused_with_its_cause(payload, cause):
    with pytest.raises(ProtocolError, match=cause):
        parse_still_message(payload)


@given(st.integers(0xE0, 0xE6), st.binary(max_size=40))
def test_whatever_is_read_can_be_written_again(first_byte, rest):
    with contextlib.suppress(ProtocolError):
        message = parse_still_message(bytes([first_byte]) + rest)
        assert parse_still_message(serialize(message)) == message
