import contextlib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from sidelight.errors import ProtocolError
from sidelight.protocol import stills, video
from sidelight.protocol.stills import (
    Cause,
    FetchStillReply,
    FetchStillRequest,
    StillOffer,
    StillOfferAck,
    TakeStillRefusal,
    TakeStillRequest,
)
from sidelight.protocol.video import BoostUpdate, EndOfStream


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
    ],
)
def test_a_message_comes_back_as_it_was_written(message):
    assert stills.is_about_stills(payload := stills.write(message))
    assert stills.read(payload) == message


def test_the_videos_batches_are_not_taken_for_these():
    for payload in (
        b"",
        video.write_uplink_batch([EndOfStream()]),
        video.write_downlink_batch([BoostUpdate(())]),
    ):
        assert not stills.is_about_stills(payload)


@pytest.mark.parametrize(
    ("payload", "cause"),
    [
        (stills.write(StillOffer(1, Cause.TIMER, 0, 2**31, 9)), "over the limit"),
        (stills.write(StillOffer(1, Cause.TIMER, 0, 5, 9)), "malformed"),
        (stills.write(FetchStillRequest(1, (range(2**20 + 1),))), "over the limit"),
        (stills.write(TakeStillRequest(1)) + b"\0", "past its end"),
        (b"\xff", "unknown message"),
    ],
    ids=range(5),
)
def test_a_malformed_message_is_refused_by_name(payload, cause):
    with pytest.raises(ProtocolError, match=cause):
        stills.read(payload)


@given(st.integers(0xE0, 0xE5), st.binary(max_size=40))
def test_whatever_is_read_can_be_written_again(first, rest):
    with contextlib.suppress(ProtocolError):
        message = stills.read(bytes([first]) + rest)
        assert stills.read(stills.write(message)) == message
