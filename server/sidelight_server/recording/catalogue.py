"""The catalogue: which footage is recorded, and in which files.

It is a database, in SQLite for one server or in PostgreSQL for several. `Database` connects to it
and keeps its schema current, and `Catalogue` has the queries. Any thread may use both, and all
their methods block.

The catalogue refuses a frame that it already has, whichever writer offers it. Every change first
locks the camera's row, so that a camera's writers take turns, even on different nodes.
"""

import os
import threading
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import asdict, dataclass, fields
from pathlib import Path
from typing import Any

import sqlalchemy as sa
from sqlalchemy.dialects import postgresql, sqlite
from sqlalchemy.exc import ArgumentError, SQLAlchemyError

from sidelight.errors import SidelightError
from sidelight.urls import normalised, redacted
from sidelight_server.recording import schema
from sidelight_server.recording.layout import camera_of
from sidelight_server.recording.schema import cameras, events, segments

SQLITE_FILE = "catalogue.sqlite"
MAX_SEGMENT_US = 120_000_000  # no segment is longer, which bounds a search by time
EVENT_GAP_US = 5_000_000  # motion that comes again within this time is the same event
END_OF_TIME_US = 1 << 62
ALL_TIME = (-END_OF_TIME_US, END_OF_TIME_US)

PAGE_ROWS = 500  # that one query returns, or names, at most
_MIGRATIONS_FOLDER = Path(__file__).with_name("migrations")
_MIGRATION_LOCK_ID = 0x51DE11  # of PostgreSQL's advisory lock; any number would do
# Defaults that keep a dead server or a stuck transaction from blocking a node for ever.
_POSTGRESQL_TIMEOUTS = {
    "connect_timeout": 5,  # seconds
    "tcp_user_timeout": 15_000,  # milliseconds
    "options": "-c lock_timeout=20s -c idle_in_transaction_session_timeout=60s",
}

# Alembic's own table, which holds the schema's revision.
_revision_table = sa.Table(
    "alembic_version", sa.MetaData(), sa.Column("version_num", sa.String(32), primary_key=True)
)


class CatalogueError(SidelightError):
    """The catalogue cannot be reached, or is damaged."""


class UnknownOutcomeError(CatalogueError):
    """A commit failed in such a way that the change may or may not have been made."""


class OverlapError(SidelightError):
    """Some of these frames are recorded already."""


class SegmentGoneError(SidelightError):
    """The segment was deleted while it was being added to."""


