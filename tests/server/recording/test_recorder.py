"""The recorder acknowledges a frame only if it is stored with its private regions and tracks."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pytest

from sidelight.coding import Coding
from sidelight.protocol import fec, video
from sidelight.protocol.fec import (
    CoarseBandsUnit,
    FecBlock,
    FecBlockHeader,
    GopHeadersUnit,
    ParityUnit,
    PrivateRegionsUnit,
    TrackUnit,
)
from sidelight.protocol.parser import VideoBatch, parse_downlink, parse_uplink
from sidelight_client.encoder.interface import LinkState
from sidelight_client.encoder.profiles import create_encoder, create_sender
from sidelight_client.encoder.robust import rate_allocation
from sidelight_server.config import RecordingConfig
from sidelight_server.decoder.options import DecoderOptions
from sidelight_server.decoder.profiles import create_decoder
from sidelight_server.recording.recorder import Recorder
from tests.support.archives import open_archive
from tests.support.footage import INTERVAL_US, RATE, SimulatedClip, crossing, frames_of, texture
from tests.support.numbered import numbered
from tests.support.sealed import KEYS, SESSION_ID, coded_gops

FRAME_COUNT = 72  # in the tests of the robust profile
ALL_FRAMES = set(range(FRAME_COUNT))
DAMAGED_BLOCK = 1  # the number of the FEC block that loses some units


class Recorded(NamedTuple):
    stored: list[int]  # the numbers of the frames, as someone with the key reads them
    acknowledged: list[int]


def record(segmenter, frames):
    recorder = Recorder(segmenter)
    recorder.open()
    recorder.write(frames)
    recorder.close()


def record_and_read_back(folder, frames):
    # Frames that are not live are not dated by the wall clock.
    frames = [replace(decoded, timing=replace(decoded.timing, is_live=False)) for decoded in frames]
    with open_archive(folder) as store:
        record(store.segmenter(session_id=SESSION_ID), frames)
        return Recorded(store.numbers(keys=KEYS), store.acknowledged())


def frame_number(time_us):
    return time_us // INTERVAL_US


def decode_with_overload(coding, gops, is_overdue):
    """Return the frames of a server that gets to a GOP only after its deadline, if `is_overdue`
    says so for the GOP's index and the GOP.
    """
    decoder = create_decoder(coding.profile, DecoderOptions())
    frames = []
    now = 0.0
    decoder.receive(VideoBatch(video.write_uplink_batch([gops[0].format])), now)
    for index, gop in enumerate(gops):
        decoder.receive(VideoBatch(video.write_uplink_batch([gop.message])), now)
        if is_overdue(index, gop):
            now += 99
        while decoder.flush(now):
            frames += decoder.frames(now)
    return frames


def decode_with_loss(lost_units, substreams=(0, 1), is_private=True, **options):
    """Stream in the robust profile, and lose these kinds of unit from one FEC block.

    Return the decoded frames, and the range of frame numbers that the damaged block held.
    """
    coding = Coding(profile="robust", **options).for_path_count(1)
    sender = create_sender(coding, live=True)
    decoder = create_decoder(coding.profile, DecoderOptions())
    frames = []
    damaged = range(0)
    block_number = 0  # this also serves as the time
    for gop in coded_gops(coding, FRAME_COUNT, lambda: sender.link_state, is_private):
        frames_before = sender.link_state.frames_sent
        sender.submit(gop)
        while payload := sender.outgoing(block_number):
            block = parse_uplink(payload)
            if block_number == DAMAGED_BLOCK and block.substream in substreams:
                units = [
                    unit for unit in block.units if not isinstance(fec.read_unit(unit), lost_units)
                ]
                block = FecBlock.from_units(block.substream, units)
                damaged = range(frames_before, sender.link_state.frames_sent)
            decoder.receive(block, block_number)
        while decoder.work(block_number):
            frames += decoder.frames(block_number)
        if report := decoder.outgoing(block_number):
            sender.receive(parse_downlink(report))
        if gop.fec_payload:
            block_number += 1
    return frames, damaged


def test_motion_comes_from_the_skip_maps_and_noise_is_not_taken_for_it():
    def peak_motion(frames):
        return max(decoded.activity.motion or 0 for decoded in SimulatedClip(frames).decoded)

    random = np.random.default_rng(0)
    noisy = frames_of([texture(160, 96) + 4 * random.normal(size=(96, 160)) for _ in range(17)])
    assert peak_motion(noisy) < RecordingConfig().motion_share
    assert peak_motion(crossing(17, noise=4)) >= RecordingConfig().motion_share


@pytest.mark.parametrize("profile", ["efficient", "low-delay"])
def test_frames_that_an_overloaded_server_sheds_are_not_acknowledged(tmp_path, profile):
    coding = Coding(group=4, profile=profile)
    encoder = create_encoder(coding, RATE, live=True)
    gops = [gop for frame in numbered(range(13)) for gop in encoder.push(frame, LinkState())]
    frames = decode_with_overload(coding, gops, lambda _, gop: 4 < frame_number(gop.time_us) <= 8)
    with open_archive(tmp_path) as store:
        record(store.segmenter(), frames)
        stored = store.numbers()
    acknowledged = store.acknowledged()
    assert frame_number(store.acks[-1].until_us) == 12
    assert len(acknowledged) == len(stored)
    assert not {5, 6, 7} & set(acknowledged)
    assert {0, 4, 8, 12} <= set(stored)


@pytest.mark.parametrize("descriptions", [1, 2])
@pytest.mark.parametrize("lost", [PrivateRegionsUnit, FecBlockHeader])
def test_frames_whose_private_regions_are_lost_are_asked_for_again(tmp_path, lost, descriptions):
    frames, damaged = decode_with_loss(lost, descriptions=descriptions)
    stored, acknowledged = record_and_read_back(tmp_path, frames)
    assert stored == acknowledged
    assert not set(damaged) & set(acknowledged)
    # The server asks for a new region stream, so only the block already on its way is refused too.
    may_be_refused = range(damaged.start, damaged.stop + len(damaged))
    assert ALL_FRAMES - set(may_be_refused) <= set(acknowledged)


@pytest.mark.parametrize("substream", [0, 1])
def test_either_description_may_bring_the_private_regions_and_tracks(tmp_path, substream):
    frames, _ = decode_with_loss((PrivateRegionsUnit, TrackUnit), [substream], descriptions=2)
    stored, acknowledged = record_and_read_back(tmp_path, frames)
    assert stored == acknowledged == list(range(FRAME_COUNT))
    assert all(decoded.side_data.tracks for decoded in frames)


@pytest.mark.parametrize("lost", [TrackUnit, GopHeadersUnit, CoarseBandsUnit])
def test_frames_that_lose_their_depth_or_their_bands_are_asked_for_again(tmp_path, lost):
    frames, damaged = decode_with_loss(lost, is_private=False)
    stored, acknowledged = record_and_read_back(tmp_path, frames)
    assert stored == acknowledged
    refused = ALL_FRAMES - set(acknowledged)
    assert refused
    assert refused <= set(damaged)
    assert all(frames[number].side_data.tracks for number in acknowledged)


def test_frames_whose_syndromes_are_lost_are_asked_for_again(tmp_path, monkeypatch):
    # With this price on entropy coding, every block is sent as syndromes.
    monkeypatch.setattr(rate_allocation, "ENTROPY_CODED_BLOCK_BITS", 1e9)
    frames, damaged = decode_with_loss(ParityUnit, is_private=False)
    refused = ALL_FRAMES - set(record_and_read_back(tmp_path, frames).acknowledged)
    assert refused
    assert refused <= set(damaged)


@pytest.mark.parametrize("fate", ["shed", "provisional"])
def test_later_frames_keep_their_private_regions_when_earlier_ones_are_refused(tmp_path, fate):
    def with_quality(decoded):
        is_provisional = frame_number(decoded.frame.time_us) in refused
        return replace(decoded, quality=replace(decoded.quality, is_provisional=is_provisional))

    refused = (5, 6, 7)
    coding = Coding(profile="low-delay", group=4)
    gops = list(coded_gops(coding, 17, LinkState))
    frames = decode_with_overload(
        coding, gops, lambda index, _: fate == "shed" and index in refused
    )
    stored, acknowledged = record_and_read_back(tmp_path, map(with_quality, frames))
    assert stored == acknowledged == [*range(5), *range(8, 17)]
