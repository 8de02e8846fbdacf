"""Damage that parity or a checksum can correct costs no frame."""

import os
import random
import shutil
from pathlib import Path

import pytest

from sidelight_client.spool.disk import DiskSpool
from tests.support.spools import AMPLE, carphone_gops, overwrite, records, reopen, write_segment

RELEASED = Path(__file__).parents[2] / "released/0.1.0/spool/porch-bb257a54/0000000001.reel"
SECTOR = 4096


def test_a_flipped_bit_or_a_bad_byte_in_a_released_spool_costs_nothing(tmp_path):
    path = Path(shutil.copy(RELEASED, tmp_path))
    intact = path.read_bytes()
    store, entries = reopen(tmp_path)
    assert store.report.spool_frames == 12
    header = store.segments[0].header
    expected = records(entries)
    chance = random.Random(1)
    for offset in [*range(90), *range(90, len(intact), 13)]:
        for error in (1 << chance.randrange(8), chance.randrange(1, 256)):
            path.write_bytes(intact)
            overwrite(path, offset, bytes([intact[offset] ^ error]))
            store, entries = reopen(tmp_path)
            assert store.segments[0].header == header
            assert records(entries) == expected
            assert store.damaged_frames == 0


@pytest.mark.parametrize("fill", [bytes, random.Random(2).randbytes], ids=["zeros", "noise"])
def test_parity_makes_up_for_any_sector(tmp_path, fill):
    path = write_segment(tmp_path, carphone_gops(), has_parity=True)
    intact = path.read_bytes()
    _, entries = reopen(tmp_path)
    expected = records(entries)
    assert len(expected) == len(carphone_gops())
    last_sector = len(intact) - SECTOR
    for offset in [0, *range(1000, last_sector, len(intact) // 6), last_sector]:
        path.write_bytes(intact)
        overwrite(path, offset, fill(SECTOR))
        store, entries = reopen(tmp_path)
        assert records(entries) == expected
        assert store.damaged_frames == 0


def test_a_damaged_parity_file_does_no_harm(tmp_path):
    path = write_segment(tmp_path, carphone_gops(), has_parity=True)
    _, entries = reopen(tmp_path)
    expected = records(entries)
    for offset in (2000, 0):
        overwrite(path.with_suffix(".parity"), offset, random.Random(3).randbytes(300))
        store, entries = reopen(tmp_path)
        assert records(entries) == expected
        assert store.damaged_frames == 0


@pytest.mark.parametrize(("share_left", "is_whole"), [(0.99, True), (0.4, False), (0, False)])
def test_what_a_truncated_segment_lacks_is_rebuilt_or_counted(tmp_path, share_left, is_whole):
    path = write_segment(tmp_path, carphone_gops(), has_parity=True)
    os.truncate(path, int(share_left * path.stat().st_size))
    spool = DiskSpool(tmp_path, AMPLE)
    spool.close()
    assert spool.report.spool_frames + spool.damaged_frames == 33
    assert (spool.damaged_frames == 0) == is_whole
    assert bool(spool.report.spool_frames) == bool(share_left)