class Database:
    """The connection to PostgreSQL at `url`, or without one, to the SQLite file in `folder`."""

    def __init__(self, url: str | None, folder: Path) -> None:
        self.is_sqlite = not url
        # SQLite makes its writers poll for their turn, so those of this process queue here instead.
        self._writer_lock = nullcontext() if url else threading.Lock()
        if url:
            self.name = redacted(url)
            self._engine = _postgresql_engine(url)
        else:
            self.name = os.fspath(folder / SQLITE_FILE)
            self._engine = _sqlite_engine(folder / SQLITE_FILE)

    def close(self) -> None:
        self._engine.dispose()

    def prepare(self) -> bool:
        """Bring the schema up to date, and return whether it had to be created."""
        with self.writing() as connection:
            if not self.is_sqlite:
                connection.execute(sa.select(sa.func.pg_advisory_xact_lock(_MIGRATION_LOCK_ID)))
            if not sa.inspect(connection).has_table(_revision_table.name):
                # This equals running every migration, without the wait for Alembic to load.
                schema.metadata.create_all(connection, checkfirst=False)
                _revision_table.metadata.create_all(connection, checkfirst=False)
                connection.execute(_revision_table.insert().values(version_num=schema.REVISION))
                return True
            revision = connection.scalar(_revision_table.select()) or ""
            if revision > schema.REVISION:
                raise SidelightError(f"{self.name} was written by a newer Sidelight")
            if revision < schema.REVISION:
                migrate(connection)
        return False

    def is_intact(self) -> bool:
        """Return whether SQLite finds its file undamaged. PostgreSQL is not checked."""
        if not self.is_sqlite:
            return True
        with self.reading() as connection:
            return connection.exec_driver_sql("PRAGMA integrity_check(1)").scalar() == "ok"

    def rewind_log(self) -> None:
        """Make SQLite start its write-ahead log again, so that the log's file need not grow."""
        if self.is_sqlite:
            with suppress(CatalogueError), self._writer_lock, self.reading() as connection:
                connection.exec_driver_sql("PRAGMA wal_checkpoint(PASSIVE)")

    @contextmanager
    def reading(self) -> Iterator[sa.Connection]:
        with self._raising(CatalogueError), self._engine.connect() as connection:
            yield connection

    @contextmanager
    def writing(self) -> Iterator[sa.Connection]:
        """Run the block as one transaction, which is on the disk when the block ends."""
        with self._writer_lock, self.reading() as connection:
            if self.is_sqlite:
                connection.exec_driver_sql("BEGIN IMMEDIATE")
            yield connection
            with self._raising(UnknownOutcomeError):
                connection.commit()

    @contextmanager
    def _raising(self, error_type: type[CatalogueError]) -> Iterator[None]:
        """Turn SQLAlchemy's errors into this type, with a message of one line."""
        try:
            yield
        except SQLAlchemyError as error:
            cause = str(getattr(error, "orig", None) or error).strip().splitlines()[0]
            message = f"the catalogue at {self.name} cannot be used: {cause}"
            if "malformed" in cause or "not a database" in cause:
                message += "; `sidelight check --rebuild` makes it again"
            raise error_type(message) from error


def migrate(connection: sa.Connection) -> None:
    """Run the migrations that the database lacks, in the connection's transaction."""
    from alembic import command, config  # slow to import, and seldom needed

    alembic_config = config.Config(attributes={"connection": connection})
    location = os.fspath(_MIGRATIONS_FOLDER).replace("%", "%%")
    alembic_config.set_main_option("script_location", location)
    command.upgrade(alembic_config, "head")


def _sqlite_engine(path: Path) -> sa.Engine:
    url = sa.URL.create("sqlite", database=os.fspath(path))
    engine = sa.create_engine(url, connect_args={"timeout": 20}, max_overflow=20)

    @sa.event.listens_for(engine, "connect")
    def set_up(connection: Any, _: object) -> None:
        connection.execute("PRAGMA journal_mode = WAL")
        connection.execute("PRAGMA synchronous = FULL")
        connection.execute("PRAGMA wal_autocheckpoint = 200")  # pages; a full disk has few to spare

    return engine


def _postgresql_engine(url_text: str) -> sa.Engine:
    try:
        url = sa.make_url(normalised(url_text.strip()))
    except ArgumentError, ValueError:
        url = None
    if url is None or url.get_backend_name() not in ("postgres", "postgresql"):
        raise SidelightError("the database must be a postgresql:// URL; leave it out for SQLite")
    timeouts = {key: value for key, value in _POSTGRESQL_TIMEOUTS.items() if key not in url.query}
    try:
        return sa.create_engine(
            url.set(drivername="postgresql+psycopg"),
            connect_args=timeouts,
            pool_pre_ping=True,
            max_overflow=5,
        )
    except ImportError:
        raise SidelightError("PostgreSQL needs Sidelight's [postgresql] extra") from None


@dataclass(frozen=True, slots=True)
class RecordingSegment:
    """The catalogue's entry for one MP4 file, which holds frames of one capture session."""

    camera: str
    path: str  # under the recordings folder
    start_us: int  # on the wall clock
    end_us: int
    session_id: int
    first_us: int  # the first frame's time in the capture session
    last_us: int  # and the last frame's
    frames: int
    bytes: int  # anything that the file has past these was never acknowledged


@dataclass(frozen=True, slots=True)
class RecordedMotion:
    """A motion event: a span of wall-clock time in which something moved."""

    start_us: int
    end_us: int
    peak: float  # the largest share of a frame's blocks that moved

    def joined(self, other: RecordedMotion) -> RecordedMotion:
        return RecordedMotion(
            start_us=min(self.start_us, other.start_us),
            end_us=max(self.end_us, other.end_us),
            peak=max(self.peak, other.peak),
        )


