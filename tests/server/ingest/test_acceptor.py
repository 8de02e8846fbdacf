"""Only a camera with a valid token is admitted, and a refusal disturbs no other camera."""

import pytest
from websockets.sync.client import connect

from sidelight.protocol.parser import Heartbeat, serialize
from sidelight_server.auth.tokens import BuiltInRole, TokenStore
from tests.support.processes import PATIENCE_S, eventually
from tests.support.raw_camera import RawCamera

pytestmark = pytest.mark.usefixtures("bystander")

HEARTBEAT = serialize(Heartbeat())


@pytest.mark.parametrize(
    ("first_message", "cause"), [(b"\x02" * 120, "version 1"), (b"", "version 1"), ("hi", "text")]
)
def test_a_first_message_that_is_no_handshake_is_refused_with_its_cause(
    server, first_message, cause
):
    with connect(server.ws, proxy=None) as socket:
        socket.send(first_message)
        assert cause in socket.recv(PATIENCE_S).decode()


def test_a_replayed_handshake_does_not_displace_the_camera(server):
    with RawCamera(server, "original") as camera:
        camera.send(HEARTBEAT)
        eventually(lambda: server.state("original")["online"])
        with connect(server.ws, proxy=None) as replayer:
            replayer.send(camera.handshake.initiation)
            replayer.recv(PATIENCE_S)
            replayer.send(bytes(16))
        # The reason shows that the original connection was still being read.
        camera.send(b"\xc0")
        assert "unknown message type" in camera.reason()


def test_a_camera_that_returns_takes_over_from_its_old_connection(server):
    with RawCamera(server, "twice") as old, RawCamera(server, "twice") as new:
        old.send(HEARTBEAT)
        eventually(lambda: server.state("twice")["online"])
        new.send(HEARTBEAT)
        assert "another connection" in old.reason()
        eventually(lambda: server.state("twice")["online"])


def test_a_token_from_another_server_is_refused(server, clip, tmp_path):
    foreign_token = TokenStore(tmp_path).add("foreign", BuiltInRole.CAMERA)
    camera = server.camera("foreign", clip, token=foreign_token)
    assert camera.wait() == 1
    assert (
        camera.log
        == "sidelight: the server refused this camera: the token was not made by this server\n"
    )


def test_a_camera_over_the_limit_is_refused(own_server):
    own_server.start(config="[limits]\ncameras = 1")
    with RawCamera(own_server, "first") as first:
        first.send(HEARTBEAT)
        eventually(lambda: own_server.state("first")["online"])
        with RawCamera(own_server, "second") as second:
            assert "limit of 1 cameras" in second.reason()
