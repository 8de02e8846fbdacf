"""The robust profile, through the real encoder, datagrams and decoder."""

from dataclasses import replace
from fractions import Fraction
from functools import cache
from itertools import pairwise

import numpy as np
import pytest

from sidelight.coding import Coding, Enhancement, KeyCodec
from sidelight.protocol.fec import EnhancementUnit, FecBlock, KeySliceUnit, read_unit
from sidelight_client.encoder.robust import rate_allocation
from sidelight_server.decoder.concealment import Concealment
from sidelight_server.decoder.options import DecoderOptions
from sidelight_server.decoder.robust import merger
from sidelight_server.decoder.robust.decoder import RobustDecoder
from sidelight_server.tools.simulation.datagram_link import DatagramConditions, PathOutage
from sidelight_server.tools.simulation.simulator import Simulation
from sidelight_server.tools.simulation.websocket_link import TcpConditions
from tests.support.footage import RATE, SimulatedClip, carphone, crossing, frames_of, psnr, texture


def robust_clip(frames=None, network=None, options=None, **coding):
    network = network or DatagramConditions()
    return SimulatedClip(
        frames or carphone(), options, network, live=True, profile="robust", **coding
    )


@cache
def on_a_clean_link():
    return robust_clip()


def test_it_needs_no_feedback_and_costs_about_three_times_the_bits():
    efficient = SimulatedClip(carphone())
    robust = on_a_clean_link()
    assert robust.simulation.down.size == 0
    assert robust.psnr > efficient.psnr - 0.5
    assert robust.size < 3.3 * efficient.size
    assert max(robust.delays) < 2
    assert robust.stats.codewords > 10 * robust.stats.failed_codewords


@pytest.mark.parametrize(("loss", "max_drop_db"), [(0.1, 0.5), (0.2, 1.5), (0.4, 6)])
def test_quality_falls_gently_with_loss_and_every_frame_is_output(loss, max_drop_db):
    clip = robust_clip(network=DatagramConditions(loss=loss, jitter_s=0.03, seed=1))
    assert clip.psnr > on_a_clean_link().psnr - max_drop_db
    assert clip.simulation.link.server.fec_stats.recovered_symbols


def test_frames_after_an_outage_are_concealed_until_a_requested_idr_frame_arrives():
    frames = crossing(90)
    network = DatagramConditions(outages=(PathOutage(0, 1.5, 3),), has_return=True)
    clip = robust_clip(frames, network)
    intact = [
        number for number, decoded in enumerate(clip.decoded) if not decoded.quality.is_concealed
    ]
    assert len(clip.frames) == 90
    assert 90 - len(intact) == clip.stats.concealed_frames > 10
    assert 0 in intact
    assert 89 in intact
    assert min(psnr([clip.frames[number]], [frames[number]]) for number in intact) > 32


@pytest.mark.parametrize("method", Concealment)
def test_later_key_frames_build_on_a_concealed_one(method):
    """The scene is static, so nothing after the first key frame would repair or change it."""

    class DecoderThatLosesASlice(RobustDecoder):
        def receive(self, block, now):
            slices = [unit for unit in block.units if isinstance(read_unit(unit), KeySliceUnit)]
            kept = [unit for unit in block.units if unit not in slices[1:2]]
            super().receive(FecBlock.from_units(block.substream, kept), now)

    frames = frames_of([texture(176, 144) + number % 2 for number in range(9)])
    decoder = DecoderThatLosesASlice(DecoderOptions(concealment=method))
    coding = Coding(profile="robust", group=1)
    output = list(Simulation(coding, RATE, decoder, TcpConditions(), live=False).play(frames))
    assert all(decoded.quality.is_concealed for decoded in output)
    assert psnr([output[0].frame], frames[:1]) < 30 < psnr([output[-1].frame], [output[0].frame])


def test_one_of_two_descriptions_gives_the_full_rate_and_beats_repeating_frames():
    clip = robust_clip(network=DatagramConditions(paths=2, outages=(PathOutage(1),)))
    repeated = [clip.frames[number - number % 2] for number in range(33)]
    assert clip.psnr > psnr(repeated, carphone()) + 0.8
    assert not any(np.array_equal(first.y, second.y) for first, second in pairwise(clip.frames))


def test_blending_two_descriptions_raises_quality(monkeypatch):
    blended = robust_clip(network=DatagramConditions(paths=2))
    monkeypatch.setattr(merger, "blend_pictures", lambda decoded, *_: decoded)
    unblended = robust_clip(network=DatagramConditions(paths=2))
    assert blended.psnr > unblended.psnr + 0.1


def test_receiver_reports_save_repair_symbols_on_a_clean_link():
    frames = crossing(150)
    with_reports = robust_clip(frames, DatagramConditions(has_return=True))
    without_reports = robust_clip(frames, DatagramConditions(has_return=False))
    assert with_reports.simulation.up.size < 0.9 * without_reports.simulation.up.size


def test_a_congested_path_gets_coarser_video_and_not_a_queue():
    looped = 5 * carphone(30)
    frames = [replace(frame, time_us=66_666 * number) for number, frame in enumerate(looped)]
    clip = robust_clip(frames, DatagramConditions(has_return=True, uplink=120e3, round_trip_s=0.05))
    late_bytes = sum(size for sent_at, size in clip.simulation.up.log if 6 <= sent_at < 10)
    assert 8 * on_a_clean_link().size / 2.2 > 180e3
    assert 8 * late_bytes / 4 < 130e3
    assert psnr(clip.frames[-30:], frames[-30:]) > 26


@pytest.mark.parametrize("kind", Enhancement)
def test_the_same_syndromes_improve_an_h264_base_and_a_jpeg_one(kind, monkeypatch):
    blocks = []
    receive = RobustDecoder.receive

    def record_and_receive(decoder, block, now):
        blocks.append(block)
        receive(decoder, block, now)

    monkeypatch.setattr(RobustDecoder, "receive", record_and_receive)
    # At this price no block is entropy-coded, so every block uses syndromes.
    monkeypatch.setattr(rate_allocation, "ENTROPY_CODED_BLOCK_BITS", 1e9)
    frames = carphone(12)
    enhancement_units = {}
    for codec in (KeyCodec.H264, KeyCodec.JPEG):
        base_only = DecoderOptions(enhancement=False)
        base = robust_clip(frames, options=base_only, enhance=kind, key_codec=codec)
        blocks.clear()
        assert robust_clip(frames, enhance=kind, key_codec=codec).psnr > base.psnr + 2
        units = blocks[0].units
        unit_types = [type(read_unit(unit)) for unit in units]
        enhancement_units[codec] = units[unit_types.index(EnhancementUnit) :]
    assert enhancement_units[KeyCodec.H264] == enhancement_units[KeyCodec.JPEG]


def test_a_stream_may_change_to_an_odd_size():
    small = [replace(frame, time_us=frame.time_us + 666_660) for frame in crossing(11, 75, 53)]
    clip = robust_clip(crossing(10) + small, DatagramConditions(paths=2, loss=0.1))
    assert clip.psnr > 31
    assert {decoded.rate for decoded in clip.decoded} == {Fraction(15)}
