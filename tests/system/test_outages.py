"""What a camera and its server do when the link is cut, a process dies or the disk fills."""

import json
import math
import os
import subprocess
from pathlib import Path

import pytest

from sidelight_client import Camera, Coding, Spool
from tests.support.cable import Cable
from tests.support.footage import read
from tests.support.numbered import number_in, numbered, numbered_file, recorded
from tests.support.processes import PATIENCE_S, eventually, open_url, sidelight


def open_camera(server, name, tmp_path, url=None, token=None, spool_bytes=10**8, **coding):
    """Return a live camera with short GOPs, whose spool is in `tmp_path`."""
    coding.setdefault("group", 5)
    return Camera(
        url or server.ws,
        name=name,
        token=token or server.token(name),
        coding=Coding(**coding),
        spool=Spool(folder=tmp_path / "spool", size=spool_bytes),
    )


def send(camera, frames):
    """Send frames, and return for each whether it went out live."""
    return [camera.send_frame(frame) for frame in frames]


def spool_files(tmp_path):
    return list(tmp_path.glob("spool/*/*"))


def live_numbers(server, name):
    return [number_in(frame.y) for frame in read(server.dump(name))]


def has_missed_a_deadline(server, name):
    stats = server.state(name)["stats"]
    return stats["degraded_frames"] + stats["shed_frames"] > 0


def fill_disk(path):
    """Grow a file until its disk is full."""
    with path.open("ab", buffering=0) as file:
        disk = os.statvfs(path)
        file.write(bytes(disk.f_bavail * disk.f_frsize))


@pytest.mark.parametrize(
    "coding",
    [{}, {"profile": "low-delay"}, {"profile": "classic", "group": 4}, {"bitrate": 90_000}],
    ids=str,
)
def test_after_an_outage_live_video_resumes_and_the_backlog_follows(server, tmp_path, coding):
    name = "cut-" + "".join(map(str, coding.values()))
    frames = numbered(range(75))
    with (
        Cable(server.port) as cable,
        open_camera(server, name, tmp_path, url=cable.ws, **coding) as camera,
    ):
        camera.wait_connected()
        send(camera, frames[:28])
        eventually(lambda: camera.frames_done)
        # On a good link nothing is written, unless a frame missed its deadline.
        eventually(lambda: not (tmp_path / "spool").exists() or has_missed_a_deadline(server, name))

        cable.cut()
        eventually(lambda: not camera.wait_connected(0))
        assert not any(send(camera, frames[28:60]))

        cable.restore()
        camera.wait_connected()
        assert all(send(camera, frames[60:]))
        camera.close(PATIENCE_S)
    assert sorted(recorded(server, name)) == list(range(75))
    assert set(live_numbers(server, name)).isdisjoint(range(28, 60))
    assert camera.frames_done == 75
    assert spool_files(tmp_path) == []


def test_a_full_spool_keeps_the_newest_frames_and_the_next_camera_sends_them(server, tmp_path):
    token = server.token("hut")
    with Cable(server.port) as cable:
        cable.cut()
        offline = open_camera(server, "hut", tmp_path, cable.ws, token, spool_bytes=10_000)
        with offline:
            send(offline, numbered(range(600)))
    assert 0 < sum(path.stat().st_size for path in spool_files(tmp_path)) <= 10_000
    assert offline.spooled + offline.dropped == 600
    assert offline.spooled < 600

    with open_camera(server, "hut", tmp_path, token=token) as online:
        assert online.drain(PATIENCE_S)
    numbers = recorded(server, "hut")
    assert len(numbers) == offline.spooled
    assert len(set(numbers)) == offline.spooled
    assert max(numbers) == 599


def test_a_file_at_a_fast_pace_is_recorded_once_through_a_server_crash_and_a_restart(
    own_server, tmp_path
):
    source = numbered_file(tmp_path / "source.y4m", range(600))
    server = own_server.start()
    camera = server.camera("file", source, "--pace", "fast", "--group", "3")
    server.has_frames("file", 40)
    server.process.kill()

    server.start()
    server.has_frames("file", 60)
    server.process.popen.terminate()
    assert server.process.wait() == 0
    camera.says("the server is stopping")
    live_before_restart = len(read(server.dump("file")))

    server.start()
    assert camera.wait() == 0
    assert recorded(server, "file") == list(range(600))
    # A frame that was output but not yet acknowledged is output twice. None is out of order.
    live = live_numbers(server, "file")
    assert list(dict.fromkeys(live)) == list(range(600))
    assert live_before_restart < len(live) <= 600 + 80
    assert sidelight("check", "--data", server.folder / "data").returncode == 0


def test_a_full_disk_is_reported_and_no_footage_is_lost(own_server, tmp_path):
    if subprocess.run(["unshare", "-rm", "true"], capture_output=True).returncode != 0:
        pytest.skip("needs user namespaces, to mount a small disk")
    disk = own_server.folder / "data/recordings"
    disk.mkdir()
    script = f'mount -t tmpfs -o size=1m none {disk} && exec "$@"'
    server = own_server.start(through=["unshare", "-rm", "sh", "-c", script, "-"])
    # The mount exists only in the server's namespace, which /proc leads into.
    filler = Path(f"/proc/{server.process.popen.pid}/root{disk}/filler")
    frames = numbered(range(150))

    with open_camera(server, "porch", tmp_path) as camera:
        camera.wait_connected()
        send(camera, frames[:20])
        camera.drain(PATIENCE_S)
        assert server.health() == {"status": "ok"}

        fill_disk(filler)
        eventually(lambda: server.health() != {"status": "ok"})
        assert server.health() == {"status": "degraded", "troubles": ["disk_full"]}
        assert 'sidelight_trouble{kind="disk_full"} 1.0' in server.get("/metrics").read().decode()
        assert "the disk is full" in json.load(server.get("/api/v1/cameras"))["troubles"][0]
        assert "ERROR the disk is full" in server.process.log

        send(camera, frames[20:])
        eventually(lambda: camera.spooled)
        assert open_url(f"{server.url}/healthz").status == 503
        assert server.health()["status"] == "failing"

        filler.unlink()
        camera.close(math.inf)
    assert sorted(recorded(server, "porch")) == list(range(150))
    assert server.health()["status"] == "degraded"
