"""The connection to the catalogue, SQLite or PostgreSQL, and its schema's version."""

import os
import threading
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import asdict, dataclass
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
MIGRATIONS = Path(__file__).with_name("migrations")
_MIGRATION_LOCK = 0x51DE11

_version = sa.Table(
    "alembic_version", sa.MetaData(), sa.Column("version_num", sa.String(32), primary_key=True)
)


class CatalogueError(SidelightError):
    """The catalogue cannot be reached, or is damaged."""


class UnknownOutcomeError(CatalogueError):
    """A change may or may not have been made."""


class Database:
    """Any thread may use it; all its methods block."""

    def __init__(self, url: str | None, folder: Path) -> None:
        self.file = None if url else folder / SQLITE_FILE
        self.name = redacted(url) if url else os.fspath(folder / SQLITE_FILE)
        # SQLite makes its writers poll for their turn, so those of this process queue here instead.
        self._turn = nullcontext() if url else threading.Lock()
        self._engine = _postgresql(url) if url else _sqlite(folder / SQLITE_FILE)

    def close(self) -> None:
        self._engine.dispose()

    def prepare(self) -> bool:
        """Bring the schema up to date. Returns whether it had to be made."""
        with self.writing() as connection:
            if self.file is None:
                connection.execute(sa.select(sa.func.pg_advisory_xact_lock(_MIGRATION_LOCK)))
            if not sa.inspect(connection).has_table(_version.name):
                # The same as running every migration, without waiting for Alembic to load.
                for own in (schema.metadata, _version.metadata):
                    own.create_all(connection, checkfirst=False)
                connection.execute(_version.insert().values(version_num=schema.REVISION))
                return True
            if (found := connection.scalar(_version.select())) != schema.REVISION:
                if (found or "") > schema.REVISION:
                    raise SidelightError(f"{self.name} was written by a newer Sidelight")
                migrate(connection)
        return False

    def rewind_log(self) -> None:
        """Make SQLite write its log from the start again, so that the file need not grow."""
        if self.file:
            with suppress(CatalogueError), self._turn, self.reading() as connection:
                connection.exec_driver_sql("PRAGMA wal_checkpoint(PASSIVE)")

    @contextmanager
    def reading(self) -> Iterator[sa.Connection]:
        with self._explained(CatalogueError), self._engine.connect() as connection:
            yield connection

    @contextmanager
    def writing(self) -> Iterator[sa.Connection]:
        """One transaction, which is on the disk when the block ends."""
        with self._turn, self.reading() as connection:
            if self.file:
                connection.exec_driver_sql("BEGIN IMMEDIATE")
            yield connection
            with self._explained(UnknownOutcomeError):
                connection.commit()

    @contextmanager
    def _explained(self, kind: type[CatalogueError]) -> Iterator[None]:
        try:
            yield
        except SQLAlchemyError as error:
            cause = str(getattr(error, "orig", None) or error).strip().splitlines()[0]
            is_damaged = "malformed" in cause or "not a database" in cause
            advice = "; `sidelight check --rebuild` makes it again" * is_damaged
            raise kind(f"the catalogue at {self.name} cannot be used: {cause}{advice}") from error


def migrate(connection: sa.Connection) -> None:
    from alembic import command, config

    settings = config.Config(attributes={"connection": connection})
    settings.set_main_option("script_location", os.fspath(MIGRATIONS).replace("%", "%%"))
    command.upgrade(settings, "head")


def _sqlite(path: Path) -> sa.Engine:
    url = sa.URL.create("sqlite", database=os.fspath(path))
    engine = sa.create_engine(url, connect_args={"timeout": 20}, max_overflow=20)

    @sa.event.listens_for(engine, "connect")
    def set_up(connection: Any, _: object) -> None:
        connection.execute("PRAGMA journal_mode = WAL")
        connection.execute("PRAGMA synchronous = FULL")
        connection.execute("PRAGMA wal_autocheckpoint = 200")  # pages; a full disk has few to spare

    return engine


