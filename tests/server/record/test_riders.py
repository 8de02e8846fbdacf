"""A frame is acknowledged only with all that rides with it: its private regions and its tracks."""

from dataclasses import replace

import pytest

from sidelight.coding import Coding
from sidelight.protocol import fec, video
from sidelight.protocol.fec import (
    CoarseBandsUnit,
    FecBlockHeader,
    GopHeadersUnit,
    ParityUnit,
    PrivateRegionsUnit,
    TrackUnit,
)
from sidelight_client.encoder.interface import LinkState
from sidelight_client.encoder.robust.sender import RobustSender
from sidelight_server.decoder.options import DecoderOptions
from sidelight_server.decoder.robust.decoder import RobustDecoder
from sidelight_server.decoder.wyner_ziv import WynerZivDecoder
from sidelight_server.recording.recorder import Recorder
from tests.support.archives import shelved
from tests.support.footage import INTERVAL_US
from tests.support.sealed import KEYS, SESSION_ID, coded_gops

COUNT, STRUCK = 72, 1  # frames, and the shipment that loses something


def shipped(lost, lanes=(0, 1), is_private=True, **coding):
    """The frames that a server puts out if these kinds of unit are lost, and those of the loss."""
    coding, struck = Coding(profile="robust", **coding).for_path_count(1), range(0)
    shipper, decoder = RobustSender(coding, True, None), RobustDecoder(DecoderOptions())
    frames, count = [], 0
    for group in coded_gops(coding, COUNT, lambda: shipper.link_state, is_private):
        first = shipper.link_state.frames_sent
        shipper.submit(group)
        while payload := shipper.outgoing(count):
            lane, units = fec.read(payload)
            if count == STRUCK and lane in lanes:
                units = [own for own in units if not isinstance(fec.read_unit(own), lost)]
                struck = range(first, shipper.link_state.frames_sent)
            decoder.receive(fec.write(lane, units), count)
        while decoder.work(count):
            frames += decoder.frames(count)
        if advice := decoder.outgoing(count):
            shipper.receive(advice)
        count += bool(group.fec_payload)
    return frames, struck


def recorded(folder, frames):
    """The numbers that a key's holder reads in the recording, and those that are acknowledged."""
    with shelved(folder) as store:
        recorder = Recorder(store.cutter(run=SESSION_ID))
        recorder.put([replace(own, is_live=False) for own in frames])  # not by the calendar
        recorder.close()
        return store.numbers(keys=KEYS), store.acknowledged()


@pytest.mark.parametrize("descriptions", [1, 2])
@pytest.mark.parametrize("lost", [PrivateRegionsUnit, FecBlockHeader])
def test_frames_whose_private_regions_are_lost_are_asked_for_again(tmp_path, lost, descriptions):
    frames, struck = shipped(lost, descriptions=descriptions)
    found, kept = recorded(tmp_path, frames)
    assert found == kept
    assert not set(struck) & set(kept)
    # A new strip is asked for, so only the shipment that was already on its way is refused too.
    assert {*range(struck.start), *range(struck.stop + len(struck), COUNT)} <= set(kept)


def test_either_description_may_bring_them(tmp_path):
    for lane in (0, 1):
        frames, _ = shipped((PrivateRegionsUnit, TrackUnit), [lane], descriptions=2)
        (folder := tmp_path / str(lane)).mkdir()
        assert recorded(folder, frames) == (list(range(COUNT)),) * 2
        assert all(own.tracks for own in frames)


@pytest.mark.parametrize("lost", [TrackUnit, GopHeadersUnit, CoarseBandsUnit])
def test_so_are_frames_that_lost_their_depth_or_were_only_guessed(tmp_path, lost):
    frames, struck = shipped(lost, is_private=False)
    found, kept = recorded(tmp_path, frames)
    assert found == kept
    assert set() < set(range(COUNT)) - set(kept) <= set(struck)
    assert all(frames[number].tracks for number in kept)


def test_so_are_frames_whose_syndromes_are_lost(tmp_path, monkeypatch):
    monkeypatch.setattr(
        "sidelight_client.encoder.robust.rate_allocation._cheaper_alone", lambda _, bits: bits < 0
    )
    frames, struck = shipped(ParityUnit, is_private=False)
    _, kept = recorded(tmp_path, frames)
    assert set() < set(range(COUNT)) - set(kept) <= set(struck)


@pytest.mark.parametrize("fate", ["shed", "guessed"])
def test_later_frames_keep_their_private_regions_when_earlier_ones_are_refused(tmp_path, fate):
    decoder, frames, now = WynerZivDecoder(DecoderOptions()), [], 0.0
    groups = list(coded_gops(Coding(profile="low-delay", group=4), 17, LinkState))
    decoder.receive(video.write_uplink_batch([groups[0].format]), now)
    for number, group in enumerate(groups):
        decoder.receive(video.write_uplink_batch([group.message]), now)
        now += 99 * (fate == "shed" and number in (5, 6, 7))  # these wait past their deadline
        while decoder.flush(now):
            frames += decoder.frames(now)
    frames = [replace(own, is_guess=4 < own.frame.time_us // INTERVAL_US < 8) for own in frames]
    found, kept = recorded(tmp_path, frames)
    assert found == kept == [*range(5), *range(8, 17)]
