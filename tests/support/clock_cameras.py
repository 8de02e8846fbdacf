"""Cameras that film a clock, so that each frame shows when it was really captured.

A test sets `state` to make one misbehave:

- "well"
- "damaged": every other picture is cut short, or has a packet missing
- "silent": it stays connected, and captures nothing. RTSP goes on with its audio
- "delayed": it goes on capturing, and the network holds the pictures back
- "unplugged": it hangs up, and does so again on each new connection
"""

import os
import re
import socket
import socketserver
import struct
import subprocess
import threading
import time
from contextlib import contextmanager, suppress
from fractions import Fraction
from pathlib import Path

import av

from sidelight.media.frame import to_av
from sidelight_server.live import jpeg
from tests.support.numbered import BITS, HEIGHT, WIDTH, number_in, numbered
from tests.support.processes import tool

_SDP = (
    "v=0\r\ns=-\r\nt=0 0\r\n"
    "m=video 0 RTP/AVP 96\r\na=rtpmap:96 H264/90000\r\na=control:0\r\n"
    "m=audio 0 RTP/AVP 0\r\na=control:1\r\n"
)
_PART = b"Content-Type: image/jpeg\r\nContent-Length: %d\r\n\r\n%b\r\n"


def clock_frame():
    return numbered([int(100 * time.time()) % (1 << BITS)])[0]


def time_shown(luma):
    """Return the seconds since 1970 that a frame of the last hour shows."""
    now = int(100 * time.time())
    return (now - (now - number_in(luma)) % (1 << BITS)) / 100


def h264_encoder(**options):
    codec = av.CodecContext.create("libx264", "w")
    codec.width, codec.height, codec.pix_fmt = WIDTH, HEIGHT, "yuv420p"
    codec.time_base = Fraction(1, 25)
    codec.thread_count = 1
    codec.options = options or {"tune": "zerolatency", "x264-params": "slice-max-size=600"}
    return codec


class _Handler(socketserver.StreamRequestHandler):
    disable_nagle_algorithm = True

    def handle(self):
        self._udp_port = None
        with suppress(OSError):
            while self.server.state != "unplugged" and (line := self.rfile.readline().decode()):
                method, path, _ = line.split()
                lines = iter(lambda: self.rfile.readline().decode().strip(), "")
                headers = dict(header.split(": ", 1) for header in lines)
                if method == "GET":
                    return self._answer_http(path)
                self._answer_rtsp(method, path, headers)
                if method == "PLAY":
                    return self._play(self._rtp_sender(path))
        return None

    def _answer_http(self, path):
        if path == "/snapshot":
            picture = self._jpeg(0)
            self.wfile.write(b"HTTP/1.0 200 OK\r\n" + _PART[:-2] % (len(picture), picture))
            return
        self.wfile.write(b"HTTP/1.0 200 OK\r\nContent-Type: multipart/x-mixed-replace\r\n\r\n")
        encoder = h264_encoder(preset="ultrafast", bf="2")

        def piece(number):
            if path == "/h264":
                return b"".join(map(bytes, encoder.encode(to_av(clock_frame().planes))))
            picture = self._jpeg(number)
            part = _PART % (len(picture), picture)
            framings = {
                "/mjpeg": b"--x\r\n" + part,
                "/late": part + b"--x\r\n",
                "/bare": picture,
                "/undashed": b"boundary without dashes\r\n" + part,
            }
            return framings[path]

        self._play(piece)

    def _jpeg(self, number):
        picture = jpeg.encode(clock_frame())
        return picture[:-400] if self.server.state == "damaged" and number % 2 else picture

    def _answer_rtsp(self, method, path, headers):
        transport = headers.get("Transport", "")
        status = "461 Unsupported Transport" if "/udp" in path and "TCP" in transport else "200 OK"
        if path.endswith("/0") and (port := re.search(r"client_port=(\d+)", transport)):
            self._udp_port = int(port[1])
        body = _SDP if method == "DESCRIBE" else ""
        head = [f"RTSP/1.0 {status}", f"CSeq: {headers['CSeq']}", "Session: 1"]
        head += [f"Transport: {transport}"] * bool(transport)
        self.wfile.write("\r\n".join([*head, f"Content-Length: {len(body)}", "", body]).encode())

    def _rtp_sender(self, path):
        encoder = h264_encoder()
        sequence = iter(range(1, 1 << 16))

        def piece(number):
            # A cheap camera counts its frames at the rate that it was built for.
            stamp = 3000 * number if "/counted" in path else int(90_000 * time.monotonic())
            (packet,) = encoder.encode(to_av(clock_frame().planes))
            units = [unit.rstrip(b"\0") for unit in bytes(packet).split(b"\0\0\1")[1:]]
            packets = [
                _rtp(96 | 128 * (unit is units[-1]), next(sequence), stamp, unit) for unit in units
            ]
            if self._udp_port is None:
                return b"".join(_interleaved(0, packet) for packet in packets)
            with socket.socket(type=socket.SOCK_DGRAM) as udp:
                for packet in packets:
                    udp.sendto(packet, ("127.0.0.1", self._udp_port))
            return b""

        self._has_audio = self._udp_port is None
        return piece

    def _play(self, piece):
        held = b""
        captured = 0
        start = time.monotonic()
        for beat in range(1 << 16):
            time.sleep(max(start + beat / self.server.rate - time.monotonic(), 0))
            if self.server.state == "unplugged":
                return
            if self.server.state != "silent":
                held += piece(captured)
                captured += 1
            if getattr(self, "_has_audio", False):
                held += _interleaved(2, _rtp(0, beat, 160 * beat, bytes(160)))
            if self.server.state != "delayed":
                self.wfile.write(held)
                held = b""


def _rtp(kind, sequence, stamp, payload):
    return struct.pack("!BBHII", 128, kind, sequence, stamp % (1 << 32), 1 + (not kind)) + payload


def _interleaved(channel, packet):
    return struct.pack("!cBH", b"$", channel, len(packet)) + packet


class NetworkCamera(socketserver.ThreadingTCPServer):
    """Its RTSP paths are /stamped, /counted and /udp. Its HTTP paths are /mjpeg, /late (the
    boundary follows the picture), /bare (there is none), /undashed, /h264 and /snapshot.
    """

    daemon_threads = True
    block_on_close = False

    def __init__(self, rate):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.rate = rate
        self.state = "well"

    def url(self, path):
        scheme = "rtsp" if path in ("stamped", "counted", "udp") else "http"
        return f"{scheme}://127.0.0.1:{self.server_address[1]}/{path}"


@contextmanager
def network_camera(rate=10):
    with NetworkCamera(rate) as camera:
        threading.Thread(target=camera.serve_forever, args=(0.02,), daemon=True).start()
        try:
            yield camera
        finally:
            camera.state = "unplugged"
            camera.shutdown()


class Webcam:
    """A V4L2 device, for processes that are given `environment`. It can also be "hung"."""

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
        self.state = "well"

    @property
    def state(self):
        return self._state_file.read_text()

    @state.setter
    def state(self, state):
        if state == "unplugged":
            self._state_file.unlink(missing_ok=True)
        else:
            self._state_file.write_text({"well": "ok", "delayed": "silent"}.get(state, state))
