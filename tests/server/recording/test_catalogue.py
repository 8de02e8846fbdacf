"""Each test runs on SQLite and on PostgreSQL."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest
import sqlalchemy as sa
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext

from sidelight.errors import SidelightError
from sidelight_server.recording import schema
from sidelight_server.recording.catalogue import Database, OverlapError, RecordingSegment, migrate
from sidelight_server.recording.rebuild import open_catalogue


def test_the_migrations_make_the_schema_and_a_newer_one_is_refused(tmp_path, database_url):
    with closing(Database(database_url, tmp_path)) as database:
        with database.writing() as connection:
            migrate(connection)
            context = MigrationContext.configure(connection)
            assert compare_metadata(context, schema.metadata) == []
            assert context.get_current_revision() == schema.REVISION
        assert not database.prepare()

        with database.writing() as connection:
            connection.execute(sa.text("UPDATE alembic_version SET version_num = '9999'"))
        with pytest.raises(SidelightError, match="newer Sidelight"):
            database.prepare()


def test_of_writers_that_race_with_the_same_frames_only_one_succeeds(tmp_path, database_url):
    def try_to_record(number):
        segment = RecordingSegment(
            camera="porch",
            path=str(number),
            start_us=0,
            end_us=9,
            session_id=1,
            first_us=0,
            last_us=5,
            frames=6,
            bytes=100,
        )
        try:
            catalogue.record(segment, before=None)
        except OverlapError:
            return False
        return True

    with open_catalogue(tmp_path, database_url) as catalogue, ThreadPoolExecutor(8) as pool:
        assert list(pool.map(try_to_record, range(8))).count(True) == 1
        assert catalogue.sizes() == {"porch": 100}