_SELECT_SEGMENTS = sa.select(*(segments.c[field.name] for field in fields(RecordingSegment)))
_SELECT_EVENTS = sa.select(events.c.start_us, events.c.end_us, events.c.peak)


class Catalogue:
    """The segments and the motion events of every camera, and the node that each camera is on."""

    def __init__(self, database: Database) -> None:
        self.database = database
        self._upsert = sqlite.insert if database.is_sqlite else postgresql.insert

    # Changing the segments

    def record(
        self,
        segment: RecordingSegment,
        before: RecordingSegment | None,
        motion_events: Iterable[RecordedMotion] = (),
    ) -> None:
        """List a new segment, or one that has grown from what it was `before`.

        Raises OverlapError if another segment has any of its frames, and SegmentGoneError if it has
        grown but is no longer listed.
        """
        growth = segment.bytes - (before.bytes if before else 0)
        with self.database.writing() as connection:
            self._lock_camera(connection, segment.camera, add_bytes=growth)
            _check_no_overlap(connection, segment)
            if before is None:
                connection.execute(segments.insert().values(asdict(segment)))
            else:
                update = segments.update().where(segments.c.path == segment.path)
                if not connection.execute(update.values(asdict(segment))).rowcount:
                    raise SegmentGoneError(segment.path)
            for event in motion_events:
                _add_event(connection, segment.camera, event)

    def restore(self, camera: str, found: dict[RecordingSegment, list[RecordedMotion]]) -> None:
        """List segments that were found on the disk, with their events, unless they are by now."""
        with self.database.writing() as connection:
            self._lock_camera(connection, camera)
            listed = set(connection.scalars(_select_listed([segment.path for segment in found])))
            unlisted = [segment for segment in found if segment.path not in listed]
            if unlisted:
                connection.execute(segments.insert(), [asdict(segment) for segment in unlisted])
                size = sum(segment.bytes for segment in unlisted)
                self._lock_camera(connection, camera, add_bytes=size)
            for event in _join_events(event for segment in unlisted for event in found[segment]):
                _add_event(connection, camera, event)

    def remove(self, paths: Sequence[str]) -> None:
        """Remove these segments' entries, and the events that have no footage left."""
        if not paths:
            return
        with self.database.writing() as connection:
            # Cameras are locked in one order, so that two nodes cannot wait for each other.
            for camera in sorted(set(map(camera_of, paths))):
                self._lock_camera(connection, camera)
                chosen = segments.c.path.in_([path for path in paths if camera_of(path) == camera])
                size = sum(connection.scalars(sa.select(segments.c.bytes).where(chosen)))
                connection.execute(segments.delete().where(chosen))
                self._lock_camera(connection, camera, add_bytes=-size)
                _remove_events_without_footage(connection, camera)

    def clear(self) -> None:
        """Remove every segment and event. The cameras stay listed."""
        with self.database.writing() as connection:
            connection.execute(segments.delete())
            connection.execute(events.delete())
            connection.execute(cameras.update().values(bytes=0))

    def _lock_camera(self, connection: sa.Connection, camera: str, add_bytes: int = 0) -> None:
        """Add to a camera's total size. That locks its row until the transaction ends."""
        insert = self._upsert(cameras).values(name=camera, bytes=add_bytes)
        new_total = {"bytes": cameras.c.bytes + add_bytes}
        connection.execute(insert.on_conflict_do_update(index_elements=["name"], set_=new_total))

    # Finding footage by wall-clock time

    def segments_in(self, camera: str, start_us: int, end_us: int) -> Iterator[RecordingSegment]:
        """Yield the segments that overlap a span, in order of time.

        They are read a page at a time, and no connection is held between pages.
        """
        query = (
            _SELECT_SEGMENTS.where(
                segments.c.camera == camera,
                segments.c.start_us < end_us,
                segments.c.end_us > start_us,
            )
            .order_by(segments.c.start_us, segments.c.path)
            .limit(PAGE_ROWS)
        )
        after_us = start_us - MAX_SEGMENT_US
        after_path = ""
        while page := self._segments(
            query.where(
                segments.c.start_us >= after_us,  # redundant, but it lets the index bound the scan
                sa.tuple_(segments.c.start_us, segments.c.path) > (after_us, after_path),
            )
        ):
            yield from page
            after_us = page[-1].start_us
            after_path = page[-1].path

    def events_in(
        self, camera: str, start_us: int, end_us: int, limit: int
    ) -> list[RecordedMotion]:
        """Return the latest `limit` motion events that overlap a span, oldest first."""
        query = _SELECT_EVENTS.where(
            events.c.camera == camera, events.c.end_us > start_us, events.c.start_us < end_us
        )
        newest_first = self._rows(query.order_by(events.c.end_us.desc()).limit(limit))
        return [RecordedMotion(*row) for row in reversed(newest_first)]

    def end_of(self, camera: str) -> int:
        """Return when a camera's latest segment ends, or 0 if it has none."""
        query = sa.select(segments.c.end_us).where(segments.c.camera == camera)
        return self._first_integer(query.order_by(segments.c.start_us.desc())) or 0

    def contains(self, segment: RecordingSegment) -> bool:
        return bool(self.listed([segment.path]))

    def listed(self, paths: Sequence[str]) -> set[str]:
        """Return those of the paths that the catalogue has."""
        found: set[str] = set()
        for start in range(0, len(paths), PAGE_ROWS):
            rows = self._rows(_select_listed(paths[start : start + PAGE_ROWS]))
            found.update(row.path for row in rows)
        return found

    # Finding footage by capture session, so that what a camera sends again is recorded only once

    def spans_of_session(self, camera: str, session_id: int, from_us: int) -> list[tuple[int, int]]:
        """Return `first_us` and `last_us` of a session's segments from this session time on.

        The list is cut at a page, which is more than one spool segment can overlap.
        """
        query = sa.select(segments.c.first_us, segments.c.last_us).where(
            _in_session(camera, session_id), segments.c.last_us >= from_us
        )
        rows = self._rows(query.order_by(segments.c.last_us).limit(PAGE_ROWS))
        return [(row.first_us, row.last_us) for row in rows]

    def offset_of_session(self, camera: str, session_id: int, time_us: int) -> int | None:
        """Return what turns a session's times into wall-clock times, or None if it has no segment.

        It is taken from the last segment before this session time, or else from the first one.
        """
        offset = segments.c.start_us - segments.c.first_us
        query = sa.select(offset).where(_in_session(camera, session_id))
        earlier = query.where(segments.c.last_us < time_us).order_by(segments.c.last_us.desc())
        offset_us = self._first_integer(earlier)
        if offset_us is None:
            offset_us = self._first_integer(query.order_by(segments.c.last_us))
        return offset_us

    # Finding what to delete

    def sizes(self) -> dict[str, int]:
        """Return the bytes recorded of each camera that has ever connected."""
        return dict(self._rows(sa.select(cameras.c.name, cameras.c.bytes)))

    def oldest(self, count: int) -> list[RecordingSegment]:
        """Return the oldest segments of all cameras together."""
        return self._segments(_SELECT_SEGMENTS.order_by(segments.c.start_us).limit(count))

    def oldest_of(self, camera: str, before_us: int, count: int) -> list[RecordingSegment]:
        """Return a camera's oldest segments, of those that start before a time."""
        query = _SELECT_SEGMENTS.where(segments.c.camera == camera, segments.c.start_us < before_us)
        return self._segments(query.order_by(segments.c.start_us).limit(count))

    def start_of_newest(self, camera: str, length_us: int) -> int | None:
        """Return when a camera's newest footage of this length starts, or None if it has less.

        Gaps do not count towards the length.
        """
        if length_us <= 0:
            return END_OF_TIME_US
        running_length = sa.func.sum(segments.c.end_us - segments.c.start_us).over(
            order_by=segments.c.start_us.desc(), rows=(None, 0)
        )
        newest_first = (
            sa.select(segments.c.start_us, running_length.label("us"))
            .where(segments.c.camera == camera)
            .subquery()
        )
        # The window gives its rows newest first, so the scan ends with the first that is enough.
        query = sa.select(newest_first.c.start_us).where(newest_first.c.us >= length_us)
        return self._first_integer(query)

    # Finding a camera's node in a cluster

    def set_node(self, camera: str, node: str) -> None:
        insert = self._upsert(cameras).values(name=camera, bytes=0, node=node)
        upsert = insert.on_conflict_do_update(index_elements=["name"], set_={"node": node})
        with self.database.writing() as connection:
            connection.execute(upsert)

    def nodes(self, camera: str | None = None) -> dict[str, str]:
        """Return the URL of the decoder node that each camera, or this one, last connected to."""
        query = sa.select(cameras.c.name, cameras.c.node).where(cameras.c.node.is_not(None))
        if camera:
            query = query.where(cameras.c.name == camera)
        return dict(self._rows(query))

    def _rows(self, query: sa.Executable) -> list[Any]:
        with self.database.reading() as connection:
            return list(connection.execute(query))

    def _segments(self, query: sa.Executable) -> list[RecordingSegment]:
        return [RecordingSegment(*row) for row in self._rows(query)]

    def _first_integer(self, query: sa.Select[Any]) -> int | None:
        rows = self._rows(query.limit(1))
        return int(rows[0][0]) if rows else None


