"""Damage past repair costs only what it hit, never gives a wrong picture, and is counted."""

import os
import random

import pytest

from sidelight.coding import Coding
from sidelight.kernels.entropy_coding import ModeCoder
from sidelight.protocol.parser import parse_downlink, parse_uplink
from sidelight_client.encoder.sender import WynerZivSender
from sidelight_client.spool.segment import SpoolEntry, entry_record, header_record
from sidelight_server.decoder.options import DecoderOptions
from sidelight_server.decoder.wyner_ziv import WynerZivDecoder
from tests.support.footage import INTERVAL_US
from tests.support.numbered import number_in, numbered
from tests.support.spools import (
    SESSION_ID,
    WALL_S,
    carphone_gops,
    encode,
    numbered_gops,
    overwrite,
    records,
    reopen,
    write_segment,
)


def offset_of(path, gop):
    return path.read_bytes().index(entry_record(SpoolEntry(gop, is_wanted=True)))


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
        decoder.receive(parse_uplink(sender.outgoing(0)), 0)
        while decoder.work(0):
            frames += (decoded.frame for decoded in decoder.frames(0))
        sender.receive(parse_downlink(decoder.outgoing(0)))
    numbers = [number_in(frame.y) for frame in frames]
    assert numbers == [frame.time_us // INTERVAL_US for frame in frames]
    return numbers


@pytest.mark.parametrize("fill", [bytes, random.Random(4).randbytes], ids=["zeros", "noise"])
def test_damaged_bit_planes_cost_one_gop_its_wz_frames(tmp_path, fill):
    gops = carphone_gops()
    path = write_segment(tmp_path, gops)
    overwrite(path, offset_of(path, gops[3]) - 600, fill(512))
    store, entries = reopen(tmp_path)
    assert [len(entry.gop.message.time_offsets_us) for entry in entries] == [1, 4, 1, *[4] * 6]
    assert entries[2].gop.message.key == gops[2].message.key
    assert store.damaged_frames == 3


def test_a_flipped_bit_in_the_bit_planes_does_not_hide_one_in_the_key_frame(tmp_path):
    gops = carphone_gops()
    path = write_segment(tmp_path, gops)
    _, expected = reopen(tmp_path)
    intact = path.read_bytes()
    in_key_frame = intact.index(gops[2].message.key) + 99
    in_bit_planes = offset_of(path, gops[3]) - 99
    for offset in (in_key_frame, in_bit_planes):
        overwrite(path, offset, bytes([intact[offset] ^ 4]))
    store, entries = reopen(tmp_path)
    assert records(entries) == records(expected)
    assert store.damaged_frames == 0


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
def test_a_lost_gop_takes_only_what_refers_to_it(tmp_path, coding, last_frame_hit, lost):
    gops = numbered_gops(**coding)
    path = write_segment(tmp_path, gops)
    (hit,) = (gop for gop in gops if gop.time_us == last_frame_hit * INTERVAL_US)
    overwrite(path, offset_of(path, hit), bytes(30))
    store, entries = reopen(tmp_path)
    assert decoded_numbers(entries) == [number for number in range(21) if number not in lost]
    assert store.damaged_frames == len(lost)


def test_a_lost_gop_of_a_still_scene_takes_no_later_key_frame(tmp_path):
    gops = encode(numbered([0] * 9 + list(range(9, 21))))
    assert gops[2].message.key == b""
    path = write_segment(tmp_path, gops)
    overwrite(path, offset_of(path, gops[2]), bytes(20))
    store, entries = reopen(tmp_path)
    others = [SpoolEntry(gop, is_wanted=True) for gop in gops[:2] + gops[3:]]
    assert records(entries) == records(others)
    assert store.damaged_frames == 4


@pytest.mark.parametrize("hit", [0, 1])
def test_a_lost_header_is_rebuilt_from_the_adjacent_segment(tmp_path, hit):
    later_gops = encode(numbered(range(30))[21:])
    paths = [write_segment(tmp_path, gops) for gops in (numbered_gops(), later_gops)]
    intact_store, expected = reopen(tmp_path)
    intact_header = intact_store.segments[hit].header
    overwrite(paths[hit], 0, bytes(len(header_record(intact_header))))
    store, entries = reopen(tmp_path)
    assert records(entries) == records(expected)
    assert store.damaged_frames == 0
    header = store.segments[hit].header
    assert header.session_id == SESSION_ID
    assert header.from_us == 21 * INTERVAL_US * hit
    assert header.wall_s == pytest.approx(intact_header.wall_s, abs=0.001)


def test_a_lone_segment_with_a_damaged_header_is_dated_by_its_file(tmp_path):
    path = write_segment(tmp_path, numbered_gops())
    overwrite(path, 0, bytes(32))
    written_at = WALL_S + 100
    os.utime(path, (written_at, written_at))
    store, entries = reopen(tmp_path)
    assert decoded_numbers(entries) == list(range(21))
    assert store.segments[0].header.wall_s == pytest.approx(written_at - 20 * INTERVAL_US / 1e6)


def test_a_segment_past_repair_is_counted_and_deleted(tmp_path):
    path = write_segment(tmp_path, numbered_gops())
    overwrite(path, 0, bytes(offset_of(path, numbered_gops()[0])))
    store, entries = reopen(tmp_path)
    assert entries == []
    assert store.damaged_frames == 21
    assert not path.exists()
