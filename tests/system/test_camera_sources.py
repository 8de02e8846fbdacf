"""USB, RTSP, MJPEG and piped sources through glitches, stalls and replugging, in real processes."""

import json
import subprocess
import time
from dataclasses import replace
from datetime import datetime
from fractions import Fraction
from itertools import islice, pairwise

import numpy as np
import pytest
from PIL import ExifTags

from sidelight.media import y4m
from sidelight_client import Camera, Coding
from tests.support.clock_cameras import (
    CameraCondition,
    Webcam,
    clock_frame,
    network_camera,
    time_shown,
)
from tests.support.footage import crossing, frames_of, psnr, read, write_y4m
from tests.support.numbered import HEIGHT, WIDTH, numbered, played, recorded
from tests.support.pictures import opened
from tests.support.processes import eventually

SOURCE_TIMEOUT = ("--source-timeout", "3")
# A frame is dated when it arrives, and on a busy machine the emulated cameras themselves run late.
TIME_TOLERANCE_S = 0.5


def unix_time(iso_time):
    return datetime.fromisoformat(iso_time).timestamp()


def recorded_spans(server, name):
    return json.load(server.get(f"/api/v1/cameras/{name}/timeline"))["spans"]


def recorded_time_errors(server, name):
    """Return, for each recorded frame, its time in the recording less the time that it shows."""
    errors = []
    for span in recorded_spans(server, name):
        query = f"start={span['start']}&end={span['end']}"
        frames = played(server.get(f"/api/v1/cameras/{name}/clip.mp4?{query}").read())
        assert len(frames) == span["frames"]
        start = unix_time(span["start"])
        errors += [start + offset_s - time_shown(luma) for offset_s, luma in frames]
    return np.array(errors)


def wait_for_state(server, name, state):
    eventually(lambda: server.state(name)["state"] == state)


def assert_the_last_frame_is_served_with_its_capture_time(server, name):
    snapshot = server.get(f"/api/v1/cameras/{name}/snapshot.jpg")
    luma = np.asarray(opened(snapshot.read()).convert("L"))
    captured_at = time_shown(luma)
    stated_time = snapshot.headers["Sidelight-Time"]
    assert unix_time(stated_time) == pytest.approx(captured_at, abs=TIME_TOLERANCE_S)

    by_iiif = server.get(f"/iiif/3/{name}:live/full/max/0/default.jpg")
    assert by_iiif.headers["Sidelight-Time"] == stated_time

    with server.get(f"/api/v1/cameras/{name}/stream.mjpg") as stream:
        part_headers = b"".join(islice(stream, 4))
        content_length = int(part_headers.split()[-1])
        picture = opened(stream.read(content_length))
    exif_time = picture.getexif().get_ifd(ExifTags.IFD.Exif)[ExifTags.Base.DateTimeOriginal]
    taken = datetime.strptime(exif_time + "Z", "%Y:%m:%d %H:%M:%S%z")
    assert taken.timestamp() == pytest.approx(captured_at, abs=2)


def assert_recorded_at_true_times_with_a_gap(server, name):
    errors = abs(recorded_time_errors(server, name))
    assert len(errors) >= 32
    assert np.percentile(errors, 90) < TIME_TOLERANCE_S
    assert errors.max() < 3 * TIME_TOLERANCE_S
    gaps_s = [
        unix_time(later["start"]) - unix_time(earlier["end"])
        for earlier, later in pairwise(recorded_spans(server, name))
    ]
    assert max(gaps_s) > 2.5


