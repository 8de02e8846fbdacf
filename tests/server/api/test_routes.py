import json
import socket
from http.client import parse_headers
from itertools import islice

import av
import cv2
import numpy as np
import pytest
from websockets.exceptions import InvalidStatus
from websockets.sync.client import connect

from sidelight.media.frame import Colours
from sidelight_server.api.video import FRAMES_AHEAD
from sidelight_server.auth.tokens import BuiltInRole
from tests.support.api import Api
from tests.support.footage import frames_of, write_y4m

ROUTES = ["", "/porch", "/porch/snapshot.jpg", "/porch/stream.mjpg", "/porch/live", "/nobody"]


@pytest.fixture(scope="module", autouse=True)
def porch(server, clip):
    server.camera("porch", clip, "--loop", "--qp", "34")
    server.has_frames("porch", 20)


def picture(jpeg):
    return cv2.imdecode(np.frombuffer(jpeg, np.uint8), cv2.IMREAD_COLOR)


def parts(stream):
    while stream.readline() == b"--frame\r\n" and (headers := parse_headers(stream)):
        yield picture(stream.read(int(headers["Content-Length"]) + 2))


def live(server, **headers):
    return connect(f"{server.ws}/api/v1/cameras/porch/live", proxy=None, additional_headers=headers)


def test_health_needs_no_token(server):
    assert json.load(server.get("/healthz", token=None)) == {"status": "ok"}


@pytest.mark.parametrize("route", ROUTES)
def test_everything_else_needs_a_persons_token(server, route):
    for token in (None, "slp_guess", server.token("porch")):
        response = server.get(f"/api/v1/cameras{route}", token=token)
        assert (response.status, json.load(response)["title"]) == (401, "Unauthorized")


def test_a_malformed_request_is_logged_in_a_line_and_without_its_token(server):
    with socket.create_connection(("127.0.0.1", server.port)) as link:
        link.sendall(f"GET / HTTP/1.1\r\nAuthorization: Bearer {server.viewer}\0\r\n\r\n".encode())
        assert b" 400 " in link.recv(100)
    assert "not well-formed HTTP" in server.process.log
    assert server.viewer not in server.process.log


def test_a_boost_may_lapse_before_it_is_answered(server):
    wanted = {"x": 0, "y": 0, "width": 8, "height": 8, "seconds": 1e-300}
    assert Api(server)("POST", "cameras/porch/boosts", wanted).json["seconds_left"] == 0


def test_a_body_and_a_parameter_take_durations(server):
    api = Api(server)
    region = {"x": 0, "y": 0, "width": 8, "height": 8}
    boost = api("POST", "cameras/porch/boosts", region | {"seconds": "10m"}).json
    assert boost["seconds_left"] == 600
    api("DELETE", f"cameras/porch/boosts/{boost['id']}")
    for text, cause in (("2h", "at most 3600"), ("soon", "such as 90s")):
        answer = api("POST", "cameras/porch/boosts", region | {"seconds": text})
        assert (answer.status, cause in answer.json["detail"]) == (400, True)
    still = api("POST", "cameras/porch/stills").json["id"]
    for text, status in (("10m", 200), ("600", 200), ("11m", 400), ("soon", 400)):
        assert api.iiif(still, rest=f"0/default.png?wait={text}").status == status


def test_cameras_are_listed_with_their_figures(server):
    server.token("unplugged")
    cameras = {c["name"]: c for c in json.load(server.get("/api/v1/cameras"))["cameras"]}
    porch, stats = cameras["porch"], cameras["porch"]["stats"]
    assert (porch["online"], porch["link"], porch["width"], porch["height"]) == (
        True,
        "websocket",
        176,
        144,
    )
    assert stats["frames"] == stats["key_frames"] + stats["wz_frames"]
    assert 8 * stats["bytes_up"] > stats["key_bits"] + stats["syndrome_bits"] > 0
    assert min(stats[name] for name in ("bits_per_second", "frames_per_second", "delay_s")) > 0
    assert not cameras["unplugged"]["online"]
    assert server.get("/api/v1/cameras/unplugged/snapshot.jpg").status == 404
    assert server.get("/api/v1/cameras/nobody").status == 404


