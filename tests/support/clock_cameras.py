"""Cameras that film a clock, so that each frame shows when it was really captured.

There is a network camera, which speaks RTSP and HTTP, and a USB webcam. A test sets the
`condition` of either to make it misbehave.
"""

import os
import re
import socket
import socketserver
import subprocess
import threading
import time
from contextlib import contextmanager, suppress
from enum import Enum, auto
from functools import partial
from itertools import count
from pathlib import Path

from sidelight.media.frame import to_av
from sidelight_server.live import pictures
from tests.support.numbered import BITS, HEIGHT, WIDTH, number_in, numbered
from tests.support.processes import tool
from tests.support.sources import (
    VIDEO_CLOCK_HZ,
    VIDEO_SDP,
    h264_encoder,
    h264_rtp_packets,
    interleaved,
    jpeg_headers,
    read_headers,
    rtp_packet,
)

_TICKS_PER_S = 100  # The clock shows hundredths of a second, and wraps around in about 3 hours.
_SDP = VIDEO_SDP + "m=audio 0 RTP/AVP 0\r\na=control:1\r\n"
_VIDEO_CHANNEL = 0
_AUDIO_CHANNEL = 2
_AUDIO_SAMPLES = 160  # in each packet of PCMU
_NOMINAL_RATE = 30  # frames a second, which the camera at /counted believes that it captures
_RTSP_PATHS = ("stamped", "counted", "udp")


class CameraCondition(Enum):
    """How a camera behaves."""

    WORKING = auto()
    DAMAGED = auto()  # Every other JPEG or webcam frame is damaged.
    SILENT = auto()  # It stays connected, and captures nothing. RTSP goes on with its audio.
    DELAYED = auto()  # It goes on capturing, and the network holds the pictures back.
    UNPLUGGED = auto()  # It closes its connections, and each new one too.
    HUNG = auto()  # For the webcam only: a request for a frame never returns.


def clock_frame():
    """Return a frame that shows the present time."""
    ticks = int(_TICKS_PER_S * time.time())
    return numbered([ticks % (1 << BITS)])[0]


def time_shown(luma):
    """Return the seconds since 1970 that a frame of the last hour shows."""
    now_ticks = int(_TICKS_PER_S * time.time())
    age_ticks = (now_ticks - number_in(luma)) % (1 << BITS)
    return (now_ticks - age_ticks) / _TICKS_PER_S


def _single_threaded_encoder(options):
    encoder = h264_encoder(WIDTH, HEIGHT, rate=25, options=options)
    encoder.thread_count = 1
    return encoder


class _NetworkCameraHandler(socketserver.StreamRequestHandler):
    """Serves one connection to a `NetworkCamera`."""

    disable_nagle_algorithm = True

    def handle(self):
        self._udp_port = None  # where the client wants its video, if not on this connection
        with suppress(OSError):
            while self.server.condition is not CameraCondition.UNPLUGGED:
                request_line = self.rfile.readline().decode()
                if not request_line:
                    return
                method, path, _ = request_line.split()
                headers = read_headers(self.rfile)
                if method == "GET":
                    self._serve_http(path)
                    return
                self._respond_to_rtsp(method, path, headers)
                if method == "PLAY":
                    self._serve_rtp(path)
                    return

    def _serve_http(self, path):
        if path == "/snapshot":
            picture = self._capture_jpeg(0)
            self.wfile.write(b"HTTP/1.0 200 OK\r\n" + jpeg_headers(picture) + picture)
            return
        self.wfile.write(b"HTTP/1.0 200 OK\r\nContent-Type: multipart/x-mixed-replace\r\n\r\n")
        if path == "/h264":
            self._serve_raw_h264()
        else:
            self._play(partial(self._capture_mjpeg_part, path))

    def _serve_raw_h264(self):
        encoder = _single_threaded_encoder({"preset": "ultrafast", "bf": "2"})

        def capture(_number):
            packets = encoder.encode(to_av(clock_frame().planes))
            return b"".join(map(bytes, packets))

        self._play(capture)

    def _capture_mjpeg_part(self, path, number):
        picture = self._capture_jpeg(number)
        part = jpeg_headers(picture) + picture + b"\r\n"
        framings = {
            "/mjpeg": b"--x\r\n" + part,
            "/late": part + b"--x\r\n",
            "/bare": picture,
            "/undashed": b"boundary without dashes\r\n" + part,
        }
        return framings[path]

    def _capture_jpeg(self, number):
        picture = pictures.encode_jpeg(clock_frame())
        if self.server.condition is CameraCondition.DAMAGED and number % 2 == 1:
            return picture[:-400]
        return picture

    def _respond_to_rtsp(self, method, path, headers):
        transport = headers.get("Transport", "")
        status = "200 OK"
        if "/udp" in path and "TCP" in transport:
            status = "461 Unsupported Transport"
        client_port = re.search(r"client_port=(\d+)", transport)
        is_video_track = path.endswith("/0")
        if client_port and is_video_track:
            self._udp_port = int(client_port[1])

        body = _SDP if method == "DESCRIBE" else ""
        lines = [f"RTSP/1.0 {status}", f"CSeq: {headers['CSeq']}", "Session: 1"]
        if transport:
            lines.append(f"Transport: {transport}")
        lines += [f"Content-Length: {len(body)}", "", body]
        self.wfile.write("\r\n".join(lines).encode())

    def _serve_rtp(self, path):
        options = {"tune": "zerolatency", "x264-params": "slice-max-size=600"}
        encoder = _single_threaded_encoder(options)
        sequence_numbers = count(1)

        def capture(number):
            if "/counted" in path:
                # A cheap camera counts its frames at the rate that it was built for.
                timestamp = number * VIDEO_CLOCK_HZ // _NOMINAL_RATE
            else:
                timestamp = int(VIDEO_CLOCK_HZ * time.monotonic())
            packets = h264_rtp_packets(encoder, clock_frame(), timestamp, sequence_numbers)
            if self._udp_port is None:
                return b"".join(interleaved(_VIDEO_CHANNEL, packet) for packet in packets)
            with socket.socket(type=socket.SOCK_DGRAM) as udp:
                for packet in packets:
                    udp.sendto(packet, ("127.0.0.1", self._udp_port))
            return b""

        self._play(capture, has_audio=self._udp_port is None)

    def _play(self, capture, has_audio=False):
        """Stream at the camera's rate. `capture` turns a frame number into bytes to send."""
        unsent = b""
        frame_numbers = count()
        started_at = time.monotonic()
        for tick in range(1 << 16):  # as many as RTP has sequence numbers
            due_at = started_at + tick / self.server.rate
            time.sleep(max(due_at - time.monotonic(), 0))
            if self.server.condition is CameraCondition.UNPLUGGED:
                return
            if self.server.condition is not CameraCondition.SILENT:
                unsent += capture(next(frame_numbers))
            if has_audio:
                unsent += interleaved(_AUDIO_CHANNEL, _audio_packet(tick))
            if self.server.condition is not CameraCondition.DELAYED:
                self.wfile.write(unsent)
                unsent = b""


