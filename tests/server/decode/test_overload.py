"""A live stream on a server that is too slow for it. Steps take made-up times, so runs repeat."""

import pytest

from sidelight.coding import Coding
from sidelight_client.encoder.sender import WynerZivSender
from sidelight_client.encoder.wyner_ziv import WynerZivEncoder
from sidelight_server.decoder.options import DecoderOptions
from sidelight_server.decoder.wyner_ziv import WynerZivDecoder
from sidelight_server.tools.simulation.simulator import Simulation
from sidelight_server.tools.simulation.websocket_link import TcpConditions
from tests.support.footage import RATE, carphone, crossing, psnr

both_profiles = pytest.mark.parametrize("profile", ["efficient", "low-delay"])


class Slowed:
    """`seconds` is given the bytes of syndrome that a step has to decode, and the time."""

    def __init__(self, frames, seconds, **coding):
        coding, self.frames, self.decoded, self.delays = Coding(**coding), frames, [], []
        encoder, decoder = WynerZivEncoder(coding, RATE, True), WynerZivDecoder(DecoderOptions())
        self.sender, now = WynerZivSender(coding, True), 0.0
        for frame in frames:
            captured = frame.time_us / 1e6
            while now < captured:
                if step := decoder.take_task(now):
                    step.run()
                    decoder.finish_task(step, now := now + seconds(len(step.answer or b""), now))
                else:
                    now = captured
                for own in decoder.frames(now):
                    self.decoded.append(own)
                    self.delays.append(now - own.frame.time_us / 1e6)
                if payload := decoder.outgoing(now):
                    self.sender.receive(payload)
                if payload := self.sender.outgoing(now):
                    decoder.receive(payload, now)
            for group in encoder.push(frame, self.sender.link_state):
                self.sender.submit(group)
            if payload := self.sender.outgoing(captured):
                decoder.receive(payload, captured)
        self.stats = decoder.stats

    def psnr(self, decoded):
        originals = {frame.time_us: frame for frame in self.frames}
        return psnr(
            [own.frame for own in decoded], [originals[own.frame.time_us] for own in decoded]
        )


@both_profiles
def test_an_overloaded_server_sheds_work_and_keeps_up(profile):
    run = Slowed(crossing(300, 64, 48), lambda size, _: 0.25 if size else 0.001, profile=profile)
    assert run.stats.degraded_frames + run.stats.shed_frames > 0
    assert max(run.delays) < 3
    assert run.sender.frames_done > 240


@pytest.mark.parametrize(("profile", "a_byte"), [("efficient", 3e-4), ("low-delay", 1e-4)])
def test_it_gives_up_detail_before_frames_and_keeps_only_the_sharp_ones(profile, a_byte):
    run = Slowed(carphone(60), lambda size, _: 0.001 + a_byte * size, profile=profile, qp=20)
    assert run.stats.shed_frames == 0
    assert run.stats.degraded_frames > 10
    assert run.psnr(run.decoded) > 28
    assert min(run.psnr([own]) for own in run.decoded if not own.is_guess) > 34


@both_profiles
def test_detail_comes_back_when_the_server_is_quick_again(profile):
    run = Slowed(carphone(60), lambda size, now: 3e-4 * size * (now < 1.5), profile=profile, qp=20)
    assert run.stats.degraded_frames + run.stats.shed_frames > 0
    assert min(run.psnr([own]) for own in run.decoded[-8:]) > 36


def test_a_quick_server_gives_up_no_detail_for_a_long_round_trip():
    class Quick(WynerZivDecoder):
        def finish(self, step, now):
            super().finish_task(step, now + 0.002)

    def degraded(kind):
        decoder = kind(DecoderOptions())
        simulation = Simulation(Coding(), RATE, decoder, TcpConditions(round_trip_s=1.1), live=True)
        list(simulation.play(crossing(120, 64, 48)))
        return decoder.stats.degraded_frames

    assert degraded(Quick) == degraded(WynerZivDecoder)  # which takes no time at all
