"""An IP camera on loopback: RTSP with interleaved RTP, or MJPEG over HTTP, behind a password."""

import base64
import socketserver
import struct
import threading
import time
from contextlib import contextmanager, suppress
from fractions import Fraction

import av

from sidelight.media.frame import to_av
from sidelight_server.live import jpeg
from tests.support.footage import write_y4m

USER, PASSWORD = "admin", "p@ss/w#r?d: 9%"
_SDP = "v=0\r\ns=-\r\nt=0 0\r\nm=video 0 RTP/AVP 96\r\na=rtpmap:96 H264/90000\r\na=control:0\r\n"


class _Handler(socketserver.StreamRequestHandler):
    """Plays the server's frames once, then hangs up."""

    def handle(self):
        with suppress(ConnectionError):
            while line := self.rfile.readline().decode("latin-1").strip():
                method, *_, version = line.split()
                lines = iter(lambda: self.rfile.readline().decode().strip(), "")
                headers = dict(header.split(": ", 1) for header in lines)
                if self._answer(method, version, headers):
                    return

    def _answer(self, method, version, headers):
        def reply(status, *extra, body=""):
            head = [f"{version} {status}", f"CSeq: {headers.get('CSeq', 0)}", *extra]
            head += [f"Content-Length: {len(body)}"] * (method != "GET" or status != "200 OK")
            self.wfile.write(("\r\n".join(head) + "\r\n\r\n" + body).encode())

        if (
            headers.get("Authorization")
            != "Basic " + base64.b64encode(f"{USER}:{PASSWORD}".encode()).decode()
        ):
            reply("401 Unauthorized", 'WWW-Authenticate: Basic realm="camera"')
            return False
        if method == "GET":
            reply("200 OK", "Content-Type: multipart/x-mixed-replace; boundary=f")
            self._play(self._jpegs())
        else:
            transport = "Transport: RTP/AVP/TCP;unicast;interleaved=0-1"
            reply("200 OK", "Session: 1", transport, body=_SDP if method == "DESCRIBE" else "")
            if method == "PLAY":
                self._play(self._packets())
        return method in ("GET", "PLAY")

    def _play(self, pieces):
        for piece in pieces:
            self.wfile.write(piece)
            time.sleep(0.02)

    def _jpegs(self):
        for data in map(jpeg.encode, self.server.frames):
            yield b"--f\r\nContent-Type: image/jpeg\r\nContent-Length: %d\r\n\r\n%b\r\n" % (
                len(data),
                data,
            )

    def _packets(self):
        codec, frames, number = av.CodecContext.create("libx264", "w"), self.server.frames, 0
        codec.width, codec.height, codec.pix_fmt = frames[0].width, frames[0].height, "yuv420p"
        codec.time_base = Fraction(1, 15)
        codec.options = {"tune": "zerolatency", "crf": "16", "x264-params": "slice-max-size=1200"}
        for index, frame in enumerate(frames):
            (packet,) = codec.encode(to_av(frame.planes))
            units, piece = [unit.rstrip(b"\0") for unit in bytes(packet).split(b"\0\0\1")[1:]], b""
            for unit in units:
                number += 1
                kind = 96 | 128 * (unit is units[-1])
                piece += (
                    struct.pack(
                        "!cBHBBHII", b"$", 0, 12 + len(unit), 128, kind, number, 6000 * index, 1
                    )
                    + unit
                )
            yield piece


@contextmanager
def ip_camera(frames, port=0):
    with socketserver.ThreadingTCPServer(("127.0.0.1", port), _Handler) as server:
        server.frames, server.daemon_threads, server.block_on_close = frames, True, False
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        try:
            yield server.server_address[1]
        finally:
            server.shutdown()


def y4m_with(path, frames, tags):
    data = write_y4m(path, frames).read_bytes()
    path.write_bytes(data.replace(b"Ip A1:1", tags, 1))
    return path