def _postgresql(text: str) -> sa.Engine:
    try:
        url = sa.make_url(normalised(text.strip()))
    except (ArgumentError, ValueError):
        url = None
    if url is None or url.get_backend_name() not in ("postgres", "postgresql"):
        raise SidelightError("the database must be a postgresql:// URL; leave it out for SQLite")
    patience = {"connect_timeout": 5, "tcp_user_timeout": 15_000}
    options = {"options": "-c lock_timeout=20s -c idle_in_transaction_session_timeout=60s"}
    try:
        return sa.create_engine(
            url.set(drivername="postgresql+psycopg"),
            connect_args={
                name: own for name, own in (patience | options).items() if name not in url.query
            },
            pool_pre_ping=True,
            max_overflow=5,
        )
    except ImportError:
        raise SidelightError("PostgreSQL needs Sidelight's [postgresql] extra") from None


# MERGED: What is recorded, and where. It takes no frame a second time, whoever offers it.

MAX_SEGMENT_US = 120_000_000  # none is longer, which bounds a search by time
EVENT_GAP_US = 5_000_000  # motion that comes again within this is the same event
ALL_TIME = -(1 << 62), 1 << 62
_PAGE = 500


class OverlapError(SidelightError):
    """Some of these frames are recorded already."""


class SegmentGoneError(SidelightError):
    """The segment was deleted while it was being added to."""


@dataclass(frozen=True, slots=True)
class RecordingSegment:
    camera: str
    path: str
    start_us: int
    end_us: int
    run: int
    first_us: int
    last_us: int
    frames: int
    bytes: int


@dataclass(frozen=True, slots=True)
class RecordedMotion:
    start_us: int
    end_us: int
    peak: float


_SEGMENT = sa.select(*(segments.c[name] for name in RecordingSegment.__dataclass_fields__))


