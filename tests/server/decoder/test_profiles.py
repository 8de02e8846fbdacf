import pytest

from sidelight.coding import Coding, Profile
from sidelight.errors import ProtocolError
from sidelight.protocol.fec import FecBlock
from sidelight.protocol.parser import VideoBatch, parse_downlink, parse_uplink
from sidelight_client.encoder.interface import LinkState
from sidelight_client.encoder.profiles import create_encoder, create_sender
from sidelight_server.decoder.options import DecoderOptions
from sidelight_server.decoder.profiles import create_decoder, origin_of
from tests.support.footage import RATE, crossing, psnr


def sender_with(frames, profile):
    coding = Coding(profile=profile, group=4)
    encoder = create_encoder(coding, RATE, live=False, session_id=7)
    sender = create_sender(coding, live=False)
    for frame in frames:
        for gop in encoder.push(frame, LinkState()):
            sender.submit(gop)
    for gop in encoder.flush(LinkState()):
        sender.submit(gop)
    sender.finish()
    return sender


@pytest.mark.parametrize("profile", Profile)
def test_the_first_message_of_any_profile_selects_a_decoder_that_decodes_it(profile):
    originals = crossing(5, 48, 32)
    sender = sender_with(originals, profile)
    first_message = parse_uplink(sender.outgoing(0))
    decoder = create_decoder(first_message, DecoderOptions())
    decoder.anchor(0, 0)
    decoder.receive(first_message, 0)
    frames = []
    for _ in range(100):
        while decoder.work(0):
            frames += [decoded.frame for decoded in decoder.frames(0)]
        if payload := decoder.outgoing(0):
            sender.receive(parse_downlink(payload))
        if payload := sender.outgoing(0):
            decoder.receive(parse_uplink(payload), 0)
    assert decoder.has_ended
    assert psnr(frames, originals) > 30


def test_a_fec_block_gives_the_origin_in_its_header_or_none_without_one():
    block = parse_uplink(sender_with(crossing(5, 48, 32), Profile.ROBUST).outgoing(0))
    assert origin_of(block).session_id == 7
    assert origin_of(FecBlock.from_units(0, [])) is None


def test_each_stream_that_opens_with_a_video_batch_gets_a_session_of_its_own():
    batch = parse_uplink(sender_with(crossing(1, 48, 32), Profile.EFFICIENT).outgoing(0))
    assert origin_of(batch).session_id != origin_of(batch).session_id


@pytest.mark.parametrize(
    ("profile", "message", "cause"),
    [
        (Profile.EFFICIENT, FecBlock(0, b""), "unknown message type"),
        (Profile.ROBUST, VideoBatch(b"\0"), "holds something else"),
    ],
)
def test_a_message_of_another_profile_is_refused(profile, message, cause):
    with pytest.raises(ProtocolError, match=cause):
        create_decoder(profile, DecoderOptions()).receive(message, 0)
