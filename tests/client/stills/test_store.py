from dataclasses import replace

import pytest

from sidelight.protocol.stills import Cause
from sidelight_client.stills.store import CameraStillStore, CapturedStill
from tests.support.pictures import noise


def add_still(store, still_id, cause):
    """Add a still of 1,000 bytes, each of which is its ID."""
    still = CapturedStill(still_id, cause, time_ms=1000 + still_id, size=1000, coarse_size=10)
    store.add(still, bytes([still_id]) * 1000)


@pytest.mark.parametrize("on_disk", [False, True])
def test_the_store_drops_the_oldest_to_stay_within_its_limit(tmp_path, on_disk):
    store = CameraStillStore(2500, tmp_path if on_disk else None)
    for still_id in range(4):
        add_still(store, still_id, Cause.TIMER)
    spans = range(2), range(998, 1000)
    contents = [store.read(still_id, spans) for still_id in range(4)]
    assert contents == [b"", b"", b"\2" * 4, b"\3" * 4]
    assert store.read(3, [range(1001)]) == b""
    assert len(list(tmp_path.iterdir())) == (2 if on_disk else 0)


def test_stills_in_a_folder_survive_a_restart_and_other_files_are_not_touched(tmp_path):
    (tmp_path / "holiday.lar").write_bytes(noise(9000).tobytes())
    store = CameraStillStore(2500, tmp_path)
    add_still(store, 7, Cause.MOTION)
    add_still(store, 8, Cause.MOTION)
    store.mark_sent(7)

    restarted = CameraStillStore(2500, tmp_path)
    assert restarted.unsent() == [replace(still, data=None) for still in store.unsent()]
    assert restarted.unsent()[0].id == 8
    assert restarted.has_unsent
    assert restarted.read(7, [range(3)]) == b"\7" * 3

    smaller = CameraStillStore(1500, tmp_path)
    assert smaller.read(7, [range(3)]) == b""
    assert (tmp_path / "holiday.lar").exists()


def test_the_store_says_whether_any_still_is_unsent():
    store = CameraStillStore(2500, None)
    assert not store.has_unsent
    add_still(store, 1, Cause.TIMER)
    assert store.has_unsent
    store.mark_sent(1)
    assert not store.has_unsent