class Catalogue:
    def __init__(self, database: Database) -> None:
        self.database = database
        self._insert = postgresql.insert if database.file is None else sqlite.insert

    def record(
        self,
        segment: RecordingSegment,
        before: RecordingSegment | None,
        moved: Iterable[RecordedMotion] = (),
    ) -> None:
        """Note a new segment, or that one has grown from what it was `before`."""
        s = segments.c
        with self.database.writing() as connection:
            # This locks the camera's row, so its writers take turns.
            self._count(connection, segment.camera, segment.bytes - (before.bytes if before else 0))
            of_run = (
                (s.camera == segment.camera) & (s.run == segment.run) & (s.path != segment.path)
            )
            after = sa.select(s.first_us).where(of_run, s.last_us >= segment.first_us)
            if (
                first_us := connection.scalar(after.order_by(s.last_us).limit(1))
            ) is not None and first_us <= segment.last_us:
                raise OverlapError(f"{segment.path} repeats frames of another segment")
            if before is None:
                connection.execute(segments.insert().values(asdict(segment)))
            elif not connection.execute(
                segments.update().where(s.path == segment.path).values(asdict(segment))
            ).rowcount:
                raise SegmentGoneError(segment.path)
            for event in moved:
                _add_event(connection, segment.camera, event)

    def restore(
        self, camera: str, found: Sequence[tuple[RecordingSegment, list[RecordedMotion]]]
    ) -> None:
        """List segments that were found on the disk, but for any that are listed by now."""
        with self.database.writing() as connection:
            self._count(connection, camera, 0)
            listed = set(connection.scalars(_listed([segment.path for segment, _ in found])))
            if new := [(segment, moved) for segment, moved in found if segment.path not in listed]:
                connection.execute(segments.insert(), [asdict(segment) for segment, _ in new])
                self._count(connection, camera, sum(segment.bytes for segment, _ in new))
            for event in _joined(event for _, moved in new for event in moved):
                _add_event(connection, camera, event)

    def remove(self, paths: Sequence[str]) -> None:
        """Remove these segments' entries, and the events that no footage is left of."""
        if not paths:
            return
        s = segments.c
        with self.database.writing() as connection:
            # Cameras are locked in one order, so that two nodes cannot wait for each other.
            for camera in sorted(set(map(camera_of, paths))):
                self._count(connection, camera, 0)
                chosen = s.path.in_([path for path in paths if camera_of(path) == camera])
                size = sum(connection.scalars(sa.select(s.bytes).where(chosen)))
                connection.execute(segments.delete().where(chosen))
                self._count(connection, camera, -size)
                oldest = connection.scalar(
                    sa.select(sa.func.min(s.start_us)).where(s.camera == camera)
                )
                gone = sa.true() if oldest is None else events.c.end_us <= oldest
                connection.execute(events.delete().where(events.c.camera == camera, gone))

    def clear(self) -> None:
        with self.database.writing() as connection:
            for change in (segments.delete(), events.delete(), cameras.update().values(bytes=0)):
                connection.execute(change)

    def segments_in(self, camera: str, start_us: int, end_us: int) -> Iterator[RecordingSegment]:
        """In order of time, a page at a time, with no connection held in between."""
        s, after = segments.c, (start_us - MAX_SEGMENT_US, "")
        query = _SEGMENT.where(s.camera == camera, s.start_us < end_us, s.end_us > start_us)
        while page := self._rows(
            query.where(s.start_us >= after[0], sa.tuple_(s.start_us, s.path) > after)
            .order_by(s.start_us, s.path)
            .limit(_PAGE)
        ):
            yield from (RecordingSegment(*row) for row in page)
            after = page[-1].start_us, page[-1].path

    def contains(self, segment: RecordingSegment) -> bool:
        return bool(self.listed([segment.path]))

    def listed(self, paths: Sequence[str]) -> set[str]:
        """Return those of the paths that the catalogue has."""
        pages = (paths[at : at + _PAGE] for at in range(0, len(paths), _PAGE))
        return {path for page in pages for (path,) in self._rows(_listed(page))}

    def oldest(self, count: int) -> list[RecordingSegment]:
        return [
            RecordingSegment(*row)
            for row in self._rows(_SEGMENT.order_by(segments.c.start_us).limit(count))
        ]

    def oldest_of(self, camera: str, before_us: int, count: int) -> list[RecordingSegment]:
        """Return a camera's oldest segments, of those that start before a time."""
        s = segments.c
        query = _SEGMENT.where(s.camera == camera, s.start_us < before_us).order_by(s.start_us)
        return [RecordingSegment(*row) for row in self._rows(query.limit(count))]

    def start_of_newest(self, camera: str, length_us: int) -> int | None:
        """Return when a camera's newest footage of this length starts, if it has so much.

        Gaps do not count towards the length.
        """
        if length_us <= 0:
            return ALL_TIME[1]
        s = segments.c
        so_far = sa.func.sum(s.end_us - s.start_us).over(order_by=s.start_us.desc(), rows=(None, 0))
        newest_first = (
            sa.select(s.start_us, so_far.label("us")).where(s.camera == camera).subquery()
        )
        query = sa.select(newest_first.c.start_us).where(newest_first.c.us >= length_us)
        # The window gives its rows newest first, so the scan ends with the first that is enough.
        rows = self._rows(query.limit(1))
        return int(rows[0][0]) if rows else None

    def events_in(
        self, camera: str, start_us: int, end_us: int, limit: int
    ) -> list[RecordedMotion]:
        """The latest so many, oldest first."""
        e = events.c
        query = sa.select(e.start_us, e.end_us, e.peak).where(
            e.camera == camera, e.end_us > start_us, e.start_us < end_us
        )
        return [
            RecordedMotion(*row)
            for row in reversed(self._rows(query.order_by(e.end_us.desc()).limit(limit)))
        ]

    def spans_of_session(self, camera: str, run: int, from_us: int) -> list[tuple[int, int]]:
        """The first and last times of the run's next segments: more than a reel can meet."""
        s = segments.c
        query = sa.select(s.first_us, s.last_us).where(
            s.camera == camera, s.run == run, s.last_us >= from_us
        )
        return [(first, last) for first, last in self._rows(query.order_by(s.last_us).limit(_PAGE))]

    def offset_of_session(self, camera: str, run: int, time_us: int) -> int | None:
        """From the run's times to the calendar's, in a segment near this time."""
        s = segments.c
        query = sa.select(s.start_us - s.first_us).where(s.camera == camera, s.run == run).limit(1)
        rows = self._rows(
            query.where(s.last_us < time_us).order_by(s.last_us.desc())
        ) or self._rows(query.order_by(s.last_us))
        return int(rows[0][0]) if rows else None

    def end_of(self, camera: str) -> int:
        """Of the camera's latest segment, or 0."""
        s = segments.c
        rows = self._rows(
            sa.select(s.end_us).where(s.camera == camera).order_by(s.start_us.desc()).limit(1)
        )
        return int(rows[0][0]) if rows else 0

    def sizes(self) -> dict[str, int]:
        """The bytes recorded, for every camera that has ever connected."""
        return dict(self._rows(sa.select(cameras.c.name, cameras.c.bytes)))

    def set_node(self, camera: str, node: str) -> None:
        change = self._insert(cameras).values(name=camera, bytes=0, node=node)
        with self.database.writing() as connection:
            connection.execute(
                change.on_conflict_do_update(index_elements=["name"], set_={"node": node})
            )

    def nodes(self, camera: str | None = None) -> dict[str, str]:
        """The decoder that each camera, or this one, last connected to."""
        query = sa.select(cameras.c.name, cameras.c.node).where(cameras.c.node.is_not(None))
        return dict(self._rows(query.where(cameras.c.name == camera) if camera else query))

    def _count(self, connection: sa.Connection, camera: str, size: int) -> None:
        change, more = (
            self._insert(cameras).values(name=camera, bytes=size),
            {"bytes": cameras.c.bytes + size},
        )
        connection.execute(change.on_conflict_do_update(index_elements=["name"], set_=more))

    def _rows(self, query: sa.Executable) -> list[Any]:
        with self.database.reading() as connection:
            return list(connection.execute(query))


