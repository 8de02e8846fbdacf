import contextlib

import numpy as np
import pytest

from sidelight.coding import Coding
from sidelight.errors import ProtocolError
from sidelight.protocol.parser import VideoBatch, parse_downlink
from sidelight.protocol.video import (
    EndOfStream,
    SyndromeReply,
    read_uplink_batch,
    write_uplink_batch,
)
from sidelight_client.encoder.interface import LinkState
from sidelight_client.encoder.profiles import create_encoder
from sidelight_client.encoder.sender import WynerZivSender
from sidelight_server.decoder.options import DecoderOptions
from sidelight_server.decoder.side_information import METHODS
from sidelight_server.decoder.wyner_ziv import WynerZivDecoder
from sidelight_server.tools.simulation.websocket_link import TcpConditions
from tests.support.footage import RATE, SimulatedClip, carphone, crossing, psnr


def encode(frames, live=True):
    encoder = create_encoder(Coding(group=4), RATE, live)
    return [gop for frame in frames for gop in encoder.push(frame, LinkState())]


def batch_of(messages):
    return VideoBatch(write_uplink_batch(messages))


def opening_batch(gops):
    return batch_of([gops[0].format, *(gop.message for gop in gops)])


def run_until_idle(decoder, now):
    """Run every task that can run at this time, and return the frames that are output."""
    while decoder.work(now):
        pass
    return [decoded.frame for decoded in decoder.frames(now)]


@pytest.mark.parametrize("method", [*METHODS, "discover+flow"])
def test_frames_flushed_without_bits_follow_motion_better_than_the_mean_of_the_references(method):
    frames = crossing(5, speed=2)
    decoder = WynerZivDecoder(DecoderOptions(side_information=method))
    decoder.receive(opening_batch(encode(frames)), 0)
    decoder.flush(0)
    predicted = run_until_idle(decoder, 0)[2].y.astype(float)
    mean = (frames[0].y.astype(float) + frames[4].y) / 2
    assert np.square(predicted - frames[2].y).mean() < np.square(mean - frames[2].y).mean() / 2


def test_frames_are_output_at_their_deadline_when_no_reply_comes():
    frames = crossing(5)
    decoder = WynerZivDecoder(DecoderOptions())
    decoder.receive(opening_batch(encode(frames)), 0)
    assert len(run_until_idle(decoder, 0)) == 1
    assert decoder.outgoing(0)
    late = run_until_idle(decoder, decoder.deadline())
    assert psnr(late, frames[1:]) > 27
    assert decoder.stats.degraded_frames == 3


def test_the_first_frame_of_a_gop_is_output_before_its_last_layer_is_decoded():
    clip = SimulatedClip(crossing(13), network=TcpConditions(round_trip_s=0.05), live=True)
    output_times = [
        frame.time_us / 1e6 + delay for frame, delay in zip(clip.frames, clip.delays, strict=True)
    ]
    assert output_times[2] - output_times[1] >= 0.049


def test_a_gop_that_is_overdue_before_it_starts_gives_only_its_key_frame():
    decoder = WynerZivDecoder(DecoderOptions())
    decoder.receive(opening_batch(encode(crossing(9))), 0)
    assert len(run_until_idle(decoder, 30)) == 3
    assert decoder.stats.shed_frames == 6


def test_the_frame_after_shed_frames_says_how_far_they_reached():
    frames = crossing(5)
    decoder = WynerZivDecoder(DecoderOptions())
    decoder.receive(opening_batch(encode(frames)), 0)
    while decoder.work(30):
        pass
    first, second = (decoded.continuity for decoded in decoder.frames(30))
    assert not first.follows_previous
    assert first.shed_until_us is None
    assert second.previous_us == frames[0].time_us
    assert second.shed_until_us == frames[3].time_us


@pytest.mark.parametrize(
    ("profile", "round_trip_s", "max_delay_s"),
    [("efficient", 0.05, 1.5), ("low-delay", 0.02, 0.15)],
)
def test_round_trips_add_a_bounded_delay_and_few_bits(profile, round_trip_s, max_delay_s):
    near, far = (
        SimulatedClip(
            carphone(), network=TcpConditions(round_trip_s=trip), live=True, profile=profile
        )
        for trip in (0, round_trip_s)
    )
    assert max(far.delays) < max_delay_s
    assert far.stats.degraded_frames == 0
    assert far.size < 1.15 * near.size


def test_a_slow_lossy_link_costs_no_quality_when_there_is_no_deadline():
    clean = SimulatedClip(crossing())
    lossy = SimulatedClip(crossing(), network=TcpConditions(round_trip_s=2, loss=0.3))
    assert lossy.psnr == pytest.approx(clean.psnr, abs=0.1)
    assert lossy.size > 1.1 * clean.size


def test_a_corrupt_syndrome_is_never_accepted():
    def corrupted(message):
        if isinstance(message, SyndromeReply):
            return SyndromeReply(bytes(byte ^ 1 for byte in message.data))
        return message

    sender = WynerZivSender(Coding(), live=False)
    decoder = WynerZivDecoder(DecoderOptions())
    for gop in encode(crossing(5), live=False):
        sender.submit(gop)
    with pytest.raises(ProtocolError, match="does not match its checksum"):
        for _ in range(50):
            messages = [corrupted(message) for message in read_uplink_batch(sender.outgoing(0))]
            decoder.receive(batch_of(messages), 0)
            run_until_idle(decoder, 0)
            sender.receive(parse_downlink(decoder.outgoing(0)))


def test_messages_out_of_turn_are_refused_with_their_cause():
    first, second = encode(crossing(5))
    for messages, cause in (
        ([first.message], "before any format"),
        ([first.format, second.message], "begin with a key frame"),
        ([SyndromeReply(b"x")], "not asked for"),
        ([EndOfStream(), first.format], "after its end"),
        ([first.format, first.message, first.message], "do not move forward"),
        ([first.format, first.message, *[second.message] * 64], "more than 64 GOPs"),
    ):
        decoder = WynerZivDecoder(DecoderOptions())
        with pytest.raises(ProtocolError, match=cause):
            decoder.receive(batch_of(messages), 0)
            run_until_idle(decoder, 0)


def test_damage_anywhere_gives_a_protocol_error_or_frames_of_the_announced_size():
    intact = opening_batch(encode(crossing(9, 48, 32))).payload
    rng = np.random.default_rng(0)
    decoded_count = 0
    for _ in range(400):
        damaged = bytearray(intact)
        for offset in rng.integers(len(intact), size=3):
            damaged[offset] ^= 1 << rng.integers(8)
        batch = VideoBatch(bytes(damaged))
        decoder = WynerZivDecoder(DecoderOptions())
        with contextlib.suppress(ProtocolError):
            decoder.receive(batch, 0)
            announced = next(batch.uplink_messages())
            for frame in run_until_idle(decoder, 0) + run_until_idle(decoder, 9):
                assert (frame.width, frame.height) == (announced.width, announced.height)
            decoded_count += 1
    assert 0 < decoded_count < 400
