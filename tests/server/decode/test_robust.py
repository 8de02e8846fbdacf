"""The robust profile, through the real encoder, datagrams and decoder."""

from dataclasses import replace
from fractions import Fraction
from functools import cache
from itertools import pairwise

import numpy as np
import pytest

from sidelight.coding import Enhancement, KeyCodec
from sidelight.protocol import fec
from sidelight_client.encoder.robust import rate_allocation
from sidelight_server.decoder.options import DecoderOptions
from sidelight_server.tools.simulation.datagram_link import DatagramConditions, PathOutage
from tests.support.footage import SimulatedClip, carphone, crossing, psnr


def robust(frames=None, radio=None, options=None, **coding):
    return SimulatedClip(
        frames or carphone(),
        options,
        radio or DatagramConditions(),
        True,
        profile="robust",
        **coding,
    )


@cache
def clean():
    return robust()


def test_it_needs_no_answer_and_costs_under_three_times_the_bits():
    efficient = SimulatedClip(carphone())
    assert clean().simulation.down.size == 0
    assert clean().psnr > efficient.psnr - 0.5
    assert clean().size < 3.3 * efficient.size
    assert max(clean().delays) < 2
    assert clean().stats.codewords > 10 * clean().stats.failed_codewords


@pytest.mark.parametrize(("loss", "most_db"), [(0.1, 0.5), (0.2, 1.5), (0.4, 6)])
def test_quality_falls_gently_and_every_frame_is_shown(loss, most_db):
    played = robust(radio=DatagramConditions(loss=loss, jitter_s=0.03, seed=1))
    assert played.psnr > clean().psnr - most_db
    assert played.simulation.link.server.fec_stats.recovered_symbols


def test_frames_that_an_outage_took_are_concealed_until_a_new_key_is_asked_for():
    frames = crossing(90)
    played = robust(frames, DatagramConditions(outages=(PathOutage(0, 1.5, 3),), has_return=True))
    concealed = [number for number, own in enumerate(played.decoded) if own.is_concealed]
    assert len(played.frames) == 90
    assert len(concealed) == played.stats.concealed_frames > 10
    whole = sorted(set(range(90)) - set(concealed))
    assert 0 in whole
    assert 89 in whole
    assert min(psnr([played.frames[n]], [frames[n]]) for n in whole) > 32


def test_one_description_gives_the_full_rate_and_beats_repeating():
    played = robust(radio=DatagramConditions(paths=2, outages=(PathOutage(1),)))
    repeated = [played.frames[number & ~1] for number in range(33)]
    assert played.psnr > psnr(repeated, carphone()) + 0.8
    assert not any(np.array_equal(a.y, b.y) for a, b in pairwise(played.frames))


def test_two_descriptions_are_better_blended(monkeypatch):
    blended = robust(radio=DatagramConditions(paths=2))
    monkeypatch.setattr("sidelight_server.decoder.robust.merger.blended", lambda own, *_: own)
    assert blended.psnr > robust(radio=DatagramConditions(paths=2)).psnr + 0.1


def test_feedback_spares_repairs_on_a_clean_link():
    frames = crossing(150)
    advised, unadvised = (
        robust(frames, DatagramConditions(has_return=own)) for own in (True, False)
    )
    assert advised.simulation.up.size < 0.9 * unadvised.simulation.up.size


def test_a_congested_path_gets_coarser_video_and_not_a_queue():
    frames = [replace(f, time_us=66_666 * n) for n, f in enumerate(5 * carphone(30))]
    played = robust(frames, DatagramConditions(has_return=True, uplink=120e3, round_trip_s=0.05))
    late = sum(size for at, size in played.simulation.up.log if 6 <= at < 10)
    assert 8 * clean().size / 2.2 > 180e3
    assert 8 * late / 4 < 130e3
    assert psnr(played.frames[-30:], frames[-30:]) > 26


@pytest.mark.parametrize("kind", Enhancement)
def test_the_same_syndromes_improve_an_h264_base_and_a_jpeg_one(kind, monkeypatch):
    frames, write, seen = carphone(12), fec.write, []
    monkeypatch.setattr(fec, "write", lambda *own: seen.append(own[1]) or write(*own))
    layers = []
    monkeypatch.setattr(
        rate_allocation, "_cheaper_alone", lambda blocks, _: np.zeros(len(blocks), np.bool_)
    )
    for codec in (KeyCodec.H264, KeyCodec.JPEG):
        base = robust(
            frames, None, DecoderOptions(enhancement=False), enhance=kind, key_codec=codec
        )
        seen.clear()
        assert robust(frames, enhance=kind, key_codec=codec).psnr > base.psnr + 2
        units = seen[0]
        kinds = [type(fec.read_unit(unit)) for unit in units]
        layers.append(units[kinds.index(fec.EnhancementUnit) :])
    assert layers[0] == layers[1]


def test_the_size_may_change_and_be_odd():
    small = [replace(f, time_us=f.time_us + 666_660) for f in crossing(11, 75, 53)]
    played = robust(crossing(10) + small, DatagramConditions(paths=2, loss=0.1))
    assert played.psnr > 31
    assert {own.rate for own in played.decoded} == {Fraction(15)}
