"""One server, and what its cameras do when it, the link or the disk lets them down."""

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


def camera_of(server, name, tmp_path, url=None, token=None, size=10**8, **coding):
    spool, coding = Spool(folder=tmp_path / "spool", size=size), Coding(**{"group": 5} | coding)
    return Camera(
        url or server.ws, name=name, token=token or server.token(name), coding=coding, spool=spool
    )


def send(camera, frames):
    return [camera.send_frame(frame) for frame in frames]


def is_late(server, name):
    stats = server.state(name)["stats"]
    return stats["degraded_frames"] + stats["shed_frames"] > 0


@pytest.mark.parametrize(
    "coding",
    [{}, {"profile": "low-delay"}, {"profile": "classic", "group": 4}, {"bitrate": 90_000}],
    ids=str,
)
def test_live_video_comes_first_and_the_gap_is_filled_behind_it(server, tmp_path, coding):
    name, frames = "cut-" + "".join(map(str, coding.values())), numbered(range(75))
    with (
        Cable(server.port) as cable,
        camera_of(server, name, tmp_path, cable.ws, **coding) as camera,
    ):
        camera.wait_connected()
        send(camera, frames[:28])
        eventually(lambda: camera.frames_done)
        # On a good link nothing is written, unless a frame missed its deadline.
        eventually(lambda: not (tmp_path / "spool").exists() or is_late(server, name))
        cable.cut()
        eventually(lambda: not camera.wait_connected(0))
        assert not any(send(camera, frames[28:60]))
        cable.is_cut = False
        camera.wait_connected()
        assert all(send(camera, frames[60:]))
        camera.close(PATIENCE_S)
    assert sorted(recorded(server, name)) == list(range(75))
    assert not {number_in(frame.y) for frame in read(server.dump(name))} & set(range(28, 60))
    assert (camera.frames_done, list(tmp_path.glob("spool/*/*"))) == (75, [])


def test_a_spool_outlives_its_camera_and_a_full_one_keeps_the_newest(server, tmp_path):
    token, nowhere = server.token("hut"), Cable(server.port)
    with nowhere:
        nowhere.cut()
        with camera_of(server, "hut", tmp_path, nowhere.ws, token, size=10_000) as first:
            send(first, numbered(range(600)))
    assert 0 < sum(path.stat().st_size for path in tmp_path.glob("spool/*/*")) <= 10_000
    assert first.spooled + first.dropped == 600 > first.spooled
    with camera_of(server, "hut", tmp_path, token=token) as second:
        assert second.drain(PATIENCE_S)
    found = sorted(recorded(server, "hut"))
    assert (len(set(found)), len(found), found[-1]) == (first.spooled, first.spooled, 599)


def test_a_file_at_a_fast_pace_is_recorded_once_through_a_crash_and_a_drain(own_server, tmp_path):
    source = numbered_file(tmp_path / "a.y4m", range(600))
    camera = own_server.start().camera("patient", source, "--pace", "fast", "--group", "3")
    own_server.has_frames("patient", 40)
    own_server.process.kill()
    own_server.start().has_frames("patient", 60)
    own_server.process.popen.terminate()
    assert own_server.process.wait() == 0
    camera.says("the server is stopping")
    before = len(read(own_server.dump("patient")))
    own_server.start()
    assert camera.wait() == 0
    assert recorded(own_server, "patient") == list(range(600))
    shown = [number_in(frame.y) for frame in read(own_server.dump("patient"))]
    # Frames that were shown but not yet acknowledged are shown twice, and nothing is out of order.
    assert list(dict.fromkeys(shown)) == list(range(600))
    assert before < len(shown) <= 600 + 80
    assert sidelight("check", "--data", own_server.folder / "data").returncode == 0


def test_a_full_disk_is_loud_and_keeps_the_footage_and_recording_resumes(own_server, tmp_path):
    if subprocess.run(["unshare", "-rm", "true"], capture_output=True).returncode:
        pytest.skip("needs user namespaces, to mount a small disk")
    (disk := own_server.folder / "data/recordings").mkdir()
    mounted = (
        "unshare",
        "-rm",
        "sh",
        "-c",
        f'mount -t tmpfs -o size=1m none {disk} && exec "$@"',
        "-",
    )
    server = own_server.start(through=mounted)
    filler, frames = (
        Path(f"/proc/{server.process.popen.pid}/root{disk}/filler"),
        numbered(range(150)),
    )

    def fill(spare):
        with filler.open("ab", buffering=0) as file:
            status = os.statvfs(filler)
            file.write(bytes(max(status.f_bavail * status.f_frsize - spare, 0)))
        return os.statvfs(filler).f_bavail == 0

    def health():
        return json.load(open_url(f"{server.url}/healthz"))

    with camera_of(server, "porch", tmp_path) as camera:
        camera.wait_connected()
        send(camera, frames[:20])
        camera.drain(PATIENCE_S)
        assert health() == {"status": "ok"}
        fill(0)
        eventually(lambda: health() != {"status": "ok"})
        assert health() == {"status": "degraded", "troubles": ["disk_full"]}
        assert 'sidelight_trouble{kind="disk_full"} 1.0' in server.get("/metrics").read().decode()
        assert "the disk is full" in json.load(server.get("/api/v1/cameras"))["troubles"][0]
        assert "ERROR the disk is full" in server.process.log

        send(camera, frames[20:])
        eventually(lambda: camera.spooled)
        assert (open_url(f"{server.url}/healthz").status, health()["status"]) == (503, "failing")
        filler.unlink()
        camera.close(math.inf)
    assert sorted(recorded(server, "porch")) == list(range(150))
    assert health()["status"] == "degraded"
