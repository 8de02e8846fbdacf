from http.client import parse_headers
from itertools import islice

import av
import cv2
import numpy as np
import pytest

from sidelight.media.frame import Colours
from sidelight_server.api.video import MAX_UNACKNOWLEDGED_FRAMES
from sidelight_server.auth.tokens import BuiltInRole
from tests.support.api import live_socket, split_live_message
from tests.support.footage import frames_of, write_y4m


def decode_bgr(jpeg):
    return cv2.imdecode(np.frombuffer(jpeg, np.uint8), cv2.IMREAD_COLOR)


def snapshot(server, camera, query=""):
    return decode_bgr(server.get(f"/api/v1/cameras/{camera}/snapshot.jpg{query}").read())


def mjpeg_pictures(stream):
    while stream.readline() == b"--frame\r\n" and (headers := parse_headers(stream)):
        yield decode_bgr(stream.read(int(headers["Content-Length"]) + len(b"\r\n")))


def test_a_snapshot_is_the_last_frame_in_full_range(server, tmp_path):
    frames = frames_of([np.full((33, 65), level) for level in (200, 16)])
    last = frames[-1]
    last.u[:] = 128
    last.v[:] = 128
    last.y[:, 32:] = 235
    source = write_y4m(tmp_path / "a.y4m", frames)
    assert server.camera("bars", source, "--pace", "fast").wait() == 0

    picture = snapshot(server, "bars")
    assert picture.shape == (33, 65, 3)
    assert picture[16, 8].tolist() == pytest.approx([0, 0, 0], abs=3)
    assert picture[16, 56].tolist() == pytest.approx([255, 255, 255], abs=3)
    assert snapshot(server, "bars", "?width=20").shape[1] == 32
    assert server.get("/api/v1/cameras/bars/snapshot.jpg?width=0").status == 400


def test_a_source_in_bt709_keeps_its_colours(server, tmp_path):
    source = av.VideoFrame.from_ndarray(np.full((32, 32, 3), (40, 200, 60), np.uint8), "rgb24")
    with av.open(tmp_path / "a.mkv", "w") as container:
        stream = container.add_stream("ffv1", 15, width=32, height=32, colorspace=Colours.BT709)
        container.mux(stream.encode(source.reformat(format="yuv420p", dst_colorspace="ITU709")))
        container.mux(stream.encode())
    assert server.camera("green", tmp_path / "a.mkv").wait() == 0
    assert snapshot(server, "green")[16, 16].tolist() == pytest.approx([60, 200, 40], abs=4)


def test_mjpeg_moves_and_ends_when_its_token_is_revoked(server, porch):
    token = server.tokens.add("guest", BuiltInRole.VIEWER)
    pictures = mjpeg_pictures(server.get("/api/v1/cameras/porch/stream.mjpg", token=token))
    first = next(pictures)
    second = next(pictures)
    assert first.shape == (144, 176, 3)
    assert (first != second).any()
    server.tokens.revoke("guest")
    assert len(list(islice(pictures, 600))) < 600


def test_a_viewer_that_acknowledges_nothing_is_sent_no_more(server, porch):
    with live_socket(server, "porch", Authorization=f"Bearer {server.viewer}") as socket:
        for _ in range(MAX_UNACKNOWLEDGED_FRAMES):
            socket.recv(60)
        with pytest.raises(TimeoutError):
            socket.recv(1.5)
        socket.send("next")
        header, jpeg = split_live_message(socket.recv(60))
    assert header["columns"] == 22
    assert decode_bgr(jpeg).shape == (144, 176, 3)
