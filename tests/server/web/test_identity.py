"""No stream, download or picture outlives the identity that asked for it, on either side."""

import json
import socket
from contextlib import ExitStack
from http.client import HTTPConnection, IncompleteRead

import numpy as np
import pytest
from playwright.sync_api import expect
from websockets.exceptions import ConnectionClosed
from websockets.sync.client import connect

from sidelight_server.auth.sign_ins import SignInCookie, SignOutStore
from tests.server.web.test_privacy import SPREAD
from tests.support.pictures import saved
from tests.support.processes import PATIENCE_S, eventually

# Whether any picture that the page has been given is still in it.
IS_SHOWING = """() => Boolean(document.querySelector("#footage").currentTime)
    || document.querySelector("#picture").width > 0
    || document.querySelector("#grid canvas[data-time]") !== null"""
FACE = "face=48,32,80,80"
LIVE = "/api/v1/cameras/porch/live"
MOST_FRAMES = 300  # 20 s of the camera's, where a stream has a second to end in


@pytest.fixture(scope="module")
def admin(server, clip):
    server.camera("porch", clip, "--loop", "--private", FACE)
    server.has_frames("porch")
    return server.tokens.add("root", "admin")


def expect_face(page, is_shown):
    expect(page.locator(".private")).to_contain_text("shown to you" if is_shown else "(hidden)")
    canvas = page.locator("#grid canvas[data-time]")
    # The first frame counts: it must not be the last identity's, however briefly.
    assert (canvas.evaluate(SPREAD) > 40) == is_shown


def test_a_viewers_link_in_an_admins_tab_masks_the_picture_in_every_tab(browser, server, admin):
    with browser.new_context(viewport={"width": 480, "height": 640}) as context:
        first = context.new_page()
        first.goto(f"{server.url}/#token={admin}")
        expect_face(first, is_shown=True)
        second = context.new_page()
        second.goto(server.url)
        expect_face(second, is_shown=True)
        first.goto(f"{server.url}/#token={server.viewer}")
        for page in (first, second):
            expect(page.locator("#who")).to_have_text("vera")
            expect_face(page, is_shown=False)


def test_a_recording_stops_when_something_else_changes_the_cookie(page, server, admin):
    eventually(lambda: server.get("/api/v1/cameras/porch/clip.mp4").status == 200)
    server.get("/api/v1/roles/live", token=admin, method="PUT", data=b'{"history": "none"}')
    page.request.post(f"{server.url}/api/v1/session", data={"token": admin})
    page.goto(f"{server.url}/#recording=porch")
    eventually(lambda: page.evaluate(IS_SHOWING))
    token = server.tokens.add("lil", "live")
    page.request.post(f"{server.url}/api/v1/session", data={"token": token})
    expect(page.locator("#who")).to_have_text("lil")
    assert not page.evaluate(IS_SHOWING)


def test_a_still_goes_when_its_role_loses_the_camera(page, server, admin):
    def set_role(cameras):
        body = json.dumps({"cameras": cameras}).encode()
        server.get("/api/v1/roles/guest", token=admin, method="PUT", data=body)

    set_role(["porch"])
    still = json.load(server.get("/api/v1/cameras/porch/stills", method="POST"))["id"]
    token = server.tokens.add("gil", "guest")
    page.request.post(f"{server.url}/api/v1/session", data={"token": token})
    page.goto(f"{server.url}/#image={still}")
    eventually(lambda: page.evaluate(IS_SHOWING) and page.locator("#image-cost").inner_text())
    set_role([])
    expect(page.locator("#image-name")).to_be_empty()
    expect(page.locator("#image-state")).to_contain_text("there is no image")
    assert not page.evaluate(IS_SHOWING)


def session(server, method, cookie="", path="", **body):
    data = json.dumps(body).encode() if body else None
    request = {"token": None, "method": method, "data": data, "headers": {"Cookie": cookie}}
    return server.get(f"/api/v1/session{path}", **request)


def sign_in(server, token, cookie=""):
    return session(server, "POST", cookie, token=token).headers["Set-Cookie"].split(";")[0]


def live(server, cookie):
    return connect(server.ws + LIVE, proxy=None, additional_headers={"Cookie": cookie})


def watch(stream, frames):
    for _ in range(frames):
        stream.recv(PATIENCE_S)
        stream.send("next")


def slow_download(server, headers):
    """Ask for more than the sockets can buffer, and read none of it yet."""
    noise = np.random.default_rng(0).integers(0, 256, (400, 400, 3), np.uint8)
    server.get("/api/v1/images/noise", token=None, headers=headers, method="PUT", data=saved(noise))
    link = HTTPConnection("127.0.0.1", server.port, timeout=PATIENCE_S)
    link.connect()
    link.sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 65536)
    link.request("GET", "/iiif/3/noise/full/^1600,/0/default.png", headers=headers)
    answer = link.getresponse()
    assert (answer.status, answer.length > 5_000_000) == (200, True)
    return answer


def test_streams_and_downloads_end_with_their_sign_in_and_others_go_on(server, admin):
    leaves, is_replaced, tries_a_role, stays = (sign_in(server, admin) for _ in range(4))
    from_last_release = leaves.rpartition(".")[0]
    cookies = leaves, is_replaced, tries_a_role, from_last_release, stays
    download = slow_download(server, {"Cookie": leaves})
    mjpeg = server.get("/api/v1/cameras/porch/stream.mjpg", token=None, headers={"Cookie": leaves})
    with ExitStack() as stack:
        *ending, staying = (stack.enter_context(live(server, cookie)) for cookie in cookies)
        for stream in ending:
            watch(stream, 1)
        assert b"image/jpeg" in mjpeg.read(100)

        session(server, "DELETE", leaves)
        session(server, "DELETE", from_last_release)
        sign_in(server, server.viewer, is_replaced)
        session(server, "PUT", tries_a_role, "/role", role="viewer")
        assert sign_in(server, admin, stays) == stays

        for stream in ending:
            with pytest.raises(ConnectionClosed):
                watch(stream, MOST_FRAMES)
        mjpeg.read(MOST_FRAMES * 5000)
        assert not mjpeg.read(1)
        watch(staying, 20)  # which takes longer than the download has left
    with pytest.raises((IncompleteRead, ConnectionResetError)):
        download.read()
    statuses = [session(server, "GET", cookie).status for cookie in cookies]
    assert statuses == [401, 401, 200, 200, 200]


def test_other_nodes_hear_of_a_sign_out_and_a_damaged_record_stops_none(tmp_path):
    here = SignOutStore(tmp_path)
    first = SignInCookie("token", "1")
    second = SignInCookie("token", "2")
    here.end(first, 10)
    assert [SignOutStore(tmp_path).has_ended(each, 20) for each in (first, second)] == [True, False]
    (tmp_path / "sign-outs.json").write_text("{")
    assert not here.has_ended(second, 20)
    here.end(second, 30)
    assert here.has_ended(second, 40)
