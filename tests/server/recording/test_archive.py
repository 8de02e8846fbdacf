"""Each test runs on SQLite and on PostgreSQL."""

import pytest

from sidelight.protocol.recording import StorageAck
from sidelight_server.health import Trouble
from sidelight_server.recording.catalogue import ALL_TIME
from sidelight_server.recording.layout import segment_files
from sidelight_server.recording.verify import verify_catalogue
from tests.support.archives import NOON_US, ArchiveHarness, open_archive
from tests.support.footage import INTERVAL_US


@pytest.fixture
def store(tmp_path, database_url):
    with open_archive(tmp_path, database_url) as store:
        yield store


def motion_events(store):
    """Return the start and the end of each event, as frame numbers."""
    return [
        ((event.start_us - NOON_US) // INTERVAL_US, (event.end_us - NOON_US) // INTERVAL_US)
        for event in store.catalogue.events_in("porch", *ALL_TIME, limit=9)
    ]


def test_frames_that_come_again_are_acknowledged_and_not_recorded_again(store):
    store.record(range(20, 40))
    store.record(range(60, 70))
    store.acks.clear()
    store.record(range(80))
    assert store.numbers() == list(range(80))
    assert all(ack.is_stored for ack in store.acks)
    assert store.acks[-1].until_us == 79 * INTERVAL_US


def test_of_two_segmenters_with_the_same_frames_only_one_records_them(store):
    slower = store.segmenter()
    store.record(range(5), slower)
    store.record(range(3, 10))
    slower.flush()
    assert store.acks[-1] == StorageAck(4 * INTERVAL_US, is_stored=False)

    store.record(range(5), slower)
    slower.flush()
    assert store.numbers() == list(range(10))
    assert len(segment_files(store.archive.folder)) == 2


def test_a_gap_is_filled_in_its_place_although_the_cameras_clock_was_set(store):
    store.record(range(20))
    store.record(range(40, 60))
    store.record(range(20, 40), store.segmenter(offset_us=NOON_US - 10**12, is_age_reliable=False))
    assert store.numbers()[:35] == list(range(35))


def test_footage_on_either_side_of_a_clock_that_is_set_back_is_all_there(store):
    segmenter = store.segmenter()
    store.record(range(60), segmenter, offset_us=NOON_US + 900_000)
    store.record(range(60, 120), segmenter, offset_us=NOON_US - 3_000_000)
    segmenter.flush()
    assert store.numbers() == list(range(120))
    starts_us = [segment.start_us - NOON_US for segment in store.catalogue.oldest(9)]
    assert starts_us == [0, 60 * INTERVAL_US - 3_000_000]


def test_motion_events_join_up_and_are_deleted_with_their_footage(store):
    store.record(range(100, 400), moving={150, 160, 390})
    store.record(range(100), moving={90})
    assert motion_events(store) == [(90, 161), (390, 391)]

    store.archive.expire(NOON_US + 399 * INTERVAL_US)
    assert store.numbers()[0] == 100
    assert len(motion_events(store)) == 2

    store.archive.expire(NOON_US + 400 * INTERVAL_US)
    assert motion_events(store) == []
    assert list(store.archive.folder.glob("*/*")) == []


def test_a_size_limit_deletes_the_oldest_footage_of_all_cameras(store):
    limited = ArchiveHarness(store.folder, store.catalogue, gigabytes=30e-6)
    limited.record(range(250), camera="shed")
    limited.record(range(100, 250))
    limited.archive.expire(0)

    size_on_disk = sum(path.stat().st_size for path in limited.files())
    assert size_on_disk == sum(limited.catalogue.sizes().values())
    assert 25_000 < size_on_disk <= 30_000
    shed = limited.numbers(camera="shed")
    porch = limited.numbers(camera="porch")
    assert shed[-1] == porch[-1] == 249
    assert porch[0] > 100
    assert abs(shed[0] - porch[0]) <= 30


@pytest.mark.parametrize("fate", ["deleted", "cut short", "expired"])
def test_recording_goes_on_when_the_open_segment_is_taken_away(store, fate):
    segmenter = store.segmenter()
    store.record(range(20), segmenter)
    (path,) = store.files()
    match fate:
        case "deleted":
            path.unlink()
        case "cut short":
            path.write_bytes(b"x")
        case "expired":
            store.archive.expire(2 * NOON_US)

    store.record(range(20, 45), segmenter)
    segmenter.flush()
    assert store.numbers() == list(range(15, 45))
    assert (Trouble.DAMAGE in store.health.troubles()) == (fate != "expired")


def test_damage_costs_only_the_fragment_that_it_touches(store):
    store.record(range(60))
    (path,) = store.files()
    data = bytearray(path.read_bytes())
    data[:300] = bytes(300)
    data[len(data) // 2 + 600] ^= 1
    path.write_bytes(data)

    numbers = store.numbers()
    assert len(numbers) == len(set(numbers)) == 45
    assert "15 frames are lost" in store.health.troubles()[Trouble.DAMAGE]
    (fault,) = verify_catalogue(store.folder, store.catalogue, on_file=lambda: None).faults
    assert fault.endswith("15 of its 60 frames are damaged")
