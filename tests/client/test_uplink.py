"""The uplink's thread drives the session over real sockets, against a real server."""

import json
import math

import pytest

from sidelight_client import Camera, Coding, Spool
from tests.support.cable import Cable
from tests.support.numbered import numbered, recorded
from tests.support.processes import PATIENCE_S, eventually

FRAMES = numbered(range(40))


def udp_url(server):
    return f"udp://127.0.0.1:{server.port}"


def still_count(server, name):
    return json.load(server.get(f"/api/v1/images?camera={name}"))["total"]


@pytest.mark.parametrize("live", [True, False])
def test_every_frame_is_recorded_once_although_the_connection_is_cut(server, tmp_path, live):
    name = f"cut-{live}".lower()
    options = {"coding": Coding(group=4), "live": live, "spool": Spool(folder=tmp_path)}
    with Cable(server.port) as cable:
        camera = Camera(cable.ws, name=name, token=server.token(name), **options)
        assert camera.wait_connected(PATIENCE_S)
        for number, frame in enumerate(FRAMES):
            if number == 22:
                cable.cut()
                eventually(lambda: not camera.wait_connected(0))
                cable.is_cut = False
            camera.send_frame(frame)
        camera.close(math.inf)
    assert camera.frames_done == len(FRAMES)
    assert sorted(recorded(server, name)) == list(range(len(FRAMES)))


@pytest.mark.parametrize("profile", ["efficient", "robust"])
def test_video_and_a_still_share_a_connection_of_datagrams(server, profile):
    coding = Coding(profile=profile)
    camera = Camera(udp_url(server), name=profile, token=server.token(profile), coding=coding)
    assert camera.wait_connected(PATIENCE_S)
    camera.take_still()
    assert all(camera.send_frame(frame) for frame in FRAMES[:10])
    camera.close(math.inf)
    assert camera.frames_done == 10
    eventually(lambda: still_count(server, profile) == 1)


def test_a_one_way_camera_pushes_its_still_without_a_request(server):
    options = {"coding": Coding(profile="robust"), "one_way": True}
    with Camera(udp_url(server), name="beacon", token=server.token("beacon"), **options) as camera:
        camera.take_still()
        assert all(camera.send_frame(frame) for frame in FRAMES[:10])
    assert camera.frames_done == 10
    eventually(lambda: still_count(server, "beacon") == 1)
