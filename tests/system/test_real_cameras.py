"""USB, RTSP and MJPEG cameras through glitches, stalls and replugging, with real processes."""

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
from tests.support.clock_cameras import Webcam, clock_frame, network_camera, time_shown
from tests.support.footage import crossing, frames_of, psnr, read, write_y4m
from tests.support.numbered import HEIGHT, WIDTH, numbered, played, recorded
from tests.support.pictures import opened
from tests.support.processes import eventually, open_url

TIMEOUT = ("--source-timeout", "3")
# A frame is dated when it arrives, and on a busy machine the stand-ins themselves run late.
TRUE_WITHIN_S = 0.5


def seconds(text):
    return datetime.fromisoformat(text).timestamp()


def spans_of(server, name):
    return json.load(server.get(f"/api/v1/cameras/{name}/timeline"))["spans"]


def errors_of_recorded_times(server, name):
    """Return, for each recorded frame, the time that it is filed at less the time that it shows."""
    errors = []
    for span in spans_of(server, name):
        clip = server.get(
            f"/api/v1/cameras/{name}/clip.mp4?start={span['start']}&end={span['end']}"
        )
        frames = played(clip.read())
        assert len(frames) == span["frames"]
        errors += [seconds(span["start"]) + at - time_shown(luma) for at, luma in frames]
    return np.array(errors)


def health(server):
    return json.load(open_url(f"{server.url}/healthz"))


def test_three_kinds_of_camera_record_at_their_true_times_through_every_fault(server, tmp_path):
    webcam = Webcam(tmp_path)
    with network_camera(rate=5) as network:
        cameras = {
            "usb": server.camera("usb", webcam.path, *TIMEOUT, env=webcam.environment),
            "rtsp": server.camera("rtsp", network.url("stamped"), *TIMEOUT),
            "mjpeg": server.camera("mjpeg", network.url("mjpeg"), *TIMEOUT),
        }

        def become(state):
            webcam.state = network.state = state

        def stream_a_while():
            become("well")
            for name, frames in {
                name: server.state(name)["stats"]["frames"] for name in cameras
            }.items():
                server.has_frames(name, frames + 8)
                eventually(lambda name=name: server.state(name)["state"] == "live")

        def errors_once_all_have_no_video():
            for name in cameras:
                eventually(lambda name=name: server.state(name)["state"] == "no-video")
            return {name: server.state(name)["source_error"] for name in cameras}

        stream_a_while()
        become("damaged")
        time.sleep(1.5)
        become("delayed")
        time.sleep(1.5)
        stream_a_while()
        assert all("trying again" not in camera.log for camera in cameras.values())

        become("silent")
        assert errors_once_all_have_no_video() == {
            "usb": "/dev/video77: no video came for 3 s",
            "rtsp": "no video came for 3 s",
            "mjpeg": "no video came for 3 s",
        }
        assert health(server)["status"] == "degraded"
        assert "no_video" in health(server)["troubles"]
        metrics = server.get("/metrics").read().decode()
        assert 'sidelight_camera_state{camera="rtsp",state="no-video"} 1.0' in metrics
        snapshot = server.get("/api/v1/cameras/rtsp/snapshot.jpg")
        shown = time_shown(np.asarray(opened(snapshot.read()).convert("L")))
        assert seconds(snapshot.headers["Sidelight-Time"]) == pytest.approx(
            shown, abs=TRUE_WITHIN_S
        )
        zoomed = server.get("/iiif/3/rtsp:live/full/max/0/default.jpg")
        assert zoomed.headers["Sidelight-Time"] == snapshot.headers["Sidelight-Time"]
        with server.get("/api/v1/cameras/rtsp/stream.mjpg") as stream:
            part = opened(stream.read(int(b"".join(islice(stream, 4)).split()[-1])))
        exif = part.getexif().get_ifd(ExifTags.IFD.Exif)
        taken = datetime.strptime(exif[ExifTags.Base.DateTimeOriginal] + "Z", "%Y:%m:%d %H:%M:%S%z")
        assert taken.timestamp() == pytest.approx(shown, abs=2)
        stream_a_while()

        become("unplugged")
        errors_once_all_have_no_video()
        eventually(lambda: "it is unplugged" in server.state("usb")["source_error"])
        stream_a_while()
        assert "no_video" not in health(server).get("troubles", [])

        webcam.state = "hung"
        time.sleep(0.2)
        for camera in cameras.values():
            camera.popen.terminate()
        assert [camera.wait() for camera in cameras.values()] == [130] * 3

    unreadable = {name: server.state(name)["stats"]["unreadable_frames"] for name in cameras}
    assert (unreadable["usb"] >= 4, unreadable["mjpeg"] >= 2, unreadable["rtsp"]) == (True, True, 0)
    for name, camera in cameras.items():
        errors = errors_of_recorded_times(server, name)
        assert len(errors) >= 32
        assert np.percentile(abs(errors), 90) < TRUE_WITHIN_S
        assert abs(errors).max() < 3 * TRUE_WITHIN_S
        spans = spans_of(server, name)
        gaps = [seconds(b["start"]) - seconds(a["end"]) for a, b in pairwise(spans)]
        assert max(gaps) > 2.5
        assert camera.log.count("connected to") == 1


def test_the_picture_flags_reach_the_recording_from_a_file_of_settings(server, tmp_path):
    frames = crossing(30)
    (config := tmp_path / "camera.toml").write_text("rotate = 90\ncrop = [8, 16, 80, 96]\nfps = 5")
    flags = "--config", config, "--flip", "horizontal", "--pace", "fast", "--qp", "16"
    assert server.camera("view", write_y4m(tmp_path / "a.y4m", frames), *flags).wait() == 0
    wanted = frames_of([frame.y.T[16:112, 8:88] for frame in frames[::3]])
    assert psnr(read(server.dump("view")), wanted) > 35
    (span,) = spans_of(server, "view")
    assert seconds(span["end"]) - seconds(span["start"]) == pytest.approx(2, abs=0.01)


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
    errors = errors_of_recorded_times(server, "pipe")
    assert len(errors) == 10
    assert abs(errors[5:]).max() < 2 * TRUE_WITHIN_S


@pytest.mark.parametrize(
    "coding", [{}, {"profile": "wavelet"}, {"profile": "robust", "descriptions": 2}], ids=str
)
def test_the_rate_may_fall_to_a_frame_an_hour_in_mid_stream(server, coding):
    name = f"slowing{len(coding)}"
    times = [*(number / 10 for number in range(5)), 3600, 7200]
    token = server.token(name)
    with Camera(
        server.ws, name=name, token=token, rate=10, live=False, coding=Coding(**coding)
    ) as camera:
        for time_s, frame in zip(times, numbered(range(7)), strict=True):
            camera.set_rate(10 if time_s < 1 else Fraction(1, 3600))
            camera.send_frame(replace(frame, time_us=round(1e6 * time_s)))
    spans = spans_of(server, name)
    starts = [seconds(span["start"]) - seconds(spans[0]["start"]) for span in spans]
    assert starts == pytest.approx([0, 3600, 7200], abs=0.001)
    assert recorded(server, name) == list(range(7))
