"""The catalogue is made again from the files, also while the server runs."""

import fcntl
import json
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from itertools import islice

import pytest

from sidelight_server.recording.catalogue import ALL_TIME, UnknownOutcomeError
from sidelight_server.recording.layout import INCOMPLETE_MARKER
from sidelight_server.recording.rebuild import (
    CheckReport,
    fill_catalogue,
    is_incomplete,
    list_missing,
    open_catalogue,
    rebuild_catalogue,
)
from sidelight_server.recording.verify import verify_catalogue
from tests.support.archives import ArchiveHarness, open_archive
from tests.support.numbered import recorded
from tests.support.processes import eventually, open_url


def rebuild_steps(store):
    """Return an iterator that lists the missing files, one for each step."""
    return list_missing(store.archive.folder, store.catalogue, CheckReport())


def contents_of(catalogue):
    events = catalogue.events_in("porch", *ALL_TIME, limit=9)
    return {
        "segments": set(catalogue.oldest(99)),
        "sizes": catalogue.sizes(),
        "events": [(event.start_us, event.end_us) for event in events],
    }


def test_a_rebuilt_catalogue_is_the_old_one_even_with_what_a_crash_left(
    tmp_path, database_url, monkeypatch
):
    def crash(*_):
        raise UnknownOutcomeError("the power failed")

    with open_archive(tmp_path, database_url) as store:
        segmenter = store.segmenter()
        store.record(range(31), segmenter, moving={5})
        with monkeypatch.context() as patch:
            patch.setattr(store.catalogue, "record", crash)
            store.record(range(31, 61), segmenter)
        assert [ack.is_stored for ack in store.acks] == [True, True, False, False]
        store.record(range(25, 90))
        store.record(range(9), camera="shed", session_id=2)
        before = contents_of(store.catalogue)

        report = verify_catalogue(tmp_path, store.catalogue, on_file=lambda: None)
        assert report.faults == []
        assert len(report.remarks) == 1
        assert report.frames == 99

        assert rebuild_catalogue(tmp_path, store.catalogue, on_file=lambda: None).frames == 99
        assert contents_of(store.catalogue) == before
        assert store.numbers() == list(range(90))


def test_the_newest_of_every_camera_comes_first_and_a_restart_goes_on_from_there(
    tmp_path, database_url
):
    with open_archive(tmp_path, database_url) as store:
        for camera in ("porch", "shed"):
            store.add_minutes(range(716, 730), camera)
            store.add_minutes(range(3000, 3002), camera)
        before = contents_of(store.catalogue)
        store.catalogue.clear()

    with open_catalogue(tmp_path, database_url, fills=False) as catalogue:
        store = ArchiveHarness(tmp_path, catalogue)
        assert is_incomplete(tmp_path)
        assert store.minutes() == []
        list(islice(rebuild_steps(store), 9))
        assert store.minutes("porch") == store.minutes("shed") == [728, 729, 3000, 3001]
        # A listed file is not read again. If it were, this one would now be left out.
        store.files()[-1].write_bytes(b"")

    with open_catalogue(tmp_path, database_url) as catalogue:
        assert contents_of(catalogue) == before
    assert not is_incomplete(tmp_path)


def test_what_an_interrupted_rebuild_of_an_earlier_release_listed_is_not_trusted(tmp_path):
    with open_archive(tmp_path) as store:
        store.record(range(45))
        with store.catalogue.database.writing() as connection:
            connection.exec_driver_sql("UPDATE segments SET bytes = 1, frames = 0")
    (tmp_path / "rebuilding").touch()
    with open_archive(tmp_path) as store:
        assert store.numbers() == list(range(45))


@pytest.mark.parametrize(
    ("sent_again", "repeats"),
    [
        (range(30, 70), 0),
        (range(70), 0),
        (range(20), 20),  # frames at the start of a file cannot be left out of it
    ],
    ids=str,
)
def test_frames_that_come_again_before_their_file_is_listed_cost_no_others(
    tmp_path, sent_again, repeats
):
    with open_archive(tmp_path) as store:
        store.record(range(60))
        store.catalogue.clear()
        store.record(sent_again)
        list(rebuild_steps(store))
        numbers = store.numbers()
    assert set(numbers) == {*range(60), *sent_again}
    assert len(numbers) - len(set(numbers)) == repeats


def test_a_file_that_is_being_recorded_is_left_to_its_recorder(tmp_path, database_url, monkeypatch):
    with open_archive(tmp_path, database_url) as store, ThreadPoolExecutor(1) as pool:
        record = store.catalogue.record
        rebuilds = []

        def record_after_a_rebuild_has_met_the_file(*entry):
            rebuilds.append(pool.submit(list, rebuild_steps(store)))
            time.sleep(0.1)
            record(*entry)

        monkeypatch.setattr(store.catalogue, "record", record_after_a_rebuild_has_met_the_file)
        store.record(range(10))
        rebuilds[0].result()
        assert store.acknowledged() == list(range(10))
        assert store.numbers() == list(range(10))
        assert store.catalogue.sizes() == {"porch": store.files()[0].stat().st_size}


def test_a_rebuild_that_is_stopped_stays_incomplete(tmp_path):
    stop = threading.Event()
    stop.set()
    with open_archive(tmp_path) as store:
        store.add_minutes(range(9))
        store.catalogue.clear()
        (tmp_path / INCOMPLETE_MARKER).touch()
        fill_catalogue(tmp_path, store.catalogue, stop)
        assert is_incomplete(tmp_path)
        assert store.minutes() == []


def test_a_server_answers_during_a_rebuild_and_gives_no_clip_with_holes(own_server):
    data = own_server.folder / "data"
    with open_archive(data) as store:
        for minute in range(12):
            offset_us = 10**6 * (int(time.time()) + 60 * minute)
            store.record([minute], session_id=minute + 1, offset_us=offset_us)
        oldest_file = store.files()[0]
    for path in data.glob("catalogue.sqlite*"):
        path.unlink()

    def health():
        return json.load(open_url(f"{own_server.url}/healthz"))

    with oldest_file.open("rb") as file:
        fcntl.flock(file, fcntl.LOCK_EX)  # the rebuild waits here, as on a slow disk
        own_server.start()
        assert health() == {"status": "degraded", "troubles": ["rebuilding"]}
        eventually(lambda: own_server.get("/api/v1/cameras/porch/timeline").status == 200)
        refusal = own_server.get("/api/v1/cameras/porch/clip.mp4")
        assert refusal.status == 503
        assert "being rebuilt" in json.load(refusal)["detail"]
    eventually(lambda: health() == {"status": "ok"})
    assert recorded(own_server, "porch") == list(range(12))
