"""The archive's background jobs: deleting old footage, and rebuilding the catalogue."""

import asyncio
import logging
import threading
import time
from pathlib import Path

from sidelight.errors import SidelightError
from sidelight_server.config import RecordingConfig
from sidelight_server.health import ServerHealth, Trouble
from sidelight_server.recording.archive import Archive
from sidelight_server.recording.catalogue import Catalogue
from sidelight_server.recording.rebuild import fill_catalogue, is_incomplete

log = logging.getLogger(__name__)

_EVERY_S = 2.0
_STEP_S = 60.0
_DOUBT_S = 24 * 3600.0


class RetentionClock:
    """The calendar, but one that leaps ahead is not believed for a day.

    Otherwise a wrong date, even for a moment, would make all footage look old.
    """

    def __init__(self, wall: float, steady: float) -> None:
        self._ahead = wall - steady  # as it is believed
        self._doubted_since: float | None = None

    def now(self, wall: float, steady: float) -> float:
        if wall - steady - self._ahead <= _STEP_S:
            self._ahead, self._doubted_since = wall - steady, None
        elif self._doubted_since is None:
            self._doubted_since = steady
            log.warning("the clock has leapt ahead; footage will not be aged by that for a day")
        elif steady > self._doubted_since + _DOUBT_S:
            self._ahead, self._doubted_since = wall - steady, None
        return steady + self._ahead


async def enforce_retention(
    archive: Archive, settings: RecordingConfig, health: ServerHealth
) -> None:
    clock = RetentionClock(time.time(), time.monotonic())
    try:
        while True:
            oldest_s = clock.now(time.time(), time.monotonic()) - 86400 * settings.days
            try:
                await asyncio.to_thread(archive.make_room)
                await asyncio.to_thread(archive.expire, round(1e6 * oldest_s))
                health.clear(Trouble.CATALOGUE)
            except (OSError, SidelightError) as error:
                health.report(Trouble.CATALOGUE, f"old footage cannot be deleted, as {error}")
            await asyncio.sleep(_EVERY_S)
    finally:
        archive.stop_deleting()  # cancelling this task does not end its thread


async def complete_catalogue(data: Path, catalogue: Catalogue, health: ServerHealth) -> None:
    """List the recordings that the catalogue lacks, or wait while another node does."""
    stop = threading.Event()
    try:
        while is_incomplete(data):
            health.report(
                Trouble.REBUILDING,
                "the catalogue is being rebuilt from the recordings, newest first, "
                "so older footage is not listed yet",
            )
            try:
                await asyncio.to_thread(fill_catalogue, data, catalogue, stop)
            except (OSError, SidelightError) as error:
                health.report(Trouble.REBUILDING, f"the catalogue cannot be rebuilt, as {error}")
            if is_incomplete(data):
                await asyncio.sleep(_EVERY_S)
        health.clear(Trouble.REBUILDING)
    finally:
        stop.set()
