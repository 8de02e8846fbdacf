import contextlib

import numpy as np
import pytest

from sidelight.coding import Coding
from sidelight.errors import ProtocolError
from sidelight.protocol import video
from sidelight.protocol.video import EndOfStream, SyndromeReply
from sidelight_client.encoder.interface import LinkState
from sidelight_client.encoder.sender import WynerZivSender
from sidelight_client.encoder.wyner_ziv import WynerZivEncoder
from sidelight_server.decoder.options import DecoderOptions
from sidelight_server.decoder.side_information import METHODS
from sidelight_server.decoder.wyner_ziv import WynerZivDecoder
from sidelight_server.tools.simulation.websocket_link import TcpConditions
from tests.support.footage import RATE, SimulatedClip, carphone, crossing, psnr


def coded(frames, live=True):
    encoder = WynerZivEncoder(Coding(group=4), RATE, live)
    return [group for frame in frames for group in encoder.push(frame, LinkState())]


def batch(groups):
    return video.write_uplink_batch([groups[0].format, *(group.message for group in groups)])


def settle(decoder, now):
    while decoder.work(now):
        pass
    return [decoded.frame for decoded in decoder.frames(now)]


def test_syndromes_cost_little_more_than_the_model_says_they_must():
    stats = SimulatedClip(carphone(), qp=24).stats
    assert stats.ideal_bits < stats.syndrome_bits < 1.35 * stats.ideal_bits


def test_refining_in_stages_saves_bits_at_no_loss():
    plain = SimulatedClip(carphone(), DecoderOptions(stages=1, refine=False), qp=24)
    refined = SimulatedClip(carphone(), qp=24)
    assert refined.stats.syndrome_bits < 0.95 * plain.stats.syndrome_bits
    assert refined.psnr > plain.psnr


@pytest.mark.parametrize("method", [*METHODS, "discover+flow"])
def test_each_method_guesses_steady_motion_better_than_the_mean_of_the_references(method):
    frames, decoder = crossing(5, speed=2), WynerZivDecoder(DecoderOptions(side_information=method))
    decoder.receive(batch(coded(frames)), 0)
    decoder.flush(0)
    guess = settle(decoder, 0)[2].y.astype(float)
    mean = (frames[0].y.astype(float) + frames[4].y) / 2
    assert np.square(guess - frames[2].y).mean() < np.square(mean - frames[2].y).mean() / 2


@pytest.mark.parametrize("profile", ["efficient", "robust"])
def test_a_layer_that_would_not_fit_in_memory_is_refused_with_the_cure(profile):
    with pytest.raises(ProtocolError, match="raise the server's --decoder-megabytes"):
        SimulatedClip(carphone(9), DecoderOptions(megabytes=1), qp=20, group=8, profile=profile)


def test_groups_take_turns_when_memory_is_short():
    frames = carphone(21)
    played = SimulatedClip(frames, DecoderOptions(megabytes=6), group=2, qp=20)
    assert played.stats.degraded_frames == 0
    assert played.psnr == pytest.approx(SimulatedClip(frames, group=2, qp=20).psnr, abs=0.2)


def test_frames_leave_at_their_deadline_when_no_answer_comes():
    frames, decoder = crossing(5), WynerZivDecoder(DecoderOptions())
    decoder.receive(batch(coded(frames)), 0)
    assert len(settle(decoder, 0)) == 1
    assert decoder.outgoing(0)
    late = settle(decoder, decoder.deadline())
    assert psnr(late, frames[1:]) > 27
    assert decoder.stats.degraded_frames == 3


def test_a_groups_first_frame_leaves_before_its_last_layer_is_decoded():
    played = SimulatedClip(crossing(13), network=TcpConditions(round_trip_s=0.05), live=True)
    left_at = [
        delay + f.time_us / 1e6 for delay, f in zip(played.delays, played.frames, strict=True)
    ]
    assert left_at[2] - left_at[1] >= 0.049


def test_a_group_that_is_overdue_before_it_begins_gives_only_its_key():
    decoder = WynerZivDecoder(DecoderOptions())
    decoder.receive(batch(coded(crossing(9))), 0)
    assert len(settle(decoder, 30)) == 3
    assert decoder.stats.shed_frames == 6


@pytest.mark.parametrize(
    ("profile", "round_trip", "most"), [("efficient", 0.05, 1.5), ("low-delay", 0.02, 0.15)]
)
def test_the_protocols_own_delay_is_bounded_and_costs_few_bits(profile, round_trip, most):
    near, far = (
        SimulatedClip(
            carphone(), network=TcpConditions(round_trip_s=trip), live=True, profile=profile
        )
        for trip in (0, round_trip)
    )
    assert max(far.delays) < most
    assert far.stats.degraded_frames == 0
    assert far.size < 1.15 * near.size


def test_a_slow_lossy_link_changes_nothing_when_there_is_no_deadline():
    clean = SimulatedClip(crossing())
    lossy = SimulatedClip(crossing(), network=TcpConditions(round_trip_s=2, loss=0.3))
    assert lossy.psnr == pytest.approx(clean.psnr, abs=0.1)
    assert lossy.size > 1.1 * clean.size


def test_a_false_syndrome_is_never_taken_for_the_truth():
    sender, decoder = WynerZivSender(Coding(), False), WynerZivDecoder(DecoderOptions())
    for group in coded(crossing(5), live=False):
        sender.submit(group)
    with pytest.raises(ProtocolError, match="does not match its checksum"):
        for _ in range(50):
            messages = [
                SyndromeReply(bytes(byte ^ 1 for byte in m.data))
                if isinstance(m, SyndromeReply)
                else m
                for m in video.read_uplink_batch(sender.outgoing(0))
            ]
            decoder.receive(video.write_uplink_batch(messages), 0)
            settle(decoder, 0)
            sender.receive(decoder.outgoing(0))


def test_messages_out_of_turn_are_refused_by_name():
    first, second = coded(crossing(5))
    for messages, cause in (
        ([first.message], "before any format"),
        ([first.format, second.message], "begin with a key frame"),
        ([SyndromeReply(b"x")], "not asked for"),
        ([EndOfStream(), first.format], "after its end"),
        ([first.format, first.message, first.message], "do not move forward"),
        ([first.format, first.message, *[second.message] * 64], "more than 64 groups"),
    ):
        decoder = WynerZivDecoder(DecoderOptions())
        with pytest.raises(ProtocolError, match=cause):
            decoder.receive(video.write_uplink_batch(messages), 0)
            settle(decoder, 0)


def test_damage_anywhere_gives_a_protocol_error_or_frames_of_the_announced_size():
    whole, random, outcomes = batch(coded(crossing(9, 48, 32))), np.random.default_rng(0), 0
    for _ in range(400):
        damaged = bytearray(whole)
        for at in random.integers(len(whole), size=3):
            damaged[at] ^= 1 << random.integers(8)
        decoder = WynerZivDecoder(DecoderOptions())
        with contextlib.suppress(ProtocolError):
            decoder.receive(bytes(damaged), 0)
            format = next(video.read_uplink_batch(bytes(damaged)))
            frames = settle(decoder, 0) + settle(decoder, 9)
            assert all((f.width, f.height) == (format.width, format.height) for f in frames)
            outcomes += 1
    assert 0 < outcomes < 400
