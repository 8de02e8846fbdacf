"""Live sources of each kind, read in this process."""

import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from fractions import Fraction
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace

import av
import numpy as np
import pytest

from sidelight.errors import SidelightError
from sidelight.media.frame import Colours, to_av
from sidelight_client.capture import Capture, SourceDownError, live, open_source
from tests.support.clock_cameras import network_camera, time_shown
from tests.support.footage import crossing
from tests.support.numbered import HEIGHT, WIDTH, number_in, numbered

KINDS = ("stamped", "counted", "udp", "mjpeg", "late", "bare", "undashed", "h264", "snapshot")


@pytest.fixture(scope="module")
def filmed():
    """For each kind of camera at 10 Hz: its measured rate, and each frame's error in time."""

    def film(url):
        with Capture(url, fps=Fraction(10) if "snapshot" in url else None).open() as source:
            errors = []
            for _ in range(35):
                frame = next(source.frames)
                errors.append(time.time() - source.live.age_of(frame) - time_shown(frame.y))
            return source.live.rate, np.array(errors)

    with network_camera(rate=10) as camera, ThreadPoolExecutor(len(KINDS)) as pool:
        return dict(zip(KINDS, pool.map(film, map(camera.url, KINDS)), strict=True))


@pytest.mark.parametrize("kind", KINDS)
def test_a_network_camera_is_read_at_its_true_rate_and_times(filmed, kind):
    rate, errors = filmed[kind]
    assert float(rate) == pytest.approx(10, rel=0.25)
    assert np.median(abs(errors[10:])) < 0.6  # with B-frames, the camera itself takes 0.3 s


def test_a_camera_too_slow_for_its_source_skips_frames_and_counts_them(monkeypatch):
    monkeypatch.setattr(live, "_CATCHING_UP_S", 0.2)
    with (
        network_camera(rate=50) as camera,
        Capture(camera.url("mjpeg"), may_skip=True).open() as source,
    ):
        for _ in range(8):
            frame = next(source.frames)
            time.sleep(0.2)
        assert source.live.skipped_frames > 20
        assert time.time() - source.live.age_of(frame) == pytest.approx(
            time_shown(frame.y), abs=0.3
        )


@contextmanager
def web_folder(folder):
    with ThreadingHTTPServer(
        ("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=folder)
    ) as web:
        threading.Thread(target=web.serve_forever, args=(0.02,), daemon=True).start()
        yield f"http://127.0.0.1:{web.server_port}"
        web.shutdown()


def publish_hls(folder, segments, has_ended=False):
    """Each segment has five frames at 25 Hz, numbered on from the last segment's."""
    lines = ["#EXTM3U", "#EXT-X-TARGETDURATION:1", f"#EXT-X-MEDIA-SEQUENCE:{segments[0]}"]
    for segment in segments:
        lines += ["#EXTINF:0.2,", f"{segment}.ts"]
        if (folder / f"{segment}.ts").exists():
            continue
        with av.open(folder / f"{segment}.ts", "w") as container:
            stream = container.add_stream("libx264", 25, options={"tune": "zerolatency"})
            stream.width, stream.height = WIDTH, HEIGHT
            for number in range(5 * segment, 5 * segment + 5):
                picture = to_av(numbered([number])[0].planes)
                picture.pts = number
                container.mux(stream.encode(picture))
    (folder / "new").write_text("\n".join(lines + ["#EXT-X-ENDLIST"] * has_ended) + "\n")
    (folder / "new").rename(folder / "live.m3u8")


def test_live_hls_outlives_an_outage_and_what_is_offered_again_is_not_taken_for_new(tmp_path):
    numbers, times = [], []

    def play_until_it_drops(capture):
        with pytest.raises(SourceDownError), capture.open() as source:
            assert source.is_live
            for frame in source.frames:
                numbers.append(number_in(frame.y))
                times.append(frame.time_us / 1e6)

    with web_folder(tmp_path) as url:
        capture = Capture(f"{url}/live.m3u8", {"probesize": "600"}, timeout_s=0.8)
        publish_hls(tmp_path, range(4))
        play_until_it_drops(capture)
        play_until_it_drops(capture)
        publish_hls(tmp_path, range(1, 5))
        play_until_it_drops(capture)
        publish_hls(tmp_path, range(5), has_ended=True)
        play_until_it_drops(capture)
        with open_source(f"{url}/live.m3u8") as recording:
            assert (recording.is_live, len(list(recording.frames))) == (False, 25)
    # At each stall, the demuxer holds the last frame back until it would see the next.
    assert numbers == [*range(10, 19), *range(20, 24)]
    assert max(np.diff(times)) > 0.5


@pytest.mark.parametrize(
    ("path", "option", "advice"),
    [
        ("stamped", "rtsp_transprot", 'did you mean "rtsp_transport"?'),
        ("mjpeg", "useragent", 'did you mean "user_agent"?'),
        ("mjpeg", "framerate", "--fps"),
    ],
)
def test_an_option_that_the_source_does_not_know_is_named(caplog, path, option, advice):
    options = {option: "5", "analyzeduration": "1", "timeout": "5000000"}
    with network_camera(rate=50) as camera, open_source(camera.url(path), options):
        (warning,) = caplog.messages
    assert f'"{option}"' in warning
    assert advice in warning


class Picamera2:
    """As on a Pi 5, where each row is padded to a multiple of 128 bytes."""

    def __init__(self, number):
        self._size = [None][number]
        self.is_closed = False

    def create_video_configuration(self, main, controls):
        assert (main["format"], controls) == ("YUV420", {"FrameRate": 15})
        return {"main": main}

    def configure(self, configuration):
        self._configuration = configuration

    def camera_configuration(self):
        return self._configuration

    def start(self):
        width, height = self._configuration["main"]["size"]
        stride = -(-width // 128) * 128
        planes = zip(sensor_planes(width, height), (stride, stride // 2, stride // 2), strict=True)
        rows = [np.pad(own, [(0, 0), (0, full - own.shape[1])]).ravel() for own, full in planes]
        self._array = np.concatenate(rows).reshape(height * 3 // 2, stride)

    def capture_array(self, name, wait):
        time.sleep(0.02)
        return self._array

    def close(self):
        self.is_closed = True


def sensor_planes(width, height):
    luma = crossing(1, width, height)[0].y
    return luma, luma[::2, ::2], luma[1::2, 1::2]


@pytest.mark.parametrize(
    ("width", "height", "colours"),
    [(200, 150, Colours.BT601), (1280, 704, Colours.BT601), (1296, 720, Colours.BT709)],
)
def test_a_camera_module_loses_its_padding_and_keeps_its_colours(
    monkeypatch, width, height, colours
):
    monkeypatch.setitem(sys.modules, "picamera2", SimpleNamespace(Picamera2=Picamera2))
    with open_source("picamera2", {"video_size": f"{width}x{height}"}) as source:
        frame = next(source.frames)
    assert all(map(np.array_equal, frame.planes, sensor_planes(width, height)))
    assert (frame.colours, source.rate) == (colours, 15)


def test_a_missing_camera_module_is_waited_for_and_a_missing_library_is_not(monkeypatch):
    monkeypatch.setitem(sys.modules, "picamera2", SimpleNamespace(Picamera2=Picamera2))
    with pytest.raises(SourceDownError, match="no such camera"), open_source("picamera2:1"):
        pass
    monkeypatch.setitem(sys.modules, "picamera2", None)
    with pytest.raises(SidelightError, match="python3-picamera2") as refusal:
        open_source("picamera2").__enter__()
    assert not isinstance(refusal.value, SourceDownError)