def _listed(paths: Sequence[str]) -> sa.Executable:
    return sa.select(segments.c.path).where(segments.c.path.in_(paths))


def _joined(moved: Iterable[RecordedMotion]) -> list[RecordedMotion]:
    """Join events as `_add_event` would, which saves three statements for each fragment."""
    joined: list[RecordedMotion] = []
    for event in sorted(moved, key=lambda event: event.start_us):
        if joined and event.start_us <= (last := joined[-1]).end_us + EVENT_GAP_US:
            joined[-1] = RecordedMotion(
                last.start_us, max(last.end_us, event.end_us), max(last.peak, event.peak)
            )
        else:
            joined.append(event)
    return joined


def _add_event(connection: sa.Connection, camera: str, event: RecordedMotion) -> None:
    """Joined with those that it comes near, from either side: a gap may be filled in later."""
    e = events.c
    near = (
        (e.camera == camera)
        & (e.end_us >= event.start_us - EVENT_GAP_US)
        & (e.start_us <= event.end_us + EVENT_GAP_US)
    )
    starts, ends, peaks = zip(
        *connection.execute(sa.select(e.start_us, e.end_us, e.peak).where(near)),
        (event.start_us, event.end_us, event.peak),
        strict=True,
    )
    connection.execute(events.delete().where(near))
    connection.execute(
        events.insert().values(
            camera=camera, start_us=min(starts), end_us=max(ends), peak=max(peaks)
        )
    )
