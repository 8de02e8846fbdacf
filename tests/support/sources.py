"""Video sources for a camera to read: an IP camera on loopback, and Y4M files with chosen tags.

The IP camera asks for a password. It serves H.264 by RTSP with interleaved RTP, and MJPEG by HTTP.
`clock_cameras` builds its cameras from the same RTP and MJPEG functions.
"""

import base64
import socketserver
import struct
import threading
import time
from contextlib import contextmanager, suppress
from fractions import Fraction
from itertools import count

import av

from sidelight.media.frame import to_av
from sidelight_server.live import pictures
from tests.support.footage import write_y4m

USER = "admin"
PASSWORD = "p@ss/w#r?d: 9%"  # full of characters that mean something in a URL
VIDEO_SDP = (
    "v=0\r\ns=-\r\nt=0 0\r\nm=video 0 RTP/AVP 96\r\na=rtpmap:96 H264/90000\r\na=control:0\r\n"
)
VIDEO_CLOCK_HZ = 90_000

_AUTHORIZATION = "Basic " + base64.b64encode(f"{USER}:{PASSWORD}".encode()).decode()
_RTP_VERSION_2 = 0x80
_RTP_MARKER = 0x80
_H264_PAYLOAD_TYPE = 96
_FRAME_RATE = 15  # what the timestamps say
_SEND_INTERVAL_S = 0.02  # quicker than that, to shorten the tests


def read_headers(file):
    """Read the headers of an HTTP or RTSP request, up to the empty line."""
    headers = {}
    while line := file.readline().decode().strip():
        name, value = line.split(": ", 1)
        headers[name] = value
    return headers


def h264_encoder(width, height, rate, options):
    encoder = av.CodecContext.create("libx264", "w")
    encoder.width = width
    encoder.height = height
    encoder.pix_fmt = "yuv420p"
    encoder.time_base = Fraction(1, rate)
    encoder.options = options
    return encoder


def rtp_packet(payload, *, payload_type, sequence, timestamp, ssrc, marker=False):
    if marker:
        payload_type |= _RTP_MARKER
    timestamp %= 1 << 32
    return struct.pack("!BBHII", _RTP_VERSION_2, payload_type, sequence, timestamp, ssrc) + payload


def h264_rtp_packets(encoder, frame, timestamp, sequence_numbers):
    """Encode a frame, and return an RTP packet for each of its NAL units."""
    (access_unit,) = encoder.encode(to_av(frame.planes))
    nal_units = bytes(access_unit).split(b"\0\0\1")[1:]
    return [
        rtp_packet(
            nal_unit.rstrip(b"\0"),
            payload_type=_H264_PAYLOAD_TYPE,
            sequence=next(sequence_numbers),
            timestamp=timestamp,
            ssrc=1,
            marker=index == len(nal_units) - 1,
        )
        for index, nal_unit in enumerate(nal_units)
    ]


def interleaved(channel, packet):
    """Frame an RTP packet for the RTSP connection."""
    return struct.pack("!cBH", b"$", channel, len(packet)) + packet


def jpeg_headers(picture):
    """Return the headers that go before a JPEG in HTTP or MJPEG, with their empty line."""
    return b"Content-Type: image/jpeg\r\nContent-Length: %d\r\n\r\n" % len(picture)


class _IpCameraHandler(socketserver.StreamRequestHandler):
    """Plays the server's frames once, and then closes the connection."""

    def handle(self):
        with suppress(ConnectionError):
            while request_line := self.rfile.readline().decode("latin-1").strip():
                method, *_, self._version = request_line.split()
                self._headers = read_headers(self.rfile)
                if self._headers.get("Authorization") != _AUTHORIZATION:
                    self._respond("401 Unauthorized", 'WWW-Authenticate: Basic realm="camera"')
                elif method == "GET":
                    self._write_head(
                        "200 OK", "Content-Type: multipart/x-mixed-replace; boundary=f"
                    )
                    self._play(self._mjpeg_parts())
                    return
                else:
                    transport = "Transport: RTP/AVP/TCP;unicast;interleaved=0-1"
                    body = VIDEO_SDP if method == "DESCRIBE" else ""
                    self._respond("200 OK", "Session: 1", transport, body=body)
                    if method == "PLAY":
                        self._play(self._interleaved_frames())
                        return

    def _respond(self, status, *headers, body=""):
        self._write_head(status, *headers, f"Content-Length: {len(body)}")
        self.wfile.write(body.encode())

    def _write_head(self, status, *headers):
        lines = [f"{self._version} {status}", f"CSeq: {self._headers.get('CSeq', 0)}", *headers]
        self.wfile.write(("\r\n".join(lines) + "\r\n\r\n").encode())

    def _play(self, coded_frames):
        for coded_frame in coded_frames:
            self.wfile.write(coded_frame)
            time.sleep(_SEND_INTERVAL_S)

    def _mjpeg_parts(self):
        for frame in self.server.frames:
            picture = pictures.encode_jpeg(frame)
            yield b"--f\r\n" + jpeg_headers(picture) + picture + b"\r\n"

    def _interleaved_frames(self):
        frames = self.server.frames
        options = {"tune": "zerolatency", "crf": "16", "x264-params": "slice-max-size=1200"}
        encoder = h264_encoder(frames[0].width, frames[0].height, _FRAME_RATE, options)
        sequence_numbers = count(1)
        for index, frame in enumerate(frames):
            timestamp = index * VIDEO_CLOCK_HZ // _FRAME_RATE
            packets = h264_rtp_packets(encoder, frame, timestamp, sequence_numbers)
            yield b"".join(interleaved(0, packet) for packet in packets)


@contextmanager
def ip_camera(frames, port=0):
    """Serve these frames to each client that connects, and yield the port."""
    with socketserver.ThreadingTCPServer(("127.0.0.1", port), _IpCameraHandler) as server:
        server.frames = frames
        server.daemon_threads = True
        server.block_on_close = False
        threading.Thread(
            target=lambda: server.serve_forever(poll_interval=0.02), daemon=True
        ).start()
        try:
            yield server.server_address[1]
        finally:
            server.shutdown()


def y4m_with(path, frames, tags):
    """Write a Y4M file whose header has these tags in place of its interlacing and aspect ratio."""
    data = write_y4m(path, frames).read_bytes()
    path.write_bytes(data.replace(b"Ip A1:1", tags, 1))
    return path
