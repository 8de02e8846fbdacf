import asyncio
import threading

from sidelight_server.recording.retention import RetentionClock, enforce_retention
from sidelight_server.recording.verify import verify_catalogue
from tests.support.archives import open_archive

DAY_S = 86400
YEAR_S = 365 * DAY_S


def test_a_clock_that_jumps_ahead_is_not_trusted_for_a_day():
    clock = RetentionClock(wall=1000, monotonic=0)
    assert clock.now(wall=1010, monotonic=10) == 1010
    # It jumps ahead for a moment.
    assert clock.now(wall=YEAR_S, monotonic=20) == 1020
    assert clock.now(wall=YEAR_S + 5, monotonic=25) == 1025
    assert clock.now(wall=1030, monotonic=30) == 1030
    # A jump back is accepted at once.
    assert clock.now(wall=500, monotonic=40) == 500
    # It jumps ahead, and stays there.
    assert clock.now(wall=YEAR_S, monotonic=50) == 510
    assert clock.now(wall=YEAR_S + DAY_S + 1, monotonic=50 + DAY_S + 1) == YEAR_S + DAY_S + 1


def test_retention_that_is_cancelled_leaves_the_rest_for_later(tmp_path, monkeypatch):
    with open_archive(tmp_path) as store:
        store.add_minutes(range(100), offset_us=10**15)
        remove = store.catalogue.remove
        has_begun = threading.Event()
        is_cancelled = threading.Event()

        def remove_once_cancelled(paths):
            has_begun.set()
            is_cancelled.wait()
            remove(paths)

        async def cancel_midway():
            retention = enforce_retention(store.archive, store.settings, store.health)
            task = asyncio.create_task(retention)
            await asyncio.to_thread(has_begun.wait)
            task.cancel()
            await asyncio.gather(task, return_exceptions=True)
            is_cancelled.set()

        monkeypatch.setattr(store.catalogue, "remove", remove_once_cancelled)
        asyncio.run(cancel_midway())
        assert 0 < len(store.minutes()) < 100
        assert verify_catalogue(tmp_path, store.catalogue, on_file=lambda: None).faults == []
