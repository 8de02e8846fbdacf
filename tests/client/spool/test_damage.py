"""Damage to a spool costs only what it hit, never gives a wrong picture, and is counted."""

import os
import random
import shutil
from dataclasses import replace
from functools import cache
from pathlib import Path

import pytest

from sidelight.coding import Coding
from sidelight.kernels.entropy_coding import ModeCoder
from sidelight_client import Camera, Spool
from sidelight_client.encoder.interface import LinkState
from sidelight_client.encoder.sender import WynerZivSender
from sidelight_client.encoder.wavelet import WaveletEncoder
from sidelight_client.encoder.wyner_ziv import WynerZivEncoder
from sidelight_client.spool import segment as reel
from sidelight_client.spool.disk import DiskSpool
from sidelight_client.spool.segment import SpoolEntry, SpoolSegmentHeader
from sidelight_client.spool.store import SpoolSegmentStore
from sidelight_server.decoder.options import DecoderOptions
from sidelight_server.decoder.wyner_ziv import WynerZivDecoder
from tests.support.cable import Cable
from tests.support.footage import INTERVAL_US, RATE, carphone
from tests.support.numbered import number_in, numbered, recorded
from tests.support.processes import PATIENCE_S

RELEASED = Path(__file__).parents[2] / "released/0.1.0/spool/porch-bb257a54/0000000001.reel"
WALL_S = 1.7e9


def encoded(frames, **coding):
    kind = WaveletEncoder if coding.get("profile") == "wavelet" else WynerZivEncoder
    encoder = kind(Coding(**{"group": 4} | coding), RATE, live=False)
    groups = [group for frame in frames for group in encoder.push(frame, LinkState())]
    return groups + encoder.flush(LinkState())


@cache
def counting(**coding):
    return encoded(numbered(range(21)), **coding)


@cache
def talking():
    """Real footage, whose segment is many sectors long."""
    return encoded(carphone(), qp=16)


def write(folder, groups, has_parity=False):
    """Write one more segment. Without parity, it is as release 0.1.0 wrote it."""
    shelf = SpoolSegmentStore(folder, 10**9)
    shelf.load()
    from_us = groups[0].first_us
    shelf.begin(SpoolSegmentHeader(7, groups[0].format, from_us, WALL_S + from_us / 1e6, 2.0))
    for group in groups:
        shelf.add(SpoolEntry(group, True))
    shelf.close()
    path = shelf.segments[-1].path
    if not has_parity:
        path.with_suffix(".parity").unlink()
    return path


def offset_of(path, group):
    return path.read_bytes().index(reel.entry_record(SpoolEntry(group, True)))


def overwrite(path, offset, data):
    with path.open("r+b") as file:
        file.seek(offset)
        file.write(data)


def reopened(folder):
    """Return the shelf of the next run, and all the entries that it would send."""
    shelf = SpoolSegmentStore(folder, 10**9)
    shelf.load()
    entries = [entry for segment in shelf.segments for entry in shelf.entries(segment)]
    shelf.close()
    return shelf, entries


def records(entries):
    return list(map(reel.entry_record, entries))


