"""The catalogue is made again while the server runs."""

import asyncio
import fcntl
import json
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from itertools import islice

import pytest

from sidelight_server.recording import layout, rebuild, verify
from sidelight_server.recording.catalogue import ALL_TIME
from sidelight_server.recording.rebuild import fill_catalogue, is_incomplete, open_catalogue
from sidelight_server.recording.retention import enforce_retention
from tests.support.archives import Shelved, shelved
from tests.support.numbered import recorded
from tests.support.processes import eventually, open_url


def test_the_newest_of_every_camera_comes_first_and_a_restart_goes_on_from_there(tmp_path, url):
    with shelved(tmp_path, url) as store:
        for camera in ("porch", "shed"):
            store.add_minutes(range(716, 730), camera)
            store.add_minutes(range(3000, 3002), camera)
        before = store.catalogue.oldest(99), store.catalogue.sizes()
        store.catalogue.clear()
    with open_catalogue(tmp_path, url, fills=False) as catalogue:
        store = Shelved(tmp_path, catalogue)
        assert (is_incomplete(tmp_path), store.minutes()) == (True, [])
        list(
            islice(rebuild.list_missing(store.archive.folder, catalogue, rebuild.CheckReport()), 9)
        )
        assert store.minutes("porch") == store.minutes("shed") == [728, 729, 3000, 3001]
        # What is listed is not read again, or this would be missed.
        store.files()[-1].write_bytes(b"")
    with open_catalogue(tmp_path, url) as catalogue:
        assert (set(catalogue.oldest(99)), catalogue.sizes()) == (set(before[0]), before[1])
    assert not is_incomplete(tmp_path)


def test_what_an_interrupted_rebuild_of_an_earlier_release_listed_is_not_trusted(tmp_path):
    with shelved(tmp_path) as store:
        store.record(range(45))
        with store.catalogue.database.writing() as connection:
            connection.exec_driver_sql("UPDATE segments SET bytes = 1, frames = 0")
    (tmp_path / "rebuilding").touch()
    with shelved(tmp_path) as store:
        assert store.numbers() == list(range(45))


@pytest.mark.parametrize("again", [range(30, 70), range(70), range(20)], ids=str)
def test_frames_that_come_again_before_their_file_is_listed_cost_no_others(tmp_path, again):
    with shelved(tmp_path) as store:
        store.record(range(60))
        store.catalogue.clear()
        store.record(again)
        list(rebuild.list_missing(store.archive.folder, store.catalogue, rebuild.CheckReport()))
        found = store.numbers()
    assert set(found) == {*range(60), *again}
    # Only frames at the start of a file cannot be left out of it.
    assert len(found) - len(set(found)) == (20 if again.stop < 60 else 0)


def test_a_file_that_is_being_recorded_is_left_to_its_recorder(tmp_path, url, monkeypatch):
    with shelved(tmp_path, url) as store, ThreadPoolExecutor(1) as pool:
        record = store.catalogue.record
        rebuilds = []

        def record_after_a_rebuild_has_met_the_file(*entry):
            steps = rebuild.list_missing(
                store.archive.folder, store.catalogue, rebuild.CheckReport()
            )
            rebuilds.append(pool.submit(list, steps))
            time.sleep(0.1)
            record(*entry)

        monkeypatch.setattr(store.catalogue, "record", record_after_a_rebuild_has_met_the_file)
        store.record(range(10))
        rebuilds[0].result()
        assert (store.acknowledged(), store.numbers()) == (list(range(10)), list(range(10)))
        assert store.catalogue.sizes() == {"porch": store.files()[0].stat().st_size}


def test_a_rebuild_that_is_told_to_stop_stays_incomplete(tmp_path):
    with shelved(tmp_path) as store:
        store.add_minutes(range(9))
        store.catalogue.clear()
        (tmp_path / layout.INCOMPLETE_MARKER).touch()
        (stop := threading.Event()).set()
        fill_catalogue(tmp_path, store.catalogue, stop)
        assert (is_incomplete(tmp_path), store.minutes()) == (True, [])


def test_retention_that_is_cancelled_leaves_the_rest_for_later(tmp_path, monkeypatch):
    with shelved(tmp_path) as store:
        store.add_minutes(range(100), offset_us=10**15)
        forget = store.catalogue.remove
        has_begun = threading.Event()
        is_cancelled = threading.Event()

        def forget_once_cancelled(paths):
            has_begun.set()
            is_cancelled.wait()
            forget(paths)

        async def cancel_midway():
            task = asyncio.create_task(
                enforce_retention(store.archive, store.settings, store.health)
            )
            await asyncio.to_thread(has_begun.wait)
            task.cancel()
            await asyncio.gather(task, return_exceptions=True)
            is_cancelled.set()

        monkeypatch.setattr(store.catalogue, "remove", forget_once_cancelled)
        asyncio.run(cancel_midway())
        assert 0 < len(store.minutes()) < 100
        assert verify.verify(store.archive.folder, store.catalogue, list).faults == []


def test_a_server_answers_during_a_rebuild_and_gives_no_clip_with_holes(own_server):
    data = own_server.folder / "data"
    with shelved(data) as store:
        for minute in range(12):
            store.record(
                [minute], run=minute + 1, offset_us=10**6 * (int(time.time()) + 60 * minute)
            )
        oldest = store.archive.folder / next(store.catalogue.segments_in("porch", *ALL_TIME)).path
    for path in data.glob("catalogue.sqlite*"):
        path.unlink()

    def health():
        return json.load(open_url(f"{own_server.url}/healthz"))

    with oldest.open("rb") as file:
        fcntl.flock(file, fcntl.LOCK_EX)  # the rebuild waits here, as on a slow disk
        own_server.start()
        assert health() == {"status": "degraded", "troubles": ["rebuilding"]}
        eventually(lambda: own_server.get("/api/v1/cameras/porch/timeline").status == 200)
        refused = own_server.get("/api/v1/cameras/porch/clip.mp4")
        assert (refused.status, "being rebuilt" in json.load(refused)["detail"]) == (503, True)
    eventually(lambda: health() == {"status": "ok"})
    assert recorded(own_server, "porch") == list(range(12))
