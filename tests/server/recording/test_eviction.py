"""Recordings on a real disk of 4 MB, which a foreign file fills."""

import os
import subprocess
from pathlib import Path

import pytest

from sidelight_server.health import Trouble
from sidelight_server.recording import layout
from tests.support.archives import open_archive

MINUTE_BYTES = 40_000  # in each segment; that is ten blocks of the disk
TEN_MINUTE_FLOOR = {"floor_hours": 10 / 60, "free_megabytes": 0.5}


class SmallDisk:
    """The disk under the recordings, with a file on it that is not Sidelight's."""

    def __init__(self, root):
        self.foreign = root / "foreign"
        self._root = root

    @property
    def free(self):
        status = os.statvfs(self._root)
        return status.f_bavail * status.f_frsize

    def fill(self, leaving=0):
        with self.foreign.open("ab") as file:
            file.write(bytes(max(self.free - leaving, 0)))


@pytest.fixture
def disk(tmp_path, spawn):
    if subprocess.run(["unshare", "-rm", "true"], capture_output=True).returncode:
        pytest.skip("needs user namespaces, to mount a small disk")
    mount_point = tmp_path / "disk"
    mount_point.mkdir()
    script = f"mount -t tmpfs -o size=4m none {mount_point} && echo mounted && exec sleep 600"
    holder = spawn("unshare", "-rm", "sh", "-c", script)
    holder.says("mounted")
    root = Path(f"/proc/{holder.popen.pid}/root{mount_point}")
    (tmp_path / "recordings").symlink_to(root)
    return SmallDisk(root)


def test_a_foreign_file_costs_only_what_is_beyond_each_cameras_floor(disk, tmp_path, database_url):
    with open_archive(tmp_path, database_url, **TEN_MINUTE_FLOOR) as store:
        store.add_minutes(range(15), "offline", MINUTE_BYTES)
        store.add_minutes([*range(9000, 9012), *range(20_000, 20_003)], "returned", MINUTE_BYTES)
        store.add_minutes(range(20_000, 20_002), "new", MINUTE_BYTES)
        for _ in range(3):
            disk.fill()
            store.archive.make_room()
        assert store.minutes("offline") == list(range(5, 15))
        assert store.minutes("returned") == [*range(9005, 9012), *range(20_000, 20_003)]
        assert store.minutes("new") == [20_000, 20_001]
        assert "0.0 MB free" in store.health.troubles()[Trouble.DISK_FULL]
        assert 10 * MINUTE_BYTES < store.health.counts["deleted_for_disk_bytes"] < 11 * MINUTE_BYTES
        assert store.archive.spare_bytes == 0


def test_only_what_the_reserve_needs_is_deleted_and_the_oldest_first(disk, tmp_path):
    with open_archive(tmp_path, **TEN_MINUTE_FLOOR) as store:
        store.add_minutes(range(20), "shed", MINUTE_BYTES)
        store.add_minutes(range(2, 22), "porch", MINUTE_BYTES)
        disk.fill(leaving=400_000)
        store.archive.make_room()
        assert store.minutes("shed")[0] == 3
        assert store.minutes("porch")[0] == 3


@pytest.mark.parametrize("reserve", [0, 0.5])
def test_a_file_that_takes_all_that_is_freed_cannot_drain_the_floor(disk, tmp_path, reserve):
    with open_archive(tmp_path, free_megabytes=reserve) as store:
        store.add_minutes(range(32), size=MINUTE_BYTES)
        for _ in range(16):
            disk.fill(leaving=max(disk.free - 200_000, 0))
            store.archive.make_room()
        assert store.minutes() == list(range(32))
        for _ in range(10):
            store.archive.make_room(needed=MINUTE_BYTES)  # as after a write that failed
            disk.fill()
        assert store.minutes() == list(range(3, 32))
        with pytest.raises(OSError, match="No space"):
            store.add_minutes([32], size=MINUTE_BYTES)
        assert Trouble.NOT_RECORDING in store.health.troubles()
        disk.foreign.unlink()
        store.add_minutes([32], size=MINUTE_BYTES)
        assert store.minutes() == list(range(3, 33))
        assert Trouble.NOT_RECORDING not in store.health.troubles()


@pytest.mark.parametrize("leaving", [0, 300_000])
def test_recording_goes_on_byte_for_byte_and_spares_an_offline_camera(disk, tmp_path, leaving):
    with open_archive(tmp_path, free_megabytes=0.5) as store:
        store.add_minutes(range(5), "offline", MINUTE_BYTES)
        store.add_minutes(range(100, 120), size=MINUTE_BYTES)
        disk.fill(leaving)
        for minute in range(120, 150):
            store.add_minutes([minute], size=MINUTE_BYTES)
            store.archive.make_room()
        assert store.minutes("offline") == list(range(5))
        kept = store.minutes()
        assert kept == list(range(kept[0], 150))
        assert 18 <= len(kept) <= 20
        assert abs(disk.free - leaving) < 3 * MINUTE_BYTES


def test_a_camera_with_a_whole_floor_is_not_paid_for_by_another(disk, tmp_path):
    with open_archive(tmp_path, **TEN_MINUTE_FLOOR) as store:
        store.add_minutes(range(8), "larger", 2 * MINUTE_BYTES)
        store.add_minutes(range(10), size=MINUTE_BYTES)
        disk.fill(leaving=200_000)
        for minute in range(10, 20):
            store.add_minutes([minute], size=MINUTE_BYTES)
            store.archive.make_room()
        assert store.minutes("larger") == list(range(8))
        assert store.minutes() == list(range(10, 20))


def test_the_catalogues_log_does_not_grow_on_a_disk_that_is_short(disk, tmp_path):
    with open_archive(tmp_path, free_megabytes=0.5) as store:
        store.add_minutes(range(3), size=MINUTE_BYTES)
        disk.fill(leaving=400_000)
        store.add_minutes([3])
        log = tmp_path / "catalogue.sqlite-wal"
        size = log.stat().st_size
        store.add_minutes(range(4, 12))
        assert log.stat().st_size == size


def test_with_no_floor_everything_may_be_deleted(disk, tmp_path):
    with open_archive(tmp_path, floor_hours=0, free_megabytes=0.5) as store:
        store.add_minutes(range(3), size=MINUTE_BYTES)
        disk.fill()
        store.archive.make_room()
        assert store.minutes() == []


def test_during_a_rebuild_the_oldest_files_are_deleted_even_if_they_are_not_listed(disk, tmp_path):
    with open_archive(tmp_path, gigabytes=1e-4, floor_hours=0, free_megabytes=0.5) as store:
        store.add_minutes(range(20), size=MINUTE_BYTES)
        names = [segment.path for segment in store.catalogue.oldest(20)]
        store.catalogue.remove(names[:10])
        (tmp_path / layout.INCOMPLETE_MARKER).touch()
        disk.fill(leaving=300_000)
        store.add_minutes(range(20, 23), size=MINUTE_BYTES)
        store.archive.make_room()
        store.archive.expire(0)
        assert store.minutes() == list(range(10, 23))
        assert list(layout.segment_names(store.archive.folder, "porch"))[:17] == names[3:]
