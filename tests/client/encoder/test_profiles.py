"""What every profile's encoder and sender must do, through the two interfaces alone."""

from fractions import Fraction

import pytest

from sidelight.coding import Coding, Profile
from sidelight.errors import LinkError
from sidelight.protocol.parser import VideoBatch
from sidelight.protocol.video import ConnectionClose, write_downlink_batch
from sidelight_client.encoder.interface import LinkState
from sidelight_client.encoder.profiles import (
    create_encoder,
    create_sender,
    has_independent_gops,
    has_intra_key_frames,
    is_feedback_free,
)
from tests.support.footage import RATE, crossing

every_profile = pytest.mark.parametrize("profile", Profile)


def encode(encoder, frames):
    """Return the GOPs of these frames, including the last, unfinished one."""
    gops = [gop for frame in frames for gop in encoder.push(frame, LinkState())]
    return gops + encoder.flush(LinkState())


@every_profile
def test_after_a_flush_every_frame_is_in_one_gop(profile):
    encoder = create_encoder(Coding(profile=profile), RATE, live=True)
    frames = crossing(11)
    gops = encode(encoder, frames)
    assert sum(gop.frame_count for gop in gops) == len(frames)
    assert gops[-1].time_us == frames[-1].time_us
    assert {gop.format.profile for gop in gops} == {profile}
    assert encoder.flush(LinkState()) == []


@every_profile
@pytest.mark.parametrize(
    ("change", "starts_stream"),
    [
        (lambda encoder: None, False),
        (lambda encoder: encoder.request_idr(), True),
        (lambda encoder: encoder.restart(LinkState()), True),
        (lambda encoder: encoder.set_rate(Fraction(5)), True),
        (lambda encoder: encoder.exclude_blocks(None, 0.0), True),
    ],
    ids=["nothing", "request_idr", "restart", "set_rate", "exclude_blocks"],
)
def test_a_new_stream_has_a_new_format_object(profile, change, starts_stream):
    encoder = create_encoder(Coding(profile=profile), RATE, live=True)
    frames = crossing(6)
    before = encode(encoder, frames[:3])
    change(encoder)
    after = encode(encoder, frames[3:])
    assert (after[0].format is not before[-1].format) == starts_stream


@every_profile
def test_gops_for_the_spool_are_always_ones_that_a_server_can_ask_about(profile):
    encoder = create_encoder(Coding(profile=profile), RATE, live=True)
    frames = crossing(6)
    encoder.start_spooling()
    spooled_profile = encode(encoder, frames[:3])[0].format.profile
    assert not is_feedback_free(Coding(profile=spooled_profile))
    assert encoder.spools_differently == (spooled_profile is not profile)

    encoder.restart(LinkState())
    assert encode(encoder, frames[3:])[0].format.profile is profile


@every_profile
def test_a_sender_is_busy_until_the_server_has_finished(profile):
    coding = Coding(profile=profile)
    sender = create_sender(coding, live=True)
    assert sender.is_idle
    assert sender.is_drained
    assert sender.outgoing(0) is None

    for gop in encode(create_encoder(coding, RATE, live=True), crossing(3)):
        sender.submit(gop)
    sender.finish()
    assert sender.outgoing(0)
    assert not sender.is_idle
    assert not sender.is_drained
    assert not sender.done


@every_profile
def test_every_sender_passes_on_why_the_server_closed(profile):
    sender = create_sender(Coding(profile=profile), live=True)
    with pytest.raises(LinkError, match="shutting down"):
        sender.receive(VideoBatch(write_downlink_batch([ConnectionClose("shutting down")])))


@every_profile
def test_only_the_robust_profile_needs_no_feedback_and_no_origin(profile):
    coding = Coding(profile=profile)
    assert is_feedback_free(coding) == (profile is Profile.ROBUST)
    assert create_sender(coding, live=True).carries_origin == (profile is Profile.ROBUST)


@pytest.mark.parametrize(
    ("coding", "independent_gops", "intra_key_frames"),
    [
        (Coding(), False, False),
        (Coding(key_codec="jpeg"), False, True),
        (Coding(profile="classic"), False, True),
        (Coding(profile="wavelet"), True, False),
    ],
)
def test_a_streams_format_says_what_its_gops_refer_to(coding, independent_gops, intra_key_frames):
    (gop,) = encode(create_encoder(coding, RATE, live=True), crossing(1))
    assert has_independent_gops(gop.format) == independent_gops
    assert has_intra_key_frames(gop.format) == intra_key_frames
