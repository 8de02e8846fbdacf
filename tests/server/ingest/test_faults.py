"""A fault ends that one connection, with a stated reason, and nothing else notices."""

import contextlib

import pytest
from websockets.exceptions import ConnectionClosed
from websockets.sync.client import connect

from sidelight.limits import MAX_MESSAGE
from sidelight_server.auth.tokens import BuiltInRole, TokenStore
from tests.support.processes import eventually
from tests.support.raw_camera import RawCamera


@pytest.fixture(scope="module", autouse=True)
def bystander(server, clip):
    camera = server.camera("bystander", clip, "--loop", "--qp", "40")
    server.has_frames("bystander")
    yield
    server.has_frames("bystander", server.state("bystander")["stats"]["frames"] + 1)
    assert camera.log.count("connected to") == 1


def reason_in_api(server, name):
    return eventually(lambda: server.state(name)["reason"])


def test_a_malformed_batch(server):
    with RawCamera(server, "malformed") as camera:
        camera.send(b"\xc0")
        assert "unknown message type" in camera.reason()
    assert "unknown message type" in reason_in_api(server, "malformed")


def test_a_replayed_message(server):
    with RawCamera(server, "replay") as camera:
        camera.socket.send(camera.send(b""))
        assert "altered, repeated or lost" in camera.reason()


def test_an_oversized_message(server):
    with RawCamera(server, "large") as camera:
        camera.send(b"")
        with contextlib.suppress(ConnectionClosed):
            camera.send(bytes(MAX_MESSAGE))
        assert "over the limit of 16 MiB" in reason_in_api(server, "large")


@pytest.mark.parametrize(
    ("greeting", "cause"), [(b"\x02" * 120, "version 1"), (b"", "version 1"), ("hi", "text")]
)
def test_something_that_is_not_a_greeting(server, greeting, cause):
    with connect(server.ws, proxy=None) as socket:
        socket.send(greeting)
        assert cause in socket.recv(60).decode()


def test_a_replayed_greeting_does_not_displace_the_camera(server):
    with RawCamera(server, "original") as camera:
        camera.send(b"")
        eventually(lambda: server.state("original")["online"])
        with connect(server.ws, proxy=None) as other:
            other.send(camera.handshake.initiation)
            other.recv(60)
            other.send(bytes(16))
        camera.send(b"\xc0")
        assert "unknown message type" in camera.reason()


def test_a_camera_that_returns_takes_over_from_its_old_connection(server):
    with RawCamera(server, "twice") as old, RawCamera(server, "twice") as new:
        old.send(b"")
        eventually(lambda: server.state("twice")["online"])
        new.send(b"")
        assert "another connection" in old.reason()
        eventually(lambda: server.state("twice")["online"])


def test_a_token_from_another_server(server, clip, tmp_path):
    camera = server.camera(
        "stranger", clip, token=TokenStore(tmp_path).add("stranger", BuiltInRole.CAMERA)
    )
    assert camera.wait() == 1
    assert (
        camera.log
        == "sidelight: the server refused this camera: the token was not made by this server\n"
    )


def test_a_token_that_is_revoked_while_in_use(server, clip):
    camera = server.camera("revoked", clip, "--loop")
    server.has_frames("revoked")
    server.tokens.revoke("revoked")
    assert camera.wait() == 1
    assert "the token was revoked" in camera.log


def test_a_camera_that_goes_silent(own_server):
    with RawCamera(own_server.start(config="[limits]\nsilence_s = 1"), "silent") as camera:
        camera.send(b"")
        assert camera.reason() == "the link was silent for 1 s"


def test_one_camera_too_many(own_server):
    with RawCamera(own_server.start(config="[limits]\ncameras = 1"), "first") as first:
        first.send(b"")
        eventually(lambda: own_server.state("first")["online"])
        with RawCamera(own_server, "second") as second:
            assert "limit of 1 cameras" in second.reason()


def test_a_dump_that_cannot_be_written(server):
    server.dump("blocked").mkdir()
    with RawCamera(server, "blocked") as camera:
        camera.send(b"\0")
        assert "blocked.y4m cannot be written" in camera.reason()