def _audio_packet(sequence):
    samples = bytes(_AUDIO_SAMPLES)
    timestamp = _AUDIO_SAMPLES * sequence
    return rtp_packet(samples, payload_type=0, sequence=sequence, timestamp=timestamp, ssrc=2)


class NetworkCamera(socketserver.ThreadingTCPServer):
    """An IP camera on loopback, with a path for each way in which real ones deliver video.

    By RTSP:
      stamped   RTP timestamps follow the clock.
      counted   RTP timestamps count the frames, at the wrong rate.
      udp       It refuses to send RTP over TCP.
    By HTTP:
      mjpeg     The multipart boundary comes before each JPEG.
      late      The boundary comes after each JPEG.
      bare      There is no boundary.
      undashed  The boundary has no dashes.
      h264      Raw H.264, with B-frames.
      snapshot  One JPEG for each request.
    """

    daemon_threads = True
    block_on_close = False

    def __init__(self, rate):
        super().__init__(("127.0.0.1", 0), _NetworkCameraHandler)
        self.rate = rate
        self.condition = CameraCondition.WORKING

    def url(self, path):
        scheme = "rtsp" if path in _RTSP_PATHS else "http"
        return f"{scheme}://127.0.0.1:{self.server_address[1]}/{path}"


@contextmanager
def network_camera(rate=10):
    """Yield a running `NetworkCamera` that captures this many frames a second."""
    with NetworkCamera(rate) as camera:
        serve = partial(camera.serve_forever, poll_interval=0.02)
        threading.Thread(target=serve, daemon=True).start()
        try:
            yield camera
        finally:
            camera.condition = CameraCondition.UNPLUGGED
            camera.shutdown()


# What webcam.c reads in its state file. No network can delay a webcam, so it is silent instead.
_WEBCAM_STATES = {
    CameraCondition.WORKING: "ok",
    CameraCondition.DAMAGED: "damaged",
    CameraCondition.SILENT: "silent",
    CameraCondition.DELAYED: "silent",
    CameraCondition.HUNG: "hung",
}


class Webcam:
    """A V4L2 device at `path`, which webcam.c emulates in processes that have `environment`."""

    path = "/dev/video77"

    def __init__(self, folder):
        library = folder / "webcam.so"
        source = Path(__file__).with_name("webcam.c")
        compiler = tool("cc", package="build-essential")
        subprocess.run([compiler, "-shared", "-fPIC", "-o", library, source], check=True)
        self._state_file = folder / "webcam-state"
        self.environment = os.environ | {
            "LD_PRELOAD": str(library),
            "WEBCAM_STATE": str(self._state_file),
        }
        self.condition = CameraCondition.WORKING

    @property
    def condition(self):
        return self._condition

    @condition.setter
    def condition(self, condition):
        self._condition = condition
        if condition is CameraCondition.UNPLUGGED:
            self._state_file.unlink(missing_ok=True)
        else:
            self._state_file.write_text(_WEBCAM_STATES[condition])
