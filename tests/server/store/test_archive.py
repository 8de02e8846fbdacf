"""All of these run on SQLite and on PostgreSQL."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import replace

import pytest
import sqlalchemy as sa
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext

from sidelight.errors import SidelightError
from sidelight.protocol.recording import StorageAck
from sidelight_server.health import Trouble
from sidelight_server.recording import schema, verify
from sidelight_server.recording.catalogue import (
    Database,
    OverlapError,
    RecordingSegment,
    UnknownOutcomeError,
    migrate,
)
from sidelight_server.recording.retention import RetentionClock
from sidelight_server.recording.verify import ALL_TIME
from tests.support.archives import NOON_US, Shelved, shelved
from tests.support.footage import INTERVAL_US


@pytest.fixture
def store(tmp_path, url):
    with shelved(tmp_path, url) as store:
        yield store


def test_the_migrations_make_the_schema_and_a_newer_one_is_refused(tmp_path, url):
    with closing(Database(url, tmp_path)) as database:
        with database.writing() as connection:
            migrate(connection)
            context = MigrationContext.configure(connection)
            assert (compare_metadata(context, schema.metadata), context.get_current_revision()) == (
                [],
                schema.REVISION,
            )
        assert not database.prepare()
        with database.writing() as connection:
            connection.execute(sa.text("UPDATE alembic_version SET version_num = '9999'"))
        with pytest.raises(SidelightError, match="newer Sidelight"):
            database.prepare()


def test_frames_that_come_again_are_acknowledged_and_not_recorded_again(store):
    store.record(range(20, 40))
    store.record(range(60, 70))
    store.verdicts.clear()
    store.record(range(80))
    assert store.numbers() == list(range(80))
    assert all(verdict.is_stored for verdict in store.verdicts)
    assert store.verdicts[-1].until_us == 79 * INTERVAL_US


def test_of_two_workers_with_the_same_frames_only_one_records_them(store):
    late = store.cutter()
    store.record(range(5), late)
    store.record(range(3, 10))
    late.flush()
    assert store.verdicts[-1] == StorageAck(4 * INTERVAL_US, is_stored=False)
    store.record(range(5), late)
    late.flush()
    assert (store.numbers(), len(verify.segment_files(store.archive.folder))) == (
        list(range(10)),
        2,
    )


def test_writers_that_race_take_turns(store):
    segment = RecordingSegment("porch", "", 0, 9, 1, 0, 5, 6, 100)

    def wins(number):
        try:
            return store.catalogue.record(replace(segment, path=str(number)), None) is None
        except OverlapError:
            return False

    with ThreadPoolExecutor(8) as pool:
        assert sum(pool.map(wins, range(8))) == 1
    assert store.catalogue.sizes() == {"porch": 100}


def test_a_gap_is_filled_in_its_place_though_the_cameras_calendar_was_set(store):
    store.record(range(20))
    store.record(range(40, 60))
    store.record(range(20, 40), store.cutter(offset_us=NOON_US - 10**12, is_sure=False))
    assert store.numbers()[:35] == list(range(35))


def test_footage_on_either_side_of_a_clock_that_is_set_back_is_all_there(store):
    cutter = store.cutter()
    store.record(range(60), cutter, offset_us=NOON_US + 900_000)
    store.record(range(60, 120), cutter, offset_us=NOON_US - 3_000_000)
    cutter.flush()
    assert store.numbers() == list(range(120))
    assert [own.start_us - NOON_US for own in store.catalogue.oldest(9)] == [
        0,
        60 * INTERVAL_US - 3_000_000,
    ]


def test_events_join_up_and_go_with_their_footage(store):
    store.record(range(100, 400), moving={150, 160, 390})
    store.record(range(100), moving={90})
    events = store.catalogue.events_in("porch", *ALL_TIME, 9)
    assert [
        ((e.start_us - NOON_US) // INTERVAL_US, (e.end_us - NOON_US) // INTERVAL_US) for e in events
    ] == [(90, 161), (390, 391)]
    store.archive.expire(NOON_US + 399 * INTERVAL_US)
    assert (store.numbers()[0], len(store.catalogue.events_in("porch", *ALL_TIME, 9))) == (100, 2)
    store.archive.expire(NOON_US + 400 * INTERVAL_US)
    assert (
        store.catalogue.events_in("porch", *ALL_TIME, 9)
        == list(store.archive.folder.glob("*/*"))
        == []
    )


def test_a_limit_of_size_takes_the_oldest_of_all_cameras(store):
    small = Shelved(store.folder, store.catalogue, gigabytes=30e-6)
    small.record(range(250), camera="shed")
    small.record(range(100, 250))
    small.archive.expire(0)
    assert (
        25_000
        < sum(path.stat().st_size for path in small.files())
        == sum(small.catalogue.sizes().values())
        <= 30_000
    )
    assert small.numbers(camera="shed")[-1] == 249
    assert (
        abs(small.numbers(camera="shed")[0] - small.numbers()[0]) <= 30 < 100 < small.numbers()[0]
    )
    assert small.numbers()[-1] == 249


@pytest.mark.parametrize("harm", ["deleted", "cut short", "expired"])
def test_recording_goes_on_when_the_open_segment_is_taken_away(store, harm):
    store.record(range(20), cutter := store.cutter())
    (path,) = store.files()
    {
        "deleted": path.unlink,
        "cut short": lambda: path.write_bytes(b"x"),
        "expired": lambda: store.archive.expire(2 * NOON_US),
    }[harm]()
    store.record(range(20, 45), cutter)
    cutter.flush()
    assert store.numbers() == list(range(15, 45))
    assert (Trouble.DAMAGE in store.health.troubles()) == (harm != "expired")


def test_damage_costs_only_the_fragment_that_it_touches(store):
    store.record(range(60))
    (path,) = store.files()
    data = bytearray(path.read_bytes())
    data[:300], data[len(data) // 2 + 600] = bytes(300), data[len(data) // 2 + 600] ^ 1
    path.write_bytes(data)
    assert len(found := store.numbers()) == 45 == len(set(found))
    assert "15 frames are lost" in store.health.troubles()[Trouble.DAMAGE]
    (fault,) = verify.verify(store.archive.folder, store.catalogue, list).faults
    assert fault.endswith("15 of its 60 frames are damaged")


def test_a_rebuilt_catalogue_is_the_old_one_even_with_what_a_crash_left(store, monkeypatch):
    def crash(*_):
        raise UnknownOutcomeError("the power failed")

    store.record(range(31), cutter := store.cutter(), moving={5})
    with monkeypatch.context() as patch:
        patch.setattr(store.catalogue, "record", crash)
        store.record(range(31, 61), cutter)
    assert [verdict.is_stored for verdict in store.verdicts] == [True, True, False, False]
    store.record(range(25, 90))
    store.record(range(9), camera="shed", run=2)

    def state():
        events = store.catalogue.events_in("porch", *ALL_TIME, 9)
        return (
            set(store.catalogue.oldest(99)),
            store.catalogue.sizes(),
            [(e.start_us, e.end_us) for e in events],
        )

    before, checked = state(), verify.verify(store.archive.folder, store.catalogue, list)
    assert (checked.faults, len(checked.remarks), checked.frames) == ([], 1, 99)
    assert verify.rebuild(store.archive.folder, store.catalogue, list).frames == 99
    assert (state(), store.numbers()) == (before, list(range(90)))


def test_a_clock_that_leaps_ahead_is_not_believed_for_a_day():
    clock, year = RetentionClock(1000, 0), 365 * 86400
    readings = [
        (1010, 10),
        (year, 20),
        (year + 5, 25),
        (1030, 30),
        (500, 40),
        (year, 50),
        (year + 86401, 86451),
    ]
    assert [clock.now(*own) for own in readings] == [1010, 1020, 1025, 1030, 500, 510, year + 86401]
