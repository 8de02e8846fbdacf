"""Streams on a server that is short of time or memory. Tasks take made-up times, so runs repeat."""

import pytest

from sidelight.coding import Coding
from sidelight.protocol.parser import parse_downlink, parse_uplink
from sidelight_client.encoder.profiles import create_encoder
from sidelight_client.encoder.sender import WynerZivSender
from sidelight_server.decoder.options import DecoderOptions
from sidelight_server.decoder.wyner_ziv import WynerZivDecoder
from sidelight_server.tools.simulation.simulator import Simulation
from sidelight_server.tools.simulation.websocket_link import TcpConditions
from tests.support.footage import RATE, SimulatedClip, carphone, crossing, psnr

both_profiles = pytest.mark.parametrize("profile", ["efficient", "low-delay"])


class SlowServer:
    """A live stream, over an instant link, into a decoder whose tasks take time.

    `task_seconds` is given the bytes of syndrome that a task has to decode, and the time.
    """

    def __init__(self, frames, task_seconds, **coding):
        coding = Coding(**coding)
        self.sender = WynerZivSender(coding, live=True)
        self.decoded = []
        self.delays = []
        self._originals = {frame.time_us: frame for frame in frames}
        self._task_seconds = task_seconds
        self._decoder = WynerZivDecoder(DecoderOptions())
        self._now = 0.0

        encoder = create_encoder(coding, RATE, live=True)
        for frame in frames:
            captured_at = frame.time_us / 1e6
            while self._now < captured_at:
                self._run_one_task(or_wait_until=captured_at)
            for gop in encoder.push(frame, self.sender.link_state):
                self.sender.submit(gop)
            self._send_uplink(captured_at)
        self.stats = self._decoder.stats

    def psnr(self, decoded_frames):
        frames = [decoded.frame for decoded in decoded_frames]
        return psnr(frames, [self._originals[frame.time_us] for frame in frames])

    def _run_one_task(self, or_wait_until):
        decoder = self._decoder
        if task := decoder.take_task(self._now):
            task.run()
            self._now += self._task_seconds(len(task.reply or b""), self._now)
            decoder.finish_task(task, self._now)
        else:
            self._now = or_wait_until
        for decoded in decoder.frames(self._now):
            self.decoded.append(decoded)
            self.delays.append(self._now - decoded.frame.time_us / 1e6)
        if payload := decoder.outgoing(self._now):
            self.sender.receive(parse_downlink(payload))
        self._send_uplink(self._now)

    def _send_uplink(self, now):
        if payload := self.sender.outgoing(now):
            self._decoder.receive(parse_uplink(payload), now)


@both_profiles
def test_an_overloaded_server_sheds_work_and_keeps_up(profile):
    run = SlowServer(
        crossing(300, 64, 48), lambda size, _: 0.25 if size else 0.001, profile=profile
    )
    assert run.stats.degraded_frames + run.stats.shed_frames > 0
    assert max(run.delays) < 3
    assert run.sender.frames_output > 240


@pytest.mark.parametrize(("profile", "per_byte_s"), [("efficient", 3e-4), ("low-delay", 1e-4)])
def test_detail_is_given_up_before_frames_and_blurred_frames_are_provisional(profile, per_byte_s):
    run = SlowServer(
        carphone(60), lambda size, _: 0.001 + per_byte_s * size, profile=profile, qp=20
    )
    assert run.stats.shed_frames == 0
    assert run.stats.degraded_frames > 10
    assert run.psnr(run.decoded) > 28
    stored = [decoded for decoded in run.decoded if not decoded.quality.is_provisional]
    assert min(run.psnr([decoded]) for decoded in stored) > 34


@both_profiles
def test_detail_comes_back_when_the_server_is_fast_again(profile):
    def slow_at_first(size, now):
        return 3e-4 * size if now < 1.5 else 0

    run = SlowServer(carphone(60), slow_at_first, profile=profile, qp=20)
    assert run.stats.degraded_frames + run.stats.shed_frames > 0
    assert min(run.psnr([decoded]) for decoded in run.decoded[-8:]) > 36


def test_a_fast_server_gives_up_no_detail_for_a_long_round_trip():
    class FastDecoder(WynerZivDecoder):
        """Its tasks take 2 ms. In a simulation, those of the plain decoder take no time at all."""

        def finish_task(self, task, now):
            super().finish_task(task, now + 0.002)

    def degraded_frames(decoder):
        simulation = Simulation(Coding(), RATE, decoder, TcpConditions(round_trip_s=1.1), live=True)
        list(simulation.play(crossing(120, 64, 48)))
        return decoder.stats.degraded_frames

    options = DecoderOptions()
    assert degraded_frames(FastDecoder(options)) == degraded_frames(WynerZivDecoder(options))


def test_gops_take_turns_when_memory_is_short():
    frames = carphone(21)
    limited = SimulatedClip(frames, DecoderOptions(megabytes=6), group=2, qp=20)
    assert limited.stats.degraded_frames == 0
    assert limited.psnr == pytest.approx(SimulatedClip(frames, group=2, qp=20).psnr, abs=0.2)
