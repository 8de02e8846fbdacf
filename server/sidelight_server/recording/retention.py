"""The archive's two background tasks: deleting old footage, and completing the catalogue."""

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

_INTERVAL_S = 2.0  # between the rounds of either task
_MAX_TRUSTED_JUMP_S = 60.0  # a wall clock that jumps further ahead than this is distrusted
_DISTRUST_S = 24 * 3600.0  # and for this long


class RetentionClock:
    """The wall clock, except that a jump ahead is accepted only once it has lasted for a day.

    Otherwise a wrong date, even for a moment, would make all footage look old. The caller passes
    readings of the wall clock and of the monotonic clock, in seconds.
    """

    def __init__(self, wall: float, monotonic: float) -> None:
        self._trusted_offset = wall - monotonic
        self._jumped_at: float | None = None  # on the monotonic clock

    def now(self, wall: float, monotonic: float) -> float:
        offset = wall - monotonic
        if offset - self._trusted_offset <= _MAX_TRUSTED_JUMP_S:
            self._trust(offset)
        elif self._jumped_at is None:
            self._jumped_at = monotonic
            log.warning("the clock has leapt ahead; footage will not be aged by that for a day")
        elif monotonic > self._jumped_at + _DISTRUST_S:
            self._trust(offset)
        return monotonic + self._trusted_offset

    def _trust(self, offset: float) -> None:
        self._trusted_offset = offset
        self._jumped_at = None


async def enforce_retention(
    archive: Archive, settings: RecordingConfig, health: ServerHealth
) -> None:
    """Keep the archive within the disk and its limits of age and size, until cancelled."""
    clock = RetentionClock(time.time(), time.monotonic())
    try:
        while True:
            oldest_kept_s = clock.now(time.time(), time.monotonic()) - 86400 * settings.days
            try:
                await asyncio.to_thread(archive.make_room)
                await asyncio.to_thread(archive.expire, round(1e6 * oldest_kept_s))
                health.clear(Trouble.CATALOGUE)
            except (OSError, SidelightError) as error:
                health.report(Trouble.CATALOGUE, f"old footage cannot be deleted, as {error}")
            await asyncio.sleep(_INTERVAL_S)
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
                await asyncio.sleep(_INTERVAL_S)
        health.clear(Trouble.REBUILDING)
    finally:
        stop.set()
