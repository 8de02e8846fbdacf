"""A fault ends only that camera's connection, and the reason is stated."""

import contextlib

import pytest
from websockets.exceptions import ConnectionClosed

from sidelight.limits import MAX_MESSAGE
from sidelight.protocol.parser import BacklogEnvelope, Heartbeat, serialize
from sidelight.protocol.recording import NEVER_US, SpoolReport, StorageAck, StreamOrigin
from sidelight.protocol.stills import StillOfferAck, TakeStillRefusal
from tests.support.processes import eventually
from tests.support.raw_camera import RawCamera

pytestmark = pytest.mark.usefixtures("bystander")

HEARTBEAT = serialize(Heartbeat())
MALFORMED_BATCH = b"\xc0"


def reason_in_api(server, name):
    return eventually(lambda: server.state(name)["reason"])


def test_a_malformed_batch_ends_the_connection(server):
    with RawCamera(server, "malformed") as camera:
        camera.send(MALFORMED_BATCH)
        assert "unknown message type" in camera.reason()
    assert "unknown message type" in reason_in_api(server, "malformed")


def test_a_replayed_message_ends_the_connection(server):
    with RawCamera(server, "replay") as camera:
        sealed = camera.send(HEARTBEAT)
        camera.socket.send(sealed)
        assert "altered, repeated or lost" in camera.reason()


def test_an_oversized_message_ends_the_connection(server):
    with RawCamera(server, "large") as camera:
        camera.send(HEARTBEAT)
        with contextlib.suppress(ConnectionClosed):
            camera.send(bytes(MAX_MESSAGE))
        assert "over the limit of 16 MiB" in reason_in_api(server, "large")


@pytest.mark.parametrize(
    ("subject", "message"),
    [
        ("recording", StorageAck(0, is_stored=True)),
        ("stills", StillOfferAck(1)),
        ("backlog", BacklogEnvelope(1, serialize(SpoolReport()))),
    ],
)
def test_a_message_out_of_turn_ends_the_connection(server, subject, message):
    with RawCamera(server, f"untimely-{subject}") as camera:
        camera.send(serialize(message))
        assert f"{subject} out of turn" in camera.reason()


def test_a_fault_in_the_backlog_leaves_the_connection_open(server):
    def stats():
        return server.state("spooler")["stats"]

    origin = StreamOrigin(1, 0, 0, is_age_reliable=True, display_from_us=NEVER_US)
    with RawCamera(server, "spooler") as camera:
        camera.send(serialize(BacklogEnvelope(1, serialize(origin))))
        camera.send(serialize(BacklogEnvelope(1, MALFORMED_BATCH)))
        eventually(lambda: stats()["backlog_faults"] == 1)
        camera.send(serialize(SpoolReport(spool_frames=7)))
        eventually(lambda: stats()["spool_frames"] == 7)
        assert server.state("spooler")["online"]


def test_traffic_is_counted_by_its_kind(server):
    def stats():
        return server.state("counted")["stats"]

    header_bytes = 6  # of a short WebSocket frame from a client
    with RawCamera(server, "counted") as camera:
        about_stills = camera.send(serialize(TakeStillRefusal(1, "no")))
        about_backlog = camera.send(serialize(BacklogEnvelope(1, b"for no stream")))
        camera.send(serialize(SpoolReport(spool_frames=7)))
        eventually(lambda: stats()["spool_frames"] == 7)
        assert stats()["still_bytes"] == len(about_stills) + header_bytes
        assert stats()["backlog_bytes"] == len(about_backlog) + header_bytes


def test_a_token_that_is_revoked_while_in_use_ends_the_connection(server, clip):
    camera = server.camera("revoked", clip, "--loop")
    server.has_frames("revoked")
    server.tokens.revoke("revoked")
    assert camera.wait() == 1
    assert "the token was revoked" in camera.log


def test_a_camera_that_goes_silent_is_disconnected(own_server):
    own_server.start(config="[limits]\nsilence_s = 1")
    with RawCamera(own_server, "silent") as camera:
        camera.send(HEARTBEAT)
        assert camera.reason() == "the link was silent for 1 s"


def test_a_dump_that_cannot_be_written_ends_the_connection(server):
    server.dump("blocked").mkdir()
    with RawCamera(server, "blocked") as camera:
        camera.send(b"\0")
        assert "blocked.y4m cannot be written" in camera.reason()