def decoded_numbers(entries):
    """Decode the entries as the server does, and check that each frame shows its own number."""
    sender = WynerZivSender(Coding(), live=False)
    decoder = WynerZivDecoder(DecoderOptions())
    modes = ModeCoder()
    for entry in entries:
        sender.submit(entry.gop.with_modes_by(modes))
    sender.finish()
    frames = []
    while not sender.done:
        decoder.receive(sender.outgoing(0), 0)
        while decoder.work(0):
            frames += (decoded.frame for decoded in decoder.frames(0))
        sender.receive(decoder.outgoing(0))
    numbers = [number_in(frame.y) for frame in frames]
    assert numbers == [frame.time_us // INTERVAL_US for frame in frames]
    return numbers


def test_a_flipped_bit_or_a_bad_byte_in_a_released_spool_costs_nothing(tmp_path):
    path = Path(shutil.copy(RELEASED, tmp_path))
    sound = path.read_bytes()
    shelf, entries = reopened(tmp_path)
    assert shelf.report.spool_frames == 12
    expected = (shelf.segments[0].header, records(entries), 0)
    chance = random.Random(1)
    for offset in [*range(90), *range(90, len(sound), 13)]:
        for error in (1 << chance.randrange(8), chance.randrange(1, 256)):
            path.write_bytes(sound)
            overwrite(path, offset, bytes([sound[offset] ^ error]))
            shelf, entries = reopened(tmp_path)
            assert (shelf.segments[0].header, records(entries), shelf.damaged_frames) == expected


@pytest.mark.parametrize("fill", [bytes, random.Random(2).randbytes], ids=["zeros", "noise"])
def test_parity_makes_up_for_any_sector(tmp_path, fill):
    path = write(tmp_path, talking(), has_parity=True)
    sound = path.read_bytes()
    expected = records(reopened(tmp_path)[1])
    assert len(expected) == len(talking())
    for offset in [0, *range(1000, len(sound) - 4096, len(sound) // 6), len(sound) - 4096]:
        path.write_bytes(sound)
        overwrite(path, offset, fill(4096))
        shelf, entries = reopened(tmp_path)
        assert (records(entries), shelf.damaged_frames) == (expected, 0)


def test_a_damaged_parity_file_does_no_harm(tmp_path):
    path = write(tmp_path, talking(), has_parity=True)
    expected = records(reopened(tmp_path)[1])
    for offset in (2000, 0):
        overwrite(path.with_suffix(".parity"), offset, random.Random(3).randbytes(300))
        shelf, entries = reopened(tmp_path)
        assert (records(entries), shelf.damaged_frames) == (expected, 0)


@pytest.mark.parametrize(("share_left", "is_whole"), [(0.99, True), (0.4, False), (0, False)])
def test_what_a_truncated_segment_lacks_is_rebuilt_or_counted(tmp_path, share_left, is_whole):
    path = write(tmp_path, talking(), has_parity=True)
    os.truncate(path, int(share_left * path.stat().st_size))
    spooler = DiskSpool(tmp_path, 10**9)
    spooler.close()
    assert spooler.report.spool_frames + spooler.damaged_frames == 33
    assert (spooler.damaged_frames == 0) == is_whole
    assert bool(spooler.report.spool_frames) == bool(share_left)


@pytest.mark.parametrize("fill", [bytes, random.Random(4).randbytes], ids=["zeros", "noise"])
def test_damaged_bit_planes_cost_one_group_its_wyner_ziv_frames(tmp_path, fill):
    groups = talking()
    path = write(tmp_path, groups)
    overwrite(path, offset_of(path, groups[3]) - 600, fill(512))
    shelf, entries = reopened(tmp_path)
    assert [len(entry.gop.message.time_offsets_us) for entry in entries] == [1, 4, 1, *[4] * 6]
    assert (entries[2].gop.message.key, shelf.damaged_frames) == (groups[2].message.key, 3)


def test_a_flipped_bit_in_the_bit_planes_does_not_hide_one_in_the_key_frame(tmp_path):
    groups = talking()
    path = write(tmp_path, groups)
    expected = records(reopened(tmp_path)[1])
    sound = path.read_bytes()
    for offset in (sound.index(groups[2].message.key) + 99, offset_of(path, groups[3]) - 99):
        overwrite(path, offset, bytes([sound[offset] ^ 4]))
    shelf, entries = reopened(tmp_path)
    assert (records(entries), shelf.damaged_frames) == (expected, 0)


@pytest.mark.parametrize(
    ("coding", "last_frame_hit", "lost"),
    [
        ({}, 8, range(5, 21)),  # every later key frame is predicted from the one that is lost
        ({"key_codec": "jpeg"}, 8, range(5, 12)),
        ({"profile": "classic"}, 8, range(5, 12)),
        ({"profile": "low-delay"}, 6, range(6, 8)),
        ({"profile": "wavelet"}, 7, range(4, 8)),
    ],
    ids=str,
)
def test_a_lost_group_takes_only_what_refers_to_it(tmp_path, coding, last_frame_hit, lost):
    groups = counting(**coding)
    path = write(tmp_path, groups)
    (hit,) = (group for group in groups if group.time_us == last_frame_hit * INTERVAL_US)
    overwrite(path, offset_of(path, hit), bytes(30))
    shelf, entries = reopened(tmp_path)
    assert decoded_numbers(entries) == [number for number in range(21) if number not in lost]
    assert shelf.damaged_frames == len(lost)


def test_a_lost_group_of_a_still_scene_takes_no_later_key_frame(tmp_path):
    groups = encoded(numbered([0] * 9 + list(range(9, 21))))
    assert groups[2].message.key == b""
    path = write(tmp_path, groups)
    overwrite(path, offset_of(path, groups[2]), bytes(20))
    shelf, entries = reopened(tmp_path)
    assert records(entries) == records(SpoolEntry(group, True) for group in groups[:2] + groups[3:])
    assert shelf.damaged_frames == 4


@pytest.mark.parametrize("hit", [0, 1])
def test_a_lost_header_is_rebuilt_from_the_segment_beside_it(tmp_path, hit):
    later = encoded(numbered(range(30))[21:])
    paths = [write(tmp_path, groups) for groups in (counting(), later)]
    before, expected = reopened(tmp_path)
    overwrite(paths[hit], 0, bytes(len(reel.header_record(before.segments[hit].header))))
    shelf, entries = reopened(tmp_path)
    assert (records(entries), shelf.damaged_frames) == (records(expected), 0)
    label = shelf.segments[hit].header
    assert (label.session_id, label.from_us) == (7, 21 * INTERVAL_US * hit)
    assert label.wall_s == pytest.approx(before.segments[hit].header.wall_s, abs=0.001)


def test_a_lone_segment_with_a_damaged_header_is_dated_by_its_file(tmp_path):
    path = write(tmp_path, counting())
    overwrite(path, 0, bytes(32))
    os.utime(path, (WALL_S + 100, WALL_S + 100))
    shelf, entries = reopened(tmp_path)
    assert decoded_numbers(entries) == list(range(21))
    assert shelf.segments[0].header.wall_s == pytest.approx(WALL_S + 100 - 20 * INTERVAL_US / 1e6)


def test_a_segment_past_repair_is_counted_and_deleted(tmp_path):
    path = write(tmp_path, counting())
    overwrite(path, 0, bytes(offset_of(path, counting()[0])))
    shelf, entries = reopened(tmp_path)
    assert (entries, shelf.damaged_frames, path.exists()) == ([], 21, False)


def test_damage_that_only_the_server_finds_costs_one_group_and_is_counted(server, tmp_path):
    options = {"name": "hut", "token": server.token("hut"), "spool": Spool(folder=tmp_path)}
    with Cable(server.port) as nowhere:
        nowhere.cut()
        with Camera(nowhere.ws, coding=Coding(group=4, key_codec="jpeg"), **options) as camera:
            for frame in numbered(range(21)):
                camera.send_frame(frame)
    (path,) = tmp_path.glob("*/*.reel")
    shelf, entries = reopened(path.parent)
    # The checksums hold, as they do if the memory was at fault before the group was written.
    group = entries[2].gop
    entries[2] = SpoolEntry(replace(group, message=replace(group.message, key=b"no JPEG")), True)
    path.write_bytes(reel.header_record(shelf.segments[0].header) + b"".join(records(entries)))
    path.with_suffix(".parity").unlink()
    with Camera(server.ws, **options) as camera:
        assert camera.drain(PATIENCE_S)
    assert sorted(recorded(server, "hut")) == [*range(5), *range(12, 21)]
    assert camera.dropped == 7
    state = server.state("hut")
    assert (state["stats"]["backlog_faults"], state["stats"]["damaged_spool_frames"]) == (3, 7)
    assert state["troubles"] == {"frames_lost": "hut has lost 7 frames to damage in its spool"}