def test_a_snapshot_is_the_last_frame_in_full_range(server, tmp_path):
    frames = frames_of([np.full((33, 65), level) for level in (200, 16)])
    frames[1].u[:] = frames[1].v[:] = 128
    frames[1].y[:, 32:] = 235
    assert (
        server.camera("bars", write_y4m(tmp_path / "a.y4m", frames), "--pace", "fast").wait() == 0
    )
    shot = picture(server.get("/api/v1/cameras/bars/snapshot.jpg").read())
    assert shot.shape == (33, 65, 3)
    assert shot[16, [8, 56]].ravel().tolist() == pytest.approx([0] * 3 + [255] * 3, abs=3)
    assert picture(server.get("/api/v1/cameras/bars/snapshot.jpg?width=20").read()).shape[1] == 32
    assert server.get("/api/v1/cameras/bars/snapshot.jpg?width=0").status == 400


def test_a_source_in_bt709_keeps_its_colours(server, tmp_path):
    source = av.VideoFrame.from_ndarray(np.full((32, 32, 3), (40, 200, 60), np.uint8), "rgb24")
    with av.open(tmp_path / "a.mkv", "w") as container:
        stream = container.add_stream("ffv1", 15, width=32, height=32, colorspace=Colours.BT709)
        container.mux(stream.encode(source.reformat(format="yuv420p", dst_colorspace="ITU709")))
        container.mux(stream.encode())
    assert server.camera("green", tmp_path / "a.mkv").wait() == 0
    shot = picture(server.get("/api/v1/cameras/green/snapshot.jpg").read())
    assert shot[16, 16].tolist() == pytest.approx([60, 200, 40], abs=4)


def test_mjpeg_moves_and_ends_when_its_token_is_revoked(server):
    token = server.tokens.add("guest", BuiltInRole.VIEWER)
    stream = parts(server.get("/api/v1/cameras/porch/stream.mjpg", token=token))
    first, second = next(stream), next(stream)
    assert first.shape == (144, 176, 3)
    assert (first != second).any()
    server.tokens.revoke("guest")
    assert len(list(islice(stream, 600))) < 600


def test_a_viewer_that_does_not_ask_for_more_is_sent_no_more(server):
    with live(server, Authorization=f"Bearer {server.viewer}") as socket:
        messages = [socket.recv(60) for _ in range(FRAMES_AHEAD)]
        with pytest.raises(TimeoutError):
            socket.recv(1.5)
        socket.send("next")
        messages.append(socket.recv(60))
    end = 4 + int.from_bytes(messages[-1][:4])
    assert json.loads(messages[-1][4:end])["columns"] == 22
    assert picture(messages[-1][end:]).shape == (144, 176, 3)


def test_the_cookie_works_for_this_site_alone(server):
    body = json.dumps({"token": server.viewer}).encode()
    cookie = server.get("/api/v1/session", token=None, data=body).headers["Set-Cookie"]
    assert "HttpOnly" in cookie
    with live(server, Cookie=cookie.split(";")[0], Origin=server.url) as socket:
        assert socket.recv(60)
    with (
        pytest.raises(InvalidStatus, match="403"),
        live(server, Cookie=cookie.split(";")[0], Origin="http://127.0.0.1:1"),
    ):
        pass


@pytest.mark.parametrize(
    ("body", "status"),
    [(b"{", 400), (b'{"token": 1}', 400), (b" " * (2**20 + 1), 413)],
    ids=range(3),
)
def test_a_bad_body_is_refused(server, body, status):
    assert server.get("/api/v1/session", data=body).status == status


def test_only_the_viewers_own_files_are_served(server):
    assert server.get("/web/app.js").status == 200
    assert server.get("/web/%2e%2e/config.py").status in (403, 404)
