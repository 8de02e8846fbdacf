"""No stream or download outlives the sign-in that asked for it."""

import json
import socket
from contextlib import ExitStack
from http.client import HTTPConnection, IncompleteRead

import numpy as np
import pytest
from websockets.exceptions import ConnectionClosed

from sidelight_server.auth.sign_ins import SignInCookie, SignOutStore
from tests.support.api import live_socket
from tests.support.pictures import saved
from tests.support.processes import PATIENCE_S

MAX_FRAMES = 300  # 20 s of the camera's video, where a stream should end within one second


@pytest.fixture(scope="module")
def admin(server, clip):
    server.camera("porch", clip, "--loop", "--private", "face=48,32,80,80")
    server.has_frames("porch")
    return server.tokens.add("root", "admin")


def call_session(server, method, cookie="", path="", **body):
    data = json.dumps(body).encode() if body else None
    return server.get(
        f"/api/v1/session{path}", token=None, method=method, data=data, headers={"Cookie": cookie}
    )


def sign_in(server, token, cookie=""):
    """Return the cookie that signing in gives."""
    return call_session(server, "POST", cookie, token=token).headers["Set-Cookie"].split(";")[0]


def watch(stream, frames):
    for _ in range(frames):
        stream.recv(PATIENCE_S)
        stream.send("next")


def start_slow_download(server, headers):
    """Ask for more than the sockets can buffer, and read none of it yet."""
    noise = np.random.default_rng(0).integers(0, 256, (400, 400, 3), np.uint8)
    server.get("/api/v1/images/noise", token=None, headers=headers, method="PUT", data=saved(noise))
    connection = HTTPConnection("127.0.0.1", server.port, timeout=PATIENCE_S)
    connection.connect()
    connection.sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 65536)
    connection.request("GET", "/iiif/3/noise/full/^1600,/0/default.png", headers=headers)
    response = connection.getresponse()
    assert response.status == 200
    assert response.length > 5_000_000
    return response


def test_streams_and_downloads_end_with_their_sign_in_and_others_go_on(server, admin):
    signs_out, is_replaced, previews_a_role, stays = (sign_in(server, admin) for _ in range(4))
    without_nonce = signs_out.rpartition(".")[0]  # as release 0.1.0 made them
    cookies = [signs_out, is_replaced, previews_a_role, without_nonce, stays]
    headers = {"Cookie": signs_out}
    download = start_slow_download(server, headers)
    mjpeg = server.get("/api/v1/cameras/porch/stream.mjpg", token=None, headers=headers)
    with ExitStack() as stack:
        *ending, staying = (
            stack.enter_context(live_socket(server, "porch", Cookie=cookie)) for cookie in cookies
        )
        for stream in ending:
            watch(stream, 1)
        assert b"image/jpeg" in mjpeg.read(100)

        call_session(server, "DELETE", signs_out)
        call_session(server, "DELETE", without_nonce)
        sign_in(server, server.viewer, is_replaced)
        call_session(server, "PUT", previews_a_role, "/role", role="viewer")
        assert sign_in(server, admin, stays) == stays

        for stream in ending:
            with pytest.raises(ConnectionClosed):
                watch(stream, MAX_FRAMES)
        mjpeg.read(MAX_FRAMES * 5000)
        assert not mjpeg.read(1)
        watch(staying, 20)  # this takes longer than the download has left
    with pytest.raises((IncompleteRead, ConnectionResetError)):
        download.read()
    statuses = [call_session(server, "GET", cookie).status for cookie in cookies]
    assert statuses == [401, 401, 200, 200, 200]


def test_a_sign_out_reaches_other_nodes_and_a_damaged_file_locks_nobody_out(tmp_path):
    this_node = SignOutStore(tmp_path)
    first = SignInCookie("token", "1")
    second = SignInCookie("token", "2")
    this_node.end(first, 10)
    other_node = SignOutStore(tmp_path)
    assert other_node.has_ended(first, 20)
    assert not other_node.has_ended(second, 20)

    (tmp_path / "sign-outs.json").write_text("{")
    assert not this_node.has_ended(second, 20)
    this_node.end(second, 30)
    assert this_node.has_ended(second, 40)