def _in_session(camera: str, session_id: int) -> sa.ColumnElement[bool]:
    return sa.and_(segments.c.camera == camera, segments.c.session_id == session_id)


def _select_listed(paths: Sequence[str]) -> sa.Executable:
    return sa.select(segments.c.path).where(segments.c.path.in_(paths))


def _check_no_overlap(connection: sa.Connection, segment: RecordingSegment) -> None:
    """Raise OverlapError if the session's next other segment begins before this one ends."""
    later_segments = sa.select(segments.c.first_us).where(
        _in_session(segment.camera, segment.session_id),
        segments.c.path != segment.path,
        segments.c.last_us >= segment.first_us,
    )
    next_first_us = connection.scalar(later_segments.order_by(segments.c.last_us).limit(1))
    if next_first_us is not None and next_first_us <= segment.last_us:
        raise OverlapError(f"{segment.path} repeats frames of another segment")


def _add_event(connection: sa.Connection, camera: str, event: RecordedMotion) -> None:
    """Add an event, joined with those near it on either side, as a gap may be filled in later."""
    is_near = sa.and_(
        events.c.camera == camera,
        events.c.end_us >= event.start_us - EVENT_GAP_US,
        events.c.start_us <= event.end_us + EVENT_GAP_US,
    )
    for row in connection.execute(_SELECT_EVENTS.where(is_near)).all():
        event = event.joined(RecordedMotion(*row))
    connection.execute(events.delete().where(is_near))
    connection.execute(events.insert().values(camera=camera, **asdict(event)))


def _join_events(motion_events: Iterable[RecordedMotion]) -> list[RecordedMotion]:
    """Join events as `_add_event` would, which saves three statements for each fragment."""
    joined: list[RecordedMotion] = []
    for event in sorted(motion_events, key=lambda event: event.start_us):
        if joined and event.start_us <= joined[-1].end_us + EVENT_GAP_US:
            joined[-1] = joined[-1].joined(event)
        else:
            joined.append(event)
    return joined


def _remove_events_without_footage(connection: sa.Connection, camera: str) -> None:
    oldest_us = connection.scalar(
        sa.select(sa.func.min(segments.c.start_us)).where(segments.c.camera == camera)
    )
    delete = events.delete().where(events.c.camera == camera)
    if oldest_us is not None:
        delete = delete.where(events.c.end_us <= oldest_us)
    connection.execute(delete)
