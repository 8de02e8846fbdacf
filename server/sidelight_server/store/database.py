"""The connection to the catalogue, SQLite or PostgreSQL, and its schema's version."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any

import sqlalchemy as sa
from sqlalchemy.exc import ArgumentError, SQLAlchemyError

from sidelight.errors import SidelightError
from sidelight.urls import normalised, redacted
from sidelight_server.store import schema

FILE = "catalogue.sqlite"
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
        self.file = None if url else folder / FILE
        self.name = redacted(url) if url else os.fspath(folder / FILE)
        # SQLite makes its writers poll for their turn, so those of this process queue here instead.
        self._turn = nullcontext() if url else threading.Lock()
        self._engine = _postgresql(url) if url else _sqlite(folder / FILE)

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