def test_three_kinds_of_source_are_recorded_at_their_true_times_through_every_fault(
    server, tmp_path
):
    webcam = Webcam(tmp_path)
    with network_camera(rate=5) as ip_camera:
        cameras = {
            "usb": server.camera("usb", webcam.path, *SOURCE_TIMEOUT, env=webcam.environment),
            "rtsp": server.camera("rtsp", ip_camera.url("stamped"), *SOURCE_TIMEOUT),
            "mjpeg": server.camera("mjpeg", ip_camera.url("mjpeg"), *SOURCE_TIMEOUT),
        }

        def set_condition(condition):
            webcam.condition = condition
            ip_camera.condition = condition

        def stream_normally_for_a_while():
            set_condition(CameraCondition.WORKING)
            frame_counts = {name: server.state(name)["stats"]["frames"] for name in cameras}
            for name, frame_count in frame_counts.items():
                server.has_frames(name, frame_count + 8)
                wait_for_state(server, name, "live")

        def wait_until_none_has_video():
            for name in cameras:
                wait_for_state(server, name, "no-video")

        # Damaged frames and a short delay do not make a camera open its source again.
        stream_normally_for_a_while()
        set_condition(CameraCondition.DAMAGED)
        time.sleep(1.5)
        set_condition(CameraCondition.DELAYED)
        time.sleep(1.5)
        stream_normally_for_a_while()
        assert all("trying again" not in camera.log for camera in cameras.values())

        set_condition(CameraCondition.SILENT)
        wait_until_none_has_video()
        assert {name: server.state(name)["source_error"] for name in cameras} == {
            "usb": "/dev/video77: no video came for 3 s",
            "rtsp": "no video came for 3 s",
            "mjpeg": "no video came for 3 s",
        }
        assert server.health()["status"] == "degraded"
        assert "no_video" in server.health()["troubles"]
        metrics = server.get("/metrics").read().decode()
        assert 'sidelight_camera_state{camera="rtsp",state="no-video"} 1.0' in metrics
        assert_the_last_frame_is_served_with_its_capture_time(server, "rtsp")
        stream_normally_for_a_while()

        set_condition(CameraCondition.UNPLUGGED)
        wait_until_none_has_video()
        eventually(lambda: "it is unplugged" in server.state("usb")["source_error"])
        stream_normally_for_a_while()
        assert "no_video" not in server.health().get("troubles", [])

        # A camera stops when told to, even while it is stuck in its driver.
        webcam.condition = CameraCondition.HUNG
        time.sleep(0.2)
        for camera in cameras.values():
            camera.popen.terminate()
        assert [camera.wait() for camera in cameras.values()] == [130] * 3

    unreadable = {name: server.state(name)["stats"]["unreadable_frames"] for name in cameras}
    assert unreadable["usb"] >= 4
    assert unreadable["mjpeg"] >= 2
    assert unreadable["rtsp"] == 0
    for name, camera in cameras.items():
        assert_recorded_at_true_times_with_a_gap(server, name)
        assert camera.log.count("connected to") == 1


def test_rotation_crop_and_frame_rate_from_a_settings_file_reach_the_recording(server, tmp_path):
    frames = crossing(30)
    source = write_y4m(tmp_path / "source.y4m", frames)
    settings = tmp_path / "camera.toml"
    settings.write_text("rotate = 90\ncrop = [8, 16, 80, 96]\nfps = 5")
    flags = ["--config", settings, "--flip", "horizontal", "--pace", "fast", "--qp", "16"]
    assert server.camera("view", source, *flags).wait() == 0

    # A quarter turn and a flip make a transposition.
    expected = frames_of([frame.y.T[16:112, 8:88] for frame in frames[::3]])
    assert psnr(read(server.dump("view")), expected) > 35
    (span,) = recorded_spans(server, "view")
    assert unix_time(span["end"]) - unix_time(span["start"]) == pytest.approx(2, abs=0.01)


def test_a_pipe_that_stalls_is_recorded_at_its_true_times(server):
    camera = server.camera("pipe", "-", stdin=subprocess.PIPE)
    with camera.popen.stdin as pipe:
        pipe.write(bytes(y4m.Y4mHeader(WIDTH, HEIGHT, Fraction(10))))
        for number in range(10):
            pipe.write(b"FRAME\n" + b"".join(plane.tobytes() for plane in clock_frame().planes))
            pipe.flush()
            if number == 0:
                server.has_frames("pipe")
            time.sleep(3 if number == 4 else 0.1)
    assert camera.wait() == 0
    errors = recorded_time_errors(server, "pipe")
    assert len(errors) == 10
    assert abs(errors[5:]).max() < 2 * TIME_TOLERANCE_S


@pytest.mark.parametrize(
    "coding", [{}, {"profile": "wavelet"}, {"profile": "robust", "descriptions": 2}], ids=str
)
def test_the_frame_rate_may_fall_to_one_an_hour_in_mid_stream(server, coding):
    name = f"slowing-{coding.get('profile', 'default')}"
    times_s = [0, 0.1, 0.2, 0.3, 0.4, 3600, 7200]
    with Camera(
        server.ws, name=name, token=server.token(name), rate=10, live=False, coding=Coding(**coding)
    ) as camera:
        for time_s, frame in zip(times_s, numbered(range(7)), strict=True):
            camera.set_rate(10 if time_s < 1 else Fraction(1, 3600))
            camera.send_frame(replace(frame, time_us=round(1e6 * time_s)))
    starts = [unix_time(span["start"]) for span in recorded_spans(server, name)]
    assert [start - starts[0] for start in starts] == pytest.approx([0, 3600, 7200], abs=0.001)
    assert recorded(server, name) == list(range(7))
