"""Opening a data folder: who else may have it open, and a catalogue that is ready for use."""

import fcntl
import logging
import threading
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

from sidelight.errors import SidelightError
from sidelight.saving import sync_folder
from sidelight_server.store import files
from sidelight_server.store.catalogue import Catalogue
from sidelight_server.store.database import Database
from sidelight_server.store.rebuild import Findings, list_missing

log = logging.getLogger(__name__)

# While this file is there, no entry of the catalogue can be trusted.
_REBUILDING = "rebuilding"


@contextmanager
def using(data: Path, *, alone: bool = False) -> Iterator[None]:
    """Servers and checks share a folder. A rebuild needs it alone."""
    with (data / "use.lock").open("a+") as file:
        try:
            fcntl.flock(file, (fcntl.LOCK_EX if alone else fcntl.LOCK_SH) | fcntl.LOCK_NB)
        except BlockingIOError:
            cause = (
                "a server is using it; stop that first"
                if alone
                else "its catalogue is being rebuilt"
            )
            raise SidelightError(f"{data}: {cause}") from None
        yield


@contextmanager
def rebuilding(data: Path) -> Iterator[None]:
    """If this is cut short, the next start does it again."""
    (data / _REBUILDING).touch()
    yield
    (data / files.INCOMPLETE).unlink(missing_ok=True)
    (data / _REBUILDING).unlink(missing_ok=True)


@contextmanager
def open_catalogue(data: Path, url: str | None, *, fills: bool = True) -> Iterator[Catalogue]:
    """Open the catalogue. One that is empty, beside recordings, is marked as incomplete.

    An incomplete one is filled first, unless the caller sees to that with `fill_catalogue`.
    """
    with closing(Database(url, data)) as database:
        catalogue = Catalogue(database)
        with (data / "schema.lock").open("a") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            database.prepare()
            if (data / _REBUILDING).exists():
                catalogue.clear()
                (data / _REBUILDING).rename(data / files.INCOMPLETE)
            elif not catalogue.oldest(1) and files.has_segments(data / files.FOLDER):
                (data / files.INCOMPLETE).touch()
                sync_folder(data)
        if fills and is_incomplete(data):
            log.warning("the catalogue lacks the recordings, and is being rebuilt from them")
            fill_catalogue(data, catalogue, threading.Event())
            if is_incomplete(data):
                raise SidelightError(f"{data}: a server is rebuilding its catalogue; wait for that")
        yield catalogue


def is_incomplete(data: Path) -> bool:
    return (data / files.INCOMPLETE).exists()


def fill_catalogue(data: Path, catalogue: Catalogue, stop: threading.Event) -> None:
    """List the recordings that an incomplete catalogue lacks, unless another process is at it.

    What is listed by the time of `stop`, or of a crash, need not be read again.
    """
    marker = data / files.INCOMPLETE
    with ExitStack() as stack:
        try:
            lock = stack.enter_context(marker.open("r+b"))
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except (FileNotFoundError, BlockingIOError):
            return
        found = Findings()
        for _ in list_missing(data / files.FOLDER, catalogue, found):
            if stop.is_set():
                return
        for line in (*found.faults, *found.remarks):
            log.warning("%s", line)
        log.info("the catalogue is rebuilt, with %d more segments", found.segments)
        marker.unlink(missing_ok=True)
